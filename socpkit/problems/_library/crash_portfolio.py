"""A problem with rare jumps: investing in a stock that may crash.

Most paths meet no crash, and yet the crashes decide how much to invest. So the problem shows whether a solve gives
rare events their due weight. Its answer is known.
"""

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._jumps import Jumps
from socpkit.problems._library.fields import above_one, checked, non_negative, number, positive


@register("crash_portfolio")
@attrs.frozen(kw_only=True)
class CrashPortfolio(Problem):
    """Choose the share of wealth to hold in a stock that may crash, under power utility.

    The state y is the wealth, and the schedule u is the share in the stock. Crashes arrive as a Poisson process N, and
    each takes a random fraction L off the stock's price::

        minimise    E[ y(T)^(1 - aversion) / (aversion - 1) ]
        subject to  dy = u y (premium dt + volatility dW - L dN),   y(0) = 1
                    0 ≤ u ≤ 1

    Its registered name is ``"crash_portfolio"``.

    Parameters
    ----------
    premium : float, default 0.08
        The stock's rate of return between crashes. Cash earns nothing.
    volatility : float, default 0.2
        The stock's volatility. It is positive.
    crash_rate : float, default 0.1
        The mean number of crashes in a unit of time.
    worst_loss : float, default 0.4
        The largest fraction that a crash can take, between 0 and 1. L is uniform between half of this and all of it.
    aversion : float, default 3.0
        The relative risk aversion, above 1.
    horizon : float, default 1.0
        The final time T.
    """

    premium: float = number(0.08)
    volatility: float = positive(0.2)
    crash_rate: float = non_negative(0.1)
    worst_loss: float = checked(0.4, "a number between 0 and 1", lambda value: 0 < value < 1)
    aversion: float = above_one(3.0)
    horizon: float = positive(1.0)

    initial_state = 1.0
    control_lower = 0.0
    control_upper = 1.0
    state_names = ("wealth",)
    control_names = ("share in the stock",)

    @property
    def jumps(self) -> Jumps:
        from scipy import stats  # It is slow to import.

        return Jumps(self.crash_rate, stats.uniform(loc=self.worst_loss / 2, scale=self.worst_loss / 2))

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.premium * u * y

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility * u * y

    def jump(self, t: float, y: Array, u: Array, size: Array) -> ArrayLike:
        """Return the change in wealth at a crash.

        Parameters
        ----------
        t : float
            The time.
        y, u, size : ndarray of shape (paths, 1)
            The wealth, the share in the stock, and the fraction L that the stock loses.

        Returns
        -------
        ndarray of shape (paths, 1)
            The change, which is a loss.
        """
        return -size * u * y

    def terminal_cost(self, y: Array) -> ArrayLike:
        return y ** (1 - self.aversion) / (self.aversion - 1)

    def exact_solution(self) -> ExactSolution:
        """Return the optimum. It is the constant share under which the mean cost grows most slowly."""
        power = 1 - self.aversion
        # The mean over L is taken by Gauss–Legendre quadrature, whose weights add up to 2.
        nodes, weights = np.polynomial.legendre.leggauss(32)
        losses = self.worst_loss * (3 + nodes) / 4

        def growth_rate(share: float) -> float:
            between_crashes = power * (self.premium * share - self.aversion * (self.volatility * share) ** 2 / 2)
            factor_per_crash = float(weights @ (1 - share * losses) ** power) / 2
            return between_crashes + self.crash_rate * (factor_per_crash - 1)

        best = optimize.minimize_scalar(growth_rate, bounds=(0, 1), method="bounded", options={"xatol": 1e-12})
        return ExactSolution(cost=np.exp(best.fun * self.horizon) / -power, control=lambda t: [best.x])
