"""One run of a solver: on one grid, from one start, with one set of guesses about the model."""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.errors import InfeasibleError, OptionError, SolveError
from socpkit._core.types import Array, Rule
from socpkit._engines.base.sample import Sample
from socpkit._results.solution import Iteration, Status
from socpkit.solvers._driver.record import MESSAGES, Record, Request
from socpkit.solvers._driver.runaway import Runaway
from socpkit.solvers._task.task import Iterate, Task
from socpkit.solvers._verdict.finer import UNSTABLE, rate_in_steps

_PROGRESS, _FALL = 0.7, 1e-3  # of the least residual so far, and of the cost
_GRACE = 4
_FIRST_REVIEW = 15  # iterations; a run that takes longer may be labouring under a false guess

UNSTEADY = (
    "The solver gave up on a simulation that is unstable, so its cost means nothing. Use more steps; or, if the "
    'control sets a rate, narrow its bounds or use scheme="platen".'
)
IDLE = "The solver had stopped making progress."


@attrs.frozen(eq=False)
class Start:
    clock: Clock
    guess: Rule
    multiplier: Array  # (k + rows,)
    scheme: str
    offsets: Array | None = None  # of the measures
    engine: str | None = None  # if it is to change


class Outcome(NamedTuple):
    status: Status  # `running` if the run was cut short, to go on with better guesses
    message: str
    answer: Iterate | None  # the run's last
    error: SolveError | None = None


class _Finished(BaseException):
    """Unwinds a solver, and the optimiser that it runs, from inside `report`."""

    def __init__(self, status: Status, message: str = "") -> None:
        self.status, self.message = status, message or MESSAGES[status]


class _Raised(BaseException):
    """Carries a callback's StopIteration past optimisers and generators, which would take it as meant for them."""


def attempt(request: Request, sample: Sample, start: Start, record: Record, runaway: Runaway) -> Outcome:
    latest: Iterate | None = None
    runaway.restart(sample, start.guess)
    first = len(record.history)
    next_review = first + (1 if sample.model.derivatives else _FIRST_REVIEW)

    def publish(iterate: Iterate) -> None:
        nonlocal latest, next_review
        if not np.isfinite(iterate.all_values).all():
            raise sample.failure(iterate.control)
        try:
            record.add(sample, latest := iterate)
        except StopIteration as stop:
            raise _Raised(stop) from None
        checked, count = iterate.check is not None, len(record.history)
        if checked and runaway.outgrown(sample, iterate):
            raise _Finished(Status.RUNNING)
        if status := (Status.CONVERGED if iterate.converged else record.interruption):
            raise _Finished(status)
        if request.patience and _idle(record.history[first:], request.patience):
            raise _Finished(Status.STALLED, IDLE)
        if count >= next_review or (not checked and count.bit_count() == 1):  # nothing else guards such a solver
            next_review = max(2 * count, _FIRST_REVIEW)
            if checked and count > _FIRST_REVIEW and rate_in_steps(sample, iterate) > UNSTABLE:
                raise _Finished(Status.STALLED, UNSTEADY)
            if sample.review(iterate.control, final=False).outgrown:
                raise _Finished(Status.RUNNING)

    try:
        reason = request.solver.run(Task(sample, start.guess, start.multiplier, publish, request.estimator))
        if isinstance(reason, SolveError):
            raise reason
    except _Finished as finished:
        remark = latest.remark if latest and finished.status is Status.CONVERGED else ""
        return Outcome(finished.status, f"{finished.message} {remark}".strip(), latest)
    except _Raised as raised:
        raise raised.args[0] from None
    except SolveError as error:
        return Outcome(
            Status.INFEASIBLE if isinstance(error, InfeasibleError) else Status.DIVERGED, str(error), latest, error
        )
    if record.latest is None:
        raise OptionError(f"{type(request.solver).__name__}.run returned before it called task.report.")
    return Outcome(Status.STALLED, reason if isinstance(reason, str) else MESSAGES[Status.STALLED], latest)


def _idle(history: list[Iteration], patience: int) -> bool:
    """Whether the residual has stopped falling. A Lagrangian that still falls earns a few more iterations."""

    def stagnant(count: int) -> bool:
        residuals = [entry.residual for entry in history]
        return len(history) > count and min(residuals[-count:]) > _PROGRESS * min(residuals[:-count])

    if not stagnant(patience):
        return False
    old, new = history[-patience], history[-1]
    fall = old.cost - new.cost + new.multiplier @ (old.constraint - new.constraint)
    return fall <= _FALL * abs(new.cost) or stagnant(patience + _GRACE)
