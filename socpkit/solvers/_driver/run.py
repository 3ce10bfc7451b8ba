"""One run of a solver: on one grid, from one start, with one set of assumptions by the engine.

The solver owns its loop, and calls `Task.report` after each iteration. That is the driver's only chance to act. Each
report is recorded and watched here. When the run should end, an exception unwinds the solver from inside `report`, and
`run_solver` turns it into an `Outcome`.
"""

import numpy as np

from socpkit._core.errors import InfeasibleError, OptionError, SolveError
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._results.solution import Iteration, Status
from socpkit.solvers._diagnostics import step_error
from socpkit.solvers._driver.record import Record
from socpkit.solvers._driver.runaway import RunawayMonitor
from socpkit.solvers._driver.tuning import TUNING
from socpkit.solvers._runs.outcome import Outcome, RunEnd
from socpkit.solvers._runs.request import Request
from socpkit.solvers._runs.start import Start
from socpkit.solvers._task.bellman import BellmanTask
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task


class _SolverInterrupt(BaseException):
    """Unwinds a solver and any optimiser that it runs. It is no `Exception`, so that they do not catch it.

    It carries the outcome, or else a `StopIteration` that the user's callback raised. SciPy's optimisers and generators
    would take that as meant for them.
    """

    def __init__(self, result: Outcome | StopIteration) -> None:
        self.result = result


def run_solver(
    request: Request, sample: SampledProblem, start: Start, record: Record, runaway: RunawayMonitor
) -> Outcome:
    """Run the solver until it converges, gives up, raises a `SolveError`, or is stopped."""
    if sample.discretisation.derivatives:
        runaway.begin_run(sample, start.guess)
    watcher = _Watcher(request, sample, record, runaway)
    arguments = (sample, start.guess, start.multipliers, watcher.take_report, request.estimator)
    task = BellmanTask(*arguments, memory=start.memory) if request.solver._solves_bellman else Task(*arguments)
    try:
        returned = request.solver.run(task)
        if isinstance(returned, SolveError):  # `Task.failure` only makes the error, and its `raise` is easy to forget
            raise returned
    except _SolverInterrupt as end:
        if isinstance(end.result, StopIteration):
            raise end.result from None
        return end.result
    except SolveError as error:
        status = Status.INFEASIBLE if isinstance(error, InfeasibleError) else Status.DIVERGED
        reason = RunEnd.UNBOUNDED if runaway.found_unbounded else RunEnd.ERROR
        return Outcome(status, reason.found(explanation=str(error)), watcher.latest, error)

    if record.latest is None:
        raise OptionError(f"{type(request.solver).__name__}.run returned before it called task.report.")
    if isinstance(returned, str):
        return Outcome(Status.STALLED, RunEnd.STUCK_WITH_EXPLANATION.found(explanation=returned), watcher.latest)
    return Outcome(Status.STALLED, RunEnd.STUCK.found(), watcher.latest)


class _Watcher:
    """Takes the reports of one run, and ends it when there is a reason to."""

    def __init__(self, request: Request, sample: SampledProblem, record: Record, runaway: RunawayMonitor) -> None:
        self.latest: Iterate | None = None
        self._request = request
        self._sample = sample
        self._record = record
        self._runaway = runaway
        self._earlier_iterations = len(record.history)
        # A derivative that the user supplied may be wrong anywhere, so it is tested at once.
        self._next_review = len(record.history) + (1 if sample.model.derivatives else TUNING.first_review)

    def take_report(self, iterate: Iterate) -> None:
        """Record an iterate, and raise if the run should end with it."""
        if not np.isfinite(iterate.all_values).all():
            raise self._sample.failure(iterate.control)
        self.latest = iterate
        try:
            self._record.add(self._sample, iterate)
        except StopIteration as stop:
            raise _SolverInterrupt(stop) from None
        outcome = self._ending(iterate)
        if outcome is not None:
            raise _SolverInterrupt(outcome)

    def _ending(self, iterate: Iterate) -> Outcome | None:
        """Return the outcome if the run should end here."""
        wants_checks = iterate.tolerance is not None
        if wants_checks and self._runaway.has_outgrown_scales(self._sample, iterate):
            return Outcome(Status.RUNNING, RunEnd.UNFINISHED.found(), iterate)
        if iterate.converged:
            return Outcome(Status.CONVERGED, RunEnd.CONVERGED.found(), iterate)
        interruption = self._record.interruption(iterate)
        if interruption is not None:
            return interruption
        patience = self._request.patience
        if patience and _has_stagnated(self._record.history[self._earlier_iterations :], patience):
            return Outcome(Status.STALLED, RunEnd.OUT_OF_PATIENCE.found(), iterate)

        # A review is costly, so each comes at twice the iteration of the one before. A solver that asks for no checks
        # has nothing else to guard it, so it is also reviewed at iterations 1, 2, 4 and 8.
        count = len(self._record.history)
        is_power_of_two = count.bit_count() == 1
        is_due = count >= self._next_review or (is_power_of_two and not wants_checks)
        if not is_due or iterate.simulation is not None:
            return None
        self._next_review = max(2 * count, TUNING.first_review)
        if wants_checks and count > TUNING.first_review and self._is_unstable(iterate):
            return Outcome(Status.STALLED, RunEnd.UNSTABLE_SIMULATION.found(), iterate)
        if self._sample.review(iterate.control, final=False).needs_rebuild:
            return Outcome(Status.RUNNING, RunEnd.UNFINISHED.found(), iterate)
        return None

    def _is_unstable(self, iterate: Iterate) -> bool:
        return step_error.explicit_rate(self._sample, iterate) > step_error.TUNING.unstable_rate


def _has_stagnated(history: list[Iteration], patience: int) -> bool:
    """Return whether the residual has stopped falling. A Lagrangian that still falls earns a few more iterations."""
    residuals = [iteration.residual for iteration in history]

    def no_progress_in(count: int) -> bool:
        return len(residuals) > count and min(residuals[-count:]) > TUNING.progress_ratio * min(residuals[:-count])

    if not no_progress_in(patience):
        return False
    old = history[-patience]
    new = history[-1]
    lagrangian_fall = old.cost - new.cost + new.multiplier @ (old.constraint - new.constraint)
    if lagrangian_fall <= TUNING.falling_lagrangian * abs(new.cost):
        return True
    return no_progress_in(patience + TUNING.grace_iterations)
