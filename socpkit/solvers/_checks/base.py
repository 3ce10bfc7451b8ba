"""What a check is: an independent test of a run's answer, with one of three typed results.

- `Accept` lets the outcome stand, perhaps with a caveat that the user is warned of.
- `Restart` has the driver run the solver again from a new start. The later checks are skipped until then.
- `Fail` withdraws the word "converged". The later checks still see the failed outcome, and one may have a remedy.

Each result carries a `Finding`: a member of the check's own enumeration of reasons, with the facts for its sentence.
A whole check can be this short:

    class SignReason(Reason):
        NEGATIVE_COST = "The cost is {cost:.3g}, though it cannot be negative. Use more steps."

    class SignCheck(Check):
        def examine(self, run: FinishedRun) -> CheckResult:
            cost = run.answer.values[0]
            return Fail(SignReason.NEGATIVE_COST.found(cost=cost)) if cost < 0 else Accept()

`run.sample` can simulate any control, on the solve's paths or on others. See `SampledProblem`.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import attrs

from socpkit._engines.sampled.problem import EngineReview, SampledProblem
from socpkit._results.solution import Status
from socpkit.solvers._runs.outcome import Finding, Outcome
from socpkit.solvers._runs.request import Request
from socpkit.solvers._runs.start import Start
from socpkit.solvers._task.iterate import Iterate

ANY_STATUS = frozenset(Status)


@attrs.frozen(eq=False)
class FinishedRun:
    """All that a check may look at."""

    request: Request
    sample: SampledProblem  # the problem on the grid and the paths of this run
    start: Start
    answer: Iterate  # the run's last iterate
    outcome: Outcome  # how the run ended, as the earlier checks have left that
    review: EngineReview  # what the engine found of its own assumptions, on the answer's paths
    best_schedule: Callable[[], Outcome]  # solves roughly for the best open-loop control, the first time it is called

    @property
    def next_start(self) -> Start:
        """Where another run would begin: at the answer, unless the run diverged, and then where this one began."""
        return self.start if self.outcome.status is Status.DIVERGED else self.start.continued_from(self.answer)


@attrs.frozen
class Accept:
    """The outcome stands."""

    caveat: Finding | None = None


@attrs.frozen
class Restart:
    """The solver should run again."""

    start: Start
    finding: Finding


@attrs.frozen
class Fail:
    """The answer is not what the outcome claims. `solve` warns of a stalled solution, and raises for a diverged one."""

    finding: Finding
    status: Status = Status.STALLED


CheckResult: TypeAlias = Accept | Restart | Fail


class Check(abc.ABC):
    """One test of an answer. The driver makes an instance for each solve, which may remember that solve's runs.

    Attributes
    ----------
    statuses : frozenset of Status
        The outcomes that it examines. By default those are only the converged ones.
    needs_consent : bool
        Whether it runs only if the solver asked for checks, with `Task.report(check=...)`. The built-in solvers do.
        `run.answer.tolerance` is then the relative error that the solver allows.
    checks_rough_solves : bool
        Whether it also examines the rough schedule that is only the first guess of a policy.
    """

    statuses: ClassVar[frozenset[Status]] = frozenset({Status.CONVERGED})
    needs_consent: ClassVar[bool] = True
    checks_rough_solves: ClassVar[bool] = False

    @abc.abstractmethod
    def examine(self, run: FinishedRun) -> CheckResult:
        """Test the run's answer."""

    def applies_to(self, run: FinishedRun) -> bool:
        """Return whether the driver should call `examine`, according to the class attributes."""
        if self.needs_consent and run.answer.tolerance is None:
            return False
        if run.request.is_rough and not self.checks_rough_solves:
            return False
        return run.outcome.status in self.statuses
