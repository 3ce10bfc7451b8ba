"""Simulate the exogenous states, which is done once for all the policies, since no control reaches them.

Paths from a fixed start say nothing of the states around it, at which a user may ask the policy too. So some of the
paths start where others have come to later on. Those serve the regressions, but do not count in the cost.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.stages.dependence import reached_by_noise
from socpkit._engines.stages.failures import raise_for_nan
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.tuning import TUNING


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
        starts = _starts(feasible, rng, paths)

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


def idle_controls(feasible: FeasibleSet, rows: int) -> Array:
    """Return controls `(m, rows)` that the model can be called with, where their values do not matter."""
    stages = feasible.stages
    return stages.limits.controls.nearest(stages.model.neutral_control[:, None]).repeat(rows, axis=1)


def _starts(feasible: FeasibleSet, rng: np.random.Generator, paths: int) -> Array:
    settings = feasible.stages.model.settings
    if settings.start_as_shock is None:
        return feasible.confined(0, settings.initial_state[:, None]).repeat(paths, axis=1)
    start = settings.start_as_shock.at(0)
    return feasible.confined(0, start.from_normals(rng.standard_normal((start.dim, paths))))


def uncontrolled_paths(feasible: FeasibleSet, exogenous: tuple[int, ...], starts: Array, normals: Array) -> Array:
    """Return the exogenous states `(steps + 1, exogenous, paths)` from `starts`, for as many steps as `normals` has."""
    stages = feasible.stages
    moved = list(exogenous)
    controls = idle_controls(feasible, starts.shape[1])
    states = starts.copy()
    values = np.empty((len(normals) + 1, len(moved), starts.shape[1]))
    values[0] = states[moved]
    for index, stage_normals in enumerate(normals):
        shocks = stages.shock(index).from_normals(stage_normals)
        reached = stages.step(index, states, controls, shocks[None]).next_states[0, moved]
        is_finite = np.isfinite(reached)
        if np.isnan(reached).any():
            raise_for_nan(feasible, index, states, controls, shocks)
        # These paths never end, and may start off course. So a state that leaves its space is no fault of the model's.
        states[moved] = np.where(is_finite, reached, states[moved])
        states = stages.limits.states.nearest(states)
        values[index + 1] = states[moved]
    return values
