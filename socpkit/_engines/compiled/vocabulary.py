"""The NumPy and SciPy functions that can be traced, each rewritten in the few operations that a tape knows.

Importing this module fills `REWRITES`, in which a traced array looks up each function that NumPy hands to it.
`UNDISPATCHED` holds the functions that NumPy does not hand over, which `stand_ins.py` puts into a copy of the method.
The reductions and the matrix products have their own modules, and plain ufuncs are in `elementwise.py`.

A rewrite takes the arguments of the function that it replaces, under the same names. It raises a `TypeError` for a form
of call that it does not support, as Python does for an argument that it lacks. The NumPy calls inside it are traced in
turn. To support another function, write it so, add it to a table below, and to `tests/engines/test_reading.py`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from socpkit._engines.compiled import operations, products, reductions
from socpkit._engines.compiled.tape import OperationTape
from socpkit._engines.compiled.traced import (
    REWRITES,
    Traced,
    as_array,
    concrete,
    full_shape,
    record,
    refuse_function,
    tape_of,
)

_HIGHEST_MULTIPLIED_POWER = 16  # up to this, an integer power is quicker as a few products


def _open_tape(*arguments: Any) -> OperationTape:
    tape = tape_of(arguments)
    assert tape is not None
    return tape


# Functions that only move entries about. Their first argument holds the values, and any other says where they go.

_REARRANGEMENTS = (
    "array_split block broadcast_to column_stack concatenate copy delete diag diagonal dstack expand_dims flip fliplr "
    "flipud hsplit hstack moveaxis ravel repeat reshape roll split squeeze stack swapaxes take tile transpose tril "
    "triu vsplit vstack"
)


def _rearrangement(function: Any) -> Callable[..., Any]:
    """Return the rewrite of such a function, which is recorded as it is."""

    def rearrange(values: Any, *places: Any, **options: Any) -> Any:
        if tape_of((places, tuple(options.values()))) or "out" in options or "dtype" in options:
            raise TypeError
        result = record(function, values, *places, numbers=(0,), **options)
        if function in (np.reshape, np.ravel) and type(values) is Traced:
            _note_possible_view(values, result, (*places, *options.values()))
        return result

    return rearrange


def _note_possible_view(array: Traced, reshaped: Traced, arguments: tuple[Any, ...]) -> None:
    """Forbid later writes to both arrays if the reshape merges axes.

    Whether that gives a view or a copy depends on the array's layout in memory, which may differ in a real call. The
    orders "A" and "K" depend on it too.
    """
    if any(isinstance(order, str) and order.upper() in ("A", "K") for order in arguments):
        raise TypeError
    old_boundaries = set(np.cumprod(array.concrete.shape).tolist())
    new_boundaries = {1, *np.cumprod(reshaped.concrete.shape).tolist()}
    if not old_boundaries <= new_boundaries:
        array.tape.maybe_shared += [array.concrete, reshaped.concrete]


def _at_least(ndim: int) -> Callable[..., Any]:
    """Return the rewrite of `np.atleast_1d` or `np.atleast_2d`."""
    return lambda a: a[(None,) * (ndim - a.ndim)] if a.ndim < ndim else a


def _broadcast_arrays(*arrays: Any) -> Any:
    shape = np.broadcast(*concrete(arrays)).shape
    return [np.broadcast_to(array, shape) for array in arrays]


def _pad(array: Any, pad_width: Any, mode: str = "constant", constant_values: float = 0) -> Any:
    """Trace `np.pad`, in the modes that only copy entries or fill in one constant."""
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric") or np.ndim(constant_values) > 0:
        raise TypeError
    is_original = np.pad(np.ones(full_shape(array), dtype=bool), pad_width)
    from_array = is_original if mode == "constant" else np.ones_like(is_original)
    return np.where(from_array, record(np.pad, array, pad_width, mode), constant_values)


# Arithmetic.


def _power(x: Any, power: Any) -> Any:
    """Trace `x ** power`. Only a power of integer type is part of the form, so a sweep over floats compiles once."""
    if isinstance(power, int | np.integer) and abs(int(power)) <= _HIGHEST_MULTIPLIED_POWER:
        return record(operations.integer_power, x, int(power))
    return np.float_power(x, power)


def _divide(x: Any, divisor: Any) -> Any:
    """Trace `x / divisor`. Division is slow, and by an integer power of two it is exactly a product."""
    if type(divisor) is int and divisor.bit_count() == 1:
        return np.multiply(x, 1 / divisor)
    return record(np.divide, x, divisor, numbers=(0, 1))


def _bitwise(logical: np.ufunc) -> Callable[..., Any]:
    """Return the rewrite of `&`, `|`, `^` or `~`, which are supported on booleans alone."""

    def apply(*arguments: Any) -> Any:
        if any(np.result_type(concrete(argument)) != np.bool_ for argument in arguments):
            refuse_function(_open_tape(*arguments), "a bitwise operation on integers")
        return logical(*arguments)

    return apply


def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    """Trace `np.diff`. `ends` may hold `prepend` and `append`."""
    parts = [a]
    if "prepend" in ends:
        parts.insert(0, ends["prepend"])
    if "append" in ends:
        parts.append(ends["append"])
    slice_shape = list(full_shape(a))
    slice_shape[axis] = 1
    a = np.concatenate([part if np.ndim(part) else np.broadcast_to(part, slice_shape) for part in parts], axis)
    for _ in range(n):
        a = np.delete(a, 0, axis) - np.delete(a, -1, axis)
    return a


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    """Trace `np.interp` in a table that does not depend on the states or the controls."""
    if tape_of((xp, fp)) or len(xp) < 2 or not (np.diff(xp) >= 0).all():
        raise _open_tape(x, xp, fp).refuse("interpolates in a table that is not fixed and rising. Sort its points.")
    value = record(operations.interpolate, x, np.array([xp, fp], dtype=float).ravel())
    if left is not None:
        value = np.where(x < np.min(xp), left, value)
    if right is not None:
        value = np.where(x > np.max(xp), right, value)
    return value


def _polyval(p: Any, x: Any) -> Any:
    total = np.zeros(full_shape(x))
    for coefficient in as_array(p):
        total = total * x + coefficient
    return total


# Choices between values.


def _where(condition: Any, *branches: Any) -> Any:
    if not branches:
        reason = "asks np.where for indices. Give it both branches, or index with the mask itself."
        raise _open_tape(condition).refuse(reason)
    return record(np.where, condition, *branches, numbers=range(3))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):  # the first that holds wins
        result = np.where(condition, choice, result)
    return result


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    """Trace `np.clip`, under either spelling of its bounds. Its result is a new array even if there are none."""
    for ufunc, bound in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        if bound is not None:
            a = ufunc(a, bound)
    return np.positive(a) if out is None else np.positive(a, out=out)


def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Any:
    largest, smallest = np.nan_to_num([np.inf, -np.inf], posinf=posinf, neginf=neginf)
    return np.select([np.isnan(x), x == np.inf, x == -np.inf], [nan, largest, smallest], x)


# New arrays.


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *layout: Any, shape: Any = None, **options: Any) -> Any:
    """Trace `np.full_like`. The options for the layout in memory have no effect on the values."""
    result = _zeros_like(a, dtype, shape=shape)
    result[...] = fill_value if tape_of(fill_value) else np.asarray(fill_value, result.dtype)
    return result


def _zeros_like(a: Any, dtype: Any = None, *layout: Any, shape: Any = None, **options: Any) -> Any:
    shape = full_shape(a) if shape is None else shape
    dtype = a.dtype if dtype is None else np.dtype(dtype)
    return record(operations.zeros, shape, dtype, tape=a.tape, masked=a.masked)


def _ones_like(a: Any, *arguments: Any, **options: Any) -> Any:
    return _full_like(a, 1, *arguments, **options)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return np.full_like(fill_value, fill_value, dtype, shape=shape)


def _array(object: Any, dtype: Any = None, copy: bool | None = True) -> Any:
    array = as_array(object)
    return array.astype(array.dtype if dtype is None else dtype, bool(copy))


def _asarray(a: Any, dtype: Any = None) -> Any:
    return _array(a, dtype, copy=False)


def _accepting_lists(function: Any) -> Callable[..., Any]:
    """Return a function that also takes a list of traced arrays, inside which NumPy would not look for them."""
    return lambda a, *arguments, **options: function(as_array(a), *arguments, **options)


REWRITES.update({getattr(np, name): _rearrangement(getattr(np, name)) for name in _REARRANGEMENTS.split()})
REWRITES.update(
    {
        # The methods of any ufunc.
        "reduce": reductions.reduce,
        "accumulate": reductions.accumulate,
        "outer": products.ufunc_outer,
        # Shapes and types.
        np.append: lambda arr, values, axis=None: np.concatenate([arr, values], axis),
        np.atleast_1d: _at_least(1),
        np.atleast_2d: _at_least(2),
        np.broadcast_arrays: _broadcast_arrays,
        np.pad: _pad,
        np.real: lambda val: val,
        np.shape: lambda a: a.shape,
        np.ndim: lambda a: a.ndim,
        np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
        np.result_type: lambda *arrays: np.result_type(*concrete(arrays)),
        # Arithmetic.
        np.power: _power,
        np.divide: _divide,
        np.reciprocal: lambda x: 1 / x,
        np.bitwise_and: _bitwise(np.logical_and),
        np.bitwise_or: _bitwise(np.logical_or),
        np.bitwise_xor: _bitwise(np.logical_xor),
        np.invert: _bitwise(np.logical_not),
        np.round: _round,
        np.around: _round,
        np.diff: _diff,
        np.interp: _interp,
        np.polyval: _polyval,
        # Choices.
        np.where: _where,
        np.select: _select,
        np.clip: _clip,
        np.nan_to_num: _nan_to_num,
        # Reductions.
        np.sum: reductions.reduction_by(np.add),
        np.prod: reductions.reduction_by(np.multiply),
        np.max: reductions.reduction_by(np.maximum),
        np.amax: reductions.reduction_by(np.maximum),
        np.min: reductions.reduction_by(np.minimum),
        np.amin: reductions.reduction_by(np.minimum),
        np.any: reductions.reduction_by(np.logical_or),
        np.all: reductions.reduction_by(np.logical_and),
        np.cumsum: reductions.accumulation_by(np.add),
        np.cumprod: reductions.accumulation_by(np.multiply),
        np.mean: reductions.mean,
        np.var: reductions.var,
        np.std: reductions.std,
        np.ptp: reductions.ptp,
        np.average: reductions.average,
        np.trace: reductions.trace,
        np.linalg.norm: reductions.norm,
        np.linalg.vector_norm: reductions.vector_norm,
        # Products.
        np.matmul: products.matmul,
        np.vecdot: products.vecdot,
        np.dot: products.dot,
        np.inner: products.inner,
        np.outer: products.outer,
        np.tensordot: products.tensordot,
        np.einsum: products.einsum,
        np.cross: products.cross,
        # New arrays.
        np.zeros_like: _zeros_like,
        np.empty_like: _zeros_like,
        np.ones_like: _ones_like,
        np.full_like: _full_like,
    }
)

_TAKING_LISTS = (np.sum, np.prod, np.mean, np.max, np.min, np.transpose, np.diag)

UNDISPATCHED: dict[Any, Callable[..., Any]] = {
    np.array: _array,
    np.asarray: _asarray,
    np.asanyarray: _asarray,
    np.ascontiguousarray: _asarray,
    np.full: _full,
    special.logsumexp: reductions.logsumexp,
    special.softmax: reductions.softmax,
    special.log_softmax: reductions.log_softmax,
    special.softplus: lambda x: np.logaddexp(x, 0),
    **{function: _accepting_lists(function) for function in _TAKING_LISTS},
}
