"""Problems with path constraints and measures, and solutions that share no code with the library's solvers."""

from typing import NamedTuple

import numpy as np
from oracles import problem, quadratic_programme
from scipy import ndimage, optimize
from scipy.stats import norm

import socpkit
from benchmarks._risk import saddle
from socpkit.measures import CVaR, Entropic, Mean, Probability, Quantile, Variance


class MeanAndShortfall(socpkit.Measure):
    """The mean, plus the root mean square of what lies above it: a user's measure, and one with kinks."""

    def weigh(self, values):
        above = np.maximum(values - values.mean(), 0)
        size = np.sqrt(np.mean(above**2))
        return values.mean() + size, (1 + (above - above.mean()) / (size or 1)) / len(values)


# For outcomes in a given unit: the measure, and how far it lies above the mean of a normal law of a given deviation.
GAUSSIAN = {
    "mean": lambda unit: (Mean(), lambda s: 0 * s),
    "cvar": lambda unit: (CVaR(0.1), lambda s: s * norm.pdf(norm.ppf(0.9)) / 0.1),
    "quantile": lambda unit: (Quantile(0.9), lambda s: s * norm.ppf(0.9)),
    "chance": lambda unit: (Probability(), lambda s: s * norm.ppf(0.9)),
    "entropic": lambda unit: (Entropic(2 / unit), lambda s: s**2 / unit),
    "variance": lambda unit: (Mean() + Variance() / unit, lambda s: s**2 / unit),
    "own": lambda unit: (MeanAndShortfall(), lambda s: s / np.sqrt(2)),
}


def tracking(**members):
    """dy = u dt + 0.5 dW from 0, towards 2."""
    usual = {"diffusion": lambda t, y, u: 0.5, "running_cost": lambda t, y, u: ((y - 2) ** 2 + u**2)[:, 0] / 2}
    return problem(**usual | members)


class Known(NamedTuple):
    problem: socpkit.Problem
    cost: float
    saving: float  # over the control of zero
    masses: np.ndarray  # (steps + 1,)
    unit: float  # of the path constraint


def limited(seed, kind, steps, mixed=False, **members):
    """A random stable system of two states in awkward units, which tracks a wave that a limit cuts off.

    The answer is that of Euler's steps. The noise adds to the state, so each measure only tightens the limit.
    """
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(2, 2)) / 2 - np.eye(2) / 2
    b, sigma, row = np.eye(2) + rng.normal(size=(2, 2)) / 4, rng.uniform(0.1, 0.3, 2), rng.uniform(0.5, 1, 2)
    direct, weight, pace = mixed * rng.uniform(0.1, 0.3, 2), rng.uniform(0.03, 0.1), rng.uniform(3, 8)
    (ys, us), (money, time, unit) = 10 ** rng.uniform(-3, 3, (2, 2)), 10 ** rng.uniform(-3, 3, 3)
    (measure, margin), limit, dt = GAUSSIAN[kind](unit), 0.4, 1 / steps

    def target(t):
        return 2 * np.sin(pace * t + np.array([0, 0.5]))

    model = problem(
        **{
            "horizon": time,
            "initial_state": [0.0, 0.0],
            "control_dim": 2,
            "drift": lambda t, y, u: ys / time * (y / ys @ a.T + u / us @ b.T),
            "diffusion": lambda t, y, u: ys * sigma / np.sqrt(time),
            "running_cost": lambda t, y, u: (
                money / time * ((y / ys - target(t / time)) ** 2 + weight * (u / us) ** 2).sum(axis=1) / 2
            ),
            "path_constraint": lambda t, y, u: unit * (y / ys @ row + (u / us @ direct if mixed else 0) - limit),
            "path_upper": 0.1 if kind == "chance" else 0.0,
            "path_measure": measure,
        }
        | members
    )
    reach, spreads, flow = np.zeros((steps + 1, 2, 2 * steps)), np.zeros((steps + 1, 2, 2)), np.eye(2) + dt * a
    for at in range(steps):
        reach[at + 1] = flow @ reach[at]
        reach[at + 1, :, 2 * at : 2 * at + 2] = dt * b
        spreads[at + 1] = flow @ spreads[at] @ flow.T + dt * np.diag(sigma**2)
    roots = np.sqrt(np.r_[np.full(steps, dt), 0])[:, None]  # each step reads the cost at its start
    moved = (roots[..., None] * reach).reshape(-1, 2 * steps)
    aims = (roots * target(dt * np.arange(steps + 1)[:, None])).ravel()
    hessian, slope = moved.T @ moved + dt * weight * np.eye(2 * steps), -aims @ moved
    deviations, own = unit * np.sqrt(spreads @ row @ row), np.kron(np.eye(steps), direct)
    ticks = np.r_[np.arange(steps), 1 + np.arange(steps)] if mixed else 1 + np.arange(steps)
    rows = (row @ reach)[ticks] + np.resize(own, (len(ticks), 2 * steps))
    upper = limit - margin(deviations[ticks]) / unit
    x, prices = quadratic_programme(hessian, slope, rows, np.full(len(rows), -np.inf), upper)
    if kind == "chance":
        prices = prices * deviations[ticks] / norm.pdf(norm.ppf(0.9))
    cost, idle = x @ hessian @ x / 2 + slope @ x, (aims @ aims + np.einsum("sii,sk->", spreads, roots**2)) / 2
    return Known(model, money * (cost + idle), money * abs(cost), money / unit * np.bincount(ticks, prices), unit)


def battery(seed, hours):
    """A store that trades at random prices, with nothing but bounds to hold it; and its cost as a linear programme."""
    rng = np.random.default_rng(seed)
    prices, (energy, money) = rng.uniform(1, 3, hours), 10 ** rng.uniform(-3, 3, 2)
    tariff, capacity = socpkit.Table(np.arange(hours), money * prices), rng.uniform(1.5, 3.5)
    model = problem(
        horizon=hours,
        initial_state=energy,
        control_lower=-energy,
        control_upper=energy,
        running_cost=lambda t, y, u: tariff(t) * u[:, 0],
        path_constraint=lambda t, y, u: y,
        path_lower=0.0,
        path_upper=capacity * energy,
        tariffs=[tariff],
    )
    sums = np.tril(np.ones((hours, hours)))
    best = optimize.linprog(prices, np.vstack([sums, -sums]), np.repeat([capacity - 1, 1], hours), bounds=(-1, 1))
    return model, money * energy * best.fun, capacity * energy


def capped_policy(seed, steps):
    """Steer a noisy state to a target, with a bound on the CVaR of where it ends: the problem, cost and multiplier.

    A CVaR is the least over z of z + E (y - z)⁺ / tail, by Rockafellar and Uryasev. For each z and price, the cost to
    go is taken back through the steps on a grid of states.
    """
    rng = np.random.default_rng(seed)
    sigma, pull, tail, limit = rng.uniform([0.3, 1, 0.05, 0.6], [0.5, 2, 0.15, 0.9])
    state, control, money = 10 ** rng.uniform(-3, 3, 3)
    model = problem(
        feedback=True,
        drift=lambda t, y, u: state / control * u,
        diffusion=lambda t, y, u: state * sigma,
        running_cost=lambda t, y, u: money * (u[:, 0] / control) ** 2 / 2,
        terminal_cost=lambda y: money * pull * (y[:, 0] / state - 1.5) ** 2 / 2,
        terminal_constraint=lambda y: y - limit * state,
        constraint_measure=CVaR(tail),
        constraint_upper=0.0,
    )
    (y, gap), dt = np.linspace(-3, 4, 701, retstep=True), 1 / steps

    def dual(price, z):
        value = pull * (y - 1.5) ** 2 / 2 + price * (z - limit + np.maximum(y - z, 0) / tail)
        for _ in range(steps):
            mean = ndimage.gaussian_filter1d(value, sigma * np.sqrt(dt) / gap, mode="nearest")
            u = -np.gradient(mean, gap)  # the best control, of the state from which it aims at y
            value = np.interp(y, (y - dt * u)[100:-100], (mean + dt * u**2 / 2)[100:-100])
        return np.interp(0, y, value)

    cost, price = saddle(dual, (limit - 0.5, limit), (0, 5))
    return model, money * cost, money * price / state
