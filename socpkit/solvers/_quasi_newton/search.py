"""The iterate of a quasi-Newton solve, and the tests that say when a run, or the whole solve, is over.

`solver.py` runs one optimiser after another on a `ScheduleSearch`. The optimisers' own stopping tests are switched off.
Instead each iterate that they accept comes here, where its optimality is measured in natural units and reported.

An iterate has converged if its residual is within the tolerance. Two kinds of problem never get there, and have weaker
tests: a measure of sorted outcomes has a slightly rough gradient, and the gradient jumps at any kink of the
model that `kinks.py` has not found.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.bundle import descend_along_kinks
from socpkit.solvers._quasi_newton.kinks import KinkFinder
from socpkit.solvers._quasi_newton.scaled import EndOfRun, ScaledProblem
from socpkit.solvers._quasi_newton.tuning import TUNING, RunPatience
from socpkit.solvers._task.constraints import lagrangian_weights
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import EvaluatedSchedule, Optimality, ScheduleScaling, nearest_feasible


class ScheduleAccuracy(enum.Enum):
    """What limits an answer's accuracy. Each value is the remark that follows the message of convergence."""

    TOLERANCE = ""
    KINKS_AND_ROUNDING = "That is, as nearly as kinks and rounding allow."
    SAMPLING_ERROR = "That is, to well within the sampling error."


class SearchIterate(NamedTuple):
    """An iterate as the search reports it."""

    point: EvaluatedSchedule
    optimality: Optimality
    converged: bool
    accuracy: ScheduleAccuracy
    check: float  # the relative error that the independent checks of the answer should allow

    @property
    def remark(self) -> str:
        return self.accuracy.value


class ScheduleSearch:
    """The current schedule and what is known of it, across the runs of the optimisers.

    Attributes
    ----------
    point, optimality : EvaluatedSchedule, Optimality
        The current iterate, and its residuals and multipliers.
    least_residual : float
        The least residual of any iterate so far.
    has_been_feasible : bool
        Whether there is reason to think that the constraints can be met.
    kinks : Kinks or None
        Those kinks in the controls that the runs take as bounds.
    guess_varies : bool
        Whether the first guess varies over time, as an earlier answer does.
    needs_new_pieces : bool
        Whether far more is to be gained by crossing those kinks than by staying between them.
    """

    def __init__(
        self,
        task: Task,
        start: Array,
        multiplier: Array,
        tolerance: float,
        report: Callable[[SearchIterate], None],
        kink_finder: KinkFinder,
    ) -> None:
        """Evaluate the start, and report it at once if it is optimal. `report` may raise, to end the search."""
        self.task = task
        self._tolerance = tolerance
        self._report = report
        self._kink_finder = kink_finder
        self.kinks = kink_finder.around(start)
        self.guess_varies = bool(np.ptp(task.initial, axis=0).any())
        self.point = EvaluatedSchedule.at(task, start if self.kinks is None else self.kinks.beside(start))
        if not self.point.finite:
            raise task.failure(start)
        self._scaling = ScheduleScaling.at(task, self.point, multiplier)
        self._measure_optimality(TUNING.convergence.first_rounding_allowance)
        self.least_residual = np.inf
        self.has_been_feasible = False
        self._iterations = 0
        self._is_at_kink = False
        if self.optimality.residual <= tolerance:
            self._move_to(self.point)

    @property
    def needs_restoration(self) -> bool:
        """Whether a search that has never been feasible should stop minimising the cost, and seek feasibility."""
        return not self.optimality.consistent or self._iterations >= TUNING.convergence.infeasible_iterations

    def restore_feasibility(self) -> None:
        """Move to a schedule that meets the constraints, or raise `InfeasibleError` if none is found."""
        point, may_be_feasible = nearest_feasible(self._scaling, self.point)
        self._move_to(point)
        if not may_be_feasible:
            raise self.task.infeasible(point.values, self._scaling.constraint_scale(point))
        self.has_been_feasible = True

    def look_for_kinks(self) -> bool:
        """Take in any kinks that the iterate has come near to as it grew, and return whether there were any."""
        kinks = self._kink_finder.around(self.point.control)
        if kinks is None or kinks is self.kinks:
            return False
        self.kinks = kinks
        self._move_to(EvaluatedSchedule.at(self.task, kinks.beside(self.point.control)))
        return True

    def start_run(self, patience: RunPatience, limit_steps: bool) -> ScaledProblem:
        """Return the problem in fresh units for an optimiser. The iterates that it accepts come back to this search."""
        if self._iterations:
            self._rescale()
        self._patience = patience
        self._residual_at_progress = np.inf
        self._iterations_without_progress = 0
        bounds = self.task.control_bounds
        if self.kinks is not None:
            bounds = self.kinks.piece_bounds(self._crossed.control, *bounds)
        self._problem = ScaledProblem(self._scaling, self._crossed, self._on_accepted, limit_steps, bounds)
        return self._problem

    def has_improved_on(self, point: EvaluatedSchedule, least_residual: float) -> bool:
        """Return whether the search has halved that residual, or lowered the Lagrangian materially, since `point`."""
        if self.point is point:
            return False
        tuning = TUNING.convergence
        weights = lagrangian_weights(self.optimality.multiplier)
        gain = weights @ (point.values - self.point.values)
        least_gain = tuning.least_gain * self._scaling.cost_unit(self._scaling.curvature())
        least_gain += float(tuning.value_rounding * np.abs(weights) @ np.abs(point.values))
        if self._measures_tail:
            standard_error = self.task.standard_error(self.task.totals(self.point.control) @ weights)
            least_gain += tuning.least_gain_in_tail * float(standard_error)
        return self.least_residual < least_residual / 2 or gain > least_gain

    def accept_within_sampling_error(self) -> None:
        """Report convergence if the problem has a measure of risk, and the residual is well within its sampling error.

        A measure of sorted values has a slight kink wherever two paths change places, so its gradient never vanishes.
        """
        if not self._is_within_sampling_error:
            return
        self._rescale()  # units from far away could flatter the residual
        if self._is_within_sampling_error:
            self._publish(self.optimality, np.inf, ScheduleAccuracy.SAMPLING_ERROR)

    def accept_or_follow_kink(self) -> bool:
        """Report convergence if the gradient jumps here, and zero lies between its values on either side.

        That shows only that no entry gains alone. If several gain together, along the kink, move there instead.
        Return whether the iterate has moved.
        """
        tuning = TUNING.convergence
        scaling = self._scaling
        weights = lagrangian_weights(self.optimality.multiplier)
        gradients, jump, is_sharp = self._gradient_jump(weights)
        relative_step = jump / scaling.dt / scaling.curvature() / scaling.control_sizes
        is_large = relative_step > tuning.kink_tolerance
        self._is_at_kink = bool(np.isfinite(relative_step).all() and (is_sharp & is_large).any())
        if not self._is_at_kink:
            return False

        # Take the subgradient of the Lagrangian that is nearest to zero.
        gradients[0] -= np.clip(np.tensordot(weights, gradients, axes=1), -jump / 2, jump / 2)
        optimality = scaling.optimality(self.point._replace(gradients=gradients))
        is_feasible = optimality.residuals["feasibility"] <= tuning.check_factor * self._tolerance
        if not (optimality.residual <= tuning.kink_tolerance and is_feasible):
            return False
        better = descend_along_kinks(scaling, self.point, optimality.multiplier)
        if better is None:
            self._publish(optimality, tuning.kink_tolerance)
            return False
        self._move_to(better)
        return True

    def report_if_unmoved(self) -> None:
        """Report the start if no step helped at all, so that the solve has an answer."""
        if not self._iterations:
            self._publish(self.optimality, self._tolerance)

    def describe_obstacle(self) -> str:
        """Return the message of a search that is stuck, with the likeliest cause and its cure."""
        if self.optimality.residuals["feasibility"] > TUNING.convergence.kink_tolerance:
            cause = "A constraint is not met, and may be out of reach. Start from an initial control that meets it."
        elif self._measures_tail:
            cause = (
                "The slope of a measure's tail is rough. Use more paths or fewer steps. If outcomes tie, as with jumps "
                "of one size, add a little noise; and smooth any kink in the model."
            )
        elif self._is_at_kink:
            cause = "The model has a kink here. Smooth it, as with np.logaddexp(0, x / width) * width for max(x, 0)."
        elif self.optimality.residual <= TUNING.convergence.kink_tolerance:
            cause = "Rounding may allow no better. Loosen the tolerance to that."
        else:
            cause = "The problem is ill-conditioned, as it is if the dynamics are unstable over a long horizon."
        return f"No step lowers the cost, but the residual is still {self.optimality.residual:.1e}. {cause}"

    def _on_accepted(self, point: EvaluatedSchedule) -> None:
        """Take the optimiser's new iterate, and end its run if that has stagnated or needs other units."""
        self._move_to(point)
        self._iterations_without_progress += 1
        if self.optimality.residual < self._residual_at_progress * self._patience.reduction:
            self._residual_at_progress = self.optimality.residual
            self._iterations_without_progress = 0

        patience = self._patience.iterations
        if self._measures_tail and self._is_within_sampling_error:
            patience = TUNING.convergence.patience_in_tail
        is_stagnant = self._iterations_without_progress > patience
        needs_new_run = self._problem.is_stale_at(point) or self.needs_new_pieces
        if is_stagnant or needs_new_run or (self.needs_restoration and not self.has_been_feasible):
            raise EndOfRun

    def _move_to(self, point: EvaluatedSchedule) -> None:
        """Make `point` the iterate, measure its optimality and report it."""
        self.point = point
        self._measure_optimality()
        self._iterations += 1
        if self.optimality.residual <= self._tolerance:
            self._rescale()  # units from far away could flatter the residual
        if self.optimality.residuals["feasibility"] <= TUNING.convergence.feasible:
            self.has_been_feasible = True
        self.least_residual = min(self.least_residual, self.optimality.residual)
        self._publish(self.optimality, self._tolerance)

    def _rescale(self) -> None:
        self._scaling = ScheduleScaling.at(self.task, self.point, self.optimality.multiplier)
        self._measure_optimality()

    def _measure_optimality(self, allowance: float | None = None) -> None:
        """Measure the iterate's optimality, and find which of its entries want to cross a kink."""
        if allowance is None:
            allowance = TUNING.convergence.rounding_allowance * self._iterations**2
        if self.kinks is None:
            self.optimality = self._scaling.optimality(self.point, allowance)
            self._crossed = self.point
            self.needs_new_pieces = False
            return
        measured = self.kinks.optimality(self._scaling, self.point, allowance, self._tolerance)
        self.optimality, residual_within_pieces, self._crossed = measured
        self.needs_new_pieces = residual_within_pieces < TUNING.kinks.crossing_ratio * self.optimality.residual

    def _publish(
        self, optimality: Optimality, threshold: float, limit: ScheduleAccuracy = ScheduleAccuracy.KINKS_AND_ROUNDING
    ) -> None:
        """Report the iterate, as converged if its residual is within `threshold`. `limit` says why that is lax."""
        check = TUNING.convergence.check_factor * self._tolerance
        if limit is ScheduleAccuracy.SAMPLING_ERROR:
            check = max(check, TUNING.convergence.kink_tolerance)
        accuracy = limit if optimality.residual > self._tolerance else ScheduleAccuracy.TOLERANCE
        converged = optimality.residual <= threshold
        point = self.point
        if converged and self.kinks is not None:
            # If the optimum is all zeros, the final checks would see the margin as a large relative error.
            point = EvaluatedSchedule.at(self.task, self.kinks.with_exact_zeros(point.control))
        self._report(SearchIterate(point, optimality, converged, accuracy, check))

    @property
    def _measures_tail(self) -> bool:
        return self.task.tail < 1 and self.task.path_count > 1

    @property
    def _is_within_sampling_error(self) -> bool:
        """Whether the problem has a sampled measure, and the residuals are small beside its relative error."""
        if not (self.task.measured and self.task.path_count > 1):
            return False
        tuning = TUNING.convergence
        paths_in_tail = self.task.path_count * self.task.tail
        allowed = min(tuning.sampling_share / np.sqrt(paths_in_tail), tuning.largest_sampling_residual)
        residuals = self.optimality.residuals
        constraints_hold = max(residuals["feasibility"], residuals["complementarity"]) <= allowed**2
        return self.optimality.residual <= allowed and constraints_hold

    def _gradient_jump(self, weights: Array) -> tuple[Array, Array, Array]:
        """Compare the gradients on either side of the iterate.

        Return their mean `(1 + k, steps, m)`, the jump `(steps, m)` in the Lagrangian's gradient, and where that jump
        stands out from the smooth change.
        """
        task = self.task
        control = self.point.control
        path = task.path
        if path.penalty is not None:
            row_multipliers = path.prices(task.all_values(control)[len(weights) :])
            task = task.charged(row_multipliers, TUNING.convergence.vanishing_penalty * path.penalty)

        def on_either_side(width: float) -> tuple[Array, Array]:
            move = width * self._scaling.length_scales
            return task.gradients(control + move)[1], task.gradients(control - move)[1]

        narrow, wide = TUNING.convergence.kink_widths
        above, below = on_either_side(narrow)
        far_above, far_below = on_either_side(wide)
        # The smooth part of the change is proportional to the width, and so cancels here.
        jump = np.abs(np.tensordot(weights, 10 * (above - below) - (far_above - far_below), axes=1)) / 9
        is_sharp = jump > np.abs(np.tensordot(weights, above - below, axes=1)) / 10
        return (above + below) / 2, jump, is_sharp
