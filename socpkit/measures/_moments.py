"""Measures that heed every path."""

import math
from typing import Any, final

import attrs
import numpy as np

from socpkit._core.arguments import is_real
from socpkit._core.errors import OptionError
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.measures._base import UNKNOWN_TAIL, Measure, as_values


@final
@register("mean")
@attrs.frozen
class Mean(Measure):
    """The expectation, which is the default."""

    def weigh(self, values: Array) -> tuple[float, Array]:
        return float(as_values(values).mean()), np.full(len(values), 1 / len(values))

    def _path_influence(self, values: Array) -> Array:
        return values


@final
@register("variance")
@attrs.frozen
class Variance(Measure):
    """The mean square distance from the mean."""

    def weigh(self, values: Array) -> tuple[float, Array]:
        gaps = (values := as_values(values)) - values[0]  # so that equal values give exactly zero
        gaps -= gaps.mean()
        return float(gaps @ gaps) / len(gaps), 2 / len(gaps) * gaps

    def _path_influence(self, values: Array) -> Array:
        return np.square(values - values.mean())


def _is_aversion(_: Any, __: Any, value: Any) -> None:
    if not is_real(value) or not 0 < abs(float(value)) < math.inf:
        raise OptionError(f"aversion must be a finite number other than 0, not {value!r}. For none, use Mean().")


@final
@register("entropic")
@attrs.frozen
class Entropic(Measure):
    """log E exp(aversion X) / aversion: the sure amount that is as bad as X, under exponential utility."""

    aversion: float = attrs.field(validator=_is_aversion)

    def weigh(self, values: Array) -> tuple[float, Array]:
        values = as_values(values)
        worst = values.max() if self.aversion > 0 else values.min()
        shortfalls = np.expm1(self.aversion * (values - worst))  # which neither overflows, nor loses a slight aversion
        mean = shortfalls.mean()
        return float(worst + np.log1p(mean) / self.aversion), (1 + shortfalls) / (1 + mean) / len(values)

    def _path_influence(self, values: Array) -> Array:
        return np.expm1(self.aversion * (values - self.weigh(values)[0])) / self.aversion

    def _deciding_share(self) -> float:
        return UNKNOWN_TAIL

    def _effective_paths(self, values: Array) -> float:
        weights = self.weigh(values)[1]
        return float(1 / (weights @ weights)) if np.ptp(values) else math.inf
