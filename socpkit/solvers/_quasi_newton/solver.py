"""Quasi-Newton methods on the sampled problem, with exact gradients from the pathwise adjoint."""

import contextlib

import attrs
import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.arguments import is_count, is_positive
from socpkit._core.errors import SolveError
from socpkit._core.registry import register
from socpkit._engines.base.sample import Point
from socpkit.solvers._quasi_newton.optimisers import Restart, Scaled, augmented_lagrangian, sequential_quadratic
from socpkit.solvers._shared.feasible import infeasible, nearest_feasible
from socpkit.solvers._shared.metric import Metric, Optimality, rms
from socpkit.solvers._task.task import Iterate, Solver, Task

_MOST_DENSE = 300
_PATIENCE = 60  # iterations that a run may go on without halving its residual
_KINK_TOLERANCE = 1e-3
_CHECK = 10  # tolerances: the error that the verdict allows
_ROUNDED = 1000  # tolerances: the residual that rounding may leave, where no step helps
_EXCUSED = 1e-3  # times the square of the iterations: 1% after three, and all that is estimated after thirty
_FEW_PATHS = 128
_DEAR = 16_000  # paths times inputs, above which the paths cost more than the steps do
_REHEARSAL_ITERATIONS, _REHEARSAL_TOLERANCE = 30, 1e-4


@register("quasi_newton")
@attrs.frozen
class QuasiNewton(Solver):
    """The default for schedules: exact gradients of the sampled problem, and scipy's optimisers.

    It has converged when the residuals of the optimality conditions, which have no units, are below `tolerance`.
    """

    tolerance: float = attrs.field(default=1e-6, validator=is_positive)
    max_iterations: int = attrs.field(default=2000, validator=is_count(optional=False))

    def run(self, task: Task) -> str:
        return _optimise(_rehearsed(task), self.tolerance)


def _optimise(task: Task, tolerance: float) -> str:
    search = _Search(task, tolerance)
    dense, failures = search.point.control.size <= _MOST_DENSE, 0
    while failures < 3:
        if not search.feasible_once and (failures or search.lost):
            search.restore()
        before = search.point, search.least_residual
        problem = search.next_run(wary=failures < 2)  # short runs forget their prices, and can cycle
        with contextlib.suppress(Restart):
            if dense and failures != 1:
                sequential_quadratic(problem)
            else:
                augmented_lagrangian(problem, search.optimality.multiplier)
        failures = 0 if search.improved_on(*before) else failures + 1
        if not problem.outgrown(search.point):
            search.finish_at_kink()
    search.settle()
    if problem.overflow is not None:
        raise task._sample.failure(Schedule(task._sample.clock, problem.overflow))
    return search.obstacle()


class _Rehearsed(Exception):
    """Ends the solve on few paths."""


def _rehearsed(task: Task) -> Task:
    """Where paths are dear, the task with a better start: the solution on a few of them."""
    sample, iterates = task._sample, []
    noise, width = sample.noise, sample.model.n + sample.model.m
    if noise.kind == "given" or noise.paths < 8 * _FEW_PATHS or noise.paths * width < _DEAR:
        return task

    def publish(iterate: Iterate) -> None:
        iterates.append(iterate)
        if iterate.converged or len(iterates) >= _REHEARSAL_ITERATIONS:
            raise _Rehearsed

    few = attrs.evolve(sample, noise=attrs.evolve(noise, source="matched", paths=_FEW_PATHS), n_jobs=1)
    with contextlib.suppress(_Rehearsed, SolveError):
        _optimise(attrs.evolve(task, sample=few, publish=publish), _REHEARSAL_TOLERANCE)
    if not (iterates and iterates[-1].converged):
        return task
    control, multiplier = iterates[-1].control, iterates[-1].multiplier
    assert isinstance(control, Schedule)
    # A guess that is already close may come from all the paths, and so be the better of the two.
    close = (rms(control.values - task.initial) <= 0.05 * rms(control.values)).all()
    if close or not np.isfinite(sample.means(control)).all():
        return task
    return attrs.evolve(task, guess=control, multiplier=multiplier)


class _Search:
    """The iterate, and what is known of it, across the runs of the optimisers."""

    def __init__(self, task: Task, tolerance: float) -> None:
        self._task, self._sample, self._tolerance = task, task._sample, tolerance
        self.point = self._sample.point(task.initial)
        if not self.point.finite:
            raise self._sample.failure(task._guess)
        self._metric = Metric.at(self._sample, self.point, task._multiplier)
        self.optimality = self._metric.optimality(self.point)
        self.least_residual, self._mark, self._waited = np.inf, np.inf, 0
        self.feasible_once, self._moves, self._kinked = False, 0, False
        if self.optimality.residual <= tolerance:
            self._move_to(self.point)

    @property
    def lost(self) -> bool:
        return not self.optimality.consistent or self._moves >= _PATIENCE

    def next_run(self, wary: bool) -> Scaled:
        if self._moves:
            self._remeasure()
        self._mark, self._waited = np.inf, 0
        self._run = Scaled(self._metric, self.point, self._accept, wary)
        return self._run

    def _remeasure(self) -> None:
        """The units depend on the multipliers, and old units can put those far off, so the two are found in turn."""
        for _ in range(3):
            assumed = self.optimality.multiplier
            self._metric = Metric.at(self._sample, self.point, assumed)
            self.optimality = self._optimality(self.point)
            if (np.abs(assumed) <= 10 * np.abs(self.optimality.multiplier)).all():
                return

    def _optimality(self, point: Point) -> Optimality:
        """Rounding is often kinder than its estimate, so only a search that has gone on is excused much of it."""
        return self._metric.optimality(point, _EXCUSED * self._moves**2)

    def _move_to(self, point: Point) -> None:
        self.point, self.optimality, self._moves = point, self._optimality(point), self._moves + 1
        if self.optimality.residual <= self._tolerance:
            self._remeasure()  # units taken far from here could flatter the residual
        self.feasible_once |= self.optimality.residuals["feasibility"] <= 1e-6
        self.least_residual = min(self.least_residual, self.optimality.residual)
        self._publish(self.optimality, self._tolerance)

    def _publish(self, optimality: Optimality, tolerance: float) -> None:
        schedule, converged = Schedule(self._sample.clock, self.point.control), optimality.residual <= tolerance
        answer = schedule, self.point.values, optimality.multiplier, optimality.residuals
        remark = " That is, as nearly as kinks and rounding allow." * (optimality.residual > self._tolerance)
        self._task._publish(Iterate(*answer, converged, remark=remark, check=_CHECK * self._tolerance))

    def settle(self) -> None:
        """No step helps. If rounding could explain the residual, the verdict may decide."""
        close = self.optimality.residuals["feasibility"] <= _CHECK * self._tolerance
        tolerance = max(min(_ROUNDED * self._tolerance, _KINK_TOLERANCE), self._tolerance) if close else self._tolerance
        if not self._moves or self.optimality.residual <= tolerance:
            self._publish(self.optimality, tolerance)

    def obstacle(self) -> str:
        if self.optimality.residuals["feasibility"] > _KINK_TOLERANCE:
            cause = "A constraint is not met, and may be out of reach. Start from an initial control that meets it."
        elif self._kinked:
            cause = "The model has a kink here. Smooth it, as with np.logaddexp(0, x / width) * width for max(x, 0)."
        elif self.optimality.residual <= _KINK_TOLERANCE:
            cause = "Rounding may allow no better. Loosen the tolerance to that."
        else:
            cause = "The problem is ill-conditioned, as it is if the dynamics are unstable over a long horizon."
        return f"No step lowers the cost, but the residual is still {self.optimality.residual:.1e}. {cause}"

    def _accept(self, point: Point) -> None:
        self._move_to(point)
        self._waited += 1
        if self.optimality.residual < self._mark / 2:
            self._mark, self._waited = self.optimality.residual, 0
        outgrown = (rms(point.control) > 100 * self._metric.size).any() or self._run.outgrown(point)
        if (
            outgrown
            or self._waited > _PATIENCE + min(point.control.size, _MOST_DENSE)
            or (self.lost and not self.feasible_once)
        ):
            raise Restart

    def improved_on(self, point: Point, least_residual: float) -> bool:
        if self.point is point:
            return False
        weights = np.concatenate([[1.0], self.optimality.multiplier])
        energy = self._metric.energy(self._metric.curvature())
        gain, rounding = weights @ (point.values - self.point.values), 1e-14 * np.abs(weights) @ np.abs(point.values)
        return self.least_residual < least_residual / 2 or gain > 1e-9 * energy + rounding

    def restore(self) -> None:
        """Move to a schedule that meets the constraints, or show that there is none near."""
        point, feasible = nearest_feasible(self._metric, self.point)
        self._move_to(point)
        if not feasible:
            raise infeasible(self._sample.model, point.values[1:], self._metric.constraint_scale(point))
        self.feasible_once = True

    def finish_at_kink(self) -> None:
        """At a kink the gradient jumps, and it is enough that zero lies between its values on either side."""
        point, bounds = self.point, self._sample.model.controls
        weights = np.concatenate([[1.0], self.optimality.multiplier])
        near, far = (
            [
                self._sample.point(bounds.clip(point.control + side * width * self._metric.lengths)).gradients
                for side in (1, -1)
            ]
            for width in (1e-4, 1e-3)
        )
        # The smooth part of the change is proportional to the width, and so cancels here.
        jump = np.abs(np.tensordot(weights, 10 * (near[0] - near[1]) - (far[0] - far[1]), axes=1)) / 9
        gradients = (near[0] + near[1]) / 2
        move = jump / self._sample.clock.dt / self._metric.curvature() / self._metric.size
        sharp = jump > np.abs(np.tensordot(weights, near[0] - near[1], axes=1)) / 10
        self._kinked = bool(np.isfinite(move).all() and (move * sharp).max() > _KINK_TOLERANCE)
        if not self._kinked:
            return
        gradients[0] -= np.clip(np.tensordot(weights, gradients, axes=1), -jump / 2, jump / 2)
        optimality = self._metric.optimality(point._replace(gradients=gradients))
        if optimality.residual <= _KINK_TOLERANCE and optimality.residuals["feasibility"] <= 10 * self._tolerance:
            self._publish(optimality, _KINK_TOLERANCE)
