"""A linear programme and plain policy iteration, which give the optima of problems with no end without socpkit."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from socpkit._core.types import Array

_PROGRAMME_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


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
