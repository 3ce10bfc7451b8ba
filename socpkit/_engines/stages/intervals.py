"""Narrow many intervals at once, to where some monotone functions are not positive.

Each function is the *excess* of a next state over one of its limits, as a function of one control or one state. Most
are affine, or affine on either side of zero, and the secant through two points then finds the boundary at once. SciPy's
vectorised root finders would take several calls of the model for that, and do not say on which side they ended.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from socpkit._core.types import Array

Excess: TypeAlias = Callable[[Array, Array], Array]
"""From points `(count,)` and the rows to which they belong, to the value `(functions, count)` of each function."""

_MOST_ITERATIONS = 120  # enough for bisection to go from the widest interval down to rounding
_FLATNESS_PROBE = 10  # tolerances: how far past a point with no excess we look, to see whether the function is flat


def narrow(excess: Excess, lower: Array, upper: Array, tolerance: Array) -> tuple[Array, Array]:
    """Return the ends `(rows,)` of the part of each finite interval where no excess is above its tolerance.

    `tolerance` is `(functions, rows)`. A function that is too large at both ends does not narrow the interval, and
    functions that contradict each other leave a single point. The caller finds out that neither is feasible.
    """
    count = len(lower)
    points = np.stack([lower, np.clip(0, lower, upper), upper])
    values = excess(points.ravel(), np.tile(np.arange(count), 3)).reshape(-1, 3, count)
    is_outside = values > tolerance[:, None]
    functions, rows = np.nonzero(is_outside[:, 0] != is_outside[:, 2])
    if len(rows) == 0:
        return lower, upper

    # The middle point replaces the end that lies on its own side of the boundary.
    raises_lower = is_outside[functions, 0, rows]
    middle_is_outside = is_outside[functions, 1, rows]
    outer = np.where(middle_is_outside, 1, np.where(raises_lower, 0, 2))
    inner = np.where(middle_is_outside, np.where(raises_lower, 2, 0), 1)

    def own_excess(trials: Array, searches: Array) -> Array:
        return excess(trials, rows[searches])[functions[searches], np.arange(len(searches))]

    boundaries = _boundaries(
        own_excess,
        np.stack([points[inner, rows], values[functions, inner, rows]]),
        np.stack([points[outer, rows], values[functions, outer, rows]]),
        tolerance[functions, rows],
    )
    lower = lower.copy()
    upper = upper.copy()
    np.maximum.at(lower, rows[raises_lower], boundaries[raises_lower])
    np.minimum.at(upper, rows[~raises_lower], boundaries[~raises_lower])
    return np.minimum(lower, upper), upper


def _boundaries(excess: Excess, inside: Array, outside: Array, tolerance: Array) -> Array:
    """Return the last point within the tolerance, on the way from each inside point to its outside one.

    `inside` and `outside` are `(2, searches)`, with points over their excesses. The first trial is the secant's root.
    Secants and bisections then take turns. Where the inside point has no excess, it is the boundary, unless the
    function is flat there, as under a spill. One trial just beside it tells which.
    """
    boundaries = inside[0].copy()
    searches = np.arange(len(boundaries))
    for iteration in range(_MOST_ITERATIONS):
        is_on_limit = inside[1] >= -tolerance
        aim = np.where(is_on_limit, _FLATNESS_PROBE * tolerance, 0.0)
        share = (aim - inside[1]) / (outside[1] - inside[1])
        takes_secant = (share > 0) & (share < 1)
        if iteration > 0:
            takes_secant &= ~is_on_limit & (iteration % 2 == 1)
        points = inside[0] + np.where(takes_secant, share, 0.5) * (outside[0] - inside[0])
        trial = np.stack([points, excess(points, searches)])

        is_inside = ~(trial[1] > tolerance)
        is_done = np.where(is_on_limit, takes_secant & ~is_inside, is_inside & (trial[1] >= -tolerance))
        is_done |= (points == inside[0]) | (points == outside[0])
        inside = np.where(is_inside, trial, inside)
        boundaries[searches] = inside[0]
        if is_done.all():
            break
        goes_on = ~is_done
        outside = np.where(is_inside, outside, trial)[:, goes_on]
        inside = inside[:, goes_on]
        searches = searches[goes_on]
        tolerance = tolerance[goes_on]
    return boundaries
