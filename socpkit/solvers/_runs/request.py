"""Everything that a solve was asked for, checked and with the defaults filled in.

`solve` makes a `Request`, and the driver carries it out. `study` and `sweep` send requests to other processes.
"""

from collections.abc import Callable
from typing import Any

import attrs

from socpkit._controls.given import idle_schedule
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model
from socpkit.regressors import ConditionalExpectation
from socpkit.solvers._reformulations import Reformulation
from socpkit.solvers._task.solver import Solver


@attrs.frozen(eq=False, kw_only=True)
class Request:
    """One solver's job.

    Attributes
    ----------
    model : Model
        The problem, after its `reformulations` in their order.
    stated_model : Model
        The same before them.
    solver_name, estimator_name : str
        Their registered names, for the result. A worker's registry may not know them.
    guess : Rule or None
        The user's first guess, if there is one.
    multipliers : ndarray, shape (k + rows,)
        The first guess of the multipliers of all the constraints.
    most_steps : int or None
        The number up to which the steps may be split. It is `None` if the user chose them.
    may_use_exponential : bool
        Whether the exponential scheme may take over, if the model turns out to be stiff.
    alternative : Request or None
        The same job for policy search, if the user named no solver for a policy.
    patience : int or None
        The iterations without progress after which the other solver should have a turn.
    is_rough : bool
        Whether the answer will only be another solver's first guess, so that it needs fewer checks.
    guess_knows_histories : bool
        Whether the guess is a solution that was fitted to some of the histories, so that no fold may start from it.
    memory : object
        What the solver kept of its answer on all the histories, if this job leaves some of them out.
    """

    model: Model
    stated_model: Model
    reformulations: tuple[Reformulation[Model], ...]
    discretisation: Discretisation
    solver: Solver
    solver_name: str
    estimator: ConditionalExpectation | None
    estimator_name: str | None
    guess: Rule | None
    multipliers: Array
    callback: Callable[[Solution], Any] | None
    progress: bool | None
    most_steps: int | None
    may_use_exponential: bool
    alternative: "Request | None" = None
    patience: int | None = None
    is_rough: bool = False
    guess_knows_histories: bool = False
    memory: object = None

    @property
    def first_guess(self) -> Rule:
        """The user's guess, or else the schedule nearest to zero."""
        return self.guess or idle_schedule(self.model, self.discretisation.clock)

    @property
    def seeks_policy(self) -> bool:
        """Whether the answer will be a feedback policy."""
        return self.model.settings.feedback and self.solver.finds_policies

    def for_fold(self, discretisation: Discretisation, memory: object) -> "Request":
        """Return the same job on some of the histories, which shows nothing to the user."""
        guess = None if self.guess_knows_histories else self.guess
        return attrs.evolve(
            self, discretisation=discretisation, guess=guess, callback=None, progress=False, memory=memory
        )

    def reformulated(self, reformulation: Reformulation[Model]) -> "Request":
        """Return this request, and any alternative, with the model rewritten."""
        return attrs.evolve(
            self,
            model=reformulation.rewrite(self.model),
            reformulations=(*self.reformulations, reformulation),
            alternative=None if self.alternative is None else self.alternative.reformulated(reformulation),
        )
