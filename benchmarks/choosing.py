"""Each estimator under `policy_iteration`, and each solver. Costs are taken on common fresh paths.

The regulator's policy is affine, and the log-cost's (in two dimensions) and Merton's costate are curved.
"""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

from sklearn.linear_model import Ridge

import socpkit
from benchmarks._errors import control_error
from benchmarks._markdown import table
from benchmarks._measure import timed


def _outcome(name: str, regressor: Any, steps: int, paths: int) -> str:
    solver = "policy_search" if regressor is None else "policy_iteration"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", socpkit.ConvergenceWarning)
        seconds, solution = timed(lambda: socpkit.solve(name, solver, regressor, steps=steps))
    try:
        cost = f"{socpkit.evaluate(name, solution, paths=paths, noise='sobol').cost:.4f}"
    except socpkit.NumericalError:
        cost = "fails on fresh paths"
    return f"{cost} in {seconds:.1f} s" + ("" if solution.converged else f", {solution.status}")


def run(quick: bool) -> Iterator[str]:
    steps, paths = (3, 2**8) if quick else (100, 2**14)
    names = {"regulator": steps, "log_cost": steps // 2, "merton": steps // 2}
    regressors = [*socpkit.available("regressors"), Ridge()]
    rows = [("exact", *(f"{socpkit.create('problems', name).exact_solution().cost:.4f}" for name in names))]
    for regressor in regressors:
        rows.append((str(regressor), *(_outcome(name, regressor, count, paths) for name, count in names.items())))
    rows.append(("policy_search", *(_outcome(name, None, count, paths) for name, count in names.items())))
    yield table(("estimator", *(f"{name}, {count} steps" for name, count in names.items())), rows)

    exact, rows = socpkit.create("problems", "wang_liu_3").exact_solution(), []
    for regressor in [None, *socpkit.available("regressors")]:
        seconds, solution = timed(functools.partial(socpkit.solve, "wang_liu_3", None, regressor, steps=40))
        error = control_error(solution.control, exact, 1.0)
        rows.append((solution.solver, regressor, solution.iterations, seconds, error))
    yield "Example 3, open loop, at 40 steps."
    yield table(("solver", "estimator", "iterations", "time (s)", "control error at midpoints"), rows)
