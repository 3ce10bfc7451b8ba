"""Small models of real decisions: planning production, containing an epidemic and trading a battery.

Each has noise and a budget that binds, so its multiplier has a plain meaning: the cost that one more unit of budget
would save. None has an exact solution.
"""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.problems._base import Problem
from socpkit.problems._library.fields import bound, number, positive


@register("production")
@attrs.frozen(kw_only=True)
class Production(Problem):
    """Plan a year's production against seasonal demand, under a budget on the average stock in storage.

    The state y is the stock, which is negative for a backlog, and the schedule u is the rate of production. Steady
    production is cheapest, but it piles up stock ahead of the busy season. With x⁺ = log(1 + exp(x)), which is a smooth
    max(x, 0)::

        minimise    E[ ∫ (0.01 u² + 0.5 ((-y)⁺)²) dt + 0.5 (y(1) - 5)² ]
        subject to  dy = (u - 100 + 60 sin(2πt)) dt + demand_noise dW,   y(0) = 5
                    E[ ∫ y⁺ dt ] ≤ storage_budget,   0 ≤ u ≤ capacity

    The horizon is 1. The registered name is ``"production"``, and there is no exact solution.

    Parameters
    ----------
    storage_budget : float, default 8.0
        The bound on the stock in storage, averaged over the year.
    capacity : float, default 130.0
        The highest rate of production.
    demand_noise : float, default 6.0
        The volatility of the cumulative demand.

    Examples
    --------
    >>> import socpkit
    >>> from socpkit.problems import Production
    >>> solution = socpkit.solve(Production(storage_budget=6.0), steps=12, paths=200)
    >>> round(float(solution.constraint[0]), 1)
    6.0
    """

    storage_budget: float = bound(8.0)
    capacity: float = bound(130.0)
    demand_noise: float = number(6.0)

    horizon = 1.0
    initial_state = 5.0
    control_lower = 0.0
    state_names = ("stock",)
    control_names = ("production rate",)
    constraint_names = ("average stock",)

    @property
    def control_upper(self) -> float:
        return self.capacity

    @property
    def constraint_upper(self) -> float:
        return self.storage_budget

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        demand = 100 - 60 * np.sin(2 * np.pi * t)
        return u - demand

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.demand_noise

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        backlog = np.logaddexp(0, -y)  # This is a smooth max(-y, 0).
        return 0.01 * u**2 + 0.5 * backlog**2

    def terminal_cost(self, y: Array) -> ArrayLike:
        return 0.5 * (y - self.initial_state) ** 2

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return np.logaddexp(0, y)


@register("epidemic")
@attrs.frozen(kw_only=True)
class Epidemic(Problem):
    """Find the cheapest distancing that keeps the expected share ever infected below a cap.

    This is an SIR model, with time in weeks. The states are the susceptible share S and the infectious share I, and
    the schedule u is the fraction of contacts that are avoided. One Brownian motion disturbs the rate of contact, and
    so moves both states. With the rate of infection F = contact_rate (1 - u) S I::

        minimise    ∫ u² dt
        subject to  dS = -F (dt + volatility dW),                        S(0) = 0.99
                    dI = F (dt + volatility dW) - recovery_rate I dt,    I(0) = 0.01
                    E[1 - S(T)] ≤ cap,   0 ≤ u ≤ 0.8

    The registered name is ``"epidemic"``, and there is no exact solution.

    Parameters
    ----------
    cap : float, default 0.3
        The bound on the mean share that has been infected by the horizon.
    contact_rate : float, default 2.0
        The infectious contacts that one person has in a week, with no distancing.
    recovery_rate : float, default 1.0
        The rate of recovery, which is one over the mean number of weeks for which a person is infectious.
    volatility : float, default 0.1
        The relative noise in the rate of contact.
    horizon : float, default 12.0
        The final time T.
    """

    cap: float = bound(0.3)
    contact_rate: float = number(2.0)
    recovery_rate: float = number(1.0)
    volatility: float = number(0.1)
    horizon: float = positive(12.0)

    initial_state = (0.99, 0.01)
    noise_dim = 1
    control_lower = 0.0
    control_upper = 0.8
    state_names = ("susceptible", "infectious")
    control_names = ("distancing",)
    constraint_names = ("share infected",)

    @property
    def constraint_upper(self) -> float:
        return self.cap

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        infections = self._infections(y, u)
        return np.column_stack([-infections, infections - self.recovery_rate * y[:, 1]])

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        noise = self.volatility * self._infections(y, u)
        return np.column_stack([-noise, noise])[:, :, None]

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u**2

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return 1 - y[:, 0]

    def _infections(self, y: Array, u: Array) -> Array:
        """Return the rate of infection F `(paths,)`."""
        return self.contact_rate * (1 - u[:, 0]) * y[:, 0] * y[:, 1]


@register("battery")
@attrs.frozen(kw_only=True)
class Battery(Problem):
    """Trade a battery for a day against a mean-reverting price, under a budget on the energy that it delivers.

    Time is in hours, power in MW and energy in MWh. The states are the stored energy q and the price p. The policy
    chooses the charging power a and the discharging power b. With the final surplus s = q(24) - capacity / 2::

        minimise    E[ ∫ (p (a - b) + 5 (a² + b²) + 4 (2 q / capacity - 1)⁴) dt + 10 s² - 50 s ]
        subject to  dq = (efficiency a - b) dt,                                q(0) = capacity / 2
                    dp = 0.4 (50 - 20 sin(2πt / 24) - p) dt + price_noise dW,  p(0) = 50
                    E[ ∫ b dt ] ≤ throughput_budget,   0 ≤ a, b ≤ 1

    The fourth power is a penalty that keeps q near its range of 0 to `capacity`, which is not a hard limit. The
    registered name is ``"battery"``, and there is no exact solution.

    Parameters
    ----------
    throughput_budget : float, default 3.0
        The bound on the mean energy that is delivered in the day.
    capacity : float, default 4.0
        The energy that a full battery holds.
    efficiency : float, default 0.9
        The fraction of the charging power that is stored.
    price_noise : float, default 8.0
        The volatility of the price.
    """

    throughput_budget: float = bound(3.0)
    capacity: float = positive(4.0)
    efficiency: float = positive(0.9)
    price_noise: float = number(8.0)

    horizon = 24.0
    feedback = True
    control_dim = 2
    control_lower = 0.0
    control_upper = 1.0
    state_names = ("charge", "price")
    control_names = ("charging", "discharging")
    constraint_names = ("throughput",)

    @property
    def initial_state(self) -> tuple[float, float]:
        return self.capacity / 2, 50.0

    @property
    def constraint_upper(self) -> float:
        return self.throughput_budget

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        charging, discharging = u.T
        usual_price = 50 - 20 * np.sin(2 * np.pi * t / 24)
        return np.column_stack([self.efficiency * charging - discharging, 0.4 * (usual_price - y[:, 1])])

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return [0.0, self.price_noise]

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        energy, price = y.T
        charging, discharging = u.T
        losses = 5 * (charging**2 + discharging**2)
        return price * (charging - discharging) + losses + 4 * (2 * energy / self.capacity - 1) ** 4

    def terminal_cost(self, y: Array) -> ArrayLike:
        surplus = y[:, 0] - self.capacity / 2
        return 10 * surplus**2 - 50 * surplus

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u[:, 1]
