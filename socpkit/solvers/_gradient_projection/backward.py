"""The adjoint equations of the cost and of each constraint, solved backward with a conditional expectation.

With the drift b, the diffusion σ, the running term f and H = f + b·p + σ·q, the paper's scheme for step i is

    qᵢ = E[pᵢ₊₁ ΔW | yᵢ] / Δt,        pᵢ = E[pᵢ₊₁ + H_y(pᵢ₊₁, qᵢ) Δt | yᵢ],

and the gradient in the control is H_u. This discretises the adjoint equation, and is not the exact adjoint of a
discrete step. So it is built from the model's terms, and not from `Task.step_gradients`.

There are n states, m controls and k constraints. The 1 + k equations are solved together, as *blocks*: the cost's, and
then each constraint's. Arrays here have a leading axis for those. An estimator sees them side by side, as the columns
of an array `(rows, outputs)`.
"""

import functools
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit.regressors import StepEstimator, combine
from socpkit.solvers._task.constraints import lagrangian_weights
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import diffusion_increment, mean_and_diffusion, next_step_is_as_long


def control_at(control: Any, index: int, y: Array) -> Array:
    """Return a step's controls, not yet clipped: `(rows, m)` from a policy, and `(1, m)` from a schedule."""
    return control[index](y) if callable(control[index]) else control[index][None]


@attrs.frozen(eq=False)
class Adjoints:
    """The solution of the adjoint equations. Each list has an entry for each step, with all the blocks in it."""

    p_size: int  # the outputs in one block of p
    q_size: int
    estimators: list[StepEstimator] = attrs.field(factory=list)
    p: list[StateFunction] = attrs.field(factory=list)
    q: list[StateFunction] = attrs.field(factory=list)
    gradients: list[Any] = attrs.field(factory=list)  # H_u: functions for a policy, and their means for a schedule

    def of_lagrangian(self, multiplier: Array) -> tuple[list[StateFunction], list[StateFunction]]:
        """Return the Lagrangian's p and q at each step, which are weighted sums of the blocks."""
        weights = lagrangian_weights(multiplier)[:, None]
        sum_of_p = np.kron(weights, np.eye(self.p_size))
        sum_of_q = np.kron(weights, np.eye(self.q_size))
        return [combine((p, sum_of_p)) for p in self.p], [combine((q, sum_of_q)) for q in self.q]


def solve_adjoints(task: Task, control: Any, paths: Paths, earlier: Adjoints | None) -> Adjoints:
    """Sweep backward along the control's paths. The estimators start from those of the `earlier` iteration, if any."""
    assert task.regressor is not None
    steps, path_count, m = paths.controls.shape
    n = paths.states.shape[2]
    blocks = paths.totals.shape[1]

    # One regression fits p and H_u together. These matrices pick each out of its outputs.
    outputs = blocks * (n + m)
    identity = np.eye(outputs).reshape(outputs, blocks, n + m)
    pick_p = identity[..., :n].reshape(outputs, -1)
    pick_gradient = identity[..., n:].reshape(outputs, -1)
    block_weights = np.eye(blocks)[:, None]
    path_weights = np.full(path_count, 1 / path_count)

    q_size = task.term("diffusion", 0, paths.states[0, :1], paths.controls[0, :1]).size
    adjoints = Adjoints(n, q_size)
    fitted_p: StateFunction = functools.partial(_terminal_p, task, control, block_weights)
    carried_p = fitted_p
    for index in reversed(range(steps)):
        dt = float(task.lengths[index])
        previous = _estimator_to_start_from(task, index, adjoints, earlier)
        estimator = task.regressor.prepare(paths.states[index], paths.increments[index], dt, previous)
        equations = _AdjointStep(task, control, block_weights, index, dt, fitted_p, carried_p)

        q = estimator.expect(equations.q_integrand)
        fitted, carried = estimator.expect_and_carry(functools.partial(equations.p_and_gradient_integrand, q))
        fitted_p = combine((fitted, pick_p))
        carried_p = fitted_p if carried is fitted else combine((carried, pick_p))

        adjoints.estimators.insert(0, estimator)
        adjoints.p.insert(0, fitted_p)
        adjoints.q.insert(0, q)
        if task.feedback:
            adjoints.gradients.insert(0, combine((fitted, pick_gradient)))
        else:
            gradient = combine((carried, pick_gradient))
            adjoints.gradients.insert(0, path_weights @ gradient(paths.states[index]))
    return adjoints


def _estimator_to_start_from(
    task: Task, index: int, so_far: Adjoints, earlier: Adjoints | None
) -> StepEstimator | None:
    """Return this step's estimator from the earlier iteration, or else the next step's if that is as long."""
    if earlier is not None:
        return earlier.estimators[index]
    if next_step_is_as_long(task, index):
        return so_far.estimators[0]
    return None


def _terminal_p(task: Task, control: Any, block_weights: Array, y: Array) -> Array:
    """Return p at the horizon.

    For a policy it includes the running terms of the last half step. Without those the last control might have no
    effect on the cost.
    """
    duration = task.lengths[-1] / 2 if task.feedback else 0.0
    u = control_at(control, -1, y)
    in_states, _ = task.term_gradients(-1, y, u, terminal=block_weights, running=duration * block_weights)
    return _as_outputs(in_states)


@attrs.define(eq=False)
class _AdjointStep:
    """The integrands of one step's conditional expectations, as functions of states `(rows, n)` and increments."""

    task: Task
    control: Any
    block_weights: Array  # (1 + k, 1, 1 + k): these give the cost and each constraint a block of its own
    index: int
    dt: float
    fitted_p: StateFunction  # the next step's p as the estimator fitted it
    carried_p: StateFunction  # the same as the estimator carries it back, which may be less smoothed
    _cache: tuple[Array, Array, Array, Array] | None = None  # the two integrands are mostly asked at the same states

    def q_integrand(self, y: Array, dw: Array) -> Array:
        """Return the next p times ΔW / Δt. The part of p that is even in ΔW would add only noise, and is left out."""
        _, mean, sigma = self._euler_parts(y)
        diagonal = sigma.ndim == 2
        noise = diffusion_increment(sigma, dw, diagonal)
        rows, n = y.shape
        p_either_side = self.fitted_p(np.concatenate([(mean + noise).T, (mean - noise).T], axis=1).T)
        odd_part = _as_blocks((p_either_side[:rows] - p_either_side[rows:]) * (0.5 / self.dt), n)
        return _as_outputs(odd_part * dw if diagonal else odd_part[..., None] * dw[:, None])

    def p_and_gradient_integrand(self, q_function: StateFunction, y: Array, dw: Array) -> Array:
        """Return the integrands of p and of H_u, side by side in each block."""
        task = self.task
        index = self.index
        u, mean, sigma = self._euler_parts(y)
        diagonal = sigma.ndim == 2
        q = _as_blocks(q_function(y), *sigma.shape[1:])
        next_p = _as_blocks(self.carried_p(mean + diffusion_increment(sigma, dw, diagonal)), y.shape[1])
        next_p = next_p - diffusion_increment(q, dw, diagonal)  # q ΔW has mean zero, and is most of the noise in it

        h_y, h_u = task.term_gradients(index, y, u, running=self.block_weights, drift=next_p, diffusion=q)
        if not task.feedback:  # the paper's gradient takes this step's p, and not the next one's
            h_u += task.term_gradients(index, y, u, drift=self.dt * h_y)[1]
        if index > 0 and not next_step_is_as_long(task, index - 1):  # a state counts for half of each step beside it
            extra_weight = (task.lengths[index - 1] / self.dt - 1) / 2
            h_y += task.term_gradients(index, y, u, running=extra_weight * self.block_weights)[0]
        return _as_outputs(np.concatenate([next_p + self.dt * h_y, h_u], axis=2))

    def _euler_parts(self, y: Array) -> tuple[Array, Array, Array]:
        """Return the controls, the mean of the next states, and σ."""
        if self._cache is None or not np.array_equal(self._cache[0], y):
            u = control_at(self.control, self.index, y)
            mean, sigma = mean_and_diffusion(self.task, self.index, y, u)
            self._cache = y.copy(), u, mean, sigma
        return self._cache[1:]


def _as_blocks(outputs: Array, *shape: int) -> Array:
    """Turn `(rows, outputs)` into `(1 + k, rows, *shape)`."""
    return outputs.reshape(len(outputs), -1, *shape).swapaxes(0, 1)


def _as_outputs(blocks: Array) -> Array:
    """Turn `(1 + k, rows, ...)` into `(rows, outputs)`, with each output in one piece of memory for the estimators."""
    return blocks.transpose(0, *range(2, blocks.ndim), 1).reshape(-1, blocks.shape[1]).T
