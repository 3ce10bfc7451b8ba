"""Regression by the means over the cells of a regular lattice.

The lattice covers a box around the mean of the n standardised states, and its outer cells reach to infinity. A cell's
*position* is its n integer coordinates. There are cellsⁿ positions, of which only the occupied ones are stored.

A state's cell is found in one of two ways. A small lattice has a look-up table with a *slot* for every position, in C
order. A large one searches a k-d tree of the occupied positions. The tree also gives a state in an empty cell the
nearest occupied one.
"""

import functools
import math
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import spatial

from socpkit._core.arguments import is_count
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit._kernels.formula import Formula, TableArray
from socpkit._kernels.graph import Value
from socpkit._storage.tags import saved
from socpkit.regressors._cells import CellDesign, default_cell_count
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Frame
from socpkit.regressors._regression import BuiltInRegression

_MAX_ARRAY_AXES = 31  # what every function of NumPy can index


class HypercubeTuning(NamedTuple):
    """The constants by which a lattice is laid out and searched.

    Attributes
    ----------
    half_width : float
        The lattice spans this many standard deviations on either side of the mean. Saved lattices rely on this value.
    extra_cells_factor : float
        With several states, each axis gets this many times its share of the cells, since the corners stay empty.
    max_slots : int
        A lattice with more positions than this has no look-up table.
    max_slots_per_cell : int
        A table with more slots than this for each occupied cell would dwarf the fit, and is not kept.
    tree_leaf_size : int
        The size of a leaf of the k-d tree. It decides between equally near cells, so saved lattices rely on it too.
    """

    half_width: float = 3.0
    extra_cells_factor: float = 1.5
    max_slots: int = 2**20
    max_slots_per_cell: int = 256
    tree_leaf_size: int = 10


TUNING = HypercubeTuning()


@register("hypercube")
@attrs.frozen
class Hypercube(BuiltInRegression):
    r"""Regression by the mean over each cell of a regular lattice. It is registered as ``"hypercube"``.

    With :math:`C(y)` the cell that holds :math:`y`, the fit of targets :math:`v_i` at states :math:`y_i` is

    .. math:: h(y) = \frac{\sum_i v_i \, 1\{y_i \in C(y)\}}{\sum_i 1\{y_i \in C(y)\}}.

    The lattice spans three standard deviations on either side of each state's mean, and the outer cells take the tails.
    Only occupied cells are stored, and a state in an empty cell takes the nearest occupied one. In a solve, :math:`h`
    fits what the affine trend leaves, as `Regression` describes.

    Parameters
    ----------
    cells : int, optional
        The number of cells along each axis. By default about √paths are occupied in all, with at least two on an axis.

    Examples
    --------
    >>> from socpkit.regressors import Hypercube
    >>> h = Hypercube(cells=2).fit([[-2.0], [-1.0], [1.0], [2.0]], [[1.0], [3.0], [10.0], [20.0]])
    >>> h([[-0.5], [7.0]]).tolist()
    [[2.0], [15.0]]
    """

    cells: int | None = attrs.field(default=None, validator=is_count())

    def _design(self, cloud: Cloud, previous: Any) -> CellDesign:
        """Keep the previous lattice while the states stay near it, and lay out a new one otherwise."""
        frame = cloud.rough_frame
        if previous is not None and previous.partition.frame.is_near(frame):
            return previous.partition.design_for(cloud.states)
        paths, n = cloud.states.shape
        lattice = Lattice(frame, self._cells_per_axis(frame, paths), occupied=np.empty((0, n), dtype=np.int32))
        return lattice.design_for(cloud.states)

    def _cells_per_axis(self, frame: Frame, paths: int) -> int:
        """Return the user's choice, or else share the default number of cells among the states that vary."""
        if self.cells is not None:
            return self.cells
        varying_axes = np.count_nonzero(frame.inverse_scale)
        cells = default_cell_count(paths) ** (1 / varying_axes)
        if varying_axes > 1:
            cells *= TUNING.extra_cells_factor
        return max(2, round(cells))


@saved("lattice")
@attrs.frozen(eq=False)
class Lattice:
    """A partition by the occupied cells of a regular lattice. They are numbered in the order of `occupied`."""

    frame: Frame
    cells: int  # along each axis
    occupied: Array  # (count, n): integer positions, in lexicographic order

    @property
    def count(self) -> int:
        return len(self.occupied)

    def design_for(self, states: Array) -> CellDesign:
        """Sort `states` `(paths, n)` into this lattice. The design's partition has the cells that they occupy."""
        if self._table_shape is None:
            positions = self._slot_or_position(states)
            occupied, labels, counts = np.unique(positions, return_inverse=True, return_counts=True, axis=0)
        else:
            labels = self._slots(states)
            counts = np.bincount(labels)
            occupied = np.array(np.unravel_index(counts.nonzero()[0], self._table_shape)).T
        occupied = occupied.astype(np.int32)
        # If the same cells are occupied, reusing this object keeps its table and its tree.
        is_unchanged = occupied.tobytes() == self.occupied.tobytes()
        lattice = self if is_unchanged else Lattice(self.frame, self.cells, occupied)
        return CellDesign(lattice, labels.ravel(), counts)

    def locate(self, states: Array) -> Array:
        """Return the cell `(rows,)` of each state. A state in an empty cell takes the nearest occupied one."""
        if self._table_shape is None:
            _, cells = self._tree.query(self._slot_or_position(states))
            return cells
        slots = self._slots(states)
        if math.prod(self._table_shape) > TUNING.max_slots_per_cell * self.count:
            return self._nearest_cells(slots)

        cells = self._table.take(slots, mode="wrap")
        unknown_rows = (cells < 0).nonzero()[0]
        if len(unknown_rows):
            empty_slots = slots[unknown_rows]
            nearest = self._nearest_cells(empty_slots)
            cells[unknown_rows] = nearest
            self._table[empty_slots] = nearest
        return cells

    @functools.cached_property
    def _table_shape(self) -> tuple[int, ...] | None:
        """The shape of a table with a slot for every position, or `None` if that would be too large."""
        n = len(self.frame.centre)
        if n <= _MAX_ARRAY_AXES and self.cells**n <= TUNING.max_slots:
            return (self.cells,) * n
        return None

    @functools.cached_property
    def _table(self) -> Array:
        """The cell for each slot. An empty slot holds -1 until `locate` first meets it."""
        assert self._table_shape is not None
        table = np.full(self._table_shape, -1, dtype=np.int32)
        table[tuple(self.occupied.T)] = np.arange(self.count)
        return table.ravel()

    @functools.cached_property
    def _tree(self) -> spatial.cKDTree:
        return spatial.cKDTree(self.occupied, leafsize=TUNING.tree_leaf_size)

    @functools.cached_property
    def _slot_or_position(self) -> Formula:
        """A compiled map from states to their slots `(rows, 1)`, or to their positions `(rows, n)` with no table."""
        n = len(self.frame.centre)
        has_table = self._table_shape is not None
        cell_count = np.array([self.cells], dtype=float)
        return Formula(_write_slot_or_position, n, has_table, self.frame.centre, self.frame.inverse_scale, cell_count)

    def _slots(self, states: Array) -> Array:
        return self._slot_or_position(states)[:, 0].astype(np.intp)

    def _nearest_cells(self, slots: Array) -> Array:
        """Return the occupied cell that is nearest to each slot."""
        assert self._table_shape is not None
        positions = np.array(np.unravel_index(slots, self._table_shape)).T
        _, cells = self._tree.query(positions)
        return cells


def _write_slot_or_position(
    y: list[Value], has_table: bool, centre: TableArray, inverse_scale: TableArray, cell_count: TableArray
) -> list[Value]:
    """Write the arithmetic for the position of one state y, or for its slot if there is a table."""
    cells = cell_count[0]
    position = []
    for axis, state in enumerate(y):
        cells_per_unit = inverse_scale[axis] * (cells / (2 * TUNING.half_width))
        coordinate = (state - centre[axis]) * cells_per_unit + cells / 2
        # Unlike `clip`, these comparisons send NaN to the first cell.
        capped = (coordinate < cells - 1).where(coordinate, cells - 1)
        position.append((coordinate > 0).where(capped, 0).apply("floor"))
    if not has_table:
        return position
    slot = position[0]
    for index in position[1:]:
        slot = slot * cells + index
    return [slot]
