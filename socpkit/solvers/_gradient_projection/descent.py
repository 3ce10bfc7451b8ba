"""One projected gradient step, for a schedule or a policy, corrected until its simulation meets the constraints.

The step is u ← clip(u - ρ (∇J + μ·∇c)). Its multipliers μ come from projecting onto the linearised constraints, in the
inner product of L² over time and paths. The linearisation is only approximate, so the new control is simulated. The
difference between the simulated and the predicted constraints is the *defect*. The bounds are shifted by it, and the
step is projected again.

There are m controls and k constraints. Controls and gradients are held as arrays over *rows*: some of the paths for a
policy, and a single row for a schedule.
"""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit.regressors import StepEstimator, combine
from socpkit.solvers._gradient_projection.backward import Adjoints, control_at
from socpkit.solvers._gradient_projection.tuning import TUNING
from socpkit.solvers._task.constraints import Constraints, lagrangian_weights
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import constraint_sizes, cost_scale, projected_descent


class ProjectedStep(NamedTuple):
    """A new control, and what its simulation showed."""

    control: Any  # a schedule or a policy
    paths: Paths
    multiplier: Array  # (k,)
    change: Array  # (steps, rows, m): in the controls
    consistent: bool  # whether the linearised constraints can be met
    gap: float  # the constraints' largest distance from feasibility and complementarity, relative to their sizes
    defect: Array  # (k,)


@attrs.frozen(eq=False)
class LinearisedControl:
    """A control with its values and gradients, from which steps of any size can be tried."""

    task: Task
    constraints: Constraints
    controls: Array  # (steps, rows, m)
    gradients: Array  # (1 + k, steps, rows, m), per unit of time
    values: Array  # (1 + k,)
    constraint_sizes: Array  # (k,)
    cost_scale: float  # the size of the cost, less any constant in it
    policy_fits: list[StateFunction]  # for a policy: each step's control, followed by its 1 + k gradients

    @classmethod
    def at(cls, task: Task, control: Any, paths: Paths, adjoints: Adjoints) -> "LinearisedControl":
        """Gather the gradients from the control's adjoints."""
        steps, path_count, m = paths.controls.shape
        values = paths.values
        if task.feedback:
            rows = slice(None, None, math.ceil(path_count / TUNING.step.policy_paths))
            fits = [
                _fit_policy_step(task, control, index, estimator, adjoints.gradients[index])
                for index, estimator in enumerate(adjoints.estimators)
            ]
            by_step = [fit(paths.states[index, rows])[:, m:] for index, fit in enumerate(fits)]
        else:
            rows = slice(1)
            fits = []
            by_step = adjoints.gradients
        return cls(
            task=task,
            constraints=task.constraints,
            controls=paths.controls[:, rows].copy(),
            gradients=np.reshape(by_step, (steps, -1, len(values), m)).transpose(2, 0, 1, 3).copy(),
            values=values,
            constraint_sizes=constraint_sizes(task, paths, values)[1:],
            cost_scale=cost_scale(task, paths, np.zeros(len(values) - 1)),
            policy_fits=fits,
        )

    def lagrangian_gradient(self, multiplier: Array) -> Array:
        """Return ∇J + μ·∇c, as `(steps, rows, m)`."""
        return np.tensordot(lagrangian_weights(multiplier), self.gradients, axes=1)

    def inner_product(self, left: Array, right: Array) -> Array:
        """Return the inner product of L², over the last three axes `(steps, rows, m)`."""
        return (left * right).sum(axis=(-2, -1)) @ self.task.lengths / self.controls.shape[1]

    def least_squares_multiplier(self, step: ProjectedStep) -> Array:
        """Return the multipliers of the step's active constraints that best cancel the cost's gradient.

        For a policy these are better than the step's own, which must also undo the error of refitting it.
        """
        is_active = step.multiplier != 0
        gradients = self.gradients[:, step.change != 0]
        multiplier = np.zeros(len(step.multiplier))
        cutoff = TUNING.step.dependent_gradients
        multiplier[is_active] = np.linalg.lstsq(gradients[1:][is_active].T, -gradients[0], rcond=cutoff)[0]
        return np.where(multiplier * step.multiplier > 0, multiplier, 0)

    def step(self, rates: Array, expected_defect: Array | float = 0.0) -> ProjectedStep:
        """Step by `rates` `(m,)` times the gradient, and return the projection that has the least gap.

        The right shift of the bounds equals the defect that it leads to. The secant rule speeds up the search for that
        fixed point, and `expected_defect` is its first guess.
        """
        tuning = TUNING.step
        shift = np.zeros(len(self.constraints)) + expected_defect
        step = self._project(rates, shift)
        best = step
        last_defect = step.defect
        last_error = None
        for _ in range(tuning.corrections):
            if not (step.consistent and tuning.target_gap < step.gap < tuning.diverged_gap * best.gap):
                break
            error = (step.defect - shift) / self.constraint_sizes
            shift = step.defect - _secant_weight(error, last_error) * (step.defect - last_defect)
            last_defect = step.defect
            last_error = error
            step = self._project(rates, shift)
            if step.consistent and step.gap < best.gap:
                best = step
        return best

    def _project(self, rates: Array, shift: Array) -> ProjectedStep:
        """Project the step onto the linearised constraints plus `shift` `(k,)`, and simulate it."""
        task = self.task
        constraints = self.constraints
        sizes = self.constraint_sizes
        values = self.values[1:]

        # In variables change / unit, this is a Euclidean projection of the negative gradient.
        weight = task.lengths[:, None, None] / self.controls.shape[1]
        unit = np.sqrt(rates / weight)
        gradients = (self.gradients * (weight * unit)).reshape(len(self.values), -1)
        lower, upper = task.control_bounds
        box = ((lower - self.controls) / unit).ravel(), ((upper - self.controls) / unit).ravel()
        room = constraints.lower - values - shift, constraints.upper - values - shift
        movable = self.inner_product(np.abs(self.gradients[1:]), task.sizes[1]) > TUNING.step.immovable * sizes
        point, multiplier, consistent = projected_descent(gradients, box, room, movable, sizes)

        change = point.reshape(self.controls.shape) * unit
        control = self._new_control(rates, multiplier, change)
        paths = task.simulate(control)
        new_values = paths.values[1:]
        gap = np.abs(constraints.complementarity_gaps(new_values, multiplier) / sizes).max(initial=0)
        defect = new_values - values - gradients[1:] @ point
        return ProjectedStep(control, paths, multiplier, change, consistent, gap, defect)

    def _new_control(self, rates: Array, multiplier: Array, change: Array) -> Any:
        """Return the control after the step. A policy is a linear map of its fits, and the task clips it."""
        if not self.task.feedback:
            return (self.controls + change)[:, 0].clip(*self.task.control_bounds)
        of_gradients = [-weight * np.diag(rates) for weight in lagrangian_weights(multiplier)]
        matrix = np.vstack([np.eye(len(rates)), *of_gradients])
        return [combine((fit, matrix)) for fit in self.policy_fits]


def _fit_policy_step(
    task: Task, policy: Any, index: int, estimator: StepEstimator, gradients: StateFunction
) -> StateFunction:
    """Fit one function to a step's clipped controls and its gradients, so that the policy stays one fit deep."""
    nodes = estimator.nodes
    controls = control_at(policy, index, nodes).clip(*task.control_bounds)
    controls = np.broadcast_to(controls, (len(nodes), controls.shape[-1]))
    return estimator.approximate(np.hstack([controls, gradients(nodes)]))


def _secant_weight(error: Array, last_error: Array | None) -> float:
    """Return the weight w for which (1 - w) error + w last_error is least, or 0 if they give no slope."""
    if last_error is None:
        return 0.0
    change = error - last_error
    if not change.any():
        return 0.0
    return float(error @ change / (change @ change))
