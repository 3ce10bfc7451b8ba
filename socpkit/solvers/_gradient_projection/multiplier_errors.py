"""The standard errors of the multipliers, where the answer is a policy.

When a bound moves, the best policy is taken to move along the fitted gradients of the active constraints. Let those
directions be Z, let A Z be their effect on the constraints, and let Z' H Z be the curvature of the Lagrangian L along
them. All three come from simulations of slightly moved policies. A unit move of each bound then moves the policy by
D = Z (A Z)⁻¹, and a path's influence on the multipliers is

    D' H D c - D' ∇L,

where c holds the path's constraints. Their standard errors are those of the means of these numbers.
"""

import itertools

import numpy as np

from socpkit._core.types import Array
from socpkit.regressors import combine
from socpkit.solvers._gradient_projection.descent import LinearisedControl, ProjectedStep
from socpkit.solvers.toolkit import inverse_response, lagrangian_weights, may_bind, rms

_STEP = 0.05  # of a control's size: long enough for some paths to cross each kink, as a second difference needs


def policy_multiplier_errors(linearisation: LinearisedControl, step: ProjectedStep, multiplier: Array) -> Array | None:
    """Return the standard errors `(k,)` of the multipliers of a step's policy, or `None` if they cannot be found."""
    task = linearisation.task
    if task.path_count == 1 or not len(multiplier):
        return None
    totals = step.paths.totals
    value_errors = task.standard_error(totals[:, 1:])
    binds = may_bind(task.constraints, step.paths.values[1:], multiplier, value_errors, linearisation.constraint_sizes)
    errors = np.zeros(len(multiplier))
    if not binds.any():
        return errors

    directions = _directions(linearisation, binds)
    weights = lagrangian_weights(multiplier)

    def moved(direction: Array) -> Array:
        """Return the totals `(paths, 1 + k)` under the policy plus a linear map of each step's fit."""
        steps = zip(step.control, linearisation.policy_fits, strict=True)
        return task.totals([combine((function, 1.0), (fit, direction)) for function, fit in steps])

    pairs = list(itertools.combinations(range(len(directions)), 2))
    try:
        ahead = np.array([moved(direction) for direction in directions])
        behind = np.array([moved(-direction) for direction in directions])
        together = [moved(directions[first] + directions[second]).mean(axis=0) for first, second in pairs]
    except Exception:  # these policies are our own, and the model may refuse them
        return None

    centre = totals.mean(axis=0) @ weights
    rises = ahead.mean(axis=1) @ weights - centre
    curvature = np.diag(rises + behind.mean(axis=1) @ weights - centre)
    for (first, second), values in zip(pairs, together, strict=True):
        curvature[first, second] = values @ weights - centre - rises[first] - rises[second]
        curvature[second, first] = curvature[first, second]

    slopes = (ahead - behind) / 2  # (directions, paths, 1 + k)
    effects = slopes.mean(axis=1)[:, 1:][:, binds].T
    inverse = inverse_response(effects, np.ones(len(effects), dtype=bool))
    influence = (totals[:, 1:][:, binds] @ inverse.T @ curvature - (slopes @ weights).T) @ inverse
    errors[binds] = task.standard_error(influence)
    return np.where(np.isfinite(errors), errors, np.nan)


def _directions(linearisation: LinearisedControl, binds: Array) -> list[Array]:
    """Return a matrix for each constraint that binds, which turns a step's fit into a small move up its gradient."""
    sizes = np.maximum(rms(linearisation.controls, axis=(0, 1)), linearisation.task.sizes[1])
    blocks = np.eye(2 + len(binds))[2:]  # a fit gives the control and the cost's gradient first
    directions = []
    for block, gradient in zip(blocks[binds], linearisation.gradients[1:][binds], strict=True):
        largest = (rms(gradient, axis=(0, 1)) * sizes).max()
        directions.append(np.kron(block[:, None], np.diag(_STEP * sizes**2 / (largest or np.inf))))
    return directions
