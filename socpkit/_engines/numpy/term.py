"""A method of the problem together with its derivatives, supplied or numerical."""

import enum
import functools
import math

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.differences import Domain, Stencil, jacobian
from socpkit._engines.numpy.expansion import Expansion
from socpkit.problems._checked import Model
from socpkit.problems._method import Method

_LARGEST_HESSIAN = 2**16
_USUAL_OFFSET = 100  # a value this many times an input's effect on it still leaves the usual step nine good digits
_USUAL_ROUNDING = 1e-9
_NEXT_TO = 1e-9  # of an input's scale: well inside one step


class Part(enum.Flag):
    """The inputs that a derivative is wanted for."""

    STATE = enum.auto()
    CONTROL = enum.auto()
    BOTH = STATE | CONTROL


@attrs.define(eq=False)
class Term:
    """`pattern`, `degree` and a domain that is not careful are shortcuts: `studied` guesses, and `misfit` verifies."""

    method: Method
    supplied: dict[Part, Method]
    domain: Domain
    pattern: Array | None = None  # which output depends on which input; None assumes that all do
    degree: int | None = None  # 1 or 2 for a polynomial in (y, u), whose coefficients may vary in time
    anchor: Array | None = None  # the point that the polynomial is expanded about
    _stencils: dict[Part, Stencil] = attrs.field(init=False, factory=dict)
    _expansions: dict[float, Expansion] = attrs.field(init=False, factory=dict)

    @classmethod
    def of(cls, model: Model, name: str, domain: Domain) -> "Term":
        names = {Part.STATE: f"{name}_dy", Part.CONTROL: f"{name}_du"}
        supplied = {part: model.derivatives[own] for part, own in names.items() if own in model.derivatives}
        return cls(model.methods[name], supplied, domain)

    @functools.cached_property
    def outputs(self) -> int:
        return math.prod(self.method.shape)

    @functools.cached_property
    def _inputs(self) -> dict[Part, slice]:
        n = self.method.state_dim
        return {Part.STATE: slice(n), Part.CONTROL: slice(n, None), Part.BOTH: slice(None)}

    @functools.cached_property
    def _numerical(self) -> dict[Part, Part | None]:
        """For each part that may be asked for, the part of it that differences must find."""
        needed = Part.STATE if self.method.terminal else Part.BOTH
        for part in self.supplied:
            needed &= ~part
        for part in (Part.STATE, Part.CONTROL):
            if not self.depends_on(part):
                needed &= ~part
        return {part: (part & needed) or None for part in self._inputs}

    @functools.cached_property
    def _of_control_alone(self) -> bool:
        return not self.depends_on(Part.STATE)

    def dependence(self) -> Array:
        """`(outputs, n + m)`."""
        if self.pattern is None:
            return np.broadcast_to(True, (self.outputs, len(self.domain.scale)))
        return self.pattern

    def depends_on(self, part: Part) -> bool:
        return bool(self.dependence()[:, self._inputs[part]].any())

    def add_vjp(self, t: float, x: Array, weights: Array, out: Array, part: Part = Part.BOTH) -> None:
        """Add the products of adjoints `(r, *shape, paths or 1)` with the Jacobian to `out` `(r, n + m, paths)`."""
        for own, derivative in self.supplied.items():
            if own in part:
                self._pull_supplied(derivative, t, x, weights, out[:, self._inputs[own]])
        rest = self._numerical[part]
        if rest is None:
            return
        weights = weights.reshape(len(weights), self.outputs, -1)
        if self.degree is None:
            controls = x[self.method.state_dim :]
            if self._of_control_alone and (controls == controls[:, :1]).all():
                x = x[:, :1]  # under a schedule, one path's slope serves all
            self._stencil(rest).add_vjp(self.method, t, x, weights, out)
            return
        inputs = self._inputs[rest]
        self._expand(t).add_vjp(x, weights, out, inputs)

    def _pull_supplied(self, derivative: Method, t: float, x: Array, weights: Array, out: Array) -> None:
        if self.method.name.endswith("cost"):
            out += weights * derivative(t, x)
            return
        for adjoint, total in zip(weights, out, strict=True):
            if adjoint.shape[-1] > 1 or adjoint.any():
                total += derivative(
                    t, x, np.moveaxis(np.broadcast_to(adjoint, (*self.method.shape, x.shape[1])), -1, 0)
                )

    def _stencil(self, part: Part) -> Stencil:
        if part not in self._stencils:
            wanted = np.zeros(len(self.domain.scale), dtype=bool)
            wanted[self._inputs[part]] = True
            self._stencils[part] = Stencil.of(self.dependence() & wanted, self.domain)
        return self._stencils[part]

    def _expand(self, t: float) -> Expansion:
        assert self.anchor is not None and self.degree is not None
        t = t if self.method.reads_time else 0.0
        if t not in self._expansions:
            self._expansions[t] = Expansion.of(self.method, self.domain, t, self.anchor, self.degree)
        return self._expansions[t]

    def studied(self, samples: list[tuple[float, Array]]) -> "Term":
        """This term with the shortcuts that hold at the given times and points."""
        if self._numerical[Part.BOTH] is None and self.method.name != "diffusion":
            return self
        stretch = self._stretch(samples)
        plain = attrs.evolve(self, domain=self.domain.with_longer_steps(stretch))
        slopes = [jacobian(self.method, plain.domain.for_polynomials, t, x) for t, x in samples]
        if not all(np.isfinite(slope).all(axis=(0, 1)).sum() > 2 for slope in slopes):
            return plain.without_shortcuts()
        pattern = np.any([(np.abs(slope) > 0).any(axis=2) for slope in slopes], axis=0)
        sparse = attrs.evolve(plain, pattern=pattern)
        anchor, rounding = samples[0][1].mean(axis=1, keepdims=True), _USUAL_ROUNDING * stretch**2
        for degree in (1, 2) if pattern.size * pattern.shape[1] <= _LARGEST_HESSIAN else (1,):
            guess = attrs.evolve(sparse, degree=degree, anchor=anchor)
            if all(guess._expand(t).gives(x, slope, rounding) for (t, x), slope in zip(samples, slopes, strict=True)):
                return guess
        return sparse._careful() if plain._singular(*samples[0], slopes[0]) else sparse

    def _stretch(self, samples: list[tuple[float, Array]]) -> Array:
        """How much longer each input's steps `(n + m, 1)` must be, for its effect to stand out from rounding."""
        wide, offsets = self.domain.with_longer_steps(1e4), []
        for t, x in samples:
            effect = np.abs(jacobian(self.method, wide, t, x)) * (np.abs(x) + 0.1 * wide.scale)
            offset = np.abs(self.method(t, x)).reshape(self.outputs, 1, -1) / effect
            offsets.append(np.where(offset < np.inf, offset, np.inf).min(axis=2))
        least = np.min(offsets, axis=0)
        return np.cbrt(np.maximum(np.where(least < np.inf, least, 0).max(axis=0) / _USUAL_OFFSET, 1))[:, None]

    def _singular(self, t: float, x: Array, slopes: Array) -> bool:
        """Whether plain differences fail next to zero or to a bound, where models mostly have their singularities."""
        domain, near = self.domain, _NEXT_TO * self.domain.scale
        zero, controls = domain.clip(near * np.sign(x[:, :1])), np.arange(len(x))[:, None] >= self.method.state_dim
        ends = [np.where(np.isfinite(end), end, x[:, :1]) for end in (domain.lower + near, domain.upper - near)]
        edges = domain.clip(np.hstack([np.where(controls, zero, x[:, :1]), np.where(controls, x[:, :1], zero), *ends]))
        try:
            plain, careful = (jacobian(self.method, each, t, edges) for each in (domain, self._careful().domain))
        except Exception:  # the model need not be defined there
            return True
        return not (np.abs(plain - careful) <= 1e-3 * np.fmax.reduce(np.abs(slopes), axis=2, keepdims=True)).all()

    def _careful(self) -> "Term":
        return attrs.evolve(self, domain=attrs.evolve(self.domain, adaptive=True))

    @functools.cached_property
    def takes_shortcuts(self) -> bool:
        hasty = self._numerical[Part.BOTH] is not None and not self.domain.adaptive
        return hasty or self.degree is not None or not self.dependence().all()

    def without_shortcuts(self) -> "Term":
        return Term(self.method, self.supplied, self.domain)._careful()

    def misfit(
        self, t: float, x: Array, direction: Array, weights: Array, part: Part = Part.BOTH, noise: float = 1e-14
    ) -> Array:
        """The relative gap `(paths,)` between our derivative at x and the method's own change across x.

        That is taken over `direction` times a step, on either side. `weights` `(outputs,)` mixes the outputs, whose
        relative `noise` is forgiven.
        """
        paths, step = x.shape[1], self.domain.step(x) * direction
        ends = self.domain.clip(np.concatenate([x + step, x - step], axis=1))
        slope = np.zeros((1, *x.shape))
        self.add_vjp(t, x, weights.reshape(1, *self.method.shape, 1), slope, part)
        parts = slope[0] * (ends[:, :paths] - ends[:, paths:])
        values = self.method(t, ends).reshape(self.outputs, -1)
        mixed = np.dot(weights, values)
        change = mixed[:paths] - mixed[paths:] if len(mixed) > 1 else np.zeros(paths)
        rounding = noise * np.dot(np.abs(weights), np.abs(values).max(axis=1))
        size = np.abs(parts).sum(axis=0).max() + np.abs(change).max()
        return np.maximum(np.abs(parts.sum(axis=0) - change) - rounding, 0) / (size or 1.0)
