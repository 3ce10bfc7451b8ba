"""Brownian increments, made block by block from a seed so that any worker can make any block."""

import functools
import math
from collections import deque
from typing import Any

import attrs
import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from socpkit._core.arguments import choice
from socpkit._core.errors import OptionError, warn
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._kernels.normals import normals

KINDS = ("matched", "antithetic", "plain", "sobol")

_MOST_MATCHED = 256  # coordinates whitened together; the work grows as the square of this
_MOST_SOBOL = 1024  # later bridge coordinates carry too little variance to gain from Sobol points
_LARGEST_BLOCK = 8192
_SMALLEST_BLOCK = 128
_BLOCK_FLOATS = 2**21
_INDEPENDENT_BLOCKS = 32
_KEPT_BLOCKS = 4  # a solve draws for all its paths, for a rehearsal, and twice for the verdict
_ODD_VARIANCE = 1.5  # times the step, or that far below: more than rounding, clipping or resampled data explain
_NO_CHANCE = 1e-6


@attrs.frozen(eq=False)
class Noise:
    """A recipe for increments. `source` is one of `KINDS`, or the user's array `(steps, paths, d)`."""

    source: str | Array
    steps: int
    paths: int
    dim: int
    dt: float
    seed: int
    stream: Stream
    width: int  # floats that one path holds at each step, which sets the size of a block

    @property
    def kind(self) -> str:
        return self.source if isinstance(self.source, str) else "given"

    @property
    def blocks_are_groups(self) -> bool:
        """Whether all the paths of a block depend on each other."""
        return self.kind in ("matched", "sobol")

    @functools.cached_property
    def edges(self) -> Array:
        """The first path of each block, and the number of paths. Workers play no part in them."""
        size = np.clip(_BLOCK_FLOATS // (self.steps * self.width), _SMALLEST_BLOCK, _LARGEST_BLOCK)
        blocks = -(-self.paths // size)
        if self.blocks_are_groups and self.stream is Stream.FRESH:
            blocks = max(blocks, min(_INDEPENDENT_BLOCKS, self.paths // 2))
        edges = 2 * (np.arange(blocks + 1) * (self.paths // 2) // blocks)
        edges[-1] = self.paths
        return edges

    @property
    def blocks(self) -> range:
        return range(len(self.edges) - 1)

    def increments(self, block: int) -> Array:
        """`(steps, d, paths in the block)`."""
        start, stop = map(int, self.edges[block : block + 2])
        if not isinstance(self.source, str):
            return np.ascontiguousarray(self.source[:, start:stop].transpose(0, 2, 1))
        small = self.stream is Stream.SOLVE and self.steps * self.dim * self.paths <= _BLOCK_FLOATS
        return (_kept if small else _drawn)(
            self.source, (self.seed, self.stream, block), (self.steps, self.dim, stop - start), self.dt
        )

    def signs(self, block: int) -> Array:
        """Coin flips shaped like the increments, which stand in for Lévy areas."""
        size = (self.steps, self.dim, int(self.edges[block + 1] - self.edges[block]))
        return 2 * generator(self.seed, self.stream, block, 1).integers(2, size=size, dtype=np.int8) - 1

    def standard_error(self, values: Array) -> Array:
        """Of the means of `values` `(..., paths)`. It counts what mirroring gains, but not what matching does."""
        if self.kind in ("matched", "antithetic") and self.paths > 1:
            blocks = np.split(values, self.edges[1:-1], axis=-1)
            halves = (np.split(own[..., : own.shape[-1] // 2 * 2], 2, axis=-1) for own in blocks)
            values = np.concatenate([(first + second) / 2 for first, second in halves], axis=-1)
        return values.std(axis=-1) / np.sqrt(max(values.shape[-1] - 1, 1))

    def group_sums(self, values: Array) -> tuple[Array, Array]:
        """Sum one block's `values` `(outputs, paths)` over its independent groups. Also gives the groups' sizes."""
        paths = values.shape[1]
        if self.blocks_are_groups:
            return values.sum(axis=1, keepdims=True), np.array([paths])
        if self.kind != "antithetic":
            return values, np.ones(paths)
        pairs = paths // 2
        sums = np.hstack([values[:, :pairs] + values[:, pairs : 2 * pairs], values[:, 2 * pairs :]])
        return sums, np.repeat([2, 1], [pairs, paths % 2])


def read_source(noise: Any, steps: int | None, paths: int | None, dim: int) -> str | Array:
    """Check the `noise` argument against the sizes that the caller gave."""
    if isinstance(noise, str):
        return choice("noise", noise, KINDS)
    wanted = f"(steps, paths, d) = ({steps or 'steps'}, {paths or 'paths'}, {dim})"
    try:
        given = np.asarray(noise, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(f"noise must be one of {', '.join(KINDS)}, or increments of shape {wanted}.") from None
    if given.ndim != 3 or not given.size or given.shape != (steps or len(given), paths or given.shape[1], dim):
        raise OptionError(f"The increments in noise have shape {given.shape}, but must have shape {wanted}.")
    if not np.isfinite(given).all():
        raise OptionError("The increments in noise hold NaN or infinity. Remove those paths.")
    return given


def question_variance(increments: Array, dt: float) -> None:
    """Warn where increments `(steps, paths, d)` are too large or too small to be chance. All zeros are deliberate."""
    count = increments[..., 0].size
    for motion, ratio in enumerate(np.mean(np.square(increments), axis=(0, 1)) / dt):
        tail = min(special.chdtr(count, count * ratio), special.chdtrc(count, count * ratio))
        if ratio and abs(np.log(ratio)) > np.log(_ODD_VARIANCE) and tail < _NO_CHANCE:
            warn(
                f"The increments in noise[..., {motion}] have variance {ratio * dt:.3g}, but a Brownian motion's is "
                f"the time step, {dt:.3g}. Pass standard normals times sqrt({dt:.3g}), shaped (steps, paths, d).",
                UserWarning,
            )
            return


def _drawn(kind: str, key: tuple[int, Stream, int], shape: tuple[int, int, int], dt: float) -> Array:
    return _DRAW[kind](generator(*key), *shape, np.sqrt(dt))


@functools.lru_cache(maxsize=_KEPT_BLOCKS)
def _kept(*recipe: Any) -> Array:
    """Sweeps and repeated solves ask for the same noise."""
    increments = _drawn(*recipe)
    increments.setflags(write=False)
    return increments


def _plain(rng: np.random.Generator, steps: int, dim: int, paths: int, size: float) -> Array:
    return normals(rng, (steps, dim, paths), size)


def _antithetic(rng: np.random.Generator, steps: int, dim: int, paths: int, size: float) -> Array:
    return normals(rng, (steps, dim, paths), size, paired=True)


def _matched(rng: np.random.Generator, steps: int, dim: int, paths: int, size: float) -> Array:
    """Antithetic, with an exact sample covariance: in full if the paths allow, else among like time scales."""
    pairs = paths // 2
    if pairs < 2:
        return _antithetic(rng, steps, dim, paths, size)
    half = normals(rng, (steps * dim, pairs))
    together = min(_MOST_MATCHED, 3 * pairs // 4)
    for start in range(0, len(half), together):
        rows = half[start : start + together]
        factor, _ = lapack.dpotrf(blas.dsyrk(2 / paths, rows.T, trans=1), overwrite_a=True)
        rows.T[:] = blas.dtrmm(1, lapack.dtrtri(factor, overwrite_c=True)[0], rows.T, side=1, overwrite_b=True)
    half = half.reshape(steps, dim, pairs)
    if steps * dim > together:
        half = _bridge(half)
    whole = np.empty((steps, dim, paths))
    np.multiply(half, size, out=whole[..., :pairs])
    np.multiply(half, -size, out=whole[..., pairs : 2 * pairs])
    whole[..., 2 * pairs :] = 0  # an odd path out has no partner, so only zeros keep the mean exact
    return whole


def _sobol(rng: np.random.Generator, steps: int, dim: int, paths: int, size: float) -> Array:
    from scipy.stats import qmc  # slow to import, and few runs need it

    leading = min(steps * dim, _MOST_SOBOL)
    points = qmc.Sobol(leading, bits=30, rng=rng).random_base2((paths - 1).bit_length())[:paths]
    even = special.ndtri(points.T + 2.0**-31)  # the shift keeps points off zero
    rest = normals(rng, (steps * dim - leading, paths))
    return size * _bridge(np.concatenate([even, rest]).reshape(steps, dim, paths))


def _bridge(scales: Array) -> Array:
    """Unit-variance increments from normals that are ordered from the coarsest time scale to the finest."""
    steps, sums = len(scales), np.empty(scales.shape)  # the increment over each gap is kept at its left end
    sums[0], gaps = math.sqrt(steps) * scales[0], deque([(0, steps)])
    for normal in scales[1:]:
        left, right = gaps.popleft()
        middle = (left + right) // 2
        share = (middle - left) / (right - left)
        first = share * sums[left] + math.sqrt(share * (right - middle)) * normal
        np.subtract(sums[left], first, out=sums[middle])
        sums[left] = first
        gaps.extend(gap for gap in ((left, middle), (middle, right)) if gap[1] - gap[0] > 1)
    return sums


_DRAW = {"plain": _plain, "antithetic": _antithetic, "matched": _matched, "sobol": _sobol}
