"""How the value function of each time is represented: the interface between a sweep and an estimator.

A sweep asks for the points at which to minimise Q, and hands back the values there. `grid.py` implements this for the
estimator `Grid`, and `regression.py` for every other one. Values have 1 + k outputs: the Lagrangian, and then the
constraints.
"""

import abc
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._bellman.table import Axis, ValueFunction
from socpkit._core.types import Array
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.placement import NARROWEST_CELL


class Resolution(NamedTuple):
    """The level of refinement in each direction. Each starts from 0, and one more halves a spacing."""

    states: int = 0  # the nodes of the endogenous real states
    exogenous: int = 0  # those of the exogenous ones, with the rule over their shocks
    shocks: int = 0  # the rule within Q
    controls: int = 0  # the search for real controls
    reach: int = 0  # how far the grid of an endless problem goes. One more doubles its margin
    paths: int = 0  # those of a regression. One more is four times as many

    def moved(self, directions: list[str], by: int) -> "Resolution":
        """Return this resolution, that many levels finer in the named directions."""
        return self._replace(**{direction: getattr(self, direction) + by for direction in directions})


class Approximation(abc.ABC):
    """The value functions of all times, at one resolution."""

    on_nodes = False  # whether the exogenous states of the points lie on nodes, as `ValueFunction.continuation` has it

    @abc.abstractmethod
    def points(self, index: int) -> Array:
        """Return the points `(n or more, rows)` of one time. Times with the same points return the same array."""

    @abc.abstractmethod
    def function(self, index: int, values: Array) -> ValueFunction:
        """Return the value function that has these `values` `(1 + k, rows)` at the points of that time."""

    @abc.abstractmethod
    def terminal_terms(self, smoothed: bool) -> Array:
        """Return the terminal terms `(1 + k, rows)` at the last points, perhaps averaged for an expectation."""

    def expected(self, index: int, next_values: ValueFunction) -> ValueFunction:
        """Return the next time's values after the expectation over the exogenous states."""
        return next_values

    def neighbours(self, index: int) -> Array:
        """Return the pairs `(2, count)` of points that are next to each other along a state that diffuses."""
        return np.zeros((2, 0), dtype=int)


def free_axis(feasible: FeasibleSet, state: int, nodes: Array, is_curved: bool) -> Axis:
    """Return the axis of one state on these nodes if it is real, before any limit has cut it."""
    tolerance = float(feasible.tolerance[state])
    members = feasible.stages.limits.states.members[state]
    if members is not None:
        return Axis(members, True, False, float(members[0]), float(members[-1]), tolerance)
    return Axis(nodes, False, is_curved, -np.inf, np.inf, tolerance)


def axis_at(feasible: FeasibleSet, index: int, state: int, axis: Axis) -> Axis:
    """Return a state's free axis as it is at one time.

    Where socpkit enforces the limits of a real state, the axis ends at its viable range, and is infinite beyond.
    """
    if axis.is_discrete or not has_walls(feasible, state):
        return axis
    lower, upper = (float(ends[index, state]) for ends in feasible.viable)
    nodes = axis.nodes
    if lower > nodes[0] or upper < nodes[-1]:
        nodes = _within(nodes, lower, upper, axis.tolerance, axis.is_curved)
    return attrs.evolve(axis, nodes=nodes, lower=max(lower, axis.lower), upper=upper)


def has_walls(feasible: FeasibleSet, state: int) -> bool:
    """Return whether a state's limits restrict the controls: they are enforced, and some control can reach it."""
    return bool(feasible.is_enforced[state] and feasible.dependence.is_reached[state])


def _within(nodes: Array, lower: float, upper: float, tolerance: float, is_curved: bool) -> Array:
    """Return the nodes between two limits, with a node on each limit that cuts the grid."""
    if lower > nodes[-1] or upper < nodes[0]:  # The grid lies wholly to one side, and will follow the paths.
        nodes = nodes + (lower - nodes[0] if lower > nodes[-1] else upper - nodes[-1])
    # A sliver of a cell would spoil the curvatures, so its inner node is dropped.
    margins = NARROWEST_CELL * np.gradient(nodes) if is_curved and len(nodes) > 1 else tolerance
    ends = [end for end in (lower, upper) if nodes[0] <= end <= nodes[-1]]
    inner = nodes[(nodes > lower + margins) & (nodes < upper - margins)]
    joined = np.union1d(inner, ends)
    is_a_point = np.ptp(joined) <= tolerance
    return joined[:1] if is_a_point else joined
