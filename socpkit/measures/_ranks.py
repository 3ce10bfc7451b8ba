"""Weighted sums of sorted values, of which a smooth quantile is one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from socpkit._core.types import Array

_WINDOW = 1.2  # over the fourth root of the paths in the tail: the bias is then a seventh of the sampling error
_SLOPE_WINDOW = 1.6  # in normal scores, over the fifth root of those paths, which balances bias and noise
_NARROWER, _DISAGREEMENT = np.array([1, 0.6, 0.36]), 3  # windows that are tried, and the standard errors that count


class Window(NamedTuple):
    """Weights on the ranks from `first` on. `sums` runs from 0 to 1, and its differences are the weights."""

    first: int
    sums: Array

    @classmethod
    def between(cls, count: int, low: float, high: float, shape: Callable[[Array], Array] = np.copy) -> "Window":
        """For the shares of the paths from `low` to `high`. `shape` rises from 0 to 1 over (0, 1)."""
        first = min(max(int(low * count), 0), count - 1)
        edges = np.arange(first, max(min(int(np.ceil(high * count)), count), first + 1) + 1) / count
        sums = shape(((edges - low) / max(high - low, 1e-300)).clip(0, 1))
        sums[0], sums[-1] = 0, 1
        return cls(first, sums)

    @classmethod
    def around(cls, count: int, level: float) -> "Window":
        half = half_width(count, level)
        return cls.between(count, level - half, level + half, lambda x: x * x * (3 - 2 * x))

    @classmethod
    def ramped(cls, count: int, tail: float) -> "Window":
        """The largest `tail` share, with weights that rise evenly across the window of its quantile."""
        half = half_width(count, tail)
        ramp = 2 * half / (tail + half)
        return cls.between(
            count,
            1 - tail - half,
            1,
            lambda x: (np.minimum(x, ramp) ** 2 / (2 * ramp) + np.maximum(x - ramp, 0)) / (1 - ramp / 2),
        )

    def of(self, ordered: Array) -> float:
        own = ordered[self.first : self.first + len(self.sums) - 1]
        return float(own[0] + np.diff(self.sums) @ (own - own[0]))

    def slopes(self, values: Array, ordered: Array) -> Array:
        """Equal values share their weights, so that paths which have not yet parted pull as their mean does."""
        low, high = ordered[[self.first, self.first + len(self.sums) - 2]]
        inside, slopes = np.flatnonzero((values >= low) & (values <= high)), np.zeros(len(values))
        inside = inside[values[inside].argsort()]
        left, right = (ordered.searchsorted(values[inside], side) - self.first for side in ("left", "right"))  # type: ignore[call-overload]
        slopes[inside] = (self.sums.take(right, mode="clip") - self.sums.take(left, mode="clip")) / (right - left)
        return slopes

    def weigh(self, values: Array) -> tuple[float, Array]:
        return self.of(ordered := np.sort(values)), self.slopes(values, ordered)


def half_width(count: int, level: float) -> float:
    """Of the window of a smooth quantile, as a share of the paths."""
    tail = level * (1 - level)
    return min(tail, _WINDOW * tail**0.75 / count**0.25)


def at_levels(ordered: Array, levels: Array) -> Array:
    ranks = (levels * len(ordered) - 0.5).clip(0, len(ordered) - 1)
    low, high = ordered[ranks.astype(int)], ordered[np.ceil(ranks).astype(int)]
    return low + ranks % 1 * (high - low)


def steepness(ordered: Array, level: float) -> float:
    """The slope of the quantile in its level. Against normal scores most laws are nearly straight.

    A policy may heap paths up at its threshold. So the window narrows while a narrower one says otherwise.
    """
    score, variance = special.ndtri(level), level * (1 - level)
    density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    reaches = min(_SLOPE_WINDOW * (len(ordered) * variance) ** -0.2, 1.0) * _NARROWER
    lows, highs = special.ndtr(score - reaches), special.ndtr(score + reaches)
    slopes = (at_levels(ordered, highs) - at_levels(ordered, lows)) / (2 * reaches * density)
    doubts = _DISAGREEMENT / np.sqrt(len(ordered) * (highs - lows))
    agreed = (np.abs(slopes[:, None] - slopes) <= doubts * np.maximum(slopes[:, None], slopes)) | (
        reaches > reaches[:, None]
    )
    return float(slopes[agreed.all(axis=1).argmax()])
