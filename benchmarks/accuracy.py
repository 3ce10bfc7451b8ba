"""The time to reach a control error of 3e-3: `quasi_newton` beside the paper's method at the paper's own settings.

Each method gets the fewest steps that reach the error, and that search is not timed. Each is compared with the exact
control where its time step aims: the paper's at the steps' left ends, as in the paper, and `quasi_newton` at their
midpoints. The held error is the L² distance of the step function itself, which few steps cannot make small.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import socpkit
from benchmarks._errors import LEFT_END, MIDPOINT, control_error, held_error, multiplier_error
from benchmarks._markdown import at_least, holds, table, targets
from benchmarks._measure import race
from socpkit.solvers import GradientProjection, QuasiNewton

_PATHS = 2000
_MOST_STEPS = 500


class _Method(NamedTuple):
    solver: socpkit.Solver
    regressor: str | None
    order: int
    aim: float


_METHODS = {
    "quasi_newton": _Method(QuasiNewton(), None, 2, MIDPOINT),
    "the paper's": _Method(GradientProjection(step_size=0.1, tolerance=1e-4), "hypercube", 1, LEFT_END),
}


def _cheapest(problem: socpkit.Problem, method: _Method, goal: float) -> Callable[[], socpkit.Solution]:
    """The solve with the fewest steps that reaches the goal, found from below by the method's order."""
    exact, steps = problem.exact_solution(), 2
    while True:
        solve = functools.partial(socpkit.solve, problem, method.solver, method.regressor, steps=steps, paths=_PATHS)
        excess = control_error(solve().control, exact, problem.horizon, method.aim) / goal
        if excess <= 1 or steps == _MOST_STEPS:
            return solve
        # Long leaps are cut short, since the order holds only for small steps and an overshoot would be unfair.
        steps = min(math.ceil(steps * min(max(excess ** (1 / method.order), 1.02), 3)), _MOST_STEPS)


def run(quick: bool) -> Iterator[str]:
    goal, rounds = (3e-2, 1) if quick else (3e-3, 3)
    rows, goals = [], []
    for name in ("wang_liu_2", "wang_liu_3"):
        problem = socpkit.create("problems", name)
        exact = problem.exact_solution()
        results = race({label: _cheapest(problem, method, goal) for label, method in _METHODS.items()}, rounds)
        reached = True
        for label, (seconds, solution) in results.items():
            error = control_error(solution.control, exact, problem.horizon, _METHODS[label].aim)
            others = held_error(solution.control, exact, problem.horizon), multiplier_error(solution.multiplier, exact)
            rows.append((name, label, solution.steps, solution.iterations, seconds, error, *others))
            reached &= error <= goal
        ours, theirs = results.values()
        goals.append(holds(f"{name}: both reach {goal:g}", reached))
        goals.append(at_least(f"{name}: the paper's time / quasi_newton's", theirs.seconds / ours.seconds, 10))
    yield f"{_PATHS:,} paths; medians of {rounds}. The paper's settings: step size 0.1, tolerance 1e-4, hypercubes."
    errors = "control error", "held error", "multiplier error"
    yield table(("problem", "method", "steps", "iterations", "time (s)", *errors), rows)
    yield targets(goals)
