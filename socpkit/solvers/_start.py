"""Finding a schedule to start from: one that simulates, is no saddle, and can meet the constraints."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import optimize

from socpkit._errors import InfeasibleError, NumericalError
from socpkit._noise import Stream, generator
from socpkit._policy import Schedule
from socpkit._report import bound_text
from socpkit._sample import Paths, Point, Sample
from socpkit._types import Array, Rule
from socpkit.problems._settings import Bounds
from socpkit.solvers._metric import Metric, rms

_NUDGE = 0.01
_HALVINGS = 24
_FEASIBLE = 1e-7
_RUNAWAY = 1e12


def first_point(sample: Sample, control: Array) -> Point:
    """The guess; or, if the model fails there, a simple schedule near it where it does not."""
    for candidate in _candidates(sample, control):
        point = sample.point(candidate)
        if point.finite:
            return _off_saddle(sample, point)
    raise sample.failure(Schedule(sample.clock, control))


def first_control(sample: Sample, guess: Rule) -> tuple[Any, Paths]:
    """`first_point` for a guess that may depend on the state, with its paths."""
    if isinstance(guess, Schedule):
        guess = Schedule(sample.clock, first_point(sample, guess.values).control)
    paths = sample.paths(guess)
    if not np.isfinite(paths.totals).all():
        raise sample.failure(guess)
    return guess, paths


def _candidates(sample: Sample, control: Array) -> Iterator[Array]:
    yield control
    bounds, scale = sample.model.controls, sample.model.control_scale
    # Only a guess that sits on a bound is moved: costs such as log(u) are often undefined just there.
    inward = (control <= bounds.lower).astype(float) - (control >= bounds.upper)
    if inward.any():
        for share in (0.1, 0.5, 0.001):
            yield bounds.clip(control + share * inward * scale)


def _nudges(sample: Sample, shape: tuple[int, ...]) -> Array:
    return _NUDGE * sample.model.control_scale * generator(0, Stream.PROBE).uniform(0.5, 1.5, shape)


def _sign_patterns(m: int) -> Array:
    """All controls up, all down, and every other one up."""
    patterns = np.array([np.ones(m), (-1.0) ** np.arange(m)])[: min(m, 2)]
    return np.vstack([patterns, -patterns])


def _off_saddle(sample: Sample, point: Point) -> Point:
    """Symmetry can hold a control at a maximum for ever. Move entries that feel no force, if that lowers the cost."""
    model = sample.model
    forces = np.abs(point.gradients[0]) * model.control_scale * sample.clock.steps
    idle = forces <= 1e-9 * max(forces.max(), abs(point.values[0]))
    for signs in _sign_patterns(model.m) if idle.any() else ():
        moved = model.controls.clip(point.control + signs * idle * _nudges(sample, idle.shape))
        lower = sample.means(Schedule(sample.clock, moved))[0] < point.values[0] - 1e-13 * abs(point.values[0])
        if lower and (trial := sample.point(moved)).finite:
            return trial
    return point


def _first_along(sample: Sample, start: Array, end: Array, passes: Callable[[Array], bool]) -> Array:
    """The schedule nearest to `start`, on the way to `end`, whose cost and constraints pass a test."""
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        start, end = (start, middle) if passes(sample.means(Schedule(sample.clock, middle))) else (middle, end)
    return end


def _off_plateau(sample: Sample, control: Array, distance: Callable[[Array], float]) -> Array:
    """Where the constraints are flat, look far afield, and then come back to where they begin to improve."""
    model, goal = sample.model, distance(sample.means(Schedule(sample.clock, control))) / 2
    for size, signs in itertools.product((1, 10, 100), _sign_patterns(model.m)):
        far = model.controls.clip(control + size * model.control_scale * signs)
        if distance(sample.means(Schedule(sample.clock, far))) < goal:
            return _first_along(sample, control, far, lambda values: distance(values) < goal)
    return control


def nearest_feasible(metric: Metric, point: Point) -> tuple[Point, bool]:
    """Minimise the constraints' violation alone. Gives the best schedule found, and whether it meets them."""
    sample, scale = metric.sample, metric.constraint_scale(point)
    controls, constraints = sample.model.controls, sample.model.constraints
    best = point

    def distance(values: Array) -> float:
        return float(np.linalg.norm(constraints.excess(values[1:]) / scale))

    def violation(candidate: Point) -> float:
        return distance(candidate.values)

    def objective(z: Array, unit: Array, norm: float) -> tuple[float, Array]:
        nonlocal best
        trial = sample.point(controls.clip(z.reshape(point.control.shape) * unit))
        if not trial.finite:
            return 4 * (violation(best) / norm) ** 2 + 1, np.zeros(z.size)
        best = min(best, trial, key=violation)
        if violation(trial) <= _FEASIBLE:
            return 0.0, np.zeros(z.size)
        excess = constraints.excess(trial.values[1:]) / scale / norm
        slope = np.tensordot(excess / scale / norm, trial.gradients[1:], axes=1) * unit
        return float(excess @ excess) / 2, slope.ravel()

    for attempt in range(6):
        before = violation(best)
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
        if attempt > 1 and violation(best) > 0.9 * before:
            break
    if violation(best) == 0 < violation(point):
        # Deep inside, the constraints may be flat, and an optimiser would not see them until it had left again.
        best = sample.point(_first_along(sample, point.control, best.control, lambda values: distance(values) == 0))
    return best, violation(best) <= 10 * _FEASIBLE


def infeasible(bounds: Bounds, values: Array, scale: Array) -> InfeasibleError:
    excess = np.abs(bounds.excess(values)) / scale
    lines = [
        f"{bounds.names[at]!r} must be {bound_text(bounds.lower[at], bounds.upper[at])}, "
        f"but the nearest value reached is {values[at]:.6g}"
        for at in np.flatnonzero(excess >= 1e-3 * excess.max())
    ]
    return InfeasibleError(
        f"The constraints cannot be met: {'; '.join(lines)}. Loosen the bounds on the constraints or on the controls. "
        f"If the miss is narrow, it may be the time step's error: use more steps."
    )


def check_bounded(sample: Sample, control: Array, cost: float, hint: str = "", limit: float = _RUNAWAY) -> None:
    """Raise if controls `(..., m)` have run away."""
    runaway = np.abs(control).reshape(-1, sample.model.m).max(axis=0) / sample.model.control_scale
    if runaway.max() > limit or cost < -1e100:
        name = sample.model.controls.names[runaway.argmax()]
        raise NumericalError(
            f"The iteration diverged: the cost is {cost:.3g}, and {name!r} has grown to {np.abs(control).max():.3g}. "
            f"The problem seems unbounded: bound the control, or add a cost on it.{hint}"
        )
