"""Find the flows that a model's drift and its running terms share, so that an exponential step can conserve them.

Take a store whose drift is `net`, and whose running cost is `price * net + wear * u**2`. The cost should pay for just
what the step adds to the store, however stiff `net` is. For that, the scheme must know that the cost holds `price`
times the drift. A step's *balance* `(1 + k, n)` gives those multiples, for the cost and the k constraints, of the drift
of each of the n states. The pilot run asks for them here.

The multiples come from a regression on pairs of points that differ in their states alone, so any remainder in the time
and the controls drops out. A remainder that is a sum of quadratics in single states is regressed out. A multiple counts
only if the regression is exact.
"""

from typing import NamedTuple

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit._engines.schemes.evaluation_times import evaluation_times
from socpkit.problems._checked import Model


class BalancesTuning(NamedTuple):
    """The size and the tolerances of the regression.

    Attributes
    ----------
    base_pairs, pairs_per_state : int
        The pairs of points, which are well over the three unknowns that each state brings.
    least_finite_share : float
        The share of the pairs at which the model must be finite.
    exact_residual : float
        The relative residual that is put down to rounding.
    constant_drift : float
        A drift counts as constant if its variation moves the state by less than this share of its size in the horizon.
    largest_flow : float
        The most that a flow may be, as a multiple of its running term. Beyond that it would cancel against the
        remainder, which would be harder to integrate than the whole.
    """

    base_pairs: int = 64
    pairs_per_state: int = 4
    least_finite_share: float = 0.75
    exact_residual: float = 1e-7
    constant_drift: float = 1e-6
    largest_flow: float = 2


TUNING = BalancesTuning()


def pairs_needed(model: Model) -> int:
    """Return the number of pairs of points that `find_balances` should be given."""
    return TUNING.base_pairs + TUNING.pairs_per_state * model.n


def find_balances(model: Model, clock: Clock, first: Array, second: Array, sizes: Array) -> list[Array]:
    """Return the balance `(1 + k, n)` of each step, or an empty list if all are zero.

    `first` and `second` are points `(n + m, pairs)` with the same controls, and `sizes` `(n,)` are those of the states.
    """
    methods = (model.drift, model.running.cost, model.running.constraint)
    varies_in_time = any(method is not None and method.reads_time for method in methods)
    times = evaluation_times(model, clock).middles
    if not varies_in_time:
        times = times[:1]

    quadratics = _quadratic_changes(first[: model.n] / sizes[:, None], second[: model.n] / sizes[:, None])
    balances = [_balance_at(model, t, first, second, quadratics, sizes) for t in times]
    if not any(balance.any() for balance in balances):
        return []
    return balances if varies_in_time else balances * clock.steps


def _quadratic_changes(first: Array, second: Array) -> Array:
    """Return the changes `(2 n, pairs)` in each state and in its square."""
    centre = first.mean(axis=1, keepdims=True)
    return np.vstack([second - first, (second - centre) ** 2 - (first - centre) ** 2])


def _balance_at(model: Model, t: float, first: Array, second: Array, quadratics: Array, sizes: Array) -> Array:
    """Return the balance at one time. It is zero if the model cannot be evaluated at enough of the pairs."""
    no_balance = np.zeros((1 + model.k, model.n))
    try:
        drift = np.broadcast_to(model.drift(t, second) - model.drift(t, first), first[: model.n].shape)
        running = model.running(t, second) - model.running(t, first)
    except Exception:  # the points are our own, and may lie outside the model's domain
        return no_balance

    finite = np.isfinite(drift).all(axis=0) & np.isfinite(running).all(axis=0)
    if finite.mean() < TUNING.least_finite_share or not running[:, finite].any():
        return no_balance
    drift = drift[:, finite]
    varies = np.abs(drift).max(axis=1) * model.settings.horizon > TUNING.constant_drift * sizes
    drift[~varies] = 0
    return _exact_multiples(running[:, finite], drift, quadratics[:, finite])


def _exact_multiples(running: Array, drift: Array, quadratics: Array) -> Array:
    """Return the balance from the changes in the running terms, the drift and the quadratics, each `(any, pairs)`."""
    sizes = np.linalg.norm(running, axis=1)
    plain_multiples, residuals = _regress(running, drift, drift)
    needs_no_remainder = np.linalg.norm(residuals, axis=1) <= TUNING.exact_residual * sizes
    if needs_no_remainder.all():
        return plain_multiples

    # Take the quadratics out of both sides, and regress what is left.
    _, rest = _regress(np.vstack([running, drift]), quadratics, quadratics)
    multiples, residuals = _regress(rest[: len(running)], rest[len(running) :], drift)
    exact = np.linalg.norm(residuals, axis=1) <= TUNING.exact_residual * sizes
    modest = np.linalg.norm(multiples @ drift, axis=1) <= TUNING.largest_flow * sizes
    multiples = np.where((exact & modest)[:, None], multiples, 0)
    return np.where(needs_no_remainder[:, None], plain_multiples, multiples)


def _regress(targets: Array, regressors: Array, references: Array) -> tuple[Array, Array]:
    """Return the least-squares coefficients `(targets, regressors)` and the residuals `(targets, pairs)`.

    Each regressor is measured against its row of `references`. A direction that is only rounding beside those takes no
    part.
    """
    units = np.linalg.norm(references, axis=1, keepdims=True)
    units[units == 0] = 1
    left, singular_values, right = np.linalg.svd(regressors / units, full_matrices=False)
    kept = singular_values > TUNING.exact_residual
    coefficients = (targets @ right[kept].T / singular_values[kept]) @ left[:, kept].T / units.T
    return coefficients, targets - coefficients @ regressors
