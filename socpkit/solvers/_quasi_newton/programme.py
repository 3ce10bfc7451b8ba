"""A quadratic programme in the steps' own Hessian, whose work is linear in the steps."""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.stages import Stages

_ITERATIONS, _GAP = 60, 1e-10  # of the interior-point method: far enough to tell which bounds hold
_TO_BOUNDARY, _CENTRING = 0.99, 0.1
_PINNED = 1e14  # the weight that holds an entry on its bound


class Soft(NamedTuple):
    """Rows that may leave their bounds, at the cost of `penalty` times half the squared distance. All are `(rows,)`."""

    penalty: Array
    prices: Array  # the slopes of that cost where the step starts, which the cost's own slope includes
    lower: Array
    upper: Array


class Step(NamedTuple):
    move: Array
    multiplier: Array  # (k,)


def best_step(stages: Stages, damping: float, slopes: Array, lower: Array, upper: Array, soft: Soft) -> Step:
    """Minimise the model of the cost, whose slope is the first of `slopes` `(1 + k, variables)`.

    `lower` and `upper` bound the variables, and then the changes in the constraints. An interior-point method finds
    which bounds hold, and a last solve puts the step exactly on those.
    """
    size, signs = slopes.shape[1], np.array([[-1.0], [1.0]])
    local, rows = size + len(soft.penalty), slopes[1:]
    lower, upper = np.insert(lower, size, soft.lower), np.insert(upper, size, soft.upper)
    finite = np.isfinite([lower, upper]) & (lower < upper)  # an equality has no interior, so it is pinned throughout
    pins, targets = np.where(lower < upper, 0.0, [np.full(len(lower), _PINNED), lower])
    ends = np.where(finite, signs * [lower, upper], 0)

    def pulled(weights: Array, pulls: Array) -> tuple[Array, Array]:
        """With each bounded quantity q charged weight q² / 2 + pull q: those quantities, and the multipliers."""
        # For a soft row, q is the point within its bounds from which its distance is taken.
        give, forces = soft.penalty / (soft.penalty + weights[size:local]), np.zeros((len(slopes), local))
        forces[:, :size] = np.vstack([-slopes[0] - pulls[:size], rows])
        forces[0, size:] = soft.prices - give * pulls[size:local]
        solved = stages.solve(np.concatenate([damping + weights[:size], give * weights[size:local]]), forces)
        free, each, held = solved[0], solved[1:], np.maximum(weights[local:], 1e-100)
        prices = np.linalg.solve(rows @ each[:, :size].T + np.diag(1 / held), rows @ free[:size] + pulls[local:] / held)
        move = free - prices @ each
        move[size:] = give * (move[size:] - pulls[size:local] / soft.penalty)
        return np.concatenate([move, rows @ move[:size]]), prices

    room = max(np.abs(slopes[0]).max(), np.maximum(lower, -upper).max(), 1e-100)
    slack = np.maximum(ends, room)
    price = room**2 / slack * finite  # so that a bound which is far off does not hold up the others
    least = _GAP * room**2 / size / soft.penalty.max(initial=1)  # a stiff row that is misjudged pulls hard
    for _ in range(_ITERATIONS * finite.any()):
        gap = (slack * price)[finite].mean()
        if not gap > least:
            break
        weights, aim = price / slack, (_CENTRING * gap / slack + price) * finite
        values = pulled(weights.sum(axis=0) + pins, (signs * (aim - weights * ends)).sum(axis=0) - pins * targets)[0]
        new_slack = np.where(finite, ends - signs * values, slack)
        changes = np.array([new_slack - slack, aim - weights * new_slack - price])
        fastest = (-changes[:, finite] / [slack[finite], price[finite]]).max()
        slack, price = [slack, price] + changes * (_TO_BOUNDARY / max(fastest, _TO_BOUNDARY))
    holds = finite & (price > slack) & (price >= price[::-1])
    targets, pins = targets + (signs * ends * holds).sum(axis=0), pins + _PINNED * holds.any(axis=0)
    values, prices = pulled(pins, -pins * targets)
    return Step(np.where(pins > 0, targets, values).clip(lower, upper)[:size], prices)
