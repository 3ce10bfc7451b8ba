"""A simulated policy, with estimates of its cost and constraints that are sharp enough to compare policies by.

Policy iteration must see gains far below the sampling error of a plain mean. The sweep's costates p give it control
variates. Along a path, the martingale

    M = Σ_i p_i+1(E[y_i+1]) · σ(y_i, u_i) ΔW_i

has mean zero, and it explains nearly all the scatter of the Lagrangian. A sweep has costates for 1 + k multipliers,
where k counts the constraints. So there are 1 + k martingales, and the cost and each constraint are regressed on them.
"""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_iteration.sweep import Policy, PolicyFamily
from socpkit.solvers._policy_iteration.tuning import TUNING
from socpkit.solvers._task.task import Paths
from socpkit.solvers.toolkit import diffusion_increment, lagrangian_weights, mean_and_diffusion


@attrs.frozen(eq=False)
class Candidate:
    """A policy, and how it did on the task's paths."""

    policy: Policy
    paths: Paths
    multiplier: Array  # (k,): that for which the policy was made
    values: Array  # (1 + k,): the cost and the constraints. They are not finite if the simulation failed
    errors: Array  # (1 + k,): roughly their standard errors
    estimates: Array  # (paths, 1 + k): the totals less their control variates, whose means are the values

    def lagrangian(self, multiplier: Array) -> float:
        """Return the policy's Lagrangian under any multiplier `(k,)`."""
        return float(lagrangian_weights(multiplier) @ self.values)


def simulate_candidate(family: PolicyFamily, multiplier: Array) -> Candidate:
    """Simulate the family's policy for a multiplier `(k,)`."""
    policy = family.policy(multiplier)
    return estimate_candidate(policy, family.task.simulate(policy), multiplier, family)


def estimate_candidate(policy: Policy, paths: Paths, multiplier: Array, family: PolicyFamily | None) -> Candidate:
    """Estimate a policy's values from its paths, with the control variates of a family if one is given."""
    totals = paths.totals.T
    output_count, path_count = totals.shape
    has_enough_paths = path_count >= TUNING.candidates.paths_per_variate * output_count
    if family is not None and has_enough_paths and np.isfinite(totals).all():
        variates = _martingales(family, paths)
        if np.isfinite(variates).all():
            centred = variates - variates.mean(axis=1, keepdims=True)
            coefficients = np.linalg.lstsq(centred.T, totals.T, rcond=TUNING.candidates.variate_rcond)[0]
            totals = totals - coefficients.T @ variates
    errors = totals.std(axis=1) / np.sqrt(path_count)
    return Candidate(policy, paths, multiplier, totals.mean(axis=1), errors, totals.T)


def _martingales(family: PolicyFamily, paths: Paths) -> Array:
    """Return M on each path for each of the family's multipliers, `(1 + k, paths)`."""
    martingales = np.zeros(paths.totals.T.shape)
    last_step = len(paths.controls) - 1
    for index, (y, u, dw) in enumerate(zip(paths.states, paths.controls, paths.increments, strict=False)):
        next_mean, sigma = mean_and_diffusion(family.task, index, y, u)
        # No costate is fitted at the final time, so the last step uses its own.
        next_costate = family.costates[min(index + 1, last_step)]
        costates = next_costate(next_mean).T.reshape(len(martingales), -1, len(y))
        shocks = diffusion_increment(sigma, dw, diagonal=sigma.ndim == 2)
        martingales += (costates * shocks.T).sum(axis=1)
    return martingales
