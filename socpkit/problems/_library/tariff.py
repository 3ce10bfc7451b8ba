"""A problem whose data come from a `Table`: filling a store under a tariff that changes in steps.

The default prices change at irrational times, which no even grid holds. So the problem shows whether a solve puts the
ends of its steps on the rows of the table. Its answer is known.
"""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from socpkit._core.errors import ProblemError
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit._tables.table import Table
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._library.fields import number, positive

_DEFAULT_PRICES = Table(np.sqrt([0, 31, 59, 131, 199, 293, 401, 499]), [1.0, 2.6, 4.1, 2.2, 1.4, 5.3, 3.2, 1.8])


def _validate_price(_instance: Any, field: Any, value: Any) -> None:
    if not isinstance(value, Table) or value.values.ndim != 1:
        raise ProblemError(f"{field.name} must be a Table with one column, not {value!r}. Give one, or leave it out.")


@register("tariff")
@attrs.frozen(kw_only=True)
class Tariff(Problem):
    """Fill a store to a target by the horizon, buying and selling under a tariff.

    The state y is the store's level, and the schedule u is the inflow. Fast flows cost extra::

        minimise    E[ ∫ (price(t) u + u² / 2) dt + (y(T) - target)² / 2 ]
        subject to  dy = u dt + volatility dW,   y(0) = 10
                    E[y(T)] = target,   -1.5 ≤ u ≤ 1

    Its registered name is ``"tariff"``.

    Parameters
    ----------
    price : Table, optional
        The price over time, in one column. The default has eight steps between t = 0 and t = 24.
    target : float, default 12.0
        The mean level at the horizon.
    volatility : float, default 0.2
        The noise in the level.
    horizon : float, default 24.0
        The final time T.
    """

    price: Table = attrs.field(default=_DEFAULT_PRICES, validator=_validate_price)
    target: float = number(12.0)
    volatility: float = number(0.2)
    horizon: float = positive(24.0)

    initial_state = 10.0
    control_lower = -1.5
    control_upper = 1.0
    state_names = ("level",)
    control_names = ("inflow",)
    constraint_names = ("final level",)

    @property
    def constraint_lower(self) -> float:
        return self.target

    constraint_upper = constraint_lower

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.price(t) * u + u**2 / 2

    def terminal_cost(self, y: Array) -> ArrayLike:
        return (y - self.target) ** 2 / 2

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y

    def exact_solution(self) -> ExactSolution | None:
        """Return the optimum, or None unless the price moves in steps and the target can be reached.

        The inflow is ``-price - multiplier``, clipped to its bounds. The multiplier is the one that meets the target.
        """
        mean_flow = (self.target - self.initial_state) / self.horizon
        if self.price.kind != "step" or not -1.5 < mean_flow < 1:
            return None
        prices = self.price.values
        durations = np.diff(self.price.times.clip(0, self.horizon), append=self.horizon)

        def flow(price: Any, multiplier: float) -> Any:
            return np.clip(-price - multiplier, self.control_lower, self.control_upper)

        def surplus(multiplier: float) -> float:
            return self.initial_state + durations @ flow(prices, multiplier) - self.target

        # At either end of this bracket, every flow lies on a bound.
        multiplier = optimize.brentq(surplus, -prices.max() - 2, -prices.min() + 2, xtol=1e-14)
        flows = flow(prices, multiplier)
        cost = durations @ (prices * flows + flows**2 / 2) + self.volatility**2 * self.horizon / 2
        return ExactSolution(cost=cost, multiplier=[multiplier], control=lambda t: [flow(self.price(t), multiplier)])
