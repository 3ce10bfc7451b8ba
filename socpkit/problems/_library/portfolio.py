"""A portfolio whose investment opportunities move with several factors.

This is the library's feedback problem with many coupled states and a known answer. The value function is the utility
of wealth times the exponential of a quadratic form in the factors, and that form solves a Riccati equation.
"""

import functools
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._library.fields import above_one, count, number, positive

# The final wealth counts as at least this fraction of the first. So utility stays finite when a poor policy is ruinous.
_WEALTH_FLOOR = 0.01


@register("factor_portfolio")
@attrs.frozen(kw_only=True)
class FactorPortfolio(Problem):
    """Invest in several assets whose prices of risk revert to a mean: Kim and Omberg's model, with many factors.

    The states are the wealth w and the factors x. The policy u holds the share of wealth in each asset. Factor i is
    the gap between `sharpe` and the price of the risk W_i, which is the mean excess return for each unit of exposure::

        minimise    E[ w(T)^(1 - aversion) / (aversion - 1) ]
        subject to  dw / w = rate dt + uᵀ A ((sharpe + x) dt + dW),   w(0) = wealth
                    dx_i = -κ_i x_i dt - 0.15 dW_i ± 0.08 dZ,         x(0) = 0

    The matrix A has 0.16 on its diagonal and 0.04 below, so each asset also carries the risks of those before it. A
    factor rises when its asset falls. The rates κ run evenly from 0.3 to 1. One more Brownian motion Z moves only the
    factors, with alternating signs. In the cost, w(T) counts as at least 1% of `wealth`. The registered name is
    ``"factor_portfolio"``.

    Parameters
    ----------
    factors : int, default 3
        The number of factors and of assets.
    wealth : float, default 1.0
        The initial wealth.
    aversion : float, default 3.0
        The relative risk aversion, above 1.
    rate : float, default 0.03
        The riskless rate of interest.
    sharpe : float, default 0.25
        The long-run mean of each price of risk.
    horizon : float, default 2.0
        The final time T.
    """

    factors: int = count(3)
    wealth: float = positive(1.0)
    aversion: float = above_one(3.0)
    rate: float = number(0.03)
    sharpe: float = number(0.25)
    horizon: float = positive(2.0)

    feedback = True

    @property
    def initial_state(self) -> Array:
        return np.concatenate([[self.wealth], np.zeros(self.factors)])

    @property
    def control_dim(self) -> int:
        return self.factors

    @property
    def noise_dim(self) -> int:
        return self.factors + 1

    @property
    def state_names(self) -> tuple[str, ...]:
        return "wealth", *(f"factor {index + 1}" for index in range(self.factors))

    @property
    def control_names(self) -> tuple[str, ...]:
        return tuple(f"share in asset {index + 1}" for index in range(self.factors))

    @functools.cached_property
    def _exposures(self) -> Array:
        """The assets' exposures `(factors, noise_dim)` to W and Z: the matrix A, and a column of zeros."""
        return 0.12 * np.eye(self.factors, self.noise_dim) + 0.04 * np.tri(self.factors, self.noise_dim)

    @functools.cached_property
    def _factor_loadings(self) -> Array:
        """The coefficients `(factors, noise_dim)` of dW and dZ in the equations of the factors."""
        return np.column_stack([-0.15 * np.eye(self.factors), 0.08 * (-1.0) ** np.arange(self.factors)])

    @functools.cached_property
    def _reversion(self) -> Array:
        """The rates κ `(factors,)` at which the factors revert to zero."""
        return np.linspace(0.3, 1.0, self.factors)

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        excess_return = ((u @ self._exposures[:, :-1]) * (self.sharpe + y[:, 1:])).sum(axis=1)
        return np.column_stack([y[:, 0] * (self.rate + excess_return), -self._reversion * y[:, 1:]])

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        wealth_row = y[:, :1] * (u @ self._exposures)
        factor_rows = np.broadcast_to(self._factor_loadings, (len(y), *self._factor_loadings.shape))
        return np.concatenate([wealth_row[:, None], factor_rows], axis=1)

    def terminal_cost(self, y: Array) -> ArrayLike:
        return np.maximum(y[:, 0], _WEALTH_FLOOR * self.wealth) ** (1 - self.aversion) / (self.aversion - 1)

    def exact_solution(self) -> ExactSolution:
        """Return the optimum.

        The value function is the terminal cost times ``exp(zᵀ Q z / 2)``, where z = (x, 1) and the matrix Q solves a
        Riccati equation.
        """
        riccati_solution = self._solve_riccati()

        def policy(t: float, y: Array) -> Array:
            z = np.column_stack([y[:, 1:], np.ones(len(y))])
            q = riccati_solution(self.horizon - t)
            # The exposure to W is the myopic demand, plus a hedge against changes in the factors.
            myopic = self.sharpe + y[:, 1:]
            hedge = z @ q[:, : self.factors] @ self._factor_loadings[:, :-1]
            exposure = (myopic + hedge) / self.aversion
            return np.linalg.solve(self._exposures[:, :-1].T, exposure.T).T

        cost_of_initial_wealth = self.wealth ** (1 - self.aversion) / (self.aversion - 1)
        cost = cost_of_initial_wealth * np.exp(riccati_solution(self.horizon)[-1, -1] / 2)
        return ExactSolution(cost=cost, policy=policy)

    def _solve_riccati(self) -> Callable[[float], Array]:
        """Return Q `(factors + 1, factors + 1)` as a function of the time that is left."""
        from scipy.integrate import solve_ivp  # It is slow to import.

        size = self.factors + 1
        power = 1 - self.aversion
        # With z = (x, 1), the prices of risk are `risk_prices @ z`, and dz = -reversion z dt + loadings (dW, dZ).
        risk_prices = np.column_stack([np.eye(self.factors), np.full(self.factors, self.sharpe)])
        loadings = np.vstack([self._factor_loadings, np.zeros(size)])
        reversion = np.append(self._reversion, 0.0)

        def derivative(_time_left: float, flat_q: Array) -> Array:
            """Return the right-hand side of the Riccati equation, flattened."""
            q = flat_q.reshape(size, size)
            sensitivity = loadings.T @ q  # Times z, this is the slope of the value's logarithm in each noise.
            demand = risk_prices + sensitivity[:-1]
            change = (
                power / self.aversion * demand.T @ demand
                + sensitivity.T @ sensitivity
                - (reversion + reversion[:, None]) * q
            )
            change[-1, -1] += 2 * power * self.rate + np.trace(sensitivity @ loadings)
            return change.ravel()

        result = solve_ivp(derivative, (0, self.horizon), np.zeros(size**2), rtol=1e-10, atol=1e-12, dense_output=True)
        interpolant = result.sol
        return lambda time_left: interpolant(time_left).reshape(size, size)
