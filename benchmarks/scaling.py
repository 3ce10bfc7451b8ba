"""What ten times the steps, the paths or the dimension costs, for whole solves at default settings."""

import functools
from collections.abc import Iterator

import socpkit
from benchmarks._errors import cost_error
from benchmarks._markdown import Target, at_most, table, targets
from benchmarks._measure import Timed, race
from benchmarks._pests import Pests

_PROBLEMS = {"quasi_newton": "wang_liu_3", "gradient_projection": "wang_liu_3", "policy_iteration": "mean_variance"}


def _growth(name: str, larger: Timed, base: Timed) -> Target:
    return at_most(f"{name}: time / base time", larger.seconds / base.seconds, 13)


def run(quick: bool) -> Iterator[str]:
    steps, paths, fields, rounds = (5, 400, 5, 1) if quick else (40, 4000, 20, 3)
    sizes = {"base": (steps, paths), "10 × steps": (10 * steps, paths), "10 × paths": (steps, 10 * paths)}
    rows, goals = [], []
    for solver, name in _PROBLEMS.items():
        exact = socpkit.create("problems", name).exact_solution()
        solve = functools.partial(socpkit.solve, name, solver)
        results = race({key: functools.partial(solve, steps=n, paths=p) for key, (n, p) in sizes.items()}, rounds)
        for key, (seconds, solution) in results.items():
            rows.append((solver, name, *sizes[key], solution.iterations, seconds, cost_error(solution.cost, exact)))
        goals += [_growth(f"{solver}, {key}", results[key], results["base"]) for key in sizes if key != "base"]

    problems = {f"pests, {n} states": Pests(fields=n) for n in (fields, 10 * fields)}
    solve = functools.partial(socpkit.solve, solver="quasi_newton", steps=steps // 2, paths=paths // 4)
    results = race({name: functools.partial(solve, problem) for name, problem in problems.items()}, rounds)
    for name, (seconds, solution) in results.items():
        rows.append(("quasi_newton", name, solution.steps, solution.paths, solution.iterations, seconds, None))
    base, larger = results.values()
    goals.append(_growth("quasi_newton, 10 × dimension", larger, base))

    yield f"Medians of {rounds}. The pests have diagonal noise, and no known cost."
    yield table(("solver", "problem", "steps", "paths", "iterations", "time (s)", "cost error"), rows)
    yield targets(goals)
