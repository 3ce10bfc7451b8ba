"""Project a point onto a box and a few linear constraints together.

The problem is to minimise |x - target|² / 2 over a box, subject to lower <= A x <= upper. There are many variables and
only k constraints, so it is solved through its dual. For multipliers μ, the best point of the box is

    x(μ) = clip(target - μ A).

While the same entries stay on their bounds, A x(μ) is linear in μ. `multiplier_step` solves that linear model for μ,
and `project` repeats it, which is Newton's method on the dual. Gradient projection takes its steps in this way, and
`ScheduleScaling` uses the same step to measure optimality.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from socpkit._core.types import Array
from socpkit.solvers._task.constraints import complementarity_gaps


class ProjectionTuning(NamedTuple):
    """The tolerances of the projection. The *problem's size* is |target| plus the distance to the farthest constraint.

    Attributes
    ----------
    damping : float
        The weight of a proximal term on the multipliers, which keeps dependent constraints solvable.
    iterations : int
        The most Newton steps. A few are usual.
    gap_tolerance : float
        The share of the problem's size to which the constraints are met.
    consistent_gap : float
        If a larger share remains at the end, no point of the box meets the constraints.
    diverged_multiplier : float
        A multiplier of this many times the problem's size shows the same, and ends the iteration.
    overshoot : float
        The dual's slope at the end of a step, relative to the gap, below which a line search is not worth its cost.
    immovable_slack : float
        The share of its size by which a constraint that nothing can move may miss its bound through rounding.
    """

    damping: float = 1e-10
    iterations: int = 50
    gap_tolerance: float = 1e-11
    consistent_gap: float = 1e-5
    diverged_multiplier: float = 1e9
    overshoot: float = 1e-9
    immovable_slack: float = 1e-7


TUNING = ProjectionTuning()


def multiplier_step(response: Array, values: Array, multiplier: Array, lower: Array, upper: Array) -> Array:
    """Return the multipliers that meet the bounds, if the constraints respond to them linearly.

    The model is ``c(μ) = values - response @ (μ - multiplier)``. The result satisfies complementary slackness: it is
    positive only where c is on its upper bound, and negative only where c is on its lower bound.

    Parameters
    ----------
    response : ndarray, shape (k, k)
        How fast each constraint falls as each multiplier rises. It must be symmetric and positive semidefinite, and
        scaled so that its entries are at most about 1.
    values, multiplier : ndarray, shape (k,)
        The constraints' values, and the multipliers at which they have those values.
    lower, upper : ndarray, shape (k,)
        The bounds, which may be infinite.

    Returns
    -------
    ndarray, shape (k,)
        The new multipliers. They are huge if no multipliers can meet the bounds.

    Examples
    --------
    >>> import numpy as np
    >>> from socpkit.solvers.toolkit import multiplier_step
    >>> response, values = np.diag([0.5, 1.0]), np.array([3.0, 0.5])
    >>> multiplier_step(response, values, np.zeros(2), lower=np.zeros(2), upper=np.ones(2)).round(6).tolist()
    [4.0, 0.0]
    """
    k = len(values)
    if k == 1:  # the usual case, at a twentieth of the cost
        return _single_multiplier(response.item(), values.item(), multiplier.item(), lower.item(), upper.item())

    # Write the 2 k sides of the bounds as sides.T @ c <= limits, each with a multiplier that cannot be negative.
    sides = np.hstack([np.eye(k), -np.eye(k)])
    limits = np.concatenate([upper, -lower])
    included = (sides.T @ multiplier > 0) & np.isfinite(limits)
    new_multiplier = np.zeros(k)
    # A side is included only once it is violated, since one far away would drown the others in rounding.
    while True:
        if included.any():
            new_multiplier = _multipliers_of_sides(response, values, multiplier, sides[:, included], limits[included])
        new_values = values - response @ (new_multiplier - multiplier)
        violated = ~included & (sides.T @ new_values > limits)
        if not violated.any():
            return new_multiplier
        included |= violated


def _single_multiplier(response: float, value: float, multiplier: float, lower: float, upper: float) -> Array:
    """Return `multiplier_step` for one constraint. Under an upper bound it is max(c(0) - upper, 0) / response."""
    value_at_zero = value + response * multiplier
    damping = TUNING.damping * max(1.0, response)
    excess = value_at_zero - upper + damping * max(multiplier, 0)
    shortfall = lower - value_at_zero + damping * max(-multiplier, 0)
    return np.array([max(excess, 0) - max(shortfall, 0)]) / (response + damping)


def _multipliers_of_sides(response: Array, values: Array, multiplier: Array, sides: Array, limits: Array) -> Array:
    """Return the multipliers `(k,)` that enforce only the given sides.

    The sides' own multipliers ν >= 0 minimise ν Q ν / 2 - b ν. With Q = L Lᵀ, that is the non-negative least-squares
    problem |Lᵀ ν - L⁻¹ b|.
    """
    damping = TUNING.damping * max(1.0, response.trace())
    b = sides.T @ (values + response @ multiplier) - limits + damping * np.maximum(sides.T @ multiplier, 0)
    factor = np.linalg.cholesky(sides.T @ response @ sides + damping * np.eye(len(limits)))
    target = linalg.solve_triangular(factor, b, lower=True, check_finite=False)
    size = np.abs(target).max()
    if size == 0:
        size = 1.0
    side_multipliers, _ = optimize.nnls(factor.T, target / size, maxiter=100 * len(limits))
    return sides @ side_multipliers * size


class Projection(NamedTuple):
    """The result of `project`.

    Attributes
    ----------
    point : ndarray, shape (variables,)
        The nearest point, which is ``clip(target - multiplier @ rows)``.
    multiplier : ndarray, shape (k,)
        The multipliers: positive on an upper bound, and negative on a lower one.
    consistent : bool
        Whether any point of the box meets the constraints. If not, the multipliers mean nothing.
    """

    point: Array
    multiplier: Array
    consistent: bool


def project(target: Array, box: tuple[Array, Array], rows: Array, lower: Array, upper: Array) -> Projection:
    """Return the point x of a box that is nearest to `target`, among those with ``lower <= rows @ x <= upper``.

    The work is linear in the number of variables, so this suits many variables and few constraints.

    Parameters
    ----------
    target : ndarray, shape (variables,)
        The point to project.
    box : tuple of two ndarray, shape (variables,)
        The lower and upper bounds of x, which may be infinite.
    rows : ndarray, shape (k, variables)
        The coefficients of the linear constraints.
    lower, upper : ndarray, shape (k,)
        Their bounds, which may be infinite or equal.

    Returns
    -------
    Projection

    Examples
    --------
    Project onto the simplex, where the entries are not negative and add up to 1.

    >>> import numpy as np
    >>> from socpkit.solvers.toolkit import project
    >>> box = np.zeros(3), np.full(3, np.inf)
    >>> result = project(np.array([1.0, 0.5, -1.0]), box, np.ones((1, 3)), np.ones(1), np.ones(1))
    >>> result.point.round(6).tolist()
    [0.75, 0.25, 0.0]
    """
    norms = np.sqrt(np.vecdot(rows, rows))
    is_nonzero = norms > 0
    zero_rows_hold = True
    if not is_nonzero.all():
        zero_rows_hold = bool((is_nonzero | ((lower <= 0) & (upper >= 0))).all())
        lower = np.where(is_nonzero, lower, -np.inf)
        upper = np.where(is_nonzero, upper, np.inf)
        norms = np.where(norms == 0, 1.0, norms)

    dual = _ProjectionDual(target, box, rows / norms[:, None], lower / norms, upper / norms)
    x, multiplier, consistent = dual.maximise()
    return Projection(x, multiplier / norms, zero_rows_hold and consistent)


class _ProjectionDual(NamedTuple):
    """The dual of a projection whose rows have unit length. The fields are the arguments of `project`."""

    target: Array
    box: tuple[Array, Array]
    rows: Array
    lower: Array
    upper: Array

    def maximise(self) -> Projection:
        """Take Newton steps in the multipliers, until the constraints hold or plainly cannot."""
        size = np.sqrt(self.target @ self.target) + np.maximum(self.lower, -self.upper).max(initial=0)
        multiplier = np.zeros(len(self.rows))
        x = self.target.clip(*self.box)
        for _ in range(TUNING.iterations):
            values = self.rows @ x
            gap = np.abs(complementarity_gaps(values, multiplier, self.lower, self.upper)).max(initial=0)
            if gap <= TUNING.gap_tolerance * size or np.abs(multiplier).max() > TUNING.diverged_multiplier * size:
                break

            is_free = (x > self.box[0]) & (x < self.box[1])
            free_rows = np.where(is_free, self.rows, 0.0)
            new_multiplier = multiplier_step(free_rows @ free_rows.T, values, multiplier, self.lower, self.upper)
            new_x = self._point(new_multiplier)
            if ((new_x != x) & ~is_free).any():  # entries left their bounds, so the dual may peak before the step ends
                new_multiplier, new_x = self._line_search(multiplier, new_multiplier, new_x, gap)
            if (new_multiplier == multiplier).all():
                break
            multiplier = new_multiplier
            x = new_x
        return Projection(x, multiplier, bool(gap <= TUNING.consistent_gap * size))

    def _point(self, multiplier: Array) -> Array:
        return (self.target - multiplier @ self.rows).clip(*self.box)

    def _bounds_term(self, multiplier: Array) -> float:
        """Return the sum of each multiplier times the bound that its sign makes active."""
        active_bounds = np.where(multiplier > 0, self.upper, np.where(multiplier < 0, self.lower, 0))
        return float(multiplier @ active_bounds)

    def _line_search(self, start: Array, end: Array, x_at_end: Array, gap: float) -> tuple[Array, Array]:
        """Return the multipliers between `start` and `end` at which the dual is greatest, and their point."""
        step = end - start
        bounds_change = self._bounds_term(end) - self._bounds_term(start)

        def slope(share: float) -> float:
            return float(step @ self.rows @ self._point(start + share * step) - bounds_change)

        if not (slope(1) < -TUNING.overshoot * gap * np.abs(step).max() and slope(0) > 0):
            return end, x_at_end
        best = start + optimize.brentq(slope, 0, 1, xtol=1e-30, maxiter=200, disp=False) * step
        return best, self._point(best)


def projected_descent(
    gradients: Array, box: tuple[Array, Array], room: tuple[Array, Array], movable: Array, sizes: Array
) -> Projection:
    """Return the step against the cost's gradient, projected onto a box and the linearised constraints.

    `gradients` is `(1 + k, variables)`, with the cost's first. `box` bounds the step, and `room` bounds the changes
    `(k,)` of the constraints. A constraint that is not `movable` has only rounding for a gradient. So that is dropped,
    and the constraint may miss by a tiny share of its typical size in `sizes`.
    """
    slack = np.where(movable, 0, TUNING.immovable_slack * sizes)
    rows = np.where(movable[:, None], gradients[1:], 0.0)
    return project(-gradients[0], box, rows, room[0] - slack, room[1] + slack)
