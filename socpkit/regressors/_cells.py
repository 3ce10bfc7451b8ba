"""Functions that are constant on cells, and the rule that keeps cells still between iterations."""

from collections.abc import Callable
from typing import Any, Protocol

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._storage.tags import saved
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Fitted, Frame


class Partition(Protocol):
    @property
    def frame(self) -> Frame: ...

    @property
    def count(self) -> int: ...

    def locate(self, states: Array) -> Array:
        """The cell `(rows,)` of each state."""


def default_cells(paths: int) -> int:
    """The square root balances the bias of wide cells against the noise of thin ones."""
    return max(1, round(np.sqrt(paths)))


def cell_sums(labels: Array, count: int, columns: Array) -> Array:
    """Sums `(count, columns)` over each cell of `(columns, paths)`."""
    return np.array([np.bincount(labels, column, count) for column in columns]).T


@saved("cell_means")
@attrs.frozen(eq=False)
class CellMeans(Fitted):
    partition: Partition
    means: Array  # (cells, outputs)

    @property
    def _consistent(self) -> bool:
        return len(self.means) == self.partition.count

    def __call__(self, states: Array) -> Array:
        return self.means.T.take(self.partition.locate(states), axis=1, mode="wrap").T

    def mixed(self, matrix: Array) -> "CellMeans":
        return CellMeans(self.partition, self.means @ matrix)


@attrs.frozen(eq=False)
class CellDesign:
    partition: Partition
    labels: Array  # (paths,), numbered with the empty cells that the partition leaves out
    counts: Array  # of each label

    def __call__(self, targets: Array) -> CellMeans:
        used = self.counts.nonzero()[0]
        sums = cell_sums(self.labels, len(self.counts), targets.T)
        return CellMeans(self.partition, sums.take(used, axis=0) / self.counts.take(used)[:, None])

    def on_sample(self, function: CellMeans) -> Array:
        return function.means[np.cumsum(self.counts > 0) - 1].take(self.labels, axis=0, mode="clip")


def steady_design(
    cloud: Cloud, previous: Any, occupied: Callable[[Any, Array], CellDesign], fresh: Callable[[Frame], Any]
) -> CellDesign:
    """Keep the previous cells while the states stay near them, and lay out `fresh` ones otherwise."""
    frame = cloud.rough_frame
    keep = previous is not None and previous.partition.frame.is_near(frame)
    return occupied(previous.partition if keep else fresh(frame), cloud.states)
