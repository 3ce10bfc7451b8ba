"""The curvature of the running terms in the controls, by finite differences along one simulated path.

The running terms are weighted as in the Lagrangian. Their second derivative in a control is the part of the Hessian
that does not pass through the states, and solvers use it to scale their steps. There are m controls.

Each control is probed at -3, -2, -1, 1, 2 and 3 widths from its value. That gives one second difference on the left and
one on the right. The smaller of the two is the curvature, since it is blind to a kink between them. Their ratio shows
how fast the curvature changes. Where it changes too fast, as near a singularity, a narrower width is tried.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Paths, Task


class CurvatureTuning(NamedTuple):
    """The widths of the differences, and what they must exceed to be believed.

    Attributes
    ----------
    widths : tuple of float
        The widths that are tried in turn, as shares of a control's size. The first stands out from a large constant in
        the cost, and the later ones fit next to a singularity.
    steady_log_ratio : float
        A width is narrow enough if the logarithm of the ratio of the two sides' curvatures is within this.
    value_rounding : float
        The relative rounding in a second difference of the running terms.
    visible : float
        How many times its rounding a difference must be, to call for a narrower width.
    accurate : float
        How many times its rounding a difference must be, to be good to three digits.
    large_constant : float
        The cost holds a large constant if it is this many times all that the controls change of it in the stencil.
    entries_per_call : int
        The most inputs in one call of the model, so that they fit the cache.
    most_joint_controls : int
        Beyond this many controls, their joint Hessian costs too much.
    joint_rounding : float
        The relative rounding in a mixed second difference.
    least_eigenvalue : float
        A direction with less relative curvature is exactly flat, and so does not slow a solver.
    joint_allowance : float
        Controls count as independent until their flattest direction is this many times flatter than each alone.
    """

    widths: tuple[float, ...] = tuple((0.1 ** np.arange(1, 18)).tolist())
    steady_log_ratio: float = 0.7
    value_rounding: float = 2e-15
    visible: float = 10
    accurate: float = 1e3
    large_constant: float = 1e6
    entries_per_call: int = 2**16
    most_joint_controls: int = 12
    joint_rounding: float = 1e-14
    least_eigenvalue: float = 1e-9
    joint_allowance: float = 10


TUNING = CurvatureTuning()

_STENCIL = np.array([-3, -2, -1, 1, 2, 3])  # in widths. The centres of its two sides are 4 apart


class ControlCurvature(NamedTuple):
    """The curvature in each control at each step, and how it changes with that control."""

    value: Array  # (steps, m): the absolute second derivative, which is 0 where the control enters linearly
    growth: Array  # (steps, m): the slope of its logarithm. The inverse is the distance over which it holds


def control_curvature(task: Task, paths: Paths, weights: Array, sizes: Array) -> ControlCurvature:
    """Return the curvature along the first path, for `weights` `(1 + k,)` and controls of typical `sizes` `(m,)`."""
    shape = paths.controls[:, 0].shape
    value = np.zeros(shape)
    growth = np.zeros(shape)
    unsettled = np.ones(shape, dtype=bool)
    for share in TUNING.widths:
        steps = np.flatnonzero(unsettled.any(axis=1))
        if not len(steps):
            break
        (left, right), rounding, width = _second_differences(task, paths, steps, weights, share * sizes)
        smaller = np.minimum(left, right)
        log_ratio = np.log(right / left)
        log_ratio_beyond_rounding = np.sign(log_ratio) * np.maximum(np.abs(log_ratio) - rounding / smaller, 0)

        measured = unsettled[steps] & (smaller > rounding) & np.isfinite(log_ratio)
        value[steps] = np.where(measured, smaller / width**2, value[steps])
        growth[steps] = np.where(measured, log_ratio_beyond_rounding / (4 * width), growth[steps])

        visible = np.maximum(left, right) > TUNING.visible * rounding
        too_wide = visible & (np.abs(log_ratio) > TUNING.steady_log_ratio)
        unsettled[steps] &= too_wide | ~np.isfinite(left + right)
    return ControlCurvature(value, growth)


def _fit_in_bounds(task: Task, u: Array, width: Array) -> tuple[Array, Array]:
    """Return the controls, moved far enough inside their bounds for the stencil, and the widths `(m,)` that fit."""
    lower, upper = task.control_bounds
    width = np.minimum(width, (upper - lower) / 8)
    return np.clip(u, lower + 3.5 * width, upper - 3.5 * width), width


def _second_differences(
    task: Task, paths: Paths, steps: Array, weights: Array, width: Array
) -> tuple[Array, Array, Array]:
    """Return the absolute second differences on the left and the right of each control, at the given steps.

    They are `(2, steps, m)`, and are followed by their rounding `(steps, m)` and by the widths `(m,)` that were used.
    """
    m = len(width)
    y = paths.states[steps, :1]
    u = paths.controls[steps, :1]
    centre, width = _fit_in_bounds(task, u[:, 0], width)
    stencil = centre[..., None] + width[:, None] * _STENCIL
    is_moved = np.eye(m, dtype=bool).repeat(len(_STENCIL), axis=0)  # (6 m, m): each probe moves one control

    values = np.full((len(steps), m, 2, 3), np.nan)
    call_count = math.ceil((y.size + u.size) * m / TUNING.entries_per_call)
    for part in np.array_split(np.arange(len(steps)), call_count):
        probes = np.where(is_moved, stencil[part].reshape(len(part), len(is_moved), 1), u[part])
        with contextlib.suppress(Exception):  # where the model refuses so wide a stencil, the next is narrower
            terms = task.term("running", steps[part], y[part].repeat(len(is_moved), axis=1), probes)
            values[part] = (terms @ weights).reshape(len(part), m, 2, 3)
    differences = np.moveaxis(np.abs(values @ [1.0, -2.0, 1.0]), 2, 0)
    magnitudes = np.abs(values).max(axis=(2, 3))
    rounding = TUNING.value_rounding * magnitudes

    # A large constant drowns the differences of the cost, but not those of its exact gradient.
    variation = np.ptp(values, axis=(2, 3)).max(axis=1, keepdims=True)
    has_large_constant = (magnitudes > TUNING.large_constant * variation) & (variation > 0)
    drowned = (differences.min(axis=0) < TUNING.accurate * rounding) & has_large_constant
    for row in np.flatnonzero(drowned.any(axis=1)).tolist():
        probes = np.where(is_moved, stencil[row].reshape(-1, 1), u[row])
        slope_changes, monotone = _slope_changes(task, int(steps[row]), y[row], probes, weights)
        replaced = drowned[row] & monotone
        differences[:, row, replaced] = (width * slope_changes)[:, replaced]
        rounding[row, replaced] = TUNING.value_rounding * differences[:, row, replaced].max(axis=0)
    return differences, rounding, width


def _slope_changes(task: Task, step: int, y: Array, probes: Array, weights: Array) -> tuple[Array, Array]:
    """Return the change `(2, m)` of each control's slope over one width, on either side, and whether to trust it.

    Slopes that are themselves finite differences may be mere noise. They then do not rise or fall all the way.
    """
    m = probes.shape[1]
    _, gradients = task.term_gradients(step, y.repeat(len(probes), axis=0), probes, running=weights[None, None])
    slopes = np.einsum("mom->mo", gradients[0].reshape(m, len(_STENCIL), m))  # each in the control that was moved
    rises = np.diff(slopes, axis=1)
    monotone = (rises > 0).all(axis=1) | (rises < 0).all(axis=1)
    return np.abs([slopes[:, 2] - slopes[:, 0], slopes[:, 5] - slopes[:, 3]]) / 2, monotone


def joint_curvature_ratio(task: Task, paths: Paths, weights: Array, sizes: Array) -> float:
    """Return how much flatter the running terms are when controls move together than alone, as a factor up to 1.

    A stiff tie between controls, such as 1e6 (u₁ - u₂)², makes each look sharply curved and hides the flat direction
    u₁ = u₂. The factor comes from the least eigenvalue of the Hessian at the middle step, scaled to a unit diagonal.
    """
    m = len(sizes)
    if not 1 < m <= TUNING.most_joint_controls:
        return 1.0
    step = len(paths.controls) // 2
    centre, width = _fit_in_bounds(task, paths.controls[step, 0], TUNING.widths[1] * sizes)
    moves = np.diag(width)[:, None] * [[1], [-1]]  # (m, 2, m): each control up, and down
    corners = (centre + moves[:, None, :, None] + moves[None, :, None, :]).reshape(-1, m)
    y = paths.states[step, :1].repeat(len(corners), axis=0)
    values = (task.term("running", step, y, corners) @ weights).reshape(m, m, 4)
    hessian = values @ [1.0, -1.0, -1.0, 1.0]

    rounding = TUNING.joint_rounding * np.abs(values).max()
    curved = hessian.diagonal() > TUNING.accurate * rounding
    if not (curved.any() and np.isfinite(hessian).all()):
        return 1.0
    roots = np.sqrt(hessian.diagonal()[curved])
    eigenvalues = np.linalg.eigvalsh(hessian[np.ix_(curved, curved)] / np.outer(roots, roots))
    significant = eigenvalues > max(TUNING.least_eigenvalue, rounding / roots.min() ** 2)
    return float(min(TUNING.joint_allowance * eigenvalues[significant].min(), 1.0))
