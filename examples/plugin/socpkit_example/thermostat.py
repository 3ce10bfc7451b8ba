"""A feedback problem with a known answer."""

from dataclasses import dataclass

import numpy as np

import socpkit


@dataclass(frozen=True)
class Thermostat(socpkit.Problem):
    """Bring a draughty room to its set temperature, with little power."""

    initial_state: float = -2.0
    draught: float = 0.5

    horizon = 1.0
    feedback = True
    state_names = ("degrees above the set point",)
    control_names = ("heating",)

    def drift(self, t: float, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        return u

    def diffusion(self, t: float, y: np.ndarray, u: np.ndarray) -> float:
        return self.draught

    def running_cost(self, t: float, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        return (y**2 + u**2) / 2

    def exact_solution(self) -> socpkit.ExactSolution:
        """The Riccati equation P' = P² - 1 with P(1) = 0 gives P = tanh(1 - t)."""
        cost = (np.tanh(1) * self.initial_state**2 + self.draught**2 * np.log(np.cosh(1))) / 2
        return socpkit.ExactSolution(cost=cost, policy=lambda t, y: -np.tanh(1 - t) * y)
