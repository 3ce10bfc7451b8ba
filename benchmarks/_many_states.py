"""Models with too many states for a grid, whose optima are published or are those of a model with one price.

In the latter, the states add up to that price. A solver is not told so. Each model has `optimum`, its least expected
cost, and each family maps a seed to `(problem, optimum)`.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

import socpkit
from benchmarks import _decision_families as families
from benchmarks._decision_oracles import normal_chain, stopping_cost
from benchmarks._decisions import Battery, MaxCall, Plant, Put
from benchmarks._finite_decisions import awkward_unit
from socpkit import Choice, Discount, Integers, Interval
from socpkit._core.types import Array

_FINENESS = 24  # of the chains, which gives their optima to about 0.002%


class MaxCall5(MaxCall):
    """The call on the best of five assets."""

    def __init__(self) -> None:
        super().__init__(5)


class MaxCall10(MaxCall):
    """The call on the best of ten assets."""

    def __init__(self) -> None:
        super().__init__(10)


class FactorBattery(Battery):
    """Six factors add up to `Battery`'s price deviation."""

    state_names = None
    initial_state = (2.0, 0, 0, 0, 0, 0, 0)
    state_space = (Interval(0, 4), *[None] * 6)
    shock = [stats.norm(0, 8 * math.sqrt(share / 21)) for share in range(1, 7)]

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + u[:, 0], 0.9 * y[:, 1:] + shock])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return super().stage_cost(t, np.column_stack([y[:, 0], y[:, 1:].sum(axis=1)]), u, shock)


class FactorPlant(Plant):
    """Four factors add up to `Plant`'s price deviation."""

    state_names = None
    initial_state = (0, 0, 0, 0, 0)
    state_space = (Integers(0, 4), *[None] * 4)
    shock = [stats.norm(0, 3)] * 4

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([u[:, 0] * np.minimum(y[:, 0] + 1, 4), 0.85 * y[:, 1:] + shock])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return super().stage_cost(t, np.column_stack([y[:, 0], y[:, 1:].sum(axis=1)]), u, shock)


class Basket(Put):
    """A put on the geometric mean of twelve correlated assets, with monthly dates. That mean is itself lognormal."""

    horizon = 12
    initial_state = [100.0] * 12
    discount = Discount(rate=0.05 / 12)

    def __init__(self) -> None:
        deviations = np.linspace(0.15, 0.35, 12) / math.sqrt(12)
        covariance = (0.2 + 0.8 * np.eye(12)) * np.outer(deviations, deviations)
        means = 0.05 / 12 - deviations**2 / 2
        self.shock = stats.multivariate_normal(means, covariance)
        chain = normal_chain(0.0, 1.0, math.sqrt(covariance.mean()), self.horizon, _FINENESS, means.mean())
        payoffs = np.maximum(100 - 100 * np.exp(chain.nodes), 0)
        self.optimum = stopping_cost(chain, -payoffs, 0.0, math.exp(-0.05 / 12), self.horizon)

    def terminal_cost(self, y: Array) -> Array:
        return -np.maximum(100 - np.exp(np.log(y).mean(axis=1)), 0)


class FactorSwing(socpkit.DiscreteTimeProblem):
    """The right to buy at 20 on up to 8 of 30 days. Five factors add up to the logarithm of the price."""

    horizon = 30
    initial_state = (8, 0, 0, 0, 0, 0)
    state_space = (Integers(0, 8), *[None] * 5)
    control_space = Choice([0, 1])
    shock = [stats.norm(0, 0.12 * math.sqrt(share / 15)) for share in range(1, 6)]

    def __init__(self) -> None:
        chain = normal_chain(0.0, 0.9, 0.12, self.horizon, _FINENESS)
        costs = 20 - 20 * np.exp(chain.nodes)
        values = np.zeros((9, len(costs)))
        for _ in range(self.horizon):
            values = values @ chain.matrix.T
            values[1:] = np.minimum(values[1:], values[:-1] + costs)
        self.optimum = float(values[8, chain.start])

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] - u[:, 0], 0.9 * y[:, 1:] + shock])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] * (20 - 20 * np.exp(y[:, 1:].sum(axis=1)))


class Factored(socpkit.DiscreteTimeProblem):
    """A random store or stopping problem, with the normal factor behind its last state split into correlated parts.

    There are 3 to 6 of them, each with a unit and an offset of its own. For a lognormal price they are lognormal too.
    """

    def __init__(self, base: Any, rng: Generator) -> None:
        self.base = base
        parts = int(rng.integers(3, 7))
        self.is_lognormal = getattr(base, "kind", None) in ("put", "call")
        self.units = np.array([awkward_unit(rng) for _ in range(parts)])
        self.offsets = np.zeros(parts) if self.is_lognormal else self.units * rng.choice([0, 1, -41.3], parts)
        loadings = rng.normal(size=(parts, parts)) / 2 + np.eye(parts) + 0.3
        covariance = loadings @ loadings.T
        covariance *= base.deviation**2 / covariance.sum()
        self.shock = stats.multivariate_normal(np.full(parts, getattr(base, "drift", 0.0) / parts), covariance)

        self.controlled = np.size(base.initial_state) - 1
        starts = self._states(np.full((1, parts), base.first_factor / parts))[0]
        self.initial_state = [*np.atleast_1d(base.initial_state)[:-1], *starts]
        for name in ("horizon", "discount", "control_space", "control_lower", "control_upper", "constraint_upper"):
            if hasattr(base, name):
                setattr(self, name, getattr(base, name))
        for name in ("state_space", "terminal_space"):
            if getattr(base, name, None) is not None:
                setattr(self, name, (getattr(base, name)[0], *[None] * parts))

    def _states(self, factors: Array) -> Array:
        return self.units * np.exp(factors) if self.is_lognormal else self.offsets + self.units * factors

    def _factors(self, y: Array) -> Array:
        scaled = (y[:, self.controlled :] - self.offsets) / self.units
        return np.log(scaled) if self.is_lognormal else scaled

    def _next_parts(self, y: Array, shock: Array) -> Array:
        return self._states(self.base.persistence * self._factors(y) + shock)


class FactoredStopping(Factored):
    def _price(self, y: Array) -> Array:
        return self.base._price(self._factors(y).sum(axis=1, keepdims=True))

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self._next_parts(y, shock)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self.base.stage_cost(t, self._price(y), u, shock)

    def terminal_cost(self, y: Array) -> Array:
        return self.base.terminal_cost(self._price(y))

    def ends(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] == 1


class FactoredStore(Factored):
    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + self.base._change(u), self._next_parts(y, shock)])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        factor = self.base.factor_mean + self.base.factor_unit * self._factors(y).sum(axis=1)
        return self.base.stage_cost(t, np.column_stack([y[:, 0], factor]), u, shock)


class FactoredCappedStore(FactoredStore):
    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self.base.stage_constraint(t, y, u, shock)


def factored_stopping(seed: int) -> families.Case:
    base, optimum = families.stopping(seed)
    return FactoredStopping(base, np.random.default_rng([1, seed])), optimum


def factored_store(seed: int) -> families.Case:
    base, optimum = families.store(seed)
    return FactoredStore(base, np.random.default_rng([1, seed])), optimum


def factored_capped_store(seed: int) -> families.ConstrainedCase:
    base, optimum, multiplier = families.capped_store(seed)
    return FactoredCappedStore(base, np.random.default_rng([1, seed])), optimum, multiplier
