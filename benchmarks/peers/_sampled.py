"""The sampled problems as the peers see them, in operators that CasADi and JAX share.

States are `(n, paths)` and a step's control is `(m, 1)`. Costs come summed over the paths.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray


class Algebra(Protocol):
    """What the two libraries spell differently."""

    def sqrt(self, x: Any) -> Any: ...
    def exp(self, x: Any) -> Any: ...
    def total(self, x: Any) -> Any: ...
    def over_paths(self, y: Any) -> Any: ...
    def roll(self, y: Any, shift: int) -> Any: ...
    def constant(self, array: NDArray[np.float64]) -> Any: ...


class Model(NamedTuple):
    drift: Callable[[Any, Any], Any]
    diffusion: float | Callable[[Any], Any]
    running_cost: Callable[[Any, Any, Any], Any]  # the mean over paths
    constraint: Callable[[Any], Any]  # the mean over paths, (k, 1)
    integrated: bool  # the constraint is on an integral, not on the final state


class Case(NamedTuple):
    model: Callable[..., Model]
    parameters: dict[str, Any]
    horizon: float
    initial_state: NDArray[np.float64]  # (n, 1)
    control_dim: int
    upper: NDArray[np.float64]  # (k,)
    increments: NDArray[np.float64]  # (steps, n, paths)


class Answer(NamedTuple):
    control: NDArray[np.float64]
    cost: float
    multiplier: NDArray[np.float64]
    iterations: int


def example_1(xp: Algebra, paths: int, *, dim: int, alpha: float, mu: float, horizon: float) -> Model:
    shares = xp.constant(1 / np.arange(1, dim + 1)[:, None])

    def running_cost(t: Any, y: Any, u: Any) -> Any:
        target = -(t**3) / 3 + (horizon**2 + 2) * t + mu
        return (xp.total((y - target * shares) ** 2) / paths + xp.total(u**2)) / 2

    return Model(lambda y, u: u, alpha, running_cost, lambda y: xp.over_paths(y) / paths, integrated=True)


def example_3(xp: Algebra, paths: int, *, alpha: float, mu: float) -> Model:
    return Model(
        lambda y, u: y + u,
        lambda y: alpha * xp.sqrt(1 + y**2),
        lambda t, y, u: (xp.total((y - (1 + mu)) ** 2) / paths + xp.total(u**2)) / 2,
        lambda y: xp.over_paths(y) / paths,
        integrated=True,
    )


def pests(
    xp: Algebra, paths: int, *, growth: float, spread: float, volatility: float, price: float, reach: Any
) -> Model:
    effect, count = xp.constant(reach.T), reach.shape[1] * paths
    return Model(
        lambda y, u: y * (growth - 2 * spread - effect @ u - growth * y) + spread * (xp.roll(y, 1) + xp.roll(y, -1)),
        lambda y: volatility * y,
        lambda t, y, u: xp.total(y**2) / count + price * xp.total(u**2),
        lambda y: xp.total(y) / count,
        integrated=False,
    )


def reactors(
    xp: Algebra, paths: int, *, heat: float, volatility: float, price: float, mixing: Any, cooling: Any
) -> Model:
    flows, effect, count = xp.constant(mixing.T), xp.constant(cooling.T), len(mixing) * paths
    return Model(
        lambda y, u: heat * xp.exp(y / (1 + y**2)) + flows @ y - effect @ u,
        volatility,
        lambda t, y, u: xp.total(xp.exp(y)) / count + price * xp.total(u**2),
        lambda y: xp.total(y) / count,
        integrated=False,
    )


def step(model: Model, dt: float, t: Any, y: Any, u: Any, dw: Any) -> tuple[Any, Any, Any]:
    """Platen's step: the next states, and this step's trapezoids of the cost and of the constraint."""
    slope = model.drift(y, u)
    centre = y + dt * slope
    if callable(model.diffusion):
        sigma, root = model.diffusion(y), math.sqrt(dt)
        up, down = model.diffusion(centre + root * sigma), model.diffusion(centre - root * sigma)
        noise = sigma * dw / 2 + (up + down) * (dw / 4) + (up - down) * ((dw * dw - dt) / (4 * root))
    else:
        noise = model.diffusion * dw
    predicted = centre + noise
    corrected = predicted + dt / 2 * (model.drift(predicted, u) - slope)
    after = predicted + dt / 2 * (model.drift(corrected, u) - slope)
    cost = dt / 2 * (model.running_cost(t, y, u) + model.running_cost(t + dt, corrected, u))
    constraint = dt / 2 * (model.constraint(y) + model.constraint(corrected)) if model.integrated else 0 * cost
    return after, cost, constraint
