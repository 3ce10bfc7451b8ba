"""Starts, Brownian increments and jumps, made block by block from a seed so that any worker can make any block."""

import functools
import math
from typing import Any

import attrs
import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from socpkit._controls.clock import Clock
from socpkit._core.arguments import choice
from socpkit._core.errors import OptionError, warn
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.noise.arrivals import draw_arrivals, uniforms
from socpkit._engines.noise.block import NoiseBlock
from socpkit._kernels.normals import normals
from socpkit.problems._settings import Settings

KINDS = ("matched", "antithetic", "plain", "sobol")

_MOST_MATCHED = 256  # coordinates whitened together; the work grows as the square of this
_MOST_SOBOL = 1024  # later bridge coordinates carry too little variance to gain from Sobol points
_LARGEST_BLOCK = 8192
SMALLEST_BLOCK = 128
_BLOCK_FLOATS = 2**21
_INDEPENDENT_BLOCKS = 32
_KEPT_BLOCKS = 4  # a solve draws for all its paths, for a rehearsal, and twice for the verdict
_ODD_VARIANCE = 1.5  # times the step, or that far below: more than rounding, clipping or resampled data explain
_NO_CHANCE = 1e-6
_SIGNS, _START, _ARRIVALS = 1, 2, 3  # the keys of their generators within a block


@attrs.frozen(eq=False)
class NoiseSource:
    """A recipe for draws. `source` is one of `KINDS`, or the user's array `(steps, paths, d)`."""

    settings: Settings
    source: str | Array
    clock: Clock
    paths: int
    dim: int
    seed: int
    stream: Stream
    width: int  # floats that one path holds at each step, which sets the size of a block
    diffuses: bool
    signs: bool  # whether the scheme needs coin flips shaped like the increments, which stand in for Lévy areas
    inner: int  # or else, how many more sets of increments it needs
    oversample_jumps: bool  # whether paths may be weighted, so as to meet rare jumps more often

    @property
    def steps(self) -> int:
        return self.clock.steps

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
        size = np.clip(_BLOCK_FLOATS // (self.steps * self.width), SMALLEST_BLOCK, _LARGEST_BLOCK)
        blocks = -(-self.paths // size)
        if self.blocks_are_groups and self.stream is Stream.FRESH:
            blocks = max(blocks, min(_INDEPENDENT_BLOCKS, self.paths // 2))
        edges = 2 * (np.arange(blocks + 1) * (self.paths // 2) // blocks)
        edges[-1] = self.paths
        return edges

    @property
    def blocks(self) -> range:
        return range(len(self.edges) - 1)

    def draw(self, block: int) -> NoiseBlock:
        count, key = int(self.edges[block + 1] - self.edges[block]), (self.seed, self.stream, block)
        start = self._start(generator(*key, _START), count) if self.settings.start else None
        increments, extras = self._increments(block, count, start)
        if self.signs:
            extras = 2 * generator(*key, _SIGNS).integers(2, size=increments.shape, dtype=np.int8) - 1
        draw = NoiseBlock(increments, extras, self.settings.initial_state[:, None] if start is None else start)
        return self._with_jumps(draw, generator(*key, _ARRIVALS)) if self.settings.jumps else draw

    def _with_jumps(self, draw: NoiseBlock, rng: np.random.Generator) -> NoiseBlock:
        """Matched paths share them with their mirror images, or the increments would no longer cancel in a slope."""
        copies = 2 if self.kind == "matched" and self.diffuses and draw.paths % 2 == 0 else 1
        count, evenly = draw.paths // copies, self.blocks_are_groups
        arrivals, weights = draw_arrivals(rng, self.settings.jumps, self.clock, count, evenly, self.oversample_jumps)
        if weights is not None:  # a mean of exactly 1 brings a slight bias, and makes the gradients exact
            weights = np.tile(weights if self.stream is Stream.FRESH else weights / weights.mean(), copies)
        return attrs.evolve(draw, arrivals=arrivals.tiled(copies, count), weights=weights)

    def _start(self, rng: np.random.Generator, count: int) -> Array:
        """`(n, paths)`, mirrored and spread evenly as the increments are."""
        law, pairs = self.settings.start, count // 2
        assert law is not None
        if self.kind not in ("matched", "antithetic"):
            return law(uniforms(rng, law.dim, count, evenly=self.kind == "sobol"), rng)
        matched = self.kind == "matched" and law.dim and pairs
        half = _stratified(rng, law.dim, pairs) if matched else rng.random((law.dim, pairs))
        return law(np.hstack([half, 1 - half, rng.random((law.dim, count % 2))]), rng)

    def _increments(self, block: int, count: int, start: Array | None) -> tuple[Array, Array | None]:
        """`(steps, d, paths)`, and the inner ones."""
        key, shape = (self.seed, self.stream, block), (self.steps, self.dim * (1 + self.inner), count)
        roots = np.sqrt(self.clock.lengths)[:, None, None]
        if not isinstance(self.source, str):
            given = np.ascontiguousarray(self.source[:, self.edges[block] :][:, :count].transpose(0, 2, 1))
            # All zeros ask for a run with no noise.
            inner = _drawn("plain", key, shape, 1.0)[:, self.dim :] * roots * given.any() if self.inner else None
            return given, inner
        if start is not None and self.source == "matched":
            whole = _matched(generator(*key), *shape, 1.0, start) * roots
        elif self.clock.even:
            small = self.stream is Stream.SOLVE and shape[0] * shape[1] * self.paths <= _BLOCK_FLOATS
            whole = (_kept if small else _drawn)(self.source, key, shape, self.clock.horizon / self.steps)
        else:
            whole = _drawn(self.source, key, shape, 1.0) * roots
        return whole[:, : self.dim], whole[:, self.dim :] if self.inner else None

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


def question_variance(increments: Array, lengths: Array) -> None:
    """Warn where increments `(steps, paths, d)` are too large or too small to be chance. All zeros are deliberate."""
    count, dt = increments[..., 0].size, lengths.mean()
    for motion, ratio in enumerate(np.mean(np.square(increments).mean(axis=1) / lengths[:, None], axis=0)):
        tail = min(special.chdtr(count, count * ratio), special.chdtrc(count, count * ratio))
        if ratio and abs(np.log(ratio)) > np.log(_ODD_VARIANCE) and tail < _NO_CHANCE:
            step = "that step" if np.ptp(lengths) else f"{dt:.3g}"
            warn(
                f"The increments in noise[..., {motion}] have variance {ratio * dt:.3g}, but a Brownian motion's is "
                f"the time step, {dt:.3g}. Pass standard normals times sqrt({step}), shaped (steps, paths, d).",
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


def _matched(
    rng: np.random.Generator, steps: int, dim: int, paths: int, size: float, start: Array | None = None
) -> Array:
    """Antithetic, with an exact sample covariance: in full if the paths allow, else among like time scales.

    That with a random `start` `(n, paths)` is exactly zero.
    """
    pairs = paths // 2
    if pairs < 2:
        return _antithetic(rng, steps, dim, paths, size)
    half = normals(rng, (steps * dim, pairs))
    together = min(_MOST_MATCHED, 3 * pairs // 4)
    if start is not None:
        odd = start[:, :pairs] - start[:, pairs : 2 * pairs]
        basis = np.linalg.qr(odd[odd.any(axis=1)][: pairs // 8].T)[0]  # an eighth leaves room to whiten the rest
        half -= half @ basis @ basis.T
    _whiten(half, together, paths)
    half = half.reshape(steps, dim, pairs)
    if steps * dim > together:
        half = _bridge(half)
    whole = np.empty((steps, dim, paths))
    np.multiply(half, size, out=whole[..., :pairs])
    np.multiply(half, -size, out=whole[..., pairs : 2 * pairs])
    whole[..., 2 * pairs :] = 0  # an odd path out has no partner, so only zeros keep the mean exact
    return whole


def _whiten(half: Array, together: int, paths: int) -> None:
    """In place, for so many rows at a time: with its mirror image, `half` has the identity as its covariance."""
    for start in range(0, len(half), together):
        rows = half[start : start + together]
        factor, _ = lapack.dpotrf(blas.dsyrk(2 / paths, rows.T, trans=1), overwrite_a=True)
        rows.T[:] = blas.dtrmm(1, lapack.dtrtri(factor, overwrite_c=True)[0], rows.T, side=1, overwrite_b=True)


def _stratified(rng: np.random.Generator, dim: int, pairs: int) -> Array:
    """Uniform numbers `(dim, pairs)` that, with their mirror images, are even in each row and all but uncorrelated."""
    _whiten(half := normals(rng, (dim, pairs)), max(1, 3 * pairs // 4), 2 * pairs)
    ranks = np.abs(half).argsort(axis=1).argsort(axis=1)
    return (1 + np.sign(half) * (ranks + rng.random(half.shape)) / pairs) / 2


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
    sums[0], used, gaps = math.sqrt(steps) * scales[0], 1, np.array([[0, steps]])
    while len(gaps := gaps[gaps[:, 1] - gaps[:, 0] > 1]):
        left, right, middle = gaps[:, 0], gaps[:, 1], gaps.sum(axis=1) // 2
        share, whole = ((middle - left) / (right - left))[:, None, None], sums[left]
        first = np.sqrt(share * (right - middle)[:, None, None]) * scales[used : used + len(gaps)]
        first += share * whole
        whole -= first
        sums[left], sums[middle], used = first, whole, used + len(gaps)
        gaps = np.column_stack([left, middle, middle, right]).reshape(-1, 2)
    return sums


_DRAW = {"plain": _plain, "antithetic": _antithetic, "matched": _matched, "sobol": _sobol}
