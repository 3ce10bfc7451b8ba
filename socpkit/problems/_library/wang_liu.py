"""The four examples of Wang and Liu (arXiv 2412.17363), with their exact solutions.

Each bounds the expected integral of the state, E[∫ y dt] ≤ delta. The fields have the paper's symbols: `alpha` scales
the noise, `delta` is the bound, and `mu` shifts the target. Examples 1, 2 and 4 are built so that, with the default
bound, the constraint binds and `mu` is its multiplier.
"""

import functools
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._library.fields import bound, count, number, positive


@register("wang_liu_1")
@attrs.frozen(kw_only=True)
class WangLiu1(Problem):
    """Track a target in several dimensions, with a bound on the integral of each state.

    This is example 1 of Wang and Liu (arXiv 2412.17363). The control is a schedule. For i = 1, ..., `dim`::

        minimise    E[ ∫ Σ ((y_i - z(t) / i)² + u_i²) / 2 dt ],   z(t) = -t³ / 3 + (T² + 2) t + mu
        subject to  dy_i = u_i dt + alpha dW_i,   y_i(0) = 0
                    E[ ∫ y_i dt ] ≤ 5 T⁴ / (12 i)

    The registered name is ``"wang_liu_1"``.

    Parameters
    ----------
    dim : int, default 5
        The number of states, of controls and of constraints.
    alpha : float, default 0.1
        The noise in each state.
    mu : float, default 0.3
        The shift of the target. If it is at least 0, the multiplier of constraint i is `mu` / i.
    horizon : float, default 1.0
        The final time T.

    Examples
    --------
    >>> import socpkit
    >>> from socpkit.problems import WangLiu1
    >>> solution = socpkit.solve(WangLiu1(dim=2), steps=20, paths=100)
    >>> solution.multiplier.round(2).tolist()
    [0.3, 0.15]
    """

    dim: int = count(5)
    alpha: float = number(0.1)
    mu: float = number(0.3)
    horizon: float = positive(1.0)

    @functools.cached_property
    def _scales(self) -> Array:
        """The factors 1 / i `(dim,)`."""
        return 1 / np.arange(1, self.dim + 1)

    @property
    def initial_state(self) -> Array:
        return np.zeros(self.dim)

    @property
    def control_dim(self) -> int:
        return self.dim

    @property
    def constraint_upper(self) -> Array:
        return 5 * self.horizon**4 / 12 * self._scales

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.alpha

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        target = -(t**3) / 3 + (self.horizon**2 + 2) * t + self.mu
        return ((y - target * self._scales) ** 2 + u**2).sum(axis=1) / 2

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y

    def exact_solution(self) -> ExactSolution | None:
        """Return the optimum, ``u_i = (T² - t²) / i``, or None if `mu` is negative."""
        if self.mu < 0:
            return None
        horizon = self.horizon
        scales = self._scales
        # For the first state, these are the integrals of (E[y] - z)² and of u².
        tracking = ((2 * horizon + self.mu) ** 3 - self.mu**3) / 6
        effort = 8 * horizon**5 / 15
        noise_cost = self.dim * (self.alpha * horizon) ** 2 / 4
        return ExactSolution(
            cost=float(scales @ scales) * (tracking + effort) / 2 + noise_cost,
            multiplier=self.mu * scales,
            control=lambda t: (horizon**2 - t**2) * scales,
        )


@register("wang_liu_2")
@attrs.frozen(kw_only=True)
class WangLiu2(Problem):
    """Track a target with a control that also scales the noise.

    This is example 2 of Wang and Liu (arXiv 2412.17363). The control is a schedule. The problem is built around its
    answer ``v(t) = (T - t) / (alpha² (T - t) + 1)``, under which the mean state is z(t), the integral of v / 2::

        minimise    E[ ∫ ((y - z(t) - 1 - mu)² + u²) / 2 dt ]
        subject to  dy = (u - v(t) / 2) dt + alpha u dW,   y(0) = 0
                    E[ ∫ y dt ] ≤ delta

    The registered name is ``"wang_liu_2"``.

    Parameters
    ----------
    alpha : float, default 0.1
        The noise for each unit of the control.
    mu : float, default 0.2
        The shift of the target.
    delta : float, optional
        The bound. By default it is the integral of z, which makes `mu` the multiplier.
    horizon : float, default 1.0
        The final time T.
    """

    alpha: float = number(0.1)
    mu: float = number(0.2)
    delta: float | None = bound(None)
    horizon: float = positive(1.0)

    initial_state = 0.0

    @property
    def constraint_upper(self) -> float:
        return self._integral(self._best_mean) if self.delta is None else self.delta

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u - self._best_control(t) / 2

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.alpha * u

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return ((y - self._best_mean(t) - 1 - self.mu) ** 2 + u**2) / 2

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y

    def exact_solution(self) -> ExactSolution | None:
        """Return the optimum, or None if `delta` is given or `mu` is negative."""
        if self.delta is not None or self.mu < 0:
            return None
        # This is the integral of u², plus that of the variance which u gives the state.
        effort = self._integral(lambda t: (1 + self.alpha**2 * (self.horizon - t)) * self._best_control(t) ** 2)
        return ExactSolution(
            cost=((1 + self.mu) ** 2 * self.horizon + effort) / 2,
            multiplier=[self.mu],
            control=lambda t: [self._best_control(t)],
        )

    def _best_control(self, t: float) -> float:
        """Return v(t)."""
        return (self.horizon - t) / (self.alpha**2 * (self.horizon - t) + 1)

    def _best_mean(self, t: float) -> float:
        """Return z(t)."""
        a = self.alpha**2
        if a < 1e-6:  # The closed form loses its digits here, so use its Taylor series in a.
            return (self.horizon * t - t**2 / 2) / 2 - a * (self.horizon**3 - (self.horizon - t) ** 3) / 6
        return (t / a + np.log1p(-a * t / (a * self.horizon + 1)) / a**2) / 2

    def _integral(self, function: Callable[[float], float]) -> float:
        """Integrate a function of t over the horizon, by Gauss–Legendre quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(32)
        times = (nodes + 1) * self.horizon / 2
        return float(weights @ [function(t) for t in times]) * self.horizon / 2


@register("wang_liu_3")
@attrs.frozen(kw_only=True)
class WangLiu3(Problem):
    """Steer an unstable state with nonlinear noise towards a level, with a bound on its integral.

    This is example 3 of Wang and Liu (arXiv 2412.17363). The control is a schedule::

        minimise    E[ ∫ ((y - 1 - mu)² + u²) / 2 dt ]
        subject to  dy = (y + u) dt + alpha √(1 + y²) dW,   y(0) = 1
                    E[ ∫ y dt ] ≤ delta

    The registered name is ``"wang_liu_3"``.

    Parameters
    ----------
    alpha : float, default 0.1
        The scale of the noise.
    mu : float, default 1.0
        The height of the target above the initial state.
    delta : float, default 1.3415
        The bound.
    horizon : float, default 1.0
        The final time T.
    """

    alpha: float = number(0.1)
    mu: float = number(1.0)
    delta: float = bound(1.3415)
    horizon: float = positive(1.0)

    initial_state = 1.0

    @property
    def constraint_upper(self) -> float:
        return self.delta

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y + u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.alpha * np.sqrt(1 + y**2)

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return ((y - 1 - self.mu) ** 2 + u**2) / 2

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y

    def exact_solution(self) -> ExactSolution:
        """Return the optimum.

        The state's mean and variance obey closed equations. That leaves a linear boundary-value problem for the mean
        and its costate p = -u, which is solved by shooting.
        """

        def end_values(costate: float, multiplier: float) -> Array:
            """Return the final costate, which must be 0, and the integral of the mean."""
            return self._shoot(costate, multiplier)(self.horizon)[1:3]

        # Both are affine in the initial costate and the multiplier, so three shots determine them.
        offset = end_values(0, 0)
        slopes = np.column_stack([end_values(1, 0) - offset, end_values(0, 1) - offset])
        costate, multiplier = np.linalg.solve(slopes, np.array([0, self.delta]) - offset)
        if multiplier < 0:  # The constraint is slack.
            costate = -offset[0] / slopes[0, 0]
            multiplier = 0.0

        trajectory = self._shoot(costate, multiplier)
        cost = float(trajectory(self.horizon)[4])
        return ExactSolution(cost=cost, multiplier=[multiplier], control=lambda t: -trajectory(t)[1:2])

    def _shoot(self, initial_costate: float, multiplier: float) -> Callable[[float], Array]:
        """Return the mean, its costate, its integral, the variance and the cost so far, as a function of t."""
        from scipy.integrate import solve_ivp  # It is slow to import.

        a = self.alpha**2
        target = 1 + self.mu

        def rates(t: float, values: Array) -> list[float]:
            """Return the derivatives in t of those five quantities."""
            mean, p, _, variance, _ = values
            # This is twice the costate of the variance, which has a closed form.
            variance_weight = np.expm1((2 + a) * (self.horizon - t)) / (2 + a)
            return [
                mean - p,
                -(mean - target + multiplier + a * variance_weight * mean + p),
                mean,
                (2 + a) * variance + a * (1 + mean**2),
                ((mean - target) ** 2 + variance + p**2) / 2,
            ]

        start = [self.initial_state, initial_costate, 0, 0, 0]
        return solve_ivp(rates, (0, self.horizon), start, "DOP853", dense_output=True, rtol=1e-12, atol=1e-12).sol


@register("wang_liu_4")
@attrs.frozen(kw_only=True)
class WangLiu4(Problem):
    """Find a policy for a control that costs nothing but the noise that it brings.

    This is example 4 of Wang and Liu (arXiv 2412.17363)::

        minimise    E[ ∫ (y - mu)² / 2 dt ]
        subject to  dy = u dt + alpha u dW
                    E[ ∫ y dt ] ≤ delta

    The registered name is ``"wang_liu_4"``.

    Parameters
    ----------
    alpha : float, default 2.0
        The noise for each unit of the control. It is positive.
    mu : float, default 0.2
        The target.
    delta : float, optional
        The bound. By default it is the one that makes `mu` the multiplier.
    initial_state : float, default 1.0
        The state at t = 0.
    horizon : float, default 1.0
        The final time T.
    feedback : bool, default True
        Whether to find a policy rather than a schedule.
    """

    alpha: float = positive(2.0)
    mu: float = number(0.2)
    delta: float | None = bound(None)
    initial_state: float = number(1.0)
    horizon: float = positive(1.0)
    feedback: bool = True

    @property
    def _decay_integral(self) -> float:
        """The integral of exp(-t / alpha²). Under the optimal policy, both E[y] and E[y²] decay by that factor."""
        return -(self.alpha**2) * np.expm1(-self.horizon / self.alpha**2)

    @property
    def constraint_upper(self) -> float:
        return self.initial_state * self._decay_integral if self.delta is None else self.delta

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.alpha * u

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (y - self.mu) ** 2 / 2

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y

    def exact_solution(self) -> ExactSolution | None:
        """Return the optimum, ``u = -y / alpha²``; or None for a schedule, a given `delta` or a negative `mu`."""
        if self.delta is not None or self.mu < 0 or not self.feedback:
            return None
        start = self.initial_state
        return ExactSolution(
            cost=(self.mu**2 * self.horizon + start * (start - 2 * self.mu) * self._decay_integral) / 2,
            multiplier=[self.mu],
            policy=lambda t, y: -y / self.alpha**2,
        )
