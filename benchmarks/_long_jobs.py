"""Ordinary jobs that are large enough for a user to wait for. They use only what every release has."""

from typing import Any

import numpy as np

import socpkit
from socpkit.measures import CVaR


def hourly_prices(hours: int) -> socpkit.Table:
    t = np.arange(hours)
    scatter = 8 * np.random.default_rng(0).normal(size=hours)
    return socpkit.Table(t, 50 + 20 * np.sin(2 * np.pi * (t - 8) / 24) + scatter)


class Pump(socpkit.Problem):
    """A schedule that keeps a leaking tank near its level, at hourly prices."""

    initial_state = 5.0
    control_lower = 0.0
    control_upper = 3.0

    def __init__(self, hours: int) -> None:
        self.horizon = float(hours)
        self.price = hourly_prices(hours)

    def drift(self, t: float, y: Any, u: Any) -> Any:
        return u - 0.2 * y

    def diffusion(self, t: float, y: Any, u: Any) -> Any:
        return 0.1

    def running_cost(self, t: float, y: Any, u: Any) -> Any:
        return self.price(t) * u + 10 * u**2 + 20 * (y - 6) ** 2


class LimitedPump(Pump):
    """The same, with the mean level within bounds at every time."""

    initial_state = 4.3
    path_lower = 4.0
    path_upper = 4.6

    def path_constraint(self, t: float, y: Any, u: Any) -> Any:
        return y


class Trader(socpkit.Problem):
    """A policy for a week of hourly prices, with spikes."""

    horizon = 168.0
    initial_state = (0.0, 0.0)
    feedback = True
    control_lower = -2.0
    control_upper = 2.0
    price = hourly_prices(168)
    jumps = socpkit.Jumps(0.04, 60.0)

    def drift(self, t: float, y: Any, u: Any) -> Any:
        return np.column_stack([u[:, 0], -0.2 * y[:, 1]])

    def diffusion(self, t: float, y: Any, u: Any) -> Any:
        return [0.0, 8.0]

    def jump(self, t: float, y: Any, u: Any, size: Any) -> Any:
        return size * [0, 1]

    def running_cost(self, t: float, y: Any, u: Any) -> Any:
        return (self.price(t) + y[:, 1]) * u[:, 0] + 4 * u[:, 0] ** 2 + y[:, 0] ** 2

    def terminal_cost(self, y: Any) -> Any:
        return -60 * y[:, 0]


class Growth(socpkit.Problem):
    """A policy under a bound on its worst 5% of outcomes."""

    horizon = 1.0
    initial_state = 1.0
    feedback = True
    constraint_measure = CVaR(tail=0.05)
    constraint_upper = -0.8
    control_lower = 0.0
    control_upper = 4.0

    def drift(self, t: float, y: Any, u: Any) -> Any:
        return y * (0.03 + 0.15 * u)

    def diffusion(self, t: float, y: Any, u: Any) -> Any:
        return 0.2 * y * u

    def terminal_cost(self, y: Any) -> Any:
        return -np.log(y)

    def terminal_constraint(self, y: Any) -> Any:
        return -y


class Store(socpkit.Problem):
    """A schedule for a store that pays a fee on all that it moves, and whose mean level has limits."""

    initial_state = 5.0
    control_lower = -2.0
    control_upper = 2.0
    path_lower = 0.0
    path_upper = 10.0

    def __init__(self, hours: int) -> None:
        self.horizon = float(hours)
        self.price = hourly_prices(hours)

    def drift(self, t: float, y: Any, u: Any) -> Any:
        return u

    def diffusion(self, t: float, y: Any, u: Any) -> Any:
        return 0.1

    def running_cost(self, t: float, y: Any, u: Any) -> Any:
        return self.price(t) * u + 5 * abs(u)

    def terminal_cost(self, y: Any) -> Any:
        return -50 * y

    def path_constraint(self, t: float, y: Any, u: Any) -> Any:
        return y


# Each has its problem and the options of `solve`.
JOBS: dict[str, tuple[socpkit.Problem, dict[str, Any]]] = {
    "a year of hourly prices": (Pump(8760), {}),
    "the same on 8,760 steps": (Pump(8760), {"steps": 8760}),
    "a path constraint on 2,000 hours": (LimitedPump(2000), {"steps": 2000}),
    "a week's policy with spikes": (Trader(), {"steps": 168}),
    "a policy under a CVaR bound": (Growth(), {"steps": 50}),
    "a policy in 10 states": (socpkit.problems.LogCost(dim=10), {"steps": 100}),
    "a day of a store with a fee": (Store(24), {"steps": 24}),
}
