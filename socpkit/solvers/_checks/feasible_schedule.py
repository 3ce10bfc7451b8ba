"""Check a claim that no policy can meet the constraints, by looking for a schedule that does.

A schedule is a policy too, and the solver of schedules is the more reliable at finding a feasible one. If it does, the
claim is false, and the solver of policies gets one more run from that schedule.
"""

from socpkit._results.solution import Status
from socpkit.solvers._checks.base import Accept, Check, CheckResult, Fail, FinishedRun, Restart
from socpkit.solvers._runs.outcome import Reason

ROUGH_TOLERANCE = 1e-4  # to which the best schedule is found, and so to which it must be feasible


class FeasibilityReason(Reason):
    """Why a problem cannot be called infeasible."""

    SCHEDULE_IS_FEASIBLE = "A schedule meets the constraints."
    ONLY_A_SCHEDULE = (
        "No policy that the solver found meets the constraints, though a schedule does. Set feedback = False."
    )
    UNPROVEN = "A constraint is not met, and may be out of reach. Start from an initial control that meets it."


class FeasibleScheduleCheck(Check):
    """Lets a policy be infeasible only if a schedule is too."""

    statuses = frozenset({Status.INFEASIBLE})

    def __init__(self) -> None:
        self._has_restarted = False

    def examine(self, run: FinishedRun) -> CheckResult:
        if not run.request.seeks_policy:
            return Accept()
        schedule = run.best_schedule()
        if schedule.status is Status.INFEASIBLE:
            return Accept()
        if schedule.answer is None or schedule.answer.residuals["feasibility"] > ROUGH_TOLERANCE:
            return Fail(FeasibilityReason.UNPROVEN.found())
        if self._has_restarted:
            return Fail(FeasibilityReason.ONLY_A_SCHEDULE.found())

        self._has_restarted = True
        start = run.start.continued_from(schedule.answer).on_split_steps(run.request, parts=1)
        return Restart(start, FeasibilityReason.SCHEDULE_IS_FEASIBLE.found())
