"""Run a policy and a relaxation on common paths, in batches that are the same on any number of workers."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._analysis.bound.relaxation import Relaxation
from socpkit._analysis.bound.result import NoBound
from socpkit._analysis.bound.tuning import TUNING
from socpkit._bellman.martingale import controlled_totals
from socpkit._bellman.policy import ValuePolicy
from socpkit._core.progress import with_progress
from socpkit._core.types import Array, Rule
from socpkit._core.workers import spread
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.dependence import Dependence
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.verification import start_deviations

PILOT_KEY = 0  # of the paths on which the grid is chosen. The batches have the keys after it


def paths_under(sample: SampledProblem, rule: Rule, count: int, key: int) -> Paths:
    """Return that many independent paths under a rule. Each `key` gives other ones."""
    seed = (sample.discretisation.seed << 32) + key
    batch = sample.resampled(source="plain", paths=count, seed=seed, n_jobs=1)
    paths = batch.paths(rule)
    if not np.isfinite(paths.totals).all():
        raise batch.failure(rule)
    return paths


def paths_for_work(relaxation: Relaxation, feasible: FeasibleSet, work: float, limits: tuple[int, int]) -> int:
    """Return a power of two of paths within the `limits` that takes about that `work`."""
    return 2 ** round(math.log2(np.clip(work / relaxation.work(feasible), *limits)))


def batch_size(relaxation: Relaxation, feasible: FeasibleSet) -> int:
    """Return how many paths are solved together."""
    fitting = max(TUNING.batch_floats / relaxation.table_floats(feasible), 1)
    return min(
        paths_for_work(relaxation, feasible, TUNING.batch_work, TUNING.batch_range), 2 ** int(math.log2(fitting))
    )


class PathOutcomes(NamedTuple):
    """What some common paths give, with any control variates taken off."""

    least: Array  # (paths,): the relaxation's Lagrangian
    totals: Array  # (1 + k, paths): the policy's cost and constraints

    @classmethod
    def joined(cls, parts: Iterable["PathOutcomes"]) -> "PathOutcomes":
        """Return the outcomes of all the paths together."""
        return cls(*map(np.hstack, zip(*parts, strict=True)))


@attrs.frozen(eq=False)
class CommonPaths:
    """All that a worker needs to take a batch.

    Attributes
    ----------
    sample, dependence : SampledProblem, Dependence
        The problem, and what its outputs depend on, which may be more than a worker's own probe would show.
    rule : callable
        The policy that is rated.
    variate : ValuePolicy or None
        The value function that serves as a control variate, whether or not it is also the penalty.
    start_means : ndarray of shape (1 + k,), or None
        Its mean over a random start.
    relaxation : Relaxation
    """

    sample: SampledProblem
    dependence: Dependence
    rule: Rule
    variate: ValuePolicy | None
    start_means: Array | None
    relaxation: Relaxation

    def run(self, first: int, stop: int, n_jobs: int) -> PathOutcomes:
        """Return the outcomes from path `first`, which must begin a batch, up to path `stop`."""
        size = batch_size(self.relaxation, self.sample.feasible)
        work = functools.partial(self._batch, size, stop)
        starts = range(first, stop, size)
        batches = spread(work, starts, n_jobs, batched=True)
        return PathOutcomes.joined(with_progress(batches, len(starts), "batch of paths"))

    def _batch(self, size: int, stop: int, first: int) -> PathOutcomes:
        sample = self.sample
        if not np.array_equal(np.hstack(sample.feasible.dependence), np.hstack(self.dependence)):
            sample.feasible = FeasibleSet(sample.stages, self.dependence)
        paths = paths_under(sample, self.rule, min(size, stop - first), PILOT_KEY + 1 + first // size)
        least = self.relaxation(sample.feasible, paths)
        if not np.isfinite(least).all():
            raise NoBound(
                "On some path the grid of the bound finds no way to keep the limits, or no least cost. Bound the "
                "states and the controls, leave some room within the limits, or replace an infinite cost by a penalty."
            )

        stages = sample.feasible.stages
        plain = stages.with_indicators(paths.totals.T.copy())
        if self.variate is None:
            return PathOutcomes(least, plain)
        totals = controlled_totals(stages, self.variate, paths, self.relaxation.points)
        weights = np.concatenate([[1.0], self.relaxation.multiplier])
        if self.relaxation.values is None:  # The policy's martingale then serves the bound as a control variate too.
            least -= weights @ (plain - totals)

        deviations = start_deviations(self.variate, paths.states[0].T, self.start_means)
        deviations[0] -= self.variate.weights[0, 1:] @ deviations[1:]
        return PathOutcomes(least - weights @ deviations, totals - deviations)
