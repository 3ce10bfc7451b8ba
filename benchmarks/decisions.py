"""Dynamic programming on default options: its errors on models with known optima, its time beside QuantLib's finite
differences and programmes written by hand in NumPy, and how it grows with the stages.

Each time is that of a first solve in a new process, with compiling but without imports. The programmes by hand are told
the right lattice and the fewest prices that give 0.1%. They estimate no error, and keep no policy.
"""

import importlib
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

import socpkit
from benchmarks import _decision_families as families
from benchmarks import _decisions, _more_decisions, _more_stores
from benchmarks._markdown import at_least, at_most, table, targets
from benchmarks._measure import in_fresh_process, peak_mib, timed

# Each model with its peer's module and function, and the most that the ratio of the times should be.
_RACES = (
    (_decisions.GasStore, "_quantlib", "gas_store", 1),
    (_decisions.MaxCall, "_quantlib", "max_call", 1),
    (_decisions.Battery, "_by_hand", "battery", 10),
    (_decisions.Plant, "_by_hand", "plant", 10),
)

_MODELS = (
    _decisions.Battery,
    _decisions.FullBattery,
    _decisions.Reservoir,
    _decisions.Plant,
    _decisions.HydroThermal,
    _decisions.GasStore,
    _decisions.Put,
    _decisions.MaxCall,
    _decisions.Tank,
    _more_decisions.Swing,
    _more_decisions.FixedCostInventory,
    _more_decisions.CorrelatedPut,
    _more_decisions.TwoCapPlant,
    _more_decisions.YearPlant,
    _more_stores.SpillingHydro,
    _more_stores.ChanceReservoir,
    _more_stores.Cascade,
    _more_stores.TwoFactorStore,
)

# The tests and the tuning used seeds below this.
_FIRST_SEED = 200


def first_solve(model: type, horizon: int | None = None) -> tuple[float, float, float]:
    """Return the seconds, the cost and the memory that a solve adds, in MiB."""
    problem = model()
    if horizon is not None:
        problem.horizon = horizon
    before = peak_mib()
    seconds, solution = timed(lambda: socpkit.solve(problem))
    return seconds, solution.cost, peak_mib() - before


def _peer_solve(module: str, function: str) -> tuple[float, float]:
    return timed(getattr(importlib.import_module(f"benchmarks.peers.{module}"), function))


def relative_error(value: Any, exact: Any) -> float:
    return float(np.abs(np.asarray(value) / exact - 1).max())


def _races(rounds: int) -> Iterator[str]:
    rows = []
    goals = []
    for model, module, function, most_ratio in _RACES:
        laps = [
            (in_fresh_process(first_solve, model), in_fresh_process(_peer_solve, module, function))
            for _ in range(rounds)
        ]
        ours, theirs = (statistics.median(lap[side][0] for lap in laps) for side in (0, 1))
        our_error, their_error = (relative_error(result[1], model().optimum) for result in laps[-1])
        rows.append((model.__name__, module.strip("_"), ours, theirs, our_error, their_error))
        goals.append(at_most(f"{model.__name__}: time over the peer's", ours / theirs, most_ratio))
    yield table(("model", "peer", "time (s)", "peer's time (s)", "error", "peer's error"), rows)
    yield targets(goals)


def _models(models: tuple[type, ...]) -> str:
    rows = []
    for model in models:
        problem = model()
        seconds, solution = timed(lambda problem=problem: socpkit.solve(problem))
        multiplier_error = relative_error(solution.multiplier, problem.multiplier) if len(solution.multiplier) else None
        error = relative_error(solution.cost, problem.optimum)
        rows.append((model.__name__, str(solution.status), error, multiplier_error, seconds))
    return table(("model", "status", "cost error", "multiplier error", "time (s)"), rows)


def _families(count: int) -> str:
    rows = []
    for family in (families.finite_process, families.stopping, families.store, families.capped_store):
        errors = []
        for seed in range(_FIRST_SEED, _FIRST_SEED + count):
            problem, optimum, *_ = family(seed)
            solution = socpkit.solve(problem)
            if solution.converged:
                errors.append(relative_error(solution.cost, optimum))
        rows.append((family.__name__, count, len(errors), max(errors, default=None)))
    return table(("family", "problems", "converged", "worst error of those"), rows)


def _growth(horizons: tuple[int, ...]) -> str:
    runs = [in_fresh_process(first_solve, _decisions.Battery, horizon) for horizon in horizons]
    rows = [(horizon, seconds, memory) for horizon, (seconds, _, memory) in zip(horizons, runs, strict=True)]
    return table(("stages of the battery", "time (s)", "added memory (MiB)"), rows)


def _control_variate(paths: int) -> str:
    problem = _decisions.Battery()
    solution = socpkit.solve(problem)
    plain, controlled = (socpkit.evaluate(problem, policy, paths=paths) for policy in (solution.policy, solution))
    return targets(
        [at_least("Battery: standard error cut by the value, times", plain.cost_error / controlled.cost_error, 20)]
    )


def run(quick: bool) -> Iterator[str]:
    yield from _races(rounds=1 if quick else 5)
    yield _models(_MODELS[4:7] if quick else _MODELS)
    yield _families(1 if quick else 20)
    yield _growth((24, 48) if quick else (168, 672, 2688))
    yield _control_variate(64 if quick else 2000)
