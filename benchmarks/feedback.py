"""Policies on default settings, against known answers. Costs are taken on fresh paths.

The share of the gap is (cost of no control - our cost) / (cost of no control - optimum), on common noise.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import socpkit
from benchmarks._markdown import Target, at_least, at_most, table, targets
from benchmarks._measure import in_fresh_process, peak_mib, timed
from benchmarks._riccati import RandomRegulator
from socpkit.problems import LogCost, MeanVariance, Merton, Regulator, WangLiu4

_COST_OF_NO_CONTROL = {2: 0.647738, 10: 2.259349, 100: 4.600226}  # by quadrature


class _PlainLogCost(LogCost):
    """With no supplied derivatives."""

    drift_du = running_cost_du = terminal_cost_dy = None  # type: ignore[assignment]


def _solved(problem: socpkit.Problem, steps: int, rows: list[Any], name: str) -> socpkit.Solution:
    seconds, solution = timed(lambda: socpkit.solve(problem, steps=steps))
    rows.append((name, steps, solution.regressor or solution.solver, solution.status, solution.iterations, seconds))
    return solution


def _against_answer(
    name: str, problem: socpkit.Problem, solution: socpkit.Solution, paths: int, percent: float
) -> Iterator[Target]:
    exact, fresh = problem.exact_solution(), socpkit.evaluate(problem, solution, paths=paths, noise="sobol")
    yield at_most(f"{name}: cost error (%)", 100 * abs(fresh.cost / exact.cost - 1), percent)
    if isinstance(problem, WangLiu4):
        yield at_most(f"{name}: multiplier error", abs(solution.multiplier[0] - exact.multiplier[0]), 0.005)
    elif exact.multiplier is not None:
        yield at_most(f"{name}: multiplier error (%)", 100 * abs(solution.multiplier[0] / exact.multiplier[0] - 1), 2)
    if isinstance(problem, MeanVariance):
        fresh = socpkit.evaluate(problem, solution, paths=paths)
        miss = abs(fresh.constraint[0] - problem.target) / fresh.constraint_error[0]
        yield at_most(f"{name}: constraint's miss, in standard errors", miss, 3)
    if isinstance(problem, Merton):
        run = socpkit.simulate(problem, solution)
        wealth = run.states[:-1, :, 0]
        low, high = np.quantile(wealth, [0.05, 0.95], axis=1, keepdims=True)
        shares = run.controls[..., 0][(low <= wealth) & (wealth <= high)]
        yield at_most(f"{name}: worst error of π on the central 90% (%)", 100 * np.abs(shares / 5 - 1).max(), 5)


def _log_cost(dim: int, steps: int, paths: int) -> tuple[list[Any], float, float]:
    problem, rows = _PlainLogCost(dim=dim), []
    solution = _solved(problem, steps, rows, f"log-cost, n = {dim}")
    saved = -socpkit.evaluate(problem, solution, paths=paths, baseline=lambda t, y: 0.0).cost
    return rows, 100 * saved / (_COST_OF_NO_CONTROL[dim] - problem.exact_solution().cost), peak_mib()


def run(quick: bool) -> Iterator[str]:
    steps, paths = (5, 2**10) if quick else (100, 2**18)
    cases = {
        "example 4": (WangLiu4(), 1),
        "regulator": (Regulator(), 2),
        "regulator, open loop": (Regulator(feedback=False), 1),
        "mean-variance": (MeanVariance(), 2),
        "Merton": (Merton(), 0.5),
    }
    for n in (2,) if quick else (2, 5, 10):
        cases[f"random regulator, n = {n}"] = RandomRegulator(n, seed=n, on_energy=n != 5), 2
    rows, goals = [], []
    for name, (problem, percent) in cases.items():
        fresh = paths // 8 if isinstance(problem, RandomRegulator) else paths
        goals += _against_answer(name, problem, _solved(problem, steps, rows, name), fresh, percent)
    for dim, count, wanted in [(2, steps, 95), (10, steps, 90), (100, steps, 95)][: 1 if quick else 3]:
        row, share, peak = in_fresh_process(_log_cost, dim, count, paths // (2 if dim == 2 else 8))
        rows += row
        goals.append(at_least(f"log-cost, n = {dim}: share of the gap closed (%)", share, wanted))
    goals.append(at_most(f"log-cost, n = {dim}: peak memory (MiB)", peak, 2048))
    yield table(("problem", "steps", "method", "status", "iterations", "time (s)"), rows)
    yield targets(goals)
