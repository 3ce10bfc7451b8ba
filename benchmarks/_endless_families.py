"""Seeded random problems with no end, in awkward units, with optima that owe nothing to socpkit's solvers.

Each family maps a seed to `(problem, optimum)`, and `constrained_finite_process` adds the multipliers `(k,)`, with the
signs of `Solution.multiplier`. Every optimum is exact.
"""

import math

import numpy as np
from numpy.random import Generator
from scipy import linalg, stats

import socpkit
from benchmarks import _endless_processes as processes
from benchmarks._endless_oracles import least_occupation
from benchmarks._finite_decisions import awkward_unit, shock_mean
from socpkit import Discount
from socpkit._core.types import Array

Case = tuple[socpkit.DiscreteTimeProblem | socpkit.Problem, float]


def finite_process(seed: int) -> Case:
    """A finite process with 1 to 3 states and 1 or 2 controls. The seeds take the three criteria in turn."""
    rng = np.random.default_rng(seed)
    tables, process, _ = processes.random_process(rng, processes.CRITERIA[seed % 3])
    problem = processes.EndlessProcess(tables, rng)
    return problem, problem.cost_unit * least_occupation(process).cost


def constrained_finite_process(seed: int) -> tuple[processes.ConstrainedEndlessProcess, float, Array]:
    """The same, with 1 or 2 constraints. The optimum is that of the best random mixture of policies.

    A deterministic policy usually costs more. One that is feasible exists.
    """
    rng = np.random.default_rng(seed)
    while True:
        tables, process, is_allowed = processes.random_process(rng, processes.CRITERIA[seed % 3])
        k = rng.integers(1, 3)
        terms = rng.uniform(0, 1, (k, *tables.cost.shape)) + rng.uniform(0, 1, (k, *tables.cost.shape[:3], 1))
        usage = shock_mean(tables, terms)[:, is_allowed]

        priced = process._replace(cost=process.cost + rng.uniform(0.5, 3, k) @ usage)
        frugal = usage @ least_occupation(priced).weights
        free = usage @ least_occupation(process).weights
        if (free > 1.05 * frugal).any():  # Otherwise no constraint would bind by much.
            break

    caps = frugal + rng.uniform(0.1, 0.8, k) * np.maximum(free - frugal, 0.05 * frugal)
    best = least_occupation(process, usage, caps)
    problem = processes.ConstrainedEndlessProcess(tables, rng, terms, caps)
    return problem, problem.cost_unit * best.cost, problem.cost_unit * best.multiplier / problem.constraint_units


def _time_unit(rng: Generator) -> float:
    """Return the length of a natural unit of time, between 1e-3 and 1e4."""
    return float(10 ** rng.uniform(-3, 4))


class _Regulator:
    """What both regulators share. In natural units, the state x and the control v cost x'Qx + v'Rv.

    The state is y = origin + state_units x, and the control is u = control_units v. Neither has any bound.
    """

    horizon = math.inf

    def __init__(self, rng: Generator, n: int) -> None:
        m = int(rng.integers(1, n + 1))
        self.B = rng.choice([-1, 1], (n, m)) * rng.uniform(0.3, 1, (n, m))
        root = rng.normal(size=(n, n))
        self.Q = root @ root.T / n + 0.3 * np.eye(n)
        self.R = np.diag(rng.uniform(0.2, 2, m))
        self.deviations = rng.uniform(0.15, 0.6, n)
        self.start = rng.normal(size=n)

        self.state_units = np.array([awkward_unit(rng) for _ in range(n)])
        self.control_units = np.array([awkward_unit(rng) for _ in range(m)])
        self.cost_unit = awkward_unit(rng)
        self.origin = self.state_units * rng.choice([0, -6.1, 293.15], n)
        self.control_dim = m
        self.initial_state = (self.origin + self.state_units * self.start).tolist()

    def _linear(self, A: Array, y: Array, u: Array) -> Array:
        """Return A x + B v in the units of the state."""
        return self.state_units * (self._natural(y) @ A.T + (u / self.control_units) @ self.B.T)

    def _quadratic(self, y: Array, u: Array) -> Array:
        x = self._natural(y)
        return self.cost_unit * ((x @ self.Q * x).sum(axis=1) + (u / self.control_units) ** 2 @ self.R.diagonal())

    def _natural(self, y: Array) -> Array:
        return (y - self.origin) / self.state_units


class DiscreteRegulator(_Regulator, socpkit.DiscreteTimeProblem):
    """x' = A x + B v + noise, where A may be unstable. A `factor` of 1 asks for the long-run mean."""

    def __init__(self, rng: Generator, n: int, factor: float) -> None:
        super().__init__(rng, n)
        dynamics = np.eye(n) + 0.4 * rng.normal(size=(n, n))
        self.A = dynamics * rng.uniform(0.6, 1.3) / np.abs(np.linalg.eigvals(dynamics)).max()
        self.shock = [stats.norm(0, deviation) for deviation in self.state_units * self.deviations]
        self.factor = factor
        if factor < 1:
            self.discount = Discount(factor=factor)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self.origin + self._linear(self.A, y, u) + shock

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self._quadratic(y, u)

    def riccati(self) -> tuple[float, float]:
        """Return the optimum, and the share of a disturbance's slowest mode that the best policy removes in a stage."""
        root = math.sqrt(self.factor)
        P = linalg.solve_discrete_are(root * self.A, root * self.B, self.Q, self.R)
        gain = np.linalg.solve(self.R / self.factor + self.B.T @ P @ self.B, self.B.T @ P @ self.A)
        cost = P.diagonal() @ self.deviations**2
        if self.factor < 1:
            cost = self.start @ P @ self.start + cost * self.factor / (1 - self.factor)
        return self.cost_unit * float(cost), 1 - np.abs(np.linalg.eigvals(self.A - self.B @ gain)).max()


class ContinuousRegulator(_Regulator, socpkit.Problem):
    """dx = (A x + B v) ds + noise, where A may be unstable. The problem's time is t = time_unit s."""

    feedback = True

    def __init__(self, rng: Generator, n: int) -> None:
        super().__init__(rng, n)
        dynamics = 0.6 * rng.normal(size=(n, n))
        self.A = dynamics + (rng.uniform(-1, 0.5) - np.linalg.eigvals(dynamics).real.max()) * np.eye(n)
        self.rate = 10 ** rng.uniform(-2, 0)
        self.time_unit = _time_unit(rng)
        self.discount = Discount(rate=self.rate / self.time_unit)

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return self._linear(self.A, y, u) / self.time_unit

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        return np.broadcast_to(self.state_units * self.deviations / math.sqrt(self.time_unit), y.shape)

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        return self._quadratic(y, u) / self.time_unit

    def riccati(self) -> tuple[float, float]:
        """Return the optimum, and the rate at which the best policy removes a disturbance's slowest mode."""
        P = linalg.solve_continuous_are(self.A - self.rate / 2 * np.eye(len(self.A)), self.B, self.Q, self.R)
        closed_loop = self.A - self.B @ np.linalg.solve(self.R, self.B.T @ P)
        cost = self.start @ P @ self.start + P.diagonal() @ self.deviations**2 / self.rate
        return self.cost_unit * float(cost), -np.linalg.eigvals(closed_loop).real.max()


# A regulator that settles more slowly than this is all but uncontrollable, and is drawn again.
_LEAST_DECAY = 0.05


def discrete_regulator(seed: int) -> Case:
    """A `DiscreteRegulator` with 1 + seed % 2 states. Every other pair of seeds asks for the long-run mean."""
    rng = np.random.default_rng(seed)
    while True:
        factor = 1.0 if seed % 4 >= 2 else 1 - 10 ** rng.uniform(-4, -0.7)
        problem = DiscreteRegulator(rng, 1 + seed % 2, factor)
        optimum, decay = problem.riccati()
        if decay > _LEAST_DECAY:
            return problem, optimum


def continuous_regulator(seed: int) -> Case:
    """A `ContinuousRegulator` with 1 + seed % 2 states."""
    rng = np.random.default_rng(seed)
    while True:
        problem = ContinuousRegulator(rng, 1 + seed % 2)
        optimum, decay = problem.riccati()
        if decay > _LEAST_DECAY:
            return problem, optimum


class RandomGrowth(socpkit.DiscreteTimeProblem):
    """Brock and Mirman's model. The state is the output, and the best policy consumes `consumed_share` of it."""

    horizon = math.inf
    control_lower = 0.0

    def __init__(self, rng: Generator) -> None:
        self.elasticity = rng.uniform(0.2, 0.8)
        self.discount = Discount(factor=1 - 10 ** rng.uniform(-3, -0.8))
        self.consumed_share = 1 - self.elasticity * self.discount.factor
        self.output_unit = awkward_unit(rng)
        self.cost_unit = awkward_unit(rng)
        self.initial_state = self.output_unit * 10 ** rng.uniform(-1.5, 0.3)
        self.shock = stats.lognorm(rng.uniform(0.02, 0.4))

    def control_upper(self, t: int, y: Array) -> Array:
        return y

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self.output_unit * ((y - u) / self.output_unit) ** self.elasticity * shock

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -self.cost_unit * np.log(u / self.output_unit)


def growth(seed: int) -> Case:
    """A `RandomGrowth`, whose value is linear in the logarithm of the output."""
    problem = RandomGrowth(np.random.default_rng(seed))
    consumed = problem.consumed_share
    saved = 1 - consumed
    constant = (math.log(consumed) + saved / consumed * math.log(saved)) / (1 - problem.discount.factor)
    return problem, -problem.cost_unit * (constant + math.log(problem.initial_state / problem.output_unit) / consumed)


class RandomMerton(socpkit.Problem):
    """Merton's investor, with a constant relative risk aversion. A year is `time_unit` long.

    The controls are the share of the wealth in stock, and the share consumed in a unit of time. The best are
    `best_controls`, whatever the wealth.
    """

    horizon = math.inf
    feedback = True
    control_dim = 2

    def __init__(self, rng: Generator) -> None:
        self.aversion = rng.choice([rng.uniform(0.5, 0.8), rng.uniform(1.5, 4), rng.uniform(1.5, 4)])
        self.time_unit = _time_unit(rng)
        self.interest = rng.uniform(0.01, 0.04) / self.time_unit
        self.volatility = rng.uniform(0.15, 0.3) / math.sqrt(self.time_unit)
        share = rng.uniform(0.2, 0.9)
        self.premium = share * self.aversion * self.volatility**2
        self.discount = Discount(rate=rng.uniform(0.05, 0.1) / self.time_unit)
        certain_return = self.interest + share * self.premium / 2
        consumption = (self.discount.rate - (1 - self.aversion) * certain_return) / self.aversion
        self.best_controls = np.array([share, consumption])

        self.wealth_unit = awkward_unit(rng)
        self.cost_unit = awkward_unit(rng)
        self.initial_state = self.wealth_unit * rng.uniform(0.5, 2)
        self.control_lower = (0.0, 0.001 / self.time_unit)
        self.control_upper = (2.0, 1.0 / self.time_unit)

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return y[:, 0] * (self.interest + self.premium * u[:, 0] - u[:, 1])

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        return self.volatility * u[:, 0] * y[:, 0]

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        yearly = self.time_unit * u[:, 1] * y[:, 0] / self.wealth_unit
        return self.cost_unit / self.time_unit * yearly ** (1 - self.aversion) / (self.aversion - 1)


def merton(seed: int) -> Case:
    """A `RandomMerton`, whose value is the running cost divided by the rate of consumption."""
    problem = RandomMerton(np.random.default_rng(seed))
    best = problem.best_controls
    return problem, float(problem.running_cost(0.0, np.array([[problem.initial_state]]), best[None])[0] / best[1])
