"""Simulate the policy of a sweep on new paths, to measure its true cost and to test the value function.

The sweep's value is what the approximation believes. The simulation uses the model's own shocks, so the two agree only
if the grid and the rules of quadrature are fine enough. The value function serves as a control variate, which makes a
few hundred paths enough.

What is simulated is the Lagrangian, since its control variate is the most exact. The policy's cost is that, less the
multipliers times the constraints of the sweep.
"""

from typing import NamedTuple

import numpy as np

from socpkit._bellman.martingale import controlled_totals
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._dynamic_programming.sweep import Sweep, start_rule

_KEPT_POINTS = 2**19  # of the paths that are kept whole, to place the grids by and to draw a fan chart from


class Verification(NamedTuple):
    """The means `(1 + k,)` of the Lagrangian and the constraints over some paths, and their standard errors."""

    means: Array
    errors: Array
    path_count: int
    paths: Paths  # the first of them

    @classmethod
    def of(cls, sample: SampledProblem, sweep: Sweep, count: int, key: int) -> "Verification":
        """Return the estimates from that many paths, which the `key` fixes."""
        policy = sweep.policy
        stages = policy.feasible.stages
        fresh = sample.fresh(count, key).resampled(source="plain")
        outputs = []
        kept = None
        for block in fresh.noise.blocks:
            paths = fresh.block_paths(policy, block)
            if not np.isfinite(paths.totals).all():
                raise fresh.failure(policy)
            totals = controlled_totals(stages, policy, paths)
            totals[0] += sweep.multiplier @ totals[1:]
            outputs.append(totals - _start_deviations(sweep, paths))
            if kept is None:
                kept = paths.first(max(1, _KEPT_POINTS // stages.count))
        assert kept is not None
        joined = np.hstack(outputs)
        return cls(joined.mean(axis=1), fresh.noise.standard_error(joined), joined.shape[1], kept)


def start_values(sweep: Sweep, states: Array) -> Array:
    """Return the outputs `(1 + k, rows)` of the first value function."""
    first = sweep.policy.values[0]
    return np.array([first(states, output) for output in range(len(sweep.totals))])


def _start_deviations(sweep: Sweep, paths: Paths) -> Array | float:
    """Return how far the value of each path's random start lies from the mean. That is a control variate too."""
    starts, probabilities = start_rule(sweep.policy.feasible)
    if len(starts) == 1:
        return 0.0
    deviations = start_values(sweep, paths.states[0].T) - (start_values(sweep, starts.T) @ probabilities)[:, None]
    return deviations if np.isfinite(deviations).all() else 0.0
