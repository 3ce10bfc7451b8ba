"""A nonlinear problem with many states: a pest that grows and spreads round a ring of fields."""

import functools

import attrs
import numpy as np
from numpy.typing import ArrayLike

import socpkit
from socpkit._core.types import Array


@attrs.frozen(kw_only=True)
class Pests(socpkit.Problem):
    """Four stations spray the fields near them, and must bring the mean density down to a bound by the end."""

    fields: int = 20
    growth: float = 1.5
    spread: float = 1.0
    volatility: float = 0.2
    price: float = 0.1

    horizon = 1.0
    control_dim = 4
    constraint_upper = 0.2

    @functools.cached_property
    def _angles(self) -> Array:
        return 2 * np.pi * np.arange(self.fields) / self.fields

    @functools.cached_property
    def reach(self) -> Array:
        """The effect `(stations, fields)` of a unit of spraying."""
        stations = 2 * np.pi * np.arange(self.control_dim)[:, None] / self.control_dim
        return np.exp(2 * (np.cos(self._angles - stations) - 1))

    @property
    def initial_state(self) -> Array:
        return 0.5 + 0.4 * np.sin(self._angles + 0.5)

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        neighbours = np.roll(y, 1, axis=1) + np.roll(y, -1, axis=1)
        return y * (self.growth * (1 - y) - u @ self.reach) + self.spread * (neighbours - 2 * y)

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility * y

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (y**2).mean(axis=1) + self.price * (u**2).sum(axis=1)

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y.mean(axis=1)
