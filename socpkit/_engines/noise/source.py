"""The source of a sample's noise: initial states, Brownian increments and jumps, made block by block from a seed.

The paths are divided into blocks that fit the cache. Each block has its own random generators, keyed by
`(seed, stream, block)`, so any worker can make any block, and no result depends on the number of workers. The *stream*
keeps apart the noise that serves different ends, such as a solve and the fresh paths that test it.

`SampledProblem` owns a `NoiseSource`. The increments come from `brownian.py` and the jumps from `arrivals.py`. Variance
reduction makes paths depend on each other, so the source also says how to compute standard errors. There are n states
and d Brownian motions.
"""

import functools
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import special

from socpkit._controls.clock import Clock
from socpkit._core.arguments import choice
from socpkit._core.errors import OptionError, warn
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.noise import brownian
from socpkit._engines.noise.arrivals import draw_arrivals, uniforms
from socpkit._engines.noise.block import NoiseBlock
from socpkit.problems._histories import Histories
from socpkit.problems._settings import ProblemSettings

KINDS = ("matched", "antithetic", "plain", "sobol")
_MIRRORED_KINDS = ("matched", "antithetic")

# The keys of a block's further generators. Its increments use the block's own key.
_SIGNS_KEY = 1
_START_KEY = 2
_ARRIVALS_KEY = 3


class NoiseTuning(NamedTuple):
    """The sizes of the blocks, and the test of a user's increments. Other blocks would give a seed other numbers.

    Attributes
    ----------
    block_floats : int
        The floats that a block's paths should hold over all their steps.
    smallest_block : int
        The fewest paths that a block is sized for. With fewer, Python's overhead outweighs the arithmetic.
    largest_block : int
        The most paths in a block, so that one step's arrays stay in the cache.
    independent_blocks : int
        The fewest blocks of fresh paths, where only whole blocks are independent. Their scatter gives the error.
    cached_blocks : int
        The small blocks that are kept between solves. One solve draws for all its paths, for a trial run, and twice
        for its checks.
    odd_variance_ratio : float
        A user's increments are suspect if their variance is off by this factor. Rounding, clipping and resampled data
        explain less.
    false_alarm : float
        The probability below which such a variance is not put down to chance.
    """

    block_floats: int = 2**21
    smallest_block: int = 128
    largest_block: int = 8192
    independent_blocks: int = 32
    cached_blocks: int = 4
    odd_variance_ratio: float = 1.5
    false_alarm: float = 1e-6


TUNING = NoiseTuning()


@attrs.frozen(eq=False)
class NoiseSource:
    """A recipe from which the noise of any block of paths can be drawn."""

    settings: ProblemSettings  # the problem's, for its initial states and its sources of jumps
    source: str | Array  # one of `KINDS`, or the user's increments `(steps, paths, d)`
    clock: Clock
    paths: int
    dim: int  # d
    seed: int
    stream: Stream
    floats_per_step: int  # that one path holds, which sets the size of a block
    diffuses: bool  # whether the increments have any effect
    needs_signs: bool  # whether the scheme needs coin flips shaped like the increments, to stand in for Lévy areas
    inner_sets: int  # or else, how many more sets of increments it needs for the noise within a step
    oversample_jumps: bool  # whether paths may be weighted, so as to meet rare jumps more often
    histories: Histories | None = None  # that the paths follow, in place of any `source`

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return self.clock.steps

    @property
    def floats(self) -> int:
        """How many increments all the blocks hold."""
        return self.steps * self.paths * self.dim * (1 + self.inner_sets)

    @property
    def kind(self) -> str:
        """One of `KINDS`, or "given" for the user's own increments or histories."""
        return self.source if isinstance(self.source, str) and self.histories is None else "given"

    @property
    def blocks_are_groups(self) -> bool:
        """Whether all the paths of a block depend on each other."""
        return self.kind in ("matched", "sobol")

    @functools.cached_property
    def edges(self) -> Array:
        """The first path of each block, and then the number of paths. Only the last block may have an odd size."""
        fitting_paths = TUNING.block_floats // (self.steps * self.floats_per_step)
        block_size = np.clip(fitting_paths, TUNING.smallest_block, TUNING.largest_block)
        blocks = -(-self.paths // block_size)  # rounded up
        pairs = self.paths // 2
        if self.blocks_are_groups and self.stream is Stream.FRESH:
            blocks = max(blocks, min(TUNING.independent_blocks, pairs))
        edges = 2 * (np.arange(blocks + 1) * pairs // blocks)
        edges[-1] = self.paths
        return edges

    @property
    def blocks(self) -> range:
        """The indices of the blocks."""
        return range(len(self.edges) - 1)

    def draws_the_same_as(self, other: "NoiseSource") -> bool:
        """Return whether the two are sure to give the same blocks."""
        for field in attrs.fields(NoiseSource):
            ours = getattr(self, field.name)
            theirs = getattr(other, field.name)
            if isinstance(ours, Clock):
                is_same = ours.same_as(theirs)
            elif isinstance(ours, str | int):
                is_same = isinstance(theirs, str | int) and ours == theirs
            else:  # It may hold arrays or functions, so only its identity can tell.
                is_same = ours is theirs
            if not is_same:
                return False
        return True

    def draw(self, block: int) -> NoiseBlock:
        """Return the noise of one block. It is the same at every call, and in every process."""
        own_paths = slice(self.edges[block], self.edges[block + 1])
        paths = int(own_paths.stop - own_paths.start)
        key = (self.seed, self.stream, block)

        given = None if isinstance(self.source, str) else self.source[:, own_paths]
        if self.histories is not None:
            given = self.histories.shocks[self._followed_histories[own_paths]].swapaxes(0, 1)
        start = self.starts(block)
        increments, extras = self._increments(block, paths, start if self.settings.start else None, given)
        if self.needs_signs:
            extras = 2 * generator(*key, _SIGNS_KEY).integers(2, size=increments.shape, dtype=np.int8) - 1

        noise = NoiseBlock(increments, extras, start)
        if self.settings.jumps:
            noise = self._with_jumps(noise, generator(*key, _ARRIVALS_KEY))
        return noise

    def starts(self, block: int) -> Array:
        """Return the initial states `(n, paths or 1)` of one block."""
        first, last = self.edges[block : block + 2].tolist()
        if self.histories is not None:
            return self.histories.starts[self._followed_histories[first:last]].T.copy()
        if self.settings.start:
            return self._initial_states(generator(self.seed, self.stream, block, _START_KEY), last - first)
        return self.settings.initial_state[:, None]

    @functools.cached_property
    def _followed_histories(self) -> Array:
        """The history of each path. All come in their order as often as they fit, and then some at random."""
        assert self.histories is not None
        count = len(self.histories)
        rounds, rest = divmod(self.paths, count)
        some = generator(self.seed, self.stream).choice(count, rest, replace=False)
        return np.concatenate([np.tile(np.arange(count), rounds), some])

    def standard_error(self, values: Array) -> Array:
        """Return the standard errors of the means of `values` `(..., paths)`, which cover all the blocks.

        They count what mirroring gains, but not what matching does.
        """
        blocks = np.split(values, self.edges[1:-1], axis=-1)
        values = np.concatenate([self.mirror_averaged(block) for block in blocks], axis=-1)
        return values.std(axis=-1) / np.sqrt(max(values.shape[-1] - 1, 1))

    def mirror_averaged(self, values: Array) -> Array:
        """Return one block's `values` `(..., paths)` with each mirrored pair replaced by its mean."""
        return _pair_means(values) if self.kind in _MIRRORED_KINDS and self.paths > 1 else values

    def group_sums(self, values: Array) -> tuple[Array, Array]:
        """Sum one block's `values` `(outputs, paths)` over each group of paths that is independent of the others.

        Return the sums `(outputs, groups)` and the groups' sizes. A group is a block, a mirrored pair or one path.
        """
        paths = values.shape[1]
        if self.blocks_are_groups:
            return values.sum(axis=1, keepdims=True), np.array([paths])
        if self.kind != "antithetic":
            return values, np.ones(paths)
        pairs = paths // 2
        pair_sums = values[:, :pairs] + values[:, pairs : 2 * pairs]
        unpaired = values[:, 2 * pairs :]
        return np.hstack([pair_sums, unpaired]), np.repeat([2, 1], [pairs, paths % 2])

    def _initial_states(self, rng: np.random.Generator, paths: int) -> Array:
        """Return random initial states `(n, paths)`, mirrored and stratified as the increments are."""
        law = self.settings.start  # it maps uniform numbers to states
        assert law is not None
        if self.kind not in _MIRRORED_KINDS:
            return law(uniforms(rng, law.dim, paths, stratified=self.kind == "sobol"), rng)

        pairs = paths // 2
        if self.kind == "matched" and law.dim > 0 and pairs > 0:
            half = brownian.matched_uniforms(rng, law.dim, pairs)
        else:
            half = rng.random((law.dim, pairs))
        unpaired = rng.random((law.dim, paths % 2))
        return law(np.hstack([half, 1 - half, unpaired]), rng)

    def _increments(
        self, block: int, paths: int, random_start: Array | None, given: Array | None
    ) -> tuple[Array, Array | None]:
        """Return the increments `(steps, d, paths)`, and the inner ones `(steps, d * inner_sets, paths)` or `None`.

        `given` `(steps, paths, d)` holds the user's own, if there are any.
        """
        key = (self.seed, self.stream, block)
        shape = (self.steps, self.dim * (1 + self.inner_sets), paths)
        deviations = np.sqrt(self.clock.lengths)[:, None, None]

        if given is not None:
            given = np.ascontiguousarray(given.transpose(0, 2, 1))
            if self.settings.discrete_time:  # These are the shocks themselves, and no normal numbers lie behind them.
                return np.zeros(shape), given
            if not self.inner_sets:
                return given, None
            inner = _draw_increments("plain", key, shape, 1.0)[:, self.dim :] * deviations
            if not given.any():  # all zeros ask for a run with no noise
                inner[:] = 0
            return given, inner

        assert isinstance(self.source, str)
        if random_start is not None and self.source == "matched":
            drawn = brownian.matched(generator(*key), *shape, 1.0, random_start) * deviations
        elif self.clock.even:
            worth_caching = self.stream is Stream.SOLVE and self.floats <= TUNING.block_floats
            draw = _cached_increments if worth_caching else _draw_increments
            drawn = draw(self.source, key, shape, self.clock.horizon / self.steps)
        else:
            drawn = _draw_increments(self.source, key, shape, 1.0) * deviations
        return drawn[:, : self.dim], (drawn[:, self.dim :] if self.inner_sets else None)

    def _with_jumps(self, noise: NoiseBlock, rng: np.random.Generator) -> NoiseBlock:
        """Return the block with its arrivals of jumps, and with any weights that undo their oversampling."""
        # A matched path shares its jumps with its mirror image, or their increments would not cancel in a gradient.
        pairs_share_jumps = self.kind == "matched" and self.diffuses and noise.paths % 2 == 0
        copies = 2 if pairs_share_jumps else 1
        paths = noise.paths // copies
        arrivals, weights = draw_arrivals(
            rng,
            self.settings.jumps,
            self.clock,
            paths,
            stratified=self.blocks_are_groups,
            oversample=self.oversample_jumps,
        )
        if weights is not None:
            if self.stream is not Stream.FRESH:
                weights = weights / weights.mean()  # this brings a slight bias, and makes the gradients exact
            weights = np.tile(weights, copies)
        return attrs.evolve(noise, arrivals=arrivals.tiled(copies, paths), weights=weights)


def _pair_means(values: Array) -> Array:
    """Return the mean of each mirrored pair among one block's `values` `(..., paths)`. An odd path is left out."""
    pairs = values.shape[-1] // 2
    return (values[..., :pairs] + values[..., pairs : 2 * pairs]) / 2


def _draw_increments(kind: str, key: tuple[int, Stream, int], shape: tuple[int, int, int], variance: float) -> Array:
    return brownian.SAMPLERS[kind](generator(*key), *shape, np.sqrt(variance))


@functools.lru_cache(maxsize=TUNING.cached_blocks)
def _cached_increments(kind: str, key: tuple[int, Stream, int], shape: tuple[int, int, int], variance: float) -> Array:
    """Return read-only increments that are kept, since sweeps and repeated solves ask for the same noise."""
    increments = _draw_increments(kind, key, shape, variance)
    increments.setflags(write=False)
    return increments


def read_source(noise: Any, steps: int | None, paths: int | None, dim: int) -> str | Array:
    """Return the user's `noise` argument as a kind or an array. Its shape must fit any sizes that are not `None`."""
    if isinstance(noise, str):
        return choice("noise", noise, KINDS)

    wanted = f"(steps, paths, d) = ({steps or 'steps'}, {paths or 'paths'}, {dim})"
    try:
        given = np.asarray(noise, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(f"noise must be one of {', '.join(KINDS)}, or increments of shape {wanted}.") from None
    fits = (
        given.ndim == 3
        and given.size > 0
        and steps in (None, given.shape[0])
        and paths in (None, given.shape[1])
        and given.shape[2] == dim
    )
    if not fits:
        raise OptionError(f"The increments in noise have shape {given.shape}, but must have shape {wanted}.")
    if not np.isfinite(given).all():
        raise OptionError("The increments in noise hold NaN or infinity. Remove those paths.")
    return given


def warn_of_odd_variance(increments: Array, lengths: Array) -> None:
    """Warn if a user's increments `(steps, paths, d)` are too large or too small for steps of these `lengths`."""
    count = increments[..., 0].size
    dt = lengths.mean()
    variance_ratios = np.mean(np.square(increments).mean(axis=1) / lengths[:, None], axis=0)
    for motion, ratio in enumerate(variance_ratios):
        if ratio == 0:  # all zeros are deliberate
            continue
        chi_squared = count * ratio
        p_value = min(special.chdtr(count, chi_squared), special.chdtrc(count, chi_squared))
        if abs(np.log(ratio)) > np.log(TUNING.odd_variance_ratio) and p_value < TUNING.false_alarm:
            step = "that step" if np.ptp(lengths) else f"{dt:.3g}"
            warn(
                f"The increments in noise[..., {motion}] have variance {ratio * dt:.3g}, but a Brownian motion's is "
                f"the time step, {dt:.3g}. Pass standard normals times sqrt({step}), shaped (steps, paths, d).",
                UserWarning,
            )
            return
