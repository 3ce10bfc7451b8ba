"""Central differences that stay within the control bounds and share model calls between inputs."""

import functools
import math

import attrs
import numpy as np

from socpkit._types import Array
from socpkit.problems._method import Method

_RELATIVE_STEP = 6e-6  # the cube root of the machine's precision balances rounding against truncation
_BATCH_FLOATS = 2**16  # perturbed points go to the model in batches that fit the cache


@attrs.frozen(eq=False)
class Domain:
    """The typical size and the bounds of each input, as columns `(n + m, 1)`."""

    scale: Array
    lower: Array
    upper: Array
    fineness: Array  # shortens the steps of a state that moves little for its size
    _singles: dict[int, list["Probe"]] = attrs.field(init=False, factory=dict)

    @functools.cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @functools.cached_property
    def coarse(self) -> "Domain":
        """With longer steps, which cut rounding and are still exact for a quadratic."""
        return attrs.evolve(self, fineness=100 * self.fineness)

    def restricted(self, inputs: Array | slice) -> "Domain":
        return Domain(self.scale[inputs], self.lower[inputs], self.upper[inputs], self.fineness[inputs])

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


def colour(pattern: Array) -> list[Array]:
    """Group the columns of `pattern` `(outputs, inputs)` so that no output depends on two inputs of a group."""
    groups: list[list[int]] = []
    reached = np.zeros(pattern.shape[::-1], dtype=bool)
    for column in np.flatnonzero(pattern.any(axis=0)):
        clashes = reached[: len(groups), pattern[:, column]].any(axis=1)
        group = len(groups) if clashes.all() else int(np.argmin(clashes))
        if group == len(groups):
            groups.append([])
        groups[group].append(int(column))
        reached[group] |= pattern[:, column]
    return [np.array(group) for group in groups]


@attrs.frozen(eq=False)
class Probe:
    """Groups of inputs that are moved both ways in one call of a method."""

    groups: list[Array]
    inputs: Array | slice  # those of all the groups, in order
    owners: Array | int  # the group of each
    domain: Domain  # of those inputs alone

    @classmethod
    def of(cls, groups: list[Array], domain: Domain) -> "Probe":
        inputs = np.concatenate(groups)
        if len(groups) == 1 and inputs[-1] - inputs[0] == len(inputs) - 1:  # slices are much quicker than lists
            run = slice(inputs[0], inputs[-1] + 1)
            return cls(groups, run, 0, domain.restricted(run))
        owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        return cls(groups, inputs, owners, domain.restricted(inputs))

    def __call__(self, method: Method, t: float, x: Array) -> tuple[Array, Array]:
        """The change in the outputs `(outputs, groups, paths)`, and the distance `(inputs, paths)` that each moved."""
        centre, count = x[self.inputs], len(self.groups)
        step = self.domain.step(centre)
        up, down = self.domain.clip(centre + step), self.domain.clip(centre - step)
        moved = np.empty((len(x), 2, count, x.shape[1]))
        moved[:] = x[:, None, None]
        moved[self.inputs, 0, self.owners], moved[self.inputs, 1, self.owners] = up, down
        values, width = method(t, moved.reshape(len(x), -1)), up - down
        if self.domain.bounded:
            width[width == 0] = 1.0  # a control pinned by equal bounds has no derivative to find
        outputs = values.size // values.shape[-1]
        if values.shape[-1] == 1:
            return np.zeros((outputs, *moved.shape[2:])), width
        values = values.reshape(outputs, *moved.shape[1:])
        change = values[:, 0] - values[:, 1]
        if not math.isfinite(change.sum()):
            # At the edge of the model's own domain, only one side exists.
            middle = method(t, x).reshape(outputs, 1, -1)
            one_sided = 2 * np.where(np.isfinite(values[:, 0]), values[:, 0] - middle, middle - values[:, 1])
            change = np.where(np.isfinite(change), change, one_sided)
        return change, width


def _probes(groups: list[Array], domain: Domain, size: int) -> list[Probe]:
    return [Probe.of(groups[start : start + size], domain) for start in range(0, len(groups), size)]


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
            self._batches[size] = _probes(self.groups, self.domain, size)
        for probe in self._batches[size]:
            change, width = probe(method, t, x)
            if len(change) == 1:
                pulled = weights * (change[0] / width)
            elif len(width) == len(probe.groups):
                pulled = np.einsum("rop,ogp->rgp", weights, change) / width
            else:
                shares = [self.pattern[:, group].T @ (weights * change[:, at]) for at, group in enumerate(probe.groups)]
                pulled = np.concatenate(shares, axis=1) / width
            out[:, probe.inputs] += pulled
