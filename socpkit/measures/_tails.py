"""Measures of one end of the distribution."""

from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.arguments import is_real
from socpkit._core.errors import OptionError
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.measures._base import Measure, as_values
from socpkit.measures._ranks import Window, at_levels, half_width, steepness


def _is_share(_: Any, field: Any, value: Any) -> None:
    if not (is_real(value) and (0 < value < 1 or (value == 1 and field.name == "tail"))):
        example = "0.05 for the worst 5%" if field.name == "tail" else "0.95 for the value that 5% of the paths exceed"
        raise OptionError(f"{field.name} must be a share between 0 and 1, such as {example}, not {value!r}.")


@final
@register("cvar")
@attrs.frozen
class CVaR(Measure):
    """The mean of the largest `tail` share of the values, also called the expected shortfall."""

    tail: float = attrs.field(validator=_is_share)

    def weigh(self, values: Array) -> tuple[float, Array]:
        return Window.between(len(values := as_values(values)), 1 - self.tail, 1).weigh(values)

    def _smoothed(self) -> Measure:
        return _RampedCVaR(self) if self.tail < 1 else self

    def _path_influence(self, values: Array) -> Array:
        return np.maximum(values - self._tail_start(values), 0) / self.tail

    def _deciding_share(self) -> float:
        return self.tail

    def _tail_start(self, values: Array) -> float:
        rank = min(int((1 - self.tail) * len(values)), len(values) - 1)
        return float(np.partition(values, rank)[rank])


@attrs.frozen
class _RampedCVaR(Measure):
    """Paths enter the tail by degrees. Else the slope jumps as each one does, and a solver crawls from kink to kink."""

    exact: CVaR

    def weigh(self, values: Array) -> tuple[float, Array]:
        return Window.ramped(len(values), self.exact.tail).weigh(values)

    def __call__(self, values: ArrayLike) -> float:
        return self.exact(values)

    def _path_influence(self, values: Array) -> Array:
        return self.exact._path_influence(values)


@final
@register("quantile")
@attrs.frozen
class Quantile(Measure):
    """The value that the share `level` of the paths do not exceed, also called the value at risk.

    `weigh` averages the ranks near it, since the slope of one path alone would be all noise.
    """

    level: float = attrs.field(validator=_is_share)

    def weigh(self, values: Array) -> tuple[float, Array]:
        return Window.around(len(values := as_values(values)), self.level).weigh(values)

    def __call__(self, values: ArrayLike) -> float:
        return float(np.quantile(as_values(values), self.level))

    def _path_influence(self, values: Array) -> Array:
        # A steep ramp in place of a step keeps the difference between two like controls quiet.
        ordered, half = np.sort(values), half_width(len(values), self.level) / 2
        low, high = at_levels(ordered, self.level + np.array([-half, half]))
        if low == high:
            return np.zeros(len(values))
        kept = 1 - half / 3 / (self.level * (1 - self.level))  # of the step's variance, by the ramp
        return steepness(ordered, self.level) / np.sqrt(kept) / (high - low) * (values.clip(low, high) - low)

    def _deciding_share(self) -> float:
        return min(self.level, 1 - self.level, 0.25)  # even a median rests on the few paths near it

    def _tail_start(self, values: Array) -> float:
        return self(values)
