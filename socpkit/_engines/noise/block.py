"""The noise of one block of paths, and the part of it that one time step takes.

`NoiseSource` makes the blocks, and the passes over a block hand `NoiseBlock.at(index)` to the transition. Paths run
along the last axis. There are n states and d Brownian motions.

Where jumps are rare, the source gives more paths a jump than chance would (importance sampling). Each path then has a
weight that undoes this. The weights have a mean of about 1, and are `None` if all paths are equally likely.
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.noise.arrivals import Arrivals, JumpBatch


class StepNoise(NamedTuple):
    """The randomness of one time step. A jump is moved to the nearer end of its step."""

    increments: Array  # (d, paths): of the Brownian motions
    extras: Array | None = None  # (any, paths): whatever else the scheme needs within the step
    jumps_at_start: Sequence[JumpBatch] = ()
    jumps_at_end: Sequence[JumpBatch] = ()


class Quadrature(NamedTuple):
    """A rule for an expectation over the Brownian increments of one step, with no jumps."""

    increments: Array  # (points, d, rows or 1): each state may have points of its own
    probabilities: Array  # (points,)
    are_shocks: bool = False  # whether the points are the shocks of a stage, and not the normal numbers behind them


@attrs.frozen(eq=False)
class NoiseBlock:
    """All the randomness that one block of paths meets."""

    increments: Array  # (steps, d, paths)
    extras: Array | None  # (steps, any, paths)
    start: Array  # (n, paths or 1): the initial states
    arrivals: Arrivals | None = None
    weights: Array | None = None  # (paths,)

    @property
    def paths(self) -> int:
        """The number of paths."""
        return self.increments.shape[-1]

    @property
    def path_weights(self) -> Array:
        """The weights `(paths,)`, which are ones if all paths are equally likely."""
        return np.ones(self.paths) if self.weights is None else self.weights

    def at(self, index: int) -> StepNoise:
        """Return the noise of one step."""
        extras = None if self.extras is None else self.extras[index]
        if self.arrivals is None:
            return StepNoise(self.increments[index], extras)
        batches = self.arrivals.batches  # by half of a step: 2 i is the first half of step i
        return StepNoise(self.increments[index], extras, batches.get(2 * index, ()), batches.get(2 * index + 1, ()))

    def first(self, count: int | None) -> "NoiseBlock":
        """Return the noise of the first `count` paths, or of all if that is `None`."""
        if count is None or count >= self.paths:  # a copy would have to sort its arrivals again
            return self
        return NoiseBlock(
            increments=self.increments[..., :count],
            extras=None if self.extras is None else self.extras[..., :count],
            start=self.start[..., :count],
            arrivals=None if self.arrivals is None else self.arrivals.first(count),
            weights=None if self.weights is None else self.weights[:count],
        )

    def tiled(self, copies: int) -> "NoiseBlock":
        """Return this block repeated side by side, so that several controls can meet the same noise in one pass."""
        if copies == 1:
            return self
        start = np.broadcast_to(self.start, (len(self.start), self.paths))
        return NoiseBlock(
            increments=np.tile(self.increments, copies),
            extras=None if self.extras is None else np.tile(self.extras, copies),
            start=np.tile(start, copies),
            arrivals=None if self.arrivals is None else self.arrivals.tiled(copies, self.paths),
            weights=None if self.weights is None else np.tile(self.weights, copies),
        )

    def times_path_weights(self, adjoints: Array) -> Array:
        """Return the adjoints `(..., paths or 1)` that start a backward pass, times the weight of each path."""
        return adjoints if self.weights is None else adjoints * self.weights

    def reweighted(self, outputs: Array) -> Array:
        """Return outputs `(..., paths)` whose plain mean is the weighted mean of these."""
        return reweighted(outputs, self.weights)


def reweighted(outputs: Array, weights: Array | None) -> Array:
    """Return outputs `(..., paths)` whose plain mean is the mean of these under the `weights` `(paths,)`.

    The weights act on each path's distance from the median. Otherwise a constant in the cost would turn into noise.
    """
    if weights is None:
        return outputs
    finite_outputs = np.where(np.isfinite(outputs), outputs, 0)
    median = np.median(finite_outputs, axis=-1, keepdims=True)
    return median + weights * (outputs - median)


def joined_weights(block_weights: Sequence[Array]) -> Array | None:
    """Join the `path_weights` of several blocks. Return `None` if all the paths are equally likely."""
    weights = np.concatenate(block_weights)
    return None if (weights == 1).all() else weights
