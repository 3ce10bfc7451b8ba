"""The compiled engine beside the NumPy engine, with no supplied derivatives.

Each call is the first in a fresh process, so tracing and compiling are counted.
"""

import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

import socpkit
from benchmarks._markdown import at_least, at_most, table, targets
from benchmarks._measure import in_fresh_process, timed
from benchmarks._mixing import Reactors
from benchmarks._pests import Pests

_ENGINES = ("compiled", "numpy")
_SAME_COST = 1e-7


def _call(name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> tuple[float, float]:
    seconds, result = timed(lambda: getattr(socpkit, name)(*arguments, **options))
    if not getattr(result, "converged", True):
        raise RuntimeError(f"socpkit failed: {result.message}")
    return seconds, result.cost


def run(quick: bool) -> Iterator[str]:
    steps, paths, fresh, fields, rounds = (5, 200, 2000, 10, 1) if quick else (40, 2000, 1_000_000, 100, 3)
    works = {f"solve: pests, {fields} states": ("solve", (Pests(fields=fields),), paths, 10)}
    judged = {"example 3": ("wang_liu_3", 1), "pests": (Pests(), 10), "reactors": (Reactors(), 10)}
    for name, (problem, fewer) in (judged | {"example 4's policy": ("wang_liu_4", 1)}).items():
        works[f"evaluate: {name}"] = ("evaluate", (problem, socpkit.solve(problem, steps=steps)), fresh // fewer, 5)
    rows, goals = [], []
    for name, (call, arguments, size, lead) in works.items():
        options = [{"steps": steps, "paths": size, "engine": engine} for engine in _ENGINES]
        laps = np.array([[in_fresh_process(_call, call, arguments, each) for each in options] for _ in range(rounds)])
        (compiled, direct), (cost, other) = map(statistics.median, laps[..., 0].T), laps[0, :, 1]
        rows.append((name, size, compiled, direct))
        goals.append(at_least(f"{name}: the NumPy engine's time / the compiled one's", direct / compiled, lead))
        goals.append(at_most(f"{name}: relative gap between the costs", abs(cost / other - 1), _SAME_COST))
    yield f"{steps} steps; medians of {rounds} fresh processes."
    yield table(("call", "paths", "compiled (s)", "NumPy (s)"), rows)
    yield targets(goals)
