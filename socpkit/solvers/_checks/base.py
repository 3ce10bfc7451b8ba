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

What a check most often needs, with m controls and k constraints on totals:

    run.answer.control             a `Schedule`, whose `values` are (steps, m), or a `Feedback` policy
    run.answer.values              the cost and the constraints, (1 + k,)
    run.answer.multiplier          (k,), where the Lagrangian is the cost + multiplier @ constraints
    run.answer.tolerance           the relative error that the solver allows
    Schedule(run.sample.clock, v)  a schedule of the check's own
    run.sample.means(control)      the cost and the constraints of any control, on the solve's paths
    run.sample.totals(control)     the same for each path, whose `run.sample.noise.standard_error` is their error
    run.sample.paths(control)      the states and controls themselves
    run.on_new_paths(count)        a sample with the same methods, on paths that the solver has not seen
    run.next_start                 a `Start` from the answer, for a restart

A restart may change the first guess, the multipliers, the steps, the scheme or the engine, with `attrs.evolve` or the
methods of `Start`. The number of paths is the user's choice, so a check that finds them too few fails and says so.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import attrs

from socpkit._core.types import Rule
from socpkit._engines.sampled.problem import EngineReview, SampledProblem
from socpkit._results.solution import Status
from socpkit.solvers._runs.outcome import Finding, Outcome
from socpkit.solvers._runs.request import Request
from socpkit.solvers._runs.start import Start
from socpkit.solvers._task.iterate import Iterate

ANY_STATUS = frozenset(Status)
FRESH_KEY = 2**32 - 1  # of the paths that checks draw: no solver comes to it by counting its own batches


@attrs.frozen(eq=False)
class FinishedRun:
    """All that a check may look at."""

    request: Request
    sample: SampledProblem  # the problem on the grid and the paths of this run
    start: Start  # where this run began
    first_guess: Rule  # where the solver began, before any answer of its own
    answer: Iterate  # the run's last iterate
    outcome: Outcome  # how the run ended, as the earlier checks have left that
    review: EngineReview  # what the engine found of its own assumptions, on the answer's paths
    best_schedule: Callable[[], Outcome]  # solves roughly for the best open-loop control, the first time it is called

    @property
    def next_start(self) -> Start:
        """Where another run would begin: at the answer, unless the run diverged, and then where this one began."""
        return self.start if self.outcome.status is Status.DIVERGED else self.start.continued_from(self.answer)

    def on_new_paths(self, count: int) -> SampledProblem | None:
        """Return the problem on that many new paths, or `None` if it has no noise or the user gave the increments."""
        return self.sample.fresh(count, FRESH_KEY) if self.sample.has_other_paths else None


@attrs.frozen
class Accept:
    """The outcome stands. The message gets any `caveat` or `note`, and `solve` also warns of a caveat."""

    caveat: Finding | None = None
    note: Finding | None = None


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
    only_on_request : bool
        Whether it runs only if the solver asked for checks, with `Task.report(check=...)`. The built-in solvers do.
        `run.answer.tolerance` is then the relative error that the solver allows.
    checks_rough_solves : bool
        Whether it also examines the rough schedule that is only the first guess of a policy.
    """

    statuses: ClassVar[frozenset[Status]] = frozenset({Status.CONVERGED})
    only_on_request: ClassVar[bool] = True
    checks_rough_solves: ClassVar[bool] = False

    @abc.abstractmethod
    def examine(self, run: FinishedRun) -> CheckResult:
        """Test the run's answer."""

    def applies_to(self, run: FinishedRun) -> bool:
        """Return whether the driver should call `examine`, according to the class attributes."""
        if self.only_on_request and run.answer.tolerance is None:
            return False
        if run.request.is_rough and not self.checks_rough_solves:
            return False
        return run.outcome.status in self.statuses
