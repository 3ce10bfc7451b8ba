"""Check that the time steps are short enough, and split them if they are ours to choose.

A `Replay` runs the answer's control on shorter steps under the same noise, and so estimates the error of the steps.

- If the user chose the steps, we only add a caveat, and only when the error is gross.
- Otherwise we split the steps and solve again, until the error is within a target. If they cannot be split far enough,
  the answer fails.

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
    """Why the solver runs again."""

    SHORTER_STEPS = "The steps are split into {parts} parts each."
    STIFF = "The model is stiff along the answer, so the exponential scheme takes over."


class TimeStepsCheck(Check):
    """Estimates the error of the steps. It examines failed runs too, since long steps may be why they failed."""

    statuses = ANY_STATUS

    def __init__(self) -> None:
        self._coarser_cost: float | None = None  # of the converged answer on the steps before these

    def examine(self, run: FinishedRun) -> CheckResult:
        has_converged = run.outcome.status is Status.CONVERGED
        steps_are_ours = run.request.most_steps is not None
        if steps_are_ours:
            parts, caveat = self._refinement(run)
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

    def _refinement(self, run: FinishedRun) -> tuple[int, Finding | None]:
        """Return into how many parts to split the steps. If that is 1, also return what is still wrong with them."""
        sample = run.sample
        replay = Replay.of(sample, run.answer)
        target = TUNING.first_order_target if sample.sde.scheme.order == 1 else TUNING.second_order_target
        tolerable_error = TUNING.tolerable_multiple * target

        # Unstable dynamics magnify the gap in a replay, though the best cost itself has stopped changing.
        within_steps = replay.missed_within_steps(tolerable_error)
        has_settled = self._change_in_cost(run) <= replay.tolerances(target)[0] and within_steps <= 1
        rate = step_error.explicit_rate(sample, run.answer, replay.paths)
        is_unstable = rate > step_error.TUNING.unstable_rate
        if is_unstable:
            error_ratio = math.inf
        elif has_settled:
            error_ratio = 0.0
        else:
            is_final = run.outcome.status in (Status.CONVERGED, Status.INFEASIBLE)
            error_ratio = max(_error_ratio(replay, target if is_final else tolerable_error), within_steps)

        if error_ratio > 1:
            parts = run.start.allowed_parts(run.request, wanted=error_ratio ** (1 / effective_order(sample)))
            if parts > 1:
                return parts, None

        cure = f"Set steps above {sample.clock.steps:,}, or shorten the horizon."
        if run.start.allowed_parts(run.request, wanted=2) == 1:
            data = TimeDependence.of(sample.model, DATA_READINGS)
            if data.interpolation_error(sample.clock) > TUNING.tolerable_multiple * DATA_TOLERANCE:
                return 1, step_error.missed_data(data, sample.clock, cure)
        if is_unstable:
            return 1, LongSteps.UNSTABLE.found(rate=rate, cure=cure)
        caveat = None if has_settled else replay.caveat(tolerable_error, cure)
        return 1, caveat or step_error.flow_error(sample, replay)

    def _change_in_cost(self, run: FinishedRun) -> float:
        """Return how far the cost has moved since the last run, or infinity unless both converged."""
        previous = self._coarser_cost
        self._coarser_cost = float(run.answer.values[0]) if run.outcome.status is Status.CONVERGED else None
        if previous is None or self._coarser_cost is None:
            return math.inf
        return abs(self._coarser_cost - previous)


def _error_ratio(replay: Replay, target: float) -> float:
    """Return the error of the steps over the target: in the values, or in what acting more often would gain."""
    gain_target = target
    if not isinstance(replay.answer.control, Schedule):  # holding a policy over a step is an error of first order
        gain_target = max(target, TUNING.first_order_target)
    return float(max(replay.relative_changes(target).max(), replay.gains.mean() / replay.tolerances(gain_target)[0]))
