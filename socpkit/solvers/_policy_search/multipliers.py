"""The method of multipliers during training, where the constraints are known only from noisy batches.

After each batch, `AugmentedLagrangian` gives the multiplier for the next one, from a running estimate μ and the batch's
constraints. The estimate then moves part of the way there. What this module adds is the choice of the penalty:

    penalty = size of the multiplier / max(standard deviation / noise_response, |gap| / max_response).

So the scatter of the batches hardly shakes the multiplier, and no gap changes it by more than a share of its size. All
arrays have one entry for each constraint, `(k + rows,)`.
"""

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._task.constraints import AugmentedLagrangian, Constraints


class BatchMultipliers:
    """The multipliers of the Lagrangian that training descends.

    Attributes
    ----------
    for_next_batch : ndarray
        The multipliers for the next batch's gradient. Their mean over many batches is the one to report.
    """

    def __init__(self, constraints: Constraints, multiplier: Array, constraint_sizes: Array, cost_scale: float) -> None:
        self._constraints = constraints
        self._constraint_sizes = constraint_sizes
        self._natural_sizes = cost_scale / constraint_sizes
        self._first_sizes = np.maximum(self._natural_sizes, constraints.column_sums(np.abs(multiplier)))
        self.restart(multiplier)

    def restart(self, multiplier: Array) -> None:
        """Start from a multiplier, and forget the batches so far."""
        self.for_next_batch = multiplier.copy()
        self._estimate = multiplier.copy()
        sizes = self._sizes_of_estimate()
        self._sizes = np.where(sizes > 0, sizes, self._natural_sizes * self._constraints.shares)
        self._last_values: Array | None = None
        self._variance = np.zeros(len(multiplier))

    @property
    def growth(self) -> float:
        """The largest ratio of a multiplier to its natural size, or to its first size if that was larger."""
        return float((np.abs(self._estimate) / self._first_sizes).max(initial=0))

    def update(self, values: Array, relative_rate: float) -> None:
        """Set the next batch's multipliers from this batch's constraints.

        They must not act on the same batch, where they would be correlated with the gradient's noise. `relative_rate`
        is the network's learning rate as a share of its first. A multiplier that ran ahead of it would swing for ever.
        """
        tuning = TUNING.multipliers
        constraints = self._constraints
        self._update_variance(values)
        deviation = np.maximum(np.sqrt(self._variance), tuning.min_deviation * self._constraint_sizes)
        gaps = np.abs(constraints.complementarity_gaps(values, self._estimate))
        penalty = self._sizes / np.maximum(deviation / tuning.noise_response, gaps / tuning.max_response)

        # This is Powell's form, in which the estimate enters as a shift of the constraints. Passing it as the term's
        # multiplier is equal but for rounding, which training amplifies until a seed gives another answer.
        term = AugmentedLagrangian(constraints.lower, constraints.upper, np.zeros(len(constraints)), penalty)
        self.for_next_batch = term.next_multiplier(values + self._estimate / penalty)
        relaxed = self._estimate + tuning.relaxation * relative_rate * (self.for_next_batch - self._estimate)
        self._estimate = np.where(self.for_next_batch == 0, 0, relaxed)

        sizes = self._sizes_of_estimate()
        self._sizes = np.where(sizes > 0, np.maximum(sizes, tuning.size_memory * self._sizes), self._sizes)

    def _update_variance(self, values: Array) -> None:
        """Track a batch's variance as half the squared change between batches, which a slow drift hardly affects."""
        tuning = TUNING.multipliers
        last_values = values if self._last_values is None else self._last_values
        self._last_values = values
        cap = np.where(self._variance > 0, tuning.outlier**2 * self._variance, np.inf)
        observed = np.minimum((values - last_values) ** 2 / 2, cap)
        self._variance += (1 - tuning.variance_memory) * (observed - self._variance)

    def _sizes_of_estimate(self) -> Array:
        """Return each multiplier's size. A row has at least its share of its column's, since it may be active next."""
        sizes = np.abs(self._estimate)
        return np.maximum(sizes, self._constraints.shares * self._constraints.column_sums(sizes))
