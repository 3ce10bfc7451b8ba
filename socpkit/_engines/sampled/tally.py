"""Estimates with standard errors, from more paths than can be held at once.

`evaluate` and the checks of a solve use this on fresh paths. Each block of paths is reduced to a small `Tally`, and the
tallies are merged. Variance reduction makes paths depend on each other, so the error comes from the scatter between
independent *groups* of paths. The noise decides whether a group is one path, a mirrored pair or a whole block.

A path's *outputs* are its cost, its k constraints on totals, and the rows of any path constraint. A measure of risk is
not a mean of outputs. It is computed on a *section* of as many blocks as fit in memory, and split into contributions of
the paths whose mean is the measure. Those are then tallied as plain outputs are.
"""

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
    """The mean of some outputs over paths, with all that is needed for its standard error."""

    paths: int
    groups: int
    mean: Array  # (outputs,)
    scatter: Array  # (outputs,): the sum over the groups of size * (group's mean - mean) ** 2
    effective_paths: float = np.inf  # the number on which an entropic measure rests in effect, if there is one

    @classmethod
    def of(cls, sample: SampledProblem, rules: Sequence[Rule], mix: Array | None = None) -> "Tally":
        """Return the tally of the measures `(1 + k + rows,)` under one rule, or of the first of two less the second.

        With the weights `mix` `(1 + k + rows,)`, only that weighted sum of the measures is tallied.
        """
        if sample.model.measures:
            return functools.reduce(cls.merged, _tallies_of_measures(sample, rules, mix))
        tally_block = functools.partial(_tally_of_means, sample, rules, mix)
        return functools.reduce(cls.merged, sample.map_blocks(tally_block, *rules))

    @property
    def standard_error(self) -> Array:
        """The standard error of the mean. It is infinite if there is only one group."""
        if self.groups == 1:
            return np.full_like(self.mean, np.inf)
        return np.sqrt(self.scatter / (self.groups - 1) / self.paths)

    def merged(self, other: "Tally") -> "Tally":
        """Return the tally of both sets of paths, by the pairwise update of a mean and a variance."""
        paths = self.paths + other.paths
        shift = other.mean - self.mean
        return Tally(
            paths=paths,
            groups=self.groups + other.groups,
            mean=self.mean + shift * (other.paths / paths),
            scatter=self.scatter + other.scatter + shift**2 * (self.paths * other.paths / paths),
            effective_paths=self.effective_paths + other.effective_paths,
        )


def tally_of_block(sample: SampledProblem, contributions: Array, mix: Array | None) -> Tally:
    """Return the tally of one block's `contributions` `(outputs, paths)`."""
    if mix is not None:
        contributions = mix[None] @ contributions
    group_sums, group_sizes = sample.noise.group_sums(contributions)
    mean = contributions.mean(axis=1)
    scatter = ((group_sums / group_sizes - mean[:, None]) ** 2 * group_sizes).sum(axis=1)
    return Tally(contributions.shape[1], len(group_sizes), mean, scatter)


def _tally_of_means(sample: SampledProblem, rules: Sequence[Rule], mix: Array | None, block: int) -> Tally:
    """Run one block and return its tally, where every measure is a plain mean."""
    noise = sample.noise_block(block)
    outputs = (noise.reweighted(sample.passes.outputs(rule, noise)) for rule in rules)
    return tally_of_block(sample, functools.reduce(np.subtract, outputs), mix)


def _outputs_by_rule(sample: SampledProblem, rules: Sequence[Rule], block: int) -> list[tuple[Array, Array]]:
    """Run one block, and return for each rule the outputs `(outputs, paths)` and the paths' weights."""
    noise = sample.noise_block(block)
    return [(sample.passes.outputs(rule, noise), noise.path_weights) for rule in rules]


def _tallies_of_measures(sample: SampledProblem, rules: Sequence[Rule], mix: Array | None) -> Iterator[Tally]:
    """Yield the tally of each block, with the measures computed section by section."""
    noise = sample.noise
    block_results = sample.map_blocks(functools.partial(_outputs_by_rule, sample, rules), *rules)
    output_floats = noise.paths * len(sample.measures)
    sections = min(-(-output_floats // _SECTION_FLOATS), len(noise.blocks))  # rounded up

    for block_sizes in np.array_split(np.diff(noise.edges), sections):
        by_rule = zip(*itertools.islice(block_results, len(block_sizes)), strict=True)
        outcomes = [sample.joined_outcomes(blocks) for blocks in by_rule]
        contributions = functools.reduce(np.subtract, (each.contributions(exact=True) for each in outcomes))
        effective_per_block = min(each.effective_paths for each in outcomes) / len(block_sizes)
        del outcomes  # or two sections would be held at once
        for block in np.hsplit(contributions, block_sizes.cumsum()[:-1]):
            yield attrs.evolve(tally_of_block(sample, block, mix), effective_paths=effective_per_block)
    next(block_results, None)  # running the iterator to its end lets the workers go
