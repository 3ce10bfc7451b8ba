"""Policy iteration: simulate forward, sweep backward, and update the multipliers."""

from typing import ClassVar

import attrs
import numpy as np

from socpkit._core.arguments import is_count, is_positive
from socpkit._core.registry import register
from socpkit.solvers._policy_iteration.bellman import Family, Unbounded, sweep
from socpkit.solvers._policy_iteration.judge import Judge
from socpkit.solvers._policy_iteration.pace import IDLE_SWEEPS, Pace
from socpkit.solvers._policy_iteration.prices import Prices
from socpkit.solvers._policy_iteration.shares import Shares
from socpkit.solvers._policy_iteration.trials import Trial, calibrate, measured
from socpkit.solvers._task.solver import ALL_SCHEMES, Solver
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import EvaluatedSchedule, ScheduleScaling, constraint_violation, rms

_CAUTIOUS_DAMPING = 1.0  # a move by the size of the control then costs all that is at stake
_NO_NOISE = "With no noise, the policy is the best along its own path. Off that path it may be poor."


@register("policy_iteration")
@attrs.frozen
class PolicyIteration(Solver):
    """The default for feedback: dynamic programming on the states that the last policy visits, with any estimator.

    It has converged when the constraints hold, and a sweep lowers the Lagrangian by less than `tolerance`, relative
    to its scale.
    """

    tolerance: float = attrs.field(default=1e-4, validator=is_positive)
    max_iterations: int = attrs.field(default=60, validator=is_count(optional=False))

    finds_schedules: ClassVar[bool] = False
    finds_policies: ClassVar[bool] = True
    uses_regressor: ClassVar[bool] = True
    uses_workers: ClassVar[bool] = False
    starts_from_schedule: ClassVar[bool] = True
    takes_uneven_steps: ClassVar[bool] = True
    takes_random_start: ClassVar[bool] = True
    schemes: ClassVar[tuple[str, ...]] = ALL_SCHEMES

    def run(self, task: Task) -> str:
        bold = _Search(task, self.tolerance)
        bold.run_until_stuck()
        if not bold.unstable:
            return bold.obstacle()
        # A long first step may gain, and yet spread the states beyond what the estimator can fit.
        cautious = _Search(task, self.tolerance, _CAUTIOUS_DAMPING)
        cautious.run_until_stuck()
        if bold.beats(cautious):
            bold.report()
            return bold.obstacle()
        return cautious.obstacle()


class _Search:
    def __init__(self, task: Task, tolerance: float, damping: float = 0.0) -> None:
        self._task, self._tolerance = task, tolerance
        self._judge, self.pace = Judge(task), Pace(tolerance, damping)
        self._prices = Prices(task, self._judge.scale / self._judge.levels)
        self._visited = self._judge.best.paths
        self._shares = Shares.around(task, self._visited)
        self._family: Family | None = None
        self._violations: list[float] = []
        self._proven = _proven(task, self._judge.best, 10 * tolerance)

    def run_until_stuck(self) -> None:
        while not self.pace.stuck:
            try:
                family = self.sweep()
            except Unbounded:
                self.pace.retreat()
            else:
                self.advance(family)
            self.break_cycle()
            self.report()

    @property
    def unstable(self) -> bool:
        """Whether sweeps improved the policy at first, and now promise more than is at stake."""
        return not self._judge.blind and self._judge.feasible and self.pace.regret >= 1

    def beats(self, other: "_Search") -> bool:
        return not other._judge.feasible or self._judge.best.values[0] < other._judge.best.values[0]

    def sweep(self) -> Family:
        """Dynamic programming, for the multipliers and for a nudge of each."""
        task, best, prices = self._task, self._judge.best, self._prices
        size = np.maximum(rms(best.paths.controls, axis=(0, 1)), task.sizes[1])
        damping = self.pace.damping * self._judge.scale / (task.times[-1] * size**2)
        visited, nudges, self._visited = self._visited, prices.nudges(best.values), best.paths
        return sweep(
            task, self._shares, best.policy, best.paths, visited, prices.multiplier, nudges, damping, self._family
        )

    def advance(self, family: Family) -> None:
        """Simulate the sweep's policies, keep one if it is better, and set the next sweep's multipliers and damping."""
        judge = self._judge
        if self._family is None:  # so that the start is measured as its rivals are
            judge.best = measured(family, *judge.best[:3])
        old, credit, self._family = judge.best, self._credit(family), family
        own, nearest, multiplier = calibrate(family, judge.levels, self._prices)
        taken = judge.take(nearest, credit) or judge.take(own, credit)
        judge.rescale(family)
        gain = abs(old.lagrangian(judge.best.multiplier) - judge.best.lagrangian(judge.best.multiplier))
        self.pace.note(gain / judge.scale, family.regret / judge.scale)
        self._visited = judge.best.paths if taken else judge.unexplored(own) or old.paths
        if self._visited is not judge.best.paths:
            self.pace.gain = 1.0
            return
        self.pace.adjust(taken, self._prices.is_far(multiplier) and (taken or not judge.feasible), judge.feasible)
        self._prices.move_to(multiplier)

    def _credit(self, family: Family) -> float:
        """A gain too small for the sample to see is taken on the word of the sweep, whose fit covers the newer paths.

        Nor need a policy beat the schedule that it started from, since it also serves off the paths.
        """
        judge, least = self._judge, self._tolerance * self._judge.scale
        if not ((self.pace.undamped and family.regret <= 10 * least) or (self._proven and judge.blind)):
            return 0.0
        return 10 * least if judge.blind else min(least, judge.best.errors[0])

    def break_cycle(self) -> None:
        if self._judge.recall(self._tolerance):
            self._prices.multiplier, self._visited = self._judge.best.multiplier, self._judge.best.paths

    def report(self) -> None:
        judge, pace, check = self._judge, self.pace, 10 * self._tolerance
        converged = pace.at_rest and judge.feasible
        remark = f"A richer estimator might save another {pace.regret:.1%}." * (pace.regret > check)
        if not converged and self._proven and len(self._violations) + 1 >= IDLE_SWEEPS:
            loss = judge.best.lagrangian(self._proven.multiplier) - self._proven.lagrangian(self._proven.multiplier)
            judge.best = judge.best if judge.feasible and loss <= check * judge.scale else self._proven
            converged, remark, pace.gain, pace.regret = True, _NO_NOISE, 0.0, 0.0
        policy, _, multiplier, values, _ = judge.best
        feasibility = (judge.misses(judge.best) / judge.levels).max(initial=0)
        residuals = {"improvement": pace.gain, "regret": pace.regret, "feasibility": feasibility}
        self._task.report(
            policy, multiplier, residual=residuals, converged=converged, values=values, check=check, remark=remark
        )
        self._violations.append(float(np.linalg.norm(constraint_violation(self._task, values) / judge.levels)))
        stagnant = len(self._violations) > 2 and self._violations[-1] > max(0.9 * self._violations[-3], 1e-6)
        if stagnant and self._prices.prohibitive:
            raise self._task.infeasible(values, judge.levels)

    def obstacle(self) -> str:
        if self._family is None:
            return (
                "No sweep found a best control at every state. The model may be undefined next to its paths: guard it "
                "there, as in np.sqrt(np.maximum(y, 0)). Or a control is free to grow at some states: give it a cost."
            )
        if not self._judge.feasible:
            fault = "a constraint is not met"
        elif self.pace.regret < 1:
            fault = f"about {self.pace.regret:.0%} of the cost might still be saved"
        else:
            fault = "the sweeps are unstable, so the policy may not be the best"
        free = not np.isfinite(self._task.control_bounds).all()
        other = 'solver="policy_search"' if self._task.can_draw else "more paths"
        cures = "bounds on the control, " * free + f"another regressor, another initial control, or {other}"
        return f"No sweep lowers the Lagrangian, but {fault}. Try {cures}."


def _proven(task: Task, start: Trial, tolerance: float) -> Trial | None:
    """With no noise a policy has one path, and exact gradients may show that the first one is already the best."""
    if task.path_count > 1 or not (point := EvaluatedSchedule.at(task, start.paths.controls[:, 0])).finite:
        return None
    optimality = ScheduleScaling.at(task, point, start.multiplier).optimality(point)
    return start._replace(multiplier=optimality.multiplier) if optimality.residual <= tolerance else None
