"""A method of the problem together with its derivatives, supplied or numerical."""

import enum
import functools
import math

import attrs
import numpy as np

from socpkit._types import Array
from socpkit.problems._differences import Domain, Stencil, jacobian
from socpkit.problems._expansion import Expansion
from socpkit.problems._method import Method

_LARGEST_HESSIAN = 2**16


class Part(enum.Flag):
    """The inputs that a derivative is wanted for."""

    STATE = enum.auto()
    CONTROL = enum.auto()
    BOTH = STATE | CONTROL


@attrs.define(eq=False)
class Term:
    """`pattern` and `degree` are shortcuts: guessed from a few points by `studied`, and verified by `misfit`."""

    method: Method
    supplied: dict[Part, Method]
    domain: Domain
    pattern: Array | None = None  # which output depends on which input; None assumes that all do
    degree: int | None = None  # 1 or 2 for a polynomial in (y, u), whose coefficients may vary in time
    anchor: Array | None = None  # the point that the polynomial is expanded about
    _stencils: dict[Part, Stencil] = attrs.field(init=False, factory=dict)
    _expansions: dict[float, Expansion] = attrs.field(init=False, factory=dict)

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

    def dependence(self) -> Array:
        """`(outputs, n + m)`."""
        if self.pattern is None:
            return np.broadcast_to(True, (self.outputs, len(self.domain.scale)))
        return self.pattern

    def depends_on(self, part: Part) -> bool:
        return bool(self.dependence()[:, self._inputs[part]].any())

    def pull(self, t: float, x: Array, weights: Array, out: Array, part: Part = Part.BOTH) -> None:
        """Add the products of adjoints `(r, *shape, paths or 1)` with the Jacobian to `out` `(r, n + m, paths)`."""
        for own, derivative in self.supplied.items():
            if own in part:
                self._pull_supplied(derivative, t, x, weights, out[:, self._inputs[own]])
        rest = self._numerical[part]
        if rest is None:
            return
        weights = weights.reshape(len(weights), self.outputs, -1)
        if self.degree is None:
            self._stencil(rest).pull(self.method, t, x, weights, out)
            return
        inputs = self._inputs[rest]
        self._expand(t).pull(x, weights, out, inputs)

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
        slopes = [jacobian(self.method, self.domain.coarse, t, x) for t, x in samples]
        if not all(np.isfinite(slope).all(axis=(0, 1)).sum() > 2 for slope in slopes):
            return self
        pattern = np.any([(np.abs(slope) > 0).any(axis=2) for slope in slopes], axis=0)
        sparse = attrs.evolve(self, pattern=pattern)
        anchor = samples[0][1].mean(axis=1, keepdims=True)
        for degree in (1, 2) if pattern.size * pattern.shape[1] <= _LARGEST_HESSIAN else (1,):
            guess = attrs.evolve(sparse, degree=degree, anchor=anchor)
            if all(guess._expand(t).gives(x, slope) for (t, x), slope in zip(samples, slopes, strict=True)):
                return guess
        return sparse

    @functools.cached_property
    def takes_shortcuts(self) -> bool:
        return self.degree is not None or not self.dependence().all()

    def without_shortcuts(self) -> "Term":
        return Term(self.method, self.supplied, self.domain)

    def misfit(self, t: float, x: Array, ends: Array, weights: Array, part: Part = Part.BOTH) -> Array:
        """The relative gap `(paths,)` between our derivative at x and the method's own change across x.

        `ends` `(n + m, 2 paths)` holds the points on either side of x, and `weights` `(outputs,)` mixes the outputs.
        """
        paths = x.shape[1]
        slope = np.zeros((1, *x.shape))
        self.pull(t, x, weights.reshape(1, *self.method.shape, 1), slope, part)
        parts = slope[0] * (ends[:, :paths] - ends[:, paths:])
        values = self.method(t, ends).reshape(self.outputs, -1)
        mixed = np.dot(weights, values)
        change = mixed[:paths] - mixed[paths:] if len(mixed) > 1 else np.zeros(paths)
        rounding = 1e-14 * np.dot(np.abs(weights), np.abs(values).max(axis=1))
        size = np.abs(parts).sum(axis=0).max() + np.abs(change).max()
        return np.maximum(np.abs(parts.sum(axis=0) - change) - rounding, 0) / (size or 1.0)
