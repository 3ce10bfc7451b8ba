"""Problems with a table, with jumps, and with a stiff drift. Each has a known answer."""

import functools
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
from socpkit.problems._jumps import Jumps
from socpkit.problems._library.fields import bound, checked, count, number, positive

_PRICES = Table(np.sqrt([0, 31, 59, 131, 199, 293, 401, 499]), [1.0, 2.6, 4.1, 2.2, 1.4, 5.3, 3.2, 1.8])


def _is_price(_: Any, field: Any, value: Any) -> None:
    if not isinstance(value, Table) or value.values.ndim != 1:
        raise ProblemError(f"{field.name} must be a Table with one column, not {value!r}. Give one, or leave it out.")


@register("tariff")
@attrs.frozen(kw_only=True)
class Tariff(Problem):
    """Fill a store to `target` by the horizon, buying and selling under a tariff. Fast flows cost more."""

    price: Table = attrs.field(default=_PRICES, validator=_is_price)
    target: float = number(12.0)
    volatility: float = number(0.2)
    horizon: float = positive(24.0)

    initial_state = 10.0
    control_lower, control_upper = -1.5, 1.0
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
        """The flow is minus the price and the multiplier, within its bounds."""
        prices, lengths = self.price.values, np.diff(self.price.times.clip(0, self.horizon), append=self.horizon)
        if self.price.kind != "step" or not -1.5 < (self.target - self.initial_state) / self.horizon < 1:
            return None

        def flow(price: Any, multiplier: float) -> Any:
            return np.clip(-price - multiplier, self.control_lower, self.control_upper)

        def surplus(multiplier: float) -> float:
            return self.initial_state + lengths @ flow(prices, multiplier) - self.target

        multiplier = optimize.brentq(surplus, -prices.max() - 2, -prices.min() + 2, xtol=1e-14)
        flows = flow(prices, multiplier)
        cost = lengths @ (prices * flows + flows**2 / 2) + self.volatility**2 * self.horizon / 2
        return ExactSolution(cost=cost, multiplier=[multiplier], control=lambda t: [flow(self.price(t), multiplier)])


@register("crash_portfolio")
@attrs.frozen(kw_only=True)
class CrashPortfolio(Problem):
    """The share of wealth to hold in a stock that may crash, under power utility of the final wealth.

    A crash takes between half of `worst_loss` and all of that off the stock's price, with all losses as likely.
    """

    premium: float = number(0.08)
    volatility: float = positive(0.2)
    crash_rate: float = checked(0.1, "a finite number of at least 0", lambda value: 0 <= value < np.inf)
    worst_loss: float = checked(0.4, "a number between 0 and 1", lambda value: 0 < value < 1)
    aversion: float = checked(3.0, "a finite number above 1", lambda value: 1 < value < np.inf)
    horizon: float = positive(1.0)

    initial_state = 1.0
    control_lower, control_upper = 0.0, 1.0
    state_names = ("wealth",)
    control_names = ("share in the stock",)

    @property
    def jumps(self) -> Jumps:
        from scipy import stats  # slow to import

        return Jumps(self.crash_rate, stats.uniform(self.worst_loss / 2, self.worst_loss / 2))

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.premium * u * y

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility * u * y

    def jump(self, t: float, y: Array, u: Array, size: Array) -> ArrayLike:
        return -size * u * y

    def terminal_cost(self, y: Array) -> ArrayLike:
        return y ** (1 - self.aversion) / (self.aversion - 1)

    def exact_solution(self) -> ExactSolution:
        """The best share is constant, and makes the mean cost grow most slowly."""
        power, (nodes, weights) = 1 - self.aversion, np.polynomial.legendre.leggauss(32)
        losses = self.worst_loss * (3 + nodes) / 4

        def growth(share: float) -> float:
            smooth = power * (self.premium * share - self.aversion * (self.volatility * share) ** 2 / 2)
            return smooth + self.crash_rate * (float(weights @ (1 - share * losses) ** power) / 2 - 1)

        best = optimize.minimize_scalar(growth, bounds=(0, 1), method="bounded", options={"xatol": 1e-12})
        return ExactSolution(cost=np.exp(best.fun * self.horizon) / -power, control=lambda t: [best.x])


@register("heat")
@attrs.frozen(kw_only=True, slots=False)
class Heat(Problem):
    """Warm a rod with cold ends towards a profile, against noise, with a `budget` on its mean temperature.

    The stochastic heat equation on (0, 1), by central differences on a mesh of inner `points`, with a heater at each.
    """

    points: int = count(15)
    effort: float = positive(0.01)
    budget: float = bound(0.4)

    horizon = 1.0
    noise_dim = 8
    constraint_names = ("mean temperature",)

    @property
    def control_dim(self) -> int:
        return self.points

    @property
    def constraint_upper(self) -> float:
        return self.budget

    @property
    def state_names(self) -> list[str]:
        return [f"y({place:.4g})" for place in self._mesh]

    @property
    def control_names(self) -> list[str]:
        return [f"u({place:.4g})" for place in self._mesh]

    @property
    def initial_state(self) -> Array:
        return np.sin(np.pi * self._mesh)

    @functools.cached_property
    def _mesh(self) -> Array:
        return np.arange(1, self.points + 1) / (self.points + 1)

    @functools.cached_property
    def _laplacian(self) -> Array:
        return (np.eye(self.points, k=1) - 2 * np.eye(self.points) + np.eye(self.points, k=-1)) / self._mesh[0] ** 2

    @functools.cached_property
    def _loadings(self) -> Array:
        waves = np.arange(1, self.noise_dim + 1)
        return np.sqrt(2) * np.sin(np.pi * np.outer(self._mesh, waves)) / waves

    @functools.cached_property
    def _profile(self) -> Array:
        return 2 * np.sin(np.pi * self._mesh) + np.sin(2 * np.pi * self._mesh)

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y @ self._laplacian + u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self._loadings

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return ((y - self._profile) ** 2 + self.effort * u**2).sum(axis=1) * self._mesh[0] / 2

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y.sum(axis=1) * self._mesh[0]

    def exact_solution(self) -> ExactSolution:
        """The Laplacian's modes do not interact. Each mean is a level, plus a decay away from either end of time."""
        (rates, modes), width = np.linalg.eigh(-self._laplacian), self._mesh[0]
        start, profile, ones = (part @ modes for part in (self.initial_state, self._profile, np.ones(self.points)))
        fast = np.sqrt(rates**2 + 1 / self.effort)
        far, gains = (
            np.exp(-fast),
            np.array([rates, rates - fast, rates + fast]),
        )  # from a mean's parts to its control's
        single, double = (1 - far) / fast, (1 - far**2) / (2 * fast)
        products = np.array([[1 + 0 * far, single, single], [single, double, far], [single, far, double]])

        def parts(multiplier: float) -> Array:
            level = (profile - multiplier * ones) / (self.effort * fast**2)
            late = -(rates * level + gains[1] * far * (start - level)) / (gains[2] - gains[1] * far**2)
            return np.array([level, start - level - late * far, late])

        free, priced = (width * (products[0] * parts(multiplier)).sum(axis=0) @ ones for multiplier in (0, 1))
        multiplier = max((free - self.budget) / (free - priced), 0.0)
        gaps, controls = parts(multiplier) - np.outer([1, 0, 0], profile), gains * parts(multiplier)
        squares = [np.einsum("ik,ijk,jk->", each, products, each) for each in (gaps, controls)]
        spread = ((modes.T @ self._loadings) ** 2).sum(axis=1) @ (
            (1 + np.expm1(-2 * rates) / (2 * rates)) / (2 * rates)
        )
        return ExactSolution(
            cost=width * (squares[0] + self.effort * squares[1] + spread) / 2,
            multiplier=[multiplier],
            control=lambda t: modes @ (controls * np.exp(-np.outer([0, t, 1 - t], fast))).sum(axis=0),
        )
