"""The step sizes of gradient projection: given by the user, or found from the curvature that the last step met.

A step moves each of the m controls by -size * unit² times its gradient. Given sizes have units of 1, as in the paper.
Automatic ones follow Barzilai and Borwein: if the last step s changed the Lagrangian's gradient by y, the size is
s·y / y·y. Such steps need not descend, so one is shortened only if the Lagrangian rises far.

Both kinds remember the recent curvatures s·y / s·s and the recent values, which the stopping rule reads too.
"""

import abc
from collections import deque
from collections.abc import Callable

import numpy as np

from socpkit._core.arguments import positive_number
from socpkit._core.errors import NumericalError
from socpkit._core.types import Array
from socpkit.solvers._gradient_projection.descent import LinearisedControl, ProjectedStep
from socpkit.solvers._gradient_projection.tuning import TUNING
from socpkit.solvers._task.constraints import lagrangian_weights
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import control_curvature, rms


class StepSizes(abc.ABC):
    """Chooses the size of each step, and takes it.

    Attributes
    ----------
    units : ndarray, shape (m,)
        The units of the controls.
    size : float
        The size of the last step, or 0 before the first.
    has_shrunk : bool
        Whether the sizes are meant to fall, and have fallen far.
    curvatures : deque of float
        The Lagrangian's curvature along the recent steps, or 0 where it was not positive.
    recent_values : deque of ndarray, shape (1 + k,)
        The cost and the k constraints of the recent iterates.
    """

    def __init__(self, units: Array, remembered_curvatures: int) -> None:
        self.units = units
        self.size = 0.0
        self.has_shrunk = False
        self.curvatures: deque[float] = deque(maxlen=remembered_curvatures)
        self.recent_values: deque[Array] = deque(maxlen=TUNING.memory)
        self._last: LinearisedControl | None = None

    def take_step(self, start: LinearisedControl, multiplier: Array) -> ProjectedStep:
        """Return the next step, from the last multipliers. Raise `NumericalError` if it is not finite."""
        if not np.isfinite(start.gradients).all():
            raise NumericalError("The adjoint is not finite. Tame the drift, or use more steps.")
        self.recent_values.append(start.values)
        secant_size = self._record_secant(start, multiplier)
        step = self._choose_step(start, multiplier, secant_size)
        if not np.isfinite(step.paths.values).all():
            raise start.task.failure(step.control)
        return step

    @abc.abstractmethod
    def _choose_step(self, start: LinearisedControl, multiplier: Array, secant_size: float) -> ProjectedStep:
        """Set `size`, and return a step of that size."""

    def _record_secant(self, current: LinearisedControl, multiplier: Array) -> float:
        """Record the curvature along the last step. Return Barzilai and Borwein's size, or 0 if there is none."""
        last = self._last
        self._last = current
        if last is None:
            return 0.0
        s = (current.controls - last.controls) / self.units
        y = (current.lagrangian_gradient(multiplier) - last.lagrangian_gradient(multiplier)) * self.units
        product = float((s * y).sum())
        if not product > 0:
            self.curvatures.append(0.0)
            return 0.0
        self.curvatures.append(product / (s**2).sum())
        return product / (y[s != 0] ** 2).sum()  # an entry that stayed on its bound says nothing


class GivenStepSizes(StepSizes):
    """The paper's sizes: a number, or a function of the iteration."""

    def __init__(self, task: Task, step_size: float | Callable[[int], float]) -> None:
        super().__init__(np.ones(len(task.sizes[1])), remembered_curvatures=1)
        self._step_size = step_size
        self._iteration = 0
        self._largest_size = 0.0
        self._last_defect = np.zeros(len(task.constraints))
        self._defect_before_last = np.zeros(len(task.constraints))

    def _choose_step(self, start: LinearisedControl, multiplier: Array, secant_size: float) -> ProjectedStep:
        """Take a step of the given size, whatever it does to the cost."""
        self._iteration += 1
        given = self._step_size(self._iteration) if callable(self._step_size) else self._step_size
        self.size = positive_number(f"step_size({self._iteration})", given)
        self._largest_size = max(self._largest_size, self.size)
        self.has_shrunk = self.size <= self._largest_size / TUNING.step_size.shrunk

        # Given steps shrink smoothly, and so do the errors of their linearised constraints. A guess saves simulations.
        ratio = self._last_defect * self._defect_before_last / (self._defect_before_last**2 + 1e-300)
        step = start.step(self.size * self.units, self._last_defect * np.clip(ratio, 0, 1))
        self._defect_before_last = self._last_defect
        self._last_defect = step.defect
        return step


class AutomaticStepSizes(StepSizes):
    """Barzilai and Borwein's sizes, shortened until the Lagrangian does not rise far."""

    def __init__(self, task: Task, paths: Paths) -> None:
        super().__init__(_balanced_units(task, paths), TUNING.step_size.curvatures)
        self._first_secant_sizes: list[float] = []

    def _choose_step(self, start: LinearisedControl, multiplier: Array, secant_size: float) -> ProjectedStep:
        """Backtrack from the proposed size. From an infeasible start, any finite step will do."""
        tuning = TUNING.step_size
        gradient_sizes = np.tensordot(np.abs(lagrangian_weights(multiplier)), np.abs(start.gradients), axes=1)
        self.size = self._proposed_size(start, gradient_sizes, secant_size)
        violations = start.constraints.violation(start.values[1:]) / start.constraint_sizes
        starts_infeasible = np.abs(violations).max(initial=0) > TUNING.tolerable_gap
        for _ in range(tuning.backtracks):
            step = start.step(self.size * self.units**2)
            rise = lagrangian_weights(step.multiplier) @ (step.paths.values - start.values)
            is_good = rise <= self._allowed_rise(start, step, gradient_sizes) and step.gap <= TUNING.tolerable_gap
            if np.isfinite(rise) and (starts_infeasible or is_good):
                break
            self.size /= tuning.backtrack_divisor
        return step

    def _proposed_size(self, start: LinearisedControl, gradient_sizes: Array, secant_size: float) -> float:
        """Return the secant's size within its limits, or a larger size than the last if there is no secant."""
        tuning = TUNING.step_size
        last_size = self.size
        if last_size == 0:
            scales = [float(rms(gradient_sizes * self.units, None)), start.cost_scale, 1.0]
            last_size = tuning.first_step / next(scale for scale in scales if scale != 0)
        if secant_size == 0:
            return tuning.growth * last_size

        if start.task.feedback:
            if len(self._first_secant_sizes) < tuning.reliable_secants:
                self._first_secant_sizes.append(secant_size)
            secant_size = max(secant_size, min(self._first_secant_sizes) / 2)
        return min(secant_size, tuning.largest_growth * last_size)

    def _allowed_rise(self, start: LinearisedControl, step: ProjectedStep, gradient_sizes: Array) -> float:
        """Return how much the step may raise the Lagrangian.

        The gradient is not quite that of the sampled cost. So a rise within the step's first-order terms passes, unless
        it leads far above the recent iterates.
        """
        tuning = TUNING.step_size
        recent = np.array(self.recent_values) @ lagrangian_weights(step.multiplier)
        to_ceiling = recent.max() - recent[-1] + tuning.largest_rise * start.cost_scale
        first_order_terms = float(start.inner_product(gradient_sizes, np.abs(step.change)))
        return min(first_order_terms, to_ceiling) + tuning.free_rise * start.cost_scale


def _balanced_units(task: Task, paths: Paths) -> Array:
    """Return units `(m,)` in which the running cost curves alike in all the controls, so that one size suits them."""
    units = task.sizes[1]
    cost_alone = lagrangian_weights(np.zeros(len(task.constraints)))
    curvatures = np.median(control_curvature(task, paths, cost_alone, units).value, axis=0) * units**2
    is_curved = curvatures > 0
    if is_curved.any():
        ratios = np.sqrt(curvatures.max() / curvatures[is_curved])
        units[is_curved] *= np.minimum(ratios, TUNING.step_size.largest_unit_ratio)
    return units
