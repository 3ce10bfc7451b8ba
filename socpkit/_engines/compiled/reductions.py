"""NumPy's and SciPy's reductions, rewritten in the operations that a tape knows.

`vocabulary.py` registers these. Each takes the arguments of the function that it replaces, under the same names, and
raises a `TypeError` for a form of call that it does not support. The NumPy calls inside them are traced in turn.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from socpkit._engines.compiled import operations
from socpkit._engines.compiled.elementwise import RULES
from socpkit._engines.compiled.traced import as_array, full_shape, record, refuse_function

_COMMUTATIVE = (np.add, np.multiply, np.maximum, np.minimum, np.logical_and, np.logical_or)


def reduce(
    ufunc: np.ufunc, x: Any, axis: Any = 0, dtype: Any = None, keepdims: bool = False, initial: Any = None
) -> Any:
    """Trace `ufunc.reduce`."""
    if ufunc not in RULES or dtype not in (None, float, np.float64):
        refuse_function(x.tape, f"{ufunc.__name__}.reduce")
    if initial is None:
        return record(operations.reduce, x, ufunc.__name__, axis, bool(keepdims))
    if ufunc in _COMMUTATIVE:
        return ufunc(initial, reduce(ufunc, x, axis, keepdims=keepdims))

    # The order matters, so the initial value goes in front.
    shape = list(full_shape(x))
    shape[axis % x.ndim] = 1
    return reduce(ufunc, np.concatenate([np.broadcast_to(initial, shape), x], axis), axis, keepdims=keepdims)


def reduction_by(ufunc: np.ufunc) -> Callable[..., Any]:
    """Return the rewrite of a function such as `np.sum`, which reduces all axes by default."""
    return lambda a, axis=None, **options: reduce(ufunc, a, axis, **options)


def accumulate(ufunc: np.ufunc, a: Any, axis: int | None = 0) -> Any:
    """Trace `ufunc.accumulate`, slice by slice. With no axis, the array is flattened first."""
    slices = list(np.ravel(a) if axis is None else np.moveaxis(a, axis, 0))
    for index in range(1, len(slices)):
        slices[index] = ufunc(slices[index - 1], slices[index])
    return np.stack(slices, 0 if axis is None else axis)


def accumulation_by(ufunc: np.ufunc) -> Callable[..., Any]:
    """Return the rewrite of `np.cumsum` or `np.cumprod`. The factor of 1 makes booleans count as integers."""
    return lambda a, axis=None: accumulate(ufunc, a * 1, axis)


def mean(a: Any, axis: Any = None, **options: Any) -> Any:
    total = np.sum(a, axis, **options)
    return total / _terms_per_sum(a, total)


def var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    total = np.sum((a - np.mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (_terms_per_sum(a, total) - ddof)


def std(*arguments: Any, **options: Any) -> Any:
    return np.sqrt(var(*arguments, **options))


def ptp(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return a.max(axis, keepdims=keepdims) - a.min(axis, keepdims=keepdims)


def trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return np.diagonal(a, offset, axis1, axis2).sum(axis=-1)


def average(a: Any, axis: int, weights: Any = None, keepdims: bool = False) -> Any:
    """Trace `np.average` along one axis."""
    weights = np.ones(full_shape(a)[axis]) if weights is None else as_array(weights)
    if weights.ndim == 1:  # they lie along the axis
        weights = np.moveaxis(weights.reshape(-1, *[1] * (a.ndim - 1)), 0, axis)
    return np.sum(a * weights, axis, keepdims=keepdims) / np.sum(weights, axis, keepdims=keepdims)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """Trace `np.linalg.norm`. Of the norms of a matrix, only Frobenius's is supported."""
    if ord is not None and ord != "fro" and not isinstance(axis, int):
        raise TypeError
    if ord in (None, 2, "fro"):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if ord == 1:
        return np.sum(abs(x), axis, keepdims=keepdims)
    if ord == np.inf:
        return np.max(abs(x), axis, keepdims=keepdims)
    if ord == -np.inf:
        return np.min(abs(x), axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def vector_norm(x: Any, *, ord: Any = 2, axis: Any = None, keepdims: bool = False) -> Any:
    return norm(x, ord, axis, keepdims)


def logsumexp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> Any:
    exponentials, shift = _shifted_exponentials(a, axis)
    result = np.log(np.sum(b * exponentials, axis, keepdims=True)) + shift
    return result if keepdims else np.squeeze(result, axis)


def softmax(x: Any, axis: Any = None) -> Any:
    exponentials, _ = _shifted_exponentials(x, axis)
    return exponentials / np.sum(exponentials, axis, keepdims=True)


def log_softmax(x: Any, axis: Any = None) -> Any:
    return x - logsumexp(x, axis, keepdims=True)


def _terms_per_sum(a: Any, total: Any) -> int:
    return math.prod(full_shape(a)) // math.prod(full_shape(total))


def _shifted_exponentials(a: Any, axis: Any) -> tuple[Any, Any]:
    """Return exp(a - shift) and the shift, which is the largest entry so that nothing overflows."""
    a = as_array(a)
    largest = np.max(a, axis, keepdims=True)
    shift = np.where(np.isfinite(largest), largest, 0)  # infinity less itself would be NaN
    return np.exp(a - shift), shift
