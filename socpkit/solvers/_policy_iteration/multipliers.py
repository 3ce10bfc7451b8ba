"""The search for the multiplier whose policy meets the constraints, after each sweep of policy iteration.

A sweep gives a policy for any multiplier μ near its own, so the k constraints become a function c(μ) that costs one
simulation. The search is a quasi-Newton method on the dual problem. It models the constraints as

    c(μ + δ) ≈ c(μ) - R δ,

where the response R, of shape (k, k), is minus the dual's Hessian and so is positive semidefinite. R starts from finite
differences and follows the BFGS update. Each step solves the model for feasibility and complementary slackness, within
a trust region around the sweep's multiplier.
"""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_iteration.candidates import Candidate, simulate_candidate
from socpkit.solvers._policy_iteration.sweep import PolicyFamily
from socpkit.solvers._policy_iteration.tuning import TUNING
from socpkit.solvers._task.constraints import Constraints
from socpkit.solvers.toolkit import multiplier_step


class MultiplierTrustRegion:
    """The multiplier of the next sweep, and how far from it a search may go. All arrays have shape `(k,)`.

    Attributes
    ----------
    centre : ndarray
        The multiplier of the next sweep.
    sizes : ndarray
        The size of each entry when it was last nonzero. Before that it is the natural size, which is the Lagrangian's
        scale over the constraint's typical size.
    """

    def __init__(self, constraints: Constraints, natural_sizes: Array) -> None:
        self.constraints = constraints
        self.centre = constraints.initial_multiplier
        self.sizes = np.where(self.centre != 0, np.abs(self.centre), natural_sizes)
        self._natural_sizes = natural_sizes

    @property
    def is_prohibitive(self) -> bool:
        """Whether a multiplier is so large that its constraint seems to be out of reach."""
        return bool((np.abs(self.centre) > TUNING.multipliers.prohibitive * self._natural_sizes).any())

    def perturbations(self, constraint_values: Array) -> Array:
        """Return a small change in each multiplier, with the sign that it has, or would take on becoming active."""
        on_lower_side = np.isinf(self.constraints.upper) | (constraint_values < self.constraints.lower)
        sign_if_active = np.where(on_lower_side, -1, 1)
        signs = np.where(self.centre != 0, np.sign(self.centre), sign_if_active)
        return TUNING.multipliers.perturbation * self.sizes * signs

    def is_far(self, multiplier: Array) -> bool:
        """Return whether a multiplier is more than one perturbation from the centre."""
        return bool((np.abs(multiplier - self.centre) > TUNING.multipliers.perturbation * self.sizes).any())

    def truncate(self, multiplier: Array) -> Array:
        """Return the multiplier, or the point at which the line from the centre to it leaves the region."""
        step = multiplier - self.centre
        radii = np.abs(step / (TUNING.multipliers.trust_radius * self.sizes)).max()
        return multiplier if radii <= 1 else self.centre + step / radii

    def move_to(self, multiplier: Array) -> None:
        """Make a multiplier the centre, and resize the region to suit it."""
        self.centre = multiplier
        self.sizes = np.where(multiplier != 0, np.abs(multiplier), self.sizes)


@attrs.frozen(eq=False)
class SweepCandidates:
    """The result of the search among one sweep's policies."""

    central: Candidate  # the policy for the sweep's own multiplier
    most_feasible: Candidate  # the one that came nearest to feasibility and complementary slackness
    next_multiplier: Array  # (k,): for the next sweep
    response: Array | None = None  # (k, k): R from finite differences, unless the central policy needed no search


def search_multiplier(family: PolicyFamily, region: MultiplierTrustRegion, constraint_sizes: Array) -> SweepCandidates:
    """Search a family for the policy that meets the constraints, whose typical sizes `(k,)` are given."""
    tuning = TUNING.multipliers

    def gap(candidate: Candidate) -> float:
        if not np.isfinite(candidate.values).all():
            return np.inf
        gaps = region.constraints.complementarity_gaps(candidate.values[1:], candidate.multiplier)
        return float(np.linalg.norm(gaps / constraint_sizes))

    central = simulate_candidate(family, family.multiplier)
    if not tuning.gap_tolerance < gap(central) < np.inf:
        return SweepCandidates(central, central, family.multiplier)

    first_response = response_by_differences(family, central, constraint_sizes)
    response = first_response
    first_target = _newton_target(central, response, region, constraint_sizes)
    target = first_target
    best = central
    for _ in range(tuning.max_trials):
        is_near = (np.abs(target - family.multiplier) <= tuning.near_perturbations * np.abs(family.perturbations)).all()
        wanted_gap = tuning.gap_tolerance if is_near else tuning.far_reduction * gap(central)
        if gap(best) <= wanted_gap or np.array_equal(target, best.multiplier):
            break

        trial = simulate_candidate(family, target)
        step = target - best.multiplier
        decrease = best.values[1:] - trial.values[1:]
        has_curvature = 0 < step @ decrease < np.inf
        if has_curvature:
            response = _bfgs_update(response, step, decrease)
        best = min(best, trial, key=gap)
        if best is trial or has_curvature:
            target = _newton_target(best, response, region, constraint_sizes)
        else:
            target = best.multiplier + step / tuning.backtrack_divisor

    if gap(best) < tuning.useful_reduction * gap(central):
        return SweepCandidates(central, best, best.multiplier, first_response)
    # Far from its own multiplier the family may be useless, though a sweep there is just what is needed.
    return SweepCandidates(central, best, first_target, first_response)


def response_by_differences(family: PolicyFamily, central: Candidate, constraint_sizes: Array) -> Array:
    """Return R from the policy of each perturbed multiplier, made symmetric and positive semidefinite."""
    decreases = [
        central.values[1:] - simulate_candidate(family, family.multiplier + perturbation).values[1:]
        for perturbation in np.diag(family.perturbations)
    ]
    response = np.nan_to_num(np.transpose(decreases) / family.perturbations, posinf=0, neginf=0)
    units = np.outer(constraint_sizes, constraint_sizes)
    eigenvalues, eigenvectors = np.linalg.eigh((response + response.T) / (2 * units))
    return (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T * units


def _newton_target(start: Candidate, response: Array, region: MultiplierTrustRegion, constraint_sizes: Array) -> Array:
    """Return the multiplier at which the linear model around `start` meets the constraints, cut back to the region."""
    # In these units the response has a diagonal of at most 1, which `multiplier_step` expects.
    min_response = TUNING.multipliers.min_response * constraint_sizes / region.sizes
    units = np.sqrt(np.maximum(response.diagonal(), min_response))
    scaled_target = multiplier_step(
        response / units / units[:, None],
        start.values[1:] / units,
        start.multiplier * units,
        region.constraints.lower / units,
        region.constraints.upper / units,
    )
    return region.truncate(scaled_target / units)


def _bfgs_update(response: Array, step: Array, decrease: Array) -> Array:
    """Return R after the update of Broyden, Fletcher, Goldfarb and Shanno, which makes R step = decrease."""
    predicted = response @ step
    predicted_curvature = step @ predicted
    updated = response + np.outer(decrease, decrease) / (step @ decrease)
    if predicted_curvature == 0:
        return updated
    return updated - np.outer(predicted, predicted) / predicted_curvature
