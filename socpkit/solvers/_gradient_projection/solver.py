"""`GradientProjection`, Wang and Liu's method, for schedules and for policies.

The problem is to minimise J(u) = E[∫ f dt + g(y_T)] under dy = b dt + σ dW, subject to bounds on u and on k constraints
c(u) of the same form as J. For J, and for each constraint, the adjoint processes (p, q) give the gradient:

    -dp = H_y dt - q dW,   p_T = g_y,   gradient = H_u,   where H = f + b·p + σ·q.

For a schedule, the gradient is the mean of H_u over the paths. An iteration with the step size ρ is

    u ← clip(u - ρ (∇J + μ·∇c)),

where the multipliers μ are such that the new control meets the constraints. `GradientProjection.run` takes these steps:

1. Simulate the first guess with Euler steps.
2. Solve the adjoint equations backward along the paths, with the estimator of conditional expectations.
3. Step against the gradient, project onto the bounds and the constraints, and simulate the new control.
4. Test for convergence, and report. `Task.report` ends the solve by an exception once it has converged.
5. If a schedule keeps missing the constraints, search for one that meets them. Go back to 2.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from socpkit._core.arguments import is_count, is_positive, positive_number, takes
from socpkit._core.errors import NumericalError, OptionError
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.solvers._gradient_projection.backward import solve_adjoints
from socpkit.solvers._gradient_projection.descent import LinearisedControl
from socpkit.solvers._gradient_projection.multiplier_errors import policy_multiplier_errors
from socpkit.solvers._gradient_projection.step_sizes import AutomaticStepSizes, GivenStepSizes
from socpkit.solvers._gradient_projection.stopping import StoppingRule
from socpkit.solvers._gradient_projection.tuning import TUNING
from socpkit.solvers._task.solver import Solver
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import EvaluatedSchedule, ScheduleScaling, nearest_feasible


def _is_step_size(_: Any, field: Any, value: Any) -> None:
    if callable(value) and not takes(value, 1):
        raise OptionError("step_size must be a function of the iteration alone, as in `lambda i: 1 / i`.")
    if value is not None and not callable(value):
        positive_number(field.name, value)


@register("gradient_projection")
@attrs.frozen
class GradientProjection(Solver):
    """The method of Wang and Liu's paper, registered as ``"gradient_projection"``.

    It solves the adjoint equations backward with an estimator of conditional expectations, steps against the cost's
    gradient, and projects onto the bounds and the constraints. It finds schedules and policies, and `solve` picks it
    for a schedule if a regressor is given. It uses Euler steps, so its error is of first order in the time step. It
    takes no jumps, path constraints or measures of risk.

    Parameters
    ----------
    step_size : float, callable or None, default None
        A positive number, or a function of the iteration, which counts from 1. `None` chooses each size from the
        curvature that the last step met, as Barzilai and Borwein do.
    tolerance : float, default 1e-5
        It has converged when no time step's control changes by more than this share of its size, the constraints hold
        to 1e-6, and the control is within ten times this share of a stationary point. The last is waived once a falling
        `step_size` has shrunk tenfold. It also stops when ten iterations have moved only within the estimator's noise,
        and the message then says so.
    max_iterations : int, default 1000
        The most iterations, after which the solve ends without convergence.

    Examples
    --------
    >>> import socpkit
    >>> from socpkit.solvers import GradientProjection
    >>> solution = socpkit.solve("wang_liu_2", GradientProjection(), steps=20, paths=500)
    >>> solution.converged
    True
    >>> round(float(solution.multiplier[0]), 1)
    0.2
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
        """Improve the control and report each iterate. Return only if stuck, with the reason."""
        # 1. Simulate the first guess.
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
        """Repeat steps 2 to 5 of the module's docstring, from the first guess and its paths."""
        control = task.initial
        multiplier = task.constraints.initial_multiplier
        sizes = AutomaticStepSizes(task, paths) if self.step_size is None else GivenStepSizes(task, self.step_size)
        stopping = StoppingRule(sizes, self.tolerance)
        check = max(TUNING.check_factor * self.tolerance, TUNING.discretisation_error / len(control))
        adjoints = None
        misses = 0  # the iterations in a row that have missed the constraints
        while misses < TUNING.patience:
            # 2. Solve the adjoint equations.
            adjoints = solve_adjoints(task, control, paths, adjoints)

            # 3. Step and project.
            linearisation = LinearisedControl.at(task, control, paths, adjoints)
            step = sizes.take_step(linearisation, multiplier)
            control = step.control
            paths = step.paths
            multiplier = step.multiplier if step.consistent else np.zeros_like(multiplier)

            # 4. Test for convergence, and report.
            status = stopping.assess(linearisation, step)
            errors = None  # the driver finds those of a schedule
            if task.feedback and status.converged:
                multiplier = linearisation.least_squares_multiplier(step)
                errors = policy_multiplier_errors(linearisation, step, multiplier)
            task.report(
                control,
                multiplier,
                residual=status.residuals,
                converged=status.converged,
                values=paths.values,
                check=check,
                adjoint=adjoints.of_lagrangian(multiplier),
                remark="" if status.within_tolerance else "That is, as nearly as the estimator's noise allows.",
                multiplier_error=errors,
            )

            # 5. Restore feasibility: at once if the linearised constraints cannot be met, and otherwise as a last try.
            allowed_gap = TUNING.tolerable_gap if step.consistent else TUNING.feasible_gap
            allowed_misses = TUNING.patience if step.consistent else 1
            misses = 0 if step.gap <= allowed_gap else misses + 1
            if not task.feedback and misses >= allowed_misses:
                control = _feasible_schedule(task, control, check)
                paths = task.simulate(control)
                multiplier = np.zeros_like(multiplier)
                misses = 0

        if not step.consistent:
            raise task.infeasible(paths.values, linearisation.constraint_sizes)
        return 'The steps keep missing the constraints, which may be out of reach. Use solver="policy_iteration".'


def _feasible_schedule(task: Task, control: Array, check: float) -> Array:
    """Return a schedule that meets the constraints. If none is found, report the nearest and raise an error."""
    start = EvaluatedSchedule.at(task, control)
    multiplier = np.zeros(len(task.constraints))
    scaling = ScheduleScaling.at(task, start, multiplier)
    point, may_be_feasible = nearest_feasible(scaling, start)
    if not may_be_feasible:
        residuals = scaling.optimality(point).residuals
        task.report(point.control, multiplier, residual=residuals, converged=False, values=point.values, check=check)
        raise task.infeasible(point.values, scaling.constraint_scale(point))
    return point.control
