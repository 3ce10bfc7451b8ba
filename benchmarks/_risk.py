"""Problems with path constraints and measures of risk, whose answers are known."""

from collections.abc import Callable

import attrs
import numpy as np
import scipy.optimize
import scipy.stats

import socpkit
from socpkit import ExactSolution
from socpkit._core.types import Array
from socpkit.measures import CVaR, Mean, Probability, Variance

PRICES = (1 + 0.8 * np.sin((np.arange(24) - 9) / 12 * np.pi)).round(3)


@attrs.frozen
class BrysonDenham(socpkit.Problem):
    """With noise, which leaves the mean's optimum alone. It has two masses, three limits from either end of time."""

    path_upper: float = 1 / 9

    horizon = 1.0
    initial_state = (0.0, 1.0)
    constraint_lower = constraint_upper = (0.0, -1.0)

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return np.column_stack([y[:, 1], u[:, 0]])

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        return np.array([0.0, 0.3])

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        return u[:, 0] ** 2 / 2

    def terminal_constraint(self, y: Array) -> Array:
        return y

    def path_constraint(self, t: float, y: Array, u: Array) -> Array:
        return y[:, 0]

    @property
    def mass(self) -> float:
        return 4 / (9 * self.path_upper**2)

    def exact_solution(self) -> ExactSolution:
        return ExactSolution(cost=4 / (9 * self.path_upper), multiplier=[-self.mass / 2, 2 / (3 * self.path_upper)])


class Tracking(socpkit.Problem):
    """dy = u dt + 0.5 dW from 0, towards 2."""

    horizon = 1.0
    initial_state = 0.0

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return u

    def diffusion(self, t: float, y: Array, u: Array) -> float:
        return 0.5

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        return ((y[:, 0] - 2) ** 2 + u[:, 0] ** 2) / 2


class Ceiling(Tracking):
    """A policy whose mean stays below 1. The multiplier has density 1 on `BINDS`."""

    BINDS = 1.316958, 3.069734
    mass = BINDS[1] - BINDS[0]
    horizon = 4.0
    feedback = True
    path_upper = 1.0

    def terminal_cost(self, y: Array) -> Array:
        return y[:, 0] ** 2

    def path_constraint(self, t: float, y: Array, u: Array) -> Array:
        return y

    def exact_solution(self) -> ExactSolution:
        return ExactSolution(cost=4.229475)


class Chance(Tracking):
    """P(y(1) > 1) ≤ 0.05. Posed as a quantile, its multiplier is 0.691074."""

    constraint_upper = 0.05
    constraint_measure = Probability()

    def terminal_constraint(self, y: Array) -> Array:
        return y - 1

    def exact_solution(self) -> ExactSolution:
        density = scipy.stats.norm.pdf(scipy.stats.norm.ppf(0.95)) / 0.5
        return ExactSolution(cost=1.767551, multiplier=[0.691074 / density])


class TailLoss(socpkit.Problem):
    """Growth of wealth, whose worst 5% of outcomes keep 0.8 on average."""

    horizon = 1.0
    initial_state = 1.0
    constraint_upper = -0.8
    constraint_measure = CVaR(tail=0.05)

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return y * (0.03 + 0.15 * u)

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        return 0.2 * y * u

    def terminal_cost(self, y: Array) -> Array:
        return -np.log(y[:, 0])

    def terminal_constraint(self, y: Array) -> Array:
        return -y

    def exact_solution(self) -> ExactSolution:
        return ExactSolution(cost=-0.149892, multiplier=[0.482829], control=lambda t: 0.909596)


def saddle(
    dual: Callable[[float, float], float], thresholds: tuple[float, float], prices: tuple[float, float]
) -> tuple[float, float]:
    """The least over the threshold of the most over the price of `dual(price, threshold)`; and that price."""

    def best(threshold: float) -> scipy.optimize.OptimizeResult:
        return scipy.optimize.minimize_scalar(lambda price: -dual(price, threshold), bounds=prices)

    found = best(scipy.optimize.minimize_scalar(lambda z: -best(z).fun, bounds=thresholds, options={"xatol": 1e-4}).x)
    return -found.fun, found.x


class Insured(TailLoss):
    """As a policy. The market is complete, so the answer is a final wealth for each state price, within the budget."""

    feedback = True

    def exact_solution(self) -> ExactSolution:
        scores, sharpe, tail = np.linspace(-9, 9, 20_001), 0.15 / 0.2, 0.05
        chances = scipy.stats.norm.pdf(scores) * (scores[1] - scores[0])
        deflator = np.exp(-0.03 - sharpe**2 / 2 - sharpe * scores)

        def dual(price: float, z: float) -> float:
            def wealth(shadow: float) -> Array:
                return np.clip(z, 1 / (shadow * deflator), 1 / np.maximum(shadow * deflator - price / tail, 1e-300))

            final = wealth(scipy.optimize.brentq(lambda shadow: chances @ (deflator * wealth(shadow)) - 1, 0.1, 1e3))
            return chances @ (price / tail * np.maximum(z - final, 0) - np.log(final)) + price * (0.8 - z)

        cost, price = saddle(dual, (0.8, 1.0), (0, 5))
        return ExactSolution(cost=cost, multiplier=[price])


@attrs.frozen
class Reservoir(socpkit.Problem):
    """It sells its outflow at a price, and overflows above 8."""

    price: socpkit.Table
    feedback: bool = False

    horizon = 24.0
    initial_state = scipy.stats.uniform(4, 2)
    path_upper, path_measure = 0.05, Probability()
    cost_measure = CVaR(tail=0.1)

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return 1 - u

    def diffusion(self, t: float, y: Array, u: Array) -> float:
        return 0.3

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        return u**2 / 2 - self.price(t) * u

    def path_constraint(self, t: float, y: Array, u: Array) -> Array:
        return y - 8


class MeanAndVariance(socpkit.Problem):
    """Minimise -E y + Var y. A backward recursion would find the time-consistent -1.120455."""

    horizon = 1.0
    initial_state = 1.0
    feedback = True
    cost_measure = Mean() + Variance()

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return 0.03 * y + 0.12 * u

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        return 0.2 * u

    def terminal_cost(self, y: Array) -> Array:
        return -y[:, 0]

    def exact_solution(self) -> ExactSolution:
        return ExactSolution(cost=-1.138787)
