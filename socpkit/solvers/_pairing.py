"""Refuse, before any computing, a solver that does not suit the problem or the options."""

import attrs

from socpkit._core.arguments import choice
from socpkit._core.errors import OptionError
from socpkit._core.registry import name_of
from socpkit._engines.base.schemes import SCHEMES
from socpkit.problems._checked import Model
from socpkit.regressors import ConditionalExpectation
from socpkit.regressors._choice import estimator_name
from socpkit.solvers._gradient_projection.solver import GradientProjection
from socpkit.solvers._policy_iteration.solver import PolicyIteration
from socpkit.solvers._policy_search.solver import PolicySearch
from socpkit.solvers._quasi_newton.solver import QuasiNewton
from socpkit.solvers._task.solver import Solver, declared


def untaken(solver: Solver, model: Model, even: bool = True) -> list[tuple[str, str]]:
    """What the solve would bring and the solver does not take, each with the attribute that declares it."""
    brought = [
        ("path_constraint", "takes_path_constraints", len(model.path) > 0),
        ("measure other than the mean", "takes_measures", bool(model.measures)),
        ("jumps", "takes_jumps", model.jump is not None),
        ("hidden states (policy_reads)", "takes_hidden_states", model.settings.visible is not None),
        ("random initial_state", "takes_random_start", model.settings.start is not None),
        ("uneven steps", "takes_uneven_steps", not even),
    ]
    return [(what, name) for what, name, present in brought if present and not declared(solver, name)]


@attrs.frozen
class SolverRequirements:
    """A problem and the options of its solve, which a solver must suit."""

    model: Model
    estimator: ConditionalExpectation | None
    scheme: str | None
    n_jobs: int
    drawn: bool  # whether the noise is ours to draw

    def check_taken(self, solver: Solver, even: bool, named: bool) -> None:
        for what, attribute in untaken(solver, self.model, even):
            cure = f"Use {self._another(solver)}" if named else "Leave regressor and any given increments out"
            cure += ", or pass evenly spaced times=" * (attribute == "takes_uneven_steps")
            raise OptionError(
                f"{name_of('solvers', solver)} takes no {what}. {cure}.{_to_author(solver).format(attribute)}"
            )

    def check_options(self, solver: Solver) -> None:
        name, mine = name_of("solvers", solver), _to_author(solver)
        feedback, estimator = self.model.settings.feedback, self.estimator
        if self.scheme is not None:
            choice("scheme", self.scheme, SCHEMES)
        if not (solver.finds_policies if feedback else solver.finds_schedules):
            kind = "feedback policies" if feedback else "open-loop schedules"
            cure = f"Use {self._another(solver)}, or set feedback = {not feedback}."
            raise OptionError(f"{name} does not find {kind}. {cure}{mine.format('finds_' + kind.split()[1])}")
        if estimator is not None and not solver.uses_regressor:
            raise OptionError(
                f"{name} uses no regressor. Leave regressor out{self._or_another(solver, 'regressor')}."
                f"{mine.format('uses_regressor')}"
            )
        if estimator is not None and solver.needs_paths and not estimator.on_paths:
            raise OptionError(
                f"{name} needs an estimator that regresses on the paths, and {estimator_name(estimator)} has nodes of "
                f'its own. Leave regressor out, or use regressor="polynomial".'
            )
        if "scheme" in self._refused_by(solver):
            raise OptionError(
                f"{name} has no {self.scheme} scheme. Leave scheme out{self._or_another(solver, 'scheme')}."
            )
        if "noise" in self._refused_by(solver):
            raise OptionError(
                f"{name} draws its own paths, so it takes no increments. "
                f"Leave noise out{self._or_another(solver, 'noise')}."
            )
        if "n_jobs" in self._refused_by(solver):
            raise OptionError(f"{name} runs on one worker. Leave n_jobs out, or give it to study, sweep or assess.")

    def _refused_by(self, solver: Solver) -> list[str]:
        """The options that would have to be left out."""
        refused = {
            "regressor": self.estimator is not None and not solver.uses_regressor,
            "scheme": self.scheme is not None and self.scheme not in declared(solver, "schemes"),
            "noise": solver.draws_paths and not self.drawn,
            "n_jobs": self.n_jobs != 1 and not solver.uses_workers,
        }
        return [option for option, is_refused in refused.items() if is_refused]

    def _another(self, solver: Solver, keeping: str = "") -> str:
        """A built-in solver that takes the problem and that option, with the options that must go; if any does."""
        feedback = self.model.settings.feedback
        built_in = (PolicyIteration(), PolicySearch()) if feedback else (QuasiNewton(), GradientProjection())
        for other in built_in:
            refused = self._refused_by(other)
            if type(other) is not type(solver) and not untaken(other, self.model) and keeping not in refused:
                return f'solver="{name_of("solvers", other)}"' + (f" without {' or '.join(refused)}" if refused else "")
        return ""

    def _or_another(self, solver: Solver, keeping: str) -> str:
        other = self._another(solver, keeping)
        return f", or use {other}" if other else ""


def _to_author(solver: Solver) -> str:
    return "" if type(solver).__module__.startswith("socpkit.") else " If you wrote the solver, declare {} = True."
