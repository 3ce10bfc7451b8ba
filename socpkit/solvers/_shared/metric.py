"""Natural units for a schedule, in which steps are well scaled and the optimality conditions have no dimension."""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.sample import Point, Sample
from socpkit.problems._checked import Model
from socpkit.solvers._shared.curvature import joint_softness, own_curvature
from socpkit.solvers._shared.projection import misses, project
from socpkit.solvers._shared.worth import worth

_ROUNDING = 2e-9  # of a difference quotient, as a share of the control; it grows as a cost's offset to the power 2/3
_LEAST_SIZE = 1e-3  # of its scale, for a control that tends to zero
_FLAT = 1e-3  # of the curvature that the states bring: the least that any direction is taken to have
_NOISY = 3.0  # the same, for a control that sets the noise
_STEEPEST = 30  # the highest power of a singularity
_SMALL = 1e-4  # a share at which even a stiff penalty shows only its slope
_IMMOVABLE = 1e-9


def rms(values: Array, axis: int | None = 0) -> Array:
    return np.sqrt(np.mean(np.square(values), axis=axis))


class Optimality(NamedTuple):
    multiplier: Array
    residuals: dict[str, float]
    consistent: bool  # whether the linearised constraints can be met

    @property
    def residual(self) -> float:
        return max(self.residuals.values())


@attrs.frozen(eq=False)
class Metric:
    sample: Sample
    size: Array  # (m,): the typical size of each control
    own_curvature: Array  # (steps, m): of the running terms in the control alone; 0 where it enters linearly
    growth: Array  # (steps, m): the slope of that curvature's logarithm, which is steep next to a singularity
    softness: float  # how much flatter those terms are where several controls move together
    force: Array  # (steps, m): the size of the terms that cancel in the Lagrangian's gradient, per unit of time
    least_force: Array  # (m,): stands in where all those terms vanish at the optimum
    levels: Array  # (k,): the typical size of each constraint

    @property
    def noisy(self) -> Array:
        """`(m,)`: which controls the diffusion depends on."""
        model = self.sample.model
        return np.any(model.diffusion.dependence()[:, model.n :] & (not model.noiseless), axis=0)

    @classmethod
    def at(cls, sample: Sample, point: Point, multiplier: Array) -> "Metric":
        """From this point alone: what was measured at a poor start would flatter every later one."""
        model, clock, witness = sample.model, sample.clock, point.glimpse.witness
        weights, own, scale = np.concatenate([[1.0], multiplier]), rms(point.control), model.control_scale
        size = np.where(own > 0, np.maximum(own, _LEAST_SIZE * scale), scale)
        force = np.tensordot(np.abs(weights), np.abs(point.gradients), axes=1) / clock.dt
        stake = np.abs(weights) @ worth(sample, point.glimpse, _SMALL, controls=False) / _SMALL
        least = _FLAT * stake * size / (clock.horizon * np.maximum(size, scale) ** 2)
        curvature, growth = own_curvature(sample, witness, weights, size)
        softness = joint_softness(sample, witness, weights, size)
        levels = output_levels(model, witness.T, point.values)[1:]
        return cls(sample, size, curvature, growth, softness, force, least, levels)

    def curvature(self, trust: float = 1.0) -> Array:
        """`(steps, m)`. Where the true one is small, enough that a Newton step moves `trust` typical sizes."""
        own = self.own_curvature
        linear = np.maximum(rms(self.force), self.least_force) / self.size
        regular = (own > 0) & (own.max(axis=0) > self.least_force / self.size)
        regular &= (own > 1e-9 * own.max(axis=0)) | (self.lengths < self.size)
        # A control that sets the noise is far from linear, and a long step would leave the range of the time scheme.
        linear = np.where(self.noisy, np.maximum(linear, _NOISY / _FLAT * self.least_force / self.size), linear / trust)
        curvature = np.where(regular, np.maximum(own, self.force / self.size / trust), linear)
        energy = curvature * self.lengths**2
        return np.where(energy > 1e-18 * energy.max(), energy, 1e-18 * energy.max() or 1.0) / self.lengths**2

    @functools.cached_property
    def lengths(self) -> Array:
        """`(steps, m)`: the typical size; or the distance over which the curvature holds, where that is less."""
        return np.minimum(self.size, 1 / np.abs(self.growth))

    def steep_growth(self, point: Point, curvature: Array) -> Array:
        """`growth` where it matters, else 0: where it sets the curvature in use, or points at zero or a bound."""
        bounds, u = self.sample.model.controls, point.control
        ends = np.where(
            self.growth > 0,
            np.where(u < 0, np.minimum(bounds.upper, 0), bounds.upper),
            np.where(u > 0, np.maximum(bounds.lower, 0), bounds.lower),
        )
        singular = np.abs((ends - u) * self.growth) < _STEEPEST
        matters = (singular | (curvature <= 2 * self.own_curvature)) & (np.abs(self.growth) * self.size > 1 / _STEEPEST)
        return np.where(matters, self.growth, 0)

    def energy(self, curvature: Array) -> float:
        """The cost of moving every entry by its length."""
        return float(self.sample.clock.dt * (curvature * self.lengths**2).sum())

    def reach(self, point: Point) -> Array:
        """How far a typical change of the control moves each constraint, `(k,)`: 0 if it cannot."""
        reach = (np.abs(point.gradients[1:]) * self.size).sum(axis=(1, 2))
        return np.where(reach > _IMMOVABLE * self.levels, reach, 0)

    def constraint_scale(self, point: Point) -> Array:
        reach = self.reach(point)
        return np.where(reach > 0, np.clip(reach, 1e-6 * self.levels, self.levels), self.levels)

    def projected_step(self, point: Point, curvature: Array) -> tuple[Array, Array, bool]:
        """Project u - gradient / curvature onto the box and the linearised constraints, in that metric.

        Gives the step `(steps, m)`, the multipliers `(k,)`, and whether those constraints can be met.
        """
        model, weight = self.sample.model, np.sqrt(curvature * self.sample.clock.dt)
        gradients = (point.gradients / weight).reshape(len(point.values), -1)
        box = tuple(
            ((bound - point.control) * weight).ravel() for bound in (model.controls.lower, model.controls.upper)
        )
        movable, values = self.reach(point) > 0, point.values[1:]
        give = np.where(movable, 0, 1e-7 * self.levels)
        lower, upper = model.constraints.lower - values - give, model.constraints.upper - values + give
        result = project(-gradients[0], (box[0], box[1]), gradients[1:] * movable[:, None], lower, upper)
        return result.point.reshape(weight.shape) / weight, result.multiplier, result.consistent

    def optimality(self, point: Point, excused: float = 0.01) -> Optimality:
        """The Karush-Kuhn-Tucker residuals. Stationarity is the projected Newton step, relative to the control.

        At most the share `excused` of an entry is put down to rounding.
        """
        bounds, values = self.sample.model.constraints, point.values[1:]
        curvature = self.curvature() * self.softness
        step, multiplier, consistent = self.projected_step(point, curvature)
        # A large constant in the cost leaves rounding in its differences, which no step can remove.
        offset = abs(point.values[0]) / (self.sample.clock.horizon * curvature * self.lengths**2)
        step = np.maximum(np.abs(step) - np.minimum(_ROUNDING * offset ** (2 / 3), excused) * self.lengths, 0)
        # Next to a singularity the step is tiny beside the control, but not beside what is at stake there.
        steep = np.sqrt(self.sample.clock.dt * (curvature * step**2).sum() / self.energy(curvature))
        scale = self.constraint_scale(point)
        gaps = misses(values, multiplier, bounds.lower, bounds.upper) * (multiplier != 0)
        residuals = {
            "stationarity": float(max(rms(step / self.size).max(), steep)),
            "feasibility": float(np.abs(bounds.excess(values) / scale).max(initial=0)),
            "complementarity": float(np.abs(gaps / scale).max(initial=0)),
        }
        return Optimality(multiplier if consistent else 0 * multiplier, residuals, consistent)


def output_levels(model: Model, x: Array, values: Array) -> Array:
    """Typical sizes `(1 + k,)` of the cost and constraints: value, bound, and swing over the points `(n + m, rows)`."""
    horizon, levels = model.settings.horizon, np.abs(values) + np.abs(np.r_[0, model.constraints.clip(values[1:])])
    x = x[:, :: 1 + x.shape[1] // 16]
    x = np.hstack([x, model.domain.clip(x + 0.1 * model.domain.scale)])
    for weight, outputs in ((horizon, model.running), (1.0, model.terminal)):
        sizes = np.abs(outputs(horizon / 2, x))
        levels = levels + weight * np.where(np.isfinite(sizes), sizes, 0).mean(axis=1)
    return np.where(levels > 0, levels, 1.0)
