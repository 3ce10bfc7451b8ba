"""Feedback problems with known optimal policies, which regression on the costate solves badly or slowly.

Each has `steps`, and `best(t, y)`, its optimal policy in continuous time. The methods compute with `xp`, so that the
peer can run the very same model in JAX.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, interpolate, linalg, optimize, special

import socpkit
from socpkit._core.types import Array


class Known(socpkit.Problem):
    feedback = True
    horizon = 1.0
    steps = 40
    multiplier = 0.0
    xp: Any = np

    def best(self, t: float, y: Array) -> Array:
        raise NotImplementedError


class _Investor(Known):
    """With power utility of the first state, which starts at `wealth`."""

    power, wealth = -2.0, 1.0

    def terminal_cost(self, y: Array) -> Array:
        return -(self.xp.maximum(y[:, 0], 0.01 * self.wealth) ** self.power) / self.power


def _backward(growth: Callable[[Array], Array], start: Array, horizon: float) -> Callable[[float], Array]:
    """The solution of an ordinary equation that runs back from the horizon, by time."""
    path = integrate.solve_ivp(
        lambda _, flat: growth(flat.reshape(start.shape)).ravel(),
        (0, horizon),
        start.ravel(),
        rtol=1e-10,
        atol=1e-12,
        dense_output=True,
    ).sol
    return lambda t: path(horizon - t).reshape(start.shape)


class Factors(_Investor):
    """Wealth, and Gaussian factors that move the short rate and the prices of risk. The controls are shares of wealth.

    With z = (factors, 1), the value is utility times exp(z Q z / 2), and Q solves Riccati's equation.
    """

    horizon = 2.0
    rates = np.array([1.0, 0.0, 0.03])  # the short rate is rates @ z, and the prices of risk are prices @ z
    prices = np.array([[0.0, 1.0, 0.35], [0.0, 0.0, -0.15], [0.0, 0.0, 0.0]])
    assets = np.array([[0.2, 0.0, 0.0], [0.0, -0.08, 0.0]])
    reversion = np.array([0.3, 0.5])
    shocks = np.array([[0.0, 0.015, 0.0], [-0.2, 0.0, 0.15]])

    def __init__(self, wealth: float = 1.0) -> None:
        self.wealth, size = wealth, len(self.rates)
        self.initial_state = np.r_[wealth, np.zeros(size - 1)]
        self.control_dim, self.noise_dim = self.assets.shape
        self._hedge = np.linalg.solve(self.assets @ self.assets.T, self.assets)
        decay, last = np.r_[self.reversion, 0.0], np.eye(size)[-1]

        def growth(form: Array) -> Array:
            moved = self.shocks.T @ form[:-1]
            rewards, earned = self.prices + moved, self.power * np.outer(last, self.rates)
            total = self.power / (1 - self.power) * rewards.T @ self.assets.T @ self._hedge @ rewards
            total += moved.T @ moved + earned + earned.T - (decay + decay[:, None]) * form
            return total + np.outer(last, last) * np.trace(moved[:, :-1] @ self.shocks)

        self._form = _backward(growth, np.zeros((size, size)), self.horizon)

    def amounts(self, y: Array, u: Array) -> Array:
        return y[:, :1] * u

    def drift(self, t: float, y: Array, u: Array) -> Array:
        x = y[:, 1:]
        gain = ((self.amounts(y, u) @ self.assets) * (self.prices[:, -1] + x @ self.prices[:, :-1].T)).sum(axis=1)
        return self.xp.column_stack([y[:, 0] * (self.rates[-1] + x @ self.rates[:-1]) + gain, -x * self.reversion])

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        factors = self.xp.broadcast_to(self.shocks, (len(y), *self.shocks.shape))
        return self.xp.concatenate([(self.amounts(y, u) @ self.assets)[:, None], factors], axis=1)

    def best(self, t: float, y: Array) -> Array:
        rewards = self.prices + self.shocks.T @ self._form(t)[:-1]
        return np.column_stack([y[:, 1:], np.ones(len(y))]) @ rewards.T @ self._hedge.T / (1 - self.power)


class RandomFactors(Factors):
    """So many factors, with three assets and as many Brownian motions as that takes."""

    def __init__(self, factors: int = 5, seed: int = 0, wealth: float = 1.0) -> None:
        rng, motions = np.random.default_rng(seed), max(factors + 1, 3)
        self.rates = np.r_[rng.normal(0, 0.02, factors), 0.03]
        self.prices = np.column_stack([rng.normal(0, 0.6 / factors**0.5, (motions, factors)), np.full(motions, 0.2)])
        self.assets = 0.18 * np.eye(3, motions) + rng.normal(0, 0.04, (3, motions))
        self.reversion = rng.uniform(0.2, 1.0, factors)
        self.shocks = rng.normal(0, 0.3 / motions**0.5, (factors, motions))
        super().__init__(wealth)


class MeanVariance(Factors):
    """The least variance of final wealth for a given mean, in that market at a fixed rate. The controls are amounts."""

    horizon, power = 1.0, 2.0
    rates = np.array([0.0, 0.0, 0.03])

    def __init__(self, wealth: float = 1.0, target: float = 1.2) -> None:
        super().__init__(wealth)
        discount, growth = np.exp(-self.rates[-1] * self.horizon), np.exp(self._form(0)[-1, -1] / 2)
        self.constraint_lower = target * wealth
        self._aim = wealth * (target - discount * growth) / (1 - discount**2 * growth)
        self.multiplier = 2 * (self.constraint_lower - self._aim)

    def amounts(self, y: Array, u: Array) -> Array:
        return u

    def terminal_cost(self, y: Array) -> Array:
        return (y[:, 0] - self.constraint_lower) ** 2

    def terminal_constraint(self, y: Array) -> Array:
        return y[:, 0]

    def best(self, t: float, y: Array) -> Array:
        return super().best(t, y) * (y[:, :1] - self._aim * np.exp(self.rates[-1] * (t - self.horizon)))


class NoShort(_Investor):
    """One state and many bounded controls: shares in correlated assets. The best shares are constant."""

    power, rate, control_lower = -1.0, 0.02, 0.0

    def __init__(self, assets: int = 6, cap: float = np.inf, seed: int = 1, wealth: float = 1.0) -> None:
        rng = np.random.default_rng(seed)
        self.control_dim, self.noise_dim, self.control_upper = assets, assets, cap
        self.initial_state = self.wealth = wealth
        self.assets = np.linalg.cholesky(0.02 * (1 + np.eye(assets))) * rng.uniform(0.7, 1.5, (assets, 1))
        self.excess = rng.uniform(0.0, 0.12, assets)
        prices = np.linalg.solve(self.assets, self.excess) / (1 - self.power)
        self._shares = optimize.lsq_linear(self.assets.T, prices, (0, cap), "bvls").x

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return y * (self.rate + u @ self.excess)[:, None]

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        return (y * (u @ self.assets))[:, None]

    def best(self, t: float, y: Array) -> Array:
        return np.tile(self._shares, (len(y), 1))


class Heston(_Investor):
    """A share of wealth in a stock whose variance is a square-root process. The best share is Liu's (2007)."""

    horizon, noise_dim, initial_state = 2.0, 2, (1.0, 0.04)
    rate, premium, reversion, mean, swing, correlation = 0.02, 3.0, 2.0, 0.04, 0.35, -0.7

    def __init__(self) -> None:
        def growth(slope: Array) -> Array:
            reward = self.premium + self.correlation * self.swing * slope
            return (self.power / (1 - self.power) * reward**2 + (self.swing * slope) ** 2) / 2 - self.reversion * slope

        self._slope = _backward(growth, np.zeros(1), self.horizon)

    def drift(self, t: float, y: Array, u: Array) -> Array:
        excess = self.premium * self.xp.maximum(y[:, 1], 1e-8) * u[:, 0]
        return self.xp.column_stack([y[:, 0] * (self.rate + excess), self.reversion * (self.mean - y[:, 1])])

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        root = self.xp.sqrt(self.xp.maximum(y[:, 1:], 1e-8))
        mix = self.swing * np.array([self.correlation, np.sqrt(1 - self.correlation**2)])
        return self.xp.stack([y[:, :1] * u * root * np.array([1.0, 0.0]), root * mix], axis=1)

    def best(self, t: float, y: Array) -> Array:
        return np.full((len(y), 1), (self.premium + self.correlation * self.swing * self._slope(t)) / (1 - self.power))


class Wells(Known):
    """Push several rotated coordinates over barriers. They separate, and Cole and Hopf's transform solves each."""

    barrier, penalty, steps = 0.5, 2.0, 50

    def __init__(self, dim: int = 10, seed: int = 2) -> None:
        self.control_dim = dim
        self.turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, dim)))[0]
        self.initial_state = -np.ones(dim) @ self.turn.T
        z, times = np.linspace(-3, 3, 301), np.linspace(0, self.horizon, 201)
        spread, pull = 0.5 / 0.02**2, self.force(z) / 0.04
        generator = np.diag((spread + pull)[:-1], 1) + np.diag((spread - pull)[1:], -1)
        step = linalg.expm((generator - np.diag(generator.sum(axis=1))) * times[1])
        values = [np.exp(-self.penalty * (z - 1) ** 2)]
        for _ in times[1:]:
            values.insert(0, step @ values[0])
        push = np.gradient(np.log(values), z, axis=1)
        self._push = interpolate.RegularGridInterpolator((times, z), push, bounds_error=False, fill_value=None)

    def force(self, z: Array) -> Array:
        return -4 * self.barrier * z * (z**2 - 1)

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return u + self.force(y @ self.turn) @ self.turn.T

    def diffusion(self, t: float, y: Array, u: Array) -> float:
        return 1.0

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        return (u**2).sum(axis=1) / 2

    def terminal_cost(self, y: Array) -> Array:
        return self.penalty * ((y @ self.turn - 1) ** 2).sum(axis=1)

    def best(self, t: float, y: Array) -> Array:
        return self._push((t, np.clip(y @ self.turn, -2.8, 2.8))) @ self.turn.T


class Chain(Known):
    """Masses joined by springs, all shaken, with a force on every third. The states are positions, then speeds."""

    horizon, steps, price = 3.0, 60, 0.1

    def __init__(self, masses: int = 12) -> None:
        one, none = np.eye(masses), np.zeros((masses, masses))
        springs = 2 * (np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * one)
        self.rates, self.forces = np.block([[none, one], [springs, -0.1 * one]]), np.vstack([none, one])[:, 1::3]
        self.control_dim, self.shaking = self.forces.shape[1], np.repeat([0.0, 0.3], masses)
        self.initial_state = np.r_[np.sin(np.arange(masses)), np.zeros(masses)]

        def growth(form: Array) -> Array:
            pushed = form @ self.forces
            return np.eye(2 * masses) + form @ self.rates + self.rates.T @ form - pushed @ pushed.T / self.price

        self._form = _backward(growth, np.zeros(self.rates.shape), self.horizon)

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return y @ self.rates.T + u @ self.forces.T

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        return self.shaking

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        return (y**2).sum(axis=1) + self.price * (u**2).sum(axis=1)

    def best(self, t: float, y: Array) -> Array:
        return -y @ self._form(t) @ self.forces / self.price


class Hedge(Known):
    """Hold so much stock that one's capital ends near the payoff of a call. The best holding is Black and Scholes's."""

    noise_dim, volatility, strike = 1, 0.25, 100.0
    initial_state = strike, strike * special.erf(volatility / 8**0.5)

    def drift(self, t: float, y: Array, u: Array) -> float:
        return 0.0

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        return self.volatility * self.xp.stack([y[:, :1], y[:, :1] * u], axis=1)

    def terminal_cost(self, y: Array) -> Array:
        return (y[:, 1] - self.xp.maximum(y[:, 0] - self.strike, 0)) ** 2

    def best(self, t: float, y: Array) -> Array:
        spread = self.volatility * np.sqrt(self.horizon - t)
        return special.ndtr(np.log(y[:, :1] / self.strike) / spread + spread / 2)


PROBLEMS: dict[str, Callable[[], Known]] = {
    "two factors": Factors,
    "mean-variance": MeanVariance,
    "6 assets": NoShort,
    "10 wells": Wells,
    "five factors": RandomFactors,
    "15 capped assets": lambda: NoShort(15, cap=0.25),
    "Heston": Heston,
    "20 wells": lambda: Wells(20),
    "chain of 24": Chain,
    "hedge": Hedge,
}


def lagrangian(problem: Known, policy: Any, paths: int) -> float:
    """On fresh paths that all policies share, at the true multiplier."""
    fresh = socpkit.evaluate(problem, policy, steps=problem.steps, paths=paths, seed=99)
    return fresh.cost + problem.multiplier * fresh.constraint.sum()


def gap_closer(problem: Known, paths: int = 2**15) -> Callable[[Any], float]:
    """From a policy to the share that it closes of the gap between doing nothing and the best."""
    idle, best = (lagrangian(problem, policy, paths) for policy in (lambda t, y: 0.0, problem.best))
    return lambda policy: (idle - lagrangian(problem, policy, paths)) / (idle - best)
