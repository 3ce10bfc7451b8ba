"""Random finite decision processes, as tables and as problems, with exact optima.

The tables are in natural units, and number the S states, A controls and W shocks. `FiniteProcess` states them with
several coordinates in awkward units. Its methods raise an error if they are given a value outside a discrete space.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize, sparse

import socpkit
from socpkit import Choice, Discount, Integers, Samples
from socpkit._core.types import Array


class Product:
    """A product of discrete spaces, whose points are numbered."""

    def __init__(self, rng: Generator, sizes: list[int]) -> None:
        self.spaces: list[Any] = []
        self.axes = []
        for size in sizes:
            if rng.random() < 0.5:
                first = int(rng.choice([0, 1, -3, 1000]))
                members = np.arange(first, first + size, dtype=float)
                self.spaces.append(Integers(first, first + size - 1))
            else:
                members = (rng.choice([0, -2.3, 170.1]) + rng.uniform(0.1, 1, size).cumsum()) * awkward_unit(rng)
                self.spaces.append(Choice(rng.permutation(members)))
            self.axes.append(members)
        self.points = np.array(list(itertools.product(*self.axes)))

    def index(self, values: Array) -> Array:
        """Return the number of each row of `values`."""
        positions = []
        for column, members in zip(values.T, self.axes, strict=True):
            position = np.searchsorted((members[1:] + members[:-1]) / 2, column)
            if not np.allclose(members[position], column, rtol=0, atol=1e-9 * np.abs(members).max()):
                raise ValueError(f"A method was given a value that is none of {members}.")
            positions.append(position)
        return np.ravel_multi_index(positions, [len(members) for members in self.axes])


def awkward_unit(rng: Generator) -> float:
    """Return a scale between 1e-4 and 1e6."""
    return float(10 ** rng.uniform(-4, 6))


class Tables(NamedTuple):
    """A finite decision process. The successor S stands for any point outside the state space."""

    states: Product
    controls: Product
    start: int
    factor: float
    successor: Array  # (T, S, A, W)
    cost: Array  # (T, S, A, W), which may be infinite
    ends: Array  # (S, A, W)
    probability: Array  # (S, A, W)
    terminal_cost: Array  # (S,), which may be infinite
    final_members: Array  # the values in which the first state may end
    lower: Array  # (S, m)
    upper: Array  # (S, m)


def random_tables(rng: Generator) -> Tables:
    """Return a process with a random subset of the features, in which some policy has a finite cost."""
    while True:
        tables = _any_tables(rng)
        if np.isfinite(backward_induction(tables)[0, tables.start].min()):
            return tables


def _any_tables(rng: Generator) -> Tables:
    n = rng.integers(1, 4)
    states = Product(rng, rng.integers(2, (13, 6, 4)[n - 1], n).tolist())
    controls = Product(rng, rng.integers(2, 5, rng.integers(1, 3)).tolist())
    count = len(states.points)
    shape = (rng.integers(2, 11), count, len(controls.points), rng.integers(2, 5))

    successor = rng.integers(count, size=shape)
    cost = rng.uniform(0, 1, shape) + rng.uniform(0, 1, (*shape[:3], 1)) + rng.choice([0, -3, 20])
    terminal_cost = rng.uniform(0, 2, count)
    if rng.random() < 0.3:
        cost[rng.random(shape) < 0.05] = np.inf
        terminal_cost[rng.random(count) < 0.1] = np.inf
    ends = rng.random(shape[1:]) < rng.choice([0, 0, 0.1])
    if rng.random() < 0.3:
        successor[(rng.random(shape) < 0.04) & ~ends] = count

    probability = np.broadcast_to(rng.uniform(0.05, 1, shape[3]), shape[1:])
    if rng.random() < 0.4:
        probability = rng.uniform(0.05, 1, shape[1:])
        probability[:, :, 1:][rng.random(probability[:, :, 1:].shape) < 0.2] = 0
    probability = probability / probability.sum(axis=2, keepdims=True)

    lower = np.tile(controls.points[0], (count, 1))
    upper = np.tile(controls.points[-1], (count, 1))
    if rng.random() < 0.4:
        pairs = controls.points[rng.integers(len(controls.points), size=(3, count))]
        lower = pairs.min(axis=0)
        upper = pairs.max(axis=0)
    final_members = states.axes[0][1:] if rng.random() < 0.3 else states.axes[0]
    factor = rng.uniform(0.7, 1) if rng.random() < 0.5 else 1.0
    start = int(rng.integers(count))
    return Tables(
        states, controls, start, factor, successor, cost, ends, probability, terminal_cost, final_members, lower, upper
    )


def backward_induction(tables: Tables, extra_cost: Array | None = None) -> Array:
    """Return the least cost `(T, S, A)` from each control on, discounted to time 0. A forbidden one costs infinity.

    `extra_cost` `(T, S, A)` is added to the stages without a discount.
    """
    stages = len(tables.cost)
    is_within_bounds = within_bounds(tables)
    may_end = np.isin(tables.states.points[:, 0], tables.final_members)
    value = np.where(may_end, tables.factor**stages * tables.terminal_cost, np.inf)
    costs = np.zeros(tables.cost.shape[:3]) if extra_cost is None else extra_cost.copy()
    for t in reversed(range(stages)):
        ahead = np.where(tables.ends, 0, np.append(value, np.inf)[tables.successor[t]])
        costs[t] += shock_mean(tables, tables.factor**t * tables.cost[t] + ahead)
        costs[t][~is_within_bounds] = np.inf
        value = costs[t].min(axis=1)
    return costs


def within_bounds(tables: Tables) -> Array:
    """Return whether each control keeps its bounds in each state, as `(S, A)`."""
    points = tables.controls.points
    return ((tables.lower[:, None] <= points) & (points <= tables.upper[:, None])).all(axis=2)


def shock_mean(tables: Tables, outcomes: Array) -> Array:
    """Return the mean over the last axis, the shock. An outcome that cannot happen may be infinite."""
    return (tables.probability * np.where(tables.probability > 0, outcomes, 0)).sum(axis=-1)


def stage_means(tables: Tables, stage_terms: Array, terminal_terms: Array) -> Array:
    """Return the mean `(T, S, A)` of terms `(T, S, A, W)`, with the terminal ones `(S,)` put in the last stage."""
    means = shock_mean(tables, stage_terms)
    means[-1] += shock_mean(tables, np.where(tables.ends, 0, np.append(terminal_terms, 0)[tables.successor[-1]]))
    return means


def occupation(tables: Tables, costs: Array) -> Array:
    """Return the chance `(T, S, A)` of each state and control, under the policy that is greedy for `costs`."""
    chances = np.zeros(costs.shape)
    count = costs.shape[1]
    present = np.eye(count)[tables.start]
    for t in range(len(costs)):
        chances[t, np.arange(count), costs[t].argmin(axis=1)] = present
        flows = np.where(tables.ends, 0, chances[t, :, :, None] * tables.probability)
        present = np.bincount(tables.successor[t].ravel(), flows.ravel(), count + 1)[:count]
    return chances


def best_mixture(tables: Tables, usage: Array, caps: Array) -> tuple[float, Array]:
    """Return the least cost of a randomised policy whose mean `usage` `(k, T, S, A)` is at most `caps` `(k,)`.

    It solves the linear programme over occupation measures, and also returns the multipliers `(k,)`.
    """
    stages, count = tables.cost.shape[:2]
    discounts = tables.factor ** np.arange(stages)[:, None, None, None]
    cost = stage_means(tables, discounts * tables.cost, tables.factor**stages * tables.terminal_cost)
    t, state, control = np.nonzero(np.isfinite(backward_induction(tables)))
    variables = np.arange(len(t))

    # The chance of leaving each state at each stage equals that of arriving there.
    shape = (stages * count, len(t))
    leaving = sparse.coo_array((np.ones(len(t)), (t * count + state, variables)), shape)
    flows = np.where(tables.ends, 0, tables.probability)[state, control]
    source, shock = np.nonzero((flows > 0) & (t < stages - 1)[:, None])
    targets = (t[source] + 1) * count + tables.successor[t, state, control][source, shock]
    arriving = sparse.coo_array((flows[source, shock], (targets, source)), shape)
    initial = np.zeros(stages * count)
    initial[tables.start] = 1

    result = optimize.linprog(cost[t, state, control], usage[:, t, state, control], caps, leaving - arriving, initial)
    if not result.success:
        raise RuntimeError(result.message)
    return float(result.fun), -result.ineqlin.marginals


class TabulatedStages(socpkit.DiscreteTimeProblem):
    """The stages that the tables describe, with their costs multiplied by `cost_unit`. A subclass sets the horizon."""

    def __init__(self, tables: Tables, rng: Generator) -> None:
        self._tables = tables
        self.cost_unit = awkward_unit(rng)
        self.initial_state = tables.states.points[tables.start].tolist()
        self.state_space = tables.states.spaces
        self.control_space = tables.controls.spaces
        outside = tables.states.points[-1] + np.ptp(tables.states.points, axis=0)
        self._successors = np.vstack([tables.states.points, outside])

        self._shocks = Product(rng, [tables.probability.shape[2]])
        if np.ptp(tables.probability, axis=(0, 1)).any():
            self.shock = Samples(self._shocks.points)
            self.shock_probabilities = self._shock_probabilities
        else:
            self.shock = Samples(self._shocks.points, weights=tables.probability[0, 0] * awkward_unit(rng))
        if tables.ends.any():
            self.ends = self._ends
        if (tables.lower > tables.controls.points[0]).any() or (tables.upper < tables.controls.points[-1]).any():
            self.control_lower = self._control_lower
            self.control_upper = self._control_upper
        if tables.factor < 1:
            by_rate = rng.random() < 0.5
            self.discount = Discount(rate=-math.log(tables.factor)) if by_rate else Discount(factor=tables.factor)

    def _index(self, y: Array, u: Array, shock: Array) -> tuple[Array, Array, Array]:
        return self._tables.states.index(y), self._tables.controls.index(u), self._shocks.index(shock)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self._successors[self._tables.successor[t][self._index(y, u, shock)]]

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self.cost_unit * self._tables.cost[t][self._index(y, u, shock)]

    def _ends(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self._tables.ends[self._index(y, u, shock)]

    def _shock_probabilities(self, t: int, y: Array, u: Array) -> Array:
        return self._tables.probability[self._tables.states.index(y), self._tables.controls.index(u)]

    def _control_lower(self, t: int, y: Array) -> Array:
        return self._tables.lower[self._tables.states.index(y)]

    def _control_upper(self, t: int, y: Array) -> Array:
        return self._tables.upper[self._tables.states.index(y)]


class FiniteProcess(TabulatedStages):
    """The same, with the tables' horizon and terminal terms."""

    def __init__(self, tables: Tables, rng: Generator) -> None:
        super().__init__(tables, rng)
        self.horizon = len(tables.cost)
        if len(tables.final_members) < len(tables.states.axes[0]):
            self.terminal_space = [Choice(tables.final_members)] + [None] * (len(self.state_space) - 1)

    def terminal_cost(self, y: Array) -> Array:
        return self.cost_unit * self._tables.terminal_cost[self._tables.states.index(y)]


class ConstrainedProcess(FiniteProcess):
    """The same, with `caps` `(k,)` on the mean totals of `stage_terms` `(k, T, S, A, W)` and `terminal_terms` `(k, S)`.

    Each constraint is multiplied by its entry of `constraint_units`. A negative one turns the cap into a floor.
    """

    def __init__(self, tables: Tables, rng: Generator, stage_terms: Array, terminal_terms: Array, caps: Array) -> None:
        super().__init__(tables, rng)
        self.constraint_units = np.array([rng.choice([-1, 1]) * awkward_unit(rng) for _ in caps])
        self._stage_terms = np.moveaxis(stage_terms, 0, -1) * self.constraint_units
        self._terminal_terms = terminal_terms.T * self.constraint_units
        self.constraint_lower = np.where(self.constraint_units < 0, caps * self.constraint_units, -np.inf)
        self.constraint_upper = np.where(self.constraint_units > 0, caps * self.constraint_units, np.inf)

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self._stage_terms[t][self._index(y, u, shock)]

    def terminal_constraint(self, y: Array) -> Array:
        return self._terminal_terms[self._tables.states.index(y)]
