"""The quadratic programme of one stagewise iteration, solved with work that is linear in the time steps.

With the Hessian H of a `StageModel`, the programme is to find the step s that minimises

    g·s + s (H + damping) s / 2 + Σ penalty * (distance of a row from its bounds)² / 2,

within bounds on s and on the changes A s of the k constraints on totals. The *rows* are those of the path constraint.

Three kinds of *quantity* have bounds, and are held in one vector in this order: the variables s, a slack for each row,
and A s. A row's slack is the point within its bounds from which its distance is taken. A primal-dual interior-point
method finds which bounds are active. Each of its iterations replaces the bounds by a quadratic in each quantity, which
keeps H banded. A last solve then puts the step exactly on the active bounds.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.stage_model import StageModel
from socpkit.solvers._quasi_newton.tuning import TUNING

_SIDES = np.array([[-1.0], [1.0]])  # turns a lower and an upper bound on q into side * q <= limit
_LEAST_DIVISOR = 1e-100


class PenalisedRows(NamedTuple):
    """Rows that may leave their bounds, at the cost of `penalty` times half the squared distance. All are `(rows,)`."""

    penalty: Array
    slopes: Array  # of that cost where the step starts. The gradient g already includes them
    lower: Array  # of the change in each row
    upper: Array


def solve_quadratic_programme(
    model: StageModel, damping: float, gradients: Array, lower: Array, upper: Array, rows: PenalisedRows
) -> tuple[Array, Array]:
    """Return the best step `(variables,)`, and the multipliers `(k,)` of the constraints on totals.

    `gradients` `(1 + k, variables)` holds g and then A. `lower` and `upper` `(variables + k,)` bound s and then A s.
    """
    pin_weight = TUNING.stagewise.pin_weight
    variables = gradients.shape[1]
    lower = np.insert(lower, variables, rows.lower)
    upper = np.insert(upper, variables, rows.upper)
    has_interior = lower < upper  # an equality has none, so it is pinned throughout
    is_bounded = np.isfinite([lower, upper]) & has_interior
    programme = _StageProgramme(
        model=model,
        damping=damping,
        gradients=gradients,
        rows=rows,
        is_bounded=is_bounded,
        limits=np.where(is_bounded, _SIDES * [lower, upper], 0),
        pins=np.where(has_interior, 0.0, pin_weight),
        targets=np.where(has_interior, 0.0, lower),
    )
    size = max(np.abs(gradients[0]).max(), np.maximum(lower, -upper).max(), _LEAST_DIVISOR)
    is_active = programme.find_active_bounds(size)

    targets = programme.targets + np.where(is_active, _SIDES * programme.limits, 0.0).sum(axis=0)
    pins = np.where(is_active.any(axis=0), pin_weight, programme.pins)
    quantities, multiplier = programme.minimise_with_quadratics(pins, -pins * targets)
    return np.where(pins > 0, targets, quantities).clip(lower, upper)[:variables], multiplier


class _StageProgramme(NamedTuple):
    """The programme, with its bounds as inequalities. An axis of length 2 holds the lower and the upper side."""

    model: StageModel
    damping: float
    gradients: Array  # (1 + k, variables)
    rows: PenalisedRows
    is_bounded: Array  # (2, quantities): which inequalities exist
    limits: Array  # (2, quantities): their right sides
    pins: Array  # (quantities,): the weights that hold the equalities
    targets: Array  # (quantities,): the values of the equalities

    def find_active_bounds(self, size: float) -> Array:
        """Return which bounds `(2, quantities)` are active. `size` is the step's likely size, from which to start."""
        tuning = TUNING.stagewise
        is_bounded = self.is_bounded
        if not is_bounded.any():
            return is_bounded
        slack = np.maximum(self.limits, size)
        dual = np.where(is_bounded, size**2 / slack, 0.0)  # so that a bound which is far off does not delay the others
        # A stiff row that is misjudged would move the step far.
        least_gap = tuning.duality_gap * size**2 / self.gradients.shape[1] / self.rows.penalty.max(initial=1)
        for _ in range(tuning.interior_iterations):
            gap = (slack * dual)[is_bounded].mean()
            if not gap > least_gap:
                break

            # Take Newton's step towards slack * dual = centring * gap. The new dual is linear in the new slack.
            weights = dual / slack
            dual_at_no_slack = np.where(is_bounded, tuning.centring * gap / slack + dual, 0.0)
            slopes = (_SIDES * (dual_at_no_slack - weights * self.limits)).sum(axis=0) - self.pins * self.targets
            quantities, _ = self.minimise_with_quadratics(weights.sum(axis=0) + self.pins, slopes)
            new_slack = np.where(is_bounded, self.limits - _SIDES * quantities, slack)
            slack_change = new_slack - slack
            dual_change = dual_at_no_slack - weights * new_slack - dual

            # Stop short of where a slack or a dual would reach zero.
            fastest_fall = np.maximum(
                -slack_change[is_bounded] / slack[is_bounded], -dual_change[is_bounded] / dual[is_bounded]
            ).max()
            length = tuning.to_boundary / max(fastest_fall, tuning.to_boundary)
            slack = slack + slack_change * length
            dual = dual + dual_change * length
        return is_bounded & (dual > slack) & (dual >= dual[::-1])

    def minimise_with_quadratics(self, weights: Array, slopes: Array) -> tuple[Array, Array]:
        """Minimise with weight * q² / 2 + slope * q added for each quantity q, in place of its bounds.

        Return the quantities, and the multipliers `(k,)` of the constraints on totals.
        """
        variables = self.gradients.shape[1]
        of_variables = slice(variables)
        of_rows = slice(variables, variables + len(self.rows.penalty))
        of_totals = slice(of_rows.stop, None)
        cost_gradient = self.gradients[0]
        constraint_gradients = self.gradients[1:]

        # Eliminate each row's slack, which follows this share of the row's change.
        follows = self.rows.penalty / (self.rows.penalty + weights[of_rows])
        diagonal = np.concatenate([self.damping + weights[of_variables], follows * weights[of_rows]])
        right_sides = np.zeros((len(self.gradients), of_rows.stop))
        right_sides[0, of_variables] = -cost_gradient - slopes[of_variables]
        right_sides[0, of_rows] = self.rows.slopes - follows * slopes[of_rows]
        right_sides[1:, of_variables] = constraint_gradients
        solutions = self.model.solve(diagonal, right_sides)
        unconstrained = solutions[0]
        responses = solutions[1:]

        # The constraints on totals are dense, so they enter through their small Schur complement.
        total_weights = np.maximum(weights[of_totals], _LEAST_DIVISOR)
        schur = constraint_gradients @ responses[:, of_variables].T + np.diag(1 / total_weights)
        excess = constraint_gradients @ unconstrained[of_variables] + slopes[of_totals] / total_weights
        multiplier = np.linalg.solve(schur, excess)

        changes = unconstrained - multiplier @ responses
        changes[of_rows] = follows * (changes[of_rows] - slopes[of_rows] / self.rows.penalty)
        return np.concatenate([changes, constraint_gradients @ changes[of_variables]]), multiplier
