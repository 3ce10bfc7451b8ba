"""The rows of the path constraints as linear functions of each step's mean state and control.

That is exact for a mean of linear dynamics. For the rest, one true gradient for each column sets the model right.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import measure_gains

_UNPRICED = 0.01  # the weight of all the rows alike, beside that of their prices, in the gradient that is matched


def column_gradients(task: Task, control: Array, weights: Array) -> Array:
    """`(j, steps, m)`: of each column's rows, summed with `weights` `(rows,)`."""
    count, j = 1 + len(task.initial_multiplier), task.path.columns
    return np.array(
        [task.gradient(control, np.r_[np.zeros(count), np.resize(one, len(weights)) * weights]) for one in np.eye(j)]
    )


class Sides(NamedTuple):
    """The path constraints near some paths, at the start and the end of each step, in that side's own (y, u)."""

    slopes: Array  # (steps, 2, j, n + m)
    hessians: Array  # (steps, 2, n + m, n + m), at their prices
    kicks: Array  # (steps, 2, n, paths): what they add to the costate

    @classmethod
    def at(cls, task: Task, paths: Paths, prices: Array, nudges: Array) -> "Sides":
        """`nudges` `(steps, n + m)` are the widths of differences."""
        path, (steps, size), (_, count, n) = task.path, nudges.shape, paths.states.shape
        found = cls(
            np.zeros((steps, 2, path.columns, size)), np.zeros((steps, 2, size, size)), np.zeros((steps, 2, n, count))
        )
        factors, moves = (
            path.by_side(measure_gains(task, paths)[paths.totals.shape[1] :]),
            np.eye(1 + size, size, -1)[:, None],
        )
        for side, factor, price in zip(path.sides.tolist(), factors, path.by_side(prices), strict=True):
            (step, end), priced = divmod(side, 2), price.any()
            x = np.concatenate([paths.states[step + end], paths.controls[step]], axis=1)
            x = (x + moves * nudges[step]).reshape(-1, size) if priced else x
            slopes = np.concatenate(task.path_gradients(side, x[:, :n], x[:, n:]), axis=2) * factor[:, None, None]
            found.slopes[step, end] = slopes[:, :count].sum(axis=1) / count
            if priced:
                pulled = (price @ slopes.reshape(len(price), -1)).reshape(-1, count, size)
                found.kicks[step, end] = pulled[0, :, :n].T
                found.hessians[step, end] = (pulled[1:] - pulled[0]).sum(axis=1) / count / nudges[step, :, None]
        return found

    def from_starts(self, jacobians: Array) -> tuple[Array, Array]:
        """The slopes and each step's Hessian in the state at the step's start. `jacobians` are `(steps, n, n + m)`."""
        through = np.tile(np.eye(jacobians.shape[2]), (len(jacobians), 1, 1))
        through[:, : jacobians.shape[1]] = jacobians
        slopes = np.stack([self.slopes[:, 0], self.slopes[:, 1] @ through], axis=1)
        return slopes, self.hessians[:, 0] + through.swapaxes(1, 2) @ self.hessians[:, 1] @ through


class Corrected(NamedTuple):
    """With one more state for each column, which sums up what the mean states miss of the controls' effect on it."""

    slopes: Array  # (steps, 2, j, n + j + m)
    jacobians: Array  # (steps, n + j, n + j + m)
    gradients: Array  # (j, steps, m), of each column's weighted mean over time


def corrected(task: Task, control: Array, prices: Array, slopes: Array, jacobians: Array) -> Corrected:
    path, (steps, n, size), j = task.path, jacobians.shape, slopes.shape[2]
    own = np.abs(path.by_side(prices))
    own = own / (own.sum(axis=0) + 1e-300) + _UNPRICED * path.by_side(path.shares)
    (weights := np.zeros((2 * steps, j)))[path.sides] = own = own / own.sum(axis=0)
    true, modelled, later = (
        column_gradients(task, control, own.ravel()),
        np.empty((j, steps, size - n)),
        np.zeros((j, size)),
    )
    direct = (weights.reshape(steps, 2, j, 1) * slopes).sum(axis=1)
    for step in reversed(range(steps)):
        later = direct[step] + later[:, :n] @ jacobians[step]
        modelled[:, step] = later[:, n:]
    scaled = np.array([true, modelled]) * task.sizes[1]
    factors = np.nan_to_num((scaled[0] * scaled[1]).sum(axis=(1, 2)) / np.square(scaled[1]).sum(axis=(1, 2)), nan=1)
    factors = np.where(np.abs(factors) < 1 / _UNPRICED, factors, 0)
    missed = (true - factors[:, None, None] * modelled).swapaxes(0, 1) / weights[::-1].cumsum(axis=0)[-2::-2, :, None]

    def widened(matrices: Array) -> Array:
        return np.insert(matrices, [n] * j, 0, axis=-1)

    sums = np.concatenate([np.zeros((steps, j, n)), np.tile(np.eye(j), (steps, 1, 1)), missed], axis=2)
    slopes = widened(slopes * factors[:, None])
    slopes[:, 0, :, : n + j] += sums[..., : n + j]
    slopes[:, 1] += sums
    return Corrected(slopes, np.concatenate([widened(jacobians), sums], axis=1), true)
