"""A battery that is fitted to histories of hourly prices, against the best policy for the model that drew them.

Each row is ten fits on their own histories, with default options. A loss is the share of the best policy's profit
that the fit misses, on the same 10,000 new days. A miss is how far the cost that the fit reported lies from its true
cost, in its own standard errors. The time is that of a whole solve, with its cross-validation.
"""

import statistics
import time
import warnings
from collections.abc import Iterator

import numpy as np

import socpkit
from benchmarks._histories import BatteryOptimum, BlindBattery, HistoryBattery, Market, share_of_optimum
from benchmarks._markdown import at_most, table, targets

_NEW_DAYS = 10_000
_NEW_SEED = 1000
_ROWS = (
    ("Normal", "normal", HistoryBattery, 365),
    ("Normal, paid after the decision", "normal", BlindBattery, 365),
    ("Lognormal", "lognormal", HistoryBattery, 365),
    ("With spikes", "spikes", HistoryBattery, 365),
    ("Normal", "normal", HistoryBattery, 30),
    ("Normal", "normal", HistoryBattery, 100),
    ("Normal", "normal", HistoryBattery, 1500),
)


def _fit(market: Market, kind: type[HistoryBattery], days: int, seed: int) -> tuple[float, float, float]:
    """Return one fit's loss, its miss and its time."""
    battery = kind(socpkit.Scenarios(market.days(days, seed)).seen_as("price"))
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", socpkit.ConvergenceWarning)  # The fewest days may be found too few.
        solution = socpkit.solve(battery)
    seconds = time.perf_counter() - start
    share = share_of_optimum(market, battery, solution, _NEW_DAYS, _NEW_SEED)
    true_cost = share * BatteryOptimum.of(market, battery).cost
    return 1 - share, (solution.cost - true_cost) / solution.cost_error, seconds


def run(quick: bool) -> Iterator[str]:
    rows = []
    for name, prices, kind, days in _ROWS[:1] if quick else _ROWS:
        fits = [_fit(Market.of(prices), kind, days, seed) for seed in range(1 if quick else 10)]
        losses, misses, seconds = np.array(fits).T
        typical_miss = float(np.sqrt(np.mean(misses**2)))
        rows.append((name, days, 100 * losses.mean(), 100 * losses.max(), typical_miss, statistics.median(seconds)))
    yield table(("prices", "days", "mean loss, %", "worst loss, %", "root mean square miss", "seconds"), rows)
    yield targets([at_most("worst loss on 365 days of normal prices, %", rows[0][3], 1)])
