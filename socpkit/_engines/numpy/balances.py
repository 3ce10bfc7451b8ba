"""Find the flows that a model's drift and its running terms share, so that an exponential step can conserve them.

A running term holds a flow if it is a multiple of the drift plus a remainder, as in `price * net + wear * u**2` for a
store whose drift is `net`. The multiples come from a regression on pairs of points that differ in their states alone,
so a remainder in the time and the control drops out. A sum of quadratics in single states is regressed out.
"""

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit._engines.schemes.moments import evaluation_times
from socpkit.problems._checked import Model

_EXACT = 1e-7  # the relative residual of a regression that is put down to rounding
_CONSTANT = 1e-6  # of a state's size: a part of the drift whose variation moves it less over the horizon is constant
_CANCELLING = 2  # times a running term: the most that its flow may be, or the remainder would be worse than the whole


def pairs_needed(model: Model) -> int:
    """Well over the three unknowns that each state brings to the regression."""
    return 64 + 4 * model.n


def find_balances(model: Model, clock: Clock, first: Array, second: Array, sizes: Array) -> list[Array]:
    """For each step, the multiples `(1 + k, n)` of the drift that the running terms hold. Empty, if they hold none.

    `first` and `second` are points `(n + m, pairs)` with the same controls, and `sizes` `(n,)` are those of the states.
    """
    methods = (model.drift, model.running.cost, model.running.constraint)
    timed = any(method is not None and method.reads_time for method in methods)
    times = evaluation_times(model, clock)[2]
    nothing = np.zeros((1 + model.k, model.n))
    quadratics = _quadratics(first[: model.n] / sizes[:, None], second[: model.n] / sizes[:, None])
    found = []
    for t in times if timed else times[:1]:
        try:
            drifts = np.broadcast_to(model.drift(t, second) - model.drift(t, first), first[: model.n].shape)
            rates = model.running(t, second) - model.running(t, first)
        except Exception:  # the points are our own, and may lie outside the model's domain
            found.append(nothing)
            continue
        sound = np.isfinite(drifts).all(axis=0) & np.isfinite(rates).all(axis=0)
        if sound.mean() < 0.75 or not rates[:, sound].any():
            found.append(nothing)
            continue
        varying = np.abs(drifts[:, sound]).max(axis=1) * clock.horizon > _CONSTANT * sizes
        found.append(_balance(rates[:, sound], drifts[:, sound] * varying[:, None], quadratics[:, sound]))
    if not any(balance.any() for balance in found):
        return []
    return found if timed else found * clock.steps


def _quadratics(first: Array, second: Array) -> Array:
    """The changes `(2 n, pairs)` in each state and in its square."""
    centre = first.mean(axis=1, keepdims=True)
    return np.vstack([second - first, (second - centre) ** 2 - (first - centre) ** 2])


def _balance(rates: Array, drifts: Array, quadratics: Array) -> Array:
    """From the changes of the running terms, of the drift and of the possible remainders, each `(any, pairs)`."""
    sizes = np.linalg.norm(rates, axis=1)
    multiples, residuals = _regressed(rates, drifts, drifts)
    plain = np.linalg.norm(residuals, axis=1) <= _EXACT * sizes
    if plain.all():
        return multiples
    _, curved = _regressed(np.vstack([rates, drifts]), quadratics, quadratics)
    others, residuals = _regressed(curved[: len(rates)], curved[len(rates) :], drifts)
    exact = np.linalg.norm(residuals, axis=1) <= _EXACT * sizes
    modest = np.linalg.norm(others @ drifts, axis=1) <= _CANCELLING * sizes
    return np.where(plain[:, None], multiples, np.where((exact & modest)[:, None], others, 0))


def _regressed(targets: Array, regressors: Array, originals: Array) -> tuple[Array, Array]:
    """The coefficients and the residuals. A direction that is only rounding beside the `originals` takes no part."""
    units = np.linalg.norm(originals, axis=1, keepdims=True)
    units[units == 0] = 1
    left, singular, right = np.linalg.svd(regressors / units, full_matrices=False)
    kept = singular > _EXACT
    coefficients = (targets @ right[kept].T / singular[kept]) @ left[:, kept].T / units.T
    return coefficients, targets - coefficients @ regressors
