"""Check the time steps of dynamic programming on a problem in continuous time.

A control is held over each step, which is an error of the first order. The other solvers' check of the steps rests on
gradients, and this solver has none. So the problem is solved again on steps half as long, until the cost settles. The
last change is then about as large as the error that is left.
"""

import attrs

from socpkit.solvers._checks.base import Accept, Check, CheckResult, FinishedRun, Restart
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._runs.outcome import Reason
from socpkit.solvers._runs.start import Start

_SETTLED_CHANGE = 0.015  # of the cost. To halve this would double the time of a solve


class ValueStepsReason(Reason):
    """Why the steps are split, or are still in doubt."""

    UNTESTED = "The cost has not been compared with that on other steps."
    UNSETTLED = "The cost changed by {change:.1%} when the steps were halved to {steps:,}."
    SETTLED = "The last halving of the steps changed the cost by {change:.2g}, and about as much is left."
    TOO_LONG = "The time steps may be too long: the cost changed by {change:.1%} at the last halving. Pass more steps."


class ValueStepsCheck(Check):
    """Halves the steps until the cost settles, unless the user chose them."""

    only_on_request = False

    def __init__(self) -> None:
        self._previous_cost: float | None = None

    def applies_to(self, run: FinishedRun) -> bool:
        return run.answer.simulation is not None and run.request.most_steps is not None and super().applies_to(run)

    def examine(self, run: FinishedRun) -> CheckResult:
        assert run.answer.simulation is not None
        cost = float(run.answer.values[0])
        previous = self._previous_cost
        self._previous_cost = cost
        can_split = run.start.allowed_parts(run.request, wanted=2) > 1
        if previous is None:
            finding = ValueStepsReason.UNTESTED.found()
            return Restart(self._halved(run), finding) if can_split else Accept(note=finding)

        scale = max(abs(cost), TUNING.accuracy.spread_share * float(run.answer.simulation.totals[:, 0].std()))
        if abs(cost - previous) <= _SETTLED_CHANGE * scale:
            return Accept(note=ValueStepsReason.SETTLED.found(change=abs(cost - previous)))
        change = abs(cost - previous) / max(scale, abs(previous))
        if can_split:
            return Restart(
                self._halved(run), ValueStepsReason.UNSETTLED.found(change=change, steps=run.start.clock.steps)
            )
        return Accept(caveat=ValueStepsReason.TOO_LONG.found(change=change))

    def _halved(self, run: FinishedRun) -> Start:
        return attrs.evolve(run.start, multipliers=run.answer.all_multipliers).on_split_steps(run.request, 2)
