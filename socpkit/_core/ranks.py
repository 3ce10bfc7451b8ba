"""Quantiles of small samples.

On a small sample `np.quantile` takes ten times as long as the sort that it needs. This module has the same linear
interpolation without that overhead: the q-quantile of N sorted values lies at the fractional index q (N - 1).
"""

import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.types import Array


def quantile(values: Array, shares: ArrayLike) -> Array:
    """Return the quantiles of `values` `(samples, ...)` along the first axis, at the levels `shares` in [0, 1].

    One level gives the shape `(...)`, and a list of them gives `(levels, ...)`. NaN counts as the largest value.
    """
    ordered = np.sort(values.T)
    fractional_index = np.multiply(shares, len(values) - 1)
    index_below = fractional_index.astype(np.intp)
    value_below = ordered.take(index_below, axis=-1)
    value_above = ordered.take(index_below + 1, axis=-1, mode="clip")
    weight_above = fractional_index - index_below
    return (value_below + weight_above * (value_above - value_below)).T
