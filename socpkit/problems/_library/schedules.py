"""Open-loop problems with known answers."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._library.fields import bound, number


@register("rayleigh")
@attrs.frozen
class Rayleigh(Problem):
    """A nonlinear oscillator with no noise, brought to rest. The known cost is from the PROPT manual."""

    horizon = 2.5
    initial_state = (-5.0, -5.0)
    state_names = ("position", "velocity")

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        position, velocity = y.T
        return np.column_stack([velocity, -position + (1.4 - 0.14 * velocity**2) * velocity + 4 * u[:, 0]])

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return 0.0

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y[:, 0] ** 2 + u[:, 0] ** 2

    def exact_solution(self) -> ExactSolution:
        return ExactSolution(cost=29.37608)


@register("double_integrator")
@attrs.frozen(kw_only=True)
class DoubleIntegrator(Problem):
    """Move a mass by one unit and stop it, with a force of at most `limit`. From CTProblems.jl."""

    limit: float = bound(5.0)

    horizon = 1.0
    initial_state = (-1.0, 0.0)
    constraint_lower = constraint_upper = 0.0
    state_names = ("position", "velocity")
    control_names = ("force",)
    constraint_names = ("final position", "final velocity")

    @property
    def control_lower(self) -> float:
        return -self.limit

    @property
    def control_upper(self) -> float:
        return self.limit

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return np.column_stack([y[:, 1], u[:, 0]])

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return 0.0

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u**2 / 2

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y

    def exact_solution(self) -> ExactSolution | None:
        if self.limit <= 4:
            return None
        # The force falls linearly for `ramp` on either side of the middle, and is at its limit outside that.
        peak = min(self.limit, 6.0)
        ramp = np.sqrt(3 / 4 - 3 / peak)
        slope = peak / ramp
        return ExactSolution(
            cost=peak**2 * (1 / 2 - 2 * ramp / 3),
            multiplier=[-slope, slope / 2],
            control=lambda t: [np.clip(slope * (1 / 2 - t), -peak, peak)],
        )


@register("growth_tracking")
@attrs.frozen(kw_only=True)
class GrowthTracking(Problem):
    """Choose the growth rate of a geometric Brownian motion, to follow a target."""

    volatility: float = number(0.1)

    horizon = 1.0
    initial_state = 1.0

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u * y

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility * y

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return ((y - self._target(t)) ** 2 + u**2) / 2

    def _target(self, t: float | Array) -> Array:
        return 1 + (np.exp(self.volatility**2 * t) - (1 - t) ** 2) / (1 - t + t**2 / 2)

    def exact_solution(self) -> ExactSolution:
        points, weights = np.polynomial.legendre.leggauss(32)
        t = (points + 1) / 2
        mean = 1 / (1 - t + t**2 / 2)
        rate = (mean - self._target(t)) ** 2 + mean**2 * (np.expm1(self.volatility**2 * t) + (1 - t) ** 2)
        return ExactSolution(cost=float(weights @ rate) / 4, control=lambda t: [(1 - t) / (1 - t + t**2 / 2)])
