"""Feedback problems with known answers."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._library.fields import checked, count, number, positive


@register("regulator")
@attrs.frozen(kw_only=True)
class Regulator(Problem):
    """Steer a noisy point in the plane to the origin. From NeuralSOC."""

    volatility: float = number(0.4)
    penalty: float = positive(50.0)
    feedback: bool = True

    horizon = 1.0
    initial_state = (-3.0, -3.0)
    control_dim = 2

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (u**2).sum(axis=1) / 2

    def terminal_cost(self, y: Array) -> ArrayLike:
        return self.penalty * (y**2).sum(axis=1)

    def exact_solution(self) -> ExactSolution:
        start, end, variance = np.array(self.initial_state), 1 + 1 / (2 * self.penalty), self.volatility**2
        travel = float(start @ start) / (2 * end)
        if not self.feedback:
            return ExactSolution(cost=travel + 2 * self.penalty * variance, control=lambda t: -start / end)
        return ExactSolution(cost=travel + variance * np.log1p(2 * self.penalty), policy=lambda t, y: -y / (end - t))


@register("mean_variance")
@attrs.frozen(kw_only=True)
class MeanVariance(Problem):
    """Markowitz in continuous time: the least variance of final wealth whose mean reaches `target`."""

    rate: float = number(0.06)
    premium: float = number(0.06)
    volatility: float = positive(0.15)
    target: float = number(1.2)

    horizon = 1.0
    initial_state = 1.0
    feedback = True
    state_names = ("wealth",)
    control_names = ("amount in stock",)
    constraint_names = ("mean wealth",)

    @property
    def constraint_lower(self) -> float:
        return self.target

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.rate * y + self.premium * u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility * u

    def terminal_cost(self, y: Array) -> ArrayLike:
        return (y - self.target) ** 2

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y

    def exact_solution(self) -> ExactSolution:
        shortfall, growth = self.target - np.exp(self.rate), np.expm1((self.premium / self.volatility) ** 2)
        lift = max(shortfall, 0) / growth
        gain = self.premium / self.volatility**2
        return ExactSolution(
            cost=shortfall**2 / (growth if shortfall > 0 else 1 + growth),
            multiplier=[-2 * lift],
            policy=lambda t, y: gain * ((self.target + lift) * np.exp(-self.rate * (1 - t)) - y),
        )


@register("merton")
@attrs.frozen(kw_only=True)
class Merton(Problem):
    """Merton's investor, who chooses a share in stock and a rate of consumption, with power utility."""

    rate: float = number(0.01)
    premium: float = number(0.06)
    volatility: float = positive(0.2)
    discount: float = number(0.02)
    power: float = checked(0.7, "a number below 1, other than 0", lambda power: -np.inf < power < 1 and power != 0)
    bequest: float = checked(0.1, "a finite number of at least 0", lambda bequest: 0 <= bequest < np.inf)

    horizon = 1.0
    initial_state = 1.0
    feedback = True
    control_dim = 2
    control_lower = 0.0
    control_upper = (10.0, np.inf)
    state_names = ("wealth",)
    control_names = ("share in stock", "consumption")

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        share, consumption = u.T
        return (self.rate + self.premium * share) * y[:, 0] - consumption

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility * u[:, 0] * y[:, 0]

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return -np.exp(-self.discount * t) * u[:, 1] ** self.power / self.power

    def terminal_cost(self, y: Array) -> ArrayLike:
        return -np.exp(-self.discount) * self.bequest ** (1 - self.power) * y**self.power / self.power

    def exact_solution(self) -> ExactSolution:
        aversion = 1 - self.power
        share = np.clip(self.premium / (aversion * self.volatility**2), 0, self.control_upper[0])
        growth = self.rate + self.premium * share - aversion * (self.volatility * share) ** 2 / 2
        nu = (self.discount - self.power * growth) / aversion

        def annuity(t: float) -> float:
            return (1 + (self.bequest * nu - 1) * np.exp(-nu * (1 - t))) / nu

        return ExactSolution(
            cost=-(annuity(0) ** aversion) / self.power,
            policy=lambda t, y: np.column_stack([np.full(len(y), share), y[:, 0] / annuity(t)]),
        )


@register("log_cost")
@attrs.frozen(kw_only=True)
class LogCost(Problem):
    """Han, Jentzen and E's test in `dim` dimensions. It shows how to supply derivatives."""

    dim: int = count(2)

    horizon = 1.0
    feedback = True

    @property
    def initial_state(self) -> Array:
        return np.zeros(self.dim)

    @property
    def control_dim(self) -> int:
        return self.dim

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return 2 * u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return np.sqrt(2)

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (u**2).sum(axis=1)

    def terminal_cost(self, y: Array) -> ArrayLike:
        return np.log((1 + (y**2).sum(axis=1)) / 2)

    def drift_du(self, t: float, y: Array, u: Array, p: Array) -> ArrayLike:
        return 2 * p

    def running_cost_du(self, t: float, y: Array, u: Array) -> ArrayLike:
        return 2 * u

    def terminal_cost_dy(self, y: Array) -> ArrayLike:
        return 2 * y / (1 + (y**2).sum(axis=1, keepdims=True))

    def exact_solution(self) -> ExactSolution:
        """By the Cole–Hopf transform the cost is -ln E[2 / (1 + |y|²)], where y is the final state with no control."""
        from scipy.stats import chi2

        return ExactSolution(cost=-np.log(chi2(self.dim).expect(lambda square: 2 / (1 + 2 * square))))
