"""The quantile that stands for a bound on a probability during a solve.

The bound P(X > 0) ≤ p says that the 1 - p quantile of X is at most 0. Solvers are given that second form, since it is
nearly linear in the control and has a slope even where no path is near the limit.

Smoothing the quantile is harmless when X is continuous. But if X takes only a few values, as it does under a few
scenarios, smoothing would blend a scenario that may fail with one that must not. This measure tells the cases apart.
"""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.types import Array
from socpkit.measures._base import Measure, as_values
from socpkit.measures._tails import Quantile
from socpkit.measures._tuning import TUNING


@attrs.frozen
class ChanceQuantile(Measure):
    """A smooth `Quantile`, unless the outcomes are a few scenarios. It is then the outcome of one scenario.

    Attributes
    ----------
    level : float
        The level of the quantile.
    leeway : int
        Which scenario to take when the level lies on the border between two: -1 for the lower, 1 for the upper, and 0
        to go by the count of paths. One failure in ten scenarios meets a bound of 10% exactly, and must be allowed even
        if that scenario was drawn a little too often.
    """

    level: float
    leeway: int

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return the quantile and its slopes. The paths of a scenario share its slope equally."""
        values = as_values(values)
        outcome = self._scenario_outcome(values)
        if outcome is None:
            return Quantile(self.level).weigh(values)
        in_scenario = values == outcome
        return outcome, in_scenario / in_scenario.sum()

    def __call__(self, values: ArrayLike) -> float:
        values = as_values(values)
        outcome = self._scenario_outcome(values)
        return Quantile(self.level)(values) if outcome is None else outcome

    def _scenario_outcome(self, values: Array) -> float | None:
        """Return the outcome of the scenario at the level, or None if the outcomes are too varied to be scenarios."""
        paths = len(values)
        ordered = np.sort(values)
        distinct_outcomes = 1 + np.count_nonzero(np.diff(ordered))
        if paths < TUNING.min_paths_per_scenario * distinct_outcomes:
            return None

        standard_error = np.sqrt(paths * self.level * (1 - self.level))
        miscount = TUNING.scenario_miscount + standard_error / 2
        rank = np.clip(self.level * paths + self.leeway * miscount, 0, paths - 1)
        return float(ordered[int(rank)])

    def _path_influence(self, values: Array) -> Array:
        if self._scenario_outcome(values) is None:
            return Quantile(self.level)._path_influence(values)
        return np.zeros(len(values))  # A scenario's outcome has no sampling error.

    def _deciding_share(self) -> float:
        return Quantile(self.level)._deciding_share()
