"""One run of a solver: on one grid, from one start, with one set of guesses about the model."""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.rules import Clock
from socpkit._core.errors import InfeasibleError, OptionError, SolveError
from socpkit._core.types import Array, Rule
from socpkit._engines.base.sample import Sample
from socpkit._engines.numpy.audit import audit
from socpkit._engines.numpy.survey import survey
from socpkit._results.solution import Status
from socpkit.problems._checked import Model
from socpkit.solvers._driver.record import MESSAGES, Record, Request
from socpkit.solvers._driver.runaway import Runaway
from socpkit.solvers._task.task import Iterate, Task
from socpkit.solvers._verdict.finer import UNSTABLE, rate_in_steps

_FIRST_AUDIT = 15  # iterations; a run that takes longer may be labouring under a false guess
_LONGER = 5  # times the differences' steps: less would gain too few digits to repay a restart

UNSTEADY = "The solver gave up on a simulation that is unstable."


@attrs.frozen(eq=False)
class Start:
    clock: Clock
    guess: Rule
    multiplier: Array
    distrusted: frozenset[str] = frozenset()  # the terms whose shortcuts have failed

    def sample(self, model: Model, request: Request, earlier: Sample | None) -> Sample:
        """With the model's scales and shortcuts taken afresh, along the paths of this guess."""
        scale = 0.0 if earlier is None else earlier.model.domain.scale[:, 0]
        surveyed = survey(model, self.clock, self.guess, earlier=scale).distrusting(self.distrusted)
        sizes = request.scheme, request.noise, request.paths, request.seed
        return Sample.of(surveyed, self.clock, *sizes, n_jobs=request.n_jobs)


class Outcome(NamedTuple):
    status: Status  # `running` if the run was cut short, to go on with better guesses
    message: str
    answer: Iterate | None  # the run's last
    error: SolveError | None = None


class _Finished(BaseException):
    """Unwinds a solver, and the optimiser that it runs, from inside `report`."""

    def __init__(self, status: Status) -> None:
        self.status = status


def _drowned(model: Model, sample: Sample, iterate: Iterate) -> bool:
    """Whether differences need far longer steps here than at the start, to stand out from a constant."""
    fresh = survey(model, sample.clock, iterate.control).terms
    return any(
        (fresh[name].domain.fineness > _LONGER * term.domain.fineness).any()
        for name, term in sample.model.terms.items()
    )


def attempt(request: Request, model: Model, sample: Sample, start: Start, record: Record, runaway: Runaway) -> Outcome:
    latest: Iterate | None = None
    runaway.restart(sample, start.guess)
    next_audit = len(record.history) + (1 if sample.model.supplies_derivatives else _FIRST_AUDIT)

    def publish(iterate: Iterate) -> None:
        nonlocal latest, next_audit
        if not np.isfinite(iterate.values).all():
            raise sample.failure(iterate.control)
        record.add(sample, latest := iterate)
        if iterate.check is not None and runaway.outgrown(sample, iterate):
            raise _Finished(Status.RUNNING)
        if status := (Status.CONVERGED if iterate.converged else record.interruption):
            raise _Finished(status)
        if len(record.history) >= next_audit:
            next_audit = max(2 * len(record.history), _FIRST_AUDIT)
            if (
                iterate.check is not None
                and len(record.history) > _FIRST_AUDIT
                and rate_in_steps(sample, iterate) > UNSTABLE
            ):
                raise _Finished(Status.STALLED)
            findings = audit(sample, iterate.control)
            if (findings.failed and not findings.misscaled) or _drowned(model, sample, iterate):
                raise _Finished(Status.RUNNING)

    try:
        reason = request.solver.run(Task(sample, start.guess, start.multiplier, publish, request.estimator))
    except _Finished as finished:
        remark = latest.remark if latest and finished.status is Status.CONVERGED else ""
        message = UNSTEADY if finished.status is Status.STALLED else MESSAGES[finished.status] + remark
        return Outcome(finished.status, message, latest)
    except SolveError as error:
        return Outcome(
            Status.INFEASIBLE if isinstance(error, InfeasibleError) else Status.DIVERGED, str(error), latest, error
        )
    if record.latest is None:
        raise OptionError(f"{type(request.solver).__name__}.run returned before it called task.report.")
    return Outcome(Status.STALLED, reason if isinstance(reason, str) else MESSAGES[Status.STALLED], latest)
