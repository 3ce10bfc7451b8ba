"""Carry gradients back through one step of a scheme that ran in NumPy.

`StepwiseTransition` calls `add_scheme_vjp`. A scheme needs nothing here, since any step can be differentiated by finite
differences. That costs 2 (n + m) more steps, for n states and m controls. So the built-in schemes have hand-written
adjoints, which reverse their formulas line by line and ask the engine's evaluator for the derivatives of the model's
terms. The compiled engine differentiates its kernels itself, and does not come here.

A pass carries r sets of weights at once. In each function, `p` `(r, n, paths)` is the adjoint of the step's move, next
y - y. `weights` `(r, 1 + k, paths or 1)` are those of the running terms. The gradients in the step's point x = (y, u)
are added to `out` `(r, n + m, paths)`. A name that ends in `_bar` is the adjoint of the quantity of that name in the
forward formula, which each function repeats. There, b is the drift, σ the diffusion, and f the running cost stacked
over the k running constraints.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.schemes.base import Scheme, TimeStep
from socpkit._engines.schemes.euler import Euler, EulerWithTrapezoids
from socpkit._engines.schemes.exponential import Exponential
from socpkit._engines.schemes.platen import Platen, Support
from socpkit._engines.transitions.evaluator import TermEvaluator


class SchemeStep(NamedTuple):
    """The arguments of one call of `Scheme.step`, and the intermediate points that it returned."""

    time: TimeStep
    x: Array
    dw: Array
    extras: Array | None
    intermediates: Any


def add_scheme_vjp(evaluator: TermEvaluator, step: SchemeStep, weights: Array, adjoint: Array) -> None:
    """Turn the `adjoint` `(r, n + m, paths)` at the step's end into that at its start, in place."""
    scheme = evaluator.sde.scheme
    # A subclass of a built-in scheme may have another formula, so only the exact type counts.
    add_gradients = _HAND_WRITTEN.get(type(scheme), _by_differences)
    p = adjoint[:, : scheme.model.n].copy()
    add_gradients(scheme, evaluator, step, p, weights, adjoint)


def noise_term_vjp(scheme: Scheme, p: Array, dw: Array) -> Array:
    """Return the adjoint of σ, shaped like σ behind the axis r, from the adjoint p of σ ΔW."""
    return p * dw if scheme.model.diagonal else p[:, :, None] * dw


def _by_differences(
    scheme: Scheme, evaluator: TermEvaluator, step: SchemeStep, p: Array, weights: Array, out: Array
) -> None:
    """Differentiate any scheme by central differences of its whole step, within the bounds of the controls."""
    model = scheme.model
    domain = evaluator.domain

    def move_and_share(x: Array) -> tuple[Array, Array]:
        share = np.zeros((1 + model.k, x.shape[1]))
        result = scheme.step(step.time, x, step.dw, step.extras, share)
        return result.next_states - x[: model.n], share

    half_widths = domain.step(step.x)
    for row, unit in enumerate(np.eye(len(step.x))):
        shift = unit[:, None] * half_widths
        above = domain.clip(step.x + shift)
        below = domain.clip(step.x - shift)
        move_above, share_above = move_and_share(above)
        move_below, share_below = move_and_share(below)
        change = (p * (move_above - move_below)).sum(axis=1) + (weights * (share_above - share_below)).sum(axis=1)
        width = above[row] - below[row]
        out[:, row] += change / np.where(width > 0, width, np.inf)  # equal bounds leave a control no room


def _euler(scheme: Euler, evaluator: TermEvaluator, step: SchemeStep, p: Array, weights: Array, out: Array) -> None:
    """Reverse Euler's step, where end = y + b(y) dt + σ(y) ΔW.

    The share is f(y) dt. With two running points it is (f(y) + f(end)) dt / 2.
    """
    time = step.time
    rate_weights = time.dt / scheme.running_points * weights
    if scheme.running_points == 2:
        end_bar = np.zeros(out.shape)
        evaluator.add_vjp("running", time.stop, step.intermediates, rate_weights, end_bar)
        out += end_bar
        p = p + end_bar[:, : scheme.model.n]
    evaluator.add_vjp("running", time.start, step.x, rate_weights, out)
    evaluator.add_vjp("drift", time.start, step.x, time.dt * p, out)
    if not scheme.noiseless:
        evaluator.add_vjp("diffusion", time.start, step.x, noise_term_vjp(scheme, p, step.dw), out)


def _platen(scheme: Platen, evaluator: TermEvaluator, step: SchemeStep, p: Array, weights: Array, out: Array) -> None:
    """Reverse Platen's step, which is

    supports  = y + b(y) dt ± σ_g(y) √dt, with a pair for each group g of Brownian motions
    noise     = σ(y) ΔW / 2 + the sum over the supports of σ(support) times its weights
    predicted = y + b(y) dt + noise
    corrected = predicted + (b(predicted) - b(y)) dt / 2
    next      = predicted + (b(corrected) - b(y)) dt / 2
    share     = (f(y) + f(corrected)) dt / 2
    """
    n = scheme.model.n
    time = step.time
    dt = time.dt
    predicted, corrected, supports = step.intermediates

    # Each later point is the one before it plus a move, so one array gathers their adjoints in turn.
    later_bar = np.zeros(out.shape)
    evaluator.add_vjp("running", time.stop, corrected, dt / 2 * weights, later_bar)
    evaluator.add_vjp("drift", time.stop, corrected, dt / 2 * p, later_bar)
    corrected_bar = later_bar[:, :n].copy()
    evaluator.add_vjp("drift", time.stop, predicted, dt / 2 * corrected_bar, later_bar)

    if not scheme.noiseless:
        noise_bar = p + later_bar[:, :n]
        supports_bar = _supports_vjp(scheme, evaluator, time, supports, noise_bar, out.shape)
        later_bar += supports_bar.sum(axis=0)
        sigma_bar = noise_term_vjp(scheme, noise_bar / 2, step.dw)
        _add_offsets_vjp(scheme, supports_bar[:, :, :n], sigma_bar, dt)
        evaluator.add_vjp("diffusion", time.start, step.x, sigma_bar, out)

    out += later_bar
    drift_bar = dt * ((p - corrected_bar) / 2 + later_bar[:, :n])
    evaluator.add_vjp("drift", time.start, step.x, drift_bar, out)
    evaluator.add_vjp("running", time.start, step.x, dt / 2 * weights, out)


def _exponential(
    scheme: Exponential, evaluator: TermEvaluator, step: SchemeStep, p: Array, weights: Array, out: Array
) -> None:
    """Reverse the exponential step, whose `time.flow` holds the constant matrices φ₁, φ₂ and K_i.

        euler_move       = φ₁ (b(y) dt + noise) + Σ K_i σ(y) ΔV_i, with Platen's noise and inner increments ΔV_i
        first_change     = (b(predicted) - b(y)) dt, where predicted = y + euler_move
        corrected_move   = euler_move + (1 - φ₁) euler_move + φ₂ first_change
        drift_change     = (b(corrected) - b(y)) dt, where corrected = y + corrected_move
        final_move       = euler_move + (1 - φ₁) corrected_move + φ₂ drift_change
        beyond_trapezoid = final_move - noise - b(y) dt - drift_change / 2
        share            = (f(y) + f(corrected)) dt / 2 + time.balance @ beyond_trapezoid

    The supporting points of the noise are y + φ₁ offsets, where offsets = φ₁ b(y) dt ± σ_g(y) √dt.
    """
    n = scheme.model.n
    time = step.time
    dt = time.dt
    phi1, phi2, *kernels = time.flow
    predicted, corrected, supports, inner_increments = step.intermediates

    beyond_trapezoid_bar = np.zeros((1, 1)) if time.balance is None else time.balance.T @ weights
    final_move_bar = p + beyond_trapezoid_bar
    drift_change_bar = phi2.T @ final_move_bar - beyond_trapezoid_bar / 2
    corrected_bar = np.zeros(out.shape)
    evaluator.add_vjp("running", time.stop, corrected, dt / 2 * weights, corrected_bar)
    evaluator.add_vjp("drift", time.stop, corrected, dt * drift_change_bar, corrected_bar)

    corrected_move_bar = final_move_bar - phi1.T @ final_move_bar + corrected_bar[:, :n]
    first_change_bar = phi2.T @ corrected_move_bar
    predicted_bar = np.zeros(out.shape)
    evaluator.add_vjp("drift", time.stop, predicted, dt * first_change_bar, predicted_bar)
    out += corrected_bar + predicted_bar

    euler_move_bar = final_move_bar + 2 * corrected_move_bar - phi1.T @ corrected_move_bar + predicted_bar[:, :n]
    noise_bar = phi1.T @ euler_move_bar - beyond_trapezoid_bar
    drift_bar = dt * (noise_bar - drift_change_bar - first_change_bar)

    if not scheme.noiseless and scheme.diffusion_pattern.any():
        sigma_bar = noise_term_vjp(scheme, noise_bar / 2, step.dw)
        for kernel, increments in zip(kernels, inner_increments, strict=False):
            sigma_bar += noise_term_vjp(scheme, kernel.T @ euler_move_bar, increments)
        supports_bar = _supports_vjp(scheme, evaluator, time, supports, noise_bar, out.shape)
        out += supports_bar.sum(axis=0)
        if scheme.diffusion_reads_state:
            offsets_bar = phi1.T @ supports_bar[:, :, :n]
            _add_offsets_vjp(scheme, offsets_bar, sigma_bar, dt)
            drift_bar += dt * phi1.T @ offsets_bar.sum(axis=0)
        evaluator.add_vjp("diffusion", time.start, step.x, sigma_bar, out)

    evaluator.add_vjp("drift", time.start, step.x, drift_bar, out)
    evaluator.add_vjp("running", time.start, step.x, dt / 2 * weights, out)


def _supports_vjp(
    scheme: Platen,
    evaluator: TermEvaluator,
    time: TimeStep,
    supports: list[Support],
    noise_bar: Array,
    shape: tuple[int, ...],
) -> Array:
    """Return the adjoints `(supports, *shape)` of the supporting points, from that of the step's noise."""
    supports_bar = np.zeros((len(supports), *shape))
    for support, point_bar in zip(supports, supports_bar, strict=True):
        sigma_bar = noise_term_vjp(scheme, noise_bar, support.weights)
        evaluator.add_vjp("diffusion", time.stop, support.point, sigma_bar, point_bar)
    return supports_bar


def _add_offsets_vjp(scheme: Platen, offsets_bar: Array, sigma_bar: Array, dt: float) -> None:
    """Add to `sigma_bar` what σ(y) does by placing the supporting points, at offsets ± σ_g √dt.

    σ_g is the noise of group g alone. Each row of `groups.members` marks the Brownian motions of one group.
    """
    root = dt**0.5
    for group, members in enumerate(scheme.groups.members):
        column_bar = offsets_bar[2 * group] - offsets_bar[2 * group + 1]
        if scheme.model.diagonal:
            sigma_bar += column_bar * (root * members[:, None])
        else:
            sigma_bar[:, :, group] += root * column_bar


_HAND_WRITTEN: dict[type[Scheme], Callable[..., None]] = {
    Euler: _euler,
    EulerWithTrapezoids: _euler,
    Platen: _platen,
    Exponential: _exponential,
}
