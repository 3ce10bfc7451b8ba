"""Natural units for a schedule, in which steps are well scaled and the optimality conditions have no dimension."""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import FEW_PATHS, Task
from socpkit.solvers.toolkit._curvature import control_curvature, joint_curvature_ratio
from socpkit.solvers.toolkit._projection import complementarity_gaps, projected_descent
from socpkit.solvers.toolkit._sizes import constraint_sizes, constraint_violation, measure_gains, rms, total_tolerances
from socpkit.solvers.toolkit._structure import controls_in_diffusion

_ROUNDING = 2e-9  # of a difference quotient, as a share of the control; it grows as a cost's offset to the power 2/3
_LEAST_SIZE = 1e-3  # of its scale, for a control that tends to zero
_FLAT = 1e-3  # of the curvature that the states bring: the least that any direction is taken to have
_NOISY = 3.0  # the same, for a control that sets the noise
_STEEPEST = 30  # the highest power of a singularity
_SMALL = 1e-4  # a share at which even a stiff penalty shows only its slope
_IMMOVABLE = 1e-9


class EvaluatedSchedule(NamedTuple):
    """A schedule, with what the sampled problem says of it."""

    control: Array  # (steps, m)
    values: Array  # (1 + k,): the cost, then the constraints
    gradients: Array  # (1 + k, steps, m)

    @classmethod
    def at(cls, task: Task, control: Array) -> "EvaluatedSchedule":
        return cls(control.clip(*task.control_bounds), *task.gradients(control))

    @property
    def finite(self) -> bool:
        return bool(np.abs(self.values).max() < 1e150 and np.abs(self.gradients).max() < 1e150)


class Optimality(NamedTuple):
    multiplier: Array
    residuals: dict[str, float]
    consistent: bool  # whether the linearised constraints can be met

    @property
    def residual(self) -> float:
        return max(self.residuals.values())


@attrs.frozen(eq=False)
class ScheduleScaling:
    task: Task
    dt: Array  # (steps, 1)
    size: Array  # (m,): the typical size of each control
    own_curvature: Array  # (steps, m): of the running terms in the control alone; 0 where it enters linearly
    growth: Array  # (steps, m): the slope of that curvature's logarithm, which is steep next to a singularity
    softness: float  # how much flatter those terms are where several controls move together
    force: Array  # (steps, m): the size of the terms that cancel in the Lagrangian's gradient, per unit of time
    least_force: Array  # (m,): stands in where all those terms vanish at the optimum
    levels: Array  # (k,): the typical size of each constraint
    noisy: Array  # (m,): which controls the diffusion depends on

    @classmethod
    def at(cls, task: Task, point: EvaluatedSchedule, multiplier: Array) -> "ScheduleScaling":
        """From this point alone: what was measured at a poor start would flatter every later one."""
        few, dt, horizon = task.simulate(point.control, first=FEW_PATHS), task.lengths[:, None], task.times[-1]
        weights, own, scale = np.concatenate([[1.0], multiplier]), rms(point.control), task.sizes[1]
        size = np.where(own > 0, np.maximum(own, _LEAST_SIZE * scale), scale)
        force = np.tensordot(np.abs(weights), np.abs(point.gradients), axes=1) / dt
        stake = np.abs(weights) @ total_tolerances(task, few, _SMALL, controls=False) / _SMALL
        least = _FLAT * stake * size / (horizon * np.maximum(size, scale) ** 2)
        weights = weights * measure_gains(task, few)[: len(weights)]
        (curvature, growth), softness = (
            control_curvature(task, few, weights, size),
            joint_curvature_ratio(task, few, weights, size),
        )
        typical = constraint_sizes(task, few, point.values)[1:]
        return cls(task, dt, size, curvature, growth, softness, force, least, typical, controls_in_diffusion(task, few))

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

    def steep_growth(self, point: EvaluatedSchedule, curvature: Array) -> Array:
        """`growth` where it matters, else 0: where it sets the curvature in use, or points at zero or a bound."""
        (lower, upper), u = self.task.control_bounds, point.control
        ends = np.where(
            self.growth > 0,
            np.where(u < 0, np.minimum(upper, 0), upper),
            np.where(u > 0, np.maximum(lower, 0), lower),
        )
        singular = np.abs((ends - u) * self.growth) < _STEEPEST
        matters = (singular | (curvature <= 2 * self.own_curvature)) & (np.abs(self.growth) * self.size > 1 / _STEEPEST)
        return np.where(matters, self.growth, 0)

    def energy(self, curvature: Array) -> float:
        """The cost of moving every entry by its length."""
        return float((self.dt * curvature * self.lengths**2).sum())

    def reach(self, point: EvaluatedSchedule) -> Array:
        """How far a typical change of the control moves each constraint, `(k,)`: 0 if it cannot."""
        reach = (np.abs(point.gradients[1:]) * self.size).sum(axis=(1, 2))
        return np.where(reach > _IMMOVABLE * self.levels, reach, 0)

    def constraint_scale(self, point: EvaluatedSchedule) -> Array:
        reach = self.reach(point)
        return np.where(reach > 0, np.clip(reach, 1e-6 * self.levels, self.levels), self.levels)

    def projected_step(self, point: EvaluatedSchedule, curvature: Array) -> tuple[Array, Array, bool]:
        """Project u - gradient / curvature onto the box and the linearised constraints, in that metric.

        Gives the step `(steps, m)`, the multipliers `(k,)`, and whether those constraints can be met.
        """
        weight = np.sqrt(curvature * self.dt)
        slopes = (point.gradients / weight).reshape(len(point.values), -1)
        low, high = (((end - point.control) * weight).ravel() for end in self.task.control_bounds)
        gaps = [end - point.values[1:] for end in self.task.constraint_bounds]
        result = projected_descent(slopes, (low, high), gaps, self.reach(point) > 0, self.levels)
        return result.point.reshape(weight.shape) / weight, result.multiplier, result.consistent

    def optimality(self, point: EvaluatedSchedule, excused: float = 0.01) -> Optimality:
        """The Karush-Kuhn-Tucker residuals. Stationarity is the projected Newton step, relative to the control.

        At most the share `excused` of an entry is put down to rounding.
        """
        curvature = self.curvature() * self.softness
        step, multiplier, consistent = self.projected_step(point, curvature)
        # A large constant in the cost leaves rounding in its differences, which no step can remove.
        offset = abs(point.values[0]) / (self.task.times[-1] * curvature * self.lengths**2)
        step = np.maximum(np.abs(step) - np.minimum(_ROUNDING * offset ** (2 / 3), excused) * self.lengths, 0)
        # Next to a singularity the step is tiny beside the control, but not beside what is at stake there.
        steep = np.sqrt((self.dt * curvature * step**2).sum() / self.energy(curvature))
        scale = self.constraint_scale(point)
        gaps = complementarity_gaps(point.values[1:], multiplier, *self.task.constraint_bounds) * (multiplier != 0)
        residuals = {
            "stationarity": float(max(rms(step / self.size).max(), steep)),
            "feasibility": float(np.abs(constraint_violation(self.task, point.values) / scale).max(initial=0)),
            "complementarity": float(np.abs(gaps / scale).max(initial=0)),
        }
        return Optimality(multiplier if consistent else 0 * multiplier, residuals, consistent)
