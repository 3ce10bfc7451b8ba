"""Plain dynamic programmes that give the optima of the models in discrete time. They use nothing of socpkit.

A price with normal shocks becomes a Markov chain on an even grid, weighted by the density. Its error comes only from
the kinks of the value, and falls with the square of the spacing. `fineness` is the number of nodes in one standard
deviation of a shock.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from socpkit._core.types import Array

# A grid reaches this many standard deviations beyond the mean of its state, which leaves out a chance of 2e-9.
_REACH = 6.0
# Levels of a store that differ by less than this share of its capacity are one level.
_SAME_LEVEL = 1e-11


class Chain(NamedTuple):
    """A Markov chain, and the index of the node where it starts."""

    nodes: Array  # (count,)
    matrix: Array  # (count, count)
    start: int


def normal_chain(
    start: float, persistence: float, deviation: float, stages: int, fineness: float, drift: float = 0.0
) -> Chain:
    """Return the chain of x' = persistence x + drift + deviation Z, wide enough for `stages` steps from `start`."""
    powers = persistence ** np.arange(stages + 1)
    means = start * powers + drift * (powers.cumsum() - powers)
    spreads = deviation * np.sqrt((powers**2).cumsum() - powers**2)
    spacing = deviation / fineness
    below = math.ceil((start - (means - _REACH * spreads).min()) / spacing)
    above = math.ceil(((means + _REACH * spreads).max() - start) / spacing)
    nodes = start + spacing * np.arange(-below, above + 1)

    squares = ((nodes - persistence * nodes[:, None] - drift) / deviation) ** 2
    density = np.exp(-np.minimum(squares, 200) / 2)  # The floor avoids subnormal numbers, which are slow.
    return Chain(nodes, density / density.sum(axis=1, keepdims=True), below)


def stopping_cost(chain: Chain, stop: Array, wait: float, factor: float, stages: int) -> float:
    """Return the least cost if stopping costs `stop` `(count,)`, waiting costs `wait`, and one must stop at the end."""
    value = stop
    for _ in range(stages):
        value = np.minimum(stop, wait + factor * (chain.matrix @ value))
    return float(value[chain.start])


class StoreLimits(NamedTuple):
    """A level in [0, capacity] that may `rise` or `fall` so far in a stage, and must end within `final`."""

    capacity: float
    rise: float
    fall: float
    start: float
    final: tuple[float, float] = (0.0, math.inf)


def store_costs(
    limits: StoreLimits, buy: Array, sell: Array, expect: Callable[[Array], Array], factor: float = 1.0
) -> Array:
    """Return the least cost `(nodes,)` of a store, for each node at which the price may start.

    A unit of level costs `buy` and earns `sell`, both `(stages, nodes)`. `expect` maps the next values
    `(nodes, levels)` to their conditional means. Where buy ≥ sell, the value is convex and piecewise linear in the
    level, and the best policy fills up to one level or empties down to another. Each stage's grid holds every kink of
    the value, so the level adds no error.
    """
    levels = np.unique(np.clip(limits.final, 0, limits.capacity))
    value = np.zeros((buy.shape[1], len(levels)))
    for t in reversed(range(len(buy))):
        ahead = factor * expect(value)
        fill_to = levels[(ahead + buy[t][:, None] * levels).argmin(axis=1), None]
        empty_to = levels[(ahead + sell[t][:, None] * levels).argmin(axis=1), None]

        kinks = np.concatenate([levels - limits.rise, levels, levels + limits.fall])
        kinks = np.sort(kinks.clip(0, limits.capacity))
        present = kinks[np.diff(kinks, prepend=-np.inf) > _SAME_LEVEL * limits.capacity]
        target = present.clip(fill_to, empty_to).clip(present - limits.fall, present + limits.rise)
        change = target - present
        value = change * np.where(change > 0, buy[t][:, None], sell[t][:, None]) + _interpolate(levels, ahead, target)
        levels = present
    return _interpolate(levels, value, np.full((len(value), 1), limits.start))[:, 0]


def _interpolate(levels: Array, values: Array, points: Array) -> Array:
    """Interpolate each row of `values` `(nodes, levels)` linearly, at that row of `points`."""
    position = np.interp(points, levels, np.arange(len(levels)))
    left = position.astype(int)
    at_left = np.take_along_axis(values, left, axis=1)
    at_right = np.take_along_axis(values, np.minimum(left + 1, len(levels) - 1), axis=1)
    return at_left + (position - left) * (at_right - at_left)


def plant_cost(chain: Chain, margins: Array, output: float, start_cost: float, least_hours: int) -> float:
    """Return the least cost of a plant that is off at first, and earns output * (margins[t] + node) while it runs."""
    value = np.zeros((len(chain.nodes), least_hours + 1))
    after_running = np.minimum(np.arange(least_hours + 1) + 1, least_hours)
    for margin in margins[::-1]:
        ahead = chain.matrix @ value
        value = ahead[:, after_running] - output * (margin + chain.nodes[:, None])
        value[:, 0] = np.minimum(value[:, 0] + start_cost, ahead[:, 0])
        value[:, -1] = np.minimum(value[:, -1], ahead[:, 0])
    return float(value[chain.start, 0])


def dual_maximum(dual: Callable[[float], float], lower: float, upper: float) -> tuple[float, float]:
    """Return the greatest value of a concave function of one multiplier, and that multiplier."""
    options = {"xatol": 1e-6 * (upper - lower)}
    best = optimize.minimize_scalar(lambda multiplier: -dual(multiplier), bounds=(lower, upper), options=options)
    return float(-best.fun), float(best.x)
