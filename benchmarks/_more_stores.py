"""Further stores and reservoirs, with `optimum`, `multiplier` and `reference` as in `_more_decisions.py`."""

from typing import Any

import numpy as np
from scipy import signal, stats

import socpkit
from benchmarks._decision_oracles import StoreLimits, dual_maximum, normal_chain, store_costs
from socpkit import Choice, Integers, Interval, Samples
from socpkit._core.types import Array


class SpillingHydro(socpkit.DiscreteTimeProblem):
    """After SDDP.jl's first tutorial: two real controls move the volume, and fuel meets the rest of a demand of 150.

    The inflow is seen before the decision. The turbine takes at most 120, and a spill costs 5 a unit.
    """

    optimum = 55055.65735
    horizon = 12
    state_names = ("volume", "inflow")
    control_names = ("release", "spill")
    shock = Samples([10, 70, 190], weights=[3, 4, 3])
    initial_state = [150.0, shock]
    state_space = (Interval(0, 200), Choice([10, 70, 190]))
    control_space = (Interval(0, 120), Interval(0, 200))
    fuel_prices = (50, 100, 150, 120, 60, 40, 30, 70, 110, 160, 130, 80)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + y[:, 1] - u[:, 0] - u[:, 1], shock[:, 0]])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self.fuel_prices[t] * (150 - u[:, 0]) + 5 * u[:, 1]

    def reference(self) -> float:
        """Return the exact optimum. The value is piecewise linear, with kinks only at multiples of 10."""
        volumes = np.arange(0, 201, 10)
        outflow = (volumes[:, None] + np.array([10, 70, 190]))[:, :, None] - volumes  # (volume, inflow, next volume)
        release = np.minimum(outflow, 120)
        value = np.zeros(len(volumes))
        for price in self.fuel_prices[::-1]:
            cost = price * (150 - release) + 5 * (outflow - release) + value
            value = np.where((outflow >= 0) & (outflow - release <= 200), cost, np.inf).min(axis=2) @ [0.3, 0.4, 0.3]
        return float(np.interp(150, volumes, value))


def _after_inflow(value: Array, inflow: Any, fineness: int) -> Array:
    """Return the mean of `value` after an inflow that spills at the top. Its first axis has `fineness` nodes a unit."""
    count = len(value)
    chances = np.diff(inflow.cdf((np.arange(count - 1) + 0.5) / fineness), prepend=0, append=1)
    padded = np.concatenate([value, np.repeat(value[-1:], count - 1, axis=0)])
    return signal.fftconvolve(padded, chances[::-1].reshape(-1, *[1] * (value.ndim - 1)), mode="valid", axes=0)


def _before_release(value: Array, costs: Array) -> Array:
    """Return the least of costs[j] + value[i - j] over j ≤ i, for each i on the first axis."""
    best = costs[0] + value
    for j in range(1, len(costs)):
        np.minimum(best[j:], costs[j] + value[:-j], out=best[j:])
    return best


class ChanceReservoir(socpkit.DiscreteTimeProblem):
    """Twelve releases, with a chance of at most 5% that the final level is below 40."""

    optimum = -3118.01
    multiplier = 528.35
    horizon = 12
    initial_state = 60.0
    state_space = Interval(0, 100)
    control_lower = 0.0
    shock = stats.lognorm(0.5, scale=8)
    constraint_measure = socpkit.measures.Probability()
    constraint_upper = 0.05

    def control_upper(self, t: int, y: Array) -> Array:
        return np.minimum(y, 14.0)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.minimum(y - u + shock, 100.0)

    def stage_cost(self, t: int, y: Any, u: Array, shock: Any) -> Array:
        return -(35 + 10 * np.cos(2 * np.pi * t / 12) - u) * u

    def terminal_constraint(self, y: Array) -> Array:
        return 40 - y

    def reference(self, fineness: int = 40) -> tuple[float, float]:
        levels = np.arange(100 * fineness + 1) / fineness
        releases = levels[: 14 * fineness + 1]

        def dual(multiplier: float) -> float:
            ahead = multiplier * (self.shock.cdf(40 - levels) - self.constraint_upper)
            for t in reversed(range(self.horizon)):
                value = _before_release(ahead, self.stage_cost(t, None, releases, None))
                ahead = _after_inflow(value, self.shock, fineness)
            return float(value[60 * fineness])

        return dual_maximum(dual, 0, 5000)


class Cascade(socpkit.DiscreteTimeProblem):
    """Two reservoirs in a row. The upper has a random inflow, and its release reaches the lower one a stage later."""

    optimum = -5995.26
    horizon = 12
    state_names = ("upper", "lower")
    initial_state = (30.0, 10.0)
    state_space = (Interval(0, 60), Interval(0, 25))
    control_dim = 2
    control_lower = 0.0
    shock = stats.lognorm(0.5, scale=7)

    def control_upper(self, t: int, y: Array) -> Array:
        return np.minimum(y, [14.0, 18.0])

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        upper = y[:, 0] - u[:, 0] + shock[:, 0]
        lower = y[:, 1] - u[:, 1] + u[:, 0]
        return np.minimum(np.column_stack([upper, lower]), [60.0, 25.0])

    def _turbine_cost(self, t: int, release: Array) -> Array:
        return -(40 + 15 * np.cos(2 * np.pi * t / 6) - release) * release

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self._turbine_cost(t, u[:, 0]) + 0.6 * self._turbine_cost(t, u[:, 1])

    def reference(self, fineness: int = 8) -> float:
        """Minimise over the upper release for each amount that the lower reservoir keeps, and then over the lower."""
        value = np.zeros((60 * fineness + 1, 25 * fineness + 1))
        rows, columns = value.shape
        for t in reversed(range(self.horizon)):
            costs = self._turbine_cost(t, np.arange(18 * fineness + 1) / fineness)
            ahead = np.pad(_after_inflow(value, self.shock, fineness), [(0, 0), (0, 14 * fineness)], mode="edge")
            best = np.full(value.shape, np.inf)
            for j in range(14 * fineness + 1):
                np.minimum(best[j:], costs[j] + ahead[: rows - j, j : j + columns], out=best[j:])
            value = _before_release(best.T, 0.6 * costs).T
        return float(value[30 * fineness, 10 * fineness])


class _Trader(socpkit.DiscreteTimeProblem):
    """A store of 4 units whose first state is its level. It loses 8% each way. Subclasses give the price."""

    horizon = 48
    control_lower = -1.5
    control_upper = 1.5

    def _price(self, t: int, factors: Array) -> Array:
        raise NotImplementedError

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self._price(t, y[:, 1:]) * np.where(u[:, 0] > 0, u[:, 0] / 0.92, u[:, 0] * 0.92)

    def _least_costs(self, factors: Array, expect: Any, toll: float = 0.0) -> Array:
        """Return the optimum from each row of `factors`, if each unit that leaves the store also pays a `toll`."""
        prices = np.array([self._price(t, factors) for t in range(self.horizon)])
        limits = StoreLimits(4, self.control_upper, -self.control_lower, self.initial_state[0])
        return store_costs(limits, prices / 0.92, prices * 0.92 - toll, expect)


class MarkovStore(_Trader):
    """The price follows a Markov chain of four regimes, and the rates share no round lattice. The optimum is exact."""

    optimum = -475.884252
    state_names = ("level", "regime")
    initial_state = (1.0, 1)
    state_space = (Interval(0, 4), Integers(0, 3))
    control_lower = -1.37
    control_upper = 0.83
    shock = Samples([0, 1, 2, 3])
    chances = np.array([[0.7, 0.3, 0, 0], [0.15, 0.65, 0.18, 0.02], [0, 0.3, 0.6, 0.1], [0, 0.2, 0.5, 0.3]])

    def _price(self, t: int, factors: Array) -> Array:
        return np.array([18.0, 40, 65, 190])[factors[:, 0].astype(int)] * (1 + 0.2 * np.sin(2 * np.pi * t / 24))

    def shock_probabilities(self, t: int, y: Array, u: Array) -> Array:
        return self.chances[y[:, 1].astype(int)]

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + u[:, 0], shock[:, 0]])

    def reference(self) -> float:
        return float(self._least_costs(np.arange(4.0)[:, None], self.chances.dot)[self.initial_state[1]])


class CappedBattery(_Trader):
    """A lognormal price, and a cap on the mean of all that leaves the store."""

    optimum = -339.647
    multiplier = 17.76
    state_names = ("level", "log_price")
    initial_state = (2.0, 0.0)
    state_space = (Interval(0, 4), None)
    shock = stats.norm(0, 0.15)
    constraint_upper = 7.0

    def _price(self, t: int, factors: Array) -> Array:
        return (50 + 20 * np.sin(2 * np.pi * (t - 8) / 24)) * np.exp(factors.sum(axis=1))

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + u[:, 0], 0.9 * y[:, 1] + shock[:, 0]])

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.maximum(-u, 0)

    def reference(self, fineness: float = 32) -> tuple[float, float]:
        chain = normal_chain(0.0, 0.9, 0.15, self.horizon, fineness)

        def dual(toll: float) -> float:
            costs = self._least_costs(chain.nodes[:, None], chain.matrix.dot, toll)
            return costs[chain.start] - toll * self.constraint_upper

        return dual_maximum(dual, 0, 100)


class TwoFactorStore(_Trader):
    """The logarithm of the price has a slow factor and a fast one, so no two of the three states can be merged."""

    optimum = -427.428
    state_names = ("level", "slow", "fast")
    initial_state = (2.0, 0.1, -0.1)
    state_space = (Interval(0, 4), None, None)
    shock = [stats.norm(0, 0.06), stats.norm(0, 0.2)]
    _price = CappedBattery._price

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + u[:, 0], y[:, 1:] * [0.95, 0.5] + shock])

    def reference(self, fineness: float = 10) -> float:
        slow = normal_chain(0.1, 0.95, 0.06, self.horizon, fineness / 4)
        fast = normal_chain(-0.1, 0.5, 0.2, self.horizon, fineness)
        factors = np.stack(np.meshgrid(slow.nodes, fast.nodes, indexing="ij"), axis=-1)

        def expect(value: Array) -> Array:
            over_fast = fast.matrix @ value.reshape(*factors.shape[:2], -1)
            return (slow.matrix @ over_fast.reshape(len(slow.nodes), -1)).reshape(value.shape)

        costs = self._least_costs(factors.reshape(-1, 2), expect)
        return float(costs.reshape(factors.shape[:2])[slow.start, fast.start])
