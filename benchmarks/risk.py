"""Path constraints and measures: against known answers, as the steps grow, and how often their intervals cover."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import chi2, norm

import socpkit
from benchmarks._markdown import at_least, at_most, table, targets
from benchmarks._measure import timed
from benchmarks._risk import (
    PRICES,
    BrysonDenham,
    Ceiling,
    Chance,
    Insured,
    MeanAndVariance,
    Reservoir,
    TailLoss,
    Tracking,
)
from socpkit._core.types import Array
from socpkit.measures import CVaR, Entropic, Mean, Probability, Quantile, Variance

_KNOWN = {
    "Bryson and Denham's": (BrysonDenham(), 0.005, 0.05),
    "ceiling": (Ceiling(), 0.02, 0.05),
    "chance": (Chance(), 0.01, 0.1),
    "tail loss": (TailLoss(), 0.01, 0.1),
    "tail loss, as a policy": (Insured(), 0.03, 0.1),
    "mean and variance": (MeanAndVariance(), 0.005, None),
}


class _Outcome(Tracking):
    """Its cost is χ² - 1, with one degree of freedom. The mean of a linear one would have no sampling error."""

    def __init__(self, measure: socpkit.Measure) -> None:
        self.cost_measure = measure

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        return 0 * y[:, 0]

    def terminal_cost(self, y: Array) -> Array:
        return 4 * y[:, 0] ** 2 - 1


_OF_OUTCOME = {
    Mean(): 0.0,
    Variance(): 2.0,
    CVaR(0.05): chi2.sf(chi2.ppf(0.95, 1), 3) / 0.05 - 1,
    Quantile(0.95): chi2.ppf(0.95, 1) - 1,
    Probability(): chi2.sf(1, 1),
    Entropic(0.1): -5 * np.log(0.8) - 1,
}


def _errors(problem: Any, solution: socpkit.Solution) -> tuple[float, float]:
    """Relative: of the cost, and the worst of the multipliers and the path multiplier's sum over time."""
    exact = problem.exact_solution()
    known = np.r_[[] if exact.multiplier is None else exact.multiplier, getattr(problem, "mass", [])]
    found = np.r_[solution.multiplier, solution.path_multiplier.sum(axis=0)]
    return abs(solution.cost / exact.cost - 1), np.abs(found / known - 1).max(initial=0)


def _coverage(measure: socpkit.Measure, value: float, trials: int) -> float:
    runs = (
        socpkit.evaluate(_Outcome(measure), lambda t, y: 0.0, steps=1, paths=4000, seed=seed) for seed in range(trials)
    )
    return float(np.mean([abs(run.cost - value) <= norm.ppf(0.975) * run.cost_error for run in runs]))


def run(quick: bool) -> Iterator[str]:
    small, rows, goals = {"steps": 10} if quick else {}, list[tuple[Any, ...]](), []
    for name, (problem, most, most_priced) in _KNOWN.items():
        solves = [timed(functools.partial(socpkit.solve, problem, seed=seed, **small)) for seed in range(3 - 2 * quick)]
        cost, price = np.max([_errors(problem, each.result) for each in solves], axis=0).tolist()
        seconds = np.median([each.seconds for each in solves])
        rows.append((name, solves[0].result.solver, cost, most_priced and price, seconds))
        goals += [at_most(f"{name}: cost", cost, most)]
        goals += [at_most(f"{name}: multipliers", price, most_priced)] if most_priced else []
    yield "Relative errors, the worst of three seeds."
    yield table(("problem", "solver", "cost error", "multiplier error", "time (s)"), rows)

    tariff, rows = socpkit.Table(np.arange(24), PRICES), []
    growing = {
        "Bryson and Denham's": (BrysonDenham(), 50),
        "ceiling": (Ceiling(), 40),
        "reservoir": (Reservoir(tariff), 24),
    }
    for name, (problem, steps) in growing.items():
        first = socpkit.solve(problem, steps=steps, paths=1000 if quick else None)
        few, many = (
            timed(functools.partial(socpkit.solve, problem, steps=count, paths=first.paths)).seconds
            for count in (steps, (2 if quick else 10) * steps)
        )
        rows.append((name, steps, few, many / few))
        goals.append(at_most(f"{name}: time for ten times the steps", many / few, 20))
    yield table(("problem", "steps", "time (s)", "factor for ten times the steps"), rows)

    rows = [(repr(measure), _coverage(measure, value, 20 if quick else 2000)) for measure, value in _OF_OUTCOME.items()]
    yield table(("measure", "share of 95% intervals that cover"), rows)
    yield targets([*goals, at_least("the least coverage", min(row[1] for row in rows), 0.93)])
