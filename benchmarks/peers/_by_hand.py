"""`Battery` and `Plant` of `benchmarks/_decisions.py`, as an analyst would solve them in NumPy.

Each programme is told the structure: which state is a lattice, and that the control does not move the price. The
grids are about the coarsest from which all finer ones give the optimum to 0.1%.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

# The grid of prices reaches this many stationary standard deviations to each side.
_REACH = 4.0


def _price_chain(persistence: float, deviation: float, count: int) -> tuple[NDArray, NDArray]:
    """Return an odd `count` of even nodes about zero for an AR(1) price, and the matrix from its density."""
    nodes = np.linspace(-_REACH, _REACH, count) * deviation / math.sqrt(1 - persistence**2)
    density = np.exp(-(((nodes - persistence * nodes[:, None]) / deviation) ** 2) / 2)
    return nodes, density / density.sum(axis=1, keepdims=True)


def battery(prices: int = 13) -> float:
    """Return the least cost of `Battery`, whose best levels are multiples of 0.5."""
    nodes, matrix = _price_chain(0.9, 8, prices)
    levels = np.linspace(0, 4, 9)
    change = levels[:, None] - levels  # (next level, level)
    traded = np.where(change > 0, change / 0.92, change * 0.92)[:, :, None]
    barred = np.where(np.abs(change) > 1.5, np.inf, 0)[:, :, None]
    deviation_cost = traded * nodes + barred

    value = np.zeros((len(levels), prices))
    for t in reversed(range(168)):
        mean_price = 50 + 20 * math.sin(2 * math.pi * (t - 8) / 24)
        ahead = value @ matrix.T
        value = (deviation_cost + mean_price * traded + ahead[:, None]).min(axis=0)
    return float(value[4, prices // 2])


def plant(prices: int = 29) -> float:
    """Return the least cost of `Plant`, as the greatest value of the dual function of its cap on emissions."""
    nodes, matrix = _price_chain(0.85, 6, prices)
    margins = 15 * np.sin(2 * np.pi * (np.arange(72)[:, None] - 8) / 24) + nodes
    after_running = np.array([1, 2, 3, 4, 4])

    def negative_dual(multiplier: float) -> float:
        value = np.zeros((5, prices))
        for running_cost in 40 * multiplier - 100 * margins[::-1]:
            ahead = value @ matrix.T
            value = ahead[after_running] + running_cost
            value[0] = np.minimum(value[0] + 2000, ahead[0])
            value[4] = np.minimum(value[4], ahead[0])
        return 800 * multiplier - value[0, prices // 2]

    return float(-optimize.minimize_scalar(negative_dual, bounds=(0, 100), options={"xatol": 0.2}).fun)
