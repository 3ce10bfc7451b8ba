"""Wang and Liu's gradient projection method, for the whole problem class."""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from socpkit._core.arguments import is_count, is_positive, positive_number, takes
from socpkit._core.errors import NumericalError, OptionError
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.solvers._gradient_projection.backward import solve_adjoints
from socpkit.solvers._gradient_projection.descent import Descent
from socpkit.solvers._gradient_projection.stepper import Automatic, Given
from socpkit.solvers._gradient_projection.stopping import Stopping
from socpkit.solvers._task.solver import Solver
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import EvaluatedSchedule, ScheduleScaling, nearest_feasible

_PATIENCE = 12  # iterations that may break the constraints in a row
_OWN_ERROR = 0.3  # over the steps: how far the method's fixed point may lie from the sampled optimum


def _is_step_size(_: Any, field: Any, value: Any) -> None:
    if callable(value) and not takes(value, 1):
        raise OptionError("step_size must be a function of the iteration alone, as in `lambda i: 1 / i`.")
    if value is not None and not callable(value):
        positive_number(field.name, value)


@register("gradient_projection")
@attrs.frozen
class GradientProjection(Solver):
    """The paper's method: step against the gradient, then project onto the constraints. First order in time.

    `step_size` is a number, a function of the iteration (which counts from 1), or `None` for an automatic one. It has
    converged when no step's control changes by more than `tolerance`, relative to its size, and the gradient is small.
    It has also converged when the gradient is small and only the estimator's noise still moves the control.
    """

    step_size: float | Callable[[int], float] | None = attrs.field(default=None, validator=_is_step_size)
    tolerance: float = attrs.field(default=1e-5, validator=is_positive)
    max_iterations: int = attrs.field(default=1000, validator=is_count(optional=False))

    finds_policies: ClassVar[bool] = True
    uses_regressor: ClassVar[bool] = True
    uses_workers: ClassVar[bool] = False
    takes_uneven_steps: ClassVar[bool] = True
    takes_random_start: ClassVar[bool] = True
    schemes: ClassVar[tuple[str, ...]] = ("euler",)
    _trapezoids: ClassVar[bool] = True  # the paper's rule, for which its adjoint equations are written

    def run(self, task: Task) -> str:
        paths = task.simulate(task.initial)
        if not np.isfinite(paths.totals).all():
            raise task.failure(task.initial)
        try:
            return self._iterate(task, paths)
        except NumericalError as error:
            if self.step_size is None:
                raise
            raise NumericalError(f"{error} Or step_size is too large: lower it, or set it to None.") from None

    def _iterate(self, task: Task, paths: Paths) -> str:
        control, multiplier, adjoints, broken = task.initial, task.initial_multiplier, None, 0
        stepper = Automatic(task, paths) if self.step_size is None else Given(task, self.step_size)
        stopping, check = Stopping(stepper, self.tolerance), max(10 * self.tolerance, _OWN_ERROR / len(control))
        while broken < _PATIENCE:
            adjoints = solve_adjoints(task, control, paths, adjoints)
            descent = Descent.at(task, control, paths, adjoints)
            move = stepper.move(descent, multiplier)
            control, paths, multiplier = move.control, move.paths, move.multiplier * move.consistent
            residuals, at_tolerance, at_noise = stopping.progress(descent, move)
            if task.feedback and (at_tolerance or at_noise):
                multiplier = descent.balancing_multiplier(move)
            task.report(
                control,
                multiplier,
                residual=residuals,
                converged=at_tolerance or at_noise,
                values=paths.values,
                check=check,
                adjoint=adjoints.of_lagrangian(multiplier),
                remark="" if at_tolerance else "That is, as nearly as the estimator's noise allows.",
            )
            broken = 0 if move.miss <= (1e-3 if move.consistent else 1e-6) else broken + 1
            if not task.feedback and broken >= (_PATIENCE if move.consistent else 1):
                control, multiplier, broken = _restored(task, control, check), 0 * multiplier, 0
                paths = task.simulate(control)
        if not move.consistent:
            raise task.infeasible(paths.values, descent.levels)
        return 'The steps keep missing the constraints, which may be out of reach. Use solver="policy_iteration".'


def _restored(task: Task, control: Array, check: float) -> Array:
    """A schedule that meets the constraints, for when their linear model leads nowhere."""
    start, none = EvaluatedSchedule.at(task, control), 0 * task.initial_multiplier
    metric = ScheduleScaling.at(task, start, none)
    point, feasible = nearest_feasible(metric, start)
    if not feasible:
        residuals = metric.optimality(point).residuals
        task.report(point.control, none, residual=residuals, converged=False, values=point.values, check=check)
        raise task.infeasible(point.values, metric.constraint_scale(point))
    return point.control
