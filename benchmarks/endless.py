"""Dynamic programming with no end date, on default options: its time beside QuantEcon's `DiscreteDP`, its errors on
models and random families with known optima, and its memory on 100,000 states.

The race times a first solve of `Growth` in a new process, with compiling but without imports. The peer has 301 states
and 199 actions, and uses policy iteration. Its time includes building its arrays, and its Numba cache is warm. Peak
memory is that of a whole process, imports included.
"""

import importlib
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import socpkit
from benchmarks import _endless, _endless_on_grids, _large_processes
from benchmarks import _endless_families as families
from benchmarks._markdown import at_most, holds, table, targets
from benchmarks._measure import in_fresh_process, peak_mib, timed
from benchmarks.decisions import first_solve, relative_error

_PEERS = ("growth_dense", "growth_sparse")

# Each family with the number of problems to solve, and the most that the error should be.
_FAMILIES = (
    (families.finite_process, 60, 1e-6),
    (families.constrained_finite_process, 30, 1e-6),
    (families.discrete_regulator, 12, 5e-3),
    (families.continuous_regulator, 6, 1e-2),
    (families.growth, 20, 1e-3),
    (families.merton, 6, 1e-2),
)

# The tests and the tuning used seeds below this.
_FIRST_SEED = 1000

_LARGE_MODELS = (_large_processes.RandomSuccessors, _large_processes.LongQueue, _large_processes.TwoQueues)


def _race(rounds: int) -> str:
    # An import at the top would count towards the peak memory of our own processes.
    peers = [getattr(importlib.import_module("benchmarks.peers._quantecon"), name) for name in _PEERS]
    for peer in peers:
        in_fresh_process(peer)  # This fills Numba's cache.
    laps = [
        [in_fresh_process(first_solve, _endless.Growth), *(in_fresh_process(timed, peer) for peer in peers)]
        for _ in range(rounds)
    ]
    names = ("socpkit", "QuantEcon, dense", "QuantEcon, sparse")
    seconds = [statistics.median(run[0] for run in runs) for runs in zip(*laps, strict=True)]
    errors = [relative_error(run[1], _endless.Growth().reference()) for run in laps[-1]]
    ratios = [None, *(seconds[0] / theirs for theirs in seconds[1:])]
    rows = zip(names, seconds, errors, ratios, strict=True)
    return table(("solver of Growth", "time (s)", "error", "socpkit's time over it"), rows)


def _models(models: tuple[type, ...]) -> Iterator[str]:
    rows = []
    errors: dict[bool, list[float]] = {True: [0.0], False: [0.0]}
    for model in models:
        problem = model()
        seconds, solution = timed(lambda problem=problem: socpkit.solve(problem))
        multiplier_error = relative_error(solution.multiplier, problem.multiplier) if len(solution.multiplier) else None
        error = relative_error(solution.cost, problem.optimum)
        errors[isinstance(problem, socpkit.DiscreteTimeProblem)].append(error)
        rows.append((model.__name__, str(solution.status), error, multiplier_error, seconds))
    yield table(("model", "status", "cost error", "multiplier error", "time (s)"), rows)
    yield targets(
        [
            at_most("worst error in discrete time", max(errors[True]), 1e-3),
            at_most("worst error in continuous time", max(errors[False]), 1e-2),
        ]
    )


def _error_on(family: Callable[[int], Any], seed: int) -> float | None:
    """Return the error of the cost, or None if the solver did not converge.

    Only a mixture of policies attains a constrained optimum. So there the error is that of the multipliers, as a share
    of the largest in natural units, or the share by which a constraint is broken.
    """
    problem, optimum, *multiplier = family(seed)
    try:
        solution = socpkit.solve(problem)
    except socpkit.SocpError:
        return None
    if not solution.converged:
        return None
    if not multiplier:
        return relative_error(solution.cost, optimum)
    prices = multiplier[0] * problem.constraint_units
    price_errors = np.abs(solution.multiplier * problem.constraint_units - prices) / prices.max()
    return float(np.max([price_errors, -solution.slack / np.abs(solution.constraint)]))


def _families(quick: bool) -> Iterator[str]:
    rows = []
    goals = []
    for family, full_count, most_error in _FAMILIES:
        count = 1 if quick else full_count
        runs = [timed(lambda family=family, seed=seed: _error_on(family, _FIRST_SEED + seed)) for seed in range(count)]
        errors = [run.result for run in runs if run.result is not None]
        seconds = [run.seconds for run in runs]
        worst = max(errors, default=None)
        rows.append((family.__name__, count, len(errors), worst, statistics.median(seconds), max(seconds)))
        is_met = len(errors) == count and max(errors) <= most_error
        goals.append(holds(f"{family.__name__}: all converge, to within {most_error:g}", is_met))
    yield table(("family", "problems", "converged", "worst error of those", "median time (s)", "longest (s)"), rows)
    yield targets(goals)


def _large_solve(model: type, factor: float | None) -> tuple[str, float, float, float]:
    """Return the status, the seconds, the peak memory in MiB, and a bound on the error."""
    problem = model(factor)
    seconds, solution = timed(lambda: socpkit.solve(problem))
    peak = peak_mib()
    return str(solution.status), seconds, peak, problem.error_bound(solution)


def _memory(models: tuple[type, ...]) -> Iterator[str]:
    rows = [
        (model.__name__, criterion, *in_fresh_process(_large_solve, model, factor))
        for model in models
        for criterion, factor in (("factor 0.9999", 0.9999), ("long-run mean", None))
    ]
    yield table(("100,000 states", "criterion", "status", "time (s)", "peak memory (MiB)", "error at most"), rows)
    yield targets([at_most("100,000 states: peak memory (MiB)", max(row[4] for row in rows), 1024)])


def run(quick: bool) -> Iterator[str]:
    models = (*_endless.MODELS, *_endless_on_grids.MODELS)
    yield _race(rounds=1 if quick else 5)
    yield from _models(models[:3] if quick else models)
    yield from _families(quick)
    yield from _memory(_LARGE_MODELS[:1] if quick else _LARGE_MODELS)
