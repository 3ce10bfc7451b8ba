"""Means over the cells of a regular lattice."""

import functools
import math
from typing import Any

import attrs
import numpy as np
from scipy import spatial

from socpkit._core.arguments import is_count
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit._kernels.formula import Formula, Sheet
from socpkit._kernels.graph import Value
from socpkit._storage.tags import saved
from socpkit.regressors._cells import CellDesign, default_cells, steady_design
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Frame
from socpkit.regressors._regression import BuiltInRegression

_REACH = 3.0  # standard deviations either side of the mean; the outer cells take the tails
_TABLE_SIZE = 2**20
_SLOTS_PER_CELL = 256  # a table with more for each occupied cell would dwarf the fit, and is not kept


@register("hypercube")
@attrs.frozen
class Hypercube(BuiltInRegression):
    """Means over the occupied cells of a regular lattice.

    `cells` is the number along each axis. By default there are about √paths in all, and at least two on an axis.
    """

    cells: int | None = attrs.field(default=None, validator=is_count())

    def _design(self, cloud: Cloud, previous: Any) -> CellDesign:
        paths, n = cloud.states.shape

        def fresh(frame: Frame) -> Lattice:
            axes = np.count_nonzero(frame.inverse_scale)
            cells = self.cells or max(2, round(default_cells(paths) ** (1 / axes) * (1 if axes == 1 else 1.5)))
            return Lattice(frame, cells, np.empty((0, n), dtype=np.int32))

        return steady_design(cloud, previous, Lattice.occupied_by, fresh)


@saved("lattice")
@attrs.frozen(eq=False)
class Lattice:
    frame: Frame
    cells: int
    occupied: Array  # (count, n) integer positions

    @property
    def count(self) -> int:
        return len(self.occupied)

    @functools.cached_property
    def _shape(self) -> tuple[int, ...] | None:
        """The shape of a table with a slot for every cell, if that is small."""
        n = len(self.frame.centre)
        return (self.cells,) * n if n < 32 and self.cells**n <= _TABLE_SIZE else None

    @functools.cached_property
    def _places(self) -> Formula:
        """Of each state: its slot in the table, if there is one, and else its position along each axis."""
        frame, sizes = self.frame, np.array([self.cells], dtype=float)
        return Formula(_places, len(frame.centre), bool(self._shape), frame.centre, frame.inverse_scale, sizes)

    def _slots(self, states: Array) -> Array:
        return self._places(states)[:, 0].astype(np.intp)

    def occupied_by(self, states: Array) -> CellDesign:
        if self._shape is None:
            occupied, labels, counts = np.unique(self._places(states), False, True, True, axis=0)
        else:
            counts = np.bincount(labels := self._slots(states))
            occupied = np.array(np.unravel_index(counts.nonzero()[0], self._shape)).T
        same = (occupied := occupied.astype(np.int32)).tobytes() == self.occupied.tobytes()  # and so is its table
        return CellDesign(self if same else Lattice(self.frame, self.cells, occupied), labels.ravel(), counts)

    @functools.cached_property
    def _tree(self) -> spatial.cKDTree:
        return spatial.cKDTree(self.occupied, leafsize=10)

    @functools.cached_property
    def _table(self) -> Array:
        """The cell of each slot. That of an empty one is -1, until it is first asked for."""
        assert self._shape is not None
        table = np.full(self._shape, -1, dtype=np.int32)
        table[tuple(self.occupied.T)] = np.arange(self.count)
        return table.ravel()

    def locate(self, states: Array) -> Array:
        """A state in an empty cell takes the nearest occupied one."""
        if self._shape is None:
            return self._tree.query(self._places(states))[1]
        slots = self._slots(states)
        if math.prod(self._shape) > _SLOTS_PER_CELL * self.count:
            return self._nearest(slots)
        cells = self._table.take(slots, mode="wrap")
        if len(lost := (cells < 0).nonzero()[0]):
            cells[lost] = self._table[slots[lost]] = self._nearest(slots[lost])
        return cells

    def _nearest(self, slots: Array) -> Array:
        assert self._shape is not None
        return self._tree.query(np.array(np.unravel_index(slots, self._shape)).T)[1]


def _places(y: list[Value], flat: bool, centre: Sheet, inverse_scale: Sheet, sizes: Sheet) -> list[Value]:
    cells, positions = sizes[0], []
    for axis, x in enumerate(y):
        z = (x - centre[axis]) * (inverse_scale[axis] * (cells / (2 * _REACH))) + cells / 2
        positions.append((z > 0).where((z < cells - 1).where(z, cells - 1), 0).then("floor"))
    return [functools.reduce(lambda slot, position: slot * cells + position, positions)] if flat else positions
