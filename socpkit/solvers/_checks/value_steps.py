"""Check the time steps of dynamic programming on a problem in continuous time.

A control is held over each step, which is an error of the first order. The other solvers' check of the steps rests on
gradients, and this solver has none. So the problem is solved again on steps half as long, until the cost settles. The
last change is then about as large as the error that is left.

A problem with no end repeats one short step, and so can afford a far shorter one. It goes at once to the step that the
last change calls for.
"""

import math

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit.solvers._checks.base import Accept, Check, CheckResult, FinishedRun, Restart
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._runs.outcome import Finding, Reason
from socpkit.solvers._runs.start import Start

_SETTLED_CHANGE = 0.015  # of the cost. To halve this would double the time of a solve

# In a problem with no end, the steps may leave this share of the cost as an error.
_ENDLESS_ERROR = 0.004
# They are split into this many times the parts that would just reach that, so that one more run is enough.
_SPARE_PARTS = 1.3
# The error on long steps is not yet in proportion to them, so they are split into at most so many parts at once.
_MOST_ENDLESS_PARTS = 32
# A step below this share of the first is not split again.
_SHORTEST_ENDLESS_STEP = 1e-4


class ValueStepsReason(Reason):
    """Why the steps are split, or are still in doubt."""

    UNTESTED = "The cost has not been compared with that on other steps."
    UNSETTLED = "The cost changed by {change:.1%} when the steps were split into {steps:,}."
    SETTLED = "The last halving of the steps changed the cost by {change:.2g}, and about as much is left."
    ENDLESS_SETTLED = "The time steps of {length:.3g} leave an error of about {error:.2g} in the cost."
    TOO_LONG = "The time steps may be too long: the cost changed by {change:.1%} at the last halving. Pass more steps."


class ValueStepsCheck(Check):
    """Halves the steps until the cost settles, unless the user chose them."""

    only_on_request = False

    def __init__(self) -> None:
        self._previous_cost: float | None = None

    def applies_to(self, run: FinishedRun) -> bool:
        if run.request.model.settings.endless:
            return False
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


class EndlessStepsCheck(Check):
    """Splits the steps of a problem with no end until their error, by Richardson's estimate, is small."""

    only_on_request = False

    def __init__(self) -> None:
        self._costs: list[float] = []  # of each run
        self._lengths: list[float] = []  # of its steps

    def applies_to(self, run: FinishedRun) -> bool:
        return run.request.model.settings.endless and run.request.most_steps is not None and super().applies_to(run)

    def examine(self, run: FinishedRun) -> CheckResult:
        self._costs.append(float(run.answer.values[0]))
        self._lengths.append(run.start.clock.longest)
        untested = ValueStepsReason.UNTESTED.found()
        if len(self._costs) == 1:
            return self._split(run, 2, untested) or Accept(note=untested)

        change = abs(self._costs[-1] - self._costs[-2])
        error = change / (self._lengths[-2] / self._lengths[-1] - 1)
        scale = max(abs(self._costs[-1]), run.answer.cost_scale)
        if error <= _ENDLESS_ERROR * scale:
            settled = Accept(note=ValueStepsReason.ENDLESS_SETTLED.found(length=self._lengths[-1], error=error))
            restart = self._split(run, _MOST_ENDLESS_PARTS, untested) if _has_idle_choice(run) else None
            return restart or settled

        parts = min(math.ceil(_SPARE_PARTS * error / (_ENDLESS_ERROR * scale)), _MOST_ENDLESS_PARTS)
        finding = ValueStepsReason.UNSETTLED.found(change=change / scale, steps=run.start.clock.steps)
        return self._split(run, parts, finding) or Accept(caveat=ValueStepsReason.TOO_LONG.found(change=change / scale))

    def _split(self, run: FinishedRun, parts: int, finding: Finding) -> Restart | None:
        """Return the restart on steps that are split into those parts or fewer, or None if they may not be split."""
        clock = run.start.clock
        start = attrs.evolve(run.start, multipliers=run.answer.all_multipliers)
        if run.request.model.settings.stationary:
            if clock.longest < _SHORTEST_ENDLESS_STEP * self._lengths[0]:
                return None
            start = attrs.evolve(start, clock=Clock(clock.horizon / parts, 1))
        else:
            parts = min(parts, (run.request.most_steps or 0) // clock.steps)
            if parts < 2:
                return None
            start = start.on_split_steps(run.request, parts)
        return Restart(attrs.evolve(start, memory=run.answer.memory), finding)


def _has_idle_choice(run: FinishedRun) -> bool:
    """Return whether a discrete control never changes. It may overshoot on these steps and on half of them alike."""
    assert run.answer.simulation is not None
    _, control_space = run.request.model.settings.spaces
    return bool((np.ptp(run.answer.simulation.controls, axis=(0, 1)) == 0)[control_space.is_discrete].any())
