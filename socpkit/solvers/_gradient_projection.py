"""Wang and Liu's gradient projection method, for the whole problem class."""

import functools
import itertools
from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from socpkit._arguments import is_count, is_positive, positive_number, takes
from socpkit._errors import NumericalError, OptionError
from socpkit._policy import Control, Schedule
from socpkit._registry import register
from socpkit._sample import Paths, Sample
from socpkit._types import Array
from socpkit.solvers._backward import solve_adjoints
from socpkit.solvers._base import Iterate, Solver, Task
from socpkit.solvers._descent import Descent, Move
from socpkit.solvers._metric import Metric, rms
from socpkit.solvers._start import check_bounded, first_control, infeasible, nearest_feasible

_FEASIBLE = 1e-6
_PATIENCE = 12  # iterations that may break the constraints in a row
_BACKTRACKS = 20
_SHRUNKEN_GRADIENT = 0.02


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
        control, paths = first_control(sample, task._guess)
        stepper = _Stepper(sample, self.step_size, self.tolerance)
        for iteration in itertools.count(1):
            adjoints = solve_adjoints(sample, task.regressor, control, paths, adjoints)
            descent = Descent.at(control, paths, adjoints)
            move = stepper.move(iteration, descent, multiplier)
            control, paths, multiplier = move.control, move.paths, move.multiplier * move.consistent
            residuals, converged = stepper.verdict(move)
            adjoint = functools.partial(adjoints.of_lagrangian, multiplier)
            task._publish(Iterate(control, move.values, multiplier, residuals, converged, adjoint))
            check_bounded(sample, paths.controls[..., 0], move.values[0], stepper.hint)
            broken = 0 if move.miss <= 1e3 * _FEASIBLE else broken + 1
            if broken >= _PATIENCE or (broken and not move.consistent and not task.feedback):
                if task.feedback:
                    break
                control, paths, broken = *_restored(task, control), 0
                multiplier = 0 * multiplier
        if not move.consistent:
            raise infeasible(sample.model.constraints, move.values[1:], descent.levels)
        return 'The steps keep missing the constraints, which may be out of reach. Use solver="policy_iteration".'


def _restored(task: Task, control: Control) -> tuple[Control, Paths]:
    """A schedule that meets the constraints, for when their linear model leads nowhere."""
    assert isinstance(control, Schedule)
    sample, none = task._sample, np.zeros(task._sample.model.k)
    start = sample.point(control.values)
    metric = Metric.at(sample, start, none)
    point, feasible = nearest_feasible(metric, start)
    schedule = Schedule(sample.clock, point.control)
    if not feasible:
        task._publish(Iterate(schedule, point.values, none, metric.optimality(point).residuals, False))
        raise infeasible(sample.model.constraints, point.values[1:], metric.levels)
    return schedule, sample.paths(schedule)


class _Stepper:
    """Picks each step's size, and judges convergence, from the curvature that the last steps met."""

    def __init__(self, sample: Sample, step_size: float | Callable[[int], float] | None, tolerance: float) -> None:
        self._sample, self._given, self._tolerance = sample, step_size, tolerance
        self._units = sample.model.control_scale if step_size is None else np.ones(sample.model.m)
        self._last: Descent | None = None
        self._curvatures: deque[float] = deque(maxlen=4 if step_size is None else 1)
        self._stiffest = self._step = self._longest = 0.0
        self.hint = "" if step_size is None else " Or step_size is too large: lower it, or set it to None."

    def move(self, iteration: int, descent: Descent, multiplier: Array) -> Move:
        if not np.isfinite(descent.gradients).all():
            raise NumericalError(f"The adjoint is not finite. Tame the drift, or use more steps.{self.hint}")
        secant = self._learn(descent, multiplier)
        if self._given is None:
            return self._automatic(descent, multiplier, secant)
        given = self._given(iteration) if callable(self._given) else self._given
        self._step = positive_number(f"step_size({iteration})", given)
        self._longest = max(self._longest, self._step)
        move = descent.move(self._step * self._units)
        if not np.isfinite(move.values).all():
            raise NumericalError(f"{self._sample.failure(move.control)}{self.hint}")
        return move

    def _learn(self, descent: Descent, multiplier: Array) -> float | None:
        """Note the curvature along the last step. Gives Barzilai and Borwein's step size, if that is positive."""
        last, self._last, units = self._last, descent, self._units[:, None]
        if last is None:
            return None
        moved = (descent.controls - last.controls) / units
        turned = (descent.lagrangian_gradient(multiplier) - last.lagrangian_gradient(multiplier)) * units * (moved != 0)
        rise = float((moved * turned).sum())
        self._curvatures.append(rise / (moved**2).sum() if rise > 0 else 0.0)
        self._stiffest = max(self._stiffest, self._curvatures[-1])
        return rise / (turned**2).sum() if rise > 0 else None

    def _automatic(self, descent: Descent, multiplier: Array, secant: float | None) -> Move:
        force = np.tensordot(np.abs(np.r_[1.0, multiplier]), np.abs(descent.gradients), axes=1)
        if not self._step:
            self._step = 0.1 / (rms(force * self._units[:, None], None) or abs(descent.values[0]) or 1.0)
        self._step = min(secant, 100 * self._step) if secant else 3 * self._step
        violated = np.abs(self._sample.model.constraints.excess(descent.values[1:]) / descent.levels).max(initial=0)
        for _ in range(_BACKTRACKS):
            move = descent.move(self._step * self._units**2)
            rise = np.r_[1.0, move.multiplier] @ (move.values - descent.values)
            # The gradient is not quite that of the sampled cost, so a rise well within its first-order terms passes.
            allowed = descent.inner(force, np.abs(move.change)) + 1e-3 * abs(descent.values[0])
            if np.isfinite(rise) and (violated > 1e-3 or (rise <= allowed and move.miss <= 1e-3)):
                return move
            self._step /= 4
        if not np.isfinite(move.values).all():
            raise self._sample.failure(move.control)
        return move

    def verdict(self, move: Move) -> tuple[dict[str, float], bool]:
        """The paper asks only for a small change, which a small step gives anywhere. We ask for a small gradient."""
        assert self._last is not None
        scale, change = self._sample.model.control_scale, rms(move.change, axis=2)
        size = np.maximum(rms(rms(self._last.controls, axis=2)), 0.01 * scale)
        gradient = float((rms(change) / size).max()) / self._step
        flattest = min(self._curvatures, default=0.0)
        distance = gradient / max(flattest, gradient, 1e-300)
        if distance > 1e-12 and gradient * self._step < 1e-14:
            distance = 0.0 if self._given is None else distance
        residuals = {
            "change": float((change / np.maximum(size, scale)).max()),
            "stationarity": distance,
            "feasibility": move.miss,
        }
        shrunken = self._step <= self._longest / 10 and gradient <= _SHRUNKEN_GRADIENT * self._stiffest
        stationary = distance <= 10 * self._tolerance or shrunken
        return residuals, residuals["change"] <= self._tolerance and stationary and move.miss <= _FEASIBLE
