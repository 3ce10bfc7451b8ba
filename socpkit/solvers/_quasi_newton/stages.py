"""A Hessian with the structure of the time steps, and quadratic programmes in it whose work is linear in them.

Over a long horizon each control moves all the later states, and the condition grows as the square of the steps. A
quasi-Newton method would need thousands of iterations to learn that. Here it is read off the steps themselves.
"""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import linalg

from socpkit._core.types import Array
from socpkit.solvers._task.task import Task

WIDEST = 24  # 2 n + m: the work for each step grows as the cube of this
_ROWS = 1024  # in a call for one step: fewer would take as long, and miss the walls that few paths touch
_NUDGE = 1e-4  # of an input's size
_ITERATIONS, _GAP = 60, 1e-10  # of the interior-point method: far enough to tell which bounds hold
_TO_BOUNDARY = 0.99
_PINNED = 1e14  # the weight that holds an entry on its bound


@attrs.frozen(eq=False)
class Stages:
    """The optimality conditions of the linear-quadratic model, as a band matrix in (y, u, p) of each step in turn."""

    _band: Array
    _controls: Array  # their places

    @classmethod
    def at(cls, task: Task, control: Array, multiplier: Array, unit: Array, scale: float) -> "Stages":
        """For the Lagrangian over `scale`, with the controls in the `unit` `(steps, m)`."""
        (hessians, jacobians), (steps, m), sizes = _expansions(task, control, multiplier), unit.shape, task.sizes[0]
        units, n = np.hstack([np.tile(sizes, (steps, 1)), unit]), len(sizes)
        hessians = np.nan_to_num(hessians * units[:, None] * units[..., None] / scale, posinf=0, neginf=0)
        blocks, width = np.zeros((steps, 2 * n + m, 2 * n + m)), 2 * n + m
        blocks[:, : n + m, : n + m] = _convex(hessians)
        blocks[:, n + m :, : n + m] = np.nan_to_num(jacobians * units[:, None] / sizes[:, None], posinf=0, neginf=0)
        blocks[:, : n + m, n + m :] = blocks[:, n + m :, : n + m].swapaxes(1, 2)
        for step, fixed in ((0, np.arange(n)), (-1, np.arange(n + m, width))):  # the first states, the last costates
            blocks[step, fixed], blocks[step, :, fixed] = 0, 0
            blocks[step, fixed, fixed] = 1
        band, (rows, columns) = np.zeros((2 * width - 1, steps, width)), np.indices((width, width))
        band[width - 1 + rows - columns, :, columns] = blocks.transpose(1, 2, 0)
        band[width - 1 - n, 1:, :n] = band[width - 1 + n, :-1, n + m :] = -1
        return cls(band.reshape(len(band), -1), (width * np.arange(steps)[:, None] + np.arange(n, n + m)).ravel())

    def solve(self, diagonal: Array, vectors: Array) -> Array:
        """The inverse of the Hessian plus a `diagonal`, times each of the `vectors` `(any, variables)`."""
        band, reach = self._band.copy(), len(self._band) // 2
        band[reach, self._controls] += diagonal
        given = np.zeros((band.shape[1], len(vectors)))
        given[self._controls] = vectors.T
        return linalg.solve_banded((reach, reach), band, given, True, True, check_finite=False)[self._controls].T


def _expansions(task: Task, control: Array, multiplier: Array) -> tuple[Array, Array]:
    """Each step's mean Hessian of the Hamiltonian `(steps, n + m, n + m)`, and Jacobian `(steps, n, n + m)`."""
    sizes, n = np.concatenate(task.sizes), len(task.sizes[0])
    paths = task.simulate(control, first=_ROWS // (1 + len(sizes) + n))
    count, size = len(paths.totals), len(sizes)
    inward = np.hstack(
        [np.ones((len(control), n)), np.where(control + _NUDGE * sizes[n:] < task.control_bounds[1], 1, -1)]
    )
    nudges, costate = _NUDGE * sizes * inward, np.zeros((n, 1, count))
    # Variants of the paths: as they are, with each input nudged, and with each costate turned. Rows run last.
    moves, turns = np.eye(size, 1 + size + n, 1)[..., None], np.eye(n, 1 + size + n, 1 + size)[..., None]
    means, scales = np.empty((len(control), size, 1 + size + n)), np.empty(len(control))
    x = np.empty((size, 1 + size + n, count))
    for index in reversed(range(len(control))):
        x[:n], x[n:] = paths.states[index].T[:, None], control[index, :, None, None]
        x += moves * nudges[index, :, None, None]
        scales[index], points = np.abs(costate).max() or 1.0, x.reshape(size, -1).T
        increments, later = np.tile(paths.increments[index].T, x.shape[1]), costate + scales[index] * turns
        dy, du = task.step_gradients(
            index, points[:, :n], points[:, n:], increments.T, later.reshape(n, -1).T, multiplier
        )
        slopes = np.concatenate([dy.T, du.T]).reshape(x.shape)
        costate, means[index] = slopes[:n, :1], slopes.sum(axis=2) / count
    changes = (means[..., 1:] - means[..., :1]).swapaxes(1, 2)
    hessians, jacobians = changes[:, :size] / nudges[..., None], changes[:, size:] / scales[:, None, None]
    return (hessians + hessians.swapaxes(1, 2)) / 2, jacobians


def _convex(hessians: Array) -> Array:
    """Without their negative curvature, in the units in which each has ones on its diagonal."""
    roots = np.sqrt(np.abs(np.einsum("sii->si", hessians)) + 1e-8 * np.abs(hessians).max(axis=2) + 1e-150)
    values, vectors = np.linalg.eigh(hessians / (units := roots[:, None] * roots[..., None]))
    return units * (vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2))


class Step(NamedTuple):
    move: Array
    multiplier: Array  # (k,)


def best_step(stages: Stages, damping: float, slopes: Array, lower: Array, upper: Array) -> Step:
    """Minimise the model of the cost, whose slope is the first of `slopes` `(1 + k, variables)`.

    `lower` and `upper` bound the variables, and then the changes in the constraints. An interior-point method finds
    which bounds hold, and a last solve puts the step exactly on those.
    """
    size, signs = slopes.shape[1], np.array([[-1.0], [1.0]])
    finite = np.isfinite([lower, upper])
    ends = np.where(finite, signs * [lower, upper], 0)

    def pulled(weights: Array, pulls: Array) -> tuple[Array, Array]:
        """With each bounded quantity q charged weight q² / 2 + pull q: those quantities, and the multipliers."""
        solved = stages.solve(damping + weights[:size], np.vstack([-slopes[0] - pulls[:size], slopes[1:]]))
        rows, free, each, held = slopes[1:], solved[0], solved[1:], np.maximum(weights[size:], 1e-100)
        prices = np.linalg.solve(rows @ each.T + np.diag(1 / held), rows @ free + pulls[size:] / held)
        return np.r_[move := free - prices @ each, rows @ move], prices

    room = max(np.abs(slopes[0]).max(), np.maximum(lower, -upper).max(), 1e-100)
    slack, price = np.maximum(ends, room), room * finite
    for _ in range(_ITERATIONS * finite.any()):
        gap = (slack * price)[finite].mean()
        if not gap > _GAP * room**2 / size:
            break
        weights, aim = price / slack, (0.1 * gap / slack + price) * finite
        values = pulled(weights.sum(axis=0), (signs * (aim - weights * ends)).sum(axis=0))[0]
        new_slack = np.where(finite, ends - signs * values, slack)
        changes = np.array([new_slack - slack, aim - weights * new_slack - price])
        fastest = (-changes[:, finite] / [slack[finite], price[finite]]).max()
        slack, price = [slack, price] + changes * (_TO_BOUNDARY / max(fastest, _TO_BOUNDARY))
    holds = finite & (price > slack) & (price >= price[::-1])
    targets, pins = (signs * ends * holds).sum(axis=0), np.where(holds.any(axis=0), _PINNED, 0.0)
    values, prices = pulled(pins, -pins * targets)
    return Step(np.where(pins > 0, targets, values).clip(lower, upper)[:size], prices)
