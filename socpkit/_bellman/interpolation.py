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
ON_NODE = 1e-7
# Searches are compiled for a multiple of this many halvings, so that a refined grid seldom needs a new kernel.
_HALVINGS_STEP = 4
_BUCKETS_PER_CELL = 16  # at most, since each stage copies them

_EVEN_WIDTHS = np.ones((2, 1))
_NO_TABLE = np.zeros(1)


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


class AxisLayout:
    """The numbers of one axis that do not depend on the values. Beyond `lower` and `upper` the value is infinite."""

    def __init__(self, nodes: Array, lower: float, upper: float, tolerance: float) -> None:
        widths = np.diff(nodes)
        is_even = len(widths) == 0 or np.ptp(widths) <= 1e-11 * widths[0]
        # Uneven nodes are found through even *buckets*, each of which names the cell in which it begins. A binary
        # search goes on from there, in as many `halvings` as the fullest bucket needs.
        buckets = len(widths)
        first_cells = np.zeros(0)
        self.halvings = 0
        if not is_even:
            buckets = min(math.ceil(2 * np.ptp(nodes) / widths.min()), _BUCKETS_PER_CELL * len(widths))
            cells = nodes[1:-1].searchsorted(np.linspace(nodes[0], nodes[-1], buckets + 1), "right")
            first_cells = cells.astype(float)
            needed = int(np.diff(cells).max()).bit_length()
            self.halvings = 1 if needed <= 1 else _HALVINGS_STEP * math.ceil(needed / _HALVINGS_STEP)
        inverse_width = buckets / np.ptp(nodes) if buckets else 0.0
        self.numbers = (nodes[0], inverse_width, buckets, lower - tolerance, upper + tolerance, tolerance)
        self.arrays = np.concatenate([nodes, 1 / widths, [0.0], first_cells])
        self.edge_ratios = (widths[[0, -1]] / widths[[1, -2]]) ** 2 if len(widths) > 1 else np.ones(2)
        padded = np.pad(widths, (0, 3), mode="edge") if len(widths) else np.ones(3)
        self._width_ratios = np.stack([padded[:-2], padded[2:]]) / padded[1:-1]
        self._last_widths: tuple[object, Array] | None = None

    def widths_at(self, shape: tuple[int, ...], axis: int) -> Array:
        """Return the widths `(2, nodes)` of the first and third cells from each node of a grid, over the second's."""
        key = (shape, axis)
        last = self._last_widths  # Every stage of a sweep asks for the same.
        if last is None or last[0] != key:
            ratios = self._width_ratios.repeat(math.prod(shape[axis + 1 :]), axis=1)
            last = (key, np.tile(ratios, math.prod(shape[:axis])))
            self._last_widths = last
        return last[1]


class _AxisHeader(NamedTuple):
    """The entries at the start of the kernel's table that describe one axis."""

    first_node: Value
    inverse_width: Value  # of a bucket, which for even nodes is a cell
    buckets: Value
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
        layouts = [axes[index].layout for index in free]
        curved = [index for index in free if axes[index].is_curved]
        header_size = 1 + len(_AxisHeader._fields) * len(free)
        size = values.size
        self._table = np.empty(header_size + size * (1 + len(curved)) + sum(len(each.arrays) for each in layouts))
        finite = self._table[header_size : header_size + size].reshape(values.shape)
        np.minimum(values, _HUGE, out=finite)

        header: list[float] = [header_size]
        address = header_size + size
        for index, layout in zip(free, layouts, strict=True):
            count = values.shape[index]
            stride = math.prod(values.shape[index + 1 :]) if count > 1 else 0
            curvatures_address = address + len(layout.arrays)
            header += [*layout.numbers, count, stride, address, curvatures_address]
            self._table[address:curvatures_address] = layout.arrays
            address = curvatures_address
            if index in curved:
                _fill_curvatures(layout, finite, index, self._table[address : address + size])
                address += size
        self._table[:header_size] = header
        forms = (_AxisForm(axes[index].layout.halvings, axes[index].is_discrete, index in curved) for index in free)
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


def _fill_curvatures(layout: AxisLayout, values: Array, axis: int, out: Array) -> None:
    """Write c for the cell that starts at each node along one axis into `out`, in the order of the flattened values."""
    count = values.shape[axis]
    if count < 4:
        out[:] = 0
        return
    # The flattened values, shifted by 0 to 3 nodes, are the four around each cell. Where they wrap around an end of
    # the axis the result means nothing, and is overwritten below.
    stride = math.prod(values.shape[axis + 1 :])
    flat = values.reshape(1, -1)
    rows = flat.size - 3 * stride
    around = [flat[:, shift * stride : shift * stride + rows] for shift in range(4)]
    widths = layout.widths_at(values.shape, axis)[:, :rows] if layout.halvings else _EVEN_WIDTHS
    _curvature_kernel()(_NO_TABLE, (*around, widths), (out[None, stride : stride + rows],))

    by_node = out.reshape(-1, count, stride)
    by_node[:, 0] = by_node[:, 1] * layout.edge_ratios[0]  # An outer cell has a second difference at one end only.
    by_node[:, -2] = by_node[:, -3] * layout.edge_ratios[1]
    by_node[:, -1] = 0


@functools.cache
def _curvature_kernel() -> Kernel:
    """Return the kernel from four values and the relative widths of the cells beside the middle one, to its c."""
    graph = Graph()
    first, second, third, fourth, before, after = graph.inputs(6)
    rise = third - second
    left = (rise - (second - first) / before) / (1 + before)
    right = ((fourth - third) / after - rise) / (1 + after)
    curvature = 2 * left * right / (left + right)
    return Kernel(graph.function([((left * right > 0) & (abs(curvature) < LARGEST_VALUE)).where(curvature, 0)]))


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
            if form.halvings:
                is_outside |= abs(x - (header.nodes_address + cell).lookup()) > header.tolerance
            else:
                is_outside |= abs(share - share.apply("rint")) > header.tolerance * header.inverse_width
        else:
            share = (abs(share) < ON_NODE).where(0, (abs(share - 1) < ON_NODE).where(1, share))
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
    position = (x - header.first_node) * header.inverse_width
    if halvings == 0:
        cell = position.apply("floor").clip(0, last_cell)
        return cell, position - cell

    cell = (header.nodes_address + 2 * header.node_count + position.clip(0, header.buckets)).lookup()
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
