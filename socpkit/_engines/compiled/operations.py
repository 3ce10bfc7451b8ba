"""The operations that a tape may hold besides ufuncs, `np.where`, and functions that only move entries about.

Tracing calls these on real arrays. `expansion.py` recognises each by its identity, and builds its graph.
"""

from typing import Any

import numpy as np

from socpkit._core.types import Array


def zeros(shape: Any, dtype: np.dtype) -> Array:
    """Return an array for the method to fill. Its zeros are part of the tape's form, and not among its numbers."""
    return np.zeros(shape, dtype)


def cast(array: Array, dtype: np.dtype) -> Array:
    """Return a copy of another type."""
    return array.astype(dtype)


def reduce(array: Array, ufunc_name: str, axis: Any, keepdims: bool) -> Array:
    """Return the reduction by the ufunc of that name."""
    return getattr(np, ufunc_name).reduce(array, axis, keepdims=keepdims)


def sum_of_products(left: Array, right: Array, axis: Any) -> Array:
    """Return the sum over some axes of the broadcast product. Every matrix product is written in this."""
    return np.add.reduce(left * right, axis)


def integer_power(array: Array, power: int) -> Array:
    """Return a small power, which a graph computes by multiplications."""
    return array**power


def interpolate(array: Array, table: Array) -> Array:
    """Return `np.interp` in a flat table that holds the rising points, and then their values."""
    count = len(table) // 2
    return np.interp(array, table[:count], table[count:])
