"""Many solves at once, spread over workers, with no failure lost on the way back."""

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


class Run(NamedTuple):
    label: str  # completes "The solve ..."
    problem: Any
    options: dict[str, Any]


class Outcome(NamedTuple):
    label: str
    solution: Solution | None  # None if the solve raised `error`
    error: SolveError | None = None
    has_caveat: bool = False  # a check has cast doubt on the solution, in its message

    @property
    def status(self) -> Status:
        if self.solution is not None:
            return self.solution.status
        return Status.INFEASIBLE if isinstance(self.error, InfeasibleError) else Status.DIVERGED

    @property
    def message(self) -> str:
        return str(self.error) if self.solution is None else self.solution.message

    def required(self) -> Solution:
        if self.error is not None:
            error = type(self.error)(f"The solve {self.label} failed. {self.error}")
            error.solution = self.error.solution
            raise error
        assert self.solution is not None
        return self.solution


@contextlib.contextmanager
def runner(
    label: str, total: int, progress: bool | None, n_jobs: int
) -> Iterator[Callable[[Sequence[Run]], list[Outcome]]]:
    """Gives a function that does a batch of runs. All its batches share one progress bar."""
    n_jobs = check_jobs(n_jobs)

    def run_all(runs: Sequence[Run]) -> list[Outcome]:
        # Names are looked up here, since what a script has registered is unknown to a worker.
        jobs = [(run.label, read_request(run.problem, progress=False, **run.options)) for run in runs]
        outcomes = []
        for outcome in spread(_attempt, jobs, n_jobs) if jobs else ():
            outcomes.append(outcome)
            bar.update()
        return outcomes

    with progress_bar(progress, label, total) as bar:
        yield run_all


def check_options(options: dict[str, Any]) -> None:
    """Refuse what `solve` does not take, before any of the work."""
    known = solve.__kwdefaults__ or {}
    for name in sorted(options.keys() - known.keys()):
        raise OptionError(f"solve has no option {name!r}. {suggestion(name, known)}")


def warn_unconverged(outcomes: Sequence[Outcome]) -> list[str]:
    """Warn of each solve that did not converge, and give the same lines for a report."""
    lines = [
        f"The solve {outcome.label} did not converge. {outcome.message}"
        for outcome in outcomes
        if outcome.status is not Status.CONVERGED
    ]
    for line in lines:
        warn(line)
    return lines


def _attempt(job: tuple[str, Request]) -> Outcome:
    label, request = job
    try:
        solved = drive(request)
    except SolveError as error:
        return Outcome(label, None, error.with_traceback(None))  # its frames hold all the paths
    return Outcome(label, solved.solution, has_caveat=solved.has_caveat)
