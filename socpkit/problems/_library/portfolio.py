"""A portfolio whose investment opportunities move with several factors."""

import functools
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._library.fields import checked, count, number, positive

_RUINED = 0.01  # of the first wealth: a floor that keeps utility finite on a path that a poor policy ruins


@register("factor_portfolio")
@attrs.frozen(kw_only=True)
class FactorPortfolio(Problem):
    """An investor with power utility holds shares of wealth in assets, whose prices of risk revert to a mean.

    Each factor is the gap between one asset's price of risk and `sharpe`. It rises when that asset falls, and every
    asset also carries the risks of those before it. This is Kim and Omberg's model, with several `factors`.
    """

    factors: int = count(3)
    wealth: float = positive(1.0)
    aversion: float = checked(3.0, "a finite number above 1", lambda aversion: 1 < aversion < np.inf)
    rate: float = number(0.03)
    sharpe: float = number(0.25)
    horizon: float = positive(2.0)

    feedback = True

    @property
    def initial_state(self) -> Array:
        return np.r_[self.wealth, np.zeros(self.factors)]

    @property
    def control_dim(self) -> int:
        return self.factors

    @property
    def noise_dim(self) -> int:
        return self.factors + 1

    @property
    def state_names(self) -> tuple[str, ...]:
        return "wealth", *(f"factor {at + 1}" for at in range(self.factors))

    @property
    def control_names(self) -> tuple[str, ...]:
        return tuple(f"share in asset {at + 1}" for at in range(self.factors))

    @functools.cached_property
    def _exposures(self) -> Array:
        """Of each asset to each Brownian motion. The last of those moves the factors alone."""
        return 0.12 * np.eye(self.factors, self.noise_dim) + 0.04 * np.tri(self.factors, self.noise_dim)

    @functools.cached_property
    def _shocks(self) -> Array:
        return np.column_stack([-0.15 * np.eye(self.factors), 0.08 * (-1.0) ** np.arange(self.factors)])

    @functools.cached_property
    def _reversion(self) -> Array:
        return np.linspace(0.3, 1.0, self.factors)

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        excess = ((u @ self._exposures[:, :-1]) * (self.sharpe + y[:, 1:])).sum(axis=1)
        return np.column_stack([y[:, 0] * (self.rate + excess), -self._reversion * y[:, 1:]])

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        own = y[:, :1] * (u @ self._exposures)
        return np.concatenate([own[:, None], np.broadcast_to(self._shocks, (len(y), *self._shocks.shape))], axis=1)

    def terminal_cost(self, y: Array) -> ArrayLike:
        return np.maximum(y[:, 0], _RUINED * self.wealth) ** (1 - self.aversion) / (self.aversion - 1)

    def exact_solution(self) -> ExactSolution:
        """The value is the terminal cost times exp(z Q z / 2), for z = (factors, 1). Q solves Riccati's equation."""
        form, count = self._form(), self.factors

        def policy(t: float, y: Array) -> Array:
            z = np.column_stack([y[:, 1:], np.ones(len(y))])
            wanted = (
                self.sharpe + y[:, 1:] + z @ form(self.horizon - t)[:, :count] @ self._shocks[:, :-1]
            ) / self.aversion
            return np.linalg.solve(self._exposures[:, :-1].T, wanted.T).T

        idle = self.wealth ** (1 - self.aversion) / (self.aversion - 1)
        return ExactSolution(cost=idle * np.exp(form(self.horizon)[-1, -1] / 2), policy=policy)

    def _form(self) -> Callable[[float], Array]:
        """Q, by the time that is left."""
        from scipy.integrate import solve_ivp

        size, power = self.factors + 1, 1 - self.aversion
        prices = np.column_stack([np.eye(self.factors), np.full(self.factors, self.sharpe)])
        shocks, decay = np.vstack([self._shocks, np.zeros(size)]), np.r_[self._reversion, 0.0]

        def growth(_: float, flat: Array) -> Array:
            form = flat.reshape(size, size)
            moved = shocks.T @ form
            rewards = prices + moved[:-1]
            total = power / self.aversion * rewards.T @ rewards + moved.T @ moved - (decay + decay[:, None]) * form
            total[-1, -1] += 2 * power * self.rate + np.trace(moved @ shocks)
            return total.ravel()

        path = solve_ivp(growth, (0, self.horizon), np.zeros(size**2), rtol=1e-10, atol=1e-12, dense_output=True).sol
        return lambda left: path(left).reshape(size, size)
