"""Central differences that stay within the control bounds and share model calls between inputs."""

import functools
import math

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.sparsity import colour
from socpkit.problems._checked import Model
from socpkit.problems._method import Method

_RELATIVE_STEP = 6e-6  # the cube root of the machine's precision balances rounding against truncation
_BATCH_FLOATS = 2**16  # perturbed points go to the model in batches that fit the cache
_LONGEST = 3e4  # fineness at which a step is a fifth of its input
_STRAIGHT = 1e-6  # the relative error of a slope that needs no shorter step
_HOPELESS = 0.01  # below this error a shorter step gains at once, unless rounding has taken over
_SHORTER = 0.01 ** np.arange(1, 8)  # shares of a step that is not straight, down to the rounding of its input
_ROUNDING = 2 * np.finfo(float).eps


@attrs.frozen(eq=False)
class Domain:
    """The typical size and the bounds of each input, as columns `(n + m, 1)`."""

    scale: Array
    lower: Array
    upper: Array
    fineness: Array  # times the usual step: less for an input that moves little, more for one that changes little
    careful: bool = False  # check each step for a bend, and shorten it next to a singularity
    _singles: dict[int, list["Probe"]] = attrs.field(init=False, factory=dict)

    @classmethod
    def of(cls, model: Model, scale: Array) -> "Domain":
        """With steps that suit inputs of the given sizes `(n + m,)`."""
        offset = np.concatenate([np.abs(model.settings.initial_state), np.zeros(model.m)]) / scale
        # Between a step that suits a state's moves and one that outweighs the rounding of its value.
        fineness = np.where(offset > 1e3, offset, 1) ** (-2 / 3)
        return cls(scale[:, None], *model.box, fineness[:, None])

    @functools.cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @functools.cached_property
    def coarse(self) -> "Domain":
        """With longer steps, which cut rounding and are still exact for a quadratic."""
        return self.stretched(100)

    def stretched(self, factor: Array | float) -> "Domain":
        return attrs.evolve(self, fineness=np.minimum(factor * self.fineness, _LONGEST))

    def restricted(self, inputs: Array | slice) -> "Domain":
        return Domain(self.scale[inputs], self.lower[inputs], self.upper[inputs], self.fineness[inputs], self.careful)

    def one_by_one(self, size: int) -> list["Probe"]:
        """Probes that move each input alone, `size` to a call."""
        if size not in self._singles:
            self._singles[size] = _probes(list(np.arange(len(self.scale))[:, None]), self, size)
        return self._singles[size]

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.bounded else x

    @functools.cached_property
    def _step_terms(self) -> tuple[Array, Array]:
        return 0.1 * self.scale, _RELATIVE_STEP * self.fineness

    def step(self, x: Array) -> Array:
        step = np.abs(x)
        step += self._step_terms[0]
        step *= self._step_terms[1]
        return step


@attrs.frozen(eq=False)
class Probe:
    """Groups of inputs that are moved both ways in one call of a method."""

    groups: list[Array]
    inputs: Array | slice  # those of all the groups, in order
    owners: Array | int  # the group of each
    domain: Domain  # of those inputs alone
    causes: Array  # (outputs or 1, groups): which of `inputs` moves each output in each group

    @classmethod
    def of(cls, groups: list[Array], domain: Domain, pattern: Array | None) -> "Probe":
        inputs, sizes = np.concatenate(groups), [len(group) for group in groups]
        causes = np.cumsum([0, *sizes[:-1]])[None]
        if pattern is not None:
            causes = causes + np.column_stack([pattern[:, group].argmax(axis=1) for group in groups])
        if len(groups) == 1 and inputs[-1] - inputs[0] == len(inputs) - 1:  # slices are much quicker than lists
            run = slice(inputs[0], inputs[-1] + 1)
            return cls(groups, run, 0, domain.restricted(run), causes)
        return cls(groups, inputs, np.repeat(np.arange(len(groups)), sizes), domain.restricted(inputs), causes)

    def __call__(self, method: Method, t: float, x: Array) -> tuple[Array, Array]:
        """The change in the outputs `(outputs, groups, paths)`, and the distance `(inputs, paths)` that each moved."""
        values, width = self._across(method, t, x, self.domain.step(x[self.inputs]))
        change = values[:, 0] - values[:, 1]
        if not math.isfinite(change.sum()):
            # At the edge of the model's own domain, only one side exists.
            middle = method(t, x).reshape(len(values), 1, -1)
            one_sided = 2 * np.where(np.isfinite(values[:, 0]), values[:, 0] - middle, middle - values[:, 1])
            change = np.where(np.isfinite(change), change, one_sided)
        if self.domain.careful:
            self._straighten(method, t, x, _crookedness(values), change, width)
        return change, width

    def _across(self, method: Method, t: float, x: Array, step: Array) -> tuple[Array, Array]:
        """The outputs `(outputs, sides, groups, paths)` a step up, a step down and, if careful, halfway between."""
        centre = x[self.inputs]
        up, down = self.domain.clip(centre + step), self.domain.clip(centre - step)
        sides = (up, down, (up + down) / 2) if self.domain.careful else (up, down)
        moved = np.empty((len(x), len(sides), len(self.groups), x.shape[1]))
        moved[:] = x[:, None, None]
        for index, side in enumerate(sides):
            moved[self.inputs, index, self.owners] = side
        values, width = method(t, moved.reshape(len(x), -1)), up - down
        if self.domain.bounded:
            width[width == 0] = 1.0  # a control pinned by equal bounds has no derivative to find
        shape = (values.size // values.shape[-1], *moved.shape[1:])
        return np.zeros(shape) if values.shape[-1] == 1 else values.reshape(shape), width

    def _straighten(self, method: Method, t: float, x: Array, crooked: Array, change: Array, width: Array) -> None:
        """Where a step bends, put into `change` what the slope of the straightest shorter step would give."""
        crooked[(change == 0) | np.isnan(change)] = 0
        for share in _SHORTER:
            if not len(paths := np.flatnonzero((crooked > _STRAIGHT).any(axis=(0, 1)))):
                return
            values, narrow = self._across(method, t, x[:, paths], share * self.domain.step(x[self.inputs][:, paths]))
            old, new = crooked[..., paths], _crookedness(values)
            better = (old > _STRAIGHT) & (new < np.minimum(old / 2, 0.25))
            scaled = (values[:, 0] - values[:, 1]) * (width[:, paths] / narrow)[self.causes]
            change[..., paths] = np.where(better, scaled, change[..., paths])
            crooked[..., paths] = np.where(better, new, old * (old > _HOPELESS))


def _crookedness(values: Array) -> Array:
    """The relative error of each slope, from the bend across its step and from rounding. Infinite if unknown."""
    up, down, middle = values.swapaxes(0, 1)
    change = np.abs(up - down)
    share = ((up + down - 2 * middle) / change) ** 2 + _ROUNDING * np.abs(middle) / change
    return np.where(np.isnan(share), np.inf, share)


def _probes(groups: list[Array], domain: Domain, size: int, pattern: Array | None = None) -> list[Probe]:
    return [Probe.of(groups[start : start + size], domain, pattern) for start in range(0, len(groups), size)]


def _batch_size(x: Array) -> int:
    return max(1, _BATCH_FLOATS // (2 * x.size))


def jacobian(method: Method, domain: Domain, t: float, x: Array) -> Array:
    """The whole Jacobian `(outputs, inputs, paths)`. Only for a few paths."""
    parts = (probe(method, t, x) for probe in domain.one_by_one(_batch_size(x)))
    return np.concatenate([change / width for change, width in parts], axis=1)


@attrs.frozen(eq=False)
class Stencil:
    """Products of an adjoint with a Jacobian of known sparsity."""

    pattern: Array
    groups: list[Array]
    domain: Domain
    _batches: dict[int, list[Probe]] = attrs.field(init=False, factory=dict)

    @classmethod
    def of(cls, pattern: Array, domain: Domain) -> "Stencil":
        return cls(pattern, colour(pattern), domain)

    def pull(self, method: Method, t: float, x: Array, weights: Array, out: Array) -> None:
        size = min(_batch_size(x), len(self.groups))
        if size not in self._batches:
            self._batches[size] = _probes(self.groups, self.domain, size, self.pattern)
        for probe in self._batches[size]:
            change, width = probe(method, t, x)
            if len(change) == 1:
                pulled = weights * (change[0] / width)
            elif len(width) == len(probe.groups):
                pulled = np.einsum("ro...,og...->rg...", weights, change) / width
            else:
                shares = [self.pattern[:, group].T @ (weights * change[:, at]) for at, group in enumerate(probe.groups)]
                pulled = np.concatenate(shares, axis=1) / width
            out[:, probe.inputs] += pulled
