"""One projected gradient step, for a schedule or a policy, corrected until its simulation meets the constraints."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit.regressors import combine
from socpkit.solvers._gradient_projection.backward import Adjoints, control_at
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import complementarity_gaps, constraint_sizes, cost_scale, projected_descent

_ROWS = 1024  # paths that stand for a policy in the projection
_CORRECTIONS = 8
_FEASIBLE = 1e-8
_IMMOVABLE = 1e-9


class Move(NamedTuple):
    control: Any
    paths: Paths
    multiplier: Array
    change: Array  # (steps, rows, m)
    consistent: bool  # whether the linearised constraints can be met
    miss: float  # of the constraints, relative to their sizes
    defect: Array  # (k,): how far the constraints are from what their linear model promised


@attrs.frozen(eq=False)
class Descent:
    """A control and its gradients as arrays over rows: some of the paths for a policy, and one mean for a schedule."""

    task: Task
    controls: Array  # (steps, rows, m)
    gradients: Array  # (1 + k, steps, rows, m), per unit of time
    values: Array  # (1 + k,)
    levels: Array  # (k,)
    stake: float  # the size of the cost, less any constant in it
    functions: list[StateFunction]  # for a policy: the control, and then its gradients, at each step

    @classmethod
    def at(cls, task: Task, control: Any, paths: Paths, adjoints: Adjoints) -> "Descent":
        (steps, count, m), values, functions = paths.controls.shape, paths.values, []
        if task.feedback:
            rows = slice(None, None, -(-count // _ROWS))
            for index, (estimator, gradient) in enumerate(zip(adjoints.estimators, adjoints.gradients, strict=True)):
                own = control_at(control, index, nodes := estimator.nodes).clip(*task.control_bounds)
                functions.append(
                    estimator.approximate(np.hstack([np.broadcast_to(own, (len(nodes), m)), gradient(nodes)]))
                )
            slopes = [f(y[rows])[:, m:] for f, y in zip(functions, paths.states, strict=False)]
        else:
            rows, slopes = slice(1), adjoints.gradients
        gradients = np.reshape(slopes, (steps, -1, len(values), m)).transpose(2, 0, 1, 3).copy()
        typical, size = constraint_sizes(task, paths, values)[1:], cost_scale(task, paths, 0 * values[1:])
        return cls(task, paths.controls[:, rows].copy(), gradients, values, typical, size, functions)

    def lagrangian_gradient(self, multiplier: Array) -> Array:
        return np.tensordot(np.r_[1.0, multiplier], self.gradients, axes=1)

    def balancing_multiplier(self, move: Move) -> Array:
        """The multipliers that best cancel the cost's gradient. A step's own also pay for the drift of refitting."""
        active, multiplier = move.multiplier != 0, np.zeros(len(move.multiplier))
        slopes = self.gradients[:, move.change != 0]
        multiplier[active] = np.linalg.lstsq(slopes[1:][active].T, -slopes[0], rcond=1e-7)[0]
        return np.where(multiplier * move.multiplier > 0, multiplier, 0)

    def inner(self, left: Array, right: Array) -> Array:
        """The inner product of L², over the last three axes."""
        return (left * right).sum(axis=(-2, -1)) @ self.task.lengths / self.controls.shape[1]

    def move(self, rates: Array, expected: Array | float = 0.0) -> Move:
        """Step by `rates` `(m,)` times the gradient, and project.

        The gradients are right to first order only. So the bounds are shifted by what the linear model missed, with
        the secant rule to speed that up. `expected` is a first guess of that defect.
        """
        shift = np.zeros(len(self.levels)) + expected
        best = move = self._projected(rates, shift)
        last = None
        for _ in range(_CORRECTIONS):
            if not (move.consistent and _FEASIBLE < move.miss < 10 * best.miss):
                break
            defect, error, share = move.defect, (move.defect - shift) / self.levels, 0.0
            if last is not None and (turn := error - last[1]).any():
                share = float(error @ turn / (turn @ turn))
            shift, last = defect - share * (defect - (last or (defect,))[0]), (defect, error)
            move = self._projected(rates, shift)
            best = move if move.consistent and move.miss < best.miss else best
        return best

    def _projected(self, rates: Array, shift: Array) -> Move:
        task, shape = self.task, self.controls.shape
        weight = task.lengths[:, None, None] / shape[1]
        unit = np.sqrt(rates / weight)
        slopes = (self.gradients * (weight * unit)).reshape(len(self.values), -1)
        low, high = (((end - self.controls) / unit).ravel() for end in task.control_bounds)
        movable = self.inner(np.abs(self.gradients[1:]), task.sizes[1]) > _IMMOVABLE * self.levels
        lower, upper = task.constraint_bounds
        gaps = lower - self.values[1:] - shift, upper - self.values[1:] - shift
        point, multiplier, consistent = projected_descent(slopes, (low, high), gaps, movable, self.levels)
        change = point.reshape(shape) * unit
        control = self._control(rates, multiplier, change)
        paths = task.simulate(control)
        reached = paths.values[1:]
        miss = np.abs(complementarity_gaps(reached, multiplier, *task.constraint_bounds) / self.levels).max(initial=0)
        return Move(
            control, paths, multiplier, change, consistent, miss, reached - self.values[1:] - slopes[1:] @ point
        )

    def _control(self, rates: Array, multiplier: Array, change: Array) -> Any:
        if not self.functions:
            return (self.controls + change)[:, 0].clip(*self.task.control_bounds)
        matrix = np.vstack([np.eye(len(rates)), *(-weight * np.diag(rates) for weight in (1.0, *multiplier))])
        return [combine((function, matrix)) for function in self.functions]
