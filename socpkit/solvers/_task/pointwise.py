"""Minimise a Hamiltonian over the control box, at all its states at once.

These are thousands of tiny separate problems. scipy has no vectorised optimiser for several variables, so this is a
projected Newton method whose line search needs slopes only.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from socpkit._core.ranks import quantile
from socpkit._core.types import Array
from socpkit.problems._settings import Bounds

_ITERATIONS = 24
_TOLERANCE = 1e-3  # of the last step, which is still taken
_REFRESH = 4  # iterations between fresh Hessians
_MOST_SEPARATE = 12  # with more controls, all states share one Hessian and rescale it
_SAMPLED = 8
_TINY = 1e-300


Slopes: TypeAlias = Callable[[Array, Array | slice], Array]
"""From controls `(m, rows)` and the indices of their states, to the derivatives `(n + m, rows)`."""


def minimise(
    slopes_at: Slopes, bounds: Bounds, scale: Array, start: Array, fallback: Array | None, hessian: Array | None
) -> tuple[Array, Array, Array]:
    """The best controls `(m, rows)`, the slopes there, and the Hessians `(m, m, rows or 1)`.

    `fallback` replaces a `start` at which the model is undefined. A `hessian` of a similar problem saves finding one.
    """
    lower, upper, m = bounds.lower[:, None], bounds.upper[:, None], len(bounds)
    u, slopes = start.copy(), slopes_at(start, slice(None))
    if fallback is not None and len(lost := np.flatnonzero(~np.isfinite(slopes).all(axis=0))):
        u[:, lost] = fallback[:, lost]
        slopes[:, lost] = slopes_at(u[:, lost], lost)
    rows = np.flatnonzero(np.isfinite(slopes).all(axis=0))
    if not len(rows):
        return u, slopes, np.zeros((m, m, 1))
    size = np.maximum(np.abs(u.take(rows, axis=1)).mean(axis=1), 0.01 * scale)[:, None]

    def hessians(rows: Array) -> Array:
        return _hessians(slopes_at, bounds, u.take(rows, axis=1), slopes[-m:].take(rows, axis=1), rows, size)

    hessian = _first_hessian(hessians, rows, u.shape[1]) if hessian is None else hessian.copy()
    stretch, least_radius = np.ones(u.shape[1]), np.maximum(size, scale[:, None])

    def newton(rows: Array, here: Array, slope: Array) -> Array:
        assert hessian is not None
        free = ~(((here <= lower) & (slope > 0)) | ((here >= upper) & (slope < 0)))
        return _newton_step(
            _take(hessian, rows), slope / stretch.take(rows), free, np.maximum(np.abs(here), least_radius)
        )

    here, found = u.take(rows, axis=1), slopes.take(rows, axis=1)  # at the rows that are still going
    step = newton(rows, here, found[-m:])
    for iteration in range(1, _ITERATIONS + 1):
        trial = (here + step).clip(lower, upper)
        tried, move = slopes_at(trial, rows), trial - here
        before, after = (found[-m:] * move).sum(axis=0), (tried[-m:] * move).sum(axis=0)
        good = np.isfinite(tried).all(axis=0) & (after <= -before / 2) & (before <= 0)
        here, found = np.where(good, trial, here), np.where(good, tried, found)
        u[:, rows], slopes[:, rows] = here, found
        if iteration % _REFRESH == 0 and m <= _MOST_SEPARATE and len(moved := rows[good]):
            hessian = hessian if hessian.shape[-1] > 1 else np.repeat(hessian, u.shape[1], axis=2)
            hessian[..., moved], stretch[moved] = hessians(moved), 1
        else:
            modelled = stretch.take(rows) * (move * _times(_take(hessian, rows), move)).sum(axis=0)
            stretch[rows] *= np.where(good & (modelled > 0), ((after - before) / modelled).clip(0.1, 10), 1)
        step *= np.where(after > before, before / (before - after), 0).clip(0.1, 0.9)
        step = np.where(good, newton(rows, here, found[-m:]), step)
        trial = (here + step).clip(lower, upper)
        going = (np.abs(trial - here) > _TOLERANCE * (np.abs(trial) + 0.01 * size)).any(axis=0)
        u[:, rows] = np.where(good > going, trial, here)
        if not going.any():
            break
        rows, step, here, found = (part.compress(going, axis=-1) for part in (rows, step, here, found))
    return u, slopes, hessian * (stretch if hessian.shape[-1] > 1 else quantile(stretch, 0.5))


def _take(hessian: Array, rows: Array) -> Array:
    return hessian if hessian.shape[-1] == 1 else hessian.take(rows, axis=2)


def _times(hessian: Array, vectors: Array) -> Array:
    return hessian[..., 0] @ vectors if hessian.shape[-1] == 1 else (hessian * vectors).sum(axis=1)


def _first_hessian(hessians: Callable[[Array], Array], rows: Array, count: int) -> Array:
    """One for all the states if a few of them agree on it, and else one for each."""
    few = hessians(rows[:: -(-len(rows) // _SAMPLED)])
    shared = few.mean(axis=2, keepdims=True)
    root = np.sqrt(np.abs(shared[..., 0].diagonal()))
    if len(few) > _MOST_SEPARATE or (np.abs(few - shared) <= 0.1 * np.outer(root, root)[..., None]).all():
        return shared
    hessian = np.repeat(shared, count, axis=2)
    hessian[..., rows] = hessians(rows)
    return hessian


def _hessians(slopes_at: Slopes, bounds: Bounds, here: Array, slope: Array, rows: Array, size: Array) -> Array:
    """`(m, m, rows)`, by differences of the slope towards the inside of the box."""
    m = len(here)
    width = np.minimum(1e-3 * (np.abs(here) + 0.1 * size), (bounds.upper - bounds.lower)[:, None] / 2)
    width = np.where(here + width > bounds.upper[:, None], -width, width)
    moved = (here[:, None] + np.eye(m)[..., None] * width).reshape(m, -1)
    change = slopes_at(moved, np.tile(rows, m))[-m:].reshape(m, m, -1) - slope[:, None]
    hessian = change / width
    hessian[~np.isfinite(hessian)] = 0
    return (hessian + hessian.swapaxes(0, 1)) / 2


def _newton_step(hessian: Array, slope: Array, free: Array, radius: Array) -> Array:
    """Newton's step in the free controls. Where the curvature is small or negative, a step of a few radii downhill."""
    slope, m = slope * free, len(slope)
    if hessian.shape[-1] == 1 and m > 2 and (m > _MOST_SEPARATE or free.all()):
        unit = radius.mean(axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(hessian[..., 0] * unit * unit.T)
        slope = vectors.T @ (slope * unit)
        return -unit * (vectors @ (slope / _pivot(values[:, None], slope, 1.0))) * free
    matrix = hessian * (free & free[:, None])
    for i in range(m):
        matrix[i, i] = _pivot(matrix[i, i], slope[i], radius[i])
        if i < m - 1:
            factors = matrix[i + 1 :, i] / matrix[i, i]
            matrix[i + 1 :, i + 1 :] -= factors[:, None] * matrix[i, i + 1 :]
            slope[i + 1 :] -= factors * slope[i]
    slope[-1] /= matrix[-1, -1]
    for i in reversed(range(m - 1)):
        slope[i] = (slope[i] - (matrix[i, i + 1 :] * slope[i + 1 :]).sum(axis=0)) / matrix[i, i]
    return -slope


def _pivot(curvature: Array, slope: Array, radius: Array | float) -> Array:
    least = np.abs(slope) / radius
    return np.where(curvature > 0, np.maximum(curvature, least / 10), np.where(least > 0, least, 1 / _TINY))
