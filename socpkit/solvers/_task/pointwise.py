"""Minimise a Hamiltonian over the box of the controls, at all its states at once.

`Hamiltonian.minimise` calls this. Each state, or *row*, is a tiny separate problem, and there are thousands. SciPy has
no vectorised optimiser for several variables, so this is a projected Newton method that needs only gradients:

1. Find the Hessians by differences of the gradient. If a few rows agree on one, all share it.
2. Take a Newton step in the controls that are not held by a bound, and clip it to the box.
3. Accept it unless the slope along it has turned steeply uphill. Otherwise shorten it by the secant rule.
4. Rescale each row's Hessian to the curvature that its step met, or find it anew every few iterations.
5. Drop the rows whose next step is small, and repeat with the others.

There are n states and m controls. Rows run along the last axis. Hessians are `(m, m, rows)`, or `(m, m, 1)` if shared.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from socpkit._core.ranks import quantile
from socpkit._core.types import Array


class PointwiseTuning(NamedTuple):
    """The settings of the projected Newton method.

    Attributes
    ----------
    iterations : int
        The most steps. A quadratic Hamiltonian needs one.
    tolerance : float
        A row ends when its next step is this small relative to the control. That step is still taken, so the error is
        far smaller.
    near_zero : float
        The share of a typical size that stands in for the size of a control near zero.
    refresh_interval : int
        The iterations between fresh Hessians, each of which costs m gradients.
    most_separate_controls : int
        With more controls, all rows share one Hessian and only rescale it.
    sampled_rows : int
        The rows whose Hessians are compared, to see whether one will do for all.
    agreement : float
        The relative difference up to which they agree.
    difference_width, difference_floor : float
        A difference is this share of the control wide, after adding the second share of its typical size.
    rescaling : tuple of float
        The least and the most that one step may rescale a Hessian by.
    backtracking : tuple of float
        The least and the most that is kept of a rejected step.
    longest_step : float
        The most radii that a step may be long where the curvature is positive but small.
    """

    iterations: int = 24
    tolerance: float = 1e-3
    near_zero: float = 0.01
    refresh_interval: int = 4
    most_separate_controls: int = 12
    sampled_rows: int = 8
    agreement: float = 0.1
    difference_width: float = 1e-3
    difference_floor: float = 0.1
    rescaling: tuple[float, float] = (0.1, 10)
    backtracking: tuple[float, float] = (0.1, 0.9)
    longest_step: float = 10


TUNING = PointwiseTuning()

_RIGID_PIVOT = 1 / 1e-300  # keeps a control where it is, and leaves the others' equations alone

GradientFunction: TypeAlias = Callable[[Array, Array | slice], Array]
"""From controls `(m, rows)` and the indices of their rows, to the derivatives `(n + m, rows)` in (y, u)."""


def minimise(
    gradients_at: GradientFunction,
    bounds: tuple[Array, Array],
    scale: Array,
    start: Array,
    fallback: Array | None,
    hessian: Array | None,
) -> tuple[Array, Array, Array]:
    """Return the best controls `(m, rows)`, the gradients `(n + m, rows)` at the last ones tried, and the Hessians.

    The `bounds` are `(m, rows or 1)`, and `scale` `(m,)` holds the controls' typical sizes. `fallback` replaces `start`
    in the rows where the model is undefined, and a row where it still is gets no step. The `hessian` of a similar
    problem saves finding one.
    """
    u = start.copy()
    gradients = gradients_at(start, slice(None))
    if fallback is not None:
        undefined = np.flatnonzero(~np.isfinite(gradients).all(axis=0))
        if len(undefined):
            u[:, undefined] = fallback[:, undefined]
            gradients[:, undefined] = gradients_at(u[:, undefined], undefined)
    rows = np.flatnonzero(np.isfinite(gradients).all(axis=0))
    if not len(rows):
        return u, gradients, np.zeros((len(u), len(u), 1))

    newton = _ProjectedNewton(gradients_at, bounds, scale, u, gradients, rows, hessian)
    newton.iterate(rows)
    return u, gradients, newton.scaled_hessian()


class _ProjectedNewton:
    """The state of the method. It updates the controls `u` and their `gradients` in place."""

    def __init__(
        self,
        gradients_at: GradientFunction,
        bounds: tuple[Array, Array],
        scale: Array,
        u: Array,
        gradients: Array,
        rows: Array,
        hessian: Array | None,
    ) -> None:
        self._gradients_at = gradients_at
        self._m = len(u)
        self._bounds = bounds
        self._u = u
        self._gradients = gradients
        self._sizes = np.maximum(np.abs(u.take(rows, axis=1)).mean(axis=1), TUNING.near_zero * scale)[:, None]
        self._least_radius = np.maximum(self._sizes, scale[:, None])
        self._hessian = self._first_hessian(rows) if hessian is None else hessian.copy()
        self._factors = np.ones(u.shape[1])  # by which each row's Hessian is rescaled

    def iterate(self, rows: Array) -> None:
        """Take steps at the given rows until all have ended. The local arrays hold only the rows that go on."""
        m = self._m
        u = self._u.take(rows, axis=1)
        gradients = self._gradients.take(rows, axis=1)
        step = self._step(rows, u, gradients[-m:])
        for iteration in range(1, TUNING.iterations + 1):
            bounds = self._bounds_at(rows)
            trial = (u + step).clip(*bounds)
            trial_gradients = self._gradients_at(trial, rows)
            move = trial - u
            slope_before = (gradients[-m:] * move).sum(axis=0)
            slope_after = (trial_gradients[-m:] * move).sum(axis=0)
            is_finite = np.isfinite(trial_gradients).all(axis=0)
            accepted = is_finite & (slope_after <= -slope_before / 2) & (slope_before <= 0)
            u = np.where(accepted, trial, u)
            gradients = np.where(accepted, trial_gradients, gradients)
            self._u[:, rows] = u
            self._gradients[:, rows] = gradients

            if iteration % TUNING.refresh_interval == 0 and m <= TUNING.most_separate_controls and accepted.any():
                self._refresh_hessians(rows[accepted])
            else:
                self._rescale_hessians(rows, move, slope_after - slope_before, accepted)

            secant_share = np.where(slope_after > slope_before, slope_before / (slope_before - slope_after), 0)
            step *= secant_share.clip(*TUNING.backtracking)
            step = np.where(accepted, self._step(rows, u, gradients[-m:]), step)

            next_u = (u + step).clip(*bounds)
            small_step = TUNING.tolerance * (np.abs(next_u) + TUNING.near_zero * self._sizes)
            goes_on = (np.abs(next_u - u) > small_step).any(axis=0)
            self._u[:, rows] = np.where(accepted & ~goes_on, next_u, u)
            if not goes_on.any():
                break
            rows = rows.compress(goes_on)
            step = step.compress(goes_on, axis=1)
            u = u.compress(goes_on, axis=1)
            gradients = gradients.compress(goes_on, axis=1)

    def scaled_hessian(self) -> Array:
        """Return the Hessians times their factors. A shared one takes the median factor."""
        if _is_shared(self._hessian):
            return self._hessian * quantile(self._factors, 0.5)
        return self._hessian * self._factors

    def _bounds_at(self, rows: Array) -> tuple[Array, Array]:
        lower, upper = self._bounds
        if lower.shape[1] == 1:
            return lower, upper
        return lower.take(rows, axis=1), upper.take(rows, axis=1)

    def _hessian_at(self, rows: Array) -> Array:
        return self._hessian if _is_shared(self._hessian) else self._hessian.take(rows, axis=2)

    def _step(self, rows: Array, u: Array, gradient: Array) -> Array:
        """Return the Newton step `(m, rows)`, which is zero in a control that its gradient presses against a bound."""
        lower, upper = self._bounds_at(rows)
        held = ((u <= lower) & (gradient > 0)) | ((u >= upper) & (gradient < 0))
        radius = np.maximum(np.abs(u), self._least_radius)
        return _newton_step(self._hessian_at(rows), gradient / self._factors.take(rows), ~held, radius)

    def _rescale_hessians(self, rows: Array, move: Array, slope_change: Array, accepted: Array) -> None:
        """Scale each accepted row's Hessian so that it would have predicted the change of slope along its move."""
        hessian = self._hessian_at(rows)
        product = hessian[..., 0] @ move if _is_shared(hessian) else (hessian * move).sum(axis=1)
        predicted = self._factors.take(rows) * (move * product).sum(axis=0)
        ratio = (slope_change / predicted).clip(*TUNING.rescaling)
        self._factors[rows] *= np.where(accepted & (predicted > 0), ratio, 1)

    def _refresh_hessians(self, rows: Array) -> None:
        if _is_shared(self._hessian):
            self._hessian = np.repeat(self._hessian, self._u.shape[1], axis=2)
        self._hessian[..., rows] = self._differenced_hessians(rows)
        self._factors[rows] = 1

    def _first_hessian(self, rows: Array) -> Array:
        """Return one Hessian for all the rows if a few of them agree on it, and otherwise one for each."""
        sampled = self._differenced_hessians(rows[:: math.ceil(len(rows) / TUNING.sampled_rows)])
        shared = sampled.mean(axis=2, keepdims=True)
        roots = np.sqrt(np.abs(shared[..., 0].diagonal()))
        allowed_difference = TUNING.agreement * np.outer(roots, roots)[..., None]
        if self._m > TUNING.most_separate_controls or (np.abs(sampled - shared) <= allowed_difference).all():
            return shared
        hessian = np.repeat(shared, self._u.shape[1], axis=2)
        hessian[..., rows] = self._differenced_hessians(rows)
        return hessian

    def _differenced_hessians(self, rows: Array) -> Array:
        """Return the Hessians `(m, m, rows)`, by one-sided differences of the gradient towards the box's inside."""
        m = self._m
        u = self._u.take(rows, axis=1)
        gradient = self._gradients[-m:].take(rows, axis=1)
        width = TUNING.difference_width * (np.abs(u) + TUNING.difference_floor * self._sizes)
        lower, upper = self._bounds_at(rows)
        width = np.minimum(width, (upper - lower) / 2)
        width = np.where(u + width > upper, -width, width)
        moved = (u[:, None] + np.eye(m)[..., None] * width).reshape(m, -1)
        moved_gradients = self._gradients_at(moved, np.tile(rows, m))[-m:].reshape(m, m, -1)
        hessian = (moved_gradients - gradient[:, None]) / width
        hessian[~np.isfinite(hessian)] = 0
        return (hessian + hessian.swapaxes(0, 1)) / 2


def _is_shared(hessian: Array) -> bool:
    return hessian.shape[-1] == 1


def _newton_step(hessian: Array, gradient: Array, free: Array, radius: Array) -> Array:
    """Return Newton's step in the `free` controls. Where the curvature is small or negative, go a few radii downhill.

    All but the Hessian are `(m, rows)`.
    """
    m = len(gradient)
    gradient = np.where(free, gradient, 0.0)
    if _is_shared(hessian) and m > 2 and (m > TUNING.most_separate_controls or free.all()):
        return np.where(free, _step_by_eigenvectors(hessian[..., 0], gradient, radius), 0.0)
    return _step_by_elimination(np.where(free & free[:, None], hessian, 0.0), gradient, radius)


def _step_by_eigenvectors(hessian: Array, gradient: Array, radius: Array) -> Array:
    """Solve with one Hessian `(m, m)` for all the rows, in units of the mean radius."""
    unit = radius.mean(axis=1, keepdims=True)
    eigenvalues, eigenvectors = np.linalg.eigh(hessian * unit * unit.T)
    components = eigenvectors.T @ (gradient * unit)
    return -unit * (eigenvectors @ (components / _safe_pivot(eigenvalues[:, None], components, 1.0)))


def _step_by_elimination(matrix: Array, right_side: Array, radius: Array) -> Array:
    """Solve each row's system by Gaussian elimination with safe pivots. This overwrites the first two arguments."""
    m = len(right_side)
    for i in range(m):
        matrix[i, i] = _safe_pivot(matrix[i, i], right_side[i], radius[i])
        if i < m - 1:
            factors = matrix[i + 1 :, i] / matrix[i, i]
            matrix[i + 1 :, i + 1 :] -= factors[:, None] * matrix[i, i + 1 :]
            right_side[i + 1 :] -= factors * right_side[i]
    right_side[-1] /= matrix[-1, -1]
    for i in reversed(range(m - 1)):
        right_side[i] = (right_side[i] - (matrix[i, i + 1 :] * right_side[i + 1 :]).sum(axis=0)) / matrix[i, i]
    return -right_side


def _safe_pivot(curvature: Array, slope: Array, radius: Array | float) -> Array:
    """Return a positive curvature that keeps the step within a few radii, or at one radius if it is not convex."""
    for_one_radius = np.abs(slope) / radius
    if_convex = np.maximum(curvature, for_one_radius / TUNING.longest_step)
    if_not_convex = np.where(for_one_radius > 0, for_one_radius, _RIGID_PIVOT)
    return np.where(curvature > 0, if_convex, if_not_convex)
