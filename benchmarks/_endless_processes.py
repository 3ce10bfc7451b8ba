"""Random finite decision processes with no end, and their optima by a linear programme.

The tables are those of `_finite_decisions.py`, and their stages are one period. Each stage and state is a node of one
stationary `Process`, which the programme solves.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse import csgraph

from benchmarks import _finite_decisions as finite
from benchmarks._endless_oracles import Process, least_occupation
from benchmarks._finite_decisions import Product, Tables, awkward_unit
from socpkit._core.types import Array

CRITERIA = ("discounted", "long-run mean", "until the end")

# A policy is evaluated over 2 to this power stages.
_DOUBLINGS = 40


class EndlessProcess(finite.TabulatedStages):
    """The problem whose period the tables describe."""

    horizon = math.inf

    def __init__(self, tables: Tables, rng: Generator) -> None:
        super().__init__(tables, rng)
        self.period = len(tables.cost)
        if tables.probability.shape[2] == 1:
            self.shock = None

    def _index(self, y: Array, u: Array, shock: Array) -> tuple[Array, Array, Array]:
        if self.shock is None:
            shock = self._shocks.points
        return super()._index(y, u, shock)

    def exact_totals(self, policy: Callable[[int, Array], Array]) -> Array:
        """Return the cost of a policy, followed by its constraints."""
        tables = self._tables
        period, count = tables.cost.shape[:2]
        moves = _moves(tables)
        matrix = np.zeros((period * count, period * count))
        terms = {}
        pending = {tables.start}
        while pending:
            node = pending.pop()
            t, state = divmod(node, count)
            control = tables.controls.index(np.reshape(policy(t, tables.states.points[[state]]), (1, -1)))[0]
            if not _allowed(tables)[t, state, control]:
                raise ValueError(f"The policy's control at stage {t} in state {state} is forbidden.")
            matrix[node] = moves[t, state, control, :-1]
            terms[node] = self._mean_terms[t, state, control]
            pending |= set(np.flatnonzero(matrix[node]).tolist()) - set(terms)

        nodes = list(terms)
        matrix = matrix[np.ix_(nodes, nodes)]
        totals = np.array(list(terms.values()))
        if not _is_mean(tables):
            return np.linalg.solve(np.eye(len(nodes)) - tables.factor * matrix, totals)[0]
        matrix = (matrix + np.eye(len(nodes))) / 2  # It has the same means, and does not cycle.
        for _ in range(_DOUBLINGS):
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=1, keepdims=True)
        return matrix[0] @ totals

    @property
    def _mean_terms(self) -> Array:
        """The mean `(T, S, A, 1 + k)` of a stage's cost and constraints."""
        return self.cost_unit * finite.shock_mean(self._tables, self._tables.cost)[..., None]


class ConstrainedEndlessProcess(EndlessProcess):
    """The same, with `caps` `(k,)` on `terms` `(k, T, S, A, W)`, which add up as the cost does.

    Each constraint is multiplied by its entry of `constraint_units`. A negative one turns the cap into a floor.
    """

    def __init__(self, tables: Tables, rng: Generator, terms: Array, caps: Array) -> None:
        super().__init__(tables, rng)
        self.constraint_units = np.array([rng.choice([-1, 1]) * awkward_unit(rng) for _ in caps])
        self._terms = np.moveaxis(terms, 0, -1) * self.constraint_units
        self.constraint_lower = np.where(self.constraint_units < 0, caps * self.constraint_units, -np.inf)
        self.constraint_upper = np.where(self.constraint_units > 0, caps * self.constraint_units, np.inf)

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self._terms[t][self._index(y, u, shock)]

    @property
    def _mean_terms(self) -> Array:
        means = (self._tables.probability[..., None] * self._terms).sum(axis=3)
        return np.concatenate([super()._mean_terms, means], axis=3)


class Drawn(NamedTuple):
    """Random tables, the same as a stationary process, and which `(T, S, A)` are the rows of that."""

    tables: Tables
    process: Process
    is_allowed: Array


def random_process(rng: Generator, criterion: str) -> Drawn:
    """Return a process with a random subset of the features, whose optimum is finite and not near zero."""
    while True:
        tables = _any_tables(rng, criterion)
        is_allowed = _allowed(tables)
        if not is_allowed[0, tables.start].any():
            continue
        t, state, _ = np.nonzero(is_allowed)
        process = Process(
            origins=t * tables.cost.shape[1] + state,
            moves=sparse.csr_array(_moves(tables)[is_allowed][:, :-1]),
            cost=finite.shock_mean(tables, tables.cost)[is_allowed],
            start=tables.start,
            factor=None if criterion == "long-run mean" else tables.factor,
        )
        if criterion == "long-run mean" and not _communicates(process):
            continue
        if criterion == "until the end" and not _can_end(process):
            continue
        return Drawn(tables, process, is_allowed)


def _any_tables(rng: Generator, criterion: str) -> Tables:
    n = rng.integers(1, 4)
    states = Product(rng, rng.integers(2, (41, 7, 4)[n - 1], n).tolist())
    controls = Product(rng, rng.integers(2, 5, rng.integers(1, 3)).tolist())
    count = len(states.points)
    shape = (rng.choice([1, 1, 1, 2, 3, 5]), count, len(controls.points), rng.choice([1, 2, 2, 3, 4]))

    successor = rng.integers(count, size=shape)
    if rng.random() < 0.4:
        successor = (np.arange(count)[:, None, None] + rng.integers(-2, 3, shape)).clip(0, count - 1)
    ends = np.zeros(shape[1:], dtype=bool)
    probability = np.broadcast_to(rng.uniform(0.05, 1, shape[3]), shape[1:])
    if rng.random() < 0.4:
        probability = rng.uniform(0.05, 1, shape[1:])
        probability[:, :, 1:][rng.random(probability[:, :, 1:].shape) < 0.2] = 0

    offset = rng.choice([0, -3, 20])
    if criterion == "until the end" and shape[3] > 1 and rng.random() < 0.3:  # Every policy ends, but perhaps late.
        ends[:, :, 0] = True
        probability = probability * np.append(10 ** rng.uniform(-3, 0), np.ones(shape[3] - 1))
    elif criterion == "until the end":  # Some policies never end, and the costs are positive.
        ends = rng.random(shape[1:]) < rng.choice([0.02, 0.1])
        offset = abs(offset)
    elif criterion == "discounted":
        ends = rng.random(shape[1:]) < rng.choice([0, 0, 0, 0.03])
    probability = probability / probability.sum(axis=2, keepdims=True)

    cost = rng.uniform(0, 1, shape) + rng.uniform(0, 1, (*shape[:3], 1)) + offset
    if rng.random() < 0.3:
        cost[rng.random(shape) < 0.05] = np.inf
    if rng.random() < 0.3:
        successor[(rng.random(shape) < 0.04) & ~ends] = count
    lower = np.tile(controls.points[0], (count, 1))
    upper = np.tile(controls.points[-1], (count, 1))
    if rng.random() < 0.4:
        pairs = controls.points[rng.integers(len(controls.points), size=(3, count))]
        lower = pairs.min(axis=0)
        upper = pairs.max(axis=0)

    factor = float(rng.choice([rng.uniform(0.5, 0.95), 0.99, 0.999, 0.9999])) if criterion == "discounted" else 1.0
    start = int(rng.integers(count))
    unused = np.zeros(count)
    return Tables(
        states, controls, start, factor, successor, cost, ends, probability, unused, states.axes[0], lower, upper
    )


def _is_mean(tables: Tables) -> bool:
    return tables.factor == 1 and not tables.ends.any()


def _moves(tables: Tables) -> Array:
    """Return the chance `(T, S, A, T S + 1)` of each next node. The last stands for any point outside the space."""
    period, count = tables.cost.shape[:2]
    t, state, control, _ = np.indices(tables.cost.shape)
    nodes = np.where(tables.successor < count, (t + 1) % period * count + tables.successor, period * count)
    moves = np.zeros((*tables.cost.shape[:3], period * count + 1))
    np.add.at(moves, (t, state, control, nodes), np.where(tables.ends, 0, tables.probability))
    return moves


def _allowed(tables: Tables) -> Array:
    """Return whether each `(T, S, A)` has a finite cost, and leads only to nodes that have such a control."""
    moves = _moves(tables)
    is_allowed = np.isfinite(finite.shock_mean(tables, tables.cost)) & finite.within_bounds(tables)
    while True:
        is_dead_end = np.append(~is_allowed.any(axis=2), True)
        is_still_allowed = is_allowed & (moves @ is_dead_end == 0)
        if np.array_equal(is_still_allowed, is_allowed):
            return is_allowed
        is_allowed = is_still_allowed


def _communicates(process: Process) -> bool:
    """Return whether all the nodes to which a path can return reach each other, so that there is one least mean."""
    links = process.leaving() @ process.moves
    _, labels = csgraph.connected_components(links, connection="strong")
    can_return = (np.bincount(labels)[labels] > 1) | (links.diagonal() > 0)
    return len(set(labels[can_return])) == 1


def _can_end(process: Process) -> bool:
    """Return whether some policy is sure to end."""
    try:
        least_occupation(process)
    except ValueError:
        return False
    return True
