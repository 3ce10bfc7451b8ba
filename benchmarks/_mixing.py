"""A dense nonlinear problem: a dozen tanks, in which a reaction gives off heat that flows between them all."""

import functools

import attrs
import numpy as np
from numpy.typing import ArrayLike

import socpkit
from socpkit._core.types import Array


@attrs.frozen(kw_only=True)
class Reactors(socpkit.Problem):
    """Three coolers must bring the mean temperature down to a bound by the end. Hot tanks react, and cost, more."""

    tanks: int = 12
    heat: float = 0.6
    volatility: float = 0.2
    price: float = 0.2

    horizon = 1.0
    control_dim = 3
    constraint_upper = -0.5

    @functools.cached_property
    def mixing(self) -> Array:
        """The flows `(tanks, tanks)`, which keep the total heat."""
        flows = np.random.default_rng(0).uniform(0, 2 / self.tanks, (self.tanks, self.tanks))
        return flows - np.diag(flows.sum(axis=1))

    @functools.cached_property
    def cooling(self) -> Array:
        """The effect `(coolers, tanks)` of a unit of cooling."""
        return np.random.default_rng(1).uniform(0, 1, (self.control_dim, self.tanks))

    @property
    def initial_state(self) -> Array:
        return np.linspace(-0.2, 0.8, self.tanks)

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.heat * np.exp(y / (1 + y**2)) + y @ self.mixing - u @ self.cooling

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return np.exp(y).mean(axis=1) + self.price * (u**2).sum(axis=1)

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y.mean(axis=1)
