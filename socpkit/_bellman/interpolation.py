"""Interpolation on a tensor grid, as a compiled kernel.

A value function is smooth in some places and has kinks in others. Linear interpolation keeps a kink on a node exactly,
but adds false variance at every stage elsewhere. A spline does the reverse. So each cell gets the multilinear
interpolant, less a parabola along each axis:

    v(x) = (1 - s) v_i + s v_i+1 - s (1 - s) c_i,        s = (x - x_i) / h,        c_i = h² H(v''_i, v''_i+1) / 2.

H is the harmonic mean of the second differences at the two ends of the cell, and is zero if their signs differ. This is
the "piecewise polynomial harmonic" rule of Amat, Donat, Liandrat and Trillo. It is exact for a quadratic, is linear
beside a kink, and keeps convex values convex. Beyond the grid, a convex parabola goes on and a concave one gives way
to its chord, so that no control gains by running far away.

An infinite value marks a state that is forbidden. So is every state in a cell that has such a corner.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from socpkit._core.types import Array
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import Kernel

# In a kernel's table this stands for infinity, so that a weight of zero removes it. Its square is still finite.
_HUGE = 1e150
# Any result above this has had a share of `_HUGE`.
LARGEST_VALUE = 1e100
# A point this near to a node, as a share of the cell, is on it but for rounding.
_ON_NODE = 1e-7
# Searches are compiled for a multiple of this many halvings, so that a refined grid seldom needs a new kernel.
_HALVINGS_STEP = 4


class GridAxis(Protocol):
    """What the kernel needs to know of an axis."""

    @property
    def nodes(self) -> Array:
        """The nodes, in rising order."""

    @property
    def is_discrete(self) -> bool:
        """Whether the state takes no values between its nodes."""

    @property
    def is_curved(self) -> bool:
        """Whether its cells get the parabola."""

    @property
    def layout(self) -> "AxisLayout":
        """The axis as the kernel reads it."""


class AxisLayout(NamedTuple):
    """The numbers of one axis that do not depend on the values."""

    halvings: int  # of the search for a cell, or 0 if the nodes are evenly spaced
    numbers: tuple[float, ...]  # the first five of `_AxisHeader`
    arrays: Array  # the nodes, and then the inverse width of each cell

    @classmethod
    def of(cls, nodes: Array, lower: float, upper: float, tolerance: float) -> "AxisLayout":
        """Return the layout for nodes beyond whose `lower` and `upper` limits the value is infinite."""
        widths = np.diff(nodes)
        inverse_widths = np.append(1 / widths, 0.0)
        is_even = len(widths) == 0 or np.ptp(widths) <= 1e-11 * widths[0]
        halvings = 0 if is_even else _HALVINGS_STEP * math.ceil(math.log2(len(nodes)) / _HALVINGS_STEP)
        inverse_width = len(widths) / np.ptp(nodes) if len(widths) else 0.0
        numbers = (nodes[0], inverse_width, lower - tolerance, upper + tolerance, tolerance)
        return cls(halvings, numbers, np.concatenate([nodes, inverse_widths]))


class _AxisHeader(NamedTuple):
    """The entries at the start of the kernel's table that describe one axis."""

    first_node: Value
    inverse_width: Value
    lower: Value
    upper: Value
    tolerance: Value
    node_count: Value
    stride: Value
    nodes_address: Value
    curvatures_address: Value


class _AxisForm(NamedTuple):
    """Whatever about an axis decides the code."""

    halvings: int
    is_discrete: bool
    is_curved: bool


class Interpolant:
    """The function that some `values` on a grid define, along the axes with the indices `free`.

    The caller gives the position on the other axes as an offset into the flattened values.
    """

    def __init__(self, axes: Sequence[GridAxis], values: Array, free: Sequence[int]) -> None:
        values = np.minimum(values, _HUGE)
        values_address = 1 + len(_AxisHeader._fields) * len(free)
        header: list[float] = [values_address]
        arrays = [values.ravel()]
        address = values_address + values.size
        forms = []
        for index in free:
            axis = axes[index]
            layout = axis.layout
            count = len(axis.nodes)
            stride = math.prod(values.shape[index + 1 :]) if count > 1 else 0
            header += [*layout.numbers, count, stride, address, address + len(layout.arrays)]
            arrays.append(layout.arrays)
            address += len(layout.arrays)
            if axis.is_curved:
                arrays.append(curvatures(axis.nodes, values, index).ravel())
                address += values.size
            forms.append(_AxisForm(layout.halvings, axis.is_discrete, axis.is_curved))
        self._table = np.concatenate([header, *arrays])
        self._kernel = _kernel(tuple(forms))

    def __call__(self, offsets: Array, coordinates: Sequence[Array], batch: int) -> Array:
        """Return the values `(batch, rows)`, which are infinite where the state is forbidden.

        `offsets` is `(1, rows or 1)`. Each of the `coordinates` is `(batch, axes, rows)` or `(axes, rows)`, and
        together they hold the free axes in order.
        """
        rows = max(array.shape[-1] for array in (offsets, *coordinates))
        values = np.empty((batch, 1, rows))
        self._kernel(self._table, (offsets, *coordinates), (values,))
        return values[:, 0]


def curvatures(nodes: Array, values: Array, axis: int) -> Array:
    """Return c for the cell that starts at each node along one axis, in the shape of `values`."""
    result = np.zeros(values.shape)
    if len(nodes) < 4:
        return result
    along = values.swapaxes(0, axis)
    widths = np.diff(nodes).reshape(-1, *[1] * (values.ndim - 1))
    slopes = (along[1:] - along[:-1]) / widths
    halved_seconds = (slopes[1:] - slopes[:-1]) / (widths[1:] + widths[:-1])

    left = halved_seconds[:-1]
    right = halved_seconds[1:]
    product = left * right
    by_cell = result.swapaxes(0, axis)[:-1]
    np.divide(2 * product, left + right, out=by_cell[1:-1], where=product > 0)
    by_cell[0] = by_cell[1]  # An outer cell has a second difference at one end only.
    by_cell[-1] = by_cell[-2]
    by_cell *= widths**2
    if not np.abs(result).max() < LARGEST_VALUE:
        result[~(np.abs(result) < LARGEST_VALUE)] = 0
    return result


@functools.lru_cache(maxsize=64)
def _kernel(forms: tuple[_AxisForm, ...]) -> Kernel:
    """Return the kernel from an offset and one coordinate for each axis to the interpolated value."""
    graph = Graph()
    offset, *coordinates = graph.inputs(1 + len(forms))
    numbers = (graph.leaf("number", position) for position in itertools.count())
    values_address = next(numbers)
    is_outside = offset < 0
    real_axes = []
    for form, x in zip(forms, coordinates, strict=True):
        header = _AxisHeader(*itertools.islice(numbers, len(_AxisHeader._fields)))
        cell, share = _locate(x, header, form.halvings)
        is_outside |= ~((x >= header.lower) & (x <= header.upper))
        if form.is_discrete:
            cell += share > 0.5
            node = (header.nodes_address + cell).lookup() if form.halvings else None
            miss = (share - share.apply("rint")) / header.inverse_width if node is None else x - node
            is_outside |= abs(miss) > header.tolerance
        else:
            share = (abs(share) < _ON_NODE).where(0, (abs(share - 1) < _ON_NODE).where(1, share))
            real_axes.append((share, header, form))
        offset += cell * header.stride

    corners = [(share, header.stride) for share, header, _ in real_axes]
    value = _multilinear(values_address + offset, corners)
    for position, (share, header, form) in enumerate(real_axes):
        if form.is_curved:
            curvature = _multilinear(header.curvatures_address + offset, corners[:position] + corners[position + 1 :])
            parabola = share * (1 - share)
            value -= ((parabola < 0) & (curvature < 0)).where(0, parabola * curvature)
    is_forbidden = is_outside | ~(abs(value) < LARGEST_VALUE)
    return Kernel(graph.function([is_forbidden.where(math.inf, value)]))


def _locate(x: Value, header: _AxisHeader, halvings: int) -> tuple[Value, Value]:
    """Return the index of the cell that holds x or is nearest to it, and how far along that cell x lies."""
    last_cell = (header.node_count - 2).apply("maximum", 0)
    if halvings == 0:
        position = (x - header.first_node) * header.inverse_width
        cell = position.apply("floor").clip(0, last_cell)
        return cell, position - cell

    cell = 0 * header.node_count
    for halving in reversed(range(halvings)):
        further = (cell + 2**halving).apply("minimum", last_cell)
        cell = (x >= (header.nodes_address + further).lookup()).where(further, cell)
    address = header.nodes_address + cell
    return cell, (x - address.lookup()) * (address + header.node_count).lookup()


def _multilinear(address: Value, corners: list[tuple[Value, Value]]) -> Value:
    """Interpolate the table from the cell's first corner at `address`, given a share and a stride for each axis."""
    if not corners:
        return address.lookup()
    (share, stride), *others = corners
    return (1 - share) * _multilinear(address, others) + share * _multilinear(address + stride, others)
