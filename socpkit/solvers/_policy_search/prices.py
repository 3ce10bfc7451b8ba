"""The multipliers during training: an augmented Lagrangian whose penalty follows the scatter of the batches."""

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.limits import Limits

# These two are shares of a multiplier's size, which a miss adds to it for the next step.
_SWAY = 0.03  # for a miss that is mere scatter. More would drown the rest of the gradient
_PUSH = 0.6  # at most, for one that lasts
_FOLLOW = 0.35  # the share of that which stays
_MISS_MEMORY, _SIZE_MEMORY = 0.85, 0.98
_OUTLIER = 5  # times the scatter: a batch with a wild path must not loosen the penalty for long
_LEAST_SCATTER = 1e-4  # of a constraint's level, for where there is no noise


class Prices:
    """`weights` `(k + rows,)` are the constraints' in the next step, and their running mean is the multiplier."""

    def __init__(self, limits: Limits, multiplier: Array, levels: Array, stake: float) -> None:
        self._limits, self._levels, self._natural = limits, levels, stake / levels
        self._usual = np.maximum(self._natural, limits.by_column(np.abs(multiplier)))
        self.restart(multiplier)

    def restart(self, multiplier: Array) -> None:
        self.weights, self._centre = multiplier.copy(), multiplier.copy()
        self._size = np.where(self._due > 0, self._due, self._natural * self._limits.shares)
        self._last: Array | None = None
        self._variance = np.zeros(len(multiplier))

    @property
    def _due(self) -> Array:
        """The size of each multiplier. A row has at least its share of its column's, since it may bind next."""
        own = np.abs(self._centre)
        return np.maximum(own, self._limits.shares * self._limits.by_column(own))

    @property
    def inflation(self) -> float:
        """The most by which a multiplier exceeds its natural size, or its first."""
        return float((np.abs(self._centre) / self._usual).max(initial=0))

    def note(self, values: Array, pace: float) -> None:
        """Of one batch. They act on the next, since within one they would be tied to its gradient's noise.

        `pace` is the policy's own, as a share of its first. A multiplier that ran ahead of it would swing for ever.
        """
        change, self._last = values - (values if self._last is None else self._last), values
        usual = np.where(self._variance > 0, _OUTLIER**2 * self._variance, np.inf)
        self._variance += (1 - _MISS_MEMORY) * (np.minimum(change**2 / 2, usual) - self._variance)
        scatter = np.maximum(np.sqrt(self._variance), _LEAST_SCATTER * self._levels)
        penalty = self._size / np.maximum(scatter / _SWAY, np.abs(self._limits.misses(values, self._centre)) / _PUSH)
        shifted = values + self._centre / penalty
        self.weights = penalty * self._limits.excess(shifted)
        self._centre = np.where(self.weights == 0, 0, self._centre + _FOLLOW * pace * (self.weights - self._centre))
        self._size = np.where((due := self._due) > 0, np.maximum(due, _SIZE_MEMORY * self._size), self._size)
