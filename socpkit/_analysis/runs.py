"""Carry out many solves, spread over workers, with no failure lost on the way back.

`assess`, `study` and `sweep` describe each solve as a `PlannedSolve`, and get an `AttemptedSolve` for it. A worker's
warnings would not reach the user, and an exception would end the whole batch. So the solves call the driver directly,
which does not warn, and an error comes back as a value. The caller decides which failures to raise or to warn of.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from socpkit._core.arguments import suggestion
from socpkit._core.errors import InfeasibleError, OptionError, SolveError, warn
from socpkit._core.progress import progress_bar
from socpkit._core.workers import check_jobs, spread
from socpkit._results.solution import Solution, Status
from socpkit.solvers._driver.drive import drive
from socpkit.solvers._runs.request import Request
from socpkit.solvers._solve import read_request, solve


class PlannedSolve(NamedTuple):
    """A problem and the keyword arguments of `solve`, with a label for messages."""

    label: str  # It completes "The solve ...", as in "on 20 steps".
    problem: Any
    options: dict[str, Any]


class AttemptedSolve(NamedTuple):
    """What came of a planned solve: either a `solution` or an `error`."""

    label: str
    solution: Solution | None
    error: SolveError | None = None
    has_caveat: bool = False  # whether a check has added a warning to the solution's message

    @property
    def status(self) -> Status:
        """The solution's status, or the one that the error stands for."""
        if self.solution is not None:
            return self.solution.status
        return Status.INFEASIBLE if isinstance(self.error, InfeasibleError) else Status.DIVERGED

    @property
    def message(self) -> str:
        """The solution's message, or the error's."""
        return str(self.error) if self.solution is None else self.solution.message

    def solution_or_raise(self) -> Solution:
        """Return the solution, or raise the error again with this solve's label."""
        if self.error is not None:
            error = type(self.error)(f"The solve {self.label} failed. {self.error}")
            error.solution = self.error.solution
            raise error
        assert self.solution is not None
        return self.solution


SolveAll = Callable[[Sequence[PlannedSolve]], list[AttemptedSolve]]


@contextlib.contextmanager
def batch_solver(label: str, total: int, progress: bool | None, n_jobs: int) -> Iterator[SolveAll]:
    """Give a function that carries out a batch of solves. All its batches share one progress bar of `total` solves."""
    n_jobs = check_jobs(n_jobs)

    def solve_all(plans: Sequence[PlannedSolve]) -> list[AttemptedSolve]:
        """Return what came of each plan, in their order."""
        if not plans:
            return []
        # Names are looked up here, since a worker does not know what the user's script has registered.
        jobs = [(plan.label, read_request(plan.problem, progress=False, **plan.options)) for plan in plans]
        attempts = []
        for attempt in spread(_attempt, jobs, n_jobs):
            attempts.append(attempt)
            bar.update()
        return attempts

    with progress_bar(progress, label, total) as bar:
        yield solve_all


def check_options(options: dict[str, Any]) -> None:
    """Raise an `OptionError` for an option that `solve` does not take, before any of the work is done."""
    known = solve.__kwdefaults__
    assert known is not None
    unknown = options.keys() - known.keys()
    if unknown:
        name = min(unknown)
        raise OptionError(f"solve has no option {name!r}. {suggestion(name, known)}")


def warn_unconverged(attempts: Sequence[AttemptedSolve]) -> list[str]:
    """Warn of each solve that did not converge, and return the same lines for a report."""
    lines = [
        f"The solve {attempt.label} did not converge. {attempt.message}"
        for attempt in attempts
        if attempt.status is not Status.CONVERGED
    ]
    for line in lines:
        warn(line)
    return lines


def _attempt(job: tuple[str, Request]) -> AttemptedSolve:
    """Carry out one labelled solve. This may run in a worker."""
    label, request = job
    try:
        solved = drive(request)
    except SolveError as error:
        return AttemptedSolve(label, None, error.with_traceback(None))  # Its frames would hold on to all the paths.
    return AttemptedSolve(label, solved.solution, has_caveat=solved.has_caveat)
