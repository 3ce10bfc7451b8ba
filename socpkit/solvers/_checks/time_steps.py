"""Check that the time steps are short enough, and split them if they are ours to choose.

A `Replay` runs the answer's control on shorter steps under the same noise, and so estimates the error of the steps.

- If the user chose the steps, we only add a caveat, and only when the error is gross.
- Otherwise we split the steps and solve again, until the error is within a target. If they cannot be split far enough,
  the answer fails. A cost that is all error, as that of a perfect hedge is, can meet no target, and gets a note.

In either case a model that has turned stiff may move to the exponential scheme instead.
"""

import math
from typing import NamedTuple

from socpkit._controls.rules import Schedule
from socpkit._engines.steps import DATA_READINGS, DATA_TOLERANCE, TimeDependence
from socpkit._results.solution import Status
from socpkit.solvers._checks.base import ANY_STATUS, Accept, Check, CheckResult, Fail, FinishedRun, Restart
from socpkit.solvers._diagnostics import step_error
from socpkit.solvers._diagnostics.replay import Replay
from socpkit.solvers._diagnostics.split_steps import effective_order
from socpkit.solvers._diagnostics.step_reasons import LongSteps
from socpkit.solvers._diagnostics.vanishing_cost import cost_on_half_steps
from socpkit.solvers._runs.outcome import Finding, Reason


class TimeStepsTuning(NamedTuple):
    """The targets for steps of our own choosing, as relative errors in the answer.

    Attributes
    ----------
    first_order_target, second_order_target : float
        The target for a scheme of each order. At the second, a scheme of order 1 would need thousands of steps.
    tolerable_multiple : float
        The multiple of the target that is let pass when the steps cannot be split further. It is also the target for
        a run that has not converged, whose error may not be that of its steps.
    """

    first_order_target: float = 5e-3
    second_order_target: float = 1e-3
    tolerable_multiple: float = 5


TUNING = TimeStepsTuning()


class TimeStepsReason(Reason):
    """Why the solver runs again, or does not."""

    SHORTER_STEPS = "The steps are split into {parts} parts each."
    STIFF = "The model is stiff along the answer, so the exponential scheme takes over."
    COST_VANISHES = (
        "The cost comes mostly from acting only {steps:,} times, as that of a perfect hedge does. Acting twice as "
        "often would leave about {share:.0%} of it. Set steps to how often you can act."
    )


class _ConvergedRun(NamedTuple):
    """What is remembered of a run, to see whether shorter steps still move the cost."""

    steps: int
    scheme: str
    cost: float

    @classmethod
    def of(cls, run: FinishedRun) -> "_ConvergedRun | None":
        if run.outcome.status is not Status.CONVERGED:
            return None
        return cls(run.start.clock.steps, run.start.scheme, float(run.answer.values[0]))


class _StepEvidence(NamedTuple):
    """What is known about the error of one run's steps."""

    replay: Replay
    rate: float  # the drift's fastest rate, times the step
    within_steps: float  # what happens unseen within the steps, over the tolerable error
    has_settled: bool  # the best cost has stopped moving from run to run

    @property
    def is_unstable(self) -> bool:
        return self.rate > step_error.TUNING.unstable_rate

    def error_ratio(self, target: float) -> float:
        """Return the error of the steps over the target: in the values, or in what acting more often would save."""
        if self.is_unstable:
            return math.inf
        if self.has_settled:  # unstable dynamics magnify the gap in a replay, so the settled cost overrules that
            return 0.0
        replay = self.replay
        holding_target = target
        if not isinstance(replay.answer.control, Schedule):  # holding a policy over a step is an error of first order
            holding_target = max(target, TUNING.first_order_target)
        holding_ratio = replay.holding_costs.mean() / replay.tolerances(holding_target)[0]
        return float(max(replay.relative_changes(target).max(), holding_ratio, self.within_steps))


class TimeStepsCheck(Check):
    """Estimates the error of the steps. It examines failed runs too, since long steps may be why they failed."""

    statuses = ANY_STATUS

    def __init__(self) -> None:
        self._previous: _ConvergedRun | None = None  # the last run that was examined, if it converged

    def applies_to(self, run: FinishedRun) -> bool:
        return not run.sample.model.settings.discrete_time and super().applies_to(run)

    def examine(self, run: FinishedRun) -> CheckResult:
        has_converged = run.outcome.status is Status.CONVERGED
        steps_are_ours = run.request.most_steps is not None
        if steps_are_ours:
            replay = Replay.of(run.sample, run.answer)
            share_left = cost_on_half_steps(run.sample, replay) if has_converged else None
            if share_left is not None:
                return Accept(note=TimeStepsReason.COST_VANISHES.found(steps=run.start.clock.steps, share=share_left))
            parts, caveat = self._refinement(run, replay)
        else:
            parts = 1
            caveat = step_error.gross_step_error(run.sample, run.answer)
        if has_converged and parts == 1 and caveat is None:
            return Accept()

        exponential = run.next_start.with_exponential_scheme(run.request)
        if exponential is not None:
            return Restart(exponential, TimeStepsReason.STIFF.found())
        if parts > 1:
            start = run.next_start.on_split_steps(run.request, parts)
            return Restart(start, TimeStepsReason.SHORTER_STEPS.found(parts=parts))
        if caveat is not None and has_converged and steps_are_ours:
            return Fail(caveat)
        return Accept(caveat)

    def _refinement(self, run: FinishedRun, replay: Replay) -> tuple[int, Finding | None]:
        """Return into how many parts to split the steps. If that is 1, also return what is still wrong with them."""
        sample = run.sample
        target = TUNING.first_order_target if sample.sde.scheme.order == 1 else TUNING.second_order_target
        evidence = self._evidence(run, replay, target)
        self._previous = _ConvergedRun.of(run)

        is_final = run.outcome.status in (Status.CONVERGED, Status.INFEASIBLE)
        error_ratio = evidence.error_ratio(target if is_final else TUNING.tolerable_multiple * target)
        if error_ratio > 1:
            parts = run.start.allowed_parts(run.request, wanted=error_ratio ** (1 / effective_order(sample)))
            if parts > 1:
                return parts, None
        return 1, _remaining_error(run, evidence, TUNING.tolerable_multiple * target)

    def _evidence(self, run: FinishedRun, replay: Replay, target: float) -> _StepEvidence:
        """Measure the run's steps, and compare its cost with that of the run before."""
        within_steps = replay.missed_within_steps(TUNING.tolerable_multiple * target)
        current = _ConvergedRun.of(run)
        has_settled = False
        if self._previous is not None and current is not None and within_steps <= 1:
            # Two schemes may agree on the same steps and both be wrong, so that comparison says nothing.
            is_comparable = current.steps != self._previous.steps or current.scheme == self._previous.scheme
            has_settled = is_comparable and abs(current.cost - self._previous.cost) <= replay.tolerances(target)[0]
        rate = step_error.explicit_rate(run.sample, run.answer, replay.paths)
        return _StepEvidence(replay, rate, within_steps, has_settled)


def _remaining_error(run: FinishedRun, evidence: _StepEvidence, tolerable_error: float) -> Finding | None:
    """Return what is wrong with steps that will not be split, if it is more than the tolerable error."""
    sample = run.sample
    cure = f"Set steps above {sample.clock.steps:,}, or shorten the horizon."
    if run.start.allowed_parts(run.request, wanted=2) == 1:
        data = TimeDependence.of(sample.model, DATA_READINGS)
        if data.interpolation_error(sample.clock) > TUNING.tolerable_multiple * DATA_TOLERANCE:
            return step_error.missed_data(data, sample.clock, cure)
    if evidence.is_unstable:
        return LongSteps.UNSTABLE.found(rate=evidence.rate, cure=cure)
    caveat = None if evidence.has_settled else evidence.replay.caveat(tolerable_error, cure)
    return caveat or step_error.flow_error(sample, evidence.replay)
