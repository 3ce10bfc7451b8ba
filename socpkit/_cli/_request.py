"""The arguments that several commands share, and what they stand for."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any

from socpkit._cli._components import find
from socpkit._cli._values import assignment, count, field_assignment, value
from socpkit._core.errors import OptionError
from socpkit._core.registry import instantiate, resolve
from socpkit._engines.noise.source import KINDS
from socpkit._engines.sampled.discretisation import ENGINES
from socpkit._engines.schemes import SCHEMES
from socpkit.problems import Problem
from socpkit.problems._fields import with_fields
from socpkit.regressors._choice import as_estimator
from socpkit.solvers import PolicySearch
from socpkit.solvers._solve import default_solver


def add_problem(parser: ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help="a name from `socpkit list`, or model.py:Class")
    _add_assignments(parser, "--set", "change a field, a bound or a measure of the problem", field_assignment)


def add_method(parser: ArgumentParser) -> None:
    parser.add_argument("--solver", metavar="NAME", help="a name, or file.py:Class (default: the best for the problem)")
    parser.add_argument("--regressor", metavar="NAME", help="the estimator: a name, or file.py:Class")
    _add_assignments(parser, "--solver-option", "such as step_size=0.1, step_size=1/i or max_iterations=50")
    _add_assignments(parser, "--regressor-option", "such as interpolation=linear for the grid")


def add_sampling(parser: ArgumentParser, steps: bool = True) -> None:
    if steps:
        parser.add_argument("--steps", type=count, metavar="N", help="time steps")
    parser.add_argument("--times", type=value, metavar="LIST", help="ends of the steps, as in [0,6,18,24]")
    parser.add_argument("--paths", type=count, metavar="N", help="simulated paths")
    parser.add_argument("--scheme", metavar="NAME", help=", ".join(SCHEMES))
    parser.add_argument("--noise", metavar="NAME", help=", ".join(KINDS))
    add_seed_and_jobs(parser)


def add_seed_and_jobs(parser: ArgumentParser) -> None:
    parser.add_argument("--engine", metavar="NAME", default="auto", help=f"{', '.join(ENGINES)} (default: auto)")
    parser.add_argument("--seed", type=count, default=0, metavar="N", help="the seed of the noise (default: 0)")
    parser.add_argument("--jobs", type=count, default=1, metavar="N", help="workers, or -1 for all (default: 1)")


def _add_assignments(parser: ArgumentParser, flag: str, text: str, read: Callable[[str], Any] = assignment) -> None:
    parser.add_argument(
        flag, type=read, action="append", default=[], metavar="NAME=VALUE", help=f"{text}; may be repeated"
    )


def read_problem(arguments: Namespace, more: dict[str, Any] | None = None) -> Problem:
    return with_fields(find("problems", arguments.problem), dict(arguments.set) | (more or {}))


def read_method(arguments: Namespace, problem: Problem) -> tuple[Any, Any]:
    """The solver and the estimator. Either is `None` where the choice is left to `solve`."""
    solver = regressor = None
    if arguments.regressor:
        regressor = as_estimator(_configured(find("regressors", arguments.regressor), arguments.regressor_option))
    elif arguments.regressor_option:
        raise OptionError("--regressor-option needs --regressor. Name the estimator that it is for.")
    if arguments.solver:
        solver = resolve("solvers", _configured(find("solvers", arguments.solver), arguments.solver_option))
    elif arguments.solver_option:
        sized = problem.feedback and regressor is None and "network" in dict(arguments.solver_option)
        usual = PolicySearch if sized else type(default_solver(problem.feedback, regressor))
        solver = _configured(usual, arguments.solver_option)
    return solver, regressor


def read_sampling(arguments: Namespace) -> dict[str, Any]:
    """Only what was given, so that each function keeps its own defaults."""
    given = {
        name: getattr(arguments, name) for name in ("steps", "times", "paths", "seed", "scheme", "noise", "engine")
    }
    return {name: value for name, value in given.items() if value is not None}


def _configured(component: Any, options: list[tuple[str, Any]]) -> Any:
    if not options:
        return component
    if not isinstance(component, type):
        raise OptionError(f"{component!r} is already built, so it takes no options. Name its class instead.")
    return instantiate(component, dict(options))
