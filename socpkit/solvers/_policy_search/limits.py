"""All the constraints as one list: the k whole ones, and then the rows of the path constraints."""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import complementarity_gaps

_BANDS = 12  # over time, for each column: a policy that is nearly right is mended by such smooth moves


@attrs.frozen(eq=False)
class Limits:
    """The arrays are `(k + rows,)`. A whole constraint is a column and a band of its own, with a share of 1."""

    k: int
    lower: Array
    upper: Array
    shares: Array  # of the horizon
    columns: Array
    bands: Array  # (k + rows, any): how much each belongs to each span of one column's times, which adds up to 1

    @classmethod
    def of(cls, task: Task) -> "Limits":
        path, (lower, upper), k = task.path, task.constraint_bounds, len(task.initial_multiplier)
        knots = np.linspace(0, len(task.lengths), min(_BANDS, len(task.times)))
        hats = np.kron(np.maximum(1 - np.abs(path.ticks[:, None] - knots) / knots[1], 0), np.eye(path.columns))
        return cls(
            k,
            np.r_[lower, path.lower],
            np.r_[upper, path.upper],
            np.r_[np.ones(k), path.shares],
            np.r_[np.arange(k), k + np.resize(np.arange(path.columns), len(path))],
            np.block([[np.eye(k), np.zeros((k, hats.shape[1]))], [np.zeros((len(hats), k)), hats]]),
        )

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def whole(self) -> Array:
        return np.arange(len(self)) < self.k

    def excess(self, values: Array) -> Array:
        return values - values.clip(self.lower, self.upper)

    def misses(self, values: Array, multiplier: Array) -> Array:
        return complementarity_gaps(values, multiplier, self.lower, self.upper)

    def by_column(self, values: Array) -> Array:
        """For each, the sum over its column."""
        return np.bincount(self.columns, values)[self.columns]

    def pooled(self, outputs: Array) -> Array:
        """From `(paths, 1 + k + rows)`, with the mean over each band in place of the rows."""
        rows = self.bands[self.k :, self.k :]
        return np.hstack([outputs[:, : 1 + self.k], outputs[:, 1 + self.k :] @ (rows / rows.sum(axis=0))])
