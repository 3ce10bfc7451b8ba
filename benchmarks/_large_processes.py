"""Decision processes with no end that have 100,000 states, and a few outcomes for each choice.

Each takes a discount factor, or None for the long-run mean. Random successors fill in a sparse factorisation, and a
slow random walk defeats an iterative solver. The lattice has some of both faults.
"""

import math

import numpy as np

import socpkit
from benchmarks._endless_oracles import tabulated
from socpkit import Discount, Integers, Samples
from socpkit._core.types import Array


class LargeProcess(socpkit.DiscreteTimeProblem):
    """A process whose states and controls count from 0."""

    horizon = math.inf
    shape: tuple[int, ...] = (100_000,)
    choices = 3

    def __init__(self, factor: float | None) -> None:
        self.state_space = [Integers(0, size - 1) for size in self.shape]
        self.control_space = Integers(0, self.choices - 1)
        self.initial_state = [0] * len(self.shape)
        if factor is not None:
            self.discount = Discount(factor=factor)

    def error_bound(self, solution: socpkit.Solution) -> float:
        """Return a bound on the relative error of a solution's cost, from one step of Bellman's equation."""
        process = tabulated(self, self.shape, np.arange(self.choices))
        value = solution.value(0, np.indices(self.shape).reshape(len(self.shape), -1).T.astype(float))
        factor = process.factor or 1.0
        residuals = (process.cost + factor * (process.moves @ value)).reshape(len(value), -1).min(axis=1) - value
        bounds = np.array([residuals.min(), residuals.max()])
        if process.factor is not None:
            bounds = value[process.start] + bounds / (1 - factor)
        return float(np.abs(bounds / solution.cost - 1).max())


class RandomSuccessors(LargeProcess):
    """Each choice has a random cost and three random successors."""

    shock = Samples([0, 1, 2], weights=[0.5, 0.3, 0.2])

    def __init__(self, factor: float | None) -> None:
        super().__init__(factor)
        rng = np.random.default_rng(0)
        self._successors = rng.integers(self.shape[0], size=(*self.shape, self.choices, 3))
        self._costs = rng.random((*self.shape, self.choices))

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self._successors[y.astype(int), u.astype(int), shock.astype(int)].astype(float)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return self._costs[y.astype(int), u.astype(int)]


class LongQueue(LargeProcess):
    """A queue in heavy traffic, whose server has three speeds. The slowest only just keeps up."""

    shock = Samples([1, -1, 0])

    def shock_probabilities(self, t: int, y: Array, u: Array) -> Array:
        service = 0.401 + 0.02 * u[:, 0]
        return np.column_stack([np.full(len(y), 0.4), service, 0.6 - service])

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.clip(y + shock, 0, self.shape[0] - 1)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return 0.001 * y + u**2


class TwoQueues(LargeProcess):
    """Two queues share one server, which attends to one of them in each stage. The states are a lattice."""

    shape = (400, 250)
    choices = 2
    shock = Samples([0, 1, 2], weights=[0.25, 0.24, 0.51])  # an arrival at either queue, or a service

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        queues = np.arange(2)
        change = np.where(shock == 2, np.where(u == queues, -1, 0), np.where(shock == queues, 1, 0))
        return np.clip(y + change, 0, np.subtract(self.shape, 1))

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return y[:, 0] ** 2 + 2 * y[:, 1] ** 2
