"""Measures with their standard errors, from paths that are too many to hold at once."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.problem import SampledProblem

_SECTION_FLOATS = 2**24  # of outputs that are measured together. Beyond that, the sections' measures are averaged


@attrs.frozen(eq=False)
class Tally:
    """The mean over paths, and the scatter of the means of independent groups about it, weighted by their sizes."""

    paths: int
    groups: int
    mean: Array
    scatter: Array
    effective_paths: float = np.inf  # see `Outcomes`

    @classmethod
    def of(cls, sample: SampledProblem, rules: Sequence[Rule], mix: Array | None = None) -> "Tally":
        """Of the true measures `(1 + k + rows,)` under a rule; or of their differences from those under a second.

        With a `mix` of the same length, it is of that weighted sum alone.
        """
        if sample.model.measures:
            return functools.reduce(cls.merged, _by_sections(sample, rules, mix))
        return functools.reduce(cls.merged, sample.map_blocks(functools.partial(_of_means, sample, rules, mix), *rules))

    def merged(self, other: "Tally") -> "Tally":
        paths, shift = self.paths + other.paths, other.mean - self.mean
        scatter = self.scatter + other.scatter + shift**2 * (self.paths * other.paths / paths)
        mean, effective = self.mean + shift * (other.paths / paths), self.effective_paths + other.effective_paths
        return Tally(paths, self.groups + other.groups, mean, scatter, effective)

    @property
    def standard_error(self) -> Array:
        if self.groups == 1:
            return np.full_like(self.mean, np.inf)
        return np.sqrt(self.scatter / (self.groups - 1) / self.paths)


def _of_block(sample: SampledProblem, shares: Array, mix: Array | None) -> Tally:
    shares = shares if mix is None else mix[None] @ shares
    (sums, sizes), mean = sample.noise.group_sums(shares), shares.mean(axis=1)
    return Tally(shares.shape[1], len(sizes), mean, ((sums / sizes - mean[:, None]) ** 2 * sizes).sum(axis=1))


def _outputs(sample: SampledProblem, rules: Sequence[Rule], block: int) -> list[tuple[Array, Array]]:
    """Under each rule, with the weights of the paths."""
    draw = sample.noise_block(block)
    return [(sample.passes.outputs(rule, draw), draw.path_weights) for rule in rules]


def _of_means(sample: SampledProblem, rules: Sequence[Rule], mix: Array | None, block: int) -> Tally:
    draw = sample.noise_block(block)
    outputs = (draw.reweighted(sample.passes.outputs(rule, draw)) for rule in rules)
    return _of_block(sample, functools.reduce(np.subtract, outputs), mix)


def _by_sections(sample: SampledProblem, rules: Sequence[Rule], mix: Array | None) -> Iterator[Tally]:
    noise, blocks = sample.noise, sample.map_blocks(functools.partial(_outputs, sample, rules), *rules)
    sections = min(-(-noise.paths * len(sample.measures) // _SECTION_FLOATS), len(noise.blocks))
    for sizes in np.array_split(np.diff(noise.edges), sections):
        by_rule = zip(*itertools.islice(blocks, len(sizes)), strict=True)
        readings = [sample.joined_outcomes(own) for own in by_rule]
        shares = functools.reduce(np.subtract, (reading.contributions(exact=True) for reading in readings))
        each = min(reading.effective_paths for reading in readings) / len(sizes)
        del readings  # or two sections would be held at once
        for own in np.hsplit(shares, sizes.cumsum()[:-1]):
            yield attrs.evolve(_of_block(sample, own, mix), effective_paths=each)
    next(blocks, None)  # so that the workers are let go
