"""Seeded random problems in discrete time, in awkward units, with optima that owe nothing to socpkit's solvers.

Each function in `FAMILIES` maps a seed to `(problem, optimum)`. Each in `CONSTRAINED_FAMILIES` adds the multipliers
`(k,)`, with the signs of `Solution.multiplier`. A larger `fineness` gives the oracle a finer grid.
"""

import math

import numpy as np
from numpy.random import Generator
from scipy import linalg, stats

import socpkit
from benchmarks import _finite_decisions as finite
from benchmarks._decision_oracles import StoreLimits, normal_chain, stopping_cost, store_costs
from benchmarks._finite_decisions import awkward_unit
from socpkit import Choice, Discount, Interval
from socpkit._core.types import Array

Case = tuple[socpkit.DiscreteTimeProblem, float]
ConstrainedCase = tuple[socpkit.DiscreteTimeProblem, float, Array]


def finite_process(seed: int) -> Case:
    """A finite process with 1 to 3 states and 1 or 2 controls. The optimum is exact."""
    rng = np.random.default_rng(seed)
    tables = finite.random_tables(rng)
    problem = finite.FiniteProcess(tables, rng)
    return problem, problem.cost_unit * float(finite.backward_induction(tables)[0, tables.start].min())


def constrained_finite_process(seed: int) -> ConstrainedCase:
    """A finite process with 1 or 2 constraints. The optimum is that of the best random mixture of policies.

    A deterministic policy usually costs more. One that is feasible exists, and costs `problem.feasible_cost`.
    """
    rng = np.random.default_rng(seed)
    while True:
        tables = finite.random_tables(rng)
        k = rng.integers(1, 3)
        stage_terms = rng.uniform(0, 1, (k, *tables.cost.shape)) + rng.uniform(0, 1, (k, *tables.cost.shape[:3], 1))
        terminal_terms = rng.uniform(0, 1, (k, len(tables.terminal_cost)))
        usage = np.array(
            [finite.stage_means(tables, *terms) for terms in zip(stage_terms, terminal_terms, strict=True)]
        )

        prices = rng.uniform(0.5, 3, k)
        priced_costs = finite.backward_induction(tables, np.tensordot(prices, usage, 1))
        frugal = np.tensordot(usage, finite.occupation(tables, priced_costs), 3)
        free = np.tensordot(usage, finite.occupation(tables, finite.backward_induction(tables)), 3)
        if (free - frugal).max() > 0.05:  # Otherwise no constraint would bind by much.
            break

    caps = frugal + rng.uniform(0.1, 0.8, k) * np.maximum(free - frugal, 0.05)
    optimum, multiplier = finite.best_mixture(tables, usage, caps)
    problem = finite.ConstrainedProcess(tables, rng, stage_terms, terminal_terms, caps)
    problem.feasible_cost = problem.cost_unit * float(priced_costs[0, tables.start].min() - prices @ frugal)
    return problem, problem.cost_unit * optimum, problem.cost_unit * multiplier / problem.constraint_units


class RandomStore(socpkit.DiscreteTimeProblem):
    """A store whose capacity, rates and efficiencies share no lattice. The states are its level and a price factor.

    If `is_metered`, the control is the energy traded, and the losses are in the transition. Otherwise it is the change
    of the level, and they are in the cost. The price is a season plus an AR(1) factor, or times its exponential.
    """

    def __init__(self, rng: Generator) -> None:
        self.horizon = int(rng.integers(8, 31))
        capacity = awkward_unit(rng)
        rise, fall = capacity * rng.uniform(0.12, 0.6, 2)
        start = capacity * rng.choice([0, rng.uniform(0, 0.6)])
        target = capacity * rng.uniform(0.1, 0.6)
        final = [(0, capacity), (0, capacity), (target, capacity), (target, target)][rng.integers(4)]
        self.limits = StoreLimits(capacity, rise, fall, start, final)
        floor = capacity * rng.choice([0, 0, 0.173, -0.41, 37.3])
        self.charging, self.discharging = rng.uniform(0.88, 0.99, 2)
        self.is_metered = rng.random() < 0.5

        self.is_lognormal = rng.random() < 0.5
        self.persistence = rng.uniform(0.4, 0.9)
        # An additive factor stays small, so that the price is positive and the value convex.
        spread = rng.uniform(0.15, 0.4) if self.is_lognormal else rng.uniform(0.06, 0.11)
        self.deviation = spread * math.sqrt(1 - self.persistence**2)
        self.first_factor = spread * rng.uniform(-1, 1)
        angles = 2 * np.pi * (np.arange(self.horizon) / rng.uniform(5, 14) + rng.random())
        self.season = 1 + rng.uniform(0.25, 0.4) * np.sin(angles)
        self.price_unit = awkward_unit(rng)
        self.factor_unit = 1.0 if self.is_lognormal else self.price_unit
        self.factor_mean = self.factor_unit * rng.choice([0, 1, 3.7])

        self.initial_state = (floor + start, self.factor_mean + self.factor_unit * self.first_factor)
        self.state_space = (Interval(floor, floor + capacity), None)
        if final != (0, capacity):
            self.terminal_space = (Interval(floor + final[0], floor + final[1]), None)
        self.control_lower = -fall * self.discharging if self.is_metered else -fall
        self.control_upper = rise / self.charging if self.is_metered else rise
        self.shock = stats.norm(0, self.factor_unit * self.deviation)
        self.discount = Discount(factor=rng.choice([1.0, rng.uniform(0.98, 1)]))

    def _price(self, t: int, factor: Array) -> Array:
        return self.price_unit * (self.season[t] * np.exp(factor) if self.is_lognormal else self.season[t] + factor)

    def _change(self, u: Array) -> Array:
        if self.is_metered:
            return np.where(u[:, 0] > 0, u[:, 0] * self.charging, u[:, 0] / self.discharging)
        return u[:, 0]

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        factor = self.factor_mean + self.persistence * (y[:, 1] - self.factor_mean) + shock[:, 0]
        return np.column_stack([y[:, 0] + self._change(u), factor])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        traded = u[:, 0]
        if not self.is_metered:
            traded = np.where(traded > 0, traded / self.charging, traded * self.discharging)
        return self._price(t, (y[:, 1] - self.factor_mean) / self.factor_unit) * traded

    def least_cost(self, fineness: float, toll: float = 0.0) -> float:
        """Return the optimum if each unit that leaves the store also pays a `toll`, which is not discounted."""
        chain = normal_chain(self.first_factor, self.persistence, self.deviation, self.horizon, fineness)
        prices = np.array([self.discount.factor**t * self._price(t, chain.nodes) for t in range(self.horizon)])
        costs = store_costs(self.limits, prices / self.charging, prices * self.discharging - toll, chain.matrix.dot)
        return float(costs[chain.start])


class CappedStore(RandomStore):
    """The same, with a cap on the mean of all that leaves the store."""

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.maximum(-self._change(u), 0)


def _is_sizeable(problem: RandomStore, optimum: float) -> bool:
    """Return whether the optimum is far enough from zero for a relative error to mean something."""
    return abs(optimum) > 0.15 * problem.price_unit * problem.limits.capacity


def store(seed: int, fineness: float = 16) -> Case:
    """A `RandomStore`. The optimum is good to 0.02%."""
    rng = np.random.default_rng(seed)
    while True:
        problem = RandomStore(rng)
        if _is_sizeable(problem, problem.least_cost(fineness=2)):
            return problem, problem.least_cost(fineness)


def capped_store(seed: int, fineness: float = 16) -> ConstrainedCase:
    """A `CappedStore`. The optimum is good to 0.02%, and the multiplier to about 2%.

    The multiplier is drawn, and the cap is the slope of the dual function there. So an error in that slope moves the
    optimum only to second order. The cap depends slightly on `fineness`.
    """
    rng = np.random.default_rng(seed)
    while True:
        problem = CappedStore(rng)
        toll = problem.price_unit * rng.uniform(0.1, 0.3)
        below, at, above = (problem.least_cost(4, toll * share) for share in (0.8, 1, 1.2))
        is_curved = above - at < 0.97 * (at - below)  # Otherwise the cap would not determine the multiplier.
        if is_curved and _is_sizeable(problem, at - (above - below) / 0.4):
            break

    below, at, above = (problem.least_cost(fineness, toll * share) for share in (0.99, 1, 1.01))
    problem.constraint_upper = (above - below) / (0.02 * toll)
    return problem, at - toll * problem.constraint_upper, np.array([toll])


class RandomStopping(socpkit.DiscreteTimeProblem):
    """A Bermudan put or call on a lognormal price, or the sale of an asset whose price is AR(1) and costs to keep."""

    def __init__(self, rng: Generator) -> None:
        self.kind = str(rng.choice(["put", "call", "sale"]))
        self.horizon = int(rng.integers(3, 31))
        self.price_unit = awkward_unit(rng)
        self.cost_unit = awkward_unit(rng)
        self.control_space = Choice([0, 1])
        rate = rng.uniform(0.02, 0.15) / self.horizon
        self.discount = Discount(rate=rate)
        if self.kind == "sale":
            self.persistence = rng.uniform(0, 0.95)
            self.deviation = math.sqrt(1 - self.persistence**2)
            self.drift = 0.0
            self.first_factor = rng.uniform(-1.5, 0)
            self.upkeep = rng.uniform(0, 0.05)
            self.mean_price = self.price_unit * rng.choice([0, 4.3, 310.7])
            self.shock = stats.norm(0, self.price_unit * self.deviation)
        else:
            self.persistence = 1.0
            self.deviation = rng.uniform(0.15, 0.6) / math.sqrt(self.horizon)
            dividend = rng.uniform(0.05, 0.2) / self.horizon if self.kind == "call" else 0.0
            self.drift = rate - dividend - self.deviation**2 / 2
            self.first_factor = rng.uniform(-0.1, 0.1)
            self.upkeep = 0.0
            self.shock = stats.lognorm(self.deviation, scale=math.exp(self.drift))
        self.initial_state = float(self._price(self.first_factor))

    def _price(self, factor: Array) -> Array:
        return self.mean_price + self.price_unit * factor if self.kind == "sale" else self.price_unit * np.exp(factor)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        if self.kind == "sale":
            return self.mean_price + self.persistence * (y - self.mean_price) + shock
        return y * shock

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.where(u[:, 0] == 1, self.terminal_cost(y), self.cost_unit * self.upkeep)

    def terminal_cost(self, y: Array) -> Array:
        if self.kind == "sale":
            return -self.cost_unit * (2 + (y[:, 0] - self.mean_price) / self.price_unit)
        gain = y[:, 0] / self.price_unit - 1
        return -self.cost_unit * np.maximum(gain if self.kind == "call" else -gain, 0)

    def ends(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] == 1

    def least_cost(self, fineness: float) -> float:
        chain = normal_chain(self.first_factor, self.persistence, self.deviation, self.horizon, fineness, self.drift)
        stop = self.terminal_cost(self._price(chain.nodes)[:, None])
        return stopping_cost(chain, stop, self.cost_unit * self.upkeep, math.exp(-self.discount.rate), self.horizon)


def stopping(seed: int, fineness: float = 24) -> Case:
    """A `RandomStopping`. The optimum is good to 0.02%."""
    problem = RandomStopping(np.random.default_rng(seed))
    return problem, problem.least_cost(fineness)


class RandomLinearQuadratic(socpkit.DiscreteTimeProblem):
    """In natural units, x' = A x + B v + noise, at a cost of x'Qx + v'Rv in each stage and x'Qx at the end.

    The state is y = origin + state_units x, and the control is u = control_units v. Neither has any bound.
    """

    def __init__(self, rng: Generator, n: int) -> None:
        m = int(rng.integers(1, min(n, 2) + 1))
        self.horizon = int(rng.integers(3, 13))
        dynamics = np.eye(n) + 0.4 * rng.normal(size=(n, n))
        self.A = dynamics * rng.uniform(0.6, 1.05) / np.abs(np.linalg.eigvals(dynamics)).max()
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
        self.shock = [stats.norm(0, deviation) for deviation in self.state_units * self.deviations]
        self.discount = Discount(factor=rng.choice([1.0, rng.uniform(0.85, 1)]))

    def _natural(self, y: Array) -> Array:
        return (y - self.origin) / self.state_units

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        mean = self._natural(y) @ self.A.T + (u / self.control_units) @ self.B.T
        return self.origin + self.state_units * mean + shock

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self.terminal_cost(y) + self.cost_unit * (u / self.control_units) ** 2 @ self.R.diagonal()

    def terminal_cost(self, y: Array) -> Array:
        x = self._natural(y)
        return self.cost_unit * (x @ self.Q * x).sum(axis=1)

    def riccati(self, effort_price: float = 0.0, final_price: float = 0.0) -> tuple[float, Array]:
        """Minimise the cost + effort_price Σ |v|² + final_price x_T[0] in natural units, with a constant 1 as a state.

        Return that policy's own cost, and the means `(2,)` of the two priced terms.
        """
        A = linalg.block_diag(self.A, 1)
        B = np.vstack([self.B, np.zeros(self.control_dim)])
        Q = linalg.block_diag(self.Q, 0)
        noise = np.diag(np.append(self.deviations**2, 0))
        discounts = self.discount.factor ** np.arange(self.horizon + 1)

        P = discounts[-1] * Q
        P[0, -1] = P[-1, 0] = final_price / 2
        gains = []
        for discount in discounts[-2::-1]:
            R = discount * self.R + effort_price * np.eye(self.control_dim)
            gains.append(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
            P = discount * Q + A.T @ P @ (A - B @ gains[-1])

        moments = np.outer(np.append(self.start, 1), np.append(self.start, 1))
        cost = 0.0
        effort = 0.0
        for discount, gain in zip(discounts[:-1], gains[::-1], strict=True):
            cost += discount * np.trace((Q + gain.T @ self.R @ gain) @ moments)
            effort += np.trace(gain.T @ gain @ moments)
            moments = (A - B @ gain) @ moments @ (A - B @ gain).T + noise
        cost += discounts[-1] * np.trace(Q @ moments)
        return float(cost), np.array([effort, moments[0, -1]])


class ConstrainedLinearQuadratic(RandomLinearQuadratic):
    """The same, with a cap on the mean effort, a bound on the mean of the first final state, or both."""

    def __init__(self, rng: Generator, n: int) -> None:
        super().__init__(rng, n)
        self.columns = [[0], [1], [0, 1]][rng.integers(3)]
        self.effort_unit = awkward_unit(rng)

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        effort = self.effort_unit * ((u / self.control_units) ** 2).sum(axis=1)
        return np.column_stack([effort, np.zeros(len(y))])[:, self.columns]

    def terminal_constraint(self, y: Array) -> Array:
        return np.column_stack([np.zeros(len(y)), y[:, 0]])[:, self.columns]


def linear_quadratic(seed: int, states: int | None = None) -> Case:
    """A `RandomLinearQuadratic`, by default with 1 + seed % 3 states. The optimum is exact."""
    problem = RandomLinearQuadratic(np.random.default_rng(seed), states or 1 + seed % 3)
    return problem, problem.cost_unit * problem.riccati()[0]


def constrained_linear_quadratic(seed: int, states: int | None = None) -> ConstrainedCase:
    """A `ConstrainedLinearQuadratic`, by default with 1 + seed % 2 states. The optimum and multipliers are exact.

    The multipliers are drawn, and the bounds are what the policy that minimises the Lagrangian achieves.
    """
    rng = np.random.default_rng(seed)
    problem = ConstrainedLinearQuadratic(rng, states or 1 + seed % 2)
    drawn = rng.uniform(0.5, 3, 2) * [1, rng.choice([-1, 1])]
    prices = np.zeros(2)
    prices[problem.columns] = drawn[problem.columns]
    cost, means = problem.riccati(*prices)

    units = np.array([problem.effort_unit, problem.state_units[0]])
    bounds = units * means + [0, problem.origin[0]]
    problem.constraint_lower = np.where(prices < 0, bounds, -np.inf)[problem.columns]
    problem.constraint_upper = np.where(prices > 0, bounds, np.inf)[problem.columns]
    return problem, problem.cost_unit * cost, (problem.cost_unit * prices / units)[problem.columns]


FAMILIES = {family.__name__: family for family in (finite_process, store, stopping, linear_quadratic)}
CONSTRAINED_FAMILIES = {
    family.__name__: family for family in (constrained_finite_process, capped_store, constrained_linear_quadratic)
}
