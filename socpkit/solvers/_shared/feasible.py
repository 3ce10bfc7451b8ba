"""Finding a schedule that meets the constraints, or evidence that there is none."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from socpkit._controls.rules import Schedule
from socpkit._core.errors import InfeasibleError
from socpkit._core.types import Array
from socpkit._engines.base.noise import Stream, generator
from socpkit._engines.base.sample import Point, Sample
from socpkit._results.report import bound_text
from socpkit.problems._checked import Model
from socpkit.solvers._shared.metric import Metric, rms
from socpkit.solvers._verdict.neighbours import sign_patterns

_NUDGE = 0.01
_HALVINGS = 24
_FEASIBLE = 1e-7
_ATTEMPTS = 12
# Times a control's scale, which may be far too small. They lie closest where a narrow target is likeliest.
_AFIELD = 10.0 ** np.r_[-3:-1:0.25, -1:4:0.02, 4:18.1:0.25]
_AFIELD_PATHS = 8
_NARROW = 0.02  # of a constraint's size: a miss that the time step could explain


def _nudges(sample: Sample, shape: tuple[int, ...]) -> Array:
    return _NUDGE * sample.model.control_scale * generator(0, Stream.PROBE).uniform(0.5, 1.5, shape)


def _first_along(sample: Sample, start: Array, end: Array, passes: Callable[[Array], bool]) -> Array:
    """The schedule nearest to `start`, on the way to `end`, whose cost and constraints pass a test."""
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        start, end = (start, middle) if passes(sample.means(Schedule(sample.clock, middle))) else (middle, end)
    return end


def _off_plateau(sample: Sample, control: Array, distance: Callable[[Array], float]) -> Array:
    """Where the constraints are flat, look far afield, and then come back to where they begin to improve."""
    model, goal = sample.model, distance(sample.means(Schedule(sample.clock, control))) / 2
    moves = (_AFIELD[:, None, None] * sign_patterns(model.m) * model.control_scale).reshape(-1, 1, model.m)
    far = model.controls.clip(np.concatenate([control + moves, control / 2.0 ** np.arange(1, 60)[:, None, None]]))
    for trial, values in zip(far, sample.thinned(_AFIELD_PATHS).schedules(far).mean(axis=2).T, strict=True):
        if distance(values) < goal and distance(sample.means(Schedule(sample.clock, trial))) < goal:
            return _first_along(sample, control, trial, lambda values: distance(values) < goal)
    return control


def nearest_feasible(metric: Metric, point: Point) -> tuple[Point, bool]:
    """Minimise the constraints' violation alone. Gives the best schedule found, and whether they may be met."""
    sample, scale = metric.sample, metric.constraint_scale(point)
    controls, constraints = sample.model.controls, sample.model.constraints
    best, walled = point, False

    def distance(values: Array) -> float:
        return float(np.linalg.norm(constraints.excess(values[1:]) / scale))

    def violation(candidate: Point) -> float:
        return distance(candidate.values)

    def objective(z: Array, unit: Array, norm: float) -> tuple[float, Array]:
        nonlocal best, walled
        trial = sample.point(controls.clip(z.reshape(point.control.shape) * unit))
        if not trial.finite:
            walled = True  # the edge of the model's domain stops the search, and proves nothing
            return 4 * (violation(best) / norm) ** 2 + 1, np.zeros(z.size)
        best = min(best, trial, key=violation)
        if violation(trial) <= _FEASIBLE:
            return 0.0, np.zeros(z.size)
        excess = constraints.excess(trial.values[1:]) / scale / norm
        slope = np.tensordot(excess / scale / norm, trial.gradients[1:], axes=1) * unit
        return float(excess @ excess) / 2, slope.ravel()

    stuck = False
    for attempt in range(_ATTEMPTS):
        before, walled = violation(best), False
        if before <= _FEASIBLE:
            break
        # Later attempts start a little aside, in case the last one stopped at a saddle.
        start = controls.clip(best.control + (attempt > 0) * (-1) ** attempt * _nudges(sample, best.control.shape))
        start = _off_plateau(sample, start, distance) if attempt == 2 else start
        unit = np.broadcast_to(np.maximum(metric.size, rms(start)) * np.sqrt(len(start)), start.shape)
        box = optimize.Bounds((controls.lower / unit).ravel(), (controls.upper / unit).ravel())
        options = {"maxiter": 100, "ftol": 1e-11, "gtol": 0}
        optimize.minimize(
            objective, (start / unit).ravel(), (unit, before), "L-BFGS-B", True, bounds=box, options=options
        )
        if stuck := attempt > 1 and violation(best) > 0.99 * before:
            break
    if violation(best) == 0 < violation(point):
        # Deep inside, the constraints may be flat, and an optimiser would not see them until it had left again.
        best = sample.point(_first_along(sample, point.control, best.control, lambda values: distance(values) == 0))
    return best, violation(best) <= 10 * _FEASIBLE or walled or not stuck


def infeasible(model: Model, values: Array, scale: Array) -> InfeasibleError:
    bounds, controls = model.constraints, model.controls
    excess = np.abs(bounds.excess(values)) / scale
    lines = [
        f"{bounds.names[at]!r} must be {bound_text(bounds.lower[at], bounds.upper[at])}, "
        f"and misses that by {abs(bounds.excess(values)[at]):.3g}: the nearest value reached is {values[at]:.6g}"
        for at in np.flatnonzero(excess >= 1e-3 * excess.max())
    ]
    boxed = np.isfinite([controls.lower, controls.upper]).any()
    cure = "Loosen the bounds on the constraints" + " or on the controls" * bool(boxed)
    narrow = " The miss is narrow, and may be the time step's error: use more steps." * bool(excess.max() < _NARROW)
    local = " If a control far from here does meet them, pass it as initial."
    return InfeasibleError(f"The constraints cannot be met: {'; '.join(lines)}. {cure}.{narrow or local}")
