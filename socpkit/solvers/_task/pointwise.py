"""Minimise a Hamiltonian over the control box, at all its states at once.

These are thousands of tiny separate problems. scipy has no vectorised optimiser for several variables, so this is a
projected Newton method whose line search needs slopes only.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.hamiltonian import Hamiltonian

_ITERATIONS = 24
_TOLERANCE = 1e-3  # of the last step, which is still taken
_REFRESH = 4  # iterations between fresh Hessians
_MOST_SEPARATE = 12  # with more controls, all states share one Hessian and rescale it
_SAMPLED = 8
_TINY = 1e-300


class Minimum(NamedTuple):
    controls: Array  # (m, rows)
    slopes: Array  # (n + m, rows); not finite where the model is undefined
    hessian: Array  # (m, m, rows or 1)

    def regret(self, controls: Array, rows: slice) -> Array:
        """How much higher the Hamiltonian is at other `controls`, by its quadratic model, for some of the rows."""
        gap = controls - self.controls[:, rows]
        bend = np.abs((gap * _times(_take(self.hessian, rows), gap)).sum(axis=0))
        return np.maximum((self.slopes[-len(gap) :, rows] * gap).sum(axis=0) + bend / 2, 0)


def minimise(hamiltonian: Hamiltonian, start: Array, hessian: Array | None = None) -> Minimum:
    """From the controls `start` `(m, rows)`. A `hessian` of a similar problem saves finding one."""
    model, everywhere = hamiltonian.sample.model, slice(None)
    lower, upper, m = model.controls.lower[:, None], model.controls.upper[:, None], model.m
    u, slopes = start.copy(), hamiltonian.slopes(start, everywhere)
    if len(lost := np.flatnonzero(~np.isfinite(slopes).all(axis=0))):
        u[:, lost] = hamiltonian.anchor[:, lost]
        slopes[:, lost] = hamiltonian.slopes(u[:, lost], lost)
    rows = np.flatnonzero(np.isfinite(slopes).all(axis=0))
    if not len(rows):
        return Minimum(u, slopes, np.zeros((m, m, 1)))
    size = np.maximum(np.abs(u[:, rows]).mean(axis=1), 0.01 * model.control_scale)[:, None]
    hessian = _first_hessian(hamiltonian, u, slopes[-m:], rows, size) if hessian is None else hessian.copy()
    stretch = np.ones(u.shape[1])

    def newton(rows: Array) -> Array:
        assert hessian is not None
        here, slope = u[:, rows], slopes[-m:, rows]
        free = ~(((here <= lower) & (slope > 0)) | ((here >= upper) & (slope < 0)))
        radius = np.maximum(np.abs(here), np.maximum(size, model.control_scale[:, None]))
        return _newton_step(_take(hessian, rows), slope / stretch[rows], free, radius)

    step = newton(rows)
    for iteration in range(1, _ITERATIONS + 1):
        trial = np.clip(u[:, rows] + step, lower, upper)
        tried, move = hamiltonian.slopes(trial, rows), trial - u[:, rows]
        before, after = (slopes[-m:, rows] * move).sum(axis=0), (tried[-m:] * move).sum(axis=0)
        good = np.isfinite(tried).all(axis=0) & (after <= -before / 2) & (before <= 0)
        moved = rows[good]
        u[:, moved], slopes[:, moved] = trial[:, good], tried[:, good]
        if iteration % _REFRESH == 0 and m <= _MOST_SEPARATE and len(moved):
            hessian = hessian if hessian.shape[-1] > 1 else np.repeat(hessian, u.shape[1], axis=2)
            hessian[..., moved], stretch[moved] = _hessians(hamiltonian, u, slopes[-m:], moved, size), 1
        else:
            modelled = stretch[rows] * (move * _times(_take(hessian, rows), move)).sum(axis=0)
            stretch[moved] *= np.where(modelled > 0, ((after - before) / modelled).clip(0.1, 10), 1)[good]
        step *= np.where(after > before, before / (before - after), 0).clip(0.1, 0.9)
        step = np.where(good, newton(rows), step)
        trial = np.clip(u[:, rows] + step, lower, upper)
        going = (np.abs(trial - u[:, rows]) > _TOLERANCE * (np.abs(trial) + 0.01 * size)).any(axis=0)
        u[:, rows[good & ~going]] = trial[:, good & ~going]
        rows, step = rows[going], step[:, going]
        if not len(rows):
            break
    return Minimum(u, slopes, hessian * (stretch if hessian.shape[-1] > 1 else np.median(stretch)))


def _take(hessian: Array, rows: Array | slice) -> Array:
    return hessian if hessian.shape[-1] == 1 else hessian[..., rows]


def _times(hessian: Array, vectors: Array) -> Array:
    return hessian[..., 0] @ vectors if hessian.shape[-1] == 1 else (hessian * vectors).sum(axis=1)


def _first_hessian(hamiltonian: Hamiltonian, u: Array, slope: Array, rows: Array, size: Array) -> Array:
    """One for all the states if a few of them agree on it, and else one for each."""
    few = _hessians(hamiltonian, u, slope, rows[:: -(-len(rows) // _SAMPLED)], size)
    shared = few.mean(axis=2, keepdims=True)
    root = np.sqrt(np.abs(shared[..., 0].diagonal()))
    if len(u) > _MOST_SEPARATE or (np.abs(few - shared) <= 0.1 * np.outer(root, root)[..., None]).all():
        return shared
    hessian = np.repeat(shared, u.shape[1], axis=2)
    hessian[..., rows] = _hessians(hamiltonian, u, slope, rows, size)
    return hessian


def _hessians(hamiltonian: Hamiltonian, u: Array, slope: Array, rows: Array, size: Array) -> Array:
    """`(m, m, rows)`, by differences of the slope towards the inside of the box."""
    bounds, m, here = hamiltonian.sample.model.controls, len(u), u[:, rows]
    width = np.minimum(1e-3 * (np.abs(here) + 0.1 * size), (bounds.upper - bounds.lower)[:, None] / 2)
    width = np.where(here + width > bounds.upper[:, None], -width, width)
    moved = (here[:, None] + np.eye(m)[..., None] * width).reshape(m, -1)
    change = hamiltonian.slopes(moved, np.tile(rows, m))[-m:].reshape(m, m, -1) - slope[:, None, rows]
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
        factors = matrix[i + 1 :, i] / matrix[i, i]
        matrix[i + 1 :, i + 1 :] -= factors[:, None] * matrix[i, i + 1 :]
        slope[i + 1 :] -= factors * slope[i]
    for i in reversed(range(m)):
        slope[i] = (slope[i] - (matrix[i, i + 1 :] * slope[i + 1 :]).sum(axis=0)) / matrix[i, i]
    return -slope


def _pivot(curvature: Array, slope: Array, radius: Array | float) -> Array:
    least = np.abs(slope) / radius
    return np.where(curvature > 0, np.maximum(curvature, least / 10), np.where(least > 0, least, 1 / _TINY))
