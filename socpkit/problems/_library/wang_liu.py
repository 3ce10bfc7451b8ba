"""The four examples of Wang and Liu (arXiv 2412.17363), with their exact solutions."""

import functools
from collections.abc import Callable
from typing import Any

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
    """Tracking in `dim` dimensions, with a bound on the integral of each state."""

    dim: int = count(5)
    alpha: float = number(0.1)
    mu: float = number(0.3)
    horizon: float = positive(1.0)

    @functools.cached_property
    def _shares(self) -> Array:
        return 1 / np.arange(1, self.dim + 1)

    @property
    def initial_state(self) -> Array:
        return np.zeros(self.dim)

    @property
    def control_dim(self) -> int:
        return self.dim

    @property
    def constraint_upper(self) -> Array:
        return 5 * self.horizon**4 / 12 * self._shares

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.alpha

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        target = -(t**3) / 3 + (self.horizon**2 + 2) * t + self.mu
        return ((y - target * self._shares) ** 2 + u**2).sum(axis=1) / 2

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y

    def exact_solution(self) -> ExactSolution | None:
        if self.mu < 0:
            return None
        end, shares = self.horizon, self._shares
        tracking, effort = ((2 * end + self.mu) ** 3 - self.mu**3) / 6, 8 * end**5 / 15
        return ExactSolution(
            cost=float(shares @ shares) * (tracking + effort) / 2 + self.dim * (self.alpha * end) ** 2 / 4,
            multiplier=self.mu * shares,
            control=lambda t: (end**2 - t**2) * shares,
        )


@register("wang_liu_2")
@attrs.frozen(kw_only=True)
class WangLiu2(Problem):
    """Tracking with the control in the noise. Unless `delta` is given, the bound makes `mu` the multiplier."""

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
        if self.delta is not None or self.mu < 0:
            return None
        effort = self._integral(lambda t: (1 + self.alpha**2 * (self.horizon - t)) * self._best_control(t) ** 2)
        return ExactSolution(
            cost=((1 + self.mu) ** 2 * self.horizon + effort) / 2,
            multiplier=[self.mu],
            control=lambda t: [self._best_control(t)],
        )

    def _best_control(self, t: float) -> float:
        return (self.horizon - t) / (self.alpha**2 * (self.horizon - t) + 1)

    def _best_mean(self, t: float) -> float:
        a = self.alpha**2
        if a < 1e-6:  # the closed form cancels to nothing here
            return (self.horizon * t - t**2 / 2) / 2 - a * (self.horizon**3 - (self.horizon - t) ** 3) / 6
        return (t / a + np.log1p(-a * t / (a * self.horizon + 1)) / a**2) / 2

    def _integral(self, function: Callable[[float], float]) -> float:
        points, weights = np.polynomial.legendre.leggauss(32)
        return float(weights @ [function(t) for t in (points + 1) * self.horizon / 2]) * self.horizon / 2


@register("wang_liu_3")
@attrs.frozen(kw_only=True)
class WangLiu3(Problem):
    """An unstable state with nonlinear noise, steered towards 1 + `mu` while its integral stays below `delta`."""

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
        """The first two moments obey closed equations, which leaves a linear boundary-value problem."""
        from scipy.integrate import solve_ivp

        a, target = self.alpha**2, 1 + self.mu

        def shoot(costate: float, multiplier: float) -> Any:
            def rates(t: float, z: Array) -> list[float]:
                mean, p, _, variance, _ = z
                weight = np.expm1((2 + a) * (self.horizon - t)) / (2 + a)
                return [
                    mean - p,
                    -(mean - target + multiplier + a * weight * mean + p),
                    mean,
                    (2 + a) * variance + a * (1 + mean**2),
                    ((mean - target) ** 2 + variance + p**2) / 2,
                ]

            start = [self.initial_state, costate, 0, 0, 0]
            return solve_ivp(rates, (0, self.horizon), start, "DOP853", dense_output=True, rtol=1e-12, atol=1e-12).sol

        # The final costate and the integral are affine in the first costate and the multiplier.
        base, *moved = (shoot(*unknowns)(self.horizon)[1:3] for unknowns in ((0, 0), (1, 0), (0, 1)))
        slopes = np.transpose(moved - base)
        costate, multiplier = np.linalg.solve(slopes, [0, self.delta] - base)
        if multiplier < 0:
            costate, multiplier = -base[0] / slopes[0, 0], 0.0
        path = shoot(costate, multiplier)
        return ExactSolution(
            cost=float(path(self.horizon)[4]), multiplier=[multiplier], control=lambda t: -path(t)[1:2]
        )


@register("wang_liu_4")
@attrs.frozen(kw_only=True)
class WangLiu4(Problem):
    """Feedback, with a control that costs only the noise it brings. Unless `delta` is given, `mu` is the multiplier."""

    alpha: float = positive(2.0)
    mu: float = number(0.2)
    delta: float | None = bound(None)
    initial_state: float = number(1.0)
    horizon: float = positive(1.0)
    feedback: bool = True

    @property
    def _decay_time(self) -> float:
        return -(self.alpha**2) * np.expm1(-self.horizon / self.alpha**2)

    @property
    def constraint_upper(self) -> float:
        return self.initial_state * self._decay_time if self.delta is None else self.delta

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.alpha * u

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (y - self.mu) ** 2 / 2

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y

    def exact_solution(self) -> ExactSolution | None:
        if self.delta is not None or self.mu < 0 or not self.feedback:
            return None
        start = self.initial_state
        return ExactSolution(
            cost=(self.mu**2 * self.horizon + start * (start - 2 * self.mu) * self._decay_time) / 2,
            multiplier=[self.mu],
            policy=lambda t, y: -y / self.alpha**2,
        )
