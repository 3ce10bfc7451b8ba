"""The backward sweep of policy iteration: from the horizon down, the best control and the costate at each state."""

import attrs
import numpy as np
from scipy import spatial

from socpkit._controls.rules import Feedback
from socpkit._core.types import Array, StateFunction
from socpkit._engines.base.noise import Stream, generator
from socpkit._engines.base.sample import Paths, Sample
from socpkit.regressors import ConditionalExpectation, StepEstimator
from socpkit.regressors._functions import Frame, blend
from socpkit.solvers._shared.metric import rms
from socpkit.solvers._task.clouds import clouds
from socpkit.solvers._task.hamiltonian import Hamiltonian, quadrature
from socpkit.solvers._task.pointwise import Minimum, minimise

_WITNESSES = 256  # states of real paths, at which the sweep judges policies
_OWN = slice(-_WITNESSES, None)
_OVERSHOOTS = (30.0, 1.0, 1e-9)
_RUNAWAY = 1e9


class Unbounded(Exception):
    """The Hamiltonian has no minimum, or the model is undefined wherever the sweep looked."""


@attrs.frozen(eq=False)
class Family:
    """Policies and costates for a multiplier, and then for a nudge of each of its entries, as blocks of outputs."""

    sample: Sample
    multiplier: Array
    nudges: Array
    estimators: list[StepEstimator]
    policies: list[StateFunction]
    costates: list[StateFunction]
    regret: float  # how much of the old policy's Lagrangian the sweep expects to save
    stake: float  # what it would cost to drop the control, which sets the scale of that

    def policy(self, multiplier: Array) -> Feedback:
        """The policy for a nearby multiplier, by linear interpolation."""
        shares, model = (multiplier - self.multiplier) / self.nudges, self.sample.model
        functions = (blend(function, np.r_[1 - shares.sum(), shares], model.m) for function in self.policies)
        return Feedback(self.sample.clock, tuple(functions), model.controls)


def sweep(
    sample: Sample,
    regressor: ConditionalExpectation,
    old: Feedback,
    paths: Paths,
    visited: Array,
    multiplier: Array,
    nudges: Array,
    damping: Array,
    earlier: Family | None,
) -> Family:
    """Sweep over the `visited` states `(steps + 1, n, rows)`, and judge the `old` policy on its `paths`.

    `damping` `(m,)` adds a running cost of half that times the squared distance from the old policy.
    """
    model, clock, n, m = sample.model, sample.clock, sample.model.n, sample.model.m
    rng, blocks = generator(sample.noise.seed, Stream.EXPLORE, 1), np.eye(1 + model.k)
    estimators: list[StepEstimator] = []
    policies: list[StateFunction] = []
    costates: list[StateFunction] = []
    regret = stake = 0.0
    for step, cloud in clouds(sample, paths, visited):
        t, own = sample.times[step], np.arange(_WITNESSES) * sample.noise.paths // _WITNESSES
        previous = earlier.estimators[step] if earlier else next(reversed(estimators), None)
        noise = np.resize(paths.increments[step].T, (cloud.shape[1], model.d))
        estimator = regressor.prepare(cloud.T, noise, clock.dt, previous)
        states = np.hstack([estimator.nodes.T, paths.states[step][:, own]])
        points, weights = estimator.quadrature or quadrature(model, clock.dt, states.shape[1], rng)
        anchor = old(t, states.T).T
        start = model.controls.clip(blend(policies[-1], blocks[0], m)(states.T)).T if policies else anchor
        minima: list[Minimum] = []
        for block, variant in zip(blocks, np.vstack([multiplier, multiplier + np.diag(nudges)]), strict=True):
            later = blend(costates[-1], block, n) if costates else None
            hamiltonian = Hamiltonian(
                sample, t, states, np.atleast_3d(points), weights, variant, later, anchor, clock.dt * damping[:, None]
            )
            minima.append(minimise(hamiltonian, *((minima[0].controls, minima[0].hessian) if minima else (start,))))
            _rein_in(hamiltonian, minima[-1])
            if len(minima) == 1:
                regret += _regret(hamiltonian, minima[0])
            if damping.any():
                _add_anchor_slope(hamiltonian, old, minima[-1])
        donors = _donors(states, minima, model.control_scale)
        estimators.append(estimator)
        policies.append(_fit_policies(sample, estimator, states, minima, donors))
        costates.append(estimator.approximate(np.vstack([minimum.slopes[:n] for minimum in minima])[:, donors].T))
        stake += _mean(minima[0].regret(model.controls.clip(np.zeros(m))[:, None], _OWN))
    return Family(sample, multiplier, nudges, estimators[::-1], policies[::-1], costates[::-1], regret, stake)


def _mean(values: Array) -> float:
    return float(np.where(np.isfinite(values), values, 0).mean())


def _rein_in(hamiltonian: Hamiltonian, minimum: Minimum) -> None:
    """Cut back the few controls that moved far more than the rest.

    At the edge of a fit the Hamiltonian may have no minimum, and one wild value would spread through the sweep.
    """
    bounds, change = hamiltonian.sample.model.controls, minimum.controls - hamiltonian.anchor
    moves = np.abs(np.nan_to_num(change))
    usual = 8 * np.quantile(moves[:, :-_WITNESSES], 0.75, axis=1), 3 * np.quantile(moves[:, _OWN], 0.97, axis=1)
    limit = np.max([*usual, np.median(np.abs(minimum.controls[:, _OWN]), axis=1) / 4], axis=0)
    limit = np.where(np.isfinite(bounds.upper - bounds.lower), np.inf, limit)[:, None]
    if len(wild := np.flatnonzero((moves > limit).any(axis=0))):
        minimum.controls[:, wild] = hamiltonian.anchor[:, wild] + change[:, wild].clip(-limit, limit)
        minimum.slopes[:, wild] = hamiltonian.slopes(minimum.controls[:, wild], wild)


def _regret(hamiltonian: Hamiltonian, minimum: Minimum) -> float:
    """What the old policy loses in this step. At a kink the quadratic model overstates it, so convexity caps it."""
    old, best = hamiltonian.anchor[:, _OWN], minimum.controls[:, _OWN]
    cap = (hamiltonian.slopes(old, _OWN)[-len(old) :] * (old - best)).sum(axis=0)
    return _mean(np.fmin(minimum.regret(old, _OWN), np.abs(cap)))


def _add_anchor_slope(hamiltonian: Hamiltonian, old: Feedback, minimum: Minimum) -> None:
    """The damping depends on the state too, through the old policy."""
    states, pull = hamiltonian.states, hamiltonian.damping * (hamiltonian.anchor - minimum.controls)
    for axis, shift in enumerate(np.diag(0.05 * states.std(axis=1))):
        if shift[axis] > 0:
            change = old(hamiltonian.t, states.T + shift) - old(hamiltonian.t, states.T - shift)
            minimum.slopes[axis] += (pull * change.T).sum(axis=0) / (2 * shift[axis])


def _donors(states: Array, minima: list[Minimum], scale: Array) -> Array:
    """For each node, itself; or the nearest sound row, if the model is undefined there."""
    sound = np.all([np.isfinite(minimum.slopes).all(axis=0) for minimum in minima], axis=0)
    if sound[_OWN].mean() < 0.5 or any(np.abs(one.controls[:, sound].T / scale).max() > _RUNAWAY for one in minima):
        raise Unbounded
    donors = np.arange(len(sound))
    if not sound.all():
        z = Frame.of(states.T)(states.T).T
        donors[~sound] = donors[sound][spatial.KDTree(z[sound]).query(z[~sound])[1]]
    return donors[:-_WITNESSES]


def _fit_policies(
    sample: Sample, estimator: StepEstimator, states: Array, minima: list[Minimum], donors: Array
) -> StateFunction:
    """Fit the best controls. Those on a bound are first carried past it, to where the Hamiltonian pushes them.

    That takes the kink out of what is fitted, and clipping puts it back. The distance is tried at a few sizes.
    """
    bounds, m, best = sample.model.controls, sample.model.m, minima[0]
    controls = np.array([minimum.controls for minimum in minima])
    held = (controls <= bounds.lower[:, None]) | (controls >= bounds.upper[:, None])
    pushes = -np.array([minimum.slopes[-m:] for minimum in minima]) * held
    if not pushes[..., donors].any():
        return estimator.approximate(controls.reshape(-1, controls.shape[-1])[:, donors].T)
    width = np.where(np.isfinite(bounds.upper - bounds.lower), bounds.upper - bounds.lower, sample.model.control_scale)
    linear = (rms(pushes[..., donors].swapaxes(0, 1).reshape(m, -1), axis=1) / width)[:, None]

    def fit(overshoot: float) -> StateFunction:
        curvature = np.fmax(np.einsum("iir->ir", best.hessian), linear / overshoot)
        targets = controls + np.where(curvature > 0, pushes / curvature, 0)
        return estimator.approximate(targets.reshape(-1, controls.shape[-1])[:, donors].T)

    def regret(function: StateFunction) -> float:
        return _mean(best.regret(bounds.clip(function(states[:, _OWN].T)[:, :m]).T, _OWN))

    return min(map(fit, _OVERSHOOTS), key=regret)
