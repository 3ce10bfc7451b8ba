"""Refuse, before any computing, a solver that does not suit the problem or the options."""

from typing import Any

from socpkit._core.arguments import choice
from socpkit._core.errors import OptionError
from socpkit._core.registry import name_of
from socpkit._engines.base.schemes import SCHEMES
from socpkit.problems._checked import Model
from socpkit.regressors._choice import estimator_name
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


def check_taken(solver: Solver, model: Model, even: bool, named: bool) -> None:
    for what, attribute in untaken(solver, model, even):
        suited = "policy_search" if model.settings.feedback else "quasi_newton"
        cure = f'Use solver="{suited}"' if named else "Leave regressor and any given increments out"
        cure += ", or pass evenly spaced times=" * (attribute == "takes_uneven_steps")
        raise OptionError(
            f"{name_of('solvers', solver)} takes no {what}. {cure}.{_to_author(solver).format(attribute)}"
        )


def _to_author(solver: Solver) -> str:
    return "" if type(solver).__module__.startswith("socpkit.") else " If you wrote the solver, declare {} = True."


def check_pairing(solver: Solver, estimator: Any, feedback: bool, scheme: str | None, n_jobs: int, drawn: bool) -> None:
    name = name_of("solvers", solver)
    suited = "policy_iteration" if feedback else "quasi_newton"
    mine = _to_author(solver)
    if not (solver.finds_policies if feedback else solver.finds_schedules):
        kind = "feedback policies" if feedback else "open-loop schedules"
        cure = f'Use solver="{suited}", or set feedback = {not feedback}.'
        raise OptionError(f"{name} does not find {kind}. {cure}{mine.format('finds_' + kind.split()[1])}")
    if estimator is not None and not solver.uses_regressor:
        cure = f'Leave regressor out, or use solver="{suited if feedback else "gradient_projection"}".'
        raise OptionError(f"{name} uses no regressor. {cure}{mine.format('uses_regressor')}")
    if estimator is not None and solver.needs_paths and not estimator.on_paths:
        raise OptionError(
            f"{name} needs an estimator that regresses on the paths, and {estimator_name(estimator)} has nodes of its "
            f'own. Leave regressor out, or use regressor="polynomial".'
        )
    if scheme is not None and choice("scheme", scheme, SCHEMES) not in declared(solver, "schemes"):
        raise OptionError(f'{name} has no {scheme} scheme. Leave scheme out, or use solver="{suited}".')
    if solver.draws_paths and not drawn:
        raise OptionError(
            f'{name} draws its own paths, so it takes no increments. Leave noise out, or use solver="{suited}".'
        )
    if n_jobs != 1 and not solver.uses_workers:
        raise OptionError(f"{name} runs on one worker. Leave n_jobs out, or give it to study, sweep or assess.")
