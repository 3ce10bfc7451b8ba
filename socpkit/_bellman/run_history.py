"""What a long run has added up so far, and what that says of the cost with no end.

Let w_t be the discount to time t, times the share of the paths that have not ended. Each path has the sum

    S(t) = Σ_{s<t} β^s (terms_s - martingale_s) + β^t V(y_t).

Without a value function V, the martingale and the last term are zero. With a good one, S hardly changes over time.

A total is S(T) at a time T by which w_T is negligible. At a discount near 1 that time is out of reach. But once the
distribution of the states has settled, each further stage adds the same in proportion to its weight, so the rest is

    (S(T) - S(T/2)) w_T / (w_T/2 - w_T).

A long-run mean is the slope of S over the second half of the run. It is taken between the means of S over the two parts
of that half. The slope between two single times would depend on where they fall in a policy's cycle. There are n states
and k constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.problems._endless import Criterion


class SettlingTuning(NamedTuple):
    """The tests of whether a run is long enough.

    Attributes
    ----------
    rest_factor : float
        The rest, at the latest rate of cost, may be this many times the share that is negligible. At a steady rate it
        is just that share.
    settled_spread, settled_range : float
        A state has settled if its mean and its standard deviation differ between the last half of the run and the
        quarter before by less than these shares of that deviation and of its whole range. The deviation of a random
        walk differs by 0.3 of itself.
    drift_errors : float
        So many standard errors of the change in a long-run mean between those two are put down to noise.
    settled_drift : float
        A mean has settled if the rest of that change is below this share of the mean absolute term.
    """

    rest_factor: float = 2.0
    settled_spread: float = 0.15
    settled_range: float = 1e-3
    drift_errors: float = 2.5
    settled_drift: float = 3e-4


TUNING = SettlingTuning()


class Checkpoint(NamedTuple):
    """A run at the end of some period."""

    step: int
    weight: float  # w
    sums: Array  # (1 + k, paths): S
    summed_sums: Array  # (1 + k, paths): the sum of S over the ends of all the periods so far


class RunHistory:
    """The record of a run whose periods have so many steps.

    `independent` takes values `(..., paths)` to those of independent draws, as by averaging mirrored paths.
    """

    def __init__(self, criterion: Criterion | None, period: int, independent: Callable[[Array], Array]) -> None:
        self.checkpoints: list[Checkpoint] = []
        self._criterion = criterion
        self._period = period
        self._independent = independent
        self._sizes: list[Array] = []
        self._moments: list[Array] = []

    def add_step(self, sizes: Array, states: Array) -> None:
        """Note one step's mean absolute discounted terms `(1 + k,)`, and its live `states` `(n, rows)`."""
        self._sizes.append(sizes)
        self._moments.append(np.stack([states.mean(axis=1), states.var(axis=1)]))

    def _nearest(self, step: float, before: Checkpoint) -> Checkpoint:
        earlier = [checkpoint for checkpoint in self.checkpoints if checkpoint.step < before.step]
        return min(earlier, key=lambda checkpoint: abs(checkpoint.step - step))

    def _halfway_to(self, end: Checkpoint) -> Checkpoint:
        return self._nearest(end.step / 2, before=end)

    # Estimates

    @property
    def estimates(self) -> Array:
        """Each path's estimate `(1 + k, paths)` of the cost and the constraints, with no end."""
        last = self.checkpoints[-1]
        if self._criterion is Criterion.LONG_RUN_MEAN:
            return self._slopes_until(last)
        halfway = self._halfway_to(last)
        decay = halfway.weight - last.weight
        return last.sums + (last.sums - halfway.sums) * (last.weight / decay if decay > 0 else 0.0)

    def _slopes_until(self, end: Checkpoint) -> Array:
        """Return the slopes of S `(1 + k, paths)` over the second half of the time until `end`."""
        start = self._halfway_to(end)
        middle = self._nearest((start.step + end.step) / 2, before=end)
        if middle is start:
            return (end.sums - start.sums) / (end.step - start.step)
        early = (middle.summed_sums - start.summed_sums) * self._period / (middle.step - start.step)
        late = (end.summed_sums - middle.summed_sums) * self._period / (end.step - middle.step)
        return (late - early) / ((end.step - start.step) / 2)

    @property
    def drift(self) -> Array:
        """How much `(1 + k,)` a long-run mean has changed since half the time, beyond its noise. A total has none."""
        last = self.checkpoints[-1]
        if self._criterion is not Criterion.LONG_RUN_MEAN or last.step == 0 or self._halfway_to(last).step == 0:
            return np.zeros(len(last.sums))
        changes = self._independent(self._slopes_until(last) - self._slopes_until(self._halfway_to(last)))
        errors = changes.std(axis=1) / np.sqrt(max(changes.shape[1] - 1, 1))
        return (np.abs(changes.mean(axis=1)) - TUNING.drift_errors * errors).clip(0)

    @property
    def sizes(self) -> Array:
        """The total `(1 + k,)` of the terms' absolute values so far, or under a long-run mean their mean."""
        if self._criterion is Criterion.LONG_RUN_MEAN:
            return np.mean(self._sizes, axis=0)
        return np.sum(self._sizes, axis=0)

    # Whether the run is long enough

    def rest_is_negligible(self, share: float) -> bool:
        """Return whether no more than about that share of each total is still to come."""
        before, last = self.checkpoints[-2:]
        if last.weight == 0 or last.weight > share:
            return last.weight == 0
        if self._criterion is not Criterion.DISCOUNTED:
            return True
        # Costs that grow nearly as fast as they are discounted leave far more than the discount tells.
        rest = np.sum(self._sizes[before.step :], axis=0) * last.weight / (before.weight - last.weight)
        return bool((rest <= TUNING.rest_factor * share * self.sizes).all())

    @property
    def costs_grow(self) -> bool:
        """Whether the discounted costs of the last half of the run are as large as those of the quarter before."""
        costs = [sizes[0] for sizes in self._sizes]
        halfway = self._halfway_to(self.checkpoints[-1]).step
        return bool(np.mean(costs[halfway:]) >= np.mean(costs[halfway // 2 : halfway]) > 0)

    @property
    def has_settled(self) -> bool:
        """Whether the rest follows from the second half of the run."""
        last = self.checkpoints[-1]
        halfway = self._halfway_to(last)
        if self._criterion is Criterion.UNTIL_END and halfway.weight == last.weight:
            return False
        moments = np.array(self._moments)
        early = _pooled(moments[halfway.step // self._period // 2 * self._period : halfway.step])
        late = _pooled(moments[halfway.step :])
        allowed = TUNING.settled_spread * late[1] + TUNING.settled_range * np.ptp(moments[:, 0], axis=0)
        rounding = np.spacing(np.abs(late[0])) * last.step
        states_have_settled = (np.abs(late - early) <= allowed + rounding).all()
        return bool(states_have_settled and (self.drift <= TUNING.settled_drift * self.sizes).all())


def _pooled(moments: Array) -> Array:
    """Return the mean and the standard deviation `(2, n)` over some steps, from each one's mean and variance."""
    means, variances = moments.swapaxes(0, 1)
    return np.stack([means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))])
