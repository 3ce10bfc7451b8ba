"""The backward sweep of policy iteration: from the horizon down, the best control and the costate at each state."""

from typing import TypeAlias

import attrs
import numpy as np
from scipy import spatial

from socpkit._core.ranks import quantile
from socpkit._core.types import Array, StateFunction
from socpkit.regressors import StepEstimator, combine
from socpkit.solvers._policy_iteration.shares import Shares
from socpkit.solvers._task.hamiltonian import Hamiltonian, Minimum
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import control_nearest_zero, next_step_is_as_long, rms

Policy: TypeAlias = list[StateFunction]

_WITNESSES = 256  # states of real paths, which follow the estimator's nodes, and at which the sweep judges policies
_NODES, _OWN = slice(-_WITNESSES), slice(-_WITNESSES, None)
_OVERSHOOTS = (30.0, 1.0, 1e-9)
_RUNAWAY = 1e9


class Unbounded(Exception):
    """The Hamiltonian has no minimum, or the model is undefined wherever the sweep looked."""


@attrs.frozen(eq=False)
class Family:
    """Policies and costates for a multiplier, and then for a nudge of each of its entries, as blocks of outputs."""

    task: Task
    shares: Shares
    multiplier: Array
    nudges: Array
    estimators: list[StepEstimator]
    policies: list[StateFunction]
    costates: list[StateFunction]
    regret: float  # how much of the old policy's Lagrangian the sweep expects to save
    stake: float  # what it would cost to drop the control, which sets the scale of that

    def policy(self, multiplier: Array) -> Policy:
        """The policy for a nearby multiplier, by linear interpolation."""
        shares = (multiplier - self.multiplier) / self.nudges
        blend = np.kron(np.r_[1 - shares.sum(), shares][:, None], np.eye(len(self.task.sizes[1])))
        return [self.shares.policy(index, combine((own, blend))) for index, own in enumerate(self.policies)]


def sweep(
    task: Task,
    shares: Shares,
    old: Policy,
    paths: Paths,
    visited: Paths,
    multiplier: Array,
    nudges: Array,
    damping: Array,
    earlier: Family | None,
) -> Family:
    """Sweep over the states around the `visited` ones, and judge the `old` policy on its own `paths`.

    `damping` `(m,)` adds a running cost of half that times the squared distance from the old policy.
    """
    assert task.regressor is not None
    spread, bounds, (n, m) = task.spread(visited), task.control_bounds, map(len, task.sizes)
    variants = np.vstack([multiplier, multiplier + np.diag(nudges)])
    blocks, own = (
        np.hsplit(np.eye(len(variants) * n), len(variants)),
        np.arange(_WITNESSES) * task.path_count // _WITNESSES,
    )
    estimators: list[StepEstimator] = []
    policies: list[StateFunction] = []
    costates: list[StateFunction] = []
    regret = stake = 0.0
    for index in reversed(range(len(old))):
        dt = float(task.lengths[index])
        previous = (
            earlier.estimators[index] if earlier else estimators[-1] if next_step_is_as_long(task, index) else None
        )
        estimator = task.regressor.prepare(*spread(index), dt, previous)
        y = np.hstack([estimator.nodes.T, paths.states[index, own].T]).T
        anchor = np.broadcast_to(old[index](y).clip(*bounds), (len(y), m))
        minima: list[Minimum] = []
        for block, variant in zip(blocks, variants, strict=True):
            later = combine((costates[-1], block)) if costates else None
            hamiltonian = task.hamiltonian(
                index, y, later, variant, quadrature=estimator.quadrature, damping=(anchor, damping)
            )
            minimum = hamiltonian.minimise(
                minima[0] if minima else shares.controls(index, y, policies[-1](y)[:, :m]) if policies else anchor
            )
            _rein_in(task, hamiltonian, minimum, anchor)
            if not minima:
                regret += _regret(hamiltonian, minimum, anchor)
            if damping.any():
                minimum.costate[:] += _through_anchor(task, old[index], y, dt * damping * (anchor - minimum.controls))
            minima.append(minimum)
        donors = _donors(task, y, minima)
        estimators.append(estimator)
        policies.append(_fit_policies(task, shares, index, estimator, y, minima, donors))
        costates.append(estimator.approximate(_picked([minimum.costate for minimum in minima], donors)))
        stake += _mean(_loss(minima[0], control_nearest_zero(task)))
    return Family(task, shares, multiplier, nudges, estimators[::-1], policies[::-1], costates[::-1], regret, stake)


def _mean(values: Array) -> float:
    return float(values.sum(where=np.isfinite(values))) / len(values)


def _picked(blocks: list[Array] | Array, rows: Array) -> Array:
    """Blocks `(rows, outputs)` side by side, with each output in one piece of memory, as estimators like it."""
    return np.concatenate([block.T for block in blocks]).take(rows, axis=1).T


def _loss(minimum: Minimum, controls: Array) -> Array:
    """How much higher the Hamiltonian is at other controls of the witnesses, by its quadratic model."""
    gap, hessian = controls - minimum.controls[_OWN], minimum.hessian[_OWN]
    bent = gap @ hessian[0] if len(hessian) == 1 else (hessian * gap[:, None]).sum(axis=2)
    return np.maximum((minimum.slope[_OWN] * gap).sum(axis=1) + np.abs((gap * bent).sum(axis=1)) / 2, 0)


def _rein_in(task: Task, hamiltonian: Hamiltonian, minimum: Minimum, anchor: Array) -> None:
    """Cut back the few controls that moved far more than the rest.

    At the edge of a fit the Hamiltonian may have no minimum, and one wild value would spread through the sweep.
    """
    (lower, upper), change = task.control_bounds, minimum.controls - anchor
    moves = np.fmax(np.abs(change), 0)
    usual = np.maximum(8 * quantile(moves[_NODES], 0.75), 3 * quantile(moves[_OWN], 0.97))
    limit = np.maximum(usual, quantile(np.abs(minimum.controls[_OWN]), 0.5) / 4)
    limit = np.where(np.isfinite(upper - lower), np.inf, limit)
    if len(wild := np.flatnonzero((moves > limit).any(axis=1))):
        minimum.controls[wild] = anchor[wild] + change[wild].clip(-limit, limit)
        minimum.costate[wild], minimum.slope[wild] = hamiltonian.slopes(minimum.controls[wild], wild)


def _regret(hamiltonian: Hamiltonian, minimum: Minimum, anchor: Array) -> float:
    """What the old policy loses in this step. At a kink the quadratic model overstates it, so convexity caps it."""
    cap = (hamiltonian.slopes(anchor[_OWN], _OWN)[1] * (anchor - minimum.controls)[_OWN]).sum(axis=1)
    return _mean(np.fmin(_loss(minimum, anchor[_OWN]), np.abs(cap)))


def _through_anchor(task: Task, old: StateFunction, y: Array, pull: Array) -> Array:
    """The damping depends on the state too, through the old policy. This is that part of the costate."""
    slopes = np.zeros(y.shape)
    for axis, shift in enumerate(np.diag(0.05 * y.std(axis=0))):
        if shift[axis] > 0:
            change = old(y + shift).clip(*task.control_bounds) - old(y - shift).clip(*task.control_bounds)
            slopes[:, axis] = (pull * change).sum(axis=1) / (2 * shift[axis])
    return slopes


def _donors(task: Task, y: Array, minima: list[Minimum]) -> Array:
    """For each node, itself; or the nearest sound row, if the model is undefined there."""
    sound = np.isfinite(sum(one.costate.sum(axis=1) + one.slope.sum(axis=1) for one in minima))
    if sound[_OWN].mean() < 0.5 or any(np.abs(one.controls[sound] / task.sizes[1]).max() > _RUNAWAY for one in minima):
        raise Unbounded
    donors = np.arange(len(sound))
    if not sound.all():
        z = (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-11 * np.abs(y).max(axis=0) + 1e-300)
        donors[~sound] = donors[sound][spatial.KDTree(z[sound]).query(z[~sound])[1]]
    return donors[_NODES]


def _fit_policies(
    task: Task, shares: Shares, index: int, estimator: StepEstimator, y: Array, minima: list[Minimum], donors: Array
) -> StateFunction:
    """Fit the best controls. Those on a bound are first carried past it, to where the Hamiltonian pushes them.

    That takes the kink out of what is fitted, and clipping puts it back. The distance is tried at a few sizes.
    """
    (lower, upper), best = task.control_bounds, minima[0]
    pushes = np.array([-one.slope * ((one.controls <= lower) | (one.controls >= upper)) for one in minima])
    if not pushes[:, donors].any():
        return estimator.approximate(_picked(shares.of(index, y, [one.controls for one in minima]), donors))
    linear = rms(pushes[:, donors], axis=(0, 1)) / np.where(np.isfinite(upper - lower), upper - lower, task.sizes[1])

    def fit(overshoot: float) -> StateFunction:
        curvature = np.fmax(np.einsum("rii->ri", best.hessian), linear / overshoot)
        carried = np.where(curvature > 0, pushes / curvature, 0)
        return estimator.approximate(_picked(shares.of(index, y, carried + [one.controls for one in minima]), donors))

    def loss(function: StateFunction) -> float:
        return _mean(
            _loss(best, shares.controls(index, y[_OWN], function(y[_OWN])[:, : len(lower)]).clip(lower, upper))
        )

    return min(map(fit, _OVERSHOOTS), key=loss)
