"""Make sure that `assess` solves again exactly what gave the solution.

The errors are estimated from the differences between solves. If the new solves had other bounds, measures or options,
those differences would pass for errors. A `Solution` does not hold its problem, so only what it records can be checked.
"""

from typing import Any

import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.registry import available
from socpkit._results.solution import Solution
from socpkit.measures._base import user_written_terms
from socpkit.problems._checked import Model
from socpkit.problems._risk import MEAN
from socpkit.problems._settings import NO_BOUNDS, Bounds


def check_same_problem(solution: Any, model: Model) -> None:
    """Raise an `OptionError` unless this is a solution with the model's constraints, measures and bounds."""
    if not isinstance(solution, Solution):
        raise OptionError(f"solution must be a Solution, not {solution!r:.80}. Give a solver by keyword: solver=...")
    if len(solution.multiplier) != model.k or solution.feedback != model.settings.feedback:
        raise OptionError(
            f"The solution has {len(solution.multiplier)} constraint(s) and feedback = {solution.feedback}, but the "
            f"problem has {model.k} and {model.settings.feedback}. Pass the problem that it solves."
        )
    if len(solution.path_names) != len(model.path):
        raise OptionError(
            f"The solution has {len(solution.path_names)} path constraint(s), but the problem has {len(model.path)}. "
            f"Pass the problem that it solves."
        )
    _check_measures(solution, model)
    _check_bounds("constraint", model.constraints, solution._constraints)
    _check_bounds("control", model.controls, solution._controls)
    _check_bounds("path", model.path, solution._path.bounds if solution._path else NO_BOUNDS)


def options_as_solved(solution: Solution, options: dict[str, Any]) -> dict[str, Any]:
    """Return the user's options for `solve`, completed by those that gave this solution. A conflict is an error."""
    inherited = {name: getattr(solution, name) for name in ("steps", "paths", "seed", "scheme")}
    for name, value in inherited.items():
        if options.get(name) not in (None, value):
            raise OptionError(f"The solution has {name} = {value!r}, and is assessed as it is. Leave {name} out.")
    if options.get("times") is not None:
        raise OptionError("The solution has its own times, and is assessed as it is. Leave times out.")

    for kind in ("solver", "regressor"):
        if options[kind] is not None:
            continue
        name = getattr(solution, kind)
        if name is not None and name not in available(f"{kind}s"):
            raise OptionError(
                f"The solution's {kind}, {name}, is not registered, so it cannot be rebuilt. Pass it as {kind}=..."
            )
        inherited[kind] = name

    if solution.noise == "given" and "noise" not in options:
        raise OptionError('The solution was found on given increments. Say how to draw more, as in noise="plain".')
    return {"noise": solution.noise} | options | inherited


def _check_bounds(kind: str, given: Bounds, solved: Bounds) -> None:
    """Compare one kind of bounds. A wrong number of controls is reported later, when the solution is first run."""
    if len(given) == len(solved) and not np.array_equal([given.lower, given.upper], [solved.lower, solved.upper]):
        raise OptionError(
            f"The solution was found under other {kind} bounds than the problem has. Pass the problem that it "
            f"solves, or leave the solution out."
        )


def _check_measures(solution: Solution, model: Model) -> None:
    """Compare the measures by their `repr`, which is all that a solution keeps of them."""
    names = ("cost", *model.constraints.names, *model.path.names)
    given_measures = model.measures if model.measures else [MEAN] * len(names)
    solved_texts = solution._measures if solution._measures else [repr(MEAN)] * len(names)
    for name, given, solved in zip(names, given_measures, solved_texts, strict=True):
        if repr(given) == solved:
            continue
        # The options of a user's own measure may print as addresses in memory, so only its class must agree.
        same_class = repr(given).split("(")[0] == solved.split("(")[0]
        if not (same_class and user_written_terms(given)):
            raise OptionError(
                f"The solution measures {name!r} by {solved}, but the problem by {given!r}. Pass the problem that it "
                f"solves, or leave the solution out."
            )
