"""The NumPy functions that are read, each written in a few that `expansion` knows."""

import functools
import math
import string
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from socpkit._engines.compiled import expansion
from socpkit._engines.compiled.elementwise import RULES
from socpkit._engines.compiled.traced import REWRITES, Traced, blank, lifted, record, shadows, tape_of, unknown

_MOST_MULTIPLIED = 16  # the highest whole power that is written as products
_REORDERABLE = (np.add, np.multiply, np.maximum, np.minimum, np.logical_and, np.logical_or)

# These only move entries about. Their first argument holds the values, and any other says where they go.
_MOVES = (
    "array_split block broadcast_to column_stack concatenate copy delete diag diagonal dstack expand_dims flip fliplr "
    "flipud hsplit hstack moveaxis ravel repeat reshape roll split squeeze stack swapaxes take tile transpose tril "
    "triu vsplit vstack"
)


def _tape(*arguments: Any) -> Any:
    return tape_of(arguments)


def _array(value: Any) -> Any:
    return lifted(tape, value) if (tape := tape_of(value)) else np.asarray(value)


def _shape(value: Any) -> tuple[int, ...]:
    """Even of what a mask has picked."""
    return np.shape(shadows(value))


def _moving(function: Any) -> Callable[..., Any]:
    def move(values: Any, *places: Any, **options: Any) -> Any:
        if tape_of((places, tuple(options.values()))) or options.keys() & {"out", "dtype"}:
            raise TypeError
        result = record(function, values, *places, numbers=(0,), **options)
        if function in (np.reshape, np.ravel) and type(values) is Traced:
            _note_layout(values, result, (*places, *options.values()))
        return result

    return move


def _note_layout(array: Traced, reshaped: Traced, arguments: tuple[Any, ...]) -> None:
    """Whether merged axes give a view or a copy depends on the array's layout in memory, which we cannot foresee."""
    if any(isinstance(order, str) and order.upper() in ("A", "K") for order in arguments):
        raise TypeError
    only_splits = {*np.cumprod(array.shadow.shape).tolist()} <= {1, *np.cumprod(reshaped.shadow.shape).tolist()}
    if not only_splits:
        array.tape.maybe_shared += [array.shadow, reshaped.shadow]


def _reduce(
    ufunc: np.ufunc, x: Any, axis: Any = 0, dtype: Any = None, keepdims: bool = False, initial: Any = None
) -> Any:
    if ufunc not in RULES or dtype not in (None, float, np.float64):
        unknown(x.tape, f"{ufunc.__name__}.reduce")
    starts_from_initial = initial is not None and ufunc not in _REORDERABLE
    if starts_from_initial:
        shape = [1 if at == axis % x.ndim else length for at, length in enumerate(_shape(x))]
        x = np.concatenate([np.broadcast_to(initial, shape), x], axis)
    result = record(expansion.reduced, x, ufunc.__name__, axis, bool(keepdims))
    return result if initial is None or starts_from_initial else ufunc(initial, result)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, **options: _reduce(ufunc, a, axis, **options)


def _accumulate(ufunc: np.ufunc, a: Any, axis: int | None = 0) -> Any:
    slices = list(np.ravel(a) if axis is None else np.moveaxis(a, axis, 0))
    for at in range(1, len(slices)):
        slices[at] = ufunc(slices[at - 1], slices[at])
    return np.stack(slices, axis or 0)


def _count(a: Any, total: Any) -> int:
    return math.prod(_shape(a)) // math.prod(_shape(total))


def _mean(a: Any, axis: Any = None, **options: Any) -> Any:
    return (total := np.sum(a, axis, **options)) / _count(a, total)


def _variance(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    total = np.sum((a - np.mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (_count(a, total) - ddof)


def _average(a: Any, axis: int, weights: Any = None, keepdims: bool = False) -> Any:
    weights = np.ones(_shape(a)[axis]) if weights is None else _array(weights)
    if weights.ndim == 1:
        weights = np.moveaxis(weights.reshape(-1, *[1] * (a.ndim - 1)), 0, axis)
    return np.sum(a * weights, axis, keepdims=keepdims) / np.sum(weights, axis, keepdims=keepdims)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None and not isinstance(axis, int) and ord != "fro":
        raise TypeError
    if ord in (None, 2, "fro"):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if ord in (1, np.inf, -np.inf):
        return (np.sum if ord == 1 else np.max if ord > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _power(x: Any, power: Any) -> Any:
    """Only a power of integer type is part of the form, so that a sweep over floats compiles once."""
    if isinstance(power, int | np.integer) and abs(int(power)) <= _MOST_MULTIPLIED:
        return record(expansion.whole_power, x, int(power))
    return np.float_power(x, power)


def _divide(x: Any, divisor: Any) -> Any:
    """Division is slow, and by an integer power of two it is exactly a product."""
    if type(divisor) is int and divisor.bit_count() == 1:
        return np.multiply(x, 1 / divisor)
    return record(np.divide, x, divisor, numbers=(0, 1))


def _on_truths(logical: np.ufunc) -> Callable[..., Any]:
    def apply(*arguments: Any) -> Any:
        if any(np.result_type(shadows(argument)) != np.bool_ for argument in arguments):
            unknown(_tape(*arguments), "a bitwise operation on integers")
        return logical(*arguments)

    return apply


def _where(condition: Any, *branches: Any) -> Any:
    if not branches:
        raise _tape(condition).refuse(
            "asks np.where for indices. Give it both branches, or index with the mask itself."
        )
    return record(np.where, condition, *branches, numbers=range(3))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for ufunc, bound in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if bound is None else ufunc(a, bound)
    return np.positive(a) if out is None else np.positive(a, out=out)


def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Any:
    ends = np.nan_to_num([np.inf, -np.inf], posinf=posinf, neginf=neginf)
    return np.select([np.isnan(x), x == np.inf, x == -np.inf], [nan, *ends], x)


def _product(a: Any, b: Any) -> Any:
    _tape(a, b).require_room(_shape(a), _shape(b))
    return a * b


def _contracted(a: Any, b: Any, axis: Any) -> Any:
    _tape(a, b).require_room(_shape(a), _shape(b))
    return record(expansion.contracted, a, b, axis, numbers=(0, 1), sparse=True)


def _matmul(a: Any, b: Any) -> Any:
    a, b = _array(a), _array(b)
    if b.ndim == 1:
        return _contracted(a, b[None] if a.ndim > 1 else b, -1)
    return _contracted(a[..., None], b if a.ndim == 1 else b[..., None, :, :], -2)


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = _array(a), _array(b)
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, axes)
    left, right = list(string.ascii_lowercase[: a.ndim]), list(string.ascii_uppercase[: b.ndim])
    for one, other in zip(*pairs, strict=True):
        right[other] = left[one]
    kept = [letter for letter in left + right if (left + right).count(letter) == 1]
    return _einsum(f"{''.join(left)},{''.join(right)}->{''.join(kept)}", a, b)


def _dot(a: Any, b: Any) -> Any:
    a, b = _array(a), _array(b)
    return _tensordot(a, b, (-1, -min(b.ndim, 2))) if a.ndim and b.ndim else a * b


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise TypeError
    arrays, (given, arrow, wanted) = list(map(_array, operands)), subscripts.replace(" ", "").partition("->")
    names = given.split(",")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    hidden = [array.ndim - len(name) + 3 if "..." in name else 0 for name, array in zip(names, arrays, strict=True)]
    names = [name.replace("...", spare[:count][::-1]) for name, count in zip(names, hidden, strict=True)]
    wanted = (
        wanted
        if arrow
        else "..." + "".join(sorted(each for each in given if each.isalpha() and given.count(each) == 1))
    )
    wanted = wanted.replace("...", spare[: max(hidden)][::-1])
    order = wanted + "".join(sorted(set("".join(names)) - set(wanted)))
    aligned = []
    for name, array in zip(names, arrays, strict=True):
        own = record(np.einsum, f"{name}->{''.join(letter for letter in order if letter in name)}", array)
        aligned.append(own[tuple(slice(None) if letter in name else None for letter in order)])
    aligned.sort(key=lambda array: type(array) is not Traced)
    summed, (*others, last) = tuple(range(len(wanted), len(order))), aligned
    if others:
        return _contracted(functools.reduce(_product, others), last, summed)
    return last.sum(axis=summed) if summed else last


def _cross(a: Any, b: Any, *, axis: int = -1) -> Any:
    if _shape(a)[axis] != 3 or _shape(b)[axis] != 3:
        raise TypeError
    return np.roll(a, -1, axis) * np.roll(b, 1, axis) - np.roll(a, 1, axis) * np.roll(b, -1, axis)


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    shape = list(_shape(a))
    shape[axis] = 1
    before, after = ([ends.pop(name)] if name in ends else [] for name in ("prepend", "append"))
    a = np.concatenate([part if np.ndim(part) else np.broadcast_to(part, shape) for part in (*before, a, *after)], axis)
    for _ in range(n):
        a = np.delete(a, 0, axis) - np.delete(a, -1, axis)
    return a


def _pad(array: Any, pad_width: Any, mode: str = "constant", constant_values: float = 0) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric") or np.ndim(constant_values):
        raise TypeError
    inside = np.pad(np.ones(_shape(array), dtype=bool), pad_width) | (mode != "constant")
    return np.where(inside, record(np.pad, array, pad_width, mode), constant_values)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if tape_of((xp, fp)) or len(xp) < 2 or not (np.diff(xp) >= 0).all():
        raise _tape(x, xp, fp).refuse("interpolates in a table that is not fixed and rising. Sort its points.")
    value = record(expansion.interpolated, x, np.array([xp, fp], dtype=float).ravel())
    value = value if left is None else np.where(x < np.min(xp), left, value)
    return value if right is None else np.where(x > np.max(xp), right, value)


def _polyval(p: Any, x: Any) -> Any:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, _array(p), np.zeros(_shape(x)))


def _filled(value: float | None) -> Callable[..., Any]:
    def like(a: Any, *arguments: Any, shape: Any = None, **options: Any) -> Any:
        names = ("fill_value", "dtype") if value is None else ("dtype",)
        options |= dict(zip(names, arguments, strict=False))
        fill, dtype = options.get("fill_value", value), options.get("dtype") or a.dtype
        result = record(blank, _shape(a) if shape is None else shape, np.dtype(dtype), tape=a.tape, picked=a.picked)
        if value != 0:
            result[...] = fill if tape_of(fill) else np.asarray(fill, dtype)
        return result

    return like


def _shifted(a: Any, axis: Any) -> tuple[Any, Any]:
    """The exponentials of the entries less their largest, if that is finite; and that shift."""
    largest = np.max(a := _array(a), axis, keepdims=True)
    largest = np.where(np.isfinite(largest), largest, 0)  # or infinity less itself would be NaN
    return np.exp(a - largest), largest


def log_sum_exp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> Any:
    powers, largest = _shifted(a, axis)
    result = np.log(np.sum(b * powers, axis, keepdims=True)) + largest
    return result if keepdims else np.squeeze(result, axis)


def _softmax(x: Any, axis: Any = None) -> Any:
    return (powers := _shifted(x, axis)[0]) / np.sum(powers, axis, keepdims=True)


def _on_lists(function: Any) -> Callable[..., Any]:
    return lambda a, *arguments, **options: function(_array(a), *arguments, **options)


def _at_least(dimensions: int) -> Callable[..., Any]:
    return lambda a: a[(None,) * (dimensions - a.ndim)] if a.ndim < dimensions else a


REWRITES.update(
    {
        **{getattr(np, name): _moving(getattr(np, name)) for name in _MOVES.split()},
        "reduce": _reduce,
        "accumulate": _accumulate,
        "outer": lambda ufunc, a, b: ufunc(_array(a)[(..., *[None] * np.ndim(b))], b),
        np.power: _power,
        np.divide: _divide,
        np.reciprocal: lambda x: 1 / x,
        np.bitwise_and: _on_truths(np.logical_and),
        np.bitwise_or: _on_truths(np.logical_or),
        np.bitwise_xor: _on_truths(np.logical_xor),
        np.invert: _on_truths(np.logical_not),
        np.matmul: _matmul,
        np.vecdot: lambda a, b: np.multiply(a, b).sum(axis=-1),
        np.sum: _reduction(np.add),
        np.prod: _reduction(np.multiply),
        **dict.fromkeys((np.max, np.amax), _reduction(np.maximum)),
        **dict.fromkeys((np.min, np.amin), _reduction(np.minimum)),
        np.any: _reduction(np.logical_or),
        np.all: _reduction(np.logical_and),
        np.cumsum: lambda a, axis=None: _accumulate(np.add, a * 1, axis),
        np.cumprod: lambda a, axis=None: _accumulate(np.multiply, a * 1, axis),
        np.mean: _mean,
        np.var: _variance,
        np.std: lambda *arguments, **options: np.sqrt(_variance(*arguments, **options)),
        np.ptp: lambda a, axis=None, keepdims=False: a.max(axis, keepdims=keepdims) - a.min(axis, keepdims=keepdims),
        np.average: _average,
        np.linalg.norm: _norm,
        np.linalg.vector_norm: lambda x, *, ord=2, axis=None, keepdims=False: _norm(x, ord, axis, keepdims),
        np.trace: lambda a, offset=0, axis1=0, axis2=1: np.diagonal(a, offset, axis1, axis2).sum(axis=-1),
        np.where: _where,
        np.select: _select,
        np.clip: _clip,
        np.nan_to_num: _nan_to_num,
        **dict.fromkeys((np.round, np.around), lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals),
        np.dot: _dot,
        np.inner: lambda a, b: _tensordot(a, b, (-1, -1)),
        np.outer: lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
        np.tensordot: _tensordot,
        np.einsum: _einsum,
        np.cross: _cross,
        np.diff: _diff,
        np.pad: _pad,
        np.append: lambda arr, values, axis=None: np.concatenate([arr, values], axis),
        np.interp: _interp,
        np.polyval: _polyval,
        np.zeros_like: _filled(0),
        np.empty_like: _filled(0),
        np.ones_like: _filled(1),
        np.full_like: _filled(None),
        np.atleast_1d: _at_least(1),
        np.atleast_2d: _at_least(2),
        np.broadcast_arrays: lambda *parts: [
            np.broadcast_to(part, np.broadcast(*shadows(parts)).shape) for part in parts
        ],
        np.real: lambda val: val,
        np.shape: lambda a: a.shape,
        np.ndim: lambda a: a.ndim,
        np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
        np.result_type: lambda *parts: np.result_type(*shadows(parts)),
    }
)

# NumPy does not hand these to our arrays, so `stand_ins` puts them in a copy of the method.
UNDISPATCHED: dict[Any, Callable[..., Any]] = {
    np.array: lambda object, dtype=None, copy=True: (a := _array(object)).astype(dtype or a.dtype, bool(copy)),
    **dict.fromkeys(
        (np.asarray, np.asanyarray, np.ascontiguousarray),
        lambda a, dtype=None: (array := _array(a)).astype(dtype or array.dtype, False),
    ),
    np.full: lambda shape, fill_value, dtype=None: np.full_like(fill_value, fill_value, dtype, shape=shape),
    **{each: _on_lists(each) for each in (np.sum, np.prod, np.mean, np.max, np.min, np.transpose, np.diag)},
    special.logsumexp: log_sum_exp,
    special.softmax: _softmax,
    special.log_softmax: lambda x, axis=None: x - log_sum_exp(x, axis, keepdims=True),
    special.softplus: lambda x: np.logaddexp(x, 0),
}
