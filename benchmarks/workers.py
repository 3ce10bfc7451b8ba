"""Large runs of example 3: held to one core, by default, and on two workers.

Starting the workers, which happens once, is timed apart.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import socpkit
from benchmarks._errors import cost_error
from benchmarks._markdown import at_least, holds, table, targets
from benchmarks._measure import race, timed
from socpkit._core.cores import on_one_core

_PROBLEM = "wang_liu_3"


def _bits(result: socpkit.Solution | socpkit.Evaluation) -> bytes:
    own = ("control", "multiplier") if isinstance(result, socpkit.Solution) else ("cost_error", "constraint_error")
    return b"".join(np.asarray(getattr(result, name)).tobytes() for name in ("cost", "constraint", *own))


def _held_to_one_core(call: Callable[[], Any]) -> Any:
    with on_one_core():
        return call()


def run(quick: bool) -> Iterator[str]:
    steps, paths, rounds = (10, 30_000, 1) if quick else (40, 500_000, 3)
    exact = socpkit.create("problems", _PROBLEM).exact_solution()
    evaluate = functools.partial(socpkit.evaluate, _PROBLEM, socpkit.solve(_PROBLEM, steps=steps))
    start = timed(functools.partial(evaluate, steps=2, n_jobs=2)).seconds
    calls = {"solve": (functools.partial(socpkit.solve, _PROBLEM), paths), "evaluate": (evaluate, 4 * paths)}
    rows, goals = [], []
    for name, (call, size) in calls.items():
        default = functools.partial(call, steps=steps, paths=size)
        ways = {
            "one core": functools.partial(_held_to_one_core, default),
            "default": default,
            "n_jobs=2": functools.partial(default, n_jobs=2),
        }
        results = race(ways, rounds)
        rows += [(name, size, way, each.seconds, cost_error(each.result.cost, exact)) for way, each in results.items()]
        one = results.pop("one core")
        for way, each in results.items():
            goals.append(at_least(f"{name}, {way}: one core's time / its time", one.seconds / each.seconds, 1.6))
            goals.append(holds(f"{name}, {way}: the same bits", _bits(one.result) == _bits(each.result)))
    yield f"{steps} steps; medians of {rounds}. The workers took {start:.1f} s to start."
    yield table(("call", "paths", "way", "time (s)", "cost error"), rows)
    yield targets(goals)
