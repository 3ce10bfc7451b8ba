"""Sort the states by what moves them.

A state is *exogenous* if no control can reach it, and it shares no shock with a state that a control can reach. A price
is the usual example. The expectation over such states is taken once for each node, before any control is tried. They
fall into *blocks* that are independent of each other, and each block has a transition matrix of its own.

All other states are *endogenous*. The expectation over their shocks is a sum inside each value of Q.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from socpkit._core.types import Array
from socpkit._engines.stages.dependence import ENDS, NEXT_STATES, TERMS
from socpkit._engines.stages.feasible import FeasibleSet


class ExogenousBlock(NamedTuple):
    """Exogenous states that move together, and the columns of the shock that move them."""

    states: tuple[int, ...]
    columns: tuple[int, ...]


class StateRoles(NamedTuple):
    """The roles of the n states, and of the columns of the shock."""

    blocks: tuple[ExogenousBlock, ...]
    summed_columns: tuple[int, ...]  # that Q sums over
    continuous_columns: Array  # (d,) of bool: whether the column has infinitely many values
    diffuses: Array  # (n,) of bool: whether the state is real and reads such a column

    @classmethod
    def of(cls, feasible: FeasibleSet, endogenous: Array | bool = False) -> "StateRoles":
        """Return the structure of some stages. The states `endogenous` `(n,)` count as such, whatever moves them."""
        stages = feasible.stages
        n = stages.model.n
        dependence = feasible.dependence
        same_part, is_continuous = _columns(feasible)
        on_states = dependence.on_states[NEXT_STATES]
        on_shocks = dependence.on_shocks @ same_part  # To read one column of a part is to depend on all of them.

        is_endogenous = dependence.is_reached | endogenous
        is_moving = on_shocks[ENDS] | stages.has_varying_probabilities
        for _ in range(n + 1):
            is_moving = is_moving | on_shocks[NEXT_STATES][is_endogenous].any(axis=0)
            is_endogenous = is_endogenous | (on_states @ is_endogenous) | (on_shocks[NEXT_STATES] @ is_moving)

        exogenous = np.flatnonzero(~is_endogenous)
        own_shocks = on_shocks[exogenous]
        links = on_states[np.ix_(exogenous, exogenous)] | (own_shocks @ own_shocks.T)
        count, labels = connected_components(links, directed=False) if len(exogenous) else (0, exogenous)
        blocks = tuple(
            ExogenousBlock(
                tuple(exogenous[labels == label].tolist()), _indices(own_shocks[labels == label].any(axis=0))
            )
            for label in range(count)
        )
        diffuses = (dependence.on_shocks[NEXT_STATES] @ is_continuous) & ~stages.limits.states.is_discrete
        return cls(blocks, _indices(is_moving | on_shocks[TERMS]), is_continuous, diffuses)

    @property
    def exogenous(self) -> tuple[int, ...]:
        """The indices of the exogenous states."""
        return tuple(sorted(state for block in self.blocks for state in block.states))


def _columns(feasible: FeasibleSet) -> tuple[Array, Array]:
    """Return which pairs of the shock's columns are ever in one part, and which columns are ever continuous."""
    stages = feasible.stages
    width = stages.shock(0).width
    same_part = np.eye(width, dtype=bool)
    is_continuous = np.zeros(width, dtype=bool)
    for shock in {stages.shock(index) for index in range(stages.count)}:
        for part, columns in zip(shock.parts, shock.columns_of, strict=True):
            same_part[columns, columns] = True
            is_continuous[columns] |= part.support is None
    return same_part, is_continuous


def _indices(mask: Array) -> tuple[int, ...]:
    return tuple(np.flatnonzero(mask).tolist())
