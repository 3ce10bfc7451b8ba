"""The iterate of a quasi-Newton solve, and what is known of it, across the runs of the optimisers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.optimisers import Restart, Scaled
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import EvaluatedSchedule, Optimality, ScheduleScaling, nearest_feasible

PATIENCE = 60  # iterations that a run may go on without halving its residual
KINK_TOLERANCE = 1e-3
NEARLY = "That is, as nearly as kinks and rounding allow."
_SAMPLED = "That is, to well within the sampling error."
_OF_SAMPLING, _ROUGHEST = 0.3, 0.03  # a residual that will do for a measure: a share of its paths' error, and at most
_ROUGH_PATIENCE = 6  # iterations within that residual, under a tail
_SLIGHT = 0.02  # of the Lagrangian's standard error: under a tail, a run that gains less has gained nothing
_CHECK = 10  # tolerances: the error that the verdict allows
_EXCUSED = 1e-3  # times the square of the iterations: 1% after three, and all that is estimated after thirty


class Pace(NamedTuple):
    """A run ends when so many `iterations` pass in which its residual does not `fall` to that share."""

    iterations: int
    fall: float = 0.5


class Search:
    def __init__(
        self, task: Task, start: Array, multiplier: Array, tolerance: float, report: Callable[..., None]
    ) -> None:
        self.task, self._tolerance, self._report = task, tolerance, report
        self.point = EvaluatedSchedule.at(task, start)
        if not self.point.finite:
            raise task.failure(start)
        self._metric = ScheduleScaling.at(task, self.point, multiplier)
        self.optimality = self._metric.optimality(self.point)
        self.least_residual, self._mark, self._waited = np.inf, np.inf, 0
        self.feasible_once, self._moves, self._kinked = False, 0, False
        if self.optimality.residual <= tolerance:
            self._move_to(self.point)

    @property
    def lost(self) -> bool:
        return not self.optimality.consistent or self._moves >= PATIENCE

    def next_run(self, wary: bool, pace: Pace) -> Scaled:
        if self._moves:
            self._remeasure()
        self._mark, self._waited, self._pace = np.inf, 0, pace
        self._run = Scaled(self._metric, self.point, self._accept, wary)
        return self._run

    def _remeasure(self) -> None:
        self._metric = ScheduleScaling.at(self.task, self.point, self.optimality.multiplier)
        self.optimality = self._optimality(self.point)

    def _optimality(self, point: EvaluatedSchedule) -> Optimality:
        """Rounding is often kinder than its estimate, so only a search that has gone on is excused much of it."""
        return self._metric.optimality(point, _EXCUSED * self._moves**2)

    def _move_to(self, point: EvaluatedSchedule) -> None:
        self.point, self.optimality, self._moves = point, self._optimality(point), self._moves + 1
        if self.optimality.residual <= self._tolerance:
            self._remeasure()  # units taken far from here could flatter the residual
        self.feasible_once |= self.optimality.residuals["feasibility"] <= 1e-6
        self.least_residual = min(self.least_residual, self.optimality.residual)
        self._publish(self.optimality, self._tolerance)

    def _publish(self, optimality: Optimality, tolerance: float, remark: str = NEARLY) -> None:
        self._report(
            self.point.control,
            optimality.multiplier,
            residual=optimality.residuals,
            converged=optimality.residual <= tolerance,
            values=self.point.values,
            check=max(_CHECK * self._tolerance, KINK_TOLERANCE * (remark == _SAMPLED)),
            remark=remark * (optimality.residual > self._tolerance),
        )

    def settle(self) -> None:
        """Where no step helped at all, the start is the answer."""
        if not self._moves:
            self._publish(self.optimality, self._tolerance)

    def obstacle(self) -> str:
        if self.optimality.residuals["feasibility"] > KINK_TOLERANCE:
            cause = "A constraint is not met, and may be out of reach. Start from an initial control that meets it."
        elif self._rough:
            cause = (
                "The slope of a measure's tail is rough. Use more paths or fewer steps. If outcomes tie, as with jumps "
                "of one size, add a little noise; and smooth any kink in the model."
            )
        elif self._kinked:
            cause = "The model has a kink here. Smooth it, as with np.logaddexp(0, x / width) * width for max(x, 0)."
        elif self.optimality.residual <= KINK_TOLERANCE:
            cause = "Rounding may allow no better. Loosen the tolerance to that."
        else:
            cause = "The problem is ill-conditioned, as it is if the dynamics are unstable over a long horizon."
        return f"No step lowers the cost, but the residual is still {self.optimality.residual:.1e}. {cause}"

    def _accept(self, point: EvaluatedSchedule) -> None:
        self._move_to(point)
        self._waited += 1
        if self.optimality.residual < self._mark * self._pace.fall:
            self._mark, self._waited = self.optimality.residual, 0
        stagnant = self._waited > (_ROUGH_PATIENCE if self._rough and self._within_noise else self._pace.iterations)
        if stagnant or self._run.outgrown(point) or (self.lost and not self.feasible_once):
            raise Restart

    def improved_on(self, point: EvaluatedSchedule, least_residual: float) -> bool:
        if self.point is point:
            return False
        weights = np.concatenate([[1.0], self.optimality.multiplier])
        energy = self._metric.cost_unit(self._metric.curvature())
        gain, rounding = weights @ (point.values - self.point.values), 1e-14 * np.abs(weights) @ np.abs(point.values)
        slight = (
            _SLIGHT * self.task.standard_error(self.task.totals(self.point.control) @ weights) if self._rough else 0
        )
        return self.least_residual < least_residual / 2 or gain > 1e-9 * energy + rounding + slight

    def restore(self) -> None:
        """Move to a schedule that meets the constraints, or show that there is none near."""
        point, feasible = nearest_feasible(self._metric, self.point)
        self._move_to(point)
        if not feasible:
            raise self.task.infeasible(point.values, self._metric.constraint_scale(point))
        self.feasible_once = True

    @property
    def _rough(self) -> bool:
        return self.task.tail < 1 and self.task.path_count > 1

    @property
    def _within_noise(self) -> bool:
        floor = min(_OF_SAMPLING / np.sqrt(self.task.path_count * self.task.tail), _ROUGHEST)
        misses = (self.optimality.residuals[name] for name in ("feasibility", "complementarity"))
        sampled = self.task.measured and self.task.path_count > 1
        return sampled and self.optimality.residual <= floor and max(misses) <= floor**2

    def finish_within_noise(self) -> None:
        """A measure of sorted values has a slight kink where two paths change places, so its slope never vanishes."""
        if self._within_noise:
            self._remeasure()
        if self._within_noise:
            self._publish(self.optimality, np.inf, _SAMPLED)

    def finish_at_kink(self) -> None:
        """At a kink the gradient jumps, and it is enough that zero lies between its values on either side."""
        point, lengths, weights = (
            self.point,
            self._metric.length_scales,
            np.concatenate([[1.0], self.optimality.multiplier]),
        )
        task, path = self.task, self.task.path
        if path.penalty is not None:  # which is so stiff that it would pass for one
            task = task.charged(path.prices(task.all_values(point.control)[len(weights) :]), 1e-15 * path.penalty)
        near, far = (
            [task.gradients(point.control + side * lengths)[1] for side in (width, -width)] for width in (1e-4, 1e-3)
        )
        # The smooth part of the change is proportional to the width, and so cancels here.
        jump = np.abs(np.tensordot(weights, 10 * (near[0] - near[1]) - (far[0] - far[1]), axes=1)) / 9
        gradients = (near[0] + near[1]) / 2
        move = jump / self._metric.dt / self._metric.curvature() / self._metric.control_sizes
        sharp = jump > np.abs(np.tensordot(weights, near[0] - near[1], axes=1)) / 10
        self._kinked = bool(np.isfinite(move).all() and (move * sharp).max() > KINK_TOLERANCE)
        if not self._kinked:
            return
        gradients[0] -= np.clip(np.tensordot(weights, gradients, axes=1), -jump / 2, jump / 2)
        optimality = self._metric.optimality(point._replace(gradients=gradients))
        if optimality.residual <= KINK_TOLERANCE and optimality.residuals["feasibility"] <= 10 * self._tolerance:
            self._publish(optimality, KINK_TOLERANCE)
