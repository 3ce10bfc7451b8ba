"""Check that the answer meets its constraints, and that no nearby control does better.

A solver can stop at a saddle point, on a plateau or at a kink, where its gradients say nothing. `look_nearby` tries
other controls and compares their true values. If one is better, the solver runs again from there.

The solver may then walk back to where it was, because its own optimum is off by the error of its time step or its
estimator. We accept that with a note if the error is small, and otherwise the answer fails.
"""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._results.solution import Status
from socpkit.solvers._checks.base import Accept, Check, CheckResult, Fail, FinishedRun, Restart
from socpkit.solvers._diagnostics.nearby import look_nearby
from socpkit.solvers._runs.outcome import Reason, RunEnd
from socpkit.solvers._runs.start import Start

_SOLVERS_OWN_ERROR = 0.05  # the relative error of an answer that a solver may insist on

_COST_OF_MINUS_INFINITY = (
    "The problem is unbounded: a nearby control meets the constraints at a cost of -inf. Check its signs."
)


class LocalOptimumReason(Reason):
    """Why an answer is not a local optimum."""

    BETTER_CONTROL = "A nearby control does better."
    FEASIBLE_CONTROL = "A constraint is not met, though a nearby control meets it."
    OWN_ERROR_ALLOWED = (
        "A nearby control does slightly better, but the solver keeps returning from it. So this answer was checked "
        "only to an error of {error:.0%}."
    )
    KEEPS_RETURNING = "The solver keeps ending where a nearby control does better. Use more steps, or another solver."
    CONSTRAINT_NOT_MET = "The solver met its tolerance, but a constraint is not met. Tighten the tolerance."


class _RestartFromBetter(NamedTuple):
    """A restart from a better control."""

    start: Start
    halfway_cost: float  # between the old answer and that control


class LocalOptimumCheck(Check):
    """Looks for a better control, and sends the solver there."""

    statuses = frozenset({Status.CONVERGED, Status.STALLED})
    checks_rough_solves = True

    def __init__(self) -> None:
        self._last_restart: _RestartFromBetter | None = None

    def examine(self, run: FinishedRun) -> CheckResult:
        answer = run.answer
        has_converged = run.outcome.status is Status.CONVERGED
        if run.outcome.reason is RunEnd.UNSTABLE_SIMULATION:  # its values mean nothing
            return Accept()
        if has_converged and run.start.shift is not None:  # it has passed, and has since moved by its sampling error
            return Accept()

        assert answer.tolerance is not None
        walked_back = self._walked_back(run)
        self._last_restart = None
        nearby = look_nearby(run.sample, answer, _SOLVERS_OWN_ERROR if walked_back else answer.tolerance)
        if nearby.cost == -np.inf:
            return Fail(RunEnd.UNBOUNDED.found(explanation=_COST_OF_MINUS_INFINITY), Status.DIVERGED)
        if nearby.better is not None and not walked_back:
            start = attrs.evolve(run.next_start, guess=nearby.better)
            if not nearby.feasible:  # that control may well cost more, so a higher cost will not show a return
                return Restart(start, LocalOptimumReason.FEASIBLE_CONTROL.found())
            self._last_restart = _RestartFromBetter(run.start, (answer.values[0] + nearby.cost) / 2)
            return Restart(start, LocalOptimumReason.BETTER_CONTROL.found())

        if has_converged and not nearby.feasible:
            return Fail(LocalOptimumReason.CONSTRAINT_NOT_MET.found())
        if has_converged and nearby.better is not None:
            return Fail(LocalOptimumReason.KEEPS_RETURNING.found())
        if has_converged and walked_back:
            return Accept(note=LocalOptimumReason.OWN_ERROR_ALLOWED.found(error=_SOLVERS_OWN_ERROR))
        return Accept()

    def _walked_back(self, run: FinishedRun) -> bool:
        """Return whether the solver was sent to a better control, and has since given up over half of the gain."""
        if self._last_restart is None:
            return False
        earlier = self._last_restart.start
        costs_are_comparable = (
            earlier.clock.steps == run.start.clock.steps
            and earlier.scheme == run.start.scheme
            and earlier.shift is run.start.shift
        )
        return costs_are_comparable and bool(run.answer.values[0] > self._last_restart.halfway_cost)
