"""Further models in discrete time, each of which tries one more feature of a solver.

Each has `optimum`, good to 0.02% unless it says otherwise, and a method `reference` that computes it with none of
socpkit's solvers. With constraints there is a `multiplier` too, and `reference` returns both. A larger `fineness`
gives a finer grid. The stores and reservoirs are in `_more_stores.py`.
"""

import math
from typing import Any

import numpy as np
from scipy import optimize, signal, stats

import socpkit
from benchmarks._decision_oracles import normal_chain, plant_cost
from benchmarks._decisions import Plant, Put
from socpkit import Choice, Discount, Integers
from socpkit._core.types import Array


class Swing(socpkit.DiscreteTimeProblem):
    """The right to buy one unit at 20 on at most 10 of 30 days, and the duty to do so on at least 4."""

    optimum = -32.13
    horizon = 30
    state_names = ("taken", "log_price")
    initial_state = (0, 0.0)
    state_space = (Integers(0, 10), None)
    terminal_space = (Integers(4, 10), None)
    control_space = Choice([0, 1])
    discount = Discount(factor=0.9995)
    shock = stats.norm(0, 0.1)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + u[:, 0], 0.9 * y[:, 1] + shock[:, 0]])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return 20 * (1 - np.exp(y[:, 1])) * u[:, 0]

    def reference(self, fineness: float = 32) -> float:
        chain = normal_chain(0.0, 0.9, 0.1, self.horizon, fineness)
        exercise = 20 * (1 - np.exp(chain.nodes[:, None]))
        value = np.zeros((len(chain.nodes), 11))
        for days_left in range(self.horizon):
            ahead = 0.9995 * chain.matrix @ value
            waiting = np.where(np.arange(11) + days_left >= 4, ahead, np.inf)
            value = np.column_stack([np.minimum(waiting[:, :-1], exercise + ahead[:, 1:]), ahead[:, -1]])
        return float(value[chain.start, 0])


class FixedCostInventory(socpkit.DiscreteTimeProblem):
    """Any order costs 64, plus 1 a unit, and its bound is far above the best order of about 35. Demand is gamma."""

    optimum = 953.118
    horizon = 20
    initial_state = 0.0
    control_lower = 0.0
    control_upper = 1000.0
    shock: Any = stats.gamma(4, scale=2.5)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return y + u - shock

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.where(u > 0, 64 + u, 0) + self._stock_cost(y + u - shock)

    def _stock_cost(self, left: Array) -> Array:
        return np.maximum(left, 0) + 9 * np.maximum(-left, 0)

    def reference(self, fineness: int = 50) -> float:
        """Work on stocks from -200 to 200, with `fineness` nodes in a unit. Below those, one always orders."""
        demands = np.arange(100 * fineness + 1) / fineness
        chances = np.diff(self.shock.cdf(demands + 0.5 / fineness), prepend=0)
        left = np.arange(-300 * fineness, 200 * fineness + 1) / fineness
        stocks = left[len(demands) - 1 :]
        value = np.zeros(len(left))
        for _ in range(self.horizon):
            after_order = stocks + signal.fftconvolve(self._stock_cost(left) + value, chances, mode="valid")
            best_above = np.minimum.accumulate(after_order[::-1])[::-1]
            value = np.pad(np.minimum(after_order, 64 + best_above), (len(demands) - 1, 0), mode="edge") - left
        return float(np.interp(self.initial_state, left, value))


class PoissonInventory(FixedCostInventory):
    """The same under Poisson demand. The order may be any real number, but the best is whole. The optimum is exact."""

    optimum = 912.089955
    shock = stats.poisson(10)


class YearPlant(socpkit.DiscreteTimeProblem):
    """`Plant` over the 8,760 hours of a year, with a seasonal margin and no cap on emissions."""

    optimum = -3506852.0
    horizon = 8760
    state_names = Plant.state_names
    initial_state = Plant.initial_state
    state_space = Plant.state_space
    control_space = Plant.control_space
    shock = Plant.shock
    control_lower = Plant.control_lower
    transition = Plant.transition

    def _margin(self, t: Any) -> Any:
        return 15 * np.sin(2 * np.pi * (t - 8) / 24) + 8 * np.cos(2 * np.pi * t / 8760) - 4

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] * (2000 * (y[:, 0] == 0) - 100 * (self._margin(t) + y[:, 1]))

    def reference(self, fineness: float = 12) -> float:
        chain = normal_chain(0.0, 0.85, 6, self.horizon, fineness)
        return plant_cost(chain, self._margin(np.arange(self.horizon)), 100, 2000, 4)


class TwoCapPlant(Plant):
    """`Plant` with a second cap, on the mean number of starts. Both bind. The multipliers are good to 1%."""

    optimum = -30493.4
    multiplier = (12.62, 5394.0)
    constraint_upper = (800.0, 1.8)

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([40 * u[:, 0], u[:, 0] * (y[:, 0] == 0)])

    def reference(self, fineness: float = 24) -> tuple[float, Array]:
        chain = normal_chain(0.0, 0.85, 6, self.horizon, fineness)
        margins = 15 * np.sin(2 * np.pi * (np.arange(self.horizon) - 8) / 24)

        def negative_dual(prices: Array) -> float:
            cost = plant_cost(chain, margins - 0.4 * prices[0], 100, 2000 + prices[1], 4)
            return prices @ self.constraint_upper - cost

        best = optimize.minimize(negative_dual, [10, 2000], method="Nelder-Mead", options={"xatol": 0.1, "fatol": 1e-3})
        return float(-best.fun), best.x


class FiniteGrowth(socpkit.DiscreteTimeProblem):
    """Brock and Mirman's growth model with log utility, in which all that is left at the end is consumed."""

    optimum = 14.887648
    horizon = 20
    discount = Discount(factor=0.96)
    initial_state = 1.0
    control_lower = 0.0
    shock: Any = stats.lognorm(0.1)
    elasticity = 0.4

    def control_upper(self, t: int, y: Array) -> Array:
        return y

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return (y - u) ** self.elasticity * shock

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return -np.log(u)

    def terminal_cost(self, y: Array) -> Array:
        return -np.log(y)

    def best_policy(self, t: int, y: Array) -> Array:
        return y / self._weight(t)

    def _weight(self, t: int) -> float:
        """Return B in the value at stage t, which is -A - B log y."""
        return float(((self.elasticity * self.discount.factor) ** np.arange(self.horizon - t + 1)).sum())

    def reference(self) -> float:
        """Return the closed form. The logarithm of the shock has a mean of zero."""
        constant = 0.0
        for t in reversed(range(self.horizon)):
            weight = self._weight(t)
            constant = self.discount.factor * constant - math.log(weight) + (weight - 1) * math.log(1 - 1 / weight)
        return -constant - self._weight(0) * math.log(self.initial_state)


class CakeEating(FiniteGrowth):
    """A cake that neither grows nor meets any shock."""

    optimum = 43.384838
    shock = None
    elasticity = 1.0

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return y - u


class CorrelatedPut(Put):
    """A Bermudan put on the worse of two assets, whose volatilities are 0.2 and 0.3 with a correlation of 0.6."""

    optimum = -9.69667
    horizon = 8
    initial_state = (100.0, 105.0)
    discount = Discount(rate=0.06 / 8)
    shock = stats.multivariate_normal(np.array([0.04, 0.015]) / 8, np.array([[0.04, 0.036], [0.036, 0.09]]) / 8)

    def terminal_cost(self, y: Array) -> Array:
        return -np.maximum(100 - y.min(axis=1), 0)

    def reference(self, fineness: float = 24) -> float:
        """Work on two independent random walks, of which the logarithms of the prices are linear functions."""
        walk = normal_chain(0.0, 1.0, 1.0, self.horizon, fineness)
        pairs = np.stack(np.meshgrid(walk.nodes, walk.nodes, indexing="ij"), axis=-1).reshape(-1, 2)
        variances, axes = np.linalg.eigh(self.shock.cov)
        prices = self.initial_state * np.exp(pairs @ (axes * np.sqrt(variances)).T)
        value = np.zeros(walk.matrix.shape)
        for t in reversed(range(self.horizon + 1)):
            stop = self.terminal_cost(prices * np.exp(t * self.shock.mean)).reshape(value.shape)
            value = np.minimum(stop, math.exp(-self.discount.rate) * walk.matrix @ value @ walk.matrix.T)
        return float(value[walk.start, walk.start])
