"""How fast the drift acts, and its Jacobian along a path."""

import contextlib
from collections.abc import Sequence

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array, Rule
from socpkit._engines.differences import Domain, jacobian
from socpkit._engines.schemes.flows import Linearisation, excess_rate
from socpkit._engines.schemes.moments import moments
from socpkit.problems._checked import Model

_NEWTON = 40  # iterations: from far off, each may only halve the distance
_SETTLED = 0.02  # of the Jacobian: a change in an iteration, after which the next would add nothing
_SERVES = 0.2  # the excess rate up to which a step keeps the matrix of the one before
_EXPLOSIVE = 5.0  # growth rate times step: so steep a slope is that of a singularity, and does not last
_STIFFER = 1.3  # times: among the few starts that are tried, that may mean twice among all
_SCOUTING_STEPS = 8
_STALE_RATE = 0.6  # the excess rate at which a linearisation is made anew: a fast mode's rate is then off by 30%


def drift_slopes(model: Model, times: Sequence[float], x: Array, sizes: Array) -> Array:
    """`(times, n, n)` at points `(n + m, times)`, among inputs of those `sizes` `(n + m,)`."""
    near = Domain.of(model, sizes)
    slopes = _jacobians(model, near, times, x)
    # A slope that fades over a twentieth of the state's size, as that of sqrt(y) does at 0, cannot make it blow up.
    with contextlib.suppress(Exception):  # the model need not be defined that far away
        wide = _jacobians(model, attrs.evolve(near, scale=10 * near.scale).stretched(1e4), times, x)
        slopes = np.where(np.abs(wide) < np.abs(slopes) / 2, wide, slopes)
    return slopes


def _jacobians(model: Model, domain: Domain, times: Sequence[float], x: Array) -> Array:
    calls = zip(times, x.T[..., None], strict=True) if model.drift.reads_time else [(times[0], x)]
    slopes = np.dstack([jacobian(model.drift, domain, t, points)[:, : model.n] for t, points in calls])
    return np.nan_to_num(slopes, posinf=0, neginf=0).transpose(2, 0, 1)


def rough_sizes(x: Array) -> Array:
    """Of the inputs, from points `(n + m, any)`."""
    return np.where(x.any(axis=1), np.abs(x).max(axis=1), 1)


def stiff_start(model: Model) -> Array:
    """The first point `(n + m, 1)`: from the central start, unless the drift is much stiffer at another."""
    start = model.settings.start
    x = model.point(start.examples.T if start else model.settings.initial_state[None], model.neutral_control[None])
    if not start:
        return x
    damping = -np.einsum(
        "rii->r", drift_slopes(model, [model.inside_ends(0.0, 0.0)[0]] * x.shape[1], x, rough_sizes(x))
    )
    return x[:, [damping.argmax() if damping.max() > _STIFFER * abs(damping[0]) else 0]]


def modes_along(model: Model, rule: Rule) -> Array:
    """The drift's eigenvalues at a few points of the rule's path with no noise."""
    clock = Clock(model.settings.horizon, _SCOUTING_STEPS)
    x = _implicit_path(model, clock, rule)[0]
    times = [model.inside_ends(0.0, 0.0)[0], *moments(model, clock)[1]][: x.shape[1]]
    return np.linalg.eigvals(drift_slopes(model, times, x, rough_sizes(x))).ravel()


def linearise(model: Model, clock: Clock, rule: Rule) -> Linearisation:
    """Along the rule's path with no noise. The Jacobian at the start serves until it changes much."""
    (x, slopes), matrices = _implicit_path(model, clock, rule), list[Array]()
    for slope, dt in zip(slopes, clock.lengths.tolist(), strict=False):
        if not matrices or not (_alike(matrices[-1], slope) or excess_rate(matrices[-1], slope, dt) <= _SERVES):
            matrices.append(slope * (np.linalg.eigvals(slope).real.max() * dt < _EXPLOSIVE))
        else:
            matrices.append(matrices[-1])
    matrices += [matrices[-1] if matrices else np.zeros((model.n, model.n))] * (clock.steps - len(matrices))
    return Linearisation(clock, matrices, rough_sizes(x)[: model.n])


def _alike(first: Array, second: Array) -> bool:
    return bool((np.abs(second - first) <= _SETTLED * np.abs(first)).all())


def _implicit_path(model: Model, clock: Clock, rule: Rule) -> tuple[Array, list[Array]]:
    """Backward Euler steps, for as long as the model allows: points `(n + m, times)`, and each step's Jacobian.

    That is from the stiffer of its ends, since too stiff a matrix only slows a step, and too soft a one may blow it up.
    """
    n, points, slopes = model.n, [stiff_start(model)], list[Array]()
    steps = zip(clock.times.tolist(), *moments(model, clock)[:2], clock.lengths.tolist(), strict=False)
    with contextlib.suppress(Exception):  # the path is our own, and may leave the model's domain
        for t, start, stop, dt in steps:
            y = points[-1][:n]
            x = model.point(y.T, rule(t, y.T))
            domain = Domain.of(model, rough_sizes(np.hstack([points[0], x])))
            first = slope = _jacobians(model, domain, [start], x)[0]
            for _ in range(_NEWTON):
                x[:n] += np.linalg.solve(np.eye(n) - dt * slope, y + dt * model.drift(stop, x) - x[:n])
                if _alike(slope, slope := _jacobians(model, domain, [stop], x)[0]):
                    break
            if not np.abs(x).max() < 1e100:
                break
            points.append(x)
            slopes.append(min(first, slope, key=np.trace))
    return np.hstack(points), slopes


def linearisation_is_stale(model: Model, clock: Clock, linearisation: Linearisation | None, rule: Rule) -> bool:
    """Return whether the drift along the rule's path is far from the linear part that the exponential scheme uses."""
    if linearisation is None:
        return False
    steps = zip(linearisation.on(clock), linearise(model, clock, rule).matrices, clock.lengths.tolist(), strict=True)
    # Many steps share their matrices, so each distinct combination is tested once.
    distinct = {(id(old), id(new), round(dt / clock.horizon, 6)): (old, new, dt) for old, new, dt in steps}
    return any(excess_rate(old, new, dt) > _STALE_RATE for old, new, dt in distinct.values())
