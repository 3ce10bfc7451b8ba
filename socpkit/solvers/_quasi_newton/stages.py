"""A Hessian with the structure of the time steps.

Over a long horizon each control moves all the later states, and the condition grows as the square of the steps. A
quasi-Newton method would need thousands of iterations to learn that. Here it is read off the steps themselves.
"""

import attrs
import numpy as np
from scipy import linalg

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.rows import Sides, corrected
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import measure_gains

WIDEST = 24  # 2 n + m: the work for each step grows as the cube of this
WIDEST_WITH_ROWS = 100  # whose penalty leaves the other optimisers far slower still
_ROWS = 1024  # in a call for one step: fewer would take as long, and miss the walls that few paths touch
_NUDGE = 1e-4  # of an input's size


@attrs.frozen(eq=False)
class Stages:
    """The optimality conditions of the linear-quadratic model, as a band matrix in (y, u, p) of each step in turn."""

    _band: Array
    _controls: Array  # (steps, m): their places
    _rows: Array  # (steps, 2 j, n + m): the slopes of the path constraints at both ends of each step, in (y, u)
    _present: Array  # the places among those of the task's rows
    row_units: Array  # (rows,): in which each row weighs about as a variable does

    @classmethod
    def at(cls, task: Task, control: Array, multiplier: Array, prices: Array, unit: Array, scale: float) -> "Stages":
        """For the Lagrangian over `scale`, with the controls in the `unit` `(steps, m)`, and the rows at `prices`."""
        hessians, jacobians, rows = _expansions(task, control, multiplier, prices)
        path, (steps, m), sizes, row_units = task.path, unit.shape, task.sizes[0], np.zeros(0)
        present = path.by_side(np.arange(len(path))) + (path.sides - np.arange(len(path.sides)))[:, None] * path.columns
        if path.penalty is not None:
            rows, jacobians, gradients = corrected(task, control, prices, rows, jacobians)
            reach = np.sqrt(np.square(gradients * unit).sum(axis=(1, 2)))
            reach = np.where(reach > 0, reach, np.sqrt(scale / path.by_side(path.penalty).sum(axis=0)))
            for axis in (1, 2):
                hessians = np.insert(hessians, [len(sizes)] * len(reach), 0, axis=axis)
            sizes, row_units = np.r_[sizes, reach], np.resize(reach, len(path)) / np.sqrt(path.shares)
        units, n = np.hstack([np.tile(sizes, (steps, 1)), unit]), len(sizes)
        rows = np.nan_to_num(rows.reshape(steps, -1, n + m) * units[:, None], posinf=0, neginf=0)
        rows.reshape(-1, n + m)[present.ravel()] /= row_units[:, None]
        rows[0, :, :n] = 0
        hessians = np.nan_to_num(hessians * units[:, None] * units[..., None] / scale, posinf=0, neginf=0)
        blocks, width = np.zeros((steps, 2 * n + m, 2 * n + m)), 2 * n + m
        blocks[:, : n + m, : n + m] = _convex(hessians)
        blocks[:, n + m :, : n + m] = np.nan_to_num(jacobians * units[:, None] / sizes[:, None], posinf=0, neginf=0)
        blocks[:, : n + m, n + m :] = blocks[:, n + m :, : n + m].swapaxes(1, 2)
        for step, fixed in ((0, np.arange(n)), (-1, np.arange(n + m, width))):  # the first states, the last costates
            blocks[step, fixed], blocks[step, :, fixed] = 0, 0
            blocks[step, fixed, fixed] = 1
        band, (down, across) = np.zeros((2 * width - 1, steps, width)), np.indices((width, width))
        band[width - 1 + down - across, :, across] = blocks.transpose(1, 2, 0)
        band[width - 1 - n, 1:, :n] = band[width - 1 + n, :-1, n + m :] = -1
        controls = width * np.arange(steps)[:, None] + np.arange(n, n + m)
        return cls(band.reshape(len(band), -1), controls, rows, present.ravel(), row_units)

    def solve(self, weights: Array, forces: Array) -> Array:
        """How the variables and then the rows move under each of the `forces` `(any, variables + rows)` on them.

        Each is also held back by a spring, whose stiffness is among the `weights`.
        """
        band, reach, size = self._band.copy(), len(self._band) // 2, self._controls.size
        (steps, _, inputs), controls = self._rows.shape, self._controls.ravel()
        band[reach, controls] += weights[:size]
        given = np.zeros((band.shape[1], len(forces)))
        given[controls] = forces[:, :size].T
        if len(self._present):
            on_rows, across = np.zeros((*self._rows.shape[:2], 1 + len(forces))), self._rows.swapaxes(1, 2)
            on_rows.reshape(-1, 1 + len(forces))[self._present] = np.vstack([weights, forces]).T[size:]
            rows, columns = np.indices((inputs, inputs))
            springs = across @ (on_rows[..., :1] * self._rows)
            band.reshape(len(band), steps, -1)[reach + rows - columns, :, columns] += springs.transpose(1, 2, 0)
            given.reshape(steps, -1, len(forces))[:, :inputs] += across @ on_rows[..., 1:]
        solved = linalg.solve_banded((reach, reach), band, given, True, True, check_finite=False)
        moved = self._rows @ solved.reshape(steps, -1, len(forces))[:, :inputs]
        return np.vstack([solved[controls], moved.reshape(-1, len(forces))[self._present]]).T


def _expansions(task: Task, control: Array, multiplier: Array, prices: Array) -> tuple[Array, Array, Array]:
    """Each step's mean Hessian of the Hamiltonian `(steps, n + m, n + m)`, and Jacobian `(steps, n, n + m)`.

    Then the slopes `(steps, 2, j, n + m)` of the path constraints at its start and its end.
    """
    sizes, n = np.concatenate(task.sizes), len(task.sizes[0])
    paths = task.simulate(control, first=_ROWS // (1 + len(sizes) + n))
    count, size, factors = len(paths.totals), len(sizes), measure_gains(task, paths)
    of_cost = factors[0] or 1.0
    multiplier = multiplier * factors[1 : 1 + len(multiplier)] / of_cost
    inward = np.hstack(
        [np.ones((len(control), n)), np.where(control + _NUDGE * sizes[n:] < task.control_bounds[1], 1, -1)]
    )
    nudges, costate = _NUDGE * sizes * inward, np.zeros((n, 1, count))
    sides = Sides.at(task, paths, prices / of_cost, nudges)
    # Variants of the paths: as they are, with each input nudged, and with each costate turned. Rows run last.
    moves, turns = np.eye(size, 1 + size + n, 1)[..., None], np.eye(n, 1 + size + n, 1 + size)[..., None]
    means, scales = np.empty((len(control), size, 1 + size + n)), np.empty(len(control))
    x = np.empty((size, 1 + size + n, count))
    for index in reversed(range(len(control))):
        costate = costate + sides.kicks[index, 1, :, None]
        x[:n], x[n:] = paths.states[index].T[:, None], control[index, :, None, None]
        x += moves * nudges[index, :, None, None]
        scales[index], points = np.abs(costate).max() or 1.0, x.reshape(size, -1).T
        increments, later = np.tile(paths.increments[index].T, x.shape[1]), costate + scales[index] * turns
        dy, du = task.step_gradients(
            index, points[:, :n], points[:, n:], increments.T, later.reshape(n, -1).T, multiplier
        )
        slopes = np.concatenate([dy.T, du.T]).reshape(x.shape)
        costate, means[index] = slopes[:n, :1] + sides.kicks[index, 0, :, None], slopes.sum(axis=2) / count
    changes = (means[..., 1:] - means[..., :1]).swapaxes(1, 2)
    hessians, jacobians = changes[:, :size] / nudges[..., None], changes[:, size:] / scales[:, None, None]
    rows, bends = sides.from_starts(jacobians)
    hessians = of_cost * (hessians + bends)
    return (hessians + hessians.swapaxes(1, 2)) / 2, jacobians, rows


def _convex(hessians: Array) -> Array:
    """Without their negative curvature, in the units in which each has ones on its diagonal."""
    roots = np.sqrt(np.abs(np.einsum("sii->si", hessians)) + 1e-8 * np.abs(hessians).max(axis=2) + 1e-150)
    values, vectors = np.linalg.eigh(hessians / (units := roots[:, None] * roots[..., None]))
    return units * (vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2))
