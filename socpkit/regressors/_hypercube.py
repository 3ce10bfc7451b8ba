"""Means over the cells of a regular lattice."""

import functools
from typing import Any

import attrs
import numpy as np
from scipy import spatial

from socpkit._arguments import is_count
from socpkit._registry import register
from socpkit._types import Array
from socpkit.regressors._cells import CellDesign, default_cells, steady_design
from socpkit.regressors._functions import Frame
from socpkit.regressors._regression import BuiltInRegression

_REACH = 3.0  # standard deviations either side of the mean; the outer cells take the tails
_TABLE_SIZE = 2**20


@register("hypercube")
@attrs.frozen
class Hypercube(BuiltInRegression):
    """Means over the occupied cells of a regular lattice.

    `cells` is the number along each axis. By default there are about √paths in all, and at least two on an axis.
    """

    cells: int | None = attrs.field(default=None, validator=is_count())

    def _design(self, states: Array, previous: Any) -> CellDesign:
        def fresh(frame: Frame) -> Lattice:
            axes = np.count_nonzero(frame.inverse_scale)
            cells = self.cells or max(2, round(default_cells(len(states)) ** (1 / axes) * (1 if axes == 1 else 1.5)))
            return Lattice(frame, cells, np.empty((0, states.shape[1]), dtype=np.int32))

        return steady_design(states, previous, Lattice.occupied_by, fresh)


@attrs.frozen(eq=False)
class Lattice:
    frame: Frame
    cells: int
    occupied: Array  # (count, n) integer positions

    @property
    def count(self) -> int:
        return len(self.occupied)

    @property
    def _shape(self) -> tuple[int, ...] | None:
        """The shape of a table with a slot for every cell, if that is small."""
        n = len(self.frame.centre)
        return (self.cells,) * n if self.cells**n <= _TABLE_SIZE and n < 32 else None

    def _positions(self, states: Array) -> Array:
        z = self.frame(states)
        z += _REACH
        z *= self.cells / (2 * _REACH)
        return np.fmin(np.fmax(z, 0, out=z), self.cells - 1, out=z).astype(np.int32)

    def _slots(self, positions: Array) -> Array:
        return functools.reduce(lambda slots, axis: slots * self.cells + axis, positions)

    def occupied_by(self, states: Array) -> CellDesign:
        positions = self._positions(states)
        if self._shape is None:
            occupied, labels = np.unique(positions.T, axis=0, return_inverse=True)
        else:
            slots = self._slots(positions)
            used = np.bincount(slots) > 0
            occupied = np.column_stack(np.unravel_index(np.flatnonzero(used), self._shape)).astype(np.int32)
            labels = (np.cumsum(used) - 1).take(slots)
        return CellDesign(Lattice(self.frame, self.cells, occupied), labels.ravel())

    @functools.cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(self.occupied)

    def locate(self, states: Array) -> Array:
        """A state in an empty cell takes the nearest occupied one."""
        positions = self._positions(states)
        if self._shape is None:
            return self._tree.query(positions.T)[1]
        slots = self._slots(positions)
        table = np.full(self.cells ** len(positions), -1)
        table[self._slots(self.occupied.T)] = np.arange(self.count)
        empty = np.flatnonzero(np.bincount(slots, minlength=len(table)) * (table < 0))
        if len(empty):
            table[empty] = self._tree.query(np.column_stack(np.unravel_index(empty, self._shape)))[1]
        return table.take(slots)
