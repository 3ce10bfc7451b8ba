"""Finding a schedule that meets the constraints, or evidence that there is none."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit._scaling import EvaluatedSchedule, ScheduleScaling
from socpkit.solvers.toolkit._sizes import constraint_violation, rms

_NUDGE = 0.01
_HALVINGS = 24
_MOST_HALVINGS = 80  # a step from where a chance is flat may overshoot its band by many powers of ten
_FEASIBLE = 1e-7
_ATTEMPTS = 12
# Times a control's scale, which may be far too small. They lie closest where a narrow target is likeliest.
_AFIELD = 10.0 ** np.r_[-3:-1:0.25, -1:4:0.02, 4:18.1:0.25]
_AFIELD_PATHS = 8
_CROSSINGS = 3  # far controls that overshoot a bound on those paths, and are then tried on all


def sign_patterns(m: int) -> Array:
    """All controls up, all down, and every other one up."""
    patterns = np.array([np.ones(m), (-1.0) ** np.arange(m)])[: min(m, 2)]
    return np.vstack([patterns, -patterns])


def _first_along(task: Task, start: Array, end: Array, passes: Callable[[Array], bool]) -> Array:
    """The schedule nearest to `start`, on the way to `end`, whose cost and constraints pass a test."""
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        start, end = (start, middle) if passes(task.values(middle)) else (middle, end)
    return end


def _off_plateau(task: Task, control: Array, distance: Callable[[Array], float]) -> Array:
    """Where the constraints are flat, look far afield, and then come back to where they begin to improve."""
    scale, goal = task.sizes[1], distance(task.values(control)) / 2
    moves = (_AFIELD[:, None, None] * sign_patterns(len(scale)) * scale).reshape(-1, 1, len(scale))
    far = np.concatenate([control + moves, control / 2.0 ** np.arange(1, 60)[:, None, None]]).clip(*task.control_bounds)
    screened = task.thinned(_AFIELD_PATHS).values(far)
    for trial, values in zip(far, screened, strict=True):
        if distance(values) < goal and distance(task.values(trial)) < goal:
            return _first_along(task, control, trial, lambda values: distance(values) < goal)
    own = task.values(control)
    for trial in far[(constraint_violation(task, own) * constraint_violation(task, screened) < 0).any(axis=1)][
        :_CROSSINGS
    ]:
        if (between := _between(task, control, own, trial, task.values(trial))) is not None:
            return between
    return control


def _between(task: Task, one: Array, one_values: Array, other: Array, other_values: Array) -> Array | None:
    """Where two schedules break a constraint on opposite sides, one between them meets it, however narrow its band."""
    sides = np.sign(constraint_violation(task, one_values))
    if not len(crossed := np.flatnonzero(sides * constraint_violation(task, other_values) < 0)):
        return None
    at = crossed[0]
    for _ in range(_MOST_HALVINGS):
        middle = (one + other) / 2
        side = np.sign(constraint_violation(task, task.values(middle))[at])
        if side == 0:
            break
        one, other = (middle, other) if side == sides[at] else (one, middle)
    return middle


def nearest_feasible(metric: ScheduleScaling, point: EvaluatedSchedule) -> tuple[EvaluatedSchedule, bool]:
    """Minimise the constraints' violation alone. Gives the best schedule found, and whether they may be met."""
    task, scale, (lower, upper) = metric.task, metric.constraint_scale(point), metric.task.control_bounds
    nudges = _NUDGE * task.sizes[1] * generator(0, Stream.PROBE).uniform(0.5, 1.5, point.control.shape)
    best, walled = point, False
    first = EvaluatedSchedule.at(task, task.initial)
    extremes = {
        np.sign(constraint_violation(task, first.values)).tobytes(): first
    }  # a point for each way of breaking the bounds

    def distance(values: Array) -> float:
        return float(np.linalg.norm(constraint_violation(task, values) / scale))

    def violation(candidate: EvaluatedSchedule) -> float:
        return distance(candidate.values)

    def objective(z: Array, unit: Array, norm: float) -> tuple[float, Array]:
        nonlocal best, walled
        trial = EvaluatedSchedule.at(task, z.reshape(point.control.shape) * unit)
        if not trial.finite:
            walled = True  # the edge of the model's domain stops the search, and proves nothing
            return 4 * (violation(best) / norm) ** 2 + 1, np.zeros(z.size)
        best = min(best, trial, key=violation)
        extremes[np.sign(constraint_violation(task, trial.values)).tobytes()] = trial
        if violation(trial) <= _FEASIBLE:
            return 0.0, np.zeros(z.size)
        over = constraint_violation(task, trial.values) / scale / norm
        slope = np.tensordot(over / scale / norm, trial.gradients[1:], axes=1) * unit
        return float(over @ over) / 2, slope.ravel()

    stuck = False
    for attempt in range(_ATTEMPTS):
        before, walled = violation(best), False
        if before <= _FEASIBLE:
            break
        # Later attempts start a little aside, in case the last one stopped at a saddle.
        start = (best.control + (attempt > 0) * (-1) ** attempt * nudges).clip(lower, upper)
        start = _off_plateau(task, start, distance) if attempt == 2 else start
        unit = np.broadcast_to(np.maximum(metric.size, rms(start)) * np.sqrt(len(start)), start.shape)
        box = optimize.Bounds((lower / unit).ravel(), (upper / unit).ravel())
        options = {"maxiter": 100, "ftol": 1e-11, "gtol": 0}
        optimize.minimize(
            objective, (start / unit).ravel(), (unit, before), "L-BFGS-B", True, bounds=box, options=options
        )
        for other in extremes.values():
            between = _between(task, best.control, best.values, other.control, other.values)
            if between is not None and (found := EvaluatedSchedule.at(task, between)).finite:
                best = min(best, found, key=violation)
        if stuck := attempt > 1 and violation(best) > 0.99 * before:
            break
    if violation(best) == 0 < violation(point):
        # Deep inside, the constraints may be flat, and an optimiser would not see them until it had left again.
        best = EvaluatedSchedule.at(
            task, _first_along(task, point.control, best.control, lambda values: distance(values) == 0)
        )
    return best, violation(best) <= 10 * _FEASIBLE or walled or not stuck
