"""Small models of real decisions, each with noise and a budget that binds. None has a known answer."""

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

    Steady production is cheapest, but it piles up stock ahead of the busy season. A backlog is negative stock.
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
        backlog = np.logaddexp(0, -y)  # a smooth max(-y, 0)
        return 0.01 * u**2 + 0.5 * backlog**2

    def terminal_cost(self, y: Array) -> ArrayLike:
        return 0.5 * (y - self.initial_state) ** 2

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return np.logaddexp(0, y)


@register("epidemic")
@attrs.frozen(kw_only=True)
class Epidemic(Problem):
    """The cheapest distancing that keeps the expected share ever infected below `cap`, in a noisy SIR model.

    Time is in weeks. One Brownian motion shakes the rate of contact, and so moves both states.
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
        shake = self.volatility * self._infections(y, u)
        return np.column_stack([-shake, shake])[:, :, None]

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u**2

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return 1 - y[:, 0]

    def _infections(self, y: Array, u: Array) -> Array:
        return self.contact_rate * (1 - u[:, 0]) * y[:, 0] * y[:, 1]


@register("battery")
@attrs.frozen(kw_only=True)
class Battery(Problem):
    """Trade a battery for a day against a mean-reverting price, under a budget on the energy that it delivers.

    Time is in hours, power in MW and energy in MWh. A steep penalty keeps the charge near its range of 0 to `capacity`.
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
        (charge, price), (charging, discharging) = y.T, u.T
        losses = 5 * (charging**2 + discharging**2)
        return price * (charging - discharging) + losses + 4 * (2 * charge / self.capacity - 1) ** 4

    def terminal_cost(self, y: Array) -> ArrayLike:
        surplus = y[:, 0] - self.capacity / 2
        return 10 * surplus**2 - 50 * surplus

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u[:, 1]
