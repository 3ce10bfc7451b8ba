"""Simulated paths, as solvers get them from `Task.simulate`.

Inside the engines paths run along the last axis. `Paths` shows the same arrays with the paths before the states, as
users expect, and copies nothing. There are n states, m controls, d Brownian motions and k constraints on totals.
"""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._storage.tags import with_defaults

FEW_PATHS = 4  # paths that stand for all, where only the rough size of things is wanted
FAN_PATHS = 1000  # from which the quantiles of a fan chart are taken

_FAN_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


@with_defaults
@attrs.frozen(eq=False)
class Paths:
    """The paths under one control, from `Task.simulate`.

    Attributes
    ----------
    states : ndarray, shape (steps + 1, paths, n)
        The states at each time.
    controls : ndarray, shape (steps, paths, m)
        The controls in each step. Those of a schedule cannot be written to.
    increments : ndarray, shape (steps, paths, d)
        The Brownian increments, which cannot be written to.
    totals : ndarray, shape (paths, 1 + k)
        Each path's cost and constraints, which are not finite where the model failed. If the problem has measures of
        risk, these are the outcomes that they measure. If the paths have `weights`, the totals allow for those, so
        that their plain mean is the expectation.
    weights : ndarray of shape (paths,), or None
        How much each path counts, where rare jumps are sampled more often than they occur.
    gains : ndarray of shape (1 + k + rows,), or None
        For a problem with measures of risk, the most that each measure can move if its outcome moves by 1 on every
        path. It is 1 for a mean.
    """

    states: Array
    controls: Array
    increments: Array
    totals: Array
    weights: Array | None = None
    gains: Array | None = None

    @property
    def values(self) -> Array:
        """The means of the totals, of shape (1 + k,)."""
        return self.totals.mean(axis=0)

    @property
    def points(self) -> Array:
        """States beside controls, of shape (steps + 1, paths, n + m). The last control holds at the final time."""
        controls = np.concatenate([self.controls, self.controls[-1:]])
        return np.concatenate([self.states, controls], axis=2)

    def first(self, count: int) -> "Paths":
        """Return the first few paths.

        Parameters
        ----------
        count : int
            How many to keep.

        Returns
        -------
        Paths
        """
        return self.picked(slice(count))

    def picked(self, rows: Array | slice) -> "Paths":
        """Return some of the paths.

        Parameters
        ----------
        rows : ndarray or slice
            Indices, a mask or a slice over the paths.

        Returns
        -------
        Paths
        """
        return Paths(
            states=self.states[:, rows],
            controls=self.controls[:, rows],
            increments=self.increments[:, rows],
            totals=self.totals[rows],
            weights=None if self.weights is None else self.weights[rows],
            gains=self.gains,
        )

    def likely(self) -> "Paths":
        """Return as many paths, resampled by their weights so that all are equally likely.

        Returns
        -------
        Paths
            Paths whose states are spread as the real ones are. Without `weights`, they are these paths.
        """
        if self.weights is None:
            return self
        resampled = self.picked(systematic_resample(self.weights))
        return attrs.evolve(resampled, weights=None)


def systematic_resample(weights: Array) -> Array:
    """Return as many indices as there are weights, in which each index occurs in proportion to its weight."""
    cumulative = weights.cumsum() / weights.sum()
    levels = (np.arange(len(weights)) + 0.5) / len(weights)
    return cumulative.searchsorted(levels)


def as_paths(states: Array, controls: Array, increments: Array, totals: Array, weights: Array | None) -> Paths:
    """Return views of an engine's arrays, whose last axis holds the paths, as `Paths`."""
    return Paths(states.swapaxes(1, 2), controls.swapaxes(1, 2), increments.swapaxes(1, 2), totals.T, weights)


def quantiles(paths: Paths) -> tuple[Array, Array]:
    """Return the quantiles for a fan chart: of the states `(steps + 1, n, 5)` and of the controls `(steps, m, 5)`."""
    shown = paths.first(FAN_PATHS).likely()
    return quantiles_of(shown.states), quantiles_of(shown.controls)


def quantiles_of(values: Array) -> Array:
    """Return those quantiles `(times, count, 5)` of `values` `(times, paths, count)`."""
    ranks = (values.shape[1] * _FAN_LEVELS).astype(int)
    return np.sort(values.swapaxes(1, 2))[..., ranks]
