"""The NumPy engine, which calls the user's own methods and so can run any model.

Its derivatives are finite differences, unless the user supplies them. To make those cheap it guesses at each method's
structure from a pilot run: which outputs depend on which inputs, and whether the method is linear or quadratic. These
guesses are its *shortcuts*. `NumpyProblem.review` tests them on the paths of the solver's iterates. A method whose
shortcut fails is distrusted from then on, and the driver goes on with a rebuilt sample.
"""

import functools
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import NumericalError
from socpkit._core.types import Rule
from socpkit._engines.numpy import audit, continuity
from socpkit._engines.numpy.evaluator import NumpyEvaluator
from socpkit._engines.numpy.pilot import Pilot, pilot
from socpkit._engines.numpy.survey import Survey, survey
from socpkit._engines.numpy.term import Term
from socpkit._engines.rates import linearisation_is_stale
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import EngineReview, SampledProblem
from socpkit._engines.transitions.stepwise import StepwiseTransition
from socpkit.problems._checked import Model
from socpkit.problems._method import StateExplosion

WIDER_DIFFERENCES = 5  # a smaller factor on their widths would gain too few digits to repay a restart
RESCALED_DECADES = 2  # by which the states' sizes must differ from their scales, for a run to be repeated

_STIFFER_THAN_LINEARISED = (
    "The exponential scheme is unstable on paths where the drift is twice as stiff as on the path with no noise. "
    "For those, replace the fast state by its equilibrium, or give steps shorter than its time."
)


def sample_to_solve(model: Model, pilot_run: Pilot) -> SampledProblem:
    """Return the problem with all the shortcuts that hold on the pilot run.

    A solver that takes no derivatives gets no reviews either, so its sample takes no shortcuts.
    """
    if not pilot_run.discretisation.derivatives:
        return NumpyProblem.of(model, pilot_run.discretisation, survey(model, pilot_run, False), {"diffusion"})
    return NumpyProblem.of(model, pilot_run.discretisation, survey(model, pilot_run), set())


def sample_to_simulate(model: Model, pilot_run: Pilot, rules: list[Rule]) -> SampledProblem:
    """Return the problem for forward passes under these rules.

    The only shortcut that a simulation takes is the pattern of the diffusion, from which a scheme may leave out terms.
    No review follows a simulation, so that pattern is tested here first, on a few paths of each rule.
    """
    discretisation = pilot_run.discretisation
    structure = survey(model, pilot_run, derivatives=False)
    euler_ignores_pattern = discretisation.scheme == "euler"
    if not euler_ignores_pattern and not structure.terms["diffusion"].dependence().all():
        cheapest_stable = discretisation.scheme if discretisation.linearisation else "euler"
        trial_run = attrs.evolve(discretisation.for_trial_run(), scheme=cheapest_stable)
        trial = NumpyProblem.of(model, trial_run, structure, set())
        for rule in rules:
            structure = structure.distrusting(audit.failed_shortcuts(trial, trial.terms, trial.paths(rule)))
    return NumpyProblem.of(model, discretisation, structure, set())


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class NumpyProblem(SampledProblem):
    """A sampled problem on the NumPy engine."""

    engine = "numpy"

    terms: dict[str, Term]  # each of the user's methods with its derivatives, by name
    _distrusted: set[str]  # the methods whose shortcuts have failed, here or in an earlier sample

    @classmethod
    def of(
        cls, model: Model, discretisation: Discretisation, structure: Survey, distrusted: set[str]
    ) -> "NumpyProblem":
        """Return the problem with the guessed `structure`, but with no shortcuts for the `distrusted` methods."""
        terms, scale, noiseless = structure.distrusting(distrusted)
        return cls(model, discretisation, scale, terms["diffusion"].dependence(), not noiseless, terms, set(distrusted))

    @functools.cached_property
    def evaluator(self) -> NumpyEvaluator:
        return NumpyEvaluator(self.sde, self.domain, self.terms)

    @functools.cached_property
    def transition(self) -> StepwiseTransition:
        return StepwiseTransition(self.evaluator)

    def review(self, rule: Rule, final: bool) -> EngineReview:
        first, *others = self.map_blocks(functools.partial(audit.audit_block, self, self.terms, rule), rule)
        failed = first.failed.union(*(block.failed for block in others))
        # After a runaway to other sizes, rounding alone can fail a shortcut.
        wrong_derivatives = bool(failed) and not first.misscaled
        if final or wrong_derivatives:
            self._distrusted |= failed

        if final:
            needs_rebuild = bool(failed) or (first.misscaled and self._states_changed_size(rule))
        else:
            needs_rebuild = wrong_derivatives or self._differences_too_narrow(rule)
        if not needs_rebuild:
            needs_rebuild = linearisation_is_stale(self.model, self.clock, self.discretisation.linearisation, rule)
        return EngineReview(first.quantiles, wrong_derivatives, needs_rebuild)

    def rebuilt(self, guess: Rule, **changes: Any) -> SampledProblem:
        pilot_run = pilot(self.model, attrs.evolve(self.discretisation, **changes), guess, earlier=self.scale)
        if not pilot_run.discretisation.derivatives:
            return sample_to_solve(self.model, pilot_run)
        return self.of(self.model, pilot_run.discretisation, survey(self.model, pilot_run), self._distrusted)

    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        return audit.supplied_derivative_errors(self, self.terms, paths)

    def check_continuity(self, paths: Paths) -> None:
        continuity.check_continuity(self, self.terms, paths)

    def failure(self, rule: Rule) -> NumericalError:
        strict = attrs.evolve(self.resampled(n_jobs=1), model=self.model.strict())
        try:
            strict.means(rule)
        except StateExplosion as error:
            advice = "" if self.discretisation.linearisation is None else f" {_STIFFER_THAN_LINEARISED}"
            return NumericalError(f"{error}{advice}")
        except NumericalError as error:
            return error
        return self._failure_of_sums(rule)

    def _states_changed_size(self, rule: Rule) -> bool:
        """Return whether the differences were tuned for states of quite another size."""
        ratios = pilot(self.model, self.discretisation, rule).scale / self.scale
        return bool(np.abs(np.log10(ratios[: self.model.n])).max() >= RESCALED_DECADES)

    def _differences_too_narrow(self, rule: Rule) -> bool:
        """Return whether differences must be far wider here than at the start, to stand out from a large constant."""
        needed = survey(self.model, pilot(self.model, self.discretisation, rule)).terms
        return any(
            (term.domain.step_factor > WIDER_DIFFERENCES * self.terms[name].domain.step_factor).any()
            for name, term in needed.items()
        )
