"""Random problems with tables, random starts, jumps and stiff drifts, whose answers come from Riccati equations."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import integrate, linalg, stats

import socpkit
from socpkit._core.types import Array


def year_of_prices(hours: int) -> socpkit.problems.Tariff:
    t, noise = np.arange(hours), np.random.default_rng(0).normal(size=hours)
    prices = 3 + np.sin(2 * np.pi * t / 24) + (np.sin(2 * np.pi * t / 168) + noise) / 2
    return socpkit.problems.Tariff(price=socpkit.Table(t, prices), horizon=float(hours))


class Regulated(socpkit.Problem):
    """dy = u dt + 0.3 dW at a cost of (y² + u²) / 2, with the integral of y at most 0.5."""

    horizon = 1.0
    feedback = True
    constraint_upper = 0.5

    def drift(self, t: float, y: Array, u: Array) -> Any:
        return u

    def diffusion(self, t: float, y: Array, u: Array) -> Any:
        return 0.3

    def running_cost(self, t: float, y: Array, u: Array) -> Any:
        return (y**2 + u**2) / 2

    def constraint(self, t: float, y: Array, u: Array) -> Any:
        return y


class RandomStart(Regulated):
    initial_state = stats.uniform(0, 2)

    def exact_solution(self) -> socpkit.ExactSolution:
        return socpkit.ExactSolution(cost=0.670769, multiplier=[1.097264])


class Shocks(Regulated):
    initial_state = 1.0
    jumps = socpkit.Jumps(2.0)

    def drift(self, t: float, y: Array, u: Array) -> Any:
        return u - 2 * (0.3 * u - 0.5 * y)

    def jump(self, t: float, y: Array, u: Array, size: Array) -> Any:
        return 0.3 * u - 0.5 * y

    def exact_solution(self) -> socpkit.ExactSolution:
        return socpkit.ExactSolution(cost=0.781085, multiplier=[1.353823])


class InUnits(socpkit.Problem):
    """Its numbers are of size 1, and it states them in units from 1e-4 to 1e4."""

    def __init__(self, rng: Generator, n: int, feedback: bool) -> None:
        self.horizon, self._control, self._cost, *states = 10 ** rng.uniform(-4, 4, 3 + n)
        self._states, self.feedback = np.array(states), feedback

    def running_cost(self, t: float, y: Array, u: Array) -> Any:
        squares = ((y / self._states) ** 2).sum(axis=1) + (u[:, 0] / self._control) ** 2
        return self._cost / self.horizon * squares / 2


class Shocked(InUnits):
    """A scalar regulator from a random start, with a frequent source of jumps and a rare, large one."""

    def __init__(self, rng: Generator, feedback: bool = False) -> None:
        super().__init__(rng, 1, feedback)
        self._rates, self._growth = np.array([rng.uniform(0.5, 4), 10 ** rng.uniform(-6, -2)]), rng.uniform(-1, 0.5)
        self._sizes = (
            stats.uniform(rng.uniform(0, 0.3), 0.5),
            stats.norm(self._rates[1] ** -0.5, 0.2 / self._rates[1] ** 0.5),
        )
        self._effects = rng.uniform(-0.6, 0.6, (2, 3))  # for each source: of the state, of 1, and of the control
        self._start = stats.gamma(rng.uniform(2, 6), scale=0.3)
        self.initial_state = stats.gamma(*self._start.args, scale=0.3 * self._states[0])
        self.jumps = [
            socpkit.Jumps(rate / self.horizon, size) for rate, size in zip(self._rates, self._sizes, strict=True)
        ]

    def drift(self, t: float, y: Array, u: Array) -> Any:
        return (self._growth * y + self._states * u / self._control) / self.horizon

    def diffusion(self, t: float, y: Array, u: Array) -> Any:
        return 0.3 * self._states / self.horizon**0.5

    def jump(self, t: float, y: Array, u: Array, size: Array) -> Any:
        of_state, fixed, of_control = (size @ self._effects).T
        return of_state * y[:, 0] + self._states[0] * (fixed + of_control * u[:, 0] / self._control)

    def exact_solution(self) -> socpkit.ExactSolution:
        """The value is quadratic in (mean, 1), plus a weight on the variance. For a policy that is the mean's own."""
        first, second = ([size.moment(order) for size in self._sizes] * self._rates for order in (1, 2))
        mean, spread = [self._growth, 0, 1] + first @ self._effects, self._effects.T * second @ self._effects

        def falls(t: float, flat: Array) -> Array:
            value, weight = flat[:4].reshape(2, 2), flat[0 if self.feedback else 4]
            moved = np.outer(np.r_[value[0], 0], mean)
            form = np.diag([1, 0.09 * weight, 1]) + moved + moved.T + weight * spread
            best = form[:2, :2] - np.outer(form[2, :2], form[2, :2]) / form[2, 2]
            return np.r_[best.ravel(), 1 + (2 * mean[0] + spread[0, 0]) * flat[4]]

        flat = integrate.solve_ivp(falls, (0, 1), np.zeros(5), rtol=1e-9, atol=1e-12).y[:, -1]
        start = np.array([self._start.mean(), 1])
        cost = start @ flat[:4].reshape(2, 2) @ start + flat[0 if self.feedback else 4] * self._start.var()
        return socpkit.ExactSolution(cost=self._cost * cost / 2)


class Stiff(InUnits):
    """A regulator with a slow mode, and two that are up to a million times as fast. Each has a variance of size 1."""

    noise_dim = 3

    def __init__(self, rng: Generator, feedback: bool = False) -> None:
        super().__init__(rng, 3, feedback)
        rates, modes = np.r_[rng.uniform(0, 2), 10 ** rng.uniform(3, 6, 2)], np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3))
        self._matrix, self._input = (
            -modes * rates @ np.linalg.inv(modes),
            modes @ ((1 + rates) * rng.uniform(0.3, 1, 3)),
        )
        self._noise, self._first = 0.4 * modes * np.sqrt(1 + rates), rng.uniform(0.5, 2, 3)
        self.initial_state = self._first * self._states

    def drift(self, t: float, y: Array, u: Array) -> Any:
        return ((y / self._states) @ self._matrix.T + u / self._control * self._input) * (self._states / self.horizon)

    def diffusion(self, t: float, y: Array, u: Array) -> Any:
        return self._noise * self._states[:, None] / self.horizon**0.5

    def exact_solution(self) -> socpkit.ExactSolution:
        def falls(t: float, flat: Array) -> Array:
            value, idle = flat[:18].reshape(2, 3, 3)
            own, free = (np.eye(3) + each @ self._matrix + self._matrix.T @ each for each in (value, idle))
            noise = np.sum(self._noise * ((value if self.feedback else idle) @ self._noise))
            return np.r_[(own - np.outer(value @ self._input, self._input @ value)).ravel(), free.ravel(), noise]

        flat = integrate.solve_ivp(falls, (0, 1), np.zeros(19), "LSODA", rtol=1e-8, atol=1e-14).y[:, -1]
        return socpkit.ExactSolution(
            cost=self._cost * (self._first @ flat[:9].reshape(3, 3) @ self._first + flat[18]) / 2
        )


class Swinging(socpkit.Problem):
    """A turn of the plane, and jumps along one axis. They do not commute, so their splitting shows its order."""

    horizon = 1.0
    initial_state = (1.0, 0.0)
    jumps = socpkit.Jumps(2.0, stats.uniform(0, 1))
    _turn, _kick = np.array([[-0.5, 3.0], [-3.0, -0.5]]), np.diag([-1.0, 0.0])

    def drift(self, t: float, y: Array, u: Array) -> Any:
        return y @ self._turn.T

    def diffusion(self, t: float, y: Array, u: Array) -> Any:
        return 0.0

    def jump(self, t: float, y: Array, u: Array, size: Array) -> Any:
        return size * (y @ self._kick)

    def terminal_cost(self, y: Array) -> Any:
        return y.sum(axis=1)

    def errors(self, scheme: str, counts: tuple[int, ...], paths: int) -> Array:
        """Of the mean, which obeys a linear equation."""
        exact = linalg.expm(self._turn + self._kick)[:, 0].sum()
        options = {"paths": paths, "scheme": scheme, "noise": "sobol"}
        return np.array([socpkit.evaluate(self, lambda t, y: 0, steps=n, **options).cost - exact for n in counts])
