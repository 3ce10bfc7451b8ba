"""Estimate what a sample misses of the shock's values that are too rare to occur in it.

A standard error knows only the paths that were drawn. But a finite shock lists its values with their chances, so each
rare one can be tried on purpose. That is needless for a value on a grid, whose sums already hold all of them.
"""

import numpy as np

from socpkit._bellman.martingale import normals_of
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.table import ValueTable
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths

_FEWEST_OCCURRENCES = 10  # in a sample, for its standard error to speak for a value
_TRIED = 8  # stages, and rare values of each part
_TRIED_PATHS = 16


def rare_shock_error(policy: ValuePolicy, paths: Paths, sample_size: int) -> float:
    """Return about how much the values that are rare in a sample of that size add to the Lagrangian, or take off it."""
    if isinstance(policy.values[0], ValueTable):
        return 0.0
    stages = policy.feasible.stages
    indices = _evenly_picked(np.arange(stages.count))
    paths = paths.first(_TRIED_PATHS)
    error = 0.0
    for index in indices.tolist():
        shock = stages.shock(index)
        usual = shock.from_normals(normals_of(stages, paths, index))
        for part, columns in zip(shock.parts, shock.columns_of, strict=True):
            if part.support is None:
                continue
            chances = part.support.probabilities
            rare = np.flatnonzero(chances * sample_size * stages.count < _FEWEST_OCCURRENCES)
            if len(rare) == 0:
                continue
            tried = _evenly_picked(rare)
            shocks = np.repeat(usual[None], 1 + len(tried), axis=0)
            shocks[1:, columns] = part.support.values[tried, :, None]
            outcomes = _outcomes(policy, paths, index, shocks)
            changes = np.abs(outcomes[1:] - outcomes[0])
            mean_changes = np.where(np.isfinite(changes), changes, 0.0).mean(axis=1)
            error += stages.discounts[index] * chances[rare].sum() * np.average(mean_changes, weights=chances[tried])
    return float(error * stages.count / len(indices))


def _outcomes(policy: ValuePolicy, paths: Paths, index: int, shocks: Array) -> Array:
    """Return Q `(batch, paths)`. The model itself gives the next stage, since no fit has seen such states."""
    stages = policy.feasible.stages
    next_states, terms, ends = stages.step(index, paths.states[index].T, paths.controls[index].T, shocks)
    reached = next_states.swapaxes(0, 1).reshape(stages.model.n, -1)
    if index + 1 == stages.count:
        future = policy.weights[-1] @ stages.terminal(reached)
    else:
        future, _ = policy.minimise(index + 1, stages.limits.states.nearest(reached))
    future = stages.factors[index] * future.reshape(len(shocks), -1)
    return np.asarray(policy.weights[index] @ terms + (future if ends is None else np.where(ends, 0.0, future)))


def _evenly_picked(items: Array) -> Array:
    return items[np.unique(np.linspace(0, len(items) - 1, _TRIED).round().astype(int))]
