"""Two workers beside one, on large runs of example 3. Starting the workers, which happens once, is timed apart."""

import functools
from collections.abc import Iterator

import numpy as np

import socpkit
from benchmarks._errors import cost_error
from benchmarks._markdown import at_least, holds, table, targets
from benchmarks._measure import race, timed

_PROBLEM = "wang_liu_3"


def _bits(result: socpkit.Solution | socpkit.Evaluation) -> bytes:
    own = ("control", "multiplier") if isinstance(result, socpkit.Solution) else ("cost_error", "constraint_error")
    return b"".join(np.asarray(getattr(result, name)).tobytes() for name in ("cost", "constraint", *own))


def run(quick: bool) -> Iterator[str]:
    steps, paths, rounds = (10, 30_000, 1) if quick else (40, 500_000, 3)
    exact = socpkit.create("problems", _PROBLEM).exact_solution()
    evaluate = functools.partial(socpkit.evaluate, _PROBLEM, socpkit.solve(_PROBLEM, steps=steps))
    start = timed(functools.partial(evaluate, steps=2, n_jobs=2)).seconds
    calls = {"solve": (functools.partial(socpkit.solve, _PROBLEM), paths), "evaluate": (evaluate, 4 * paths)}
    rows, goals = [], []
    for name, (call, size) in calls.items():
        results = race({jobs: functools.partial(call, steps=steps, paths=size, n_jobs=jobs) for jobs in (1, 2)}, rounds)
        rows += [
            (name, size, jobs, each.seconds, cost_error(each.result.cost, exact)) for jobs, each in results.items()
        ]
        one, two = results.values()
        goals.append(at_least(f"{name}: one worker's time / two workers'", one.seconds / two.seconds, 1.6))
        goals.append(holds(f"{name}: the same bits", _bits(one.result) == _bits(two.result)))
    yield f"{steps} steps; medians of {rounds}. The workers took {start:.1f} s to start."
    yield table(("call", "paths", "n_jobs", "time (s)", "cost error"), rows)
    yield targets(goals)
