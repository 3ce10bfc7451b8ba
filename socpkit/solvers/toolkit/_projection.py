"""Projection onto a box and linear constraints together, through its small dual problem in the multipliers."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from socpkit._core.types import Array
from socpkit.solvers._task.constraints import complementarity_gaps

_DAMPING = 1e-10
_ITERATIONS = 50


def multiplier_step(response: Array, values: Array, multiplier: Array, lower: Array, upper: Array) -> Array:
    """The μ that meets the bounds, with complementary slackness, if c(μ) = values - response (μ - multiplier).

    `response` `(k, k)` is symmetric and positive semidefinite, with entries up to about 1. Each μ splits into a part
    for either bound, which makes this a non-negative least-squares problem. For one upper bound, it is the paper's
    formula max(c - δ, 0) / response.
    """
    if len(values) == 1:  # the usual case, at a twentieth of the cost
        slope, value, price, low, high = (part.item() for part in (response, values, multiplier, lower, upper))
        unpriced, damping = value + slope * price, _DAMPING * max(1.0, slope)
        over, under = unpriced - high + damping * max(price, 0), low - unpriced + damping * max(-price, 0)
        return np.array([max(over, 0) - max(under, 0)]) / (slope + damping)
    sides = np.hstack([np.eye(len(values)), -np.eye(len(values))])
    bounds, priced = np.concatenate([upper, -lower]), np.zeros(len(values))
    held = (sides.T @ multiplier > 0) & np.isfinite(bounds)
    # A side takes part only once it is broken, since one far away would drown the others in rounding.
    while True:
        if held.any():
            priced = _priced(response, values, multiplier, sides[:, held], bounds[held])
        broken = ~held & (sides.T @ (values - response @ (priced - multiplier)) > bounds)
        if not broken.any():
            return priced
        held |= broken


def _priced(response: Array, values: Array, multiplier: Array, sides: Array, bounds: Array) -> Array:
    damping = _DAMPING * max(1.0, response.trace())
    linear = sides.T @ (values + response @ multiplier) - bounds + damping * np.maximum(sides.T @ multiplier, 0)
    factor = np.linalg.cholesky(sides.T @ response @ sides + damping * np.eye(len(bounds)))
    target = linalg.solve_triangular(factor, linear, lower=True, check_finite=False)
    size = np.abs(target).max() or 1.0
    return sides @ optimize.nnls(factor.T, target / size, maxiter=100 * len(bounds))[0] * size


class Projection(NamedTuple):
    point: Array
    multiplier: Array
    consistent: bool  # whether any point of the box meets the constraints


def project(target: Array, box: tuple[Array, Array], rows: Array, lower: Array, upper: Array) -> Projection:
    """The point x of the box nearest to `target` with lower ≤ rows @ x ≤ upper, which is clip(target - μ @ rows)."""
    norms, possible = np.sqrt(np.vecdot(rows, rows)), True
    if not (moving := norms > 0).all():
        possible = bool((moving | ((lower <= 0) & (upper >= 0))).all())
        lower, upper, norms = np.where(moving, lower, -np.inf), np.where(moving, upper, np.inf), norms + (norms == 0)
    rows, lower, upper = rows / norms[:, None], lower / norms, upper / norms
    size = np.sqrt(target @ target) + np.maximum(lower, -upper).max(initial=0)

    def point(multiplier: Array) -> Array:
        return (target - multiplier @ rows).clip(*box)

    def slope(share: float, start: Array, step: Array, price: float) -> float:
        return float(step @ rows @ point(start + share * step) - price)

    def support(multiplier: Array) -> float:
        return float(multiplier @ np.where(multiplier > 0, upper, np.where(multiplier < 0, lower, 0)))

    multiplier, x = np.zeros(len(rows)), target.clip(*box)
    for _ in range(_ITERATIONS):
        miss = np.abs(complementarity_gaps(values := rows @ x, multiplier, lower, upper)).max(initial=0)
        if miss <= 1e-11 * size or np.abs(multiplier).max() > 1e9 * size:
            break
        free = rows * (inside := (x > box[0]) & (x < box[1]))
        moved = point(proposal := multiplier_step(free @ free.T, values, multiplier, lower, upper))
        if ((moved != x) > inside).any():  # entries left their bounds, so the dual may peak before the step's end
            line = multiplier, proposal - multiplier, support(proposal) - support(multiplier)
            if slope(1, *line) < -1e-9 * miss * np.abs(line[1]).max() and slope(0, *line) > 0:
                share = optimize.brentq(slope, 0, 1, line, xtol=1e-30, maxiter=200, disp=False)
                moved = point(proposal := multiplier + share * line[1])
        if (proposal == multiplier).all():
            break
        multiplier, x = proposal, moved
    return Projection(x, multiplier / norms, possible and bool(miss <= 1e-5 * size))


def projected_descent(
    slopes: Array, box: tuple[Array, Array], gaps: list[Array], movable: Array, levels: Array
) -> Projection:
    """The step against the cost's slope, `slopes[0]`, that keeps to the box and to the linearised constraints.

    `gaps` holds their distances to the lower and upper bounds. One that is not `movable` may miss by rounding.
    """
    give = np.where(movable, 0, 1e-7 * levels)
    return project(-slopes[0], box, slopes[1:] * movable[:, None], gaps[0] - give, gaps[1] + give)
