"""Simulated paths."""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._storage.tags import with_defaults

FAN_PATHS = 1000


@with_defaults
@attrs.frozen(eq=False)
class Paths:
    """Paths under one control.

    `states` is `(steps + 1, paths, n)`, `controls` `(steps, paths, m)` and `increments` `(steps, paths, d)`. `totals`
    `(paths, 1 + k)` holds each path's cost and constraints, and is not finite where the model failed. The increments,
    and a schedule's controls, cannot be written to.

    Where rare jumps are favoured, `weights` `(paths,)` says how much each path counts. The totals allow for that.
    Otherwise, where the problem has measures, the totals are what those are taken of. `gains` `(1 + k + rows,)` says
    how far each measure can move, if its outcome moves by 1 on every path.
    """

    states: Array
    controls: Array
    increments: Array
    totals: Array
    weights: Array | None = None
    gains: Array | None = None

    @property
    def values(self) -> Array:
        """The means of the totals, `(1 + k,)`."""
        return self.totals.mean(axis=0)

    @property
    def points(self) -> Array:
        """States beside controls, `(steps + 1, paths, n + m)`. The last control still holds at the final time."""
        return np.concatenate([self.states, np.concatenate([self.controls, self.controls[-1:]])], axis=2)

    def first(self, count: int) -> "Paths":
        """The first few paths."""
        return self.picked(slice(count))

    def picked(self, rows: Array | slice) -> "Paths":
        """The paths that an index, a mask or a slice picks."""
        weights = None if self.weights is None else self.weights[rows]
        parts = self.states[:, rows], self.controls[:, rows], self.increments[:, rows], self.totals[rows]
        return Paths(*parts, weights, self.gains)

    def likely(self) -> "Paths":
        """As many paths, picked evenly by their weights, so that their states are spread as the real ones are."""
        if self.weights is None:
            return self
        return attrs.evolve(self.picked(systematic_resample(self.weights)), weights=None)


def systematic_resample(weights: Array) -> Array:
    """As many indices as there are weights, each as often as its weight asks."""
    shares = weights.cumsum() / weights.sum()
    return shares.searchsorted((np.arange(len(shares)) + 0.5) / len(shares))


def viewed(states: Array, controls: Array, increments: Array, totals: Array, weights: Array | None) -> Paths:
    """From an engine's arrays, whose last axis holds the paths. Nothing is copied."""
    return Paths(states.swapaxes(1, 2), controls.swapaxes(1, 2), increments.swapaxes(1, 2), totals.T, weights)


def quantiles(paths: Paths) -> tuple[Array, Array]:
    """At 5, 25, 50, 75 and 95%, of the states `(steps + 1, n, 5)` and the controls `(steps, m, 5)`."""
    few = paths.first(FAN_PATHS).likely()
    ranks = (len(few.totals) * np.array([0.05, 0.25, 0.5, 0.75, 0.95])).astype(int)
    return np.sort(few.states.swapaxes(1, 2))[..., ranks], np.sort(few.controls.swapaxes(1, 2))[..., ranks]
