"""Models with no end whose optima come from value iteration on a fine grid.

Each has `optimum`, good to 0.005%, and a method `reference` that computes it with none of socpkit's solvers. With a
constraint there is a `multiplier` too, and `reference` returns both. A larger `fineness` gives a finer grid.
"""

import math
from typing import Any

import numpy as np
from scipy import stats

import socpkit
from benchmarks._decision_oracles import dual_maximum, normal_chain
from benchmarks._endless_oracles import iterated_cost
from socpkit import Choice, Discount, Interval
from socpkit._core.types import Array


class SeasonalStore(socpkit.DiscreteTimeProblem):
    """A store that trades for ever on a daily cycle of 12 prices plus an AR(1) deviation.

    The best levels are multiples of 0.5, so only the deviation needs a grid.
    """

    optimum = -8677.33
    horizon = math.inf
    period = 12
    discount: Discount | None = Discount(factor=0.999)
    state_names = ("level", "price_deviation")
    initial_state = (2.0, 0.0)
    state_space = (Interval(0, 4), None)
    control_lower = -1.5
    control_upper = 1.5
    shock = stats.norm(0, 8)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + u[:, 0], 0.8 * y[:, 1] + shock[:, 0]])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        price = 70 + 20 * np.sin(2 * np.pi * t / 12) + y[:, 1]
        return price * np.where(u[:, 0] > 0, u[:, 0] / 0.92, u[:, 0] * 0.92)

    def reference(self, fineness: float = 24) -> float:
        chain = normal_chain(0.0, 0.8, 8, 100, fineness)
        levels = np.linspace(0, 4, 9)
        change = (levels[:, None] - levels)[:, :, None]  # (next level, level, 1)
        traded = np.where(change > 0, change / 0.92, change * 0.92)
        barred = np.where(np.abs(change) > 1.5, np.inf, 0)
        factor = 1.0 if self.discount is None else self.discount.factor

        def step(t: int, value: Array) -> Array:
            prices = 70 + 20 * math.sin(2 * math.pi * t / 12) + chain.nodes
            return (traded * prices + barred + factor * (value @ chain.matrix.T)[:, None]).min(axis=0)

        return iterated_cost(step, (9, len(chain.nodes)), (4, chain.start), factor, self.period)


class MeanSeasonalStore(SeasonalStore):
    """The same, for the long-run mean cost of a stage."""

    optimum = -8.69342
    discount = None


class SeasonalHydro(socpkit.DiscreteTimeProblem):
    """Monthly releases for ever, with a seasonal lognormal inflow and spill. Levels and releases share one grid."""

    optimum = -133261.5
    horizon = math.inf
    period = 12
    discount = Discount(factor=0.995)
    initial_state = 60.0
    state_space = Interval(0, 100)
    control_lower = 0.0

    def shock(self, t: int) -> Any:
        return stats.lognorm(0.5, scale=16 + 12 * np.sin(2 * np.pi * (t - 2) / 12))

    def control_upper(self, t: int, y: Array) -> Array:
        return np.minimum(y, 30.0)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.minimum(y - u + shock, 100.0)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        price = 45 + 15 * np.cos(2 * np.pi * t / 12)
        return -(price - u / 2) * u

    def reference(self, fineness: int = 4) -> Any:
        return self._least_cost(fineness, level_price=0.0)

    def _least_cost(self, fineness: int, level_price: float) -> float:
        """Return the optimum if each unit of the level also costs `level_price` in each stage."""
        nodes = np.arange(100 * fineness + 1)
        levels = nodes / fineness
        releases = nodes[: 30 * fineness + 1, None]
        kept = nodes - releases
        barred = np.where(kept < 0, np.inf, 0)
        costs = [self.stage_cost(t, levels, releases / fineness, levels) + barred for t in range(12)]
        upper_edges = np.append((nodes[:-1] + 0.5) / fineness, np.inf)
        matrices = [np.diff(self.shock(t).cdf(upper_edges - levels[:, None]), prepend=0) for t in range(12)]

        def step(t: int, value: Array) -> Array:
            return level_price * levels + (costs[t] + 0.995 * (matrices[t] @ value)[kept]).min(axis=0)

        return iterated_cost(step, nodes.shape, 60 * fineness, 0.995, self.period)


class FlooredHydro(SeasonalHydro):
    """The same, with a floor on the discounted total of the level, which asks for a level of 65 on average."""

    optimum = -129988.0
    multiplier = -2.724
    constraint_lower = 65 / (1 - 0.995)

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return y

    def reference(self, fineness: int = 4) -> tuple[float, float]:
        return dual_maximum(lambda price: self._least_cost(fineness, price) - price * self.constraint_lower, -10, 0)


class PerpetualPut(socpkit.DiscreteTimeProblem):
    """A put that never expires, and may be exercised once a quarter. The grid is even in the logarithm of the price."""

    optimum = -4.15739
    horizon = math.inf
    initial_state = 40.0
    control_space = Choice([0, 1])
    discount = Discount(rate=0.06 / 4)
    shock = stats.norm((0.06 - 0.2**2 / 2) / 4, 0.2 / math.sqrt(4))

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return y * np.exp(shock)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return -u * np.maximum(40 - y, 0)

    def ends(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] == 1

    def reference(self, fineness: int = 40) -> float:
        spacing = self.shock.std() / fineness
        exercise = -np.maximum(40 - 40 * np.exp(spacing * np.arange(-15 * fineness, 45 * fineness)), 0)
        weights = self.shock.pdf(spacing * np.arange(-7 * fineness, 7 * fineness + 1))
        factor = math.exp(-self.discount.rate)

        def step(t: int, value: Array) -> Array:
            ahead = np.correlate(np.pad(value, 7 * fineness, mode="edge"), weights / weights.sum())
            return np.minimum(exercise, factor * ahead)

        return iterated_cost(step, exercise.shape, 15 * fineness, factor)


class Saving(socpkit.DiscreteTimeProblem):
    """Consume out of the cash in hand, with a lognormal labour income and no borrowing.

    By Carroll's method of endogenous grid points, which inverts the first-order condition on a grid of savings.
    """

    optimum = 24.4544
    horizon = math.inf
    discount = Discount(factor=0.96)
    initial_state = 1.0
    control_lower = 0.0
    shock = stats.lognorm(0.3)

    def control_upper(self, t: int, y: Array) -> Array:
        return y

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return 1.03 * (y - u) + shock

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return 1 / u

    def reference(self, fineness: int = 8) -> float:
        savings = 60 * np.linspace(0, 1, 100 * fineness) ** 3
        scores = np.linspace(-6, 6, 12 * fineness + 1)
        weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
        next_cash = 1.03 * savings + np.exp(0.3 * scores[:, None])

        def saved(cash: Array, chosen_at: Array) -> Array:
            return np.interp(cash, chosen_at, savings)

        chosen_at = 2 * savings + 1  # the cash in hand at which each saving is best
        change = math.inf
        while change > 1e-9:
            previous = chosen_at
            chosen_at = savings + (0.96 * 1.03 * weights @ (next_cash - saved(next_cash, previous)) ** -2) ** -0.5
            change = np.abs(chosen_at - previous).max()

        next_savings = saved(next_cash, chosen_at)
        next_cost = weights @ (1 / (next_cash - next_savings))

        def step(t: int, ahead: Array) -> Array:
            return next_cost + 0.96 * weights @ np.interp(next_savings, savings, ahead)

        first = saved(self.initial_state, chosen_at)
        above = np.searchsorted(savings, first, side="right")
        pair = [above - 1, above]
        ahead = np.interp(first, savings[pair], iterated_cost(step, savings.shape, pair, 0.96))
        return float(1 / (self.initial_state - first) + 0.96 * ahead)


MODELS = (SeasonalStore, MeanSeasonalStore, SeasonalHydro, FlooredHydro, PerpetualPut, Saving)
