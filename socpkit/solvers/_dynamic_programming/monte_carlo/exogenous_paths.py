"""Simulate the exogenous states, which is done once for all the policies, since no control reaches them.

Paths from a fixed start say nothing of the states around it, at which a user may ask the policy too. So some of the
paths start where others have come to later on. Those serve the regressions, but do not count in the cost.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.stages.dependence import reached_by_noise
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._dynamic_programming.uncontrolled import random_starts, uncontrolled_paths


class ExogenousPaths(NamedTuple):
    """Some paths of the states `exogenous`. The first `ordinary` ones begin at the problem's own start."""

    exogenous: tuple[int, ...]
    starts: Array  # (n, paths)
    values: Array  # (count + 1, exogenous, paths)
    normals: Array  # (count, dim, paths)
    ordinary: int

    @classmethod
    def of(cls, feasible: FeasibleSet, exogenous: tuple[int, ...], paths: int, seed: int) -> "ExogenousPaths":
        """Return that many paths. Each seed and each number of paths gives independent ones."""
        stages = feasible.stages
        tuning = TUNING.monte_carlo
        rng = generator(seed, Stream.SOLVE, paths)
        dispersed = int(tuning.dispersed_share * paths)
        ordinary = paths - dispersed
        starts = random_starts(feasible, rng, paths)

        steps = max(int(tuning.dispersal_time * stages.count), 1)
        normals = rng.standard_normal((steps, stages.model.d, dispersed))
        earlier = uncontrolled_paths(feasible, exogenous, starts[:, ordinary:], normals)
        later = earlier[rng.integers(1, steps + 1, dispersed), :, np.arange(dispersed)].T
        is_random = reached_by_noise(stages, feasible.dependence)
        for state, values in zip(exogenous, later, strict=True):
            if is_random[state]:  # A clock, for instance, must stay on time.
                starts[state, ordinary:] = values

        normals = rng.standard_normal((stages.count, stages.model.d, paths))
        return cls(exogenous, starts, uncontrolled_paths(feasible, exogenous, starts, normals), normals, ordinary)

    def states(self, index: int, rows: slice = slice(None)) -> Array:
        """Return whole states `(n, rows)` at one time, in which the endogenous ones are those of the start."""
        states = self.starts[:, rows].copy()
        states[list(self.exogenous)] = self.values[index, :, rows]
        return states
