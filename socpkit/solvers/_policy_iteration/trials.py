"""Simulate the policies of a family, in search of the multiplier whose policy meets the constraints."""

from typing import NamedTuple

import numpy as np

from socpkit._controls.rules import Feedback
from socpkit._core.types import Array
from socpkit._engines.base.sample import Paths
from socpkit.solvers._policy_iteration.bellman import Family
from socpkit.solvers._shared.projection import misses, multiplier_step

_PATHS_PER_VARIATE = 30
_MET = 1e-8
_ROUGHLY = 0.01  # enough for a multiplier that is far from the sweep's own
_TRIES = 10
_GROWTH = 10.0
_LEAST_RADIUS = 0.2


class Trial(NamedTuple):
    policy: Feedback
    paths: Paths
    multiplier: Array
    values: Array  # (1 + k,); not finite if the simulation failed
    errors: Array  # (1 + k,): their standard errors, roughly

    def lagrangian(self, multiplier: Array) -> float:
        return float(self.values[0] + multiplier @ self.values[1:])


def measured(family: Family | None, policy: Feedback, paths: Paths, multiplier: Array) -> Trial:
    """The costate times the shocks has mean zero, and explains nearly all of the scatter. So it is regressed out."""
    totals, count = paths.totals, paths.totals.shape[1]
    if family is not None and count >= _PATHS_PER_VARIATE * len(totals) and np.isfinite(totals).all():
        variates = _martingales(family, paths)
        centred = variates - variates.mean(axis=1, keepdims=True)
        if np.isfinite(variates).all():
            totals = totals - np.linalg.lstsq(centred.T, totals.T, rcond=1e-7)[0].T @ variates
    return Trial(policy, paths, multiplier, totals.mean(axis=1), totals.std(axis=1) / np.sqrt(count))


def _martingales(family: Family, paths: Paths) -> Array:
    model, clock, sums = family.sample.model, family.sample.clock, np.zeros(paths.totals.shape)
    for step, t in enumerate(family.sample.readings[:-1]):
        x = paths.point(step)
        mean = x[: model.n] + clock.dt * model.drift.method(t, x)
        costates = family.costates[min(step + 1, clock.steps - 1)](mean.T).T.reshape(len(sums), model.n, -1)
        sums += (costates * model.shock(model.diffusion.method(t, x), paths.increments[step])).sum(axis=1)
    return sums


class TrustRegion:
    """How far each multiplier may move in one sweep. Each turn halves that, so that no cycle can last."""

    def __init__(self, multiplier: Array, natural: Array) -> None:
        self.reach = np.where(multiplier != 0, np.abs(multiplier), natural)  # the size of each multiplier
        self._radius, self._last = np.full(len(natural), np.inf), np.zeros(len(natural))

    def _limit(self, step: Array) -> Array:
        radius = np.where(step * self._last < 0, np.abs(self._last) / 2, self._radius)
        return np.clip(radius, _LEAST_RADIUS * self.reach, _GROWTH * self.reach)

    def nearest(self, start: Array, target: Array) -> Array:
        excess = np.abs((target - start) / self._limit(target - start)).max()
        return target if excess <= 1 else start + (target - start) / excess

    def note(self, start: Array, end: Array) -> None:
        step = end - start
        turned = step * self._last < 0
        self._radius = np.where(turned, self._limit(step), np.maximum(self._radius, 1.5 * np.abs(step)))
        self._last, self.reach = step, np.where(end != 0, np.abs(end), self.reach)


def calibrate(family: Family, levels: Array, region: TrustRegion) -> tuple[Trial, Trial, Array]:
    """The family's own trial, the one nearest to meeting the constraints, and the multiplier to sweep with next.

    `levels` `(k,)` are the typical sizes of the constraints.
    """
    sample, start = family.sample, family.multiplier
    bounds = sample.model.constraints

    def attempt(multiplier: Array) -> Trial:
        policy = family.policy(multiplier)
        return measured(family, policy, sample.paths(policy), multiplier)

    def miss(trial: Trial) -> float:
        gaps = misses(trial.values[1:], trial.multiplier, bounds.lower, bounds.upper) / levels
        return float(np.linalg.norm(gaps)) if np.isfinite(trial.values).all() else np.inf

    def aim(trial: Trial) -> Array:
        unit = np.sqrt(np.maximum(response.diagonal(), 1e-9 * levels / region.reach))
        scaled = response / unit / unit[:, None], trial.values[1:] / unit, trial.multiplier * unit
        return region.nearest(start, multiplier_step(*scaled, bounds.lower / unit, bounds.upper / unit) / unit)

    own = best = attempt(start)
    if not _MET < miss(own) < np.inf:
        return own, own, start
    falls = [own.values[1:] - attempt(start + nudge).values[1:] for nudge in np.diag(family.nudges)]
    response = _semidefinite(np.nan_to_num(np.transpose(falls) / family.nudges, posinf=0, neginf=0), levels)
    target = first = aim(own)
    for _ in range(_TRIES):
        near = (np.abs(target - start) <= 4 * np.abs(family.nudges)).all()
        if miss(best) <= (_MET if near else _ROUGHLY * miss(own)) or np.array_equal(target, best.multiplier):
            break
        trial = attempt(target)
        step, fall = target - best.multiplier, best.values[1:] - trial.values[1:]
        pushed = response @ step
        if 0 < step @ fall < np.inf:  # the update of Broyden, Fletcher, Goldfarb and Shanno
            response = response + np.outer(fall, fall) / (step @ fall) - np.outer(pushed, pushed) / (step @ pushed or 1)
        best = min(best, trial, key=miss)
        target = aim(best) if best is trial or 0 < step @ fall < np.inf else best.multiplier + step / 3
    # Far from its own multiplier the family may be useless, though a sweep there is just what is needed.
    return own, best, best.multiplier if miss(best) < miss(own) / 2 else first


def _semidefinite(response: Array, levels: Array) -> Array:
    values, vectors = np.linalg.eigh((response + response.T) / (2 * np.outer(levels, levels)))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(levels, levels)
