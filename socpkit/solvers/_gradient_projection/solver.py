"""Wang and Liu's gradient projection method, for the whole problem class."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from socpkit._controls.rules import Control, Schedule
from socpkit._core.arguments import is_count, is_positive, positive_number, takes
from socpkit._core.errors import NumericalError, OptionError
from socpkit._core.registry import register
from socpkit._core.types import Rule
from socpkit._engines.base.sample import Paths
from socpkit.solvers._gradient_projection.backward import solve_adjoints
from socpkit.solvers._gradient_projection.descent import Descent
from socpkit.solvers._gradient_projection.stepper import Stepper
from socpkit.solvers._shared.feasible import infeasible, nearest_feasible
from socpkit.solvers._shared.metric import Metric
from socpkit.solvers._task.task import Iterate, Solver, Task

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
    schemes: ClassVar[tuple[str, ...]] = ("euler",)

    def run(self, task: Task) -> str:
        sample, multiplier, adjoints, broken = task._sample, task._multiplier, None, 0
        assert task.regressor is not None
        control, paths = task._guess, sample.sound_paths(task._guess)
        check = max(10 * self.tolerance, _OWN_ERROR / sample.clock.steps)
        stepper = Stepper(sample, paths.witness, self.step_size, self.tolerance)
        for iteration in itertools.count(1):
            adjoints = solve_adjoints(sample, task.regressor, control, paths, adjoints)
            descent = Descent.at(control, paths, adjoints)
            move = stepper.move(iteration, descent, multiplier)
            control, paths, multiplier = move.control, move.paths, move.multiplier * move.consistent
            residuals, converged, remark = stepper.progress(move)
            if converged and task.feedback:
                multiplier = descent.balancing_multiplier(move)
            adjoint = functools.partial(adjoints.of_lagrangian, multiplier)
            try:
                task._publish(Iterate(control, move.values, multiplier, residuals, converged, adjoint, remark, check))
            except NumericalError as error:
                raise NumericalError(f"{error}{stepper.hint}") from None
            broken = 0 if move.miss <= (1e-3 if move.consistent else 1e-6) else broken + 1
            if broken >= _PATIENCE or (broken and not move.consistent and not task.feedback):
                if task.feedback:
                    break
                control, paths, broken = *_restored(task, control, check), 0
                multiplier = 0 * multiplier
        if not move.consistent:
            raise infeasible(sample.model, move.values[1:], descent.levels)
        return 'The steps keep missing the constraints, which may be out of reach. Use solver="policy_iteration".'


def _restored(task: Task, control: Rule, check: float) -> tuple[Control, Paths]:
    """A schedule that meets the constraints, for when their linear model leads nowhere."""
    assert isinstance(control, Schedule)
    sample, none = task._sample, np.zeros(task._sample.model.k)
    start = sample.point(control.values)
    metric = Metric.at(sample, start, none)
    point, feasible = nearest_feasible(metric, start)
    schedule = Schedule(sample.clock, point.control)
    if not feasible:
        task._publish(Iterate(schedule, point.values, none, metric.optimality(point).residuals, False, check=check))
        raise infeasible(sample.model, point.values[1:], metric.constraint_scale(point))
    return schedule, sample.paths(schedule)
