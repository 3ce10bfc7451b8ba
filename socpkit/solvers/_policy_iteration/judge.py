"""The best policy so far, and whether another is better."""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_iteration.bellman import Family
from socpkit.solvers._policy_iteration.trials import Trial, measured
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import complementarity_gaps, constraint_sizes, cost_scale

_EXPLORATIONS = 3  # more would only trade one unseen region for another
_STRAYS = 8  # sweeps that may pass with no better feasible policy; after them, only feasible ones are taken
_NOVEL = 0.1  # the share of its states that must be new, for a failed policy to be worth a sweep


class Judge:
    """`scale` is the size of what is at stake in the Lagrangian, and `levels` `(k,)` are those of the constraints."""

    def __init__(self, task: Task) -> None:
        self._task, paths, multiplier = task, task.simulate(task.initial), task.initial_multiplier
        if not np.isfinite(paths.totals).all():
            raise task.failure(task.initial)
        self.best, typical = (
            measured(None, task.initial_policy, paths, multiplier),
            constraint_sizes(task, paths, paths.values),
        )
        self.scale, self.levels = cost_scale(task, paths, multiplier) or float(typical[0]), typical[1:]
        self.blind = isinstance(task.initial, np.ndarray)  # whether the best policy still ignores the state
        self._explorations = self._strayed = 0
        self._cheapest: Trial | None = None  # of the feasible ones

    def misses(self, trial: Trial) -> Array:
        return np.abs(complementarity_gaps(trial.values[1:], trial.multiplier, *self._task.constraint_bounds))

    @property
    def feasible(self) -> bool:
        return self._meets(self.best)

    def _meets(self, trial: Trial) -> bool:
        """A policy that jumps between cells moves the constraints in jumps, so a part of their noise is allowed."""
        return bool((self.misses(trial) <= np.maximum(1e-6 * self.levels, 0.2 * trial.errors[1:])).all())

    def take(self, trial: Trial, credit: float) -> bool:
        """Keep it if it lowers the Lagrangian; with a broken constraint charged for twice, if that is what it mends."""
        old, prices = self.best, trial.multiplier
        gain = old.lagrangian(prices) - trial.lagrangian(prices) + credit
        mended = np.abs(prices) @ (self.misses(old._replace(multiplier=prices)) - self.misses(trial))
        allowed = np.isfinite(trial.values).all() and (self._strayed < _STRAYS or self._meets(trial))
        if allowed and gain + max(mended, 0) > 0:
            self.best, self.blind = trial, False
        return self.best is trial

    def recall(self, tolerance: float) -> bool:
        """Each policy may beat the last at its own multiplier, in a cycle. Then go back to the best feasible one."""
        kept = self._cheapest
        if self.feasible and (kept is None or self.best.values[0] < kept.values[0] - tolerance * self.scale):
            self._cheapest, self._strayed = self.best, self._strayed * (self._strayed >= _STRAYS)
        elif kept is not None and len(self.levels):
            self._strayed += 1
            if self._strayed == _STRAYS:
                self.best = kept
                return True
        return False

    def rescale(self, family: Family) -> None:
        """What is at stake, which no constant in the cost changes, capped by the size of the cost itself."""
        totals, weights = self.best.paths.totals, np.r_[1.0, self.best.multiplier]
        staked = family.stake + (totals @ weights).std()
        size = np.abs(totals[:, 0]).mean() + np.abs(weights[1:]) @ totals[:, 1:].std(axis=0)
        self.scale = float(np.clip(size, 1e-4 * staked, staked)) or self.scale
        self.levels = constraint_sizes(self._task, self.best.paths, self.best.values)[1:]

    def unexplored(self, failed: Trial) -> Paths | None:
        """A policy may fail just because it went where the sweep had not looked. Then these are the states to sweep."""
        old, weights = self.best.paths, np.r_[1.0, failed.multiplier]
        sane = failed.paths.totals @ weights <= (old.totals @ weights).max() + 3 * self.scale
        states = failed.paths.states[:, sane]
        new = (states < old.states.min(axis=1, keepdims=True)) | (states > old.states.max(axis=1, keepdims=True))
        if self._explorations >= _EXPLORATIONS or not sane.any() or new.any(axis=2).mean() <= _NOVEL:
            return None
        self._explorations += 1
        return attrs.evolve(
            old, states=np.hstack([states[:, : 1 + 3 * len(sane) // 4], old.states[:, : 1 + len(sane) // 4]])
        )
