"""Simulate the policies of a family, in search of the multiplier whose policy meets the constraints."""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_iteration.bellman import Family, Policy
from socpkit.solvers._policy_iteration.prices import Prices
from socpkit.solvers._task.task import Paths
from socpkit.solvers.toolkit import complementarity_gaps, diffusion_increment, mean_and_diffusion, multiplier_step

_PATHS_PER_VARIATE = 30
_MET = 1e-8
_ROUGHLY = 0.01  # enough for a multiplier that is far from the sweep's own
_TRIES = 10


class Trial(NamedTuple):
    policy: Policy
    paths: Paths
    multiplier: Array
    values: Array  # (1 + k,); not finite if the simulation failed
    errors: Array  # (1 + k,): their standard errors, roughly

    def lagrangian(self, multiplier: Array) -> float:
        return float(self.values[0] + multiplier @ self.values[1:])


def measured(family: Family | None, policy: Policy, paths: Paths, multiplier: Array) -> Trial:
    """The costate times the shocks has mean zero, and explains nearly all of the scatter. So it is regressed out."""
    totals, count = paths.totals.T, len(paths.totals)
    if family is not None and count >= _PATHS_PER_VARIATE * len(totals) and np.isfinite(totals).all():
        variates = _martingales(family, paths)
        centred = variates - variates.mean(axis=1, keepdims=True)
        if np.isfinite(variates).all():
            totals = totals - np.linalg.lstsq(centred.T, totals.T, rcond=1e-7)[0].T @ variates
    return Trial(policy, paths, multiplier, totals.mean(axis=1), totals.std(axis=1) / np.sqrt(count))


def _martingales(family: Family, paths: Paths) -> Array:
    sums = np.zeros(paths.totals.T.shape)
    for index, (y, u, dw) in enumerate(zip(paths.states, paths.controls, paths.increments, strict=False)):
        mean, sigma = mean_and_diffusion(family.task, index, y, u)
        costates = family.costates[min(index + 1, len(paths.controls) - 1)](mean).T.reshape(len(sums), -1, len(y))
        sums += (costates * diffusion_increment(sigma, dw, diagonal=sigma.ndim == 2).T).sum(axis=1)
    return sums


def calibrate(family: Family, levels: Array, prices: Prices) -> tuple[Trial, Trial, Array]:
    """The family's own trial, the one nearest to meeting the constraints, and the multiplier to sweep with next.

    `levels` `(k,)` are the typical sizes of the constraints.
    """
    start, (lower, upper) = family.multiplier, family.task.constraint_bounds

    def attempt(multiplier: Array) -> Trial:
        policy = family.policy(multiplier)
        return measured(family, policy, family.task.simulate(policy), multiplier)

    def miss(trial: Trial) -> float:
        gaps = complementarity_gaps(trial.values[1:], trial.multiplier, lower, upper) / levels
        return float(np.linalg.norm(gaps)) if np.isfinite(trial.values).all() else np.inf

    def aim(trial: Trial) -> Array:
        unit = np.sqrt(np.maximum(response.diagonal(), 1e-9 * levels / prices.reach))
        scaled = response / unit / unit[:, None], trial.values[1:] / unit, trial.multiplier * unit
        return prices.towards(multiplier_step(*scaled, lower / unit, upper / unit) / unit)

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
