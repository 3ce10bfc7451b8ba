"""The quantile that stands for a bound on a chance in a solve."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.types import Array
from socpkit.measures._base import Measure, as_values
from socpkit.measures._tails import Quantile

_PER_SCENARIO = 10  # paths for each distinct outcome, from which the outcomes count as scenarios
_MISCOUNT = 4  # paths, and half a standard error more: as far as evenly drawn scenarios miss their true shares


@attrs.frozen
class ChanceQuantile(Measure):
    """A smooth `Quantile`, unless the outcomes are a few scenarios. It is then one scenario's outcome.

    One failure in ten scenarios meets a bound of 10% exactly. The level then lies on the border between two scenarios,
    and `leeway` says which of them to take: -1 for the lower, 1 for the upper, and 0 to let the count decide.
    """

    level: float
    leeway: int

    def _scenario(self, values: Array) -> float | None:
        ordered, count = np.sort(values), len(values)
        if _PER_SCENARIO * (1 + np.count_nonzero(np.diff(ordered))) > count:
            return None
        miscount = _MISCOUNT + np.sqrt(count * self.level * (1 - self.level)) / 2
        return float(ordered[int(np.clip(self.level * count + self.leeway * miscount, 0, count - 1))])

    def weigh(self, values: Array) -> tuple[float, Array]:
        if (scenario := self._scenario(values := as_values(values))) is None:
            return Quantile(self.level).weigh(values)
        members = values == scenario
        return scenario, members / members.sum()

    def __call__(self, values: ArrayLike) -> float:
        scenario = self._scenario(values := as_values(values))
        return Quantile(self.level)(values) if scenario is None else scenario

    def _path_influence(self, values: Array) -> Array:
        if self._scenario(values) is None:
            return Quantile(self.level)._path_influence(values)
        return np.zeros(len(values))

    def _deciding_share(self) -> float:
        return Quantile(self.level)._deciding_share()
