"""Simulate the policy of a sweep on new paths, to measure its true cost and to test the value function.

The sweep's value is what the approximation believes. The simulation uses the model's own shocks, so the two agree only
if the grid and the rules of quadrature are fine enough. The value function serves as a control variate, which makes a
few hundred paths enough.

What is simulated is the Lagrangian, since its control variate is the most exact. The policy's cost is that, less the
multipliers times the constraints of the sweep.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from socpkit._bellman.martingale import controlled_totals
from socpkit._bellman.policy import ValuePolicy
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.problems._laws import UNIFORM_MARGIN
from socpkit.solvers._dynamic_programming.sweep import Sweep, start_is_finite, start_rule

_START_SAMPLE_POWER = 17  # of 2: the error of such a sample is far below the tolerance, even across a jump
KEPT_POINTS = 2**19  # of the paths that are kept whole, to place the grids by and to draw a fan chart from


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
        start_means = mean_start_values(policy, policy.feasible, key)
        outputs = []
        kept = None
        for block in fresh.noise.blocks:
            paths = fresh.block_paths(policy, block)
            if not np.isfinite(paths.totals).all():
                raise fresh.failure(policy)
            totals = controlled_totals(stages, policy, paths)
            totals[0] += sweep.multiplier @ totals[1:]
            totals -= start_deviations(policy, paths.states[0].T, start_means)
            outputs.append(totals)
            if kept is None:
                kept = paths.first(max(1, KEPT_POINTS // stages.count))
        assert kept is not None
        joined = np.hstack(outputs)
        return cls(joined.mean(axis=1), fresh.noise.standard_error(joined), joined.shape[1], kept)

    def joined(self, other: "Verification") -> "Verification":
        """Return the estimates from both sets of paths, which must be independent and follow the same policy."""
        count = self.path_count + other.path_count
        share = other.path_count / count
        means = (1 - share) * self.means + share * other.means
        return Verification(means, np.hypot((1 - share) * self.errors, share * other.errors), count, other.paths)


def start_values(policy: ValuePolicy, states: Array) -> Array:
    """Return the outputs `(1 + k, rows)` of the first value function."""
    return np.array([policy.values[0](states, output) for output in range(policy.weights.shape[1])])


def start_deviations(policy: ValuePolicy, states: Array, means: Array | None) -> Array:
    """Return how far `start_values` lie from their `means`, if any. For a random start, that is a control variate."""
    if means is None:
        return np.zeros((policy.weights.shape[1], states.shape[1]))
    deviations = start_values(policy, states) - means[:, None]
    return np.where(np.isfinite(deviations), deviations, 0.0)


def mean_start_values(policy: ValuePolicy, feasible: FeasibleSet, seed: int) -> Array | None:
    """Return the mean `(1 + k,)` of `start_values` over a random start, or None if it cannot serve.

    A finite start is summed. Any other gets a large scrambled Sobol sample, since the sweep's own rule is under test.
    """
    process = feasible.stages.model.settings.start_as_shock
    if process is None:
        return None
    start = process.at(0)
    if start_is_finite(feasible):
        starts, probabilities = start_rule(feasible)
        means = start_values(policy, starts.T) @ probabilities
    else:
        from scipy.stats import qmc  # It is slow to import.

        uniforms = qmc.Sobol(start.dim, seed=seed).random_base2(_START_SAMPLE_POWER).T
        normals = special.ndtri(uniforms.clip(UNIFORM_MARGIN, 1 - UNIFORM_MARGIN))
        means = start_values(policy, feasible.confined(0, start.from_normals(normals))).mean(axis=1)
    return means if np.isfinite(means).all() else None
