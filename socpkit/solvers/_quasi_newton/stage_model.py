"""A model of the Lagrangian's Hessian that has the structure of the time steps.

Over a long horizon each control moves all the later states, and the condition number grows as the square of the steps.
A quasi-Newton method would need thousands of iterations to learn that. Here it is read off the steps themselves, as a
linear-quadratic problem in the changes x = (y, u) of each step's mean state and its control:

    minimise Σ xᵢ Hᵢ xᵢ / 2  subject to  yᵢ₊₁ = Jᵢ xᵢ  and  y₀ = 0.

Hᵢ is the mean Hessian of step i's Hamiltonian, and Jᵢ is the mean Jacobian of the step. With a costate p for each step,
the optimality conditions are a band matrix in (y, u, p) of each step in turn, so a solve is linear in the steps.

There are n states, m controls and k constraints on totals. The *variables* are the steps times m controls. A path
constraint has j columns, which give a *row* at the start and at the end of a step. It adds j states to the model.
"""

import attrs
import numpy as np
from scipy import linalg

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.differences import input_moves, moved_copies, step_batches
from socpkit.solvers._quasi_newton.path_model import PathExpansion, match_true_gradients
from socpkit.solvers._quasi_newton.tuning import TUNING
from socpkit.solvers._task.task import FEW_PATHS, Paths, Task
from socpkit.solvers.toolkit import measure_gains


@attrs.frozen(eq=False)
class StageModel:
    """The band matrix of the linear-quadratic problem, and the rows as linear functions of its unknowns."""

    _band: Array  # in the layout of `scipy.linalg.solve_banded`
    _control_indices: Array  # (variables,): the places of the controls among the unknowns
    _row_gradients: Array  # (steps, 2 j, n + m): at both ends of each step, in that step's x
    _row_indices: Array  # (rows,): the places of the task's rows among those steps * 2 j
    row_units: Array  # (rows,): in which each row weighs about as much as a variable does

    @classmethod
    def at(
        cls,
        task: Task,
        control: Array,
        multiplier: Array,
        row_multipliers: Array,
        unit: Array,
        cost_unit: float,
        upper: Array,
    ) -> "StageModel":
        """Build the model at a schedule, for the Lagrangian over `cost_unit` and controls in `unit` `(steps, m)`.

        No difference takes a control above `upper`.
        """
        hessians, jacobians, row_gradients = _expand_steps(task, control, multiplier, row_multipliers, cost_unit, upper)
        path = task.path
        steps, m = unit.shape
        state_units = task.sizes[0]
        row_units = np.zeros(0)
        if path.penalty is not None:
            row_gradients, jacobians, gradients = match_true_gradients(
                task, control, row_multipliers, row_gradients, jacobians
            )
            lengths = np.sqrt(np.square(gradients * unit).sum(axis=(1, 2)))
            column_units = np.where(lengths > 0, lengths, np.sqrt(cost_unit / path.by_side(path.penalty).sum(axis=0)))
            for axis in (1, 2):  # the added states have no cost
                hessians = np.insert(hessians, [len(state_units)] * path.columns, 0, axis=axis)
            state_units = np.concatenate([state_units, column_units])
            row_units = np.resize(column_units, len(path)) / np.sqrt(path.shares)

        n = len(state_units)
        units = np.hstack([np.tile(state_units, (steps, 1)), unit])
        row_indices = (path.sides[:, None] * path.columns + np.arange(path.columns)).ravel()
        row_gradients = _finite(row_gradients.reshape(steps, -1, n + m) * units[:, None])
        row_gradients.reshape(-1, n + m)[row_indices] /= row_units[:, None]
        row_gradients[0, :, :n] = 0  # the first states are fixed
        hessians = _without_negative_curvature(_finite(hessians * units[:, None] * units[..., None] / cost_unit))
        jacobians = _finite(jacobians * units[:, None] / state_units[:, None])

        control_indices = (2 * n + m) * np.arange(steps)[:, None] + np.arange(n, n + m)
        return cls(_band_matrix(hessians, jacobians), control_indices.ravel(), row_gradients, row_indices, row_units)

    def solve(self, weights: Array, right_sides: Array) -> Array:
        """Minimise the model plus Σ (weight * q² / 2 - right_side * q), where q runs over the variables and the rows.

        `weights` is `(variables + rows,)`. There is one problem for each of the `right_sides`, which are
        `(problems, variables + rows)`. The result holds each problem's q, and has the same shape.
        """
        band = self._band.copy()
        diagonal = len(band) // 2
        problems = len(right_sides)
        variables = len(self._control_indices)
        steps, rows_per_step, inputs = self._row_gradients.shape
        band[diagonal, self._control_indices] += weights[:variables]
        loads = np.zeros((band.shape[1], problems))
        loads[self._control_indices] = right_sides[:, :variables].T

        if len(self._row_indices):
            # A row is G x for its step's x. So it adds Gᵀ weight G to that step's block, and Gᵀ right_side to the load.
            on_rows = np.zeros((steps, rows_per_step, 1 + problems))
            on_rows.reshape(-1, 1 + problems)[self._row_indices] = np.vstack([weights, right_sides]).T[variables:]
            transposed = self._row_gradients.swapaxes(1, 2)
            blocks = transposed @ (on_rows[..., :1] * self._row_gradients)
            down, across = np.indices((inputs, inputs))
            band.reshape(len(band), steps, -1)[diagonal + down - across, :, across] += blocks.transpose(1, 2, 0)
            loads.reshape(steps, -1, problems)[:, :inputs] += transposed @ on_rows[..., 1:]

        unknowns = linalg.solve_banded(
            (diagonal, diagonal), band, loads, overwrite_ab=True, overwrite_b=True, check_finite=False
        )
        row_changes = self._row_gradients @ unknowns.reshape(steps, -1, problems)[:, :inputs]
        return np.vstack([unknowns[self._control_indices], row_changes.reshape(-1, problems)[self._row_indices]]).T


def _band_matrix(hessians: Array, jacobians: Array) -> Array:
    """Return the optimality conditions in banded form. Step i's block is [[Hᵢ, Jᵢᵀ], [Jᵢ, 0]], and -1 joins p to y."""
    steps, n, inputs = jacobians.shape
    width = inputs + n
    blocks = np.zeros((steps, width, width))
    blocks[:, :inputs, :inputs] = hessians
    blocks[:, inputs:, :inputs] = jacobians
    blocks[:, :inputs, inputs:] = jacobians.swapaxes(1, 2)
    # The first states and the last costates are zero.
    for step, fixed in ((0, np.arange(n)), (-1, np.arange(inputs, width))):
        blocks[step, fixed] = 0
        blocks[step, :, fixed] = 0
        blocks[step, fixed, fixed] = 1

    diagonal = width - 1
    band = np.zeros((2 * width - 1, steps, width))
    down, across = np.indices((width, width))
    band[diagonal + down - across, :, across] = blocks.transpose(1, 2, 0)
    band[diagonal - n, 1:, :n] = -1
    band[diagonal + n, :-1, inputs:] = -1
    return band.reshape(len(band), -1)


def _expand_steps(
    task: Task, control: Array, multiplier: Array, row_multipliers: Array, cost_unit: float, upper: Array
) -> tuple[Array, Array, Array]:
    """Return each step's H `(steps, n + m, n + m)` and J `(steps, n, n + m)`, as means over some of the paths.

    The third result holds the gradients `(steps, 2, j, n + m)` of the path constraint at both ends of each step.
    """
    tuning = TUNING.stagewise
    n = len(task.sizes[0])
    sizes = np.concatenate(task.sizes)
    rows = min(tuning.model_rows, max(tuning.model_rows_in_all // len(control), tuning.least_model_rows))
    paths = task.simulate(control, first=max(rows // (1 + len(sizes) + n), FEW_PATHS))

    # Each measure of risk is modelled as a multiple of the mean, and the backward pass gives the cost a weight of 1.
    gains = measure_gains(task, paths)
    cost_gain = 1.0 if gains[0] == 0 else gains[0]
    multiplier = multiplier * gains[1 : 1 + len(multiplier)] / cost_gain

    has_room_above = control + tuning.difference_width * sizes[n:] < upper
    directions = np.hstack([np.ones((len(control), n)), np.where(has_room_above, 1, -1)])
    widths = tuning.difference_width * sizes * directions
    path_expansion = PathExpansion.at(task, paths, row_multipliers / cost_gain, widths)
    hessians, jacobians = _difference_backward_pass(task, paths, control, multiplier, widths, path_expansion, cost_unit)

    row_gradients, row_hessians = path_expansion.in_starting_states(jacobians)
    hessians = cost_gain * (hessians + row_hessians)
    return (hessians + hessians.swapaxes(1, 2)) / 2, jacobians, row_gradients


def _difference_backward_pass(
    task: Task,
    paths: Paths,
    control: Array,
    multiplier: Array,
    widths: Array,
    path_expansion: PathExpansion,
    cost_unit: float,
) -> tuple[Array, Array]:
    """Return the Hessians of the Hamiltonians and the Jacobians of the steps, from one backward pass.

    It takes many steps at a time. A step's gradient is affine in its costate, so unit costates give each path's J, and
    from that its true costates. The gradient at those, with each input moved by its width in `widths` `(steps, n + m)`,
    then gives H by differences.
    """
    steps, inputs = widths.shape
    _, path_count, n = paths.states.shape
    hessians = np.empty((steps, inputs, inputs))
    jacobians = np.empty((steps, n, inputs))

    def gradients(indices: Array, moves: Array, costates: Array) -> Array:
        """Return the gradients `(steps, n + m, copies, paths)`, on copies of the paths.

        Each copy has its own `moves` `(steps, n + m, copies)` and `costates` `(steps, n, copies or 1, paths or 1)`.
        """
        x = moved_copies(paths, indices, indices, moves)
        copies = moves.shape[2]
        costates = np.broadcast_to(costates, (len(indices), n, copies, path_count)).reshape(len(indices), n, -1)
        increments = np.tile(paths.increments[indices].mT, copies)
        parts = task.step_gradients(indices, x[..., :n], x[..., n:], increments.mT, costates.mT, multiplier)
        return np.concatenate([part.mT for part in parts], axis=1).reshape(len(indices), inputs, copies, path_count)

    costate_length = cost_unit / task.sizes[0]  # Any length would give J exactly, but for rounding.
    unit_costates = (np.eye(n, 1 + n, 1) * costate_length[:, None])[None, ..., None]
    costate = np.zeros((n, path_count))
    for indices in reversed(step_batches(steps, floats_per_step=inputs * (1 + inputs) * path_count)):
        affine = gradients(indices, np.zeros((len(indices), inputs, 1 + n)), unit_costates)
        slopes = (affine[:, :, 1:] - affine[:, :, :1]) / costate_length[:, None]  # (steps, n + m, n, paths)
        jacobians[indices] = slopes.mean(axis=3).mT

        at_starts, at_ends = path_expansion.costate_jumps[indices].swapaxes(0, 1)
        sources = affine[:, :n, 0] + at_starts
        costates = np.empty((len(indices), n, path_count))
        for position in reversed(range(len(indices))):
            costates[position] = costate + at_ends[position]
            costate = sources[position] + (slopes[position, :n] * costates[position]).sum(axis=1)

        means = gradients(indices, input_moves(widths[indices]), costates[:, :, None]).mean(axis=3)
        hessians[indices] = (means[..., 1:] - means[..., :1]).mT / widths[indices, :, None]
    return hessians, jacobians


def _finite(values: Array) -> Array:
    """Return the values with zeros where they are not finite. The model only guides the steps, so it may have holes."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def _without_negative_curvature(hessians: Array) -> Array:
    """Set each Hessian's negative eigenvalues to zero, in the units in which it has ones on its diagonal."""
    diagonals = np.abs(np.einsum("sii->si", hessians))
    roots = np.sqrt(diagonals + TUNING.stagewise.least_diagonal * np.abs(hessians).max(axis=2) + 1e-150)
    units = roots[:, None] * roots[..., None]
    eigenvalues, eigenvectors = np.linalg.eigh(hessians / units)
    return units * (eigenvectors * np.maximum(eigenvalues, 0)[:, None] @ eigenvectors.swapaxes(1, 2))
