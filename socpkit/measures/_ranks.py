"""Weighted averages of sorted outcomes, on which the measures of a tail are built.

Sort the N outcomes, and let rank i (from 0) stand for the *levels* from i / N to (i + 1) / N. Take a function G that
rises from 0 to 1 over some window of levels, and give rank i the weight G((i + 1) / N) - G(i / N). The weighted average
is an L-statistic, and its slope in an outcome is the weight of that outcome's rank.

- A CVaR has a linear G over the top levels, and so equal weights.
- A smooth quantile has an S-shaped G over a narrow window about its level.
- A smooth CVaR has weights that rise from zero across that window, and are equal above it.

The module also estimates the slope of a quantile in its level, which is one over the density there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from socpkit._core.types import Array
from socpkit.measures._tuning import TUNING

# The window at the level 0 or 1 has no width. Dividing by this instead gives all the weight to one rank.
_MIN_WINDOW_WIDTH = 1e-300


class RankWeights(NamedTuple):
    """Weights on consecutive ranks of the sorted outcomes.

    Attributes
    ----------
    first : int
        The lowest rank that has a weight.
    cumulative : ndarray of shape (ranks + 1,)
        The function G at the levels `first / N`, `(first + 1) / N`, and so on. It runs from 0 to 1, and its differences
        are the weights.
    """

    first: int
    cumulative: Array

    @classmethod
    def between(cls, paths: int, low: float, high: float, shape: Callable[[Array], Array] = np.copy) -> "RankWeights":
        """Return weights on the levels from `low` to `high`. `shape` is G on [0, 1], and is linear by default."""
        first = min(max(int(low * paths), 0), paths - 1)
        end = max(min(int(np.ceil(high * paths)), paths), first + 1)
        levels = np.arange(first, end + 1) / paths
        positions = (levels - low) / max(high - low, _MIN_WINDOW_WIDTH)
        cumulative = shape(positions.clip(0, 1))
        cumulative[0] = 0
        cumulative[-1] = 1
        return cls(first, cumulative)

    @classmethod
    def for_quantile(cls, paths: int, level: float) -> "RankWeights":
        """Return the weights of the smooth quantile. They form a parabola about the level."""
        half = half_width(paths, level)
        return cls.between(paths, level - half, level + half, lambda x: x * x * (3 - 2 * x))

    @classmethod
    def for_smooth_tail(cls, paths: int, tail: float) -> "RankWeights":
        """Return the weights of the smooth CVaR. They rise linearly across the window of the tail's quantile."""
        half = half_width(paths, tail)
        ramp = 2 * half / (tail + half)  # The weights rise over this fraction of the levels that have any.

        def shape(x: Array) -> Array:
            rising_part = np.minimum(x, ramp) ** 2 / (2 * ramp)
            flat_part = np.maximum(x - ramp, 0)
            return (rising_part + flat_part) / (1 - ramp / 2)

        return cls.between(paths, 1 - tail - half, 1, shape)

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return the weighted average of unsorted outcomes `(paths,)`, and its slope in each."""
        ordered = np.sort(values)
        return self.average(ordered), self.slopes(values, ordered)

    def average(self, ordered: Array) -> float:
        """Return the weighted average of the sorted outcomes. It is exact if those in the window are equal."""
        window = self._window(ordered)
        return float(window[0] + np.diff(self.cumulative) @ (window - window[0]))

    def slopes(self, values: Array, ordered: Array) -> Array:
        """Return the slope of the average in each of the `values`, of which `ordered` is a sorted copy.

        Equal outcomes share the weights of their ranks. So paths that have not yet parted count as their mean would.
        """
        window = self._window(ordered)
        inside = np.flatnonzero((values >= window[0]) & (values <= window[-1]))
        inside = inside[values[inside].argsort()]  # The searches below are faster for sorted keys.

        # An outcome and its equals hold the ranks from `start` up to `end`, counted from the first of the window.
        start = ordered.searchsorted(values[inside], "left") - self.first
        end = ordered.searchsorted(values[inside], "right") - self.first
        shared_weight = self.cumulative.take(end, mode="clip") - self.cumulative.take(start, mode="clip")

        slopes = np.zeros(len(values))
        slopes[inside] = shared_weight / (end - start)
        return slopes

    def _window(self, ordered: Array) -> Array:
        """Return those of the sorted outcomes that have weights."""
        return ordered[self.first : self.first + len(self.cumulative) - 1]


def half_width(paths: int, level: float) -> float:
    """Return how far the window of a smooth quantile reaches to each side of its level. It stays within [0, 1]."""
    variance = level * (1 - level)
    return min(variance, TUNING.quantile_window * variance**0.75 / paths**0.25)


def quantiles_of_sorted(ordered: Array, levels: Array) -> Array:
    """Return the quantiles of sorted outcomes, by linear interpolation. Rank i lies at the level (i + 1/2) / N."""
    ranks = (levels * len(ordered) - 0.5).clip(0, len(ordered) - 1)
    below = ordered[ranks.astype(int)]
    above = ordered[np.ceil(ranks).astype(int)]
    return below + ranks % 1 * (above - below)


class QuantileSecant(NamedTuple):
    """The slope of a quantile in its level, and the two outcomes between which it was measured."""

    slope: float
    low: float
    high: float

    def relative_influence(self, values: Array) -> Array:
        """Return numbers `(paths,)` whose mean has the slope's relative sampling error.

        The slope is inversely proportional to the share of the outcomes that fall between the two ends.
        """
        is_inside = (values >= self.low) & (values <= self.high)
        return is_inside * (-len(values) / max(int(is_inside.sum()), 1))


def quantile_slope(ordered: Array, level: float) -> float:
    """Return the slope of the quantile in its level, from sorted outcomes. It is one over their density there."""
    return quantile_secant(ordered, level).slope


def quantile_secant(ordered: Array, level: float) -> QuantileSecant:
    """Return `quantile_slope` with the ends of its window.

    The difference is taken in normal scores, against which the quantiles of most distributions are nearly straight.
    But a policy may pile the outcomes up at its threshold. So several windows are tried, and the widest that agrees
    with all narrower ones is taken, as in Lepski's method.
    """
    paths = len(ordered)
    score = special.ndtri(level)
    normal_density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)

    variance = level * (1 - level)
    widest = min(TUNING.slope_window * (paths * variance) ** -0.2, 1.0)
    half_widths = widest * np.array(TUNING.slope_window_factors)
    low_levels = special.ndtr(score - half_widths)
    high_levels = special.ndtr(score + half_widths)
    lows = quantiles_of_sorted(ordered, low_levels)
    highs = quantiles_of_sorted(ordered, high_levels)
    slopes = (highs - lows) / (2 * half_widths * normal_density)

    # A slope's relative standard error is one over the root of the number of paths in its window.
    tolerances = TUNING.slope_disagreement / np.sqrt(paths * (high_levels - low_levels))
    # Entry (i, j) of these matrices compares window i with window j.
    agrees = np.abs(slopes[:, None] - slopes) <= tolerances * np.maximum(slopes[:, None], slopes)
    is_wider = half_widths > half_widths[:, None]
    is_acceptable = (agrees | is_wider).all(axis=1)
    widest_acceptable = is_acceptable.argmax()
    return QuantileSecant(*(float(each[widest_acceptable]) for each in (slopes, lows, highs)))
