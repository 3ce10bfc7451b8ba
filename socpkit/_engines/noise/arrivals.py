"""The arrivals of jumps on a block of paths: when they come, on which paths, and how large they are.

Each of a problem's *sources* of jumps is a compound Poisson process. `draw_arrivals` first draws how many arrivals each
path has from each source, and then their times and sizes. `NoiseSource` and the pilot run call it.

Too few paths would meet a rare source, so the counts may be drawn by importance sampling, from a mixture. It has a
component for each source s and each least count c of 1, 2 and 3, in which the count N_s is conditioned to be at least
c. The true law takes the remaining share. A path's weight is its likelihood ratio,

    1 / (1 - sum of all shares + sum of share / P(N_s >= c) over the components whose condition the path meets).

A seed must keep its meaning between releases, so the order of the calls to the generator must not change.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy import special

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit.problems._jumps import Jumps

_GOLDEN_RATIO = (5**0.5 - 1) / 2  # the step whose multiples fill a circle most evenly


class ArrivalsTuning(NamedTuple):
    """The settings of the counts of arrivals.

    Attributes
    ----------
    least_shares : tuple of float
        The shares of the paths that should meet at least one, two and three jumps, divided among the sources. More
        than one matters because losses may compound.
    least_probability : float
        A rarer event is not oversampled, since its likelihood ratio would overflow.
    count_deviations : int
        No path has more arrivals than the mean, plus this many standard deviations, plus this many again.
    """

    least_shares: tuple[float, ...] = (0.25, 0.06, 0.02)
    least_probability: float = 1e-200
    count_deviations: int = 12


TUNING = ArrivalsTuning()


class JumpBatch(NamedTuple):
    """Arrivals on different paths, which can be applied together."""

    paths: Array  # (arrivals,): the index of each one's path
    sizes: Array  # (sources, arrivals)


@attrs.frozen(eq=False, slots=False)
class Arrivals:
    """All the arrivals on a block of paths, in no particular order."""

    clock: Clock
    times: Array  # (arrivals,)
    paths: Array  # (arrivals,): the index of each one's path
    sizes: Array  # (sources, arrivals): a column is zero but for the row of its own source

    def first(self, count: int) -> "Arrivals":
        """Return the arrivals on the first `count` paths."""
        kept = self.paths < count
        return Arrivals(self.clock, self.times[kept], self.paths[kept], self.sizes[:, kept])

    def tiled(self, copies: int, paths: int) -> "Arrivals":
        """Return the arrivals of copies of this block side by side, where one copy has so many `paths`."""
        path_indices = (self.paths + paths * np.arange(copies)[:, None]).ravel()
        return Arrivals(self.clock, np.tile(self.times, copies), path_indices, np.tile(self.sizes, copies))

    @functools.cached_property
    def sides_and_ranks(self) -> tuple[Array, Array]:
        """For each arrival, the side at which it is applied, and how many come before it on its path at that side.

        Side 2 i is the start of step i, and side 2 i + 1 is its end. Each arrival is moved to the nearer end of its
        step, which keeps a scheme's second order.
        """
        by_time = np.argsort(self.times)
        sides = np.empty_like(by_time)
        sides[by_time] = self.clock.split(2).times[1:-1].searchsorted(self.times[by_time])
        # One integer key sorts by path and then by time, several times as fast as `np.lexsort` does.
        count = len(by_time)
        keys = self.paths[by_time] * count + np.arange(count)
        by_path = by_time[np.argsort(keys)]
        ranks = np.empty_like(sides)
        ranks[by_path] = _ranks_within_path(sides[by_path], self.paths[by_path])
        return sides, ranks

    @functools.cached_property
    def batches(self) -> dict[int, list[JumpBatch]]:
        """The batches to apply at each side, in order. Each holds the arrivals of one rank there."""
        sides, ranks = self.sides_and_ranks
        batch_keys = sides * (ranks.max(initial=0) + 1) + ranks
        order = np.lexsort((self.paths, batch_keys))
        paths = self.paths[order]
        sizes = self.sizes[:, order]
        starts = np.flatnonzero(np.diff(batch_keys[order], prepend=-1)).tolist()
        stops = [*starts[1:], None]

        batches: dict[int, list[JumpBatch]] = {}
        for side, start, stop in zip(sides[order][starts].tolist(), starts, stops, strict=False):
            batches.setdefault(side, []).append(JumpBatch(paths[start:stop], sizes[:, start:stop]))
        return batches


def _ranks_within_path(sides: Array, paths: Array) -> Array:
    """For arrivals sorted by path and then by side, return how many before each one share its side and its path."""
    positions = np.arange(len(sides))
    same_as_previous = (np.diff(sides, prepend=-1) == 0) & (np.diff(paths, prepend=-1) == 0)
    first_of_run = np.maximum.accumulate(np.where(same_as_previous, 0, positions))
    return positions - first_of_run


def uniforms(rng: np.random.Generator, dim: int, count: int, stratified: bool) -> Array:
    """Return uniform numbers `(dim, count)` on (0, 1).

    If `stratified`, they are a Latin hypercube: each row has one in each of `count` equal intervals, in random order.
    """
    numbers = rng.random((dim, count))
    if not stratified:
        return numbers
    strata = rng.permuted(np.tile(np.arange(count), (dim, 1)), axis=1)
    return (strata + numbers) / count


def draw_arrivals(
    rng: np.random.Generator, sources: Sequence[Jumps], clock: Clock, paths: int, stratified: bool, oversample: bool
) -> tuple[Arrivals, Array | None]:
    """Return the arrivals on so many paths, and the paths' weights `(paths,)`, or `None` if they are equally likely.

    With `oversample`, some paths are made to meet each rare source.
    """
    survivals = [_poisson_survival(source.rate * clock.horizon) for source in sources]
    least_counts = np.arange(1, len(TUNING.least_shares) + 1)
    probabilities = np.array([survival[: len(least_counts)] for survival in survivals])  # of each condition

    shortfalls = np.maximum(np.array(TUNING.least_shares) / len(sources) - probabilities, 0)
    may_oversample = oversample & (probabilities > TUNING.least_probability)
    components, shares = _draw_components(rng, np.where(may_oversample, shortfalls, 0.0).ravel(), paths, stratified)
    counts = _draw_counts(rng, survivals, probabilities, components, stratified)

    meets_condition = (counts[:, None] >= least_counts[:, None]).reshape(-1, paths)
    density_ratios = shares / np.maximum(probabilities.ravel(), TUNING.least_probability)
    weights = 1 / (1 - shares.sum() + density_ratios @ meets_condition)
    arrivals = _draw_times_and_sizes(rng, sources, clock, counts, weights, stratified)
    return arrivals, (weights if shares.any() else None)


def _poisson_survival(mean: float) -> Array:
    """Return P(N > c) for c = 0, 1, ... up to the largest count that a path may have."""
    return special.pdtrc(np.arange(mean + TUNING.count_deviations * (np.sqrt(mean) + 1)), mean)


def _draw_components(rng: np.random.Generator, shares: Array, paths: int, stratified: bool) -> tuple[Array, Array]:
    """Return each path's component of the mixture, and the shares that were used. The true law comes last."""
    if not stratified:
        return shares.cumsum().searchsorted(rng.random(paths), "right"), shares
    sizes = np.round(shares * paths).astype(int)
    in_order = np.repeat(np.arange(len(shares) + 1), [*sizes, paths - sizes.sum()])
    return rng.permutation(in_order), sizes / paths


def _draw_counts(
    rng: np.random.Generator, survivals: list[Array], probabilities: Array, components: Array, stratified: bool
) -> Array:
    """Return the numbers of arrivals `(sources, paths)`, by inverting each source's survival function."""
    sources, conditions = probabilities.shape
    levels = np.empty((sources, len(components)))
    for component in np.unique(components).tolist():
        members = np.flatnonzero(components == component)
        levels[:, members] = uniforms(rng, sources, len(members), stratified)
        source, condition = divmod(component, conditions)
        if source < sources:  # a level below P(N >= c) gives a count of at least c
            levels[source, members] *= probabilities[source, condition]
    return np.array([(-survival).searchsorted(-level) for survival, level in zip(survivals, levels, strict=True)])


def _draw_times_and_sizes(
    rng: np.random.Generator, sources: Sequence[Jumps], clock: Clock, counts: Array, weights: Array, stratified: bool
) -> Arrivals:
    """Return the arrivals for these `counts` `(sources, paths)`."""
    source_grid, path_grid = np.indices(counts.shape)
    source_indices = source_grid.ravel().repeat(counts.ravel())
    paths = path_grid.ravel().repeat(counts.ravel())

    # Arrivals of equal weight are stratified among themselves, or the weights would bring the variance back.
    groups = np.zeros(len(paths), dtype=int)
    if stratified:
        groups = np.unique(weights, return_inverse=True)[1][paths]

    times = np.empty(len(paths))
    sizes = np.zeros((len(sources), len(paths)))
    for row, source in enumerate(sources):
        members = np.flatnonzero(source_indices == row)
        if not len(members):
            continue
        levels = _time_and_size_levels(rng, groups[members], stratified)
        times[members] = clock.horizon * levels[0]
        size_law = source._law  # it takes one uniform number for each size, or none
        sizes[row, members] = size_law(levels[1 : 1 + size_law.dim], rng)
    return Arrivals(clock, times, paths, sizes)


def _time_and_size_levels(rng: np.random.Generator, groups: Array, stratified: bool) -> Array:
    """Return uniform numbers `(2, arrivals)` for the times and the sizes, stratified within each of the `groups`."""
    levels = np.empty((2, len(groups)))
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        levels[:, members] = uniforms(rng, 2, len(members), stratified)
        if stratified:  # a shifted lattice spreads the sizes evenly within each time step too
            time_ranks = np.floor(levels[0, members] * len(members))
            levels[1, members] = (time_ranks * _GOLDEN_RATIO + rng.random()) % 1
    return levels
