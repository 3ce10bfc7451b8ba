"""Keep hard limits in a search for a policy, by projecting the solver's control onto the allowed ones.

The solver sees only the constant bounds of the controls. The rewritten model has its limits as `kept_limits`, so each
step takes the allowed control that is nearest to the solver's, and the backward pass goes through that projection.

A share of the allowed interval would do too, but the interval of a rate grows as the steps shrink. A projection leaves
the control in the user's units, so that a policy means the same on any grid, and as the first guess of any solve.
"""

import attrs

from socpkit._controls.rules import Feedback, Schedule
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._results.limited_policy import LimitedFeedback
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model
from socpkit.regressors import combine
from socpkit.solvers._reformulations.base import Reformulation


@attrs.frozen(eq=False)
class LimitsByProjection(Reformulation[Model]):
    """Hides the limits of the model `limited` from the solver, and has its answer keep them."""

    limited: Model

    def rewrite(self, problem: Model) -> Model:
        return problem.with_kept_limits()

    def restore_solution(self, sample: SampledProblem, solution: Solution) -> Solution:
        rule = solution._rule
        if isinstance(rule, Schedule):
            functions = tuple(combine(constant=controls) for controls in rule.values)
        else:
            assert isinstance(rule, Feedback)
            functions = rule.functions
        policy = LimitedFeedback(rule.clock, functions, sample.model.controls, sample.discretisation.scheme)
        return attrs.evolve(solution, rule=policy.with_model(self.limited))
