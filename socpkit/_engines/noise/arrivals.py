"""When jumps arrive, on which paths and how large."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy import special

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit.problems._jumps import Jumps

# The least shares of the paths that meet one, two and three jumps of a favoured source, since losses may compound.
_SEEN = np.array([0.25, 0.06, 0.02])
_UNDERFLOW = 1e-200  # a chance below this is not favoured, as its weight would overflow
_GOLDEN = (5**0.5 - 1) / 2  # the step whose multiples fill a circle most evenly
_TAIL = 12  # standard deviations of a count, and as many more arrivals: no path has more


def uniforms(rng: np.random.Generator, dim: int, count: int, evenly: bool) -> Array:
    """`(dim, count)`. If `evenly`, each row has one in each of `count` equal parts of (0, 1), in a random order."""
    numbers = rng.random((dim, count))
    return (rng.permuted(np.tile(np.arange(count), (dim, 1)), axis=1) + numbers) / count if evenly else numbers


class JumpBatch(NamedTuple):
    """Arrivals on different paths, which can be taken together."""

    paths: Array
    sizes: Array  # (sources, paths)


@attrs.frozen(eq=False, slots=False)
class Arrivals:
    clock: Clock
    times: Array  # (arrivals,)
    paths: Array  # (arrivals,)
    sizes: Array  # (sources, arrivals), with one source to a column

    def first(self, count: int) -> "Arrivals":
        """Those on the first few paths."""
        kept = self.paths < count
        return Arrivals(self.clock, self.times[kept], self.paths[kept], self.sizes[:, kept])

    def tiled(self, runs: int, paths: int) -> "Arrivals":
        places = (self.paths + paths * np.arange(runs)[:, None]).ravel()
        return Arrivals(self.clock, np.tile(self.times, runs), places, np.tile(self.sizes, runs))

    @functools.cached_property
    def batches(self) -> dict[int, list[JumpBatch]]:
        """For each half of a step, in turn. Moving each arrival to the nearer end keeps the step's second order."""
        halves = self.clock.split(2).times[1:-1].searchsorted(self.times)
        order = np.lexsort((self.times, self.paths, halves))
        halves, paths, places = halves[order], self.paths[order], np.arange(len(order))
        again = (np.diff(halves, prepend=-1) == 0) & (np.diff(paths, prepend=-1) == 0)
        turns = places - np.maximum.accumulate(np.where(again, 0, places))
        keys = halves * (turns.max(initial=0) + 1) + turns
        within = np.argsort(keys, kind="stable")
        paths, sizes = paths[within], self.sizes[:, order[within]]
        starts = np.flatnonzero(np.diff(keys[within], prepend=-1)).tolist()
        found: dict[int, list[JumpBatch]] = {}
        for half, start, stop in zip(halves[within][starts].tolist(), starts, [*starts[1:], None], strict=False):
            found.setdefault(half, []).append(JumpBatch(paths[start:stop], sizes[:, start:stop]))
        return found


def draw_arrivals(
    rng: np.random.Generator, sources: Sequence[Jumps], clock: Clock, paths: int, evenly: bool, favour: bool
) -> tuple[Arrivals, Array | None]:
    """With `favour`, some paths are made to meet each rare source. The weights `(paths,)` that undo that come too."""
    means = np.array([source.rate * clock.horizon for source in sources])
    tails = [special.pdtrc(np.arange(mean + _TAIL * (np.sqrt(mean) + 1)), mean) for mean in means]
    # Each part of the mixture is a source with a least count. The last part is the true law.
    chances, least = np.array([tail[: len(_SEEN)] for tail in tails]), np.arange(1, len(_SEEN) + 1)
    shares = (favour * (chances > _UNDERFLOW) * np.maximum(_SEEN / len(sources) - chances, 0)).ravel()
    if evenly:
        shares = (made := np.round(shares * paths).astype(int)) / paths
        parts = rng.permutation(np.repeat(np.arange(len(shares) + 1), [*made, paths - made.sum()]))
    else:
        parts = shares.cumsum().searchsorted(rng.random(paths), "right")
    levels = np.empty((len(sources), paths))
    for part in np.unique(parts).tolist():
        own, (source, count) = np.flatnonzero(parts == part), divmod(part, len(_SEEN))
        levels[:, own] = uniforms(rng, len(sources), len(own), evenly)
        if source < len(sources):
            levels[source, own] *= chances[source, count]
    counts = np.array([(-tail).searchsorted(-level) for tail, level in zip(tails, levels, strict=True)])
    reached = (counts[:, None] >= least[:, None]).reshape(-1, paths)
    weights = 1 / (1 - shares.sum() + shares / np.maximum(chances.ravel(), _UNDERFLOW) @ reached)
    return _placed(rng, sources, clock, counts, weights, evenly), weights if shares.any() else None


def _placed(
    rng: np.random.Generator, sources: Sequence[Jumps], clock: Clock, counts: Array, weights: Array, evenly: bool
) -> Arrivals:
    """Arrivals that count alike are spread evenly among themselves, or the weights would bring the noise back."""
    kinds, paths = (index.ravel().repeat(counts.ravel()) for index in np.indices(counts.shape))
    times, sizes = np.empty(len(paths)), np.zeros((len(sources), len(paths)))
    alike = np.unique(weights, return_inverse=True)[1][paths] * evenly
    for row, source in enumerate(sources):
        numbers = np.empty((2, len(own := np.flatnonzero(kinds == row))))
        for group in np.unique(alike[own]):
            count = len(places := np.flatnonzero(alike[own] == group))
            numbers[:, places] = uniforms(rng, 2, count, evenly)
            if evenly:  # so that the sizes are even within each step too
                numbers[1, places] = (np.floor(numbers[0, places] * count) * _GOLDEN + rng.random()) % 1
        if len(own):
            times[own], sizes[row, own] = clock.horizon * numbers[0], source._law(numbers[1 : 1 + source._law.dim], rng)
    return Arrivals(clock, times, paths, sizes)
