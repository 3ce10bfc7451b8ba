"""All the chance that one block of paths meets."""

from collections.abc import Sequence

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.arrivals import Arrivals


@attrs.frozen(eq=False)
class Draw:
    increments: Array  # (steps, d, paths)
    extras: Array | None  # (steps, any, paths): whatever else the scheme needs within a step
    start: Array  # (n, paths or 1)
    arrivals: Arrivals | None = None
    weights: Array | None = None  # (paths,), where rare jumps were favoured

    @property
    def count(self) -> int:
        return self.increments.shape[-1]

    def first(self, count: int | None) -> "Draw":
        if count is None or count >= self.count:  # a copy would sort its arrivals again
            return self
        parts = (self.increments, self.extras, self.start, self.weights)
        increments, extras, start, weights = (None if part is None else part[..., :count] for part in parts)
        return Draw(increments, extras, start, self.arrivals and self.arrivals.first(count), weights)  # type: ignore[arg-type]

    def tiled(self, runs: int) -> "Draw":
        """The same noise for so many runs side by side."""
        parts = (self.increments, self.extras, np.broadcast_to(self.start, (len(self.start), self.count)), self.weights)
        increments, extras, start, weights = (None if part is None else np.tile(part, runs) for part in parts)
        arrivals = self.arrivals and self.arrivals.tiled(runs, self.count)
        return Draw(increments, extras, start, arrivals, weights)  # type: ignore[arg-type]

    def favoured(self, weights: Array) -> Array:
        """The weights `(..., paths or 1)` of a backward pass, times the paths' own."""
        return weights if self.weights is None else weights * self.weights

    def weighed(self, totals: Array) -> Array:
        return totals if self.weights is None else weighted_outputs(totals, self.weights)

    @property
    def path_weights(self) -> Array:
        return np.ones(self.count) if self.weights is None else self.weights


def weighted_outputs(outputs: Array, weights: Array) -> Array:
    """Outputs `(..., paths)` whose plain mean is the weighted one.

    The weights act on each path's distance from the usual output, or a constant in the cost would become noise.
    """
    usual = np.median(np.where(np.isfinite(outputs), outputs, 0), axis=-1, keepdims=True)
    return usual + weights * (outputs - usual)


def joined_weights(blocks: Sequence[Array]) -> Array | None:
    """Those of all the paths, from the `path_weights` of each block. `None` if all are equally likely."""
    weights = np.concatenate(blocks)
    return None if (weights == 1).all() else weights
