"""A linear programme and plain value iteration, which give the optima of problems with no end without socpkit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from socpkit._core.types import Array

_PROGRAMME_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# Value iteration stops when its bounds on the cost are within this share of each other.
_SETTLED = 1e-8


class Process(NamedTuple):
    """A stationary decision process, with a row for each pair of a node and a control that is allowed there.

    What a row of `moves` lacks of 1 is the chance that the path ends. A `factor` of None asks for the long-run mean,
    which must be the same from every node.
    """

    origins: Array  # (pairs,)
    moves: sparse.csr_array  # (pairs, nodes)
    cost: Array  # (pairs,)
    start: int
    factor: float | None

    def leaving(self) -> sparse.csr_array:
        """Return the matrix `(nodes, pairs)` that adds up the pairs of each node."""
        pairs, nodes = self.moves.shape
        return sparse.csr_array((np.ones(pairs), (self.origins, np.arange(pairs))), (nodes, pairs))


def tabulated(problem: Any, shape: tuple[int, ...], controls: Array) -> Process:
    """Return the process of a problem with a `Samples` shock and one control, whose states count from 0 to `shape`."""
    states = np.indices(shape).reshape(len(shape), -1).T
    origins = np.repeat(np.arange(len(states)), len(controls))
    y = states[origins].astype(float)
    u = np.tile(controls, len(states))[:, None].astype(float)
    if getattr(problem, "shock_probabilities", None) is None:
        chances = np.tile(problem.shock.weights / problem.shock.weights.sum(), (len(y), 1))
    else:
        chances = problem.shock_probabilities(0, y, u)
    can_end = getattr(problem, "ends", None) is not None

    cost = np.zeros(len(y))
    moves = sparse.csr_array((len(y), len(states)))
    for outcome, chance in zip(problem.shock.array, chances.T, strict=True):
        arguments = (0, y, u, np.tile(outcome, (len(y), 1)))
        cost += chance * np.ravel(problem.stage_cost(*arguments))
        successors = np.ravel_multi_index(problem.transition(*arguments).astype(int).T, shape)
        flow = np.where(problem.ends(*arguments), 0, chance) if can_end else chance
        moves += sparse.csr_array((flow, (np.arange(len(y)), successors)), moves.shape)

    start = int(np.ravel_multi_index(np.ravel(problem.initial_state), shape))
    if getattr(problem, "discount", None) is not None:
        return Process(origins, moves, cost, start, problem.discount.factor)
    return Process(origins, moves, cost, start, 1.0 if can_end else None)


class Occupation(NamedTuple):
    """The least cost, the weight `(pairs,)` of each pair in it, and the multipliers `(k,)` of the caps."""

    cost: float
    weights: Array
    multiplier: Array


def least_occupation(process: Process, usage: Array | None = None, caps: Array | None = None) -> Occupation:
    """Solve the linear programme over occupation measures, with `usage` `(k, pairs)` at most `caps` `(k,)`.

    Its optimum is that of the best random mixture of policies. It raises a `ValueError` if it has none.
    """
    pairs, nodes = process.moves.shape
    if process.factor is None:
        balance = sparse.vstack([process.leaving() - process.moves.T, np.ones((1, pairs))])
        sources = np.append(np.zeros(nodes), 1)
    else:
        balance = process.leaving() - process.factor * process.moves.T
        sources = np.zeros(nodes)
        sources[process.start] = 1
    result = optimize.linprog(process.cost, usage, caps, balance, sources, options=_PROGRAMME_OPTIONS)
    if not result.success:
        raise ValueError(result.message)
    return Occupation(float(result.fun), result.x, -result.ineqlin.marginals)


def iterated_cost(
    step: Callable[[int, Array], Array], shape: tuple[int, ...], start: Any, factor: float, period: int = 1
) -> Any:
    """Return the value at the index `start` by value iteration, or the mean cost of a stage if `factor` is 1.

    `step` maps a stage and the next values to that stage's, and applies the discount itself. The least and the greatest
    change over a period bound all that is still to come (MacQueen's bounds).
    """
    value = np.zeros(shape)
    while True:
        previous = value
        for t in reversed(range(period)):
            value = step(t, value)
        change = value - previous
        weight = 1 / period if factor == 1 else factor**period / (1 - factor**period)
        cost = weight * (change.min() + change.max()) / 2
        if factor < 1:
            cost += value[start]
        if weight * np.ptp(change) <= _SETTLED * np.abs(cost).max():
            return cost
