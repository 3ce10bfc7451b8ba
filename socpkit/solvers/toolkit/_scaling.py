"""Natural units for a schedule, in which steps are well scaled and the optimality conditions have no dimension.

`ScheduleScaling` holds a diagonal model H of the Lagrangian's Hessian, per unit of time. Where a control has a curved
running cost, H is that curvature. Where it has none, H is chosen so that a Newton step moves the control by about its
typical size. The projected Newton step is

    minimise  g·s + Σ Δt H s² / 2  over steps s that keep to the bounds and to the linearised constraints,

where g is the cost's gradient. It is zero exactly at a Karush-Kuhn-Tucker point, so its length relative to the control
measures optimality. The quasi-Newton solver scales its variables by H, and stops by that measure.

There are m controls and k constraints on totals. A path constraint enters only as a penalty in the task's cost.
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.constraints import Constraints, lagrangian_weights
from socpkit.solvers._task.task import FEW_PATHS, Task
from socpkit.solvers.toolkit._curvature import control_curvature, joint_curvature_ratio
from socpkit.solvers.toolkit._projection import Projection, projected_descent
from socpkit.solvers.toolkit._sizes import constraint_sizes, constraints_on_totals, measure_gains, rms, total_tolerances
from socpkit.solvers.toolkit._structure import controls_in_diffusion


class ScalingTuning(NamedTuple):
    """The floors that keep the units finite, and the allowances for rounding.

    Attributes
    ----------
    largest_value : float
        A value or a gradient beyond this counts as infinite, since its square would soon overflow.
    least_control_size : float
        The least size of a control that tends to zero, as a share of its size in `Task.sizes`.
    state_probe : float
        The relative change of the states that shows what curvature they bring. It is so small that even a stiff penalty
        shows only its slope.
    least_curvature : float
        The least that any direction is taken to have, as a share of the curvature that the states bring.
    least_noisy_curvature : float
        The same for a control in the diffusion. It is far from linear, and a long step would leave the range of the
        time scheme.
    negligible_curvature : float
        A step's curvature below this share of the control's largest is ignored, unless a singularity explains it.
    least_entry_cost : float
        The least cost of moving one entry, as a share of the dearest entry's. It bounds the condition of H.
    steepest_power : float
        The highest power of a singularity that is recognised as one.
    dominant_curvature : float
        The measured curvature sets H, as long as H is at most this many times it.
    immovable : float
        A constraint that a typical change of the control moves by less than this share of its size cannot be moved.
    least_constraint_scale : float
        The least share of a constraint's size by which its violation is measured.
    gradient_rounding : float
        The error of a difference quotient, as a share of the control. It grows as the power 2/3 of a constant in the
        cost.
    """

    largest_value: float = 1e150
    least_control_size: float = 1e-3
    state_probe: float = 1e-4
    least_curvature: float = 1e-3
    least_noisy_curvature: float = 3.0
    negligible_curvature: float = 1e-9
    least_entry_cost: float = 1e-18
    steepest_power: float = 30
    dominant_curvature: float = 2
    immovable: float = 1e-9
    least_constraint_scale: float = 1e-6
    gradient_rounding: float = 2e-9


TUNING = ScalingTuning()


class EvaluatedSchedule(NamedTuple):
    """A schedule, with its values and their gradients. Make one with `at`.

    Attributes
    ----------
    control : ndarray, shape (steps, m)
        The schedule, within its bounds.
    values : ndarray, shape (1 + k,)
        The cost, and then the constraints on totals.
    gradients : ndarray, shape (1 + k, steps, m)
        Their derivatives in the schedule.
    """

    control: Array
    values: Array
    gradients: Array

    @classmethod
    def at(cls, task: Task, control: Array) -> "EvaluatedSchedule":
        """Evaluate a schedule, by one forward and one backward pass.

        Parameters
        ----------
        task : Task
            The problem.
        control : ndarray, shape (steps, m)
            The schedule. It is clipped to its bounds.

        Returns
        -------
        EvaluatedSchedule
        """
        values, gradients = task.gradients(control)
        return cls(control.clip(*task.control_bounds), values, gradients)

    @property
    def finite(self) -> bool:
        """Whether all the values and gradients are finite, and small enough to be squared."""
        limit = TUNING.largest_value
        return bool(np.abs(self.values).max() < limit and np.abs(self.gradients).max() < limit)


class Optimality(NamedTuple):
    """How far a schedule is from meeting the Karush-Kuhn-Tucker conditions, from `ScheduleScaling.optimality`.

    Attributes
    ----------
    multiplier : ndarray, shape (k,)
        The multipliers of the projected Newton step. They are zero unless `consistent`.
    residuals : dict of str to float
        "stationarity", "feasibility" and "complementarity". They have no units, and suit `Task.report`.
    consistent : bool
        Whether the linearised constraints can be met within the bounds of the controls.
    """

    multiplier: Array
    residuals: dict[str, float]
    consistent: bool

    @property
    def residual(self) -> float:
        """The largest of the residuals."""
        return max(self.residuals.values())


@attrs.frozen(eq=False, slots=False)
class ScheduleScaling:
    """Natural units for the schedules near one point, and a test of optimality in them. Make one with `at`.

    The units hold only near that point. Make a new one before you trust a small residual far from it.

    Attributes
    ----------
    task : Task
        The problem.
    constraints : Constraints
        The first k entries of `Task.constraints`, which are those on totals.
    dt : ndarray, shape (steps, 1)
        The lengths of the steps.
    control_sizes : ndarray, shape (m,)
        The typical size of each control.
    constraint_sizes : ndarray, shape (k,)
        The typical size of each constraint.
    running_curvature : ndarray, shape (steps, m)
        The second derivative of the Lagrangian's running terms in each control. It is 0 where that enters linearly.
    curvature_growth : ndarray, shape (steps, m)
        The slope of that curvature's logarithm, which is steep next to a singularity.
    joint_ratio : float
        A factor up to 1, by which the running terms are flatter where several controls move together.
    gradient_sizes : ndarray, shape (steps, m)
        The size of the terms that cancel in the Lagrangian's gradient, per unit of time.
    least_gradient_sizes : ndarray, shape (m,)
        What stands in for those where they all vanish at the optimum.
    in_diffusion : ndarray of bool, shape (m,)
        Which controls the diffusion depends on.
    """

    task: Task
    constraints: Constraints
    dt: Array
    control_sizes: Array
    constraint_sizes: Array
    running_curvature: Array
    curvature_growth: Array
    joint_ratio: float
    gradient_sizes: Array
    least_gradient_sizes: Array
    in_diffusion: Array

    @classmethod
    def at(cls, task: Task, point: EvaluatedSchedule, multiplier: Array) -> "ScheduleScaling":
        """Measure the units at one point. Nothing is kept from earlier points, since a poor start would flatter it.

        Parameters
        ----------
        task : Task
            The problem.
        point : EvaluatedSchedule
            Where to measure.
        multiplier : ndarray, shape (k,)
            An estimate of the multipliers there. Zero will do.

        Returns
        -------
        ScheduleScaling
        """
        paths = task.simulate(point.control, first=FEW_PATHS)
        dt = task.lengths[:, None]
        weights = lagrangian_weights(multiplier)

        task_sizes = task.sizes[1]
        current_sizes = rms(point.control)
        floored_sizes = np.maximum(current_sizes, TUNING.least_control_size * task_sizes)
        sizes = np.where(current_sizes > 0, floored_sizes, task_sizes)

        state_tolerances = total_tolerances(task, paths, TUNING.state_probe, controls=False)
        cost_of_states = np.abs(weights) @ state_tolerances / TUNING.state_probe
        horizon = task.times[-1]
        least_gradient = (
            TUNING.least_curvature * cost_of_states * sizes / (horizon * np.maximum(sizes, task_sizes) ** 2)
        )

        term_weights = weights * measure_gains(task, paths)[: len(weights)]
        curvature = control_curvature(task, paths, term_weights, sizes)
        return cls(
            task=task,
            constraints=constraints_on_totals(task),
            dt=dt,
            control_sizes=sizes,
            constraint_sizes=constraint_sizes(task, paths, point.values)[1:],
            running_curvature=curvature.value,
            curvature_growth=curvature.growth,
            joint_ratio=joint_curvature_ratio(task, paths, term_weights, sizes),
            gradient_sizes=np.tensordot(np.abs(weights), np.abs(point.gradients), axes=1) / dt,
            least_gradient_sizes=least_gradient,
            in_diffusion=controls_in_diffusion(task, paths),
        )

    @functools.cached_property
    def length_scales(self) -> Array:
        """Each entry's typical size, or the distance over which its curvature holds if less. Of shape (steps, m)."""
        return np.minimum(self.control_sizes, 1 / np.abs(self.curvature_growth))

    def curvature(self, longest_step: float = 1.0) -> Array:
        """Return a positive diagonal model of the Lagrangian's Hessian, per unit of time.

        Parameters
        ----------
        longest_step : float, default 1.0
            Where the true curvature is small, it is raised until a Newton step moves about this many typical sizes.

        Returns
        -------
        ndarray, shape (steps, m)
        """
        sizes = self.control_sizes
        measured = self.running_curvature
        largest = measured.max(axis=0)
        is_curved = (measured > 0) & (largest > self.least_gradient_sizes / sizes)
        is_curved &= (measured > TUNING.negligible_curvature * largest) | (self.length_scales < sizes)
        if_curved = np.maximum(measured, self.gradient_sizes / sizes / longest_step)

        for_unit_step = np.maximum(rms(self.gradient_sizes), self.least_gradient_sizes) / sizes
        least_if_noisy = TUNING.least_noisy_curvature / TUNING.least_curvature * self.least_gradient_sizes / sizes
        if_linear = np.where(self.in_diffusion, np.maximum(for_unit_step, least_if_noisy), for_unit_step / longest_step)

        entry_costs = np.where(is_curved, if_curved, if_linear) * self.length_scales**2
        least_cost = TUNING.least_entry_cost * entry_costs.max()
        replacement = 1.0 if least_cost == 0 else least_cost
        return np.where(entry_costs > least_cost, entry_costs, replacement) / self.length_scales**2

    def cost_unit(self, curvature: Array) -> float:
        """Return the natural unit of the cost: the sum of Δt H s², when s moves every entry by its length scale.

        Parameters
        ----------
        curvature : ndarray, shape (steps, m)
            H, from `curvature`.

        Returns
        -------
        float
        """
        return float((self.dt * curvature * self.length_scales**2).sum())

    def limiting_growth(self, point: EvaluatedSchedule, curvature: Array) -> Array:
        """Return `curvature_growth` where it should limit a step, and 0 elsewhere.

        It should where the measured curvature is the one in use, or where it points to a singularity at zero or at a
        bound.

        Parameters
        ----------
        point : EvaluatedSchedule
            Where the step starts.
        curvature : ndarray, shape (steps, m)
            The model in use, from `curvature`.

        Returns
        -------
        ndarray, shape (steps, m)
        """
        lower, upper = self.task.control_bounds
        u = point.control
        growth = self.curvature_growth
        edge_above = np.where(u < 0, np.minimum(upper, 0), upper)
        edge_below = np.where(u > 0, np.maximum(lower, 0), lower)
        # If the curvature is a power of the distance to the edge, this product is that power.
        power = np.abs((np.where(growth > 0, edge_above, edge_below) - u) * growth)
        is_singular = power < TUNING.steepest_power
        is_in_use = curvature <= TUNING.dominant_curvature * self.running_curvature
        is_steep = np.abs(growth) * self.control_sizes > 1 / TUNING.steepest_power
        return np.where((is_singular | is_in_use) & is_steep, growth, 0)

    def sensitivities(self, point: EvaluatedSchedule) -> Array:
        """Return how far a change of the controls by their typical sizes can move each constraint.

        Parameters
        ----------
        point : EvaluatedSchedule
            Where the constraints are linearised.

        Returns
        -------
        ndarray, shape (k,)
            It is exactly 0 for a constraint whose gradient is only rounding.
        """
        sensitivities = (np.abs(point.gradients[1:]) * self.control_sizes).sum(axis=(1, 2))
        return np.where(sensitivities > TUNING.immovable * self.constraint_sizes, sensitivities, 0)

    def constraint_scale(self, point: EvaluatedSchedule) -> Array:
        """Return the units of the constraints' violations: their sizes, or their `sensitivities` if those are less.

        Parameters
        ----------
        point : EvaluatedSchedule
            Where the constraints are linearised.

        Returns
        -------
        ndarray, shape (k,)
            Positive units.
        """
        sizes = self.constraint_sizes
        sensitivities = self.sensitivities(point)
        return np.where(sensitivities > 0, np.clip(sensitivities, TUNING.least_constraint_scale * sizes, sizes), sizes)

    def optimality(
        self, point: EvaluatedSchedule, rounding_allowance: float = 0.01, bounds: tuple[Array, Array] | None = None
    ) -> Optimality:
        """Return the residuals of the Karush-Kuhn-Tucker conditions, and the multipliers that go with them.

        Stationarity is the length of the projected Newton step, relative to the control. Feasibility and
        complementarity are relative to `constraint_scale`.

        Parameters
        ----------
        point : EvaluatedSchedule
            The schedule to test.
        rounding_allowance : float, default 0.01
            The largest share of an entry's length scale that may be put down to rounding in the gradient.
        bounds : tuple of ndarray, optional
            Lower and upper bounds of shape (steps, m), in place of the task's.

        Returns
        -------
        Optimality
        """
        curvature = self.curvature() * self.joint_ratio
        step, multiplier, consistent = self._projected_newton_step(point, curvature, bounds or self.task.control_bounds)

        # A large constant in the cost leaves rounding in its differences, which no step can remove.
        relative_cost = abs(point.values[0]) / (self.task.times[-1] * curvature * self.length_scales**2)
        rounding = np.minimum(TUNING.gradient_rounding * relative_cost ** (2 / 3), rounding_allowance)
        step = np.maximum(np.abs(step) - rounding * self.length_scales, 0)

        # Next to a singularity a step is tiny beside the control, and yet changes the cost much.
        relative_to_control = rms(step / self.control_sizes).max()
        relative_to_cost = np.sqrt((self.dt * curvature * step**2).sum() / self.cost_unit(curvature))

        scale = self.constraint_scale(point)
        violations = self.constraints.violation(point.values[1:])
        gaps = np.where(multiplier != 0, self.constraints.complementarity_gaps(point.values[1:], multiplier), 0.0)
        residuals = {
            "stationarity": float(max(relative_to_control, relative_to_cost)),
            "feasibility": float(np.abs(violations / scale).max(initial=0)),
            "complementarity": float(np.abs(gaps / scale).max(initial=0)),
        }
        return Optimality(multiplier if consistent else np.zeros_like(multiplier), residuals, consistent)

    def _projected_newton_step(
        self, point: EvaluatedSchedule, curvature: Array, bounds: tuple[Array, Array]
    ) -> Projection:
        """Return the step `(steps, m)` of the module's docstring. In variables √(H Δt) s, it is a plain projection."""
        root = np.sqrt(curvature * self.dt)
        gradients = (point.gradients / root).reshape(len(point.values), -1)
        lower, upper = bounds
        box = ((lower - point.control) * root).ravel(), ((upper - point.control) * root).ravel()
        room = self.constraints.lower - point.values[1:], self.constraints.upper - point.values[1:]
        result = projected_descent(gradients, box, room, self.sensitivities(point) > 0, self.constraint_sizes)
        return Projection(result.point.reshape(root.shape) / root, result.multiplier, result.consistent)
