"""The interface of a reformulation, in the manner of CVXPY's reductions.

Most rewrite a `Model`. A solve lists those in `Request.reformulations`, and the record of its iterates restores each
iterate through them in reverse order. One that depends on the grid and the paths rewrites a `SampledProblem` instead.
"""

import abc
from typing import Generic, TypeVar

from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model
from socpkit.solvers._task.iterate import Iterate

Form = TypeVar("Form", Model, SampledProblem)


class Reformulation(abc.ABC, Generic[Form]):
    """Rewrites a problem, and maps answers between the two forms. By default both forms have the same answer."""

    @abc.abstractmethod
    def rewrite(self, problem: Form) -> Form:
        """Return the form that the solver will see."""

    def restore(self, sample: SampledProblem, iterate: Iterate) -> Iterate:
        """Return an iterate of the rewritten problem, which is `sample`, in the terms of the original."""
        return iterate

    def restore_solution(self, sample: SampledProblem, solution: Solution) -> Solution:
        """Return the solution of a restored iterate, with any change that only the user's copy needs."""
        return solution

    def rewrite_multipliers(self, sample: SampledProblem, guess: Rule, multipliers: Array) -> Array:
        """Return the original problem's multipliers as those of the rewritten one, for a warm start from `guess`."""
        return multipliers
