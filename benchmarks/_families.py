"""Seeded random problems with closed forms, restated in awkward units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import socpkit
from socpkit._core.types import Array


@attrs.frozen(kw_only=True)
class Draw:
    """A problem of one state in its natural units, with its least `cost` and the `size` that errors are measured by."""

    horizon: float
    start: float
    drift: Callable[..., Any]
    diffusion: Callable[..., Any] = lambda t, y, u: 0.0
    running: Callable[..., Any] = lambda t, y, u: 0.0
    terminal: Callable[..., Any] = lambda y: 0.0
    controls: int = 1
    box: tuple[float, float] = (-np.inf, np.inf)
    final: tuple[float, float] | None = None  # the bounds on the mean of the final state
    cost: float
    size: float = attrs.field(default=attrs.Factory(lambda self: abs(self.cost), takes_self=True))


class Units(NamedTuple):
    """How many of the user's units make a natural one; a constant in the cost; and what is written for no bound."""

    state: float = 1.0
    control: float = 1.0
    cost: float = 1.0
    time: float = 1.0
    constant: float = 0.0  # in sizes of the cost
    far: float = np.inf


class Restated(socpkit.Problem):
    def __init__(self, draw: Draw, units: Units, feedback: bool) -> None:
        self._draw, self._units, self.feedback = draw, units, feedback
        self.horizon, self.initial_state = draw.horizon * units.time, draw.start * units.state
        self.control_dim = draw.controls
        self.control_lower, self.control_upper = np.clip(np.multiply(draw.box, units.control), -units.far, units.far)

    def _natural(self, t: float, y: Array, u: Array) -> tuple[float, Array, Array]:
        return t / self._units.time, y / self._units.state, u / self._units.control

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self._draw.drift(*self._natural(t, y, u)) * self._units.state / self._units.time

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self._draw.diffusion(*self._natural(t, y, u)) * self._units.state / self._units.time**0.5

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        fixed = self._units.constant * self._draw.size / self._draw.horizon
        return (fixed + self._draw.running(*self._natural(t, y, u))) * self._units.cost / self._units.time

    def terminal_cost(self, y: Array) -> ArrayLike:
        return self._draw.terminal(y / self._units.state) * self._units.cost

    def error(self, solution: socpkit.Solution) -> float:
        """That of the cost, relative to its size; or the constraint's miss, relative to the state's, if larger."""
        draw, units = self._draw, self._units
        miss = max(-solution.slack.min(initial=0) / units.state, 0)
        return max(abs((solution.cost / units.cost - draw.cost) / draw.size - units.constant), miss)


class Constrained(Restated):
    def __init__(self, draw: Draw, units: Units, feedback: bool) -> None:
        super().__init__(draw, units, feedback)
        bounds = np.clip(np.multiply(draw.final, units.state), -units.far, units.far)
        self.constraint_lower, self.constraint_upper = bounds

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y


def restated(draw: Draw, units: Units, feedback: bool = False) -> Restated:
    return (Restated if draw.final is None else Constrained)(draw, units, feedback)


def _spread(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _annuity(rate: float, horizon: float) -> float:
    return float(-np.expm1(-rate * horizon) / rate)


def _floor(rng: Generator) -> float:
    """The ways in which people keep a control positive. The last is not to."""
    return float(rng.choice([0, 1e-15, 1e-12, 1e-9, 1e-6, -np.inf]))


def _additive(rng: Generator, horizon: float) -> Callable[..., float]:
    """Noise, or none. Where the cost does not read the state, it leaves the answer as it is."""
    volatility = rng.choice([0, 0.2]) / horizon**0.5
    return lambda t, y, u: volatility


def power_utility(rng: Generator, feedback: bool) -> Draw:
    """Spend a fortune. By Euler's equation, spending grows at (rate - discount) / aversion."""
    horizon, rate, discount = rng.uniform(5, 50), rng.uniform(0, 0.06), rng.uniform(0.01, 0.1)
    aversion = rng.choice([rng.uniform(0.4, 0.9), rng.uniform(1.2, 8)], p=[0.25, 0.75])
    return Draw(
        horizon=horizon,
        start=1.0,
        drift=lambda t, y, u: rate * y - u,
        diffusion=_additive(rng, horizon),
        running=lambda t, y, u: np.exp(-discount * t) * np.exp((1 - aversion) * np.log(u)) / (aversion - 1),
        box=(_floor(rng), np.inf),
        final=(0, rng.choice([0, np.inf])),
        cost=_annuity(rate - (rate - discount) / aversion, horizon) ** aversion / (aversion - 1),
    )


def log_utility(rng: Generator, feedback: bool) -> Draw:
    """Spend a fortune, and leave a bequest that may be a tiny part of it. Each use gets its weight's share."""
    horizon, rate, discount = rng.uniform(5, 40), rng.uniform(0, 0.06), rng.uniform(0.01, 0.1)
    annuity = _annuity(discount, horizon)
    weight = _spread(rng, 1e-3, 1) * annuity
    total, mean_time = annuity + weight, (annuity - horizon * np.exp(-discount * horizon)) / discount
    return Draw(
        horizon=horizon,
        start=1.0,
        drift=lambda t, y, u: rate * y - u,
        running=lambda t, y, u: -np.exp(-discount * t) * np.log(u),
        terminal=lambda y: -weight * np.log(y),
        box=(_floor(rng), np.inf),
        cost=total * np.log(total) - (rate - discount) * mean_time - weight * (np.log(weight) + rate * horizon),
        size=total,
    )


def exponential_utility(rng: Generator, feedback: bool) -> Draw:
    """Spend a fortune, or work off a debt. Spending is affine in time."""
    horizon, rate, discount = rng.uniform(5, 30), rng.uniform(0.01, 0.06), rng.uniform(0.01, 0.1)
    annuity, start = _annuity(rate, horizon), rng.choice([1.0, 1.0, -1.0])
    aversion, mean_time = _spread(rng, 0.3, 20) * annuity, (annuity - horizon * np.exp(-rate * horizon)) / rate
    first = (aversion * start - (rate - discount) * mean_time) / annuity
    return Draw(
        horizon=horizon,
        start=start,
        drift=lambda t, y, u: rate * y - u,
        diffusion=_additive(rng, horizon),
        running=lambda t, y, u: np.exp(-discount * t - aversion * u),
        final=(0, np.inf),
        cost=np.exp(-first) * annuity,
    )


def entropy(rng: Generator, feedback: bool) -> Draw:
    """Spread a unit of mass over time against a rising or falling price. The answer is Gibbs's distribution."""
    slope = _spread(rng, 0.5, 20) * rng.choice([-1, 1])
    return Draw(
        horizon=1.0,
        start=0.0,
        drift=lambda t, y, u: u,
        diffusion=_additive(rng, 1.0),
        running=lambda t, y, u: u * np.log(u) + slope * t * u,
        box=(_floor(rng), np.inf),
        final=(1, 1),
        cost=-np.log(_annuity(slope, 1.0)),
        size=1.0,
    )


def allocation(rng: Generator, feedback: bool) -> Draw:
    """Share a budget among uses whose weights differ by decades, and fade at their own rates."""
    uses, power = int(rng.integers(2, 6)), rng.choice([0.5, 0.3, -0.5, -1.0, -3.0])
    weights, fading = 10 ** rng.uniform(-1.5, 1.5, uses), rng.uniform(0.1, 2, uses)
    total = sum(w ** (1 / (1 - power)) * _annuity(f / (1 - power), 1.0) for w, f in zip(weights, fading, strict=True))
    return Draw(
        horizon=1.0,
        start=0.0,
        drift=lambda t, y, u: u.sum(axis=1),
        diffusion=_additive(rng, 1.0),
        running=lambda t, y, u: -np.exp(power * np.log(u)) @ (weights * np.exp(-fading * t)) / power,
        controls=uses,
        box=(_floor(rng), np.inf),
        final=(-np.inf, 1),
        cost=-(total ** (1 - power)) / power,
    )


def linear_quadratic(rng: Generator, feedback: bool) -> Draw:
    """A regulator. Riccati's equation gives the value, and a schedule also pays for the variance that it lets grow."""
    growth, weight, volatility = rng.uniform(-3, 1.5), _spread(rng, 0.1, 30), rng.choice([0, rng.uniform(0.1, 0.5)])
    root = np.sqrt(growth**2 + weight)
    curve = np.cosh(root) - growth / root * np.sinh(root)
    spread = growth + np.log(curve) if feedback else weight * (_annuity(-2 * growth, 1.0) - 1) / (2 * growth)
    return Draw(
        horizon=1.0,
        start=1.0,
        drift=lambda t, y, u: growth * y + u,
        diffusion=lambda t, y, u: volatility,
        running=lambda t, y, u: weight * y**2 + u**2,
        cost=weight * np.sinh(root) / (root * curve) + volatility**2 * spread,
    )


def reinvestment(rng: Generator, feedback: bool) -> Draw:
    """Bang-bang: reinvest all output until 1 / growth is left, and then consume it all."""
    growth, volatility = rng.uniform(1.2, 5), rng.choice([0, 0.2])
    return Draw(
        horizon=1.0,
        start=1.0,
        drift=lambda t, y, u: growth * u * y,
        diffusion=lambda t, y, u: volatility * y,
        running=lambda t, y, u: (u - 1) * y,
        box=(0, 1),
        cost=-np.exp(growth - 1) / growth,
    )


def purchase(rng: Generator, feedback: bool) -> Draw:
    """Bang-bang under a constraint: buy at full rate while the price, a cosine, is at its lowest."""
    amount, swing, cycles = rng.uniform(0.15, 0.85), rng.uniform(0.2, 0.8), int(rng.integers(1, 4))
    return Draw(
        horizon=1.0,
        start=0.0,
        drift=lambda t, y, u: u,
        diffusion=_additive(rng, 1.0),
        running=lambda t, y, u: (1 + swing * np.cos(2 * np.pi * cycles * t)) * u,
        box=(0, 1),
        final=(amount, np.inf),
        cost=amount - swing * np.sin(np.pi * amount) / np.pi,
    )


def portfolio(rng: Generator, feedback: bool) -> Draw:
    """Merton's investor, whose share in stock is constant."""
    horizon, aversion, sharpe = rng.uniform(1, 3), rng.uniform(2, 6), rng.uniform(0.2, 0.4)
    volatility = rng.uniform(0.1, 0.3)
    growth = np.exp((1 - aversion) * sharpe**2 / (2 * aversion) * horizon)
    return Draw(
        horizon=horizon,
        start=1.0,
        drift=lambda t, y, u: sharpe * volatility * u * y,
        diffusion=lambda t, y, u: volatility * u * y,
        terminal=lambda y: np.maximum(y, 1e-3) ** (1 - aversion) / (aversion - 1),
        box=(rng.choice([0, -np.inf]), np.inf),
        cost=growth / (aversion - 1),
    )


FAMILIES = (
    power_utility,
    log_utility,
    exponential_utility,
    entropy,
    allocation,
    linear_quadratic,
    reinvestment,
    purchase,
    portfolio,
)


class Case(NamedTuple):
    family: str
    problem: Restated


def case(seed: int) -> Case:
    """The families take turns, and every tenth problem asks for a policy."""
    rng, family, feedback = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)], seed % 10 == 9
    draw = family(rng, feedback)
    constant = rng.choice([0, _spread(rng, 1, 1e8) * rng.choice([-1, 1])], p=[0.7, 0.3])
    units = Units(*10 ** rng.uniform(-6, 6, 4), constant, rng.choice([np.inf, 1e20], p=[0.7, 0.3]))
    return Case(family.__name__.replace("_", " "), restated(draw, units, feedback))
