"""Decide when gradient projection has converged: to its tolerance, or as far as its estimator's noise allows.

The paper asks only for a small change in the control. But a short step makes a small change anywhere. So, unless the
step sizes are meant to shrink, the *stationarity* must be small too. That is the projected gradient over the least
known curvature, which estimates the relative distance to a stationary point.

The estimator's noise may keep the control moving for ever. A schedule then goes to and fro, and a policy's Lagrangian
jitters without falling. Each has its own test. There are m controls.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._gradient_projection.descent import LinearisedControl, ProjectedStep
from socpkit.solvers._gradient_projection.step_sizes import StepSizes
from socpkit.solvers._gradient_projection.tuning import TUNING
from socpkit.solvers._task.constraints import lagrangian_weights
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import control_curvature, joint_curvature_ratio, rms


class StoppingStatus(NamedTuple):
    """The residuals of a step, and which of the tests it passes."""

    residuals: dict[str, float]
    within_tolerance: bool
    within_noise: bool

    @property
    def converged(self) -> bool:
        return self.within_tolerance or self.within_noise


class StoppingRule:
    """The tests of convergence. `assess` must see every step, since it remembers the recent ones."""

    def __init__(self, step_sizes: StepSizes, tolerance: float) -> None:
        self._step_sizes = step_sizes
        self._tolerance = tolerance
        self._recent_changes: deque[Array] = deque(maxlen=TUNING.memory)

    def assess(self, start: LinearisedControl, step: ProjectedStep) -> StoppingStatus:
        """Return the status after a step from `start`."""
        tuning = TUNING.stopping
        task = start.task
        task_sizes = task.sizes[1]
        sizes = np.maximum(rms(start.controls, axis=(0, 1)), tuning.least_control_size * task_sizes)
        changes = rms(step.change, axis=1)  # (steps, m)
        largest_change = float((changes / np.maximum(sizes, task_sizes)).max())

        gradient = float((rms(changes) / sizes).max()) / self._step_sizes.size
        running_curvature = self._least_running_curvature(task, step, sizes)
        least_curvature = min(min(self._step_sizes.curvatures, default=0.0), running_curvature)
        stationarity = gradient / max(least_curvature, gradient, 1e-300)
        is_stationary = stationarity <= tuning.stationarity_factor * self._tolerance or self._step_sizes.has_shrunk

        if task.feedback:
            within_noise = self._policy_only_jitters(start, step)
        else:
            within_noise = self._schedule_only_chatters(step, gradient, running_curvature)
        return StoppingStatus(
            residuals={"change": largest_change, "stationarity": stationarity, "feasibility": step.gap},
            within_tolerance=largest_change <= self._tolerance and is_stationary and step.gap <= TUNING.feasible_gap,
            within_noise=within_noise,
        )

    def _least_running_curvature(self, task: Task, step: ProjectedStep, sizes: Array) -> float:
        """Return the least positive curvature of the running terms in a control, or infinity if there is none.

        The steps meet mostly the stiff directions. This shows how flat the others may be.
        """
        weights = lagrangian_weights(step.multiplier)
        alone = np.median(control_curvature(task, step.paths, weights, sizes).value, axis=0)
        curvatures = alone * joint_curvature_ratio(task, step.paths, weights, sizes) * self._step_sizes.units**2
        return float(curvatures[curvatures > 0].min(initial=np.inf))

    def _schedule_only_chatters(self, step: ProjectedStep, gradient: float, curvature: float) -> bool:
        """Return whether a nearly stationary schedule only goes to and fro, as when paths hop between cells."""
        tuning = TUNING.stopping
        self._recent_changes.append(step.change.ravel())
        is_near = gradient <= tuning.chatter_distance * curvature and step.gap <= TUNING.feasible_gap
        if not is_near or len(self._recent_changes) < TUNING.memory:
            return False
        typical_length = np.median(np.linalg.norm(self._recent_changes, axis=1))
        net_length = np.linalg.norm(np.sum(self._recent_changes, axis=0))
        return bool(net_length <= tuning.chatter_steps * typical_length)

    def _policy_only_jitters(self, start: LinearisedControl, step: ProjectedStep) -> bool:
        """Return whether the Lagrangian has stopped falling, and the constraints hold, to within the sampling error."""
        recent_values = self._step_sizes.recent_values
        if len(recent_values) < TUNING.memory:
            return False
        weights = lagrangian_weights(step.multiplier)
        totals = step.paths.totals.T
        standard_errors = np.vstack([weights @ totals, totals[1:]]).std(axis=1) / np.sqrt(totals.shape[1])

        least_relative_error = (standard_errors[1:] / start.constraint_sizes).min(initial=np.inf)
        allowed_gap = max(TUNING.feasible_gap, TUNING.stopping.gap_in_standard_errors * least_relative_error)

        earlier, later = np.reshape(np.array(recent_values) @ weights, (2, -1))
        fall = earlier.mean() - later.mean()
        jitter = np.abs(np.diff(later, 2)).mean()
        return bool(step.gap <= allowed_gap and fall <= jitter <= standard_errors[0])
