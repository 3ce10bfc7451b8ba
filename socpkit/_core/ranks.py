"""Quantiles of small samples, on which `np.quantile` takes ten times as long as the sort does."""

import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.types import Array


def quantile(values: Array, shares: ArrayLike) -> Array:
    """Along the first axis, with straight lines between the ranks. NaN counts as the largest value."""
    ordered, ranks = np.sort(values.T), np.multiply(shares, len(values) - 1)
    below = ranks.astype(np.intp)
    low, high = ordered.take(below, axis=-1), ordered.take(below + 1, axis=-1, mode="clip")
    return (low + (ranks - below) * (high - low)).T
