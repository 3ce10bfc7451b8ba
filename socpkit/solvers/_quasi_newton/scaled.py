"""The sampled problem in natural units, as an optimiser sees it during one run.

A run starts from a schedule u₀. Its variables z, which are flat, stand for the schedule u₀ + unit * z. The cost and the
k constraints are measured from their values at u₀, and are divided by `scales`. The units are chosen so that the cost's
Hessian is near the identity and each constraint's gradient has length 1, which is what SciPy's optimisers assume.

The class also shields the optimiser. It refuses a point at which the model fails or a constraint is suddenly violated,
and it keeps a run away from singularities. There are m controls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.tuning import TUNING
from socpkit.solvers.toolkit import EvaluatedSchedule, ScheduleScaling, rms


class EndOfRun(Exception):
    """Ends an optimiser's run, so that the next can start from the last iterate with fresh units."""


class ScaledPoint(NamedTuple):
    """The problem at one z, in the run's units."""

    z: Array  # (variables,)
    point: EvaluatedSchedule  # the same in the problem's own units
    values: Array  # (1 + k,)
    gradients: Array  # (1 + k, variables)


class ScaledProblem:
    """The problem of one run.

    Attributes
    ----------
    control_bounds : tuple of ndarray
        The lower and upper bounds of the schedule in this run, each `(m,)` or `(steps, m)`.
    unit : ndarray, shape (steps, m)
        The change in each entry of the schedule for a change of 1 in z.
    scales : ndarray, shape (1 + k,)
        The units of the cost and the constraints.
    box, has_box : scipy.optimize.Bounds, bool
        The bounds of z, and whether any is finite.
    lower, upper : ndarray, shape (k,)
        The bounds of the scaled constraints.
    current : ScaledPoint
        The last point that was accepted.
    failed_control : ndarray of shape (steps, m), or None
        The last schedule at which the model was not finite.
    """

    def __init__(
        self,
        scaling: ScheduleScaling,
        start: EvaluatedSchedule,
        on_accepted: Callable[[EvaluatedSchedule], None],
        limit_steps: bool,
        control_bounds: tuple[Array, Array],
    ) -> None:
        """With `limit_steps`, the run keeps to where the measured curvature holds. `on_accepted` gets each iterate."""
        self.task = scaling.task
        self.control_bounds = control_bounds
        self._scaling = scaling
        self._start = start
        self._on_accepted = on_accepted

        curvature = scaling.curvature(TUNING.units.longest_step)
        cost_unit = scaling.cost_unit(curvature)
        self.unit = np.sqrt(cost_unit / (curvature * scaling.dt))
        movable = scaling.sensitivities(start) > 0
        constraint_units = np.where(movable, self._gradient_lengths(start), scaling.constraint_sizes)
        self.scales = np.concatenate([[cost_unit], constraint_units])

        self._growth = scaling.limiting_growth(start, curvature) if limit_steps else np.zeros(self.unit.shape)
        lowest_move, highest_move = self._bounds_of_move()
        self.box = optimize.Bounds((lowest_move / self.unit).ravel(), (highest_move / self.unit).ravel())
        self.has_box = bool(np.isfinite([lowest_move, highest_move]).any())
        self.lower, self.upper = self._bounds_of_constraints(movable)

        self.current = self._scaled(np.zeros(start.control.size), start)
        self.failed_control: Array | None = None
        self._last_evaluated = self.current
        self._last_refused = np.empty(0)

    def evaluate(self, z: Array) -> ScaledPoint | None:
        """Return the problem at z, or None if that point is refused. Asking again for the same point costs nothing."""
        for known in (self._last_evaluated, self.current):
            if np.array_equal(z, known.z):
                return known
        if not np.isfinite(z).all():
            raise EndOfRun
        control = (self._start.control + z.reshape(self.unit.shape) * self.unit).clip(*self.control_bounds)
        if np.array_equal(control, self._last_refused):
            return None

        point = EvaluatedSchedule.at(self.task, control)
        if not point.finite:
            self.failed_control = control
            self._last_refused = control
            return None
        trial = self._scaled(z, point)
        if self._is_over_cliff(trial):
            self._last_refused = control
            return None
        trial.values[0] = self.current.values[0] + self._cost_change(trial)
        self._last_evaluated = trial
        return trial

    def accept(self, z: Array) -> ScaledPoint:
        """Make z the current iterate, and return the problem there. This raises `EndOfRun` if the run should end."""
        trial = self.evaluate(z)
        if trial is None:
            raise EndOfRun
        if trial is not self.current:
            self.current = trial
            self._on_accepted(trial.point)
        return trial

    def is_stale_at(self, point: EvaluatedSchedule) -> bool:
        """Return whether the units no longer fit: a curvature, a constraint's slope or a control's size has changed."""
        tuning = TUNING.units
        move = point.control - self._start.control
        is_material = (move / self.unit) ** 2 > tuning.negligible_cost
        new_curvature = (np.abs(move * self._growth) > tuning.stale_distance) & is_material
        new_slope = self._gradient_lengths(point) > tuning.stale_slope * self.scales[1:]
        new_size = rms(point.control) > tuning.stale_size * self._scaling.control_sizes
        return bool(new_curvature.any() or new_slope.any() or new_size.any())

    def _bounds_of_move(self) -> tuple[Array, Array]:
        """Return how far `(steps, m)` the schedule may move down and up, in its own units."""
        start = self._start.control
        lower, upper = _without_far_bounds(*self.control_bounds, start, self.unit)
        lowest = lower - start
        highest = upper - start
        towards_singularity = TUNING.units.towards_singularity / self._growth
        lowest = np.where(self._growth < 0, np.maximum(lowest, towards_singularity), lowest)
        highest = np.where(self._growth > 0, np.minimum(highest, towards_singularity), highest)
        return lowest, highest

    def _bounds_of_constraints(self, movable: Array) -> tuple[Array, Array]:
        """Return the lower and upper bounds `(k,)` of the constraints, in the run's units."""
        constraints = self._scaling.constraints
        values = self._start.values[1:]
        units = self.scales[1:]
        nearest_feasible = values.clip(constraints.lower, constraints.upper)
        lower, upper = _without_far_bounds(constraints.lower, constraints.upper, nearest_feasible, units)
        lower = (lower - values) / units
        upper = (upper - values) / units
        # A constraint that no control moves would make every subproblem singular. It is only kept from getting worse.
        lower[~movable] = np.minimum(lower[~movable], -TUNING.units.immovable_slack)
        upper[~movable] = np.maximum(upper[~movable], TUNING.units.immovable_slack)
        return lower, upper

    def _gradient_lengths(self, point: EvaluatedSchedule) -> Array:
        """Return the length `(k,)` of each constraint's gradient in z."""
        return np.sqrt(((point.gradients[1:] * self.unit) ** 2).sum(axis=(1, 2)))

    def _scaled(self, z: Array, point: EvaluatedSchedule) -> ScaledPoint:
        values = (point.values - self._start.values) / self.scales
        gradients = (point.gradients * self.unit).reshape(len(self.scales), -1) / self.scales[:, None]
        return ScaledPoint(z.copy(), point, values, gradients)

    def _cost_change(self, trial: ScaledPoint) -> float:
        """Return the change in the scaled cost from the current point.

        Near the optimum that change drowns in rounding long before the gradient does. So the gradient is integrated by
        the trapezoid rule instead, whenever the two agree to within that rounding.
        """
        current = self.current
        cost = trial.point.values[0]
        measured = (cost - current.point.values[0]) / self.scales[0]
        integrated = (trial.gradients[0] + current.gradients[0]) @ (trial.z - current.z) / 2
        rounding = TUNING.units.cost_rounding * (abs(cost) / self.scales[0])
        return integrated if abs(measured - integrated) <= rounding else measured

    def _is_over_cliff(self, trial: ScaledPoint) -> bool:
        """Return whether a constraint is violated by far more than its gradient predicted.

        The optimiser might accept such a point, since the constraint's multiplier may still be zero.
        """
        current = self.current
        predicted_values = current.point.values + current.gradients @ (trial.z - current.z) * self.scales
        values = np.array([trial.point.values, predicted_values, current.point.values])
        actual, predicted, before = np.abs(self._scaling.constraints.violation(values[:, 1:]))
        allowed = np.maximum(predicted, before) + TUNING.units.cliff * self._scaling.constraint_sizes
        return bool((actual > allowed).any())


def _without_far_bounds(lower: Array, upper: Array, centre: Array, unit: Array) -> tuple[Array, Array]:
    """Return the bounds, made infinite where they are too many units from `centre` for one run to reach."""
    far = TUNING.units.far_bound * unit
    return np.where(centre - lower > far, -np.inf, lower), np.where(upper - centre > far, np.inf, upper)
