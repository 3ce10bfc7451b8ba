"""Each kind of noise, by the errors that `quasi_newton` is left with: their root mean square over seeds.

The errors include that of the time step, which is the floor that the best kinds reach.
"""

import functools
import inspect
import statistics
from collections.abc import Iterator

import numpy as np

import socpkit
from benchmarks._errors import control_error, multiplier_error
from benchmarks._markdown import at_most, table, targets
from benchmarks._measure import timed
from socpkit._engines.noise.source import KINDS


def _rms(errors: list[float | None]) -> float | None:
    return None if None in errors else float(np.sqrt(np.mean(np.square(errors))))


def run(quick: bool) -> Iterator[str]:
    steps, paths, seeds = (10, 200, 2) if quick else (40, 2000, 10)
    default = inspect.signature(socpkit.solve).parameters["noise"].default
    rows, goals = [], []
    for name in ("wang_liu_2", "wang_liu_3", "growth_tracking"):
        problem = socpkit.create("problems", name)
        exact, errors = problem.exact_solution(), {}
        for kind in KINDS:
            solve = functools.partial(socpkit.solve, problem, steps=steps, paths=paths, noise=kind)
            seconds, solutions = zip(
                *(timed(functools.partial(solve, seed=seed)) for seed in range(seeds)), strict=True
            )
            errors[kind] = _rms([control_error(each.control, exact, problem.horizon) for each in solutions])
            multiplier = _rms([multiplier_error(each.multiplier, exact) for each in solutions])
            rows.append((name, kind, statistics.median(seconds), errors[kind], multiplier))
        ours = errors.pop(default)
        goals.append(at_most(f"{name}: control error of {default} / the best other's", ours / min(errors.values()), 1))
    yield f"{steps} steps, {paths:,} paths and {seeds} seeds. The default is {default}."
    yield table(("problem", "noise", "median time (s)", "control error", "multiplier error"), rows)
    yield targets(goals)
