"""A term of the model: one of the user's methods together with its derivatives.

The transition asks a term only for vector-Jacobian products (VJPs) at points x `(n + m, paths)`, which stack n states
and m controls. The term uses the derivatives that the user supplied, such as `drift_dy`, and differences for the rest.

Plain differences cost two calls for each input. Three *shortcuts* make them cheaper:

- A sparsity `pattern` lets inputs that share no output move together.
- A `degree` of 1 or 2 says that the method is a polynomial, whose Jacobian is found once for all paths.
- A domain that is not adaptive skips the test of each step for a nearby singularity.

`with_shortcuts` guesses them from a few sample points. A guess may be false elsewhere, so `audit.py` tests it on the
solver's paths with `derivative_error`, and the engine falls back on `without_shortcuts`.
"""

import enum
import functools
import math
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.differences import TUNING as DIFFERENCES_TUNING
from socpkit._engines.differences import Domain, Stencil, jacobian
from socpkit._engines.numpy.polynomial import PolynomialJacobian
from socpkit.problems._checked import Model
from socpkit.problems._method import Method


class TermTuning(NamedTuple):
    """The settings by which shortcuts are guessed and tested.

    Attributes
    ----------
    largest_hessian : int
        The most entries in the Hessian of a quadratic. A larger one costs more than the differences that it saves.
    fewest_finite_points : int
        The sample points at each time with a finite Jacobian, below which nothing is guessed.
    usual_offset : float
        A value this many times an input's effect on it still leaves the usual step nine good digits.
    slope_rounding : float
        The relative rounding error of a slope in that case.
    wide_step_factor : float
        The factor on the steps with which an input's effect is measured, so that no offset can hide it.
    singularity_distance : float
        The share of an input's scale at which a singularity is looked for, which is well inside one step.
    singularity_error : float
        The relative gap between plain and adaptive differences that shows a singularity.
    value_rounding : float
        The relative error in a method's values that a test of a derivative forgives.
    """

    largest_hessian: int = 2**16
    fewest_finite_points: int = 3
    usual_offset: float = 100
    slope_rounding: float = 1e-9
    wide_step_factor: float = 1e4
    singularity_distance: float = 1e-9
    singularity_error: float = 1e-3
    value_rounding: float = 1e-14


TUNING = TermTuning()


class Inputs(enum.Flag):
    """The inputs in which a derivative is taken."""

    STATE = enum.auto()
    CONTROL = enum.auto()
    BOTH = STATE | CONTROL


@attrs.define(eq=False)
class Term:
    """A method with its derivatives, and with any shortcuts for its differences."""

    method: Method
    supplied: dict[Inputs, Method]  # the user's derivatives
    domain: Domain
    pattern: Array | None = None  # (outputs, n + m): which output depends on which input. None assumes that all do
    degree: int | None = None  # 1 or 2 for a polynomial in x, whose coefficients may vary in time
    centre: Array | None = None  # (n + m, 1): the point near which that polynomial is fitted
    _stencils: dict[Inputs, Stencil] = attrs.field(init=False, factory=dict)
    _polynomials: dict[float, PolynomialJacobian] = attrs.field(init=False, factory=dict)  # by time

    @classmethod
    def of(cls, model: Model, name: str, domain: Domain) -> "Term":
        """Return the term for the model's method of that name, before anything is guessed about it."""
        supplied = {}
        for inputs, derivative_name in ((Inputs.STATE, f"{name}_dy"), (Inputs.CONTROL, f"{name}_du")):
            if derivative_name in model.derivatives:
                supplied[inputs] = model.derivatives[derivative_name]
        return cls(model.methods[name], supplied, domain)

    @functools.cached_property
    def outputs(self) -> int:
        """The number of values that the method gives on one path."""
        return math.prod(self.method.shape)

    def dependence(self) -> Array:
        """Return which output may depend on which input, as `(outputs, n + m)`."""
        if self.pattern is None:
            return np.broadcast_to(True, (self.outputs, len(self.domain.scale)))
        return self.pattern

    def depends_on(self, inputs: Inputs) -> bool:
        """Return whether any output may depend on any of these inputs."""
        return bool(self.dependence()[:, self._rows[inputs]].any())

    @functools.cached_property
    def _rows(self) -> dict[Inputs, slice]:
        """The rows of x that hold each kind of input."""
        n = self.method.state_dim
        return {Inputs.STATE: slice(n), Inputs.CONTROL: slice(n, None), Inputs.BOTH: slice(None)}

    @functools.cached_property
    def _differenced(self) -> dict[Inputs, Inputs | None]:
        """For each kind of input that may be asked for, the part of it that needs differences, if any."""
        needed = Inputs.STATE if self.method.terminal else Inputs.BOTH
        for inputs in (Inputs.STATE, Inputs.CONTROL):
            if inputs in self.supplied or not self.depends_on(inputs):
                needed &= ~inputs
        return {inputs: inputs & needed if inputs & needed else None for inputs in self._rows}

    @functools.cached_property
    def _ignores_states(self) -> bool:
        return not self.depends_on(Inputs.STATE)

    # Derivatives.

    def add_vjp(self, t: float, x: Array, weights: Array, out: Array, inputs: Inputs = Inputs.BOTH) -> None:
        """Add the products of `weights` `(r, *shape, paths or 1)` with the Jacobian to `out` `(r, n + m, paths)`."""
        for supplied_inputs, derivative in self.supplied.items():
            if supplied_inputs in inputs:
                self._add_supplied_vjp(derivative, t, x, weights, out[:, self._rows[supplied_inputs]])

        differenced = self._differenced[inputs]
        if differenced is None:
            return
        weights = weights.reshape(len(weights), self.outputs, -1)
        if self.degree is not None:
            self._polynomial(t).add_vjp(x, weights, out, self._rows[differenced])
            return
        controls = x[self.method.state_dim :]
        if self._ignores_states and (controls == controls[:, :1]).all():
            x = x[:, :1]  # under a schedule, one path's slope serves all
        self._stencil(differenced).add_vjp(self.method, t, x, weights, out)

    def _add_supplied_vjp(self, derivative: Method, t: float, x: Array, weights: Array, out: Array) -> None:
        """Add the products with a user's derivative. That of a cost is a gradient, and any other is itself a VJP."""
        if self.method.name.endswith("cost"):
            out += weights * derivative(t, x)
            return
        for adjoint, gradient in zip(weights, out, strict=True):
            if adjoint.shape[-1] == 1 and not adjoint.any():
                continue
            on_each_path = np.broadcast_to(adjoint, (*self.method.shape, x.shape[1]))
            gradient += derivative(t, x, np.moveaxis(on_each_path, -1, 0))

    def _stencil(self, inputs: Inputs) -> Stencil:
        if inputs not in self._stencils:
            wanted = np.zeros(len(self.domain.scale), dtype=bool)
            wanted[self._rows[inputs]] = True
            self._stencils[inputs] = Stencil.of(self.dependence() & wanted, self.domain)
        return self._stencils[inputs]

    def _polynomial(self, t: float) -> PolynomialJacobian:
        """Return the polynomial's Jacobian at this time, which is fitted when it is first needed."""
        assert self.centre is not None and self.degree is not None
        if not self.method.reads_time:
            t = 0.0
        if t not in self._polynomials:
            self._polynomials[t] = PolynomialJacobian.of(self.method, self.domain, t, self.centre, self.degree)
        return self._polynomials[t]

    def derivative_error(
        self,
        t: float,
        x: Array,
        direction: Array,
        weights: Array,
        inputs: Inputs = Inputs.BOTH,
        rounding: float = TUNING.value_rounding,
    ) -> Array:
        """Return the relative gap `(paths,)` between the change that `add_vjp` predicts across x and the true one.

        The change is taken over `direction` `(n + m, paths or 1)` times a step, to either side. `weights` `(outputs,)`
        mixes the outputs, whose relative `rounding` is forgiven.
        """
        paths = x.shape[1]
        step = self.domain.step(x) * direction
        ends = self.domain.clip(np.concatenate([x + step, x - step], axis=1))

        gradient = np.zeros((1, *x.shape))
        self.add_vjp(t, x, weights.reshape(1, *self.method.shape, 1), gradient, inputs)
        predicted_by_input = gradient[0] * (ends[:, :paths] - ends[:, paths:])

        values = self.method(t, ends).reshape(self.outputs, -1)
        mixed = np.dot(weights, values)
        is_constant = len(mixed) == 1
        change = np.zeros(paths) if is_constant else mixed[:paths] - mixed[paths:]

        forgiven = rounding * np.dot(np.abs(weights), np.abs(values).max(axis=1))
        gaps = np.maximum(np.abs(predicted_by_input.sum(axis=0) - change) - forgiven, 0)
        size = np.abs(predicted_by_input).sum(axis=0).max() + np.abs(change).max()
        return gaps if size == 0 else gaps / size

    # Shortcuts.

    @functools.cached_property
    def takes_shortcuts(self) -> bool:
        """Whether the derivatives rest on any guess."""
        skips_singularities = self._differenced[Inputs.BOTH] is not None and not self.domain.adaptive
        return skips_singularities or self.degree is not None or not self.dependence().all()

    def without_shortcuts(self) -> "Term":
        """Return this term with no guesses: dense, not a polynomial, and with adaptive steps."""
        return Term(self.method, self.supplied, self.domain)._with_adaptive_steps()

    def with_shortcuts(self, samples: list[tuple[float, Array]]) -> "Term":
        """Return this term with the shortcuts that hold at the `samples`, each a time with some points x."""
        # The schemes use the diffusion's pattern, even if nothing is differenced.
        if self._differenced[Inputs.BOTH] is None and self.method.name != "diffusion":
            return self

        step_factors = self.step_factors(samples)
        dense = attrs.evolve(self, domain=self.domain.with_longer_steps(step_factors))
        slopes = [jacobian(self.method, dense.domain.for_polynomials, t, x) for t, x in samples]
        if any(np.isfinite(slope).all(axis=(0, 1)).sum() < TUNING.fewest_finite_points for slope in slopes):
            return dense.without_shortcuts()

        pattern = np.any([(np.abs(slope) > 0).any(axis=2) for slope in slopes], axis=0)
        sparse = attrs.evolve(dense, pattern=pattern)

        first_time, first_points = samples[0]
        centre = first_points.mean(axis=1, keepdims=True)
        rounding = TUNING.slope_rounding * step_factors**2
        hessian_fits = pattern.size * pattern.shape[1] <= TUNING.largest_hessian
        for degree in (1, 2) if hessian_fits else (1,):
            guess = attrs.evolve(sparse, degree=degree, centre=centre)
            cases = zip(samples, slopes, strict=True)
            if all(guess._polynomial(t).reproduces(x, slope, rounding) for (t, x), slope in cases):
                return guess

        if dense._has_singularity(first_time, first_points, slopes[0]):
            return sparse._with_adaptive_steps()
        return sparse

    def _with_adaptive_steps(self) -> "Term":
        return attrs.evolve(self, domain=attrs.evolve(self.domain, adaptive=True))

    def step_factors(self, samples: list[tuple[float, Array]]) -> Array:
        """Return how much longer each input's steps must be `(n + m, 1)`, for its effect to stand out from rounding.

        An output's *offset* is its value over an input's effect on it. The best step grows as the cube root of that.
        """
        wide = self.domain.with_longer_steps(TUNING.wide_step_factor)
        offsets_by_sample = []
        for t, x in samples:
            input_sizes = np.abs(x) + DIFFERENCES_TUNING.scale_share * wide.scale
            effects = np.abs(jacobian(self.method, wide, t, x)) * input_sizes
            offsets = np.abs(self.method(t, x)).reshape(self.outputs, 1, -1) / effects
            offsets_by_sample.append(np.where(np.isnan(offsets), np.inf, offsets).min(axis=2))

        # Each pair of an output and an input counts where its effect is clearest. An infinite offset means no effect.
        least_offsets = np.min(offsets_by_sample, axis=0)
        offset_by_input = np.where(np.isinf(least_offsets), 0, least_offsets).max(axis=0)
        return np.cbrt(np.maximum(offset_by_input / TUNING.usual_offset, 1))[:, None]

    def _has_singularity(self, t: float, x: Array, slopes: Array) -> bool:
        """Return whether plain differences fail next to zero or to a bound, where most singularities lie.

        The Jacobians `slopes` at the ordinary points x set the scale of the comparison.
        """
        domain = self.domain
        point = x[:, :1]
        distance = TUNING.singularity_distance * domain.scale
        near_zero = domain.clip(distance * np.sign(point))
        is_control = np.arange(len(x))[:, None] >= self.method.state_dim
        suspects = [np.where(is_control, near_zero, point), np.where(is_control, point, near_zero)]
        for near_bound in (domain.lower + distance, domain.upper - distance):
            suspects.append(np.where(np.isfinite(near_bound), near_bound, point))
        points = domain.clip(np.hstack(suspects))

        try:
            plain = jacobian(self.method, domain, t, points)
            adaptive = jacobian(self.method, attrs.evolve(domain, adaptive=True), t, points)
        except Exception:  # the model need not be defined there
            return True
        allowed = TUNING.singularity_error * np.fmax.reduce(np.abs(slopes), axis=2, keepdims=True)
        return not (np.abs(plain - adaptive) <= allowed).all()
