"""Problems with path constraints and measures of risk, whose answers are known."""

import attrs
import numpy as np
import scipy.stats

import socpkit
from socpkit import ExactSolution
from socpkit._core.types import Array
from socpkit.measures import CVaR, Mean, Probability, Variance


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
        return 2 / (9 * self.path_upper**2)

    def exact_solution(self) -> ExactSolution:
        return ExactSolution(cost=4 / (9 * self.path_upper), multiplier=[-self.mass, 2 / (3 * self.path_upper)])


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
    """P(y(1) > 1) ≤ 0.05. `OF_QUANTILE` is the multiplier where that is posed as a quantile."""

    OF_QUANTILE = 0.691074
    constraint_upper = 0.05
    constraint_measure = Probability()

    def terminal_constraint(self, y: Array) -> Array:
        return y - 1

    def exact_solution(self) -> ExactSolution:
        density = scipy.stats.norm.pdf(scipy.stats.norm.ppf(0.95)) / 0.5
        return ExactSolution(cost=1.767551, multiplier=[self.OF_QUANTILE / density])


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
