"""Models with hard limits and discrete choices, and a plain simulation that checks a policy on them.

Each model has `optimum`, its least expected cost, and one with a constraint has its `multiplier`. A profit is a
negative cost. Where no source is named, the figures come from a dynamic programme on ever finer grids, without socpkit.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import stats

import socpkit
from socpkit import Choice, Discount, Integers, Interval, Samples
from socpkit._core.types import Array


class Battery(socpkit.DiscreteTimeProblem):
    """A week of hourly trading. The control is the energy that enters the store."""

    optimum = -992.98
    horizon = 168
    state_names = ("level", "price_deviation")
    initial_state = (2.0, 0.0)
    state_space = (Interval(0, 4), None)
    control_lower = -1.5
    control_upper = 1.5
    shock = stats.norm(0, 8)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + u[:, 0], 0.9 * y[:, 1] + shock[:, 0]])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        price = 50 + 20 * np.sin(2 * np.pi * (t - 8) / 24) + y[:, 1]
        return price * np.where(u[:, 0] > 0, u[:, 0] / 0.92, u[:, 0] * 0.92)


class FullBattery(Battery):
    """The same, but it must end full on every path."""

    optimum = -820.02
    terminal_space = (Interval(4, 4), None)


class Reservoir(socpkit.DiscreteTimeProblem):
    """A year of weekly releases, with seasonal inflow, spill, and a floor on the mean final level."""

    optimum = -16854.8
    multiplier = -39.7
    horizon = 52
    initial_state = 60.0
    state_space = Interval(0, 100)
    control_lower = 0.0
    constraint_lower = 40.0

    def shock(self, t: int) -> Any:
        return stats.lognorm(0.5, scale=8 + 6 * np.sin(2 * np.pi * (t - 10) / 52))

    def control_upper(self, t: int, y: Array) -> Array:
        return np.minimum(y, 14.0)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.minimum(y - u + shock, 100.0)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        price = 45 + 15 * np.cos(2 * np.pi * t / 52)
        return -(price - u) * u

    def terminal_constraint(self, y: Array) -> Array:
        return y


class Plant(socpkit.DiscreteTimeProblem):
    """On or off each hour, with a start cost, four hours' least running time, and a cap on mean emissions."""

    optimum = -31816.3
    multiplier = 21.1
    horizon = 72
    state_names = ("hours_on", "price_deviation")
    initial_state = (0, 0.0)
    state_space = (Integers(0, 4), None)
    control_space = Choice([0, 1])
    shock = stats.norm(0, 6)
    constraint_upper = 800.0

    def control_lower(self, t: int, y: Array) -> Array:
        return np.where((y[:, 0] > 0) & (y[:, 0] < 4), 1.0, 0.0)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([u[:, 0] * np.minimum(y[:, 0] + 1, 4), 0.85 * y[:, 1] + shock[:, 0]])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        margin = 15 * np.sin(2 * np.pi * (t - 8) / 24) + y[:, 1]
        return u[:, 0] * (2000 * (y[:, 0] == 0) - 100 * margin)

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return 40 * u


class HydroThermal(socpkit.DiscreteTimeProblem):
    """The inflow is seen before the decision, so it is a state. SDDP.jl's first tutorial gives 8333.33."""

    optimum = 8333.333
    horizon = 3
    state_names = ("volume", "inflow")
    shock = Samples([0, 50, 100])
    initial_state = [200.0, shock]
    state_space = (Interval(0, 200), Choice([0, 50, 100]))
    control_lower = 0.0

    def control_upper(self, t: int, y: Array) -> Array:
        return np.minimum(y[:, 0] + y[:, 1], 150.0)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([np.minimum(y[:, 0] + y[:, 1] - u[:, 0], 200.0), shock[:, 0]])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return (50, 100, 150)[t] * (150 - u)


class GasStore(socpkit.DiscreteTimeProblem):
    """One unit in or out on each day of a year, and the rest sold at the end. After QuantLib's test of a store."""

    optimum = -69.852
    horizon = 366
    state_names = ("level", "log_price")
    initial_state = (0, 0.0)
    state_space = (Integers(0, 50), None)
    control_space = Choice([-1, 0, 1])
    discount = Discount(rate=0.1 / 366)
    shock = stats.norm(0, 0.5 * math.sqrt((1 - math.exp(-2 / 366)) / 2))

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + u[:, 0], math.exp(-1 / 366) * y[:, 1] + shock[:, 0]])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.exp(3 + y[:, 1]) * u[:, 0]

    def terminal_cost(self, y: Array) -> Array:
        return -np.exp(3 + y[:, 1]) * y[:, 0]


class Put(socpkit.DiscreteTimeProblem):
    """A Bermudan put. Longstaff and Schwartz (2001), Table 1, first row: 4.478."""

    optimum = -4.4778
    horizon = 50
    initial_state = 36.0
    control_space = Choice([0, 1])
    discount = Discount(rate=0.06 / 50)
    shock = stats.norm((0.06 - 0.2**2 / 2) / 50, 0.2 / math.sqrt(50))

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return y * np.exp(shock)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] * self.terminal_cost(y)

    def terminal_cost(self, y: Array) -> Array:
        return -np.maximum(40 - y[:, 0], 0)

    def ends(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] == 1


class MaxCall(Put):
    """A Bermudan call on the best of several assets. Becker, Cheridito and Jentzen (2019) give the optima."""

    horizon = 9
    discount = Discount(rate=0.05 / 3)

    def __init__(self, assets: int = 2) -> None:
        self.optimum = {2: -13.902, 5: -26.16, 10: -38.35}.get(assets)
        self.initial_state = [100.0] * assets
        self.shock = [stats.norm((0.05 - 0.1 - 0.2**2 / 2) / 3, 0.2 / math.sqrt(3))] * assets

    def terminal_cost(self, y: Array) -> Array:
        return -np.maximum(y.max(axis=1) - 100, 0)


class Tank(socpkit.Problem):
    """A hard limit in continuous time: a tank trades on a price that reverts to zero. The optimum is good to 0.1%."""

    optimum = -0.634
    horizon = 4.0
    feedback = True
    state_names = ("level", "price")
    initial_state = (0.5, 0.5)
    state_space = (Interval(0, 1), None)

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return np.column_stack([u[:, 0], -y[:, 1]])

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return [0.0, 1.0]

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        return y[:, 1] * u[:, 0] + u[:, 0] ** 2 / 4


class Run(NamedTuple):
    """What a policy achieved. `breach` is the furthest that any state or control strayed, in its own units."""

    cost: float
    cost_error: float
    constraint: Array  # (k,)
    constraint_error: Array  # (k,)
    breach: float


def independent_run(
    problem: Any, policy: Callable[[Any, Array], ArrayLike], paths: int, seed: int, steps: int = 200
) -> Run:
    """Simulate `policy(t, y)` with the problem's own methods, and with none of socpkit's engines.

    Nothing is clipped or rounded, so a limit that the policy breaks shows in `breach`. A `Problem` takes `steps` Euler
    steps. A constraint is measured by its mean, or by the chance that it is positive under `Probability`.
    """
    rng = np.random.default_rng(seed)
    is_discrete = isinstance(problem, socpkit.DiscreteTimeProblem)
    stages = problem.horizon if is_discrete else steps
    dt = 1 if is_discrete else problem.horizon / steps
    factor = discount_factor(problem) ** dt
    state_space = getattr(problem, "state_space", None)

    y = _draw(problem.initial_state, paths, rng)
    alive = np.arange(paths)
    cost = np.zeros(paths)
    constraint = np.zeros((paths, 1))
    breach = 0.0
    for stage in range(stages):
        t = stage * dt
        u = _columns(policy(t, y.copy()), len(y))
        breach = np.max([breach, _distance(y, state_space), _control_breach(problem, t, y, u)])
        step = _discrete_step(problem, t, y, u, rng) if is_discrete else _euler_step(problem, t, y, u, dt, rng)
        cost[alive] += factor**stage * _columns(step.cost, len(y))[:, 0]
        constraint = _added(constraint, alive, step.constraint)
        y = step.states[~step.ends]
        alive = alive[~step.ends]
        if len(alive) == 0:
            break
    else:
        cost[alive] += factor**stages * _columns(problem.terminal_cost(y), len(y))[:, 0]
        constraint = _added(constraint, alive, problem.terminal_constraint(y))
        breach = np.max([breach, _distance(y, state_space), _distance(y, getattr(problem, "terminal_space", None))])

    outcomes = _measured(problem, constraint)
    cost_error = stats.sem(cost) if np.isfinite(cost).all() else math.inf
    constraint_error = outcomes.std(axis=0, ddof=1) / math.sqrt(paths) if outcomes.size else np.zeros(0)
    return Run(float(cost.mean()), float(cost_error), outcomes.mean(axis=0), constraint_error, float(breach))


def discount_factor(problem: Any) -> float:
    """Return the problem's discount factor for one unit of time."""
    discount = getattr(problem, "discount", None)
    if not isinstance(discount, Discount):
        return 1.0
    return math.exp(-discount.rate) if discount.factor is None else discount.factor


class _Step(NamedTuple):
    states: Array
    cost: ArrayLike
    constraint: ArrayLike
    ends: Array


def _discrete_step(problem: Any, t: int, y: Array, u: Array, rng: Generator) -> _Step:
    law = getattr(problem, "shock", None)
    if callable(law) and not hasattr(law, "rvs"):
        law = law(t)
    if getattr(problem, "shock_probabilities", None) is None:
        shock = _draw(0.0 if law is None else law, len(y), rng)
    else:
        thresholds = np.cumsum(problem.shock_probabilities(t, y, u), axis=-1)[..., :-1]
        shock = law.array[(thresholds <= rng.random((len(y), 1))).sum(axis=1)]

    ends = np.zeros(len(y), dtype=bool)
    if getattr(problem, "ends", None) is not None:
        ends = _columns(problem.ends(t, y, u, shock), len(y))[:, 0] > 0
    states = _columns(problem.transition(t, y, u, shock), len(y))
    return _Step(states, problem.stage_cost(t, y, u, shock), problem.stage_constraint(t, y, u, shock), ends)


def _euler_step(problem: Any, t: float, y: Array, u: Array, dt: float, rng: Generator) -> _Step:
    diffusion = problem.diffusion(t, y, u)
    increments = rng.normal(0, math.sqrt(dt), (len(y), problem.noise_dim or y.shape[1]))
    if problem.noise_dim is None:
        noise = _columns(diffusion, len(y)) * increments
    else:
        noise = (np.asarray(diffusion) * increments[:, None]).sum(axis=2)
    states = y + dt * _columns(problem.drift(t, y, u), len(y)) + noise
    cost = np.multiply(dt, problem.running_cost(t, y, u))
    constraint = np.multiply(dt, problem.constraint(t, y, u))
    return _Step(states, cost, constraint, np.zeros(len(y), dtype=bool))


def _draw(law: Any, paths: int, rng: Generator) -> Array:
    """Return draws `(paths, columns)` of a distribution, `Samples`, a number or a list of those."""
    if isinstance(law, Samples):
        chances = None if law.weights is None else law.weights / law.weights.sum()
        return rng.choice(law.array, size=paths, p=chances)
    if hasattr(law, "rvs"):
        return np.reshape(law.rvs(size=paths, random_state=rng), (paths, -1)).astype(float)
    if isinstance(law, list | tuple | np.ndarray):
        return np.hstack([_draw(entry, paths, rng) for entry in law])
    return np.full((paths, 1), float(law))


def _columns(values: ArrayLike, paths: int) -> Array:
    """Return a number, a row, or an array with a row for each path, as `(paths, columns)`."""
    array = np.asarray(values, dtype=float)
    if array.ndim > 0 and len(array) == paths:
        return array.reshape(paths, -1)
    return np.tile(array.ravel(), (paths, 1))


def _added(totals: Array, alive: Array, terms: ArrayLike) -> Array:
    """Return the constraints' `totals` with `terms` added on the paths `alive`. The first full term sets the width."""
    columns = _columns(terms, len(alive))
    increments = np.zeros((len(totals), columns.shape[1]))
    increments[alive] = columns
    return totals + increments


def _measured(problem: Any, totals: Array) -> Array:
    """Return the outcomes `(paths, k)` whose means are the constraints."""
    bounds = [getattr(problem, f"constraint_{side}", None) for side in ("lower", "upper")]
    if all(bound is None or np.all(np.isinf(np.asarray(bound, dtype=float))) for bound in bounds):
        return totals[:, :0]
    if isinstance(getattr(problem, "constraint_measure", None), socpkit.measures.Probability):
        return (totals > 0).astype(float)
    return totals


def _control_breach(problem: Any, t: float, y: Array, u: Array) -> float:
    lower = _bound(problem.control_lower, -np.inf, t, y)
    upper = _bound(problem.control_upper, np.inf, t, y)
    return np.max([(lower - u).max(), (u - upper).max(), _distance(u, getattr(problem, "control_space", None))])


def _bound(given: Any, default: float, t: float, y: Array) -> Array:
    """Return a bound of the controls as `(paths, m or 1)`."""
    if isinstance(given, list | tuple):
        return np.hstack([_bound(entry, default, t, y) for entry in given])
    if isinstance(given, socpkit.Table):
        given = given(t)
    elif callable(given):
        given = given(t, y)
    return _columns(default if given is None else given, len(y))


def _distance(values: Array, spaces: Any) -> float:
    """Return the greatest distance of any entry of `values` `(paths, columns)` from its column's space."""
    entries = spaces if isinstance(spaces, list | tuple) else [spaces] * values.shape[1]
    distances = [0.0]
    for column, space in zip(values.T, entries, strict=True):
        if isinstance(space, Choice):
            distances.append(np.abs(column[:, None] - space.values).min(axis=1).max())
        elif isinstance(space, Integers):
            distances.append(np.abs(column - column.round().clip(space.lower, space.upper)).max())
        elif isinstance(space, Interval):
            distances.append(np.abs(column - np.clip(column, space.lower, space.upper)).max())
    return np.max(distances)
