"""Small models for the tests of regression and of the bound. Those with several factors add them up to one price."""

import numpy as np
from scipy import stats

import socpkit
from benchmarks._decision_oracles import StoreLimits, normal_chain, store_costs
from socpkit import Choice, Integers, Interval


class Store(socpkit.DiscreteTimeProblem):
    """Eight hours of a battery, whose price deviation is the sum of some `factors`."""

    horizon = 8
    control_lower = -1.5
    control_upper = 1.5

    def __init__(self, factors=1, final=(0, 4), deviation=8.0, swing=20.0):
        self.final = final
        self.deviation = deviation
        self.usual_prices = 50 + swing * np.sin(np.arange(self.horizon))
        self.initial_state = [2.0] + [0.0] * factors
        self.state_space = [Interval(0, 4)] + [None] * factors
        self.terminal_space = [Interval(*final)] + [None] * factors
        self.shock = [stats.norm(0, deviation / factors**0.5)] * factors

    def transition(self, t, y, u, shock):
        return np.column_stack([y[:, 0] + u[:, 0], 0.7 * y[:, 1:] + shock])

    def stage_cost(self, t, y, u, shock):
        price = self.usual_prices[t] + y[:, 1:].sum(axis=1)
        return price * np.where(u[:, 0] > 0, u[:, 0] / 0.9, u[:, 0] * 0.9)

    def least_cost(self, start=2.0):
        chain = normal_chain(0.0, 0.7, self.deviation, self.horizon, 24)
        prices = self.usual_prices[:, None] + chain.nodes
        limits = StoreLimits(4, 1.5, 1.5, start, self.final)
        return store_costs(limits, prices / 0.9, prices * 0.9, chain.matrix.dot)[chain.start]


class Offers(socpkit.DiscreteTimeProblem):
    """One of five independent offers is accepted. Each is the sum of three normal numbers, with a unit variance."""

    horizon = 5
    control_space = Choice([0, 1])
    shock = initial_state = [stats.norm(0, 3**-0.5)] * 3

    def transition(self, t, y, u, shock):
        return shock

    def stage_cost(self, t, y, u, shock):
        return -u[:, 0] * (10 + y.sum(axis=1))

    def terminal_cost(self, y):
        return np.full(len(y), -10.0)

    def ends(self, t, y, u, shock):
        return u == 1

    @staticmethod
    def least_cost(offers=5):
        """E max(Z, v) = φ(v) + v Φ(v)."""
        value = 0.0
        for _ in range(offers):
            value = stats.norm.pdf(value) + value * stats.norm.cdf(value)
        return -10 - value


class AgingOffers(Offers):
    """The same with an age, which no control moves. Its limit forces a choice among the first three offers."""

    initial_state = [0, *Offers.shock]
    state_space = [Integers(0, 2), None, None, None]

    def transition(self, t, y, u, shock):
        return np.column_stack([y[:, 0] + 1, shock])

    def stage_cost(self, t, y, u, shock):
        return super().stage_cost(t, y[:, 1:], u, shock)

    @staticmethod
    def least_cost():
        return Offers.least_cost(2)  # The third must be taken, and is worth as much as none.


class Threshold(socpkit.DiscreteTimeProblem):
    """Each unit of a level earns 1 on average at the second stage, but beyond a `threshold` there is a `charge`."""

    horizon = 2
    initial_state = 0.0
    state_space = Interval(0, 1)
    control_lower = 0.0
    control_upper = 1.0
    shock = socpkit.Samples([-0.5, 0.5])

    def __init__(self, threshold, charge):
        self.threshold = threshold
        self.charge = charge

    def transition(self, t, y, u, shock):
        return u

    def stage_cost(self, t, y, u, shock):
        return -y * (1 + shock) + self.charge(y - self.threshold)


CHARGES = {
    "kink": lambda excess: 20 * np.maximum(excess, 0),
    "jump": lambda excess: np.where(excess > 0, 5.0, 0.0),
    "wall": lambda excess: np.where(excess > 0, np.inf, 0.0),
}
