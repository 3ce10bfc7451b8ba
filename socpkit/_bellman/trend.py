"""Values beyond the grid, for the states of an endless problem that may leave it.

A table extrapolates from its outer cells. Over an infinite horizon that feeds back on those cells without end, and the
least roughness in them can grow without limit. So here the values beyond the grid follow a *trend* Q, which is fitted
to the whole table by least squares. Q is quadratic, but along a logarithmic axis it is linear in the axis's power.
What Q misses is taken from the nearest point on the edge, and further out from the middle of the grid:

    V(y) = Q(y) + (1 - s) (table - Q)(edge) + s (table - Q)(middle),        s = min(distance from the edge, 1).

This is exact for a regulator and for a power utility, and its weights on the table are positive. The feedback passes
only through the few coefficients of Q, where it can be measured.

Without the middle, a state that drifts outward would stay on the edge for ever, and its value would rest on nothing
else. Distances are in half-widths of the grid. Logarithmic axes do not count, since their values at the middle and at
the edge differ by orders of magnitude. Saved files fix the names of the classes here and of their fields.
"""

import enum
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._bellman.table import Axis, Continuation, ValueTable, grid_points
from socpkit._core.types import Array
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import Kernel
from socpkit._storage.tags import saved

_GREATEST_SHARE = 0.999  # The edge keeps some weight, so that a forbidden state stays forbidden beyond it.


class TrendParts(NamedTuple):
    """The parts of the values at some states `(batch, n, rows)`. Within the grid, only the first counts."""

    edges: Array  # (batch, n, rows): the nearest states on the grid
    middles: Array  # (batch, n, rows): the same with their open states in the middle of the grid
    shares: Array  # (batch, rows): s
    terms: Array  # (batch, p, rows): what each coefficient of Q adds


class _TrendVariable(enum.Enum):
    """The variable of Q along one axis."""

    PLAIN = enum.auto()
    LOGARITHM = enum.auto()
    POWER = enum.auto()

    @classmethod
    def of(cls, axis: Axis) -> "_TrendVariable":
        """Return the one that suits an axis."""
        if not axis.log_scale:
            return cls.PLAIN
        return cls.POWER if axis.power else cls.LOGARITHM


class _AxisParameters(NamedTuple):
    """What the variable along one axis is made from. The fields are numbers, or a kernel's values."""

    first: Any  # node
    middle: Any
    last: Any
    lower: Any  # hard limit
    upper: Any
    origin: Any
    offset: Any  # added to the distance from the origin, so that it is never zero
    unit: Any  # the half-width, or the distance at which the power is 1
    power: Any

    def variable(self, form: _TrendVariable, x: Any) -> Any:
        """Return the variable at x, which is at most about 1 in size on the grid."""
        if form is _TrendVariable.PLAIN:
            return (x - self.first) / self.unit - 1
        ratio = ((x - self.origin).clip(0, math.inf) + self.offset) / self.unit
        logarithm = ratio.apply("log") if isinstance(ratio, Value) else np.log(ratio)
        if form is _TrendVariable.LOGARITHM:
            return logarithm
        exponent = self.power * logarithm
        return exponent.apply("exp") if isinstance(exponent, Value) else np.exp(exponent)


@saved("trend")
@attrs.frozen(eq=False, slots=False)
class Trend:
    """The p terms of Q that differ beyond the grid.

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
    def _plain_open_states(self) -> list[int]:
        return [state for state in self.open_states if not self.axes[state].log_scale]

    @functools.cached_property
    def _monomials(self) -> list[tuple[int, ...]]:
        """The states whose variables each term of Q multiplies. The p that hold an open state come first."""
        real = self._real_states
        monomials: list[tuple[int, ...]] = [(state,) for state in real]
        monomials += [(state, state) for state in real if not self.axes[state].log_scale]
        monomials += itertools.combinations(real, 2)
        return sorted(monomials, key=set(self.open_states).isdisjoint)

    @functools.cached_property
    def size(self) -> int:
        """The number p."""
        return sum(not set(self.open_states).isdisjoint(monomial) for monomial in self._monomials)

    @functools.cached_property
    def _forms(self) -> dict[int, _TrendVariable]:
        return {state: _TrendVariable.of(self.axes[state]) for state in self._real_states}

    @functools.cached_property
    def _ranges(self) -> dict[int, _AxisParameters]:
        ranges = {}
        for state, form in self._forms.items():
            axis = self.axes[state]
            first, middle, last = axis.nodes[[0, len(axis.nodes) // 2, -1]].tolist()
            power = axis.power
            steep_end = first if power < 0 else last
            unit = (last - first) / 2 if form is _TrendVariable.PLAIN else steep_end - axis.origin + axis.log_scale
            ranges[state] = _AxisParameters(
                first, middle, last, axis.lower, axis.upper, axis.origin, axis.log_scale, unit, power
            )
        return ranges

    @functools.cached_property
    def _kernel_table(self) -> Array:
        return np.ravel(list(self._ranges.values()))

    def parts(self, states: Array) -> TrendParts:
        """Return the parts at the `states` `(batch, n, rows)`. One beyond its hard limits stays there, forbidden."""
        batch, n, rows = states.shape
        edges = np.empty(states.shape)
        middles = np.empty(states.shape)
        shares = np.empty((batch, 1, rows))
        terms = np.empty((batch, self.size, rows))
        kernel = _kernel(n, tuple(self._forms.items()), self.open_states, tuple(self._monomials[: self.size]))
        kernel(self._kernel_table, (states,), (edges, middles, shares, terms))
        return TrendParts(edges, middles, shares[:, 0], terms)

    def fitted(self, table: ValueTable, is_allowed: Array) -> Array:
        """Return the coefficients `(outputs, p)` that fit a table best at its allowed nodes. They are linear in it."""
        states = grid_points(table.axes)[:, is_allowed]
        variables = {state: self._ranges[state].variable(form, states[state]) for state, form in self._forms.items()}
        design = np.column_stack([*_products(self._monomials, variables), np.ones(states.shape[1])])
        targets = table.values.reshape(len(table.values), -1)[:, is_allowed].T
        return np.linalg.lstsq(design, targets)[0][: self.size].T

    def convex(self, coefficients: Array) -> Array:
        """Return the nearest coefficients `(p,)` under which no state gains without limit by running off.

        The quadratic part is then convex, and a negative power rises towards its pole.
        """
        for state in self.open_states:
            term = self._monomials.index((state,))
            if self.axes[state].power < 0 and coefficients[term] < 0:
                coefficients = np.where(np.arange(self.size) == term, 0.0, coefficients)
        position = {state: index for index, state in enumerate(self._plain_open_states)}
        places = {
            term: (position[monomial[0]], position[monomial[1]])
            for term, monomial in enumerate(self._monomials)
            if len(monomial) == 2 and position.keys() >= set(monomial)
        }
        upper = np.zeros((len(position), len(position)))
        for term, place in places.items():
            upper[place] = coefficients[term]
        curvatures, directions = np.linalg.eigh(upper + upper.T)
        if (curvatures >= 0).all():
            return coefficients
        hessian = (directions * curvatures.clip(0)) @ directions.T
        nearest = coefficients.copy()
        for term, (row, column) in places.items():
            nearest[term] = hessian[row, column] / (2 if row == column else 1)
        return nearest


def _products(monomials: Sequence[tuple[int, ...]], variables: dict[int, Any]) -> list[Any]:
    return [math.prod(variables[state] for state in monomial) for monomial in monomials]


@functools.lru_cache(maxsize=16)
def _kernel(
    n: int,
    forms: tuple[tuple[int, _TrendVariable], ...],
    open_states: tuple[int, ...],
    monomials: tuple[tuple[int, ...], ...],
) -> Kernel:
    """Return the kernel from the n states to the fields of `TrendParts`."""
    graph = Graph()
    numbers = (graph.leaf("number", position) for position in itertools.count())
    states = graph.inputs(n)
    edges = list(states)
    middles = list(states)
    at_state = {}
    at_edge = {}
    at_middle = {}
    share: Any = 0.0
    for state, form in forms:
        own = _AxisParameters(*itertools.islice(numbers, len(_AxisParameters._fields)))
        x = states[state]
        if state in open_states:
            edges[state] = ((x >= own.lower) & (x <= own.upper)).where(x.clip(own.first, own.last), x)
            middles[state] = own.middle if form is _TrendVariable.PLAIN else edges[state]
        at_state[state], at_edge[state], at_middle[state] = (
            own.variable(form, y[state]) for y in (states, edges, middles)
        )
        if state in open_states and form is _TrendVariable.PLAIN:
            share = abs(at_state[state] - at_edge[state]).clip(share, _GREATEST_SHARE)

    products = zip(*(_products(monomials, variables) for variables in (at_state, at_edge, at_middle)), strict=True)
    terms = [own - edge + share * (edge - middle) for own, edge, middle in products]
    return Kernel(graph.function([*edges, *middles, share, *terms]))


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
            if shares.any():
                values = (1 - shares) * values + np.where(shares > 0, shares * within(middles, points), 0.0)
            return values + coefficients @ terms

        return values_at


def read_states(next_states: Array, points: Array, exogenous: tuple[int, ...]) -> Array:
    """Return the states `(batch, n, rows)` at which a continuation is read. Exogenous ones stay as they are."""
    if not exogenous:
        return next_states
    states = next_states.copy()
    states[:, list(exogenous)] = points[list(exogenous)]
    return states
