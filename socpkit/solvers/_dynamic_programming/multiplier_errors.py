"""The standard errors of the multipliers, where the sweeps are fitted on paths.

The search stops where the sweep's own constraints lie on their bounds. So the error of those reaches the multipliers
through the inverse of the response R, which is how far the constraints fall as the multipliers rise. R is fitted to the
trials that the searches have already made.
"""

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._dynamic_programming.dual import DualResult
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import inverse_response, may_bind

# Discrete choices make the constraints move in small steps, so trials that are nearer than this show no slope.
_NEAR = 0.05  # of a multiplier's size


def multiplier_errors(task: Task, result: DualResult, searches: list[tuple[Array, Array]], changes: Array) -> Array:
    """Return the standard errors `(k,)`, which are zero for an estimator that uses no paths.

    Each of the `searches` holds its trials, as `DualSearch.trials` gives them. `changes` `(k,)` are how far the
    constraints moved since a coarser sweep.
    """
    assert task.regressor is not None
    sweep = result.sweep
    multiplier = result.multiplier
    if not task.regressor.on_paths:
        return np.zeros(len(multiplier))

    # The finer of two sweeps has at most half their difference. It is all that shows the error of a fit on a cloud.
    errors = changes / 2 if sweep.sampling_errors is None else sweep.sampling_errors[1:]
    binds = may_bind(task.constraints, sweep.totals[1:], multiplier, errors)
    if not errors[binds].any():
        return np.zeros(len(multiplier))

    # At a kink the gaps cannot be closed, and say nothing of the multipliers.
    gaps = task.constraints.complementarity_gaps(sweep.totals[1:], multiplier)
    if result.gap != 0:
        gaps = np.zeros(len(gaps))
    inverse = inverse_response(_response(searches, multiplier, binds), binds)
    return np.sqrt(np.square(inverse[:, binds]) @ (errors**2 + gaps**2)[binds])


def _response(searches: list[tuple[Array, Array]], multiplier: Array, binds: Array) -> Array:
    """Return R `(k, k)` by weighted least squares, in which trials near the final `multiplier` count most.

    Each search had sweeps of its own, so it gets its own intercept.
    """
    response = np.zeros((len(multiplier), len(multiplier)))
    tried = np.abs(np.vstack([multipliers for multipliers, _ in searches])).max(axis=0)
    sizes = np.where(multiplier != 0, np.abs(multiplier), np.where(tried > 0, tried, 1.0))
    rises: list[Array] = []
    falls: list[Array] = []
    for multipliers, constraints in searches:
        is_finite = np.isfinite(constraints).all(axis=1)
        if not is_finite.any():
            continue
        offsets = (multipliers[is_finite] - multiplier) / sizes
        # A secant's error from curvature grows as the square of its length.
        weights = 1 / (_NEAR**2 + np.square(offsets).sum(axis=1))
        for rows, values in ((rises, offsets), (falls, -constraints[is_finite])):
            rows.append(weights[:, None] * (values - np.average(values, axis=0, weights=weights**2)))
    if rises:
        response[:, binds] = np.linalg.lstsq(np.vstack(rises)[:, binds], np.vstack(falls))[0].T / sizes[binds]
    return response
