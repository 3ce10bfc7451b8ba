"""The Jacobian of the drift in the states, and from it the rates at which the states decay, turn or grow.

The eigenvalues of that Jacobian are the drift's *modes*. They tell how many steps a model needs, and whether it is too
stiff for an explicit scheme. The exponential scheme also needs the Jacobian itself for each step, as the linear part
that it integrates exactly. `linearise` gives that.

Stiffness may change along the way, so the Jacobians are taken along a control's path with no noise. That path is
computed by backward Euler steps, which are stable at any length. A point x stacks n states and m controls.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array, Rule
from socpkit._engines.differences import Domain, jacobian
from socpkit._engines.schemes.evaluation_times import evaluation_times
from socpkit._engines.schemes.flows import Linearisation, excess_rate
from socpkit.problems._checked import Model


class RatesTuning(NamedTuple):
    """The settings of the path with no noise, and of the linearisation along it.

    Attributes
    ----------
    newton_iterations : int
        The most in one backward Euler step. From far off, each may only halve the distance.
    jacobian_tolerance : float
        The relative change below which two Jacobians count as the same.
    exploded_size : float
        The path ends before an input grows this large.
    survey_steps : int
        The steps of the path on which only the modes are wanted.
    wide_scale_factor, wide_step_factor : float
        The factors on the inputs' scales and steps that make a difference span about a twentieth of a state's size.
    stiffer_start : float
        Another initial state replaces the central one if it is this many times as stiff. Among the few that are tried,
        that may mean twice among all.
    reuse_excess_rate : float
        The `excess_rate` up to which a step keeps the matrix of the step before.
    stale_excess_rate : float
        The `excess_rate` at which a linearisation is made anew. A fast mode's rate is then off by 30%.
    explosive_growth : float
        A growth rate times a step. So steep a slope is that of a singularity and does not last, so it is ignored.
    wide_shift : float
        The share of its size by which a state is moved for a rough slope, which sqrt(y) and a switch have too.
    """

    newton_iterations: int = 40
    jacobian_tolerance: float = 0.02
    exploded_size: float = 1e100
    survey_steps: int = 8
    wide_scale_factor: float = 10
    wide_step_factor: float = 1e4
    stiffer_start: float = 1.3
    reuse_excess_rate: float = 0.2
    stale_excess_rate: float = 0.6
    explosive_growth: float = 5.0
    wide_shift: float = 0.1


TUNING = RatesTuning()


def drift_slopes(model: Model, times: Sequence[float], x: Array, sizes: Array) -> Array:
    """Return the drift's Jacobians `(times, n, n)` at points `(n + m, times)`, for inputs of `sizes` `(n + m,)`."""
    domain = Domain.of(model, sizes)
    slopes = _jacobians(model, domain, times, x)

    # A slope that fades over a twentieth of the state's size, as that of sqrt(y) does at 0, cannot make it blow up.
    wide_domain = attrs.evolve(domain, scale=TUNING.wide_scale_factor * domain.scale)
    with contextlib.suppress(Exception):  # the model need not be defined that far away
        wide_slopes = _jacobians(model, wide_domain.with_longer_steps(TUNING.wide_step_factor), times, x)
        slopes = np.where(np.abs(wide_slopes) < np.abs(slopes) / 2, wide_slopes, slopes)
    return slopes


def relative_variance_rate(model: Model) -> float:
    """Return the greatest squared slope of the diffusion in a state, at the start under extreme controls."""
    bounds = np.array([model.controls.lower, model.controls.upper])
    controls = np.where(np.isfinite(bounds), bounds, model.neutral_control)
    x = model.point(np.tile(model.settings.initial_state, (2, 1)), controls)
    diffusion = model.diffusion(first_time(model), x)
    slopes = [0.0]
    for state, size in enumerate(rough_sizes(x)[: model.n]):
        moved = x.copy()
        moved[state] += TUNING.wide_shift * size
        changes = np.abs(model.diffusion(first_time(model), moved) - diffusion)
        slopes.append(changes[np.isfinite(changes)].max(initial=0) / (TUNING.wide_shift * size))
    return max(slopes) ** 2


def closed_loop_modes(model: Model, rule: Rule) -> Array:
    """Return the eigenvalues `(n,)` of the drift at the start, with the controls following a policy."""
    start = model.settings.initial_state
    shifts = TUNING.wide_shift * rough_sizes(start[:, None])
    states = np.vstack([start + np.diag(shifts), start - np.diag(shifts)])
    x = model.point(states, rule(0.0, states))
    above, below = np.split(np.broadcast_to(model.drift(first_time(model), x), (model.n, len(states))), 2, axis=1)
    slopes = (above - below) / (2 * shifts)
    return np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0.0))


def rough_sizes(x: Array) -> Array:
    """Return each input's largest size among the points `(n + m, any)`, or 1 for an input that is always zero."""
    return np.where(x.any(axis=1), np.abs(x).max(axis=1), 1)


def first_time(model: Model) -> float:
    """Return the time at which the first step reads the model, which is just inside the horizon."""
    return model.inside_ends(0.0, 0.0)[0]


def stiffest_start(model: Model) -> Array:
    """Return a first point `(n + m, 1)`: the central initial state, unless the drift is much stiffer at another."""
    random_start = model.settings.start
    controls = model.neutral_control[None]
    if not random_start:
        return model.point(model.settings.initial_state[None], controls)

    x = model.point(random_start.examples.T, controls)  # the first example is the central one
    slopes = drift_slopes(model, [first_time(model)] * x.shape[1], x, rough_sizes(x))
    damping = -np.einsum("rii->r", slopes)
    if damping.max() > TUNING.stiffer_start * abs(damping[0]):
        return x[:, [damping.argmax()]]
    return x[:, [0]]


def modes_along(model: Model, rule: Rule) -> Array:
    """Return the drift's eigenvalues at a few points of the rule's path with no noise, in one flat array."""
    clock = Clock(model.settings.horizon, TUNING.survey_steps)
    x, _ = _backward_euler_path(model, clock, rule)
    times = [first_time(model), *evaluation_times(model, clock).stops]
    return np.linalg.eigvals(drift_slopes(model, times[: x.shape[1]], x, rough_sizes(x))).ravel()


def linearise(model: Model, clock: Clock, rule: Rule) -> Linearisation:
    """Return the drift's linear part for each step of the rule's path with no noise.

    Each new matrix costs matrix exponentials, so steps share one until the Jacobian has changed much.
    """
    x, slopes = _backward_euler_path(model, clock, rule)
    matrices: list[Array] = []
    for slope, dt in zip(slopes, clock.lengths.tolist(), strict=False):
        if matrices and _still_serves(matrices[-1], slope, dt):
            matrices.append(matrices[-1])
        elif np.linalg.eigvals(slope).real.max() * dt < TUNING.explosive_growth:
            matrices.append(slope)
        else:
            matrices.append(np.zeros_like(slope))

    # The path may have ended early.
    last = matrices[-1] if matrices else np.zeros((model.n, model.n))
    matrices += [last] * (clock.steps - len(matrices))
    return Linearisation(clock, matrices, rough_sizes(x)[: model.n])


def linearisation_is_stale(model: Model, clock: Clock, linearisation: Linearisation | None, rule: Rule) -> bool:
    """Return whether the drift along the rule's path is far from the linear part that the exponential scheme uses."""
    if linearisation is None:
        return False
    steps = zip(linearisation.on(clock), linearise(model, clock, rule).matrices, clock.lengths.tolist(), strict=True)
    # Many steps share their matrices, so each distinct combination is tested once.
    distinct = {(id(old), id(new), round(dt / clock.horizon, 6)): (old, new, dt) for old, new, dt in steps}
    return any(excess_rate(old, new, dt) > TUNING.stale_excess_rate for old, new, dt in distinct.values())


def _jacobians(model: Model, domain: Domain, times: Sequence[float], x: Array) -> Array:
    """Return the Jacobians `(times, n, n)` at points `(n + m, times)`. Entries that are not finite become zero."""
    calls = zip(times, x.T[..., None], strict=True) if model.drift.reads_time else [(times[0], x)]
    slopes = np.dstack([jacobian(model.drift, domain, t, points)[:, : model.n] for t, points in calls])
    return np.nan_to_num(slopes, posinf=0, neginf=0).transpose(2, 0, 1)


def _nearly_equal(old: Array, new: Array) -> bool:
    return bool((np.abs(new - old) <= TUNING.jacobian_tolerance * np.abs(old)).all())


def _still_serves(matrix: Array, slope: Array, dt: float) -> bool:
    """Return whether a step whose Jacobian is `slope` may use `matrix` as its linear part."""
    return _nearly_equal(matrix, slope) or excess_rate(matrix, slope, dt) <= TUNING.reuse_excess_rate


def _backward_euler_path(model: Model, clock: Clock, rule: Rule) -> tuple[Array, list[Array]]:
    """Return the points `(n + m, times)` of the rule's path with no noise, and a Jacobian `(n, n)` for each step.

    The path ends early if it explodes or the model refuses it.
    """
    points = [stiffest_start(model)]
    slopes: list[Array] = []
    starts, stops, _ = evaluation_times(model, clock)
    steps = zip(clock.times.tolist(), starts, stops, clock.lengths.tolist(), strict=False)
    with contextlib.suppress(Exception):  # the path is our own, and may leave the model's domain
        for t, start, stop, dt in steps:
            states = points[-1][: model.n]
            x = model.point(states.T, rule(t, states.T))
            domain = Domain.of(model, rough_sizes(np.hstack([points[0], x])))
            slope_at_start = _jacobians(model, domain, [start], x)[0]
            slope_at_stop = _solve_implicit_step(model, domain, stop, dt, x, slope_at_start)
            if not np.abs(x).max() < TUNING.exploded_size:
                break
            points.append(x)
            # Take the stiffer end: too stiff a matrix only slows a step, but too soft a one may blow it up.
            slopes.append(min(slope_at_start, slope_at_stop, key=np.trace))
    return np.hstack(points), slopes


def _solve_implicit_step(model: Model, domain: Domain, t: float, dt: float, x: Array, slope: Array) -> Array:
    """Move x in place to the y that solves y = y0 + dt drift(t, y), by Newton's method. Return the Jacobian there.

    Only the Jacobian is wanted accurately, so the iterations end once that has settled.
    """
    n = model.n
    initial_states = x[:n].copy()
    for _ in range(TUNING.newton_iterations):
        residual = initial_states + dt * model.drift(t, x) - x[:n]
        x[:n] += np.linalg.solve(np.eye(n) - dt * slope, residual)
        previous_slope = slope
        slope = _jacobians(model, domain, [t], x)[0]
        if _nearly_equal(previous_slope, slope):
            break
    return slope
