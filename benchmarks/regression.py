"""Regression Monte Carlo and the lower bound, on default options, and a race with Longstaff and Schwartz's method.

A loss is the share of the optimum by which a policy costs more, on fresh paths. In the race, each time is that of a
first fit in a new process, without imports. socpkit's includes its compiling and its own tests on fresh paths, and
StOpt's includes no test. Each of StOpt's policies is then run on the same paths as socpkit's.
"""

import math
import statistics
from collections.abc import Iterator
from typing import Any

from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import socpkit
from benchmarks import _decisions, _many_states
from benchmarks._markdown import Target, at_most, holds, table, targets
from benchmarks._measure import in_fresh_process, peak_mib, timed
from benchmarks.peers._stopt import ExerciseRule, Variant

# Each model with the most that its loss and its gap plus two errors should be.
_MANY_STATES = (
    (_many_states.MaxCall5, 0.005, 0.02),
    (_many_states.MaxCall10, 0.005, None),
    (_many_states.FactorBattery, 0.005, 0.02),
    (_many_states.Basket, 0.01, 0.03),
    (_many_states.FactorSwing, 0.01, None),
    (_many_states.FactorPlant, None, None),
)
_ON_GRIDS = tuple(
    (getattr(_decisions, name), None, 0.002)
    for name in ("Battery", "FullBattery", "Reservoir", "Plant", "HydroThermal", "GasStore", "Put", "MaxCall")
)
_VARIANTS = (
    Variant("local linear", 4, False, 1_000_000),
    Variant("Hermite", 3, False, 200_000),
    Variant("local linear", 2, True, 1_000_000),
    Variant("Hermite", 3, True, 50_000),
    Variant("Hermite", 3, True, 200_000),
    Variant("Hermite", 3, True, 1_000_000),
)

# The tests and the tuning used seeds below this.
_FIRST_SEED = 200


def _percent(value: float, error: float | None = None) -> str:
    return f"{value:.3%}" if error is None else f"{100 * value:.3f} ± {error:.3%}"


def solve_and_bound(model: type, paths: int) -> tuple[Any, ...]:
    """Return the status, the loss and the gap with their errors, the seconds of the solve and the bound, and MiB."""
    problem = model()
    solve_seconds, solution = timed(lambda: socpkit.solve(problem))
    bound_seconds, bound = timed(lambda: socpkit.lower_bound(problem, solution))
    memory = peak_mib()
    fresh = socpkit.evaluate(problem, solution, paths=paths // problem.horizon)
    size = abs(problem.optimum)
    loss = ((fresh.cost - problem.optimum) / size, fresh.cost_error / size)
    return str(solution.status), loss, (bound.gap / size, bound.gap_error / size), solve_seconds, bound_seconds, memory


def _models(models: tuple[tuple[type, float | None, float | None], ...], points: int) -> Iterator[str]:
    rows = []
    goals: list[Target] = []
    for model, most_loss, most_gap in models:
        status, loss, gap, *seconds, memory = in_fresh_process(solve_and_bound, model, points)
        name = model.__name__
        rows.append((name, status, _percent(*loss), _percent(*gap), *seconds, memory))
        if most_loss is not None:
            goals += [at_most(f"{name}: loss", loss[0], most_loss), at_most(f"{name}: MiB", memory, 2048)]
        if most_gap is not None:
            goals.append(at_most(f"{name}: gap plus two errors", gap[0] + 2 * gap[1], most_gap))
    yield table(("model", "status", "loss", "gap", "solve (s)", "bound (s)", "peak memory (MiB)"), rows)
    yield targets(goals)


def _estimators(names: tuple[str, ...]) -> Iterator[str]:
    problem = _decisions.Put()
    exact = socpkit.solve(problem)
    estimators = {name: name for name in names} | {"splines": make_pipeline(SplineTransformer(n_knots=8), Ridge(1e-3))}
    goals = []
    for name, estimator in estimators.items():
        solution = socpkit.solve(problem, regressor=estimator)
        rated = socpkit.lower_bound(problem, exact, policy=solution)
        goals.append(at_most(f"Put by {name}: loss", rated.gap / abs(problem.optimum), 0.015))
    yield targets(goals)


def _families(count: int) -> str:
    rows = []
    for family in (_many_states.factored_stopping, _many_states.factored_store, _many_states.factored_capped_store):
        losses = []
        gaps = []
        excesses = []
        for seed in range(_FIRST_SEED, _FIRST_SEED + count):
            problem, optimum, *_ = family(seed)
            solution = socpkit.solve(problem)
            bound = socpkit.lower_bound(problem, solution, seed=seed)
            gaps.append(bound.gap / abs(optimum))
            excesses.append((bound.bound - optimum) / bound.bound_error)
            if solution.converged:
                losses.append((solution.cost - optimum) / abs(optimum))
        worst = (_percent(max(losses, default=0.0)), _percent(max(gaps)), max(excesses))
        rows.append((family.__name__, count, len(losses), *worst))
    header = ("family", "problems", "converged", "worst loss", "widest gap", "most errors of a bound above the optimum")
    return table(header, rows)


def our_first_solve() -> float:
    return timed(lambda: socpkit.solve(_many_states.MaxCall5())).seconds


def their_first_fit(variant: Variant) -> float:
    return timed(lambda: ExerciseRule(variant)).seconds


def _race(variants: tuple[Variant, ...], rounds: int, paths: int) -> Iterator[str]:
    problem = _many_states.MaxCall5()
    size = abs(problem.optimum)
    solution = socpkit.solve(problem)
    our_seconds = statistics.median(in_fresh_process(our_first_solve) for _ in range(rounds))
    # The bound rates every policy on the same paths, with the value as a control variate for each.
    ours = socpkit.lower_bound(problem, solution, paths=paths)

    rows = []
    shortfalls = {}
    time_ratios = {}
    for variant in variants:
        seconds = statistics.median(in_fresh_process(their_first_fit, variant) for _ in range(rounds))
        theirs = socpkit.lower_bound(problem, solution, policy=ExerciseRule(variant), paths=paths)
        time_ratios[variant] = seconds / our_seconds
        shortfalls[variant] = (theirs.gap - ours.gap) / size
        error = math.hypot(theirs.gap_error, ours.gap_error) / size
        settings = (variant.basis, variant.size, "yes" if variant.is_sorted else "no", variant.paths)
        rows.append((*settings, time_ratios[variant], _percent(shortfalls[variant], error)))

    yield f"socpkit took {our_seconds:.2f} s."
    header = ("StOpt's basis", "cells or degree", "sorted prices", "paths", "its time / ours", "it earns less by")
    yield table(header, rows)
    best = min(variants, key=shortfalls.__getitem__)
    yield targets(
        [
            holds("MaxCall5: a better policy than each of StOpt's", shortfalls[best] > 0),
            at_most("MaxCall5: time over that of StOpt's best policy", 1 / time_ratios[best], 1),
        ]
    )


def run(quick: bool) -> Iterator[str]:
    if quick:
        yield from _race((Variant("Hermite", 2, False, 5000),), rounds=1, paths=64)
        yield from _models(_MANY_STATES[:1] + _ON_GRIDS[4:5], points=2000)
        return
    yield from _race(_VARIANTS, rounds=3, paths=16_384)
    yield from _models(_MANY_STATES + _ON_GRIDS, points=300_000)
    yield from _estimators(("polynomial", "active_subspace", "local_linear", "hypercube", "voronoi"))
    yield _families(10)
