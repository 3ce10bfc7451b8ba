"""Refuse, before any computing, a solver that does not suit the problem or the options.

A solver declares what it can take in its class attributes. Each refusal names a built-in solver that would do, if there
is one. For a plug-in it also tells the author which attribute to declare. `read_request` calls this.
"""

from typing import NamedTuple

import attrs

from socpkit._bellman.martingale import adds_up_over_stages
from socpkit._core.arguments import choice
from socpkit._core.errors import OptionError
from socpkit._core.registry import name_of
from socpkit._engines.schemes import SCHEMES
from socpkit.problems._checked import Model
from socpkit.regressors import ConditionalExpectation
from socpkit.regressors._choice import estimator_name
from socpkit.solvers._dynamic_programming.solver import DynamicProgramming
from socpkit.solvers._gradient_projection.solver import GradientProjection
from socpkit.solvers._policy_iteration.solver import PolicyIteration
from socpkit.solvers._policy_search.solver import PolicySearch
from socpkit.solvers._quasi_newton.solver import QuasiNewton
from socpkit.solvers._task.solver import Solver, declared


class Feature(NamedTuple):
    """Something that a problem may have and a solver may not take."""

    description: str
    attribute: str  # of `Solver`, which declares it
    is_present: bool


def needs_bellman(model: Model) -> bool:
    """Return whether the model has a feature that only dynamic programming takes."""
    return any(feature.is_present for feature in _discrete_features(model))


def _discrete_features(model: Model) -> list[Feature]:
    limits = model.settings.limits
    stages = model.stages
    return [
        Feature("infinite horizon", "_solves_bellman", model.settings.endless),
        Feature("Integers or Choice", "_solves_bellman", limits is not None and limits.has_discrete_space),
        Feature("paths that end (ends)", "_solves_bellman", model.may_end),
        Feature("shock_probabilities", "_solves_bellman", stages is not None and stages.probabilities is not None),
    ]


def undeclared_features(solver: Solver, model: Model, even_steps: bool = True) -> list[Feature]:
    """Return the features of the problem and its grid that the solver does not declare."""
    limits = model.settings.limits
    if solver._solves_bellman:
        measures = Feature(
            "measure but the mean, and Probability in a constraint", "takes_measures", not adds_up_over_stages(model)
        )
    else:
        measures = Feature("measure other than the mean", "takes_measures", bool(model.measures))
    features = [
        *_discrete_features(model),
        Feature("DiscreteTimeProblem", "takes_discrete_time", model.stages is not None),
        Feature("Scenarios", "takes_scenarios", model.settings.histories is not None),
        Feature("hard limits (a space, or a bound that varies)", "takes_hard_limits", limits is not None),
        Feature("path_constraint", "takes_path_constraints", len(model.path) > 0),
        measures,
        Feature("jumps", "takes_jumps", model.jump is not None),
        Feature("hidden states (policy_reads)", "takes_hidden_states", model.settings.visible is not None),
        Feature("random initial_state", "takes_random_start", model.settings.start is not None),
        Feature("uneven steps", "takes_uneven_steps", not even_steps),
    ]
    return [feature for feature in features if feature.is_present and not declared(solver, feature.attribute)]


@attrs.frozen
class SolverRequirements:
    """A problem and the options of its solve, which a solver must suit. Each check raises an `OptionError`."""

    model: Model
    estimator: ConditionalExpectation | None
    scheme: str | None
    n_jobs: int
    noise_is_ours: bool  # false if the user gave the increments

    def check_features(self, solver: Solver, even_steps: bool, was_named: bool) -> None:
        """Refuse a feature that the solver does not take. One that was not named was chosen by the other options."""
        missing = undeclared_features(solver, self.model, even_steps)
        if not missing:
            return
        description, attribute, _ = missing[0]
        other = self._other_solver(solver)
        if not other:
            reason = next((each.description for each in _discrete_features(self.model) if each.is_present), description)
            cure = (
                f"No built-in solver takes all that this problem has. State it without {reason}, or without the other"
            )
        else:
            cure = f"Use {other}" if was_named else "Leave regressor and any given increments out"
        if attribute == "takes_uneven_steps":
            cure += ", or pass evenly spaced times="
        raise OptionError(f"{name_of('solvers', solver)} takes no {description}. {cure}.{_hint(solver, attribute)}")

    def check_options(self, solver: Solver) -> None:
        """Refuse the kind of control, or an option, that the solver does not take."""
        name = name_of("solvers", solver)
        if self.scheme is not None:
            choice("scheme", self.scheme, SCHEMES)
        self._check_kind_of_control(solver)

        refused = self._refused_options(solver)
        if "regressor" in refused:
            raise OptionError(
                f"{name} uses no regressor. {self._cure(solver, 'regressor')}{_hint(solver, 'uses_regressor')}"
            )
        if self.estimator is not None and solver.needs_paths and not self.estimator.on_paths:
            raise OptionError(
                f"{name} needs an estimator that regresses on the paths, and {estimator_name(self.estimator)} has "
                f'nodes of its own. Leave regressor out, or use regressor="polynomial".'
            )
        if "scheme" in refused:
            raise OptionError(f"{name} has no {self.scheme} scheme. {self._cure(solver, 'scheme')}")
        if "noise" in refused and self.model.settings.discrete_time:
            raise OptionError(
                f"{name} needs the distribution of the shock, so it takes no array of shocks. "
                f"{self._cure(solver, 'noise')} To learn from data, set shock = socpkit.Scenarios(histories)."
            )
        if "noise" in refused:
            raise OptionError(f"{name} draws its own paths, so it takes no increments. {self._cure(solver, 'noise')}")
        if "n_jobs" in refused:
            raise OptionError(f"{name} runs on one worker. Leave n_jobs out, or give it to study, sweep or assess.")

    def _check_kind_of_control(self, solver: Solver) -> None:
        feedback = self.model.settings.feedback
        kind = "feedback policies" if feedback else "open-loop schedules"
        attribute = "finds_policies" if feedback else "finds_schedules"
        if not getattr(solver, attribute):
            cure = f"Use {self._other_solver(solver)}, or set feedback = {not feedback}."
            raise OptionError(f"{name_of('solvers', solver)} does not find {kind}. {cure}{_hint(solver, attribute)}")

    def _refused_options(self, solver: Solver) -> list[str]:
        """Return the options that would have to be left out for this solver."""
        # No normal numbers lie behind given shocks, and an estimator's expectations are over those.
        needs_own_noise = solver.draws_paths or (solver.uses_regressor and self.model.settings.discrete_time)
        is_refused = {
            "regressor": self.estimator is not None and not solver.uses_regressor,
            "scheme": self.scheme is not None and self.scheme not in declared(solver, "schemes"),
            "noise": needs_own_noise and not self.noise_is_ours,
            "n_jobs": self.n_jobs != 1 and not solver.uses_workers,
        }
        return [option for option in is_refused if is_refused[option]]

    def _cure(self, solver: Solver, option: str) -> str:
        """Return the advice for a refused option: leave it out, or use a solver that takes it."""
        other = self._other_solver(solver, keeping=option)
        return f"Leave {option} out, or use {other}." if other else f"Leave {option} out."

    def _other_solver(self, solver: Solver, keeping: str | None = None) -> str:
        """Return the words for a built-in solver that takes the problem and that option, or "" if none does."""
        if self.model.settings.feedback:
            candidates: list[Solver] = [PolicyIteration(), PolicySearch()]
        else:
            candidates = [QuasiNewton(), GradientProjection()]
        if self.model.settings.feedback or needs_bellman(self.model):
            candidates.append(DynamicProgramming())
        for other in candidates:
            refused = self._refused_options(other)
            if type(other) is type(solver) or undeclared_features(other, self.model) or keeping in refused:
                continue
            words = f'solver="{name_of("solvers", other)}"'
            return f"{words} without {' or '.join(refused)}" if refused else words
        return ""


def _hint(solver: Solver, attribute: str) -> str:
    """Return a further sentence for the author of a plug-in."""
    if type(solver).__module__.startswith("socpkit.") or attribute.startswith("_"):
        return ""
    return f" If you wrote the solver, declare {attribute} = True."
