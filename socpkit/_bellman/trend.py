"""Values beyond the grid, for the states of an endless problem that may leave it on either side.

A table extrapolates from its outer cells. Over an infinite horizon that feeds back on those cells without end, and the
least roughness in them can grow without limit. So here the values beyond the grid follow one quadratic Q, which is
fitted to the whole table by least squares. What Q misses is taken from the nearest point on the edge, and further out
from the middle of the grid:

    V(y) = Q(y) + (1 - s) (table - Q)(edge) + s (table - Q)(middle),        s = min(distance from the edge, 1).

Distances are in half-widths of the grid. This is exact for a regulator, and its weights on the table are positive. The
feedback passes only through the few coefficients of Q, where it can be measured. Without the middle, a state that
drifts outward would stay on the edge for ever, and its value would rest on nothing else.

Saved files fix the names of the classes here and of their fields.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._bellman.table import Axis, Continuation, ValueTable, grid_points
from socpkit._core.types import Array
from socpkit._kernels.graph import Graph
from socpkit._kernels.kernel import Kernel
from socpkit._storage.tags import saved

_GREATEST_SHARE = 0.999  # The edge keeps some weight, so that a forbidden state stays forbidden beyond it.


class TrendParts(NamedTuple):
    """The parts of the values at some states `(batch, n, rows)`. Within the grid, only the first counts."""

    edges: Array  # (batch, n, rows): the nearest states on the grid
    middles: Array  # (batch, n, rows): the same with their open states in the middle of the grid
    shares: Array  # (batch, rows): s
    terms: Array  # (batch, p, rows): what each coefficient of Q adds


@saved("trend")
@attrs.frozen(eq=False, slots=False)
class Trend:
    """The p terms of Q that differ beyond the grid. They are in coordinates that run from -1 to 1 along the `axes`.

    Attributes
    ----------
    axes : tuple of Axis
        Those of all n states.
    open_states : tuple of int
        The states that may leave the grid.
    """

    axes: tuple[Axis, ...]
    open_states: tuple[int, ...]

    @property
    def _consistent(self) -> bool:
        return bool(self.open_states) and set(self.open_states) <= set(self._real_states)

    @functools.cached_property
    def _real_states(self) -> list[int]:
        return [state for state, axis in enumerate(self.axes) if not axis.is_discrete and len(axis.nodes) > 1]

    @functools.cached_property
    def _monomials(self) -> list[tuple[int, ...]]:
        """The states that each term of Q multiplies. The p that hold an open state come first."""
        monomials = [(state,) for state in self._real_states]
        monomials += itertools.combinations_with_replacement(self._real_states, 2)  # type: ignore[arg-type]
        return sorted(monomials, key=set(self.open_states).isdisjoint)

    @functools.cached_property
    def size(self) -> int:
        """The number p."""
        return sum(not set(self.open_states).isdisjoint(monomial) for monomial in self._monomials)

    @functools.cached_property
    def _ranges(self) -> list["_Range"]:
        ranges = []
        for state in self._real_states:
            axis = self.axes[state]
            first, middle, last = axis.coordinate(axis.nodes[[0, len(axis.nodes) // 2, -1]])
            ranges.append(_Range(first, middle, last, 2 / (last - first), axis.lower, axis.upper))
        return ranges

    def parts(self, states: Array) -> TrendParts:
        """Return the parts at the `states` `(batch, n, rows)`. One beyond its hard limits stays there, forbidden."""
        batch, _, rows = states.shape
        coordinates = [self.axes[state].coordinate(states[:, state, None]) for state in self._real_states]
        open_states = list(self.open_states)
        moved = np.empty((batch, len(open_states), rows))
        shares = np.empty((batch, 1, rows))
        terms = np.empty((batch, self.size, rows))
        kernel = _kernel(tuple(self._real_states), self.open_states, tuple(self._monomials[: self.size]))
        kernel(np.ravel(self._ranges), tuple(coordinates), (moved, shares, terms))

        edges = states.copy()
        edges[:, open_states] = moved
        middles = states.copy()
        for state in open_states:
            nodes = self.axes[state].nodes
            middles[:, state] = nodes[len(nodes) // 2]
        return TrendParts(edges, middles, shares[:, 0], terms)

    def fitted(self, table: ValueTable, is_allowed: Array) -> Array:
        """Return the coefficients `(outputs, p)` that fit a table best at its allowed nodes. They are linear in it."""
        states = grid_points(table.axes)[:, is_allowed]
        scaled = {
            state: own.scaled(self.axes[state].coordinate(states[state]))
            for state, own in zip(self._real_states, self._ranges, strict=True)
        }
        design = np.column_stack([*_products(self._monomials, scaled), np.ones(states.shape[1])])
        targets = table.values.reshape(len(table.values), -1)[:, is_allowed].T
        return np.linalg.lstsq(design, targets)[0][: self.size].T

    def convex(self, coefficients: Array) -> Array:
        """Return the nearest coefficients `(p,)` that are convex in the open states. None then gains by running off."""
        position = {state: index for index, state in enumerate(self.open_states)}
        squares = {
            term: (position[each[0]], position[each[1]])
            for term, each in enumerate(self._monomials)
            if len(each) == 2 and position.keys() >= set(each)
        }
        upper = np.zeros((len(position), len(position)))
        for term, place in squares.items():
            upper[place] = coefficients[term]
        curvatures, directions = np.linalg.eigh(upper + upper.T)
        if curvatures.min() >= 0:
            return coefficients
        hessian = (directions * curvatures.clip(0)) @ directions.T
        nearest = coefficients.copy()
        for term, (row, column) in squares.items():
            nearest[term] = hessian[row, column] / (2 if row == column else 1)
        return nearest


class _Range(NamedTuple):
    """The ends and the middle of one axis's coordinate, and its hard limits. They are numbers, or a kernel's values."""

    first: Any
    middle: Any
    last: Any
    inverse_half_width: Any
    lower: Any
    upper: Any

    def scaled(self, x: Any) -> Any:
        return (x - self.first) * self.inverse_half_width - 1


def _products(monomials: Sequence[tuple[int, ...]], scaled: dict[int, Any]) -> list[Any]:
    return [math.prod(scaled[state] for state in monomial) for monomial in monomials]


@functools.lru_cache(maxsize=16)
def _kernel(
    real_states: tuple[int, ...], open_states: tuple[int, ...], monomials: tuple[tuple[int, ...], ...]
) -> Kernel:
    """Return the kernel from the real states to the open ones on the edge, the share s, and the p terms."""
    graph = Graph()
    numbers = (graph.leaf("number", position) for position in itertools.count())
    edges = {}
    at_state = {}
    at_edge = {}
    at_middle = {}
    distances = []
    for state, x in zip(real_states, graph.inputs(len(real_states)), strict=True):
        own = _Range(*itertools.islice(numbers, len(_Range._fields)))
        at_state[state] = at_edge[state] = at_middle[state] = own.scaled(x)
        if state in open_states:
            edges[state] = ((x >= own.lower) & (x <= own.upper)).where(x.clip(own.first, own.last), x)
            at_edge[state] = own.scaled(edges[state])
            at_middle[state] = own.scaled(own.middle)
            distances.append(abs(at_state[state] - at_edge[state]))

    distance = functools.reduce(lambda first, second: first.apply("maximum", second), distances)
    share = distance.apply("minimum", _GREATEST_SHARE)
    products = zip(*(_products(monomials, scaled) for scaled in (at_state, at_edge, at_middle)), strict=True)
    terms = [own - edge + share * (edge - middle) for own, edge, middle in products]
    return Kernel(graph.function([*(edges[state] for state in open_states), share, *terms]))


@saved("trended_table")
@attrs.frozen(eq=False)
class TrendedTable(ValueTable):
    """A table that goes on beyond the grid by a `trend`, with `coefficients` `(outputs, p)`."""

    trend: Trend
    coefficients: Array

    @property
    def _consistent(self) -> bool:
        fits = len(self.trend.axes) == len(self.axes) and self.coefficients.shape == (len(self.values), self.trend.size)
        return fits and super()._consistent

    def continuation(self, output: int, exogenous: tuple[int, ...] = (), on_nodes: bool = False) -> Continuation:
        within = super().continuation(output, exogenous, on_nodes)
        coefficients = self.coefficients[output]

        def values_at(next_states: Array, points: Array) -> Array:
            edges, middles, shares, terms = self.trend.parts(read_states(next_states, points, exogenous))
            values = within(edges, points)
            if not shares.any():
                return values
            from_middles = np.where(shares > 0, shares * within(middles, points), 0.0)
            return (1 - shares) * values + from_middles + coefficients @ terms

        return values_at


def read_states(next_states: Array, points: Array, exogenous: tuple[int, ...]) -> Array:
    """Return the states `(batch, n, rows)` at which a continuation is read. Exogenous ones stay as they are."""
    if not exogenous:
        return next_states
    states = next_states.copy()
    states[:, list(exogenous)] = points[list(exogenous)]
    return states
