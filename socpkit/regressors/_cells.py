"""Functions that are constant on cells, and the rule that keeps cells still between iterations."""

from collections.abc import Callable
from typing import Any, Protocol

import attrs
import numpy as np

from socpkit._types import Array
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
    return np.column_stack([np.bincount(labels, column, count) for column in columns])


@attrs.frozen(eq=False)
class CellMeans(Fitted):
    partition: Partition
    means: Array  # (cells, outputs)

    def __call__(self, states: Array) -> Array:
        return self.means.take(self.partition.locate(states), axis=0)

    def mixed(self, matrix: Array) -> "CellMeans":
        return CellMeans(self.partition, self.means @ matrix)


@attrs.frozen(eq=False)
class CellDesign:
    partition: Partition
    labels: Array

    def __call__(self, targets: Array) -> CellMeans:
        counts = np.bincount(self.labels, minlength=self.partition.count)
        return CellMeans(self.partition, cell_sums(self.labels, len(counts), targets.T) / counts[:, None])


def steady_design(
    states: Array, previous: Any, occupied: Callable[[Any, Array], CellDesign], fresh: Callable[[Frame], Any]
) -> CellDesign:
    """Keep the previous cells while the states stay near them, and lay out `fresh` ones otherwise."""
    frame = Frame.of(states)
    keep = previous is not None and previous.partition.frame.is_near(frame)
    return occupied(previous.partition if keep else fresh(frame), states)
