"""Smooth bands of time, which stand for the many rows of a path constraint.

The vector of constraints has k entries for totals, and then a row for each path constraint at each time. That is too
many to store on every validation path, or to give each a direction of its own in the final correction. So the rows of
each path constraint are grouped into a few overlapping bands, by hat functions of time. A constraint on a total is a
band by itself.
"""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._task.task import Task


@attrs.frozen(eq=False)
class ConstraintBands:
    """How much each constraint belongs to each band."""

    k: int
    membership: Array  # (k + rows, bands): each row of it adds up to 1

    @classmethod
    def for_task(cls, task: Task) -> "ConstraintBands":
        """Return bands that are evenly spaced over the task's steps."""
        k = task.constraints.k
        path = task.path
        knots = np.linspace(0, len(task.lengths), min(TUNING.bands, len(task.times)))
        hats = np.maximum(1 - np.abs(path.ticks[:, None] - knots) / knots[1], 0)
        hats = hats[:, hats.any(axis=0)]  # in discrete time the final time may have no rows
        of_rows = np.kron(hats, np.eye(path.columns))
        row_count, band_count = of_rows.shape
        return cls(k, np.block([[np.eye(k), np.zeros((k, band_count))], [np.zeros((row_count, k)), of_rows]]))

    def __len__(self) -> int:
        return self.membership.shape[1]

    def pool(self, outputs: Array) -> Array:
        """Turn outputs `(paths, 1 + k + rows)` into `(paths, 1 + bands)`, with each band's mean in place of rows."""
        of_rows = self.membership[self.k :, self.k :]
        band_means = outputs[:, 1 + self.k :] @ (of_rows / of_rows.sum(axis=0))
        return np.hstack([outputs[:, : 1 + self.k], band_means])
