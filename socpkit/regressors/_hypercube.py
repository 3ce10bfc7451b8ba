"""Means over the cells of a regular lattice."""

import functools
from typing import Any

import attrs
import numpy as np
from scipy import spatial

from socpkit._core.arguments import is_count
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit._storage.tags import saved
from socpkit.regressors._cells import CellDesign, default_cells, steady_design
from socpkit.regressors._functions import Frame
from socpkit.regressors._regression import BuiltInRegression

_REACH = 3.0  # standard deviations either side of the mean; the outer cells take the tails
_TABLE_SIZE = 2**20
_BATCH_FLOATS = 2**15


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


@saved("lattice")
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
        """`(n, rows)`, whole numbers held as floats."""
        z = np.subtract(states.T, self.frame.centre[:, None], order="C")
        z *= self.frame.inverse_scale[:, None] * (self.cells / (2 * _REACH))
        z += self.cells / 2
        return np.floor(z.clip(0, self.cells - 1, out=z), out=z)

    @functools.cached_property
    def _strides(self) -> Array:
        return float(self.cells) ** np.arange(len(self.frame.centre))[::-1]

    def _slots(self, states: Array) -> Array:
        """Each state's place in the table, found for a few rows at a time, which keeps them in the cache."""
        slots, size = np.empty(len(states), dtype=np.intp), _BATCH_FLOATS // states.shape[1]
        for start in range(0, len(states), size):
            positions = self._positions(states[start : start + size])
            found = positions[0] if len(positions) == 1 else self._strides @ positions
            slots[start : start + size] = np.nan_to_num(found) if np.isnan(found.sum()) else found
        return slots

    def occupied_by(self, states: Array) -> CellDesign:
        if self._shape is None:
            occupied, labels, counts = np.unique(self._positions(states).T, False, True, True, axis=0)
        else:
            labels = self._slots(states)
            counts = np.bincount(labels)
            occupied = np.column_stack(np.unravel_index(np.flatnonzero(counts), self._shape))
        return CellDesign(Lattice(self.frame, self.cells, occupied.astype(np.int32)), labels.ravel(), counts)

    @functools.cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(self.occupied)

    def locate(self, states: Array) -> Array:
        """A state in an empty cell takes the nearest occupied one."""
        if self._shape is None:
            return self._tree.query(np.nan_to_num(self._positions(states).T))[1]
        slots, table = self._slots(states), np.full(self.cells ** len(self._shape), -1)
        table[(self.occupied @ self._strides).astype(np.intp)] = np.arange(self.count)
        cells = table.take(slots)
        if len(lost := np.flatnonzero(cells < 0)):
            empty, which = np.unique(slots[lost], return_inverse=True)
            cells[lost] = self._tree.query(np.column_stack(np.unravel_index(empty, self._shape)))[1][which]
        return cells
