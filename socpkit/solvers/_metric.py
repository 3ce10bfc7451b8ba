"""Natural units for a schedule, in which steps are well scaled and the optimality conditions have no dimension."""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._sample import Point, Sample
from socpkit._types import Array
from socpkit.problems._model import Model
from socpkit.solvers._curvature import joint_softness, own_curvature
from socpkit.solvers._projection import misses, project

_ROUNDING = 1e-10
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
    softness: float  # how much flatter those terms are where several controls move together
    force: Array  # (steps, m): the size of the terms that cancel in the Lagrangian's gradient, per unit of time
    least_force: Array  # (m,): stands in where all those terms vanish at the optimum
    levels: Array  # (k,): the typical size of each constraint

    @classmethod
    def at(cls, sample: Sample, point: Point, multiplier: Array, earlier: "Metric | None" = None) -> "Metric":
        model, clock = sample.model, sample.clock
        weights = np.concatenate([[1.0], multiplier])
        size = np.maximum(rms(point.control), model.control_scale * (1.0 if earlier is None else 0.01))
        force = np.tensordot(np.abs(weights), np.abs(point.gradients), axes=1) / clock.dt
        # Unstable dynamics can inflate the first gradient, and an offset can inflate the cost, so take the smaller.
        start = point.witness[0][:, None]
        idle_cost = clock.horizon * model.running(0.0, start)[0, 0], model.terminal(clock.horizon, start)[0, 0]
        cost = np.nansum(np.abs(idle_cost)) or abs(point.values[0]) or np.inf
        least = 1e-3 * np.minimum(rms(force), cost / (clock.horizon * size))
        least = least if earlier is None else np.where(earlier.least_force > 0, earlier.least_force, least)
        curvature = own_curvature(sample, point.witness, weights, size)
        softness = joint_softness(sample, point.witness, weights, size)
        levels = output_levels(model, point.witness.T, point.values)[1:]
        return cls(sample, size, curvature, softness, force, least, levels)

    def curvature(self, trust: float = 1.0) -> Array:
        """`(steps, m)`. Where the true one is small, enough that a Newton step moves `trust` typical sizes."""
        own = self.own_curvature
        linear = np.maximum(rms(self.force), self.least_force) / self.size
        regular = (own > 1e-9 * own.max(axis=0)) & (own.max(axis=0) > self.least_force / self.size)
        curvature = np.where(regular, np.maximum(own, self.force / self.size / trust), linear / trust)
        energy = curvature * self.size**2
        return np.where(energy > 1e-18 * energy.max(), energy, energy.max() or 1.0) / self.size**2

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

    def optimality(self, point: Point) -> Optimality:
        """The Karush-Kuhn-Tucker residuals. Stationarity is the projected Newton step, relative to the control."""
        bounds, values = self.sample.model.constraints, point.values[1:]
        curvature = self.curvature() * self.softness
        step, multiplier, consistent = self.projected_step(point, curvature)
        # A large constant in the cost leaves rounding in its differences, which no step can remove.
        rounding = _ROUNDING * abs(point.values[0]) / (self.sample.clock.horizon * self.size * curvature)
        step = np.maximum(np.abs(step) - np.minimum(rounding, 1e-3 * self.size), 0)
        scale = self.constraint_scale(point)
        gaps = misses(values, multiplier, bounds.lower, bounds.upper) * (multiplier != 0)
        residuals = {
            "stationarity": float(rms(step / self.size).max()),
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
