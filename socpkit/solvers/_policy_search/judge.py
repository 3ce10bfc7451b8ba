"""Evidence from paths that no policy was trained on."""

from typing import NamedTuple

import numpy as np

from socpkit._core.memory import require_memory
from socpkit._core.types import Array, StateFunction
from socpkit.solvers._policy_search.layout import SINGLE, Layout
from socpkit.solvers._policy_search.limits import Limits
from socpkit.solvers._policy_search.trainer import Progress
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import constraint_sizes, cost_scale, measure_gains, path_constraint_sizes

_FEWEST_PATHS = 2048
_KEPT = 100  # times the judge's totals: those of every trial, and of the final paths
_GLIMPSE = 32
_OF_SIZE = 0.1, 4.0  # the least and the most of the cost's size that may count as its scale
_STANDARD_ERRORS = 3
_MENDABLE = 0.02  # of the scale: a miss worth more would also leave its multiplier off by about that share
_OF_GROSS = 0.2  # of the saving in the cost alone: where gain and risk grow alike, the risk's price takes it all
_LEAST_SAVING = 1e-3  # of what is at stake, for where doing nothing is best


class Trial(NamedTuple):
    """A policy on the judge's paths."""

    policy: list[StateFunction]
    values: Array  # (1 + k + rows,)
    errors: Array
    totals: Array  # (paths, 1 + bands), from which the error of a comparison is told
    progress: Progress | None = None  # None for a policy that is not our network
    work: int = 0  # the paths that it was trained on

    @property
    def sound(self) -> bool:
        return bool(np.isfinite(self.values).all())


class Judge:
    """`scale` is what a gain is measured against, and `levels` `(k + rows,)` are the constraints' typical sizes."""

    scale: float
    levels: Array
    blind: Array  # (1 + k + rows,): the values of a control that ignores the noise, as far as the model lets it

    def __init__(self, task: Task, key: int) -> None:
        self.limits = Limits.of(task)
        floats = _KEPT * task.path_count * (1 + self.limits.bands.shape[1])
        require_memory(floats, f"Judging policies on {task.path_count:,} paths", "Lower paths.")
        self.task = task.fresh(max(task.path_count, _FEWEST_PATHS), key)
        try:
            self._idle = self.task.all_values(np.zeros((len(task.times) - 1, len(task.sizes[1]))))
        except Exception:  # a model may refuse a control of zero
            self._idle = np.full(1 + len(self.limits), np.nan)

    def trial(self, policy: list[StateFunction]) -> Trial:
        outputs = self.task.outputs(policy)
        return Trial(policy, outputs.mean(axis=0), self.task.standard_error(outputs), self.limits.pooled(outputs))

    def tried(self, layout: Layout, progress: Progress, work: int = 0) -> Trial:
        return self.trial(layout.policy(progress.parameters, SINGLE))._replace(progress=progress, work=work)

    def gain(self, old: Trial, new: Trial, multiplier: Array) -> tuple[float, float]:
        """The fall in the Lagrangian and the `charge`, and its standard error. A lost path outweighs any cost."""
        if not (old.sound and new.sound):
            return np.inf if new.sound else -np.inf, 0.0
        falls = (old.totals - new.totals) @ np.r_[1.0, multiplier @ self.limits.bands]
        mended = self.charge(old, multiplier) - self.charge(new, multiplier)
        fall = float((old.values - new.values) @ np.r_[1.0, multiplier])
        return fall + mended, float(self.task.standard_error(falls))

    def charge(self, trial: Trial, multiplier: Array) -> float:
        """The price of missing the constraints, beyond what sampling explains and a last correction can mend."""
        gaps = np.abs(self.limits.misses(trial.values[1:], multiplier))
        beyond = np.maximum(gaps - _STANDARD_ERRORS * trial.errors[1:], 0)
        return max(float(np.abs(multiplier) @ beyond) - _MENDABLE * self.scale, 0.0)

    def broken(self, trial: Trial) -> Array:
        return np.abs(self.limits.excess(trial.values[1:])) > 0

    def glimpse(self, trial: Trial) -> Paths:
        return self.task.simulate(trial.policy, first=_GLIMPSE)

    def resize(self, paths: Paths, multiplier: Array, values: Array) -> None:
        """Take the scale to be all that is at stake."""
        few, k = paths.first(_GLIMPSE), self.limits.k
        typical = constraint_sizes(self.task, few, values[: 1 + k])
        self.scale = cost_scale(self.task, few, multiplier[:k]) or float(typical[0])
        self.levels = np.r_[typical[1:], path_constraint_sizes(self.task, few, values[1 + k :])]

    def rescale(self, paths: Paths, multiplier: Array, values: Array) -> None:
        """The scale is what the policy saves over doing nothing, but no more than about the size of the cost itself."""
        self.resize(paths, multiplier, values)
        weights, k = np.r_[1.0, multiplier], self.limits.k
        totals = paths.first(_GLIMPSE).totals * measure_gains(self.task, paths)[: 1 + k]
        size = max(np.abs(totals[:, 0]).mean() + np.abs(multiplier[:k]) @ totals[:, 1:].std(axis=0), self.scale)
        # A hedge leaves little of the cost, and most of a factory's is out of any policy's reach. What feedback has
        # saved tells the two apart.
        by_feedback = np.nan_to_num(weights @ (self.blind - values), nan=size)
        size *= np.clip(np.sqrt(max(by_feedback, 0) / size), *_OF_SIZE)
        saving = np.maximum(weights @ (self._idle - values), _OF_GROSS * (self._idle[0] - values[0]))
        self.scale = float(
            np.clip(saving, _LEAST_SAVING * self.scale, size) if np.isfinite(saving) else min(size, self.scale)
        )
