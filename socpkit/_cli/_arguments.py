"""The arguments that several commands share.

They come in three groups: the problem, the method (a solver and an estimator), and the sampling (steps, paths and
noise). For each group, `add_<group>` declares its flags, and `read_<group>` turns them into the library's arguments.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any

from socpkit._cli._components import find_component
from socpkit._cli._values import parse_assignment, parse_count, parse_field_assignment, parse_value
from socpkit._core.errors import OptionError
from socpkit._core.registry import instantiate, resolve
from socpkit._engines.noise.source import KINDS
from socpkit._engines.sampled.discretisation import ENGINES
from socpkit._engines.schemes import SCHEMES
from socpkit.problems._base import BaseProblem
from socpkit.problems._checked import Model
from socpkit.problems._fields import with_fields
from socpkit.regressors._choice import as_estimator
from socpkit.solvers import PolicySearch
from socpkit.solvers._defaults import default_solver


def add_problem(parser: ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help="a name from `socpkit list`, or model.py:Class")
    _add_assignments(parser, "--set", "change a field, a bound or a measure of the problem", parse_field_assignment)


def add_method(parser: ArgumentParser) -> None:
    parser.add_argument("--solver", metavar="NAME", help="a name, or file.py:Class (default: the best for the problem)")
    parser.add_argument("--regressor", metavar="NAME", help="the estimator: a name, or file.py:Class")
    _add_assignments(parser, "--solver-option", "such as step_size=0.1, step_size=1/i or max_iterations=50")
    _add_assignments(parser, "--regressor-option", "such as interpolation=linear for the grid")


def add_sampling(parser: ArgumentParser, steps: bool = True) -> None:
    """Declare the flags of the grid and the noise. Without `steps`, the command declares its own `--steps`."""
    if steps:
        parser.add_argument("--steps", type=parse_count, metavar="N", help="time steps")
    parser.add_argument("--times", type=parse_value, metavar="LIST", help="ends of the steps, as in [0,6,18,24]")
    parser.add_argument("--paths", type=parse_count, metavar="N", help="simulated paths")
    parser.add_argument("--scheme", metavar="NAME", help=", ".join(SCHEMES))
    parser.add_argument("--noise", metavar="NAME", help=", ".join(KINDS))
    add_engine_seed_and_jobs(parser)


def add_engine_seed_and_jobs(parser: ArgumentParser) -> None:
    parser.add_argument("--engine", metavar="NAME", default="auto", help=f"{', '.join(ENGINES)} (default: auto)")
    add_seed_and_jobs(parser)


def add_seed_and_jobs(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=parse_count, default=0, metavar="N", help="the seed of the noise (default: 0)")
    parser.add_argument("--jobs", type=parse_count, default=1, metavar="N", help="workers, or -1 for all (default: 1)")


def _add_assignments(
    parser: ArgumentParser, flag: str, text: str, read: Callable[[str], Any] = parse_assignment
) -> None:
    parser.add_argument(
        flag, type=read, action="append", default=[], metavar="NAME=VALUE", help=f"{text}; may be repeated"
    )


def read_problem(arguments: Namespace, more_fields: dict[str, Any] | None = None) -> BaseProblem:
    """Return the named problem, with the fields of `--set` and any `more_fields` changed."""
    fields = dict(arguments.set)
    if more_fields:
        fields |= more_fields
    return with_fields(find_component("problems", arguments.problem), fields)


def read_method(arguments: Namespace, problem: BaseProblem) -> tuple[Any, Any]:
    """Return the solver and the estimator. Either is None where the choice is left to `solve`."""
    regressor = _read_regressor(arguments)
    return _read_solver(arguments, problem, regressor), regressor


def read_sampling(arguments: Namespace) -> dict[str, Any]:
    """Return only the options that have a value, so that each function of the library keeps its own defaults."""
    names = ("steps", "times", "paths", "seed", "scheme", "noise", "engine")
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def _read_regressor(arguments: Namespace) -> Any:
    if arguments.regressor:
        regressor = find_component("regressors", arguments.regressor)
        return as_estimator(_configured(regressor, arguments.regressor_option))
    if arguments.regressor_option:
        raise OptionError("--regressor-option needs --regressor. Name the estimator that it is for.")
    return None


def _read_solver(arguments: Namespace, problem: BaseProblem, regressor: Any) -> Any:
    """Return the named solver, or the default one if it must be built here to take options, or None."""
    options = arguments.solver_option
    if arguments.solver:
        return resolve("solvers", _configured(find_component("solvers", arguments.solver), options))
    if not options:
        return None
    if problem.feedback and regressor is None and "network" in dict(options):  # Only policy search has a network.
        return _configured(PolicySearch, options)
    return _configured(type(default_solver(Model.of(problem), regressor)), options)


def _configured(component: Any, options: list[tuple[str, Any]]) -> Any:
    """Return an instance of a class with those options, or the component as it is if there are none."""
    if not options:
        return component
    if not isinstance(component, type):
        raise OptionError(f"{component!r} is already built, so it takes no options. Name its class instead.")
    return instantiate(component, dict(options))
