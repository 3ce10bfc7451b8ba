"""The rows of a path constraint as linear functions of each step's mean state and control, for the `StageModel`.

`PathExpansion` differentiates the constraint along some paths. That is exact for the mean of linear dynamics. It is not
for a variance or a quantile, which the controls can move without moving the mean state. So `match_true_gradients`
corrects the model by one true gradient for each column.

There are n states, m controls and k constraints on totals. The constraint has j columns, each of which gives a *row* at
the start and at the end of a step. An axis of length 2 holds those two ends.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.differences import input_moves, moved_copies, step_batches
from socpkit.solvers._quasi_newton.tuning import TUNING
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import measure_gains


def column_gradients(task: Task, control: Array, weights: Array) -> Array:
    """Return the true gradient `(j, steps, m)` of each column's rows, summed with `weights` `(rows,)`."""
    constraints = task.constraints
    k = constraints.k
    all_weights = np.concatenate([np.zeros(k), weights])
    gradients = []
    for column in range(task.path.columns):
        of_column = np.where(constraints.columns == k + column, all_weights, 0.0)
        gradients.append(task.gradient(control, np.concatenate([[0.0], of_column])))
    return np.array(gradients)


class PathExpansion(NamedTuple):
    """The path constraint's derivatives at both ends of each step, in the state at that end and the step's control."""

    gradients: Array  # (steps, 2, j, n + m): means over the paths
    hessians: Array  # (steps, 2, n + m, n + m): means of the columns' sum, weighted by their multipliers
    costate_jumps: Array  # (steps, 2, n, paths): that sum's gradient in the state, which is added to the costate

    @classmethod
    def at(cls, task: Task, paths: Paths, multipliers: Array, widths: Array) -> "PathExpansion":
        """Expand along the paths, at the rows' `multipliers`, by differences of the `widths` `(steps, n + m)`."""
        path = task.path
        steps, inputs = widths.shape
        _, path_count, n = paths.states.shape
        mean_gradients = np.zeros((steps, 2, path.columns, inputs))
        hessians = np.zeros((steps, 2, inputs, inputs))
        costate_jumps = np.zeros((steps, 2, n, path_count))

        if len(path) == 0:
            return cls(mean_gradients, hessians, costate_jumps)

        gains = path.by_side(measure_gains(task, paths)[paths.totals.shape[1] :])
        weights = path.by_side(multipliers) * gains
        for batch in step_batches(len(path.sides), floats_per_step=path.columns * inputs * (1 + inputs) * path_count):
            step, end = np.divmod(path.sides[batch], 2)
            is_active = weights[batch].any(axis=1)  # otherwise it adds no curvature
            moves = input_moves(widths[step]) if is_active.any() else np.zeros((len(batch), inputs, 1))
            x = moved_copies(paths, step + end, step, moves)
            parts = task.path_gradients(path.sides[batch], x[..., :n], x[..., n:])
            gradients = np.concatenate([part.mT for part in parts], axis=2)
            gradients = gradients.reshape(len(batch), path.columns, inputs, -1, path_count)
            mean_gradients[step, end] = gradients[:, :, :, 0].mean(axis=3) * gains[batch, :, None]
            if is_active.any():
                step, end = step[is_active], end[is_active]
                weighted = np.einsum("sj,sjicp->sicp", weights[batch][is_active], gradients[is_active])
                costate_jumps[step, end] = weighted[:, :n, 0]
                means = weighted.mean(axis=3)
                hessians[step, end] = (means[..., 1:] - means[..., :1]).mT / widths[step, :, None]
        return cls(mean_gradients, hessians, costate_jumps)

    def in_starting_states(self, jacobians: Array) -> tuple[Array, Array]:
        """Restate the derivatives in the state at each step's start, through the steps' `(steps, n, n + m)` Jacobians.

        Return the gradients `(steps, 2, j, n + m)`, and the Hessians `(steps, n + m, n + m)` of both ends together.
        """
        steps, n, inputs = jacobians.shape
        start_to_end = np.tile(np.eye(inputs), (steps, 1, 1))
        start_to_end[:, :n] = jacobians
        gradients = np.stack([self.gradients[:, 0], self.gradients[:, 1] @ start_to_end], axis=1)
        hessians = self.hessians[:, 0] + start_to_end.swapaxes(1, 2) @ self.hessians[:, 1] @ start_to_end
        return gradients, hessians


def match_true_gradients(
    task: Task, control: Array, multipliers: Array, gradients: Array, jacobians: Array
) -> tuple[Array, Array, Array]:
    """Correct the rows' model, so that a weighted mean of each column over time has its true gradient.

    Each column's model is first scaled to fit that gradient. What it still misses is put into one more state, which
    adds up the controls' effects over time and is added to the column's rows.

    `gradients` and `jacobians` are those of `PathExpansion.in_starting_states`. Return them with the j added states, as
    `(steps, 2, j, n + j + m)` and `(steps, n + j, n + j + m)`, and then the true gradients `(j, steps, m)`.
    """
    tuning = TUNING.stagewise
    path = task.path
    steps, n, _ = jacobians.shape
    j = path.columns

    # The mean is weighted by the multipliers, since the active rows matter most.
    weights = np.abs(path.by_side(multipliers))
    weights = weights / (weights.sum(axis=0) + 1e-300) + tuning.uniform_row_weight * path.by_side(path.shares)
    weights = weights / weights.sum(axis=0)
    weights_at_ends = np.zeros((2 * steps, j))
    weights_at_ends[path.sides] = weights
    true = column_gradients(task, control, weights.ravel())
    modelled = _modelled_gradients(weights_at_ends, gradients, jacobians)

    scaled_true, scaled_modelled = np.array([true, modelled]) * task.sizes[1]
    factors = (scaled_true * scaled_modelled).sum(axis=(1, 2)) / np.square(scaled_modelled).sum(axis=(1, 2))
    factors = np.nan_to_num(factors, nan=1)
    factors = np.where(np.abs(factors) < tuning.largest_correction, factors, 0)

    # What a step adds to the new state is seen by all the rows from that step's end on.
    later_weight = weights_at_ends[::-1].cumsum(axis=0)[-2::-2, :, None]
    missed = (true - factors[:, None, None] * modelled).swapaxes(0, 1) / later_weight
    added_jacobians = np.concatenate([np.zeros((steps, j, n)), np.tile(np.eye(j), (steps, 1, 1)), missed], axis=2)

    gradients = np.insert(gradients * factors[:, None], [n] * j, 0, axis=-1)
    gradients[:, 0, :, : n + j] += added_jacobians[..., : n + j]
    gradients[:, 1] += added_jacobians
    jacobians = np.concatenate([np.insert(jacobians, [n] * j, 0, axis=-1), added_jacobians], axis=1)
    return gradients, jacobians, true


def _modelled_gradients(weights: Array, gradients: Array, jacobians: Array) -> Array:
    """Return the model's gradients `(j, steps, m)` of the columns, summed over time with `weights` `(2 steps, j)`."""
    steps, n, inputs = jacobians.shape
    j = weights.shape[1]
    direct = (weights.reshape(steps, 2, j, 1) * gradients).sum(axis=1)
    in_controls = np.empty((j, steps, inputs - n))
    adjoint = np.zeros((j, inputs))
    for step in reversed(range(steps)):
        adjoint = direct[step] + adjoint[:, :n] @ jacobians[step]
        in_controls[:, step] = adjoint[:, n:]
    return in_controls
