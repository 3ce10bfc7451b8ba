"""The curvature of the running terms in the control alone, along the first of some paths."""

import contextlib
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Paths, Task

_MOST_JOINT = 12
# Of the control's size. The first stands out from a large constant, and the later ones fit next to a singularity.
_WIDTHS = 0.1 ** np.arange(1, 18)
_OFFSETS = np.array([-3, -2, -1, 1, 2, 3])
_STEADY = 0.7  # the log of the ratio of the curvatures on either side, up to which a width is short enough
_ROUNDING = 2e-15
_CLEAR = 1e3  # times the rounding: a second difference that is good to three digits
_LARGE_CONSTANT = 1e6  # times all that the controls change of the cost within the stencil


class Curvature(NamedTuple):
    value: Array  # (steps, m); 0 where the control enters linearly
    growth: Array  # (steps, m): the slope of its logarithm, whose inverse is the distance over which it holds


def _stencil(task: Task, u: Array, width: Array) -> tuple[Array, Array]:
    """The controls, moved far enough inside their bounds for differences, and the widths `(m,)` that fit there."""
    lower, upper = task.control_bounds
    width = np.minimum(width, (upper - lower) / 8)
    return np.clip(u, lower + 3.5 * width, upper - 3.5 * width), width


def control_curvature(task: Task, paths: Paths, weights: Array, size: Array) -> Curvature:
    """From second differences on either side, of which the smaller is blind to a kink between them."""
    shape = paths.controls[:, 0].shape
    found, unsettled = Curvature(np.zeros(shape), np.zeros(shape)), np.ones(shape, dtype=bool)
    for share in _WIDTHS:
        if not len(steps := np.flatnonzero(unsettled.any(axis=1))):
            break
        (left, right), rounding, width = _either_side(task, paths, steps, weights, share * size)
        least, ratio = np.minimum(left, right), np.log(right / left)
        seen = unsettled[steps] & (least > rounding) & np.isfinite(ratio)
        growth = np.sign(ratio) * np.maximum(np.abs(ratio) - rounding / least, 0) / (4 * width)
        found.value[steps] = np.where(seen, least / width**2, found.value[steps])
        found.growth[steps] = np.where(seen, growth, found.growth[steps])
        unsteady = (np.maximum(left, right) > 10 * rounding) & (np.abs(ratio) > _STEADY)
        unsettled[steps] &= unsteady | ~np.isfinite(left + right)
    return found


def _either_side(task: Task, paths: Paths, steps: Array, weights: Array, width: Array) -> tuple[Array, Array, Array]:
    """The sizes of the second differences `(2, steps, m)`, their rounding `(steps, m)`, and the widths `(m,)`."""
    y, u = paths.states[steps, :1], paths.controls[steps, :1]
    (centre, width), m = _stencil(task, u[:, 0], width), len(width)
    stencil, alone = centre[..., None] + width[:, None] * _OFFSETS, np.eye(m, dtype=bool).repeat(len(_OFFSETS), axis=0)
    values = np.full((len(steps), m, 2, 3), np.nan)
    for part in np.array_split(np.arange(len(steps)), -(-(y.size + u.size) * m // 2**16)):  # so that they fit the cache
        moved = np.where(alone, stencil[part].reshape(len(part), len(alone), 1), u[part])
        with contextlib.suppress(Exception):  # where the model refuses so wide a stencil, the next is narrower
            outputs = task.term("running", steps[part], y[part].repeat(len(alone), axis=1), moved)
            values[part] = (outputs @ weights).reshape(len(part), m, 2, 3)
    bends = np.moveaxis(np.abs(values @ [1.0, -2.0, 1.0]), 2, 0)
    sizes, changes = np.abs(values).max(axis=(2, 3)), np.ptp(values, axis=(2, 3)).max(axis=1, keepdims=True)
    rounding = _ROUNDING * sizes
    drowned = (bends.min(axis=0) < _CLEAR * rounding) & (sizes > _LARGE_CONSTANT * changes) & (changes > 0)
    for at in np.flatnonzero(drowned.any(axis=1)).tolist():
        moved = np.where(alone, stencil[at].reshape(-1, 1), u[at])
        from_slopes, sound = _bends_from_slopes(task, int(steps[at]), y[at], moved, weights)
        taken = drowned[at] & sound
        bends[:, at, taken] = (width * from_slopes)[:, taken]
        rounding[at, taken] = _ROUNDING * bends[:, at, taken].max(axis=0)
    return bends, rounding, width


def _bends_from_slopes(task: Task, step: int, y: Array, moved: Array, weights: Array) -> tuple[Array, Array]:
    """The changes `(2, m)` of each control's slope over one width, on either side; and whether they are sound.

    A large constant drowns differences of the cost, but not those of its exact slopes. Slopes that are themselves
    differences may be mere noise, and then they do not rise or fall all the way.
    """
    m = moved.shape[1]
    _, slopes = task.term_gradients(step, y.repeat(len(moved), axis=0), moved, running=weights[None, None])
    own = np.einsum("mom->mo", slopes[0].reshape(m, len(_OFFSETS), m))
    rises = np.diff(own, axis=1)
    sound = (rises > 0).all(axis=1) | (rises < 0).all(axis=1)
    return np.abs([own[:, 2] - own[:, 0], own[:, 5] - own[:, 3]]) / 2, sound


def joint_curvature_ratio(task: Task, paths: Paths, weights: Array, size: Array) -> float:
    """A stiff tie between controls hides a flat direction. This is its curvature, as a share of the controls' own."""
    m, step = len(size), len(paths.controls) // 2
    if not 1 < m <= _MOST_JOINT:
        return 1.0
    centre, width = _stencil(task, paths.controls[step, 0], _WIDTHS[1] * size)
    moves = np.diag(width)[:, None] * [[1], [-1]]
    u = (centre + moves[:, None, :, None] + moves[None, :, None, :]).reshape(-1, m)
    values = (task.term("running", step, paths.states[step, :1].repeat(len(u), axis=0), u) @ weights).reshape(m, m, 4)
    hessian = values @ [1.0, -1.0, -1.0, 1.0]
    rounding = 1e-14 * np.abs(values).max()
    curved = hessian.diagonal() > 1e3 * rounding
    if not (curved.any() and np.isfinite(hessian).all()):
        return 1.0
    root = np.sqrt(hessian.diagonal()[curved])
    shares = np.linalg.eigvalsh(hessian[np.ix_(curved, curved)] / np.outer(root, root))
    return float(min(10 * shares[shares > max(1e-9, rounding / root.min() ** 2)].min(), 1.0))
