"""The adjoint equations of the cost and of each constraint, solved backward with a conditional expectation.

This is the paper's discretisation of those equations, which is not the exact adjoint of a step. So it is built from
the model's terms. Each array below has a leading axis of 1 + k blocks: the cost's, then each constraint's.
"""

import functools
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit.regressors import StepEstimator, combine
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import diffusion_increment, mean_and_diffusion, next_step_is_as_long


def control_at(control: Any, index: int, y: Array) -> Array:
    """`(rows or 1, m)`, not yet clipped."""
    return control[index](y) if callable(control[index]) else control[index][None]


@attrs.frozen(eq=False)
class Adjoints:
    """For each step, functions of the state with one block of outputs for the cost and one for each constraint."""

    sizes: tuple[int, int]  # of a block of p, and of q
    estimators: list[StepEstimator] = attrs.field(factory=list)
    p: list[StateFunction] = attrs.field(factory=list)
    q: list[StateFunction] = attrs.field(factory=list)
    gradients: list[Any] = attrs.field(factory=list)  # of the Hamiltonian in the control; for a schedule, their means

    def of_lagrangian(self, multiplier: Array) -> tuple[list[StateFunction], list[StateFunction]]:
        to_p, to_q = (np.kron(np.r_[1.0, multiplier][:, None], np.eye(size)) for size in self.sizes)
        return [combine((p, to_p)) for p in self.p], [combine((q, to_q)) for q in self.q]


def solve_adjoints(task: Task, control: Any, paths: Paths, earlier: Adjoints | None) -> Adjoints:
    assert task.regressor is not None
    (steps, _, m), n, blocks = paths.controls.shape, paths.states.shape[2], paths.totals.shape[1]
    outputs = np.eye(blocks * (n + m)).reshape(-1, blocks, n + m)
    to_p, to_gradient = (part.reshape(len(outputs), -1) for part in np.split(outputs, [n], axis=2))
    result = Adjoints((n, task.term("diffusion", 0, paths.states[0, :1], paths.controls[0, :1]).size))
    each, shares = np.eye(blocks)[:, None], np.full(len(paths.totals), 1 / len(paths.totals))
    fitted: StateFunction = functools.partial(_final, task, control, each)
    carried = fitted
    for index in reversed(range(steps)):
        dt, later = float(task.lengths[index]), next(iter(result.estimators), None)
        previous = earlier.estimators[index] if earlier else later if next_step_is_as_long(task, index) else None
        estimator = task.regressor.prepare(paths.states[index], paths.increments[index], dt, previous)
        equation = _Step(task, control, each, index, dt, fitted, carried)
        q = estimator.expect(equation.loading)
        estimate, carry = estimator.expect_and_carry(functools.partial(equation.adjoint, q))
        fitted = combine((estimate, to_p))
        carried = fitted if carry is estimate else combine((carry, to_p))
        result.estimators.insert(0, estimator)
        result.p.insert(0, fitted)
        result.q.insert(0, q)
        gradient = combine((estimate if task.feedback else carry, to_gradient))
        result.gradients.insert(0, gradient if task.feedback else shares @ gradient(paths.states[index]))
    return result


def _blocks(values: Array, *shape: int) -> Array:
    """`(1 + k, rows, *shape)` from `(rows, outputs)`."""
    return values.reshape(len(values), -1, *shape).swapaxes(0, 1)


def _outputs(blocks: Array) -> Array:
    """The reverse, with each output in one piece of memory, as estimators like it."""
    return blocks.transpose(0, *range(2, blocks.ndim), 1).reshape(-1, blocks.shape[1]).T


def _final(task: Task, control: Any, each: Array, y: Array) -> Array:
    """p at the horizon. For a policy it holds the last half step's running terms, or the last control would be idle."""
    running = task.feedback * task.lengths[-1] / 2 * each
    return _outputs(task.term_gradients(-1, y, control_at(control, -1, y), terminal=each, running=running)[0])


@attrs.define(eq=False)
class _Step:
    """The integrands of one Euler step. `fitted` and `carried` are the next step's p."""

    task: Task
    control: Any
    each: Array  # weights that give each output a block of its own
    index: int
    dt: float
    fitted: StateFunction
    carried: StateFunction
    _last: tuple[Array, Array, Array, Array] | None = None  # the two integrands are mostly asked at the same states

    def _advance(self, y: Array) -> tuple[Array, Array, Array]:
        """The control, the mean of the next state, and the diffusion."""
        if self._last is None or not np.array_equal(self._last[0], y):
            u = control_at(self.control, self.index, y)
            self._last = y.copy(), u, *mean_and_diffusion(self.task, self.index, y, u)
        return self._last[1:]

    def loading(self, y: Array, dw: Array) -> Array:
        """For q = E[p ΔW] / Δt. The part of p that is even in ΔW would add only noise."""
        _, mean, sigma = self._advance(y)
        noise = diffusion_increment(sigma, dw, diagonal := sigma.ndim == 2)
        both = self.fitted(np.concatenate([(mean + noise).T, (mean - noise).T], axis=1).T)
        odd = _blocks((both[: len(y)] - both[len(y) :]) * (0.5 / self.dt), y.shape[1])
        return _outputs(odd * dw if diagonal else odd[..., None] * dw[:, None])

    def adjoint(self, loading: StateFunction, y: Array, dw: Array) -> Array:
        """p and the gradient, side by side for each block."""
        u, mean, sigma = self._advance(y)
        q, diagonal = _blocks(loading(y), *sigma.shape[1:]), sigma.ndim == 2
        # q ΔW has mean zero, and is most of the noise in the next p.
        later = _blocks(
            self.carried(mean + diffusion_increment(sigma, dw, diagonal)), y.shape[1]
        ) - diffusion_increment(q, dw, diagonal)
        dy, du = self.task.term_gradients(self.index, y, u, running=self.each, drift=later, diffusion=q)
        if not self.task.feedback:  # the paper's gradient takes this step's p, and not the next one's
            du += self.task.term_gradients(self.index, y, u, drift=self.dt * dy)[1]
        if self.index and not next_step_is_as_long(
            self.task, self.index - 1
        ):  # a state counts for half of each step beside it
            extra = (self.task.lengths[self.index - 1] / self.dt - 1) / 2
            dy += self.task.term_gradients(self.index, y, u, running=extra * self.each)[0]
        return _outputs(np.concatenate([later + self.dt * dy, du], axis=2))
