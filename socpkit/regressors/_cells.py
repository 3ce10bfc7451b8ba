"""Functions that are constant on each cell of a partition of the state space.

The least-squares fit by such a function is the mean of the targets in each cell. The hypercube and Voronoi estimators
share that fit, and differ only in their partitions. A partition keeps only the cells that hold some path, and sends
every other state to the nearest of those, so that a fit has a value everywhere.
"""

from typing import Protocol

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._storage.tags import saved
from socpkit.regressors._functions import Fitted, Frame


class Partition(Protocol):
    """A division of the whole state space into numbered cells."""

    @property
    def frame(self) -> Frame:
        """The standardised coordinates in which the cells are laid out."""

    @property
    def count(self) -> int:
        """The number of cells."""

    def locate(self, states: Array) -> Array:
        """Return the cell `(rows,)` of each of `states` `(rows, n)`."""


def default_cell_count(paths: int) -> int:
    """Return about √paths, which balances the bias of wide cells against the noise of nearly empty ones."""
    return max(1, round(np.sqrt(paths)))


def cell_sums(labels: Array, count: int, columns: Array) -> Array:
    """Return the sums `(count, columns)` of `columns` `(columns, paths)` by cell. `labels` gives each path's cell."""
    return np.array([np.bincount(labels, weights=column, minlength=count) for column in columns]).T


@saved("cell_means")
@attrs.frozen(eq=False)
class CellMeans(Fitted):
    """A function that is constant on each cell."""

    partition: Partition
    means: Array  # (cells, outputs)

    @property
    def _consistent(self) -> bool:
        """Whether the fields agree in size. A file in which they do not is refused."""
        return len(self.means) == self.partition.count

    def __call__(self, states: Array) -> Array:
        # No index is out of range. Any mode but the default just spares `take` its check.
        return self.means.T.take(self.partition.locate(states), axis=1, mode="wrap").T

    def times_matrix(self, matrix: Array) -> "CellMeans":
        """Return this function with its outputs multiplied by a matrix `(outputs, new outputs)`."""
        return CellMeans(self.partition, self.means @ matrix)


@attrs.frozen(eq=False)
class CellDesign:
    """The cell of each path of one step, from which the cell means of any targets follow.

    The labels count the empty cells too, which `partition` leaves out. That saves renumbering every path.
    """

    partition: Partition
    labels: Array  # (paths,)
    counts: Array  # the number of paths that have each label

    def __call__(self, targets: Array) -> CellMeans:
        """Return the function that gives the mean of `targets` `(paths, outputs)` in each cell."""
        occupied = self.counts.nonzero()[0]
        sums = cell_sums(self.labels, len(self.counts), targets.T)
        return CellMeans(self.partition, sums.take(occupied, axis=0) / self.counts.take(occupied)[:, None])

    def on_sample(self, function: CellMeans) -> Array:
        """Return the values `(paths, outputs)` of one of this design's fits on its own paths."""
        cell_of_label = np.cumsum(self.counts > 0) - 1
        return function.means[cell_of_label].take(self.labels, axis=0, mode="clip")
