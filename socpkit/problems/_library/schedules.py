"""Small open-loop problems with known answers.

Each tests one thing in a solver for schedules: a nonlinear drift, terminal equalities with a saturating control, or a
control that multiplies the state.
"""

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
    """Bring a nonlinear oscillator with no noise to rest.

    The states are the position x and the velocity v, and the control u is a schedule::

        minimise    ∫ (x² + u²) dt
        subject to  x' = v,                                 x(0) = -5
                    v' = -x + (1.4 - 0.14 v²) v + 4 u,      v(0) = -5

    The horizon is 2.5. The registered name is ``"rayleigh"``.
    """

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
        """Return the optimal cost alone, as the PROPT manual gives it."""
        return ExactSolution(cost=29.37608)


@register("double_integrator")
@attrs.frozen(kw_only=True)
class DoubleIntegrator(Problem):
    """Move a mass by one unit and stop it, with a limited force. The problem is from CTProblems.jl.

    The states are the position x and the velocity v, and the schedule u is the force. There is no noise::

        minimise    ∫ u² / 2 dt
        subject to  x' = v,   x(0) = -1,   x(1) = 0
                    v' = u,   v(0) = 0,    v(1) = 0
                    |u| ≤ limit

    The registered name is ``"double_integrator"``.

    Parameters
    ----------
    limit : float, default 5.0
        The largest force. The move is impossible below 4, and the limit does not bind above 6.
    """

    limit: float = bound(5.0)

    horizon = 1.0
    initial_state = (-1.0, 0.0)
    constraint_lower = 0.0
    constraint_upper = 0.0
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
        """Return the optimum, or None if the limit is 4 or less."""
        if self.limit <= 4:
            return None
        # The force falls linearly within the time `ramp` of t = 1/2, and is at its limit outside that.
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
    """Choose the growth rate of a geometric Brownian motion, so that it follows a target.

    The control u is a schedule. The target z is chosen so that the answer has a closed form::

        minimise    E[ ∫ ((y - z(t))² + u²) / 2 dt ]
        subject to  dy = u y dt + volatility y dW,   y(0) = 1

        z(t) = 1 + (exp(volatility² t) - (1 - t)²) / (1 - t + t² / 2)

    The horizon is 1. The registered name is ``"growth_tracking"``.

    Parameters
    ----------
    volatility : float, default 0.1
        The relative noise in the state.
    """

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
        """Return the optimum. The schedule is ``(1 - t) / (1 - t + t² / 2)``, whatever the volatility."""
        nodes, weights = np.polynomial.legendre.leggauss(32)
        t = (nodes + 1) / 2
        mean = 1 / (1 - t + t**2 / 2)
        # The state's variance is mean² (exp(volatility² t) - 1), and the control is mean (1 - t).
        variance_and_effort = mean**2 * (np.expm1(self.volatility**2 * t) + (1 - t) ** 2)
        squares = (mean - self._target(t)) ** 2 + variance_and_effort
        cost = float(weights @ squares) / 4  # The cost halves the squares, and the weights add up to 2.
        return ExactSolution(cost=cost, control=lambda t: [(1 - t) / (1 - t + t**2 / 2)])
