"""The chance of a positive value."""

from typing import final

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.measures._base import UNKNOWN_TAIL, Measure, as_values
from socpkit.measures._ranks import Window, half_width

_NUDGE = 1e-4  # of the window, by which the quantile's slope is measured


@final
@register("probability")
@attrs.frozen
class Probability(Measure):
    """P(X > 0).

    `weigh` smooths it, as the level at which the smooth `Quantile` is zero. Where every path is positive it keeps a
    slight slope, worth less than one path, which points the way back.
    """

    def weigh(self, values: Array) -> tuple[float, Array]:
        values = as_values(values)
        (chance, slopes), (remoteness, pull), share = smooth_chance(values), _remoteness(values), 1 / len(values)
        if not values.std():
            return chance, slopes
        return chance * (1 + share * (remoteness - 1)), slopes * (1 + share * (remoteness - 1)) + chance * share * pull

    def __call__(self, values: ArrayLike) -> float:
        return float((as_values(values) > 0).mean())

    def _path_influence(self, values: Array) -> Array:
        beyond = values > 0
        if beyond.all() == beyond.any() and np.ptp(values):  # what no path met may still be as likely as one of them
            beyond[np.abs(values).argmin()] ^= True
        return beyond.astype(float)

    def _deciding_share(self) -> float:
        return UNKNOWN_TAIL

    def _tail_start(self, values: Array) -> float:
        return 0.0


def smooth_chance(values: Array) -> tuple[float, Array]:
    """With its slopes."""
    ordered, count = np.sort(values), len(values)
    if ordered[0] >= 0 or ordered[-1] <= 0:
        return float((values > 0).mean()), np.zeros(count)

    def quantile(level: float) -> float:
        return Window.around(count, level).of(ordered)

    level = optimize.brentq(quantile, 0, 1, xtol=1e-14)
    nudge = _NUDGE * half_width(count, level)
    rise = (quantile(level + nudge) - quantile(level - nudge)) / (2 * nudge)
    if not rise > 0:  # many values are exactly zero
        return float((values > 0).mean()), np.zeros(count)
    return 1 - level, Window.around(count, level).slopes(values, ordered) / rise


def _remoteness(values: Array) -> tuple[float, Array]:
    """mean² / (mean² + variance) if the mean is positive, and its slopes. It nears 1 slowly, however far off."""
    mean, square = max(values.mean(), 0.0), values @ values / len(values) or 1.0
    return float(mean**2 / square), 2 * mean / square / len(values) * (1 - mean / square * values)
