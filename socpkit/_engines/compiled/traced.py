"""The array that a method is given in place of the states and the controls.

A `Traced` array computes on real values as NumPy does, and writes each operation on a tape. NumPy hands it every call
through `__array_ufunc__` and `__array_function__`. A ufunc that has a rule in `elementwise.py` is recorded directly.
Any other function is looked up in `REWRITES`, which expresses it in simpler ones. Whatever would let a value leave the
tape, such as an `if` or a `float()`, raises a `Refusal`.

The size of `y[mask]` would depend on the values. So indexing by a traced mask is recorded as if the mask were all true,
and the result is marked as *masked*. Writing `z[mask] = ...` then applies the mask, by `np.where`.
"""

import operator
from collections.abc import Callable, Container
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from socpkit._core.types import Array
from socpkit._engines.compiled import operations
from socpkit._engines.compiled.elementwise import RULES
from socpkit._engines.compiled.refusal import running_line
from socpkit._engines.compiled.tape import ArrayOperation, Encoded, OperationTape
from socpkit._tables.time_in_step import ManyTimes

# The rewrite of each NumPy function, or of a ufunc's method by its name. `vocabulary.py` fills this. A rewrite raises a
# TypeError for a form of call that it does not support.
REWRITES: dict[Any, Callable[..., Any]] = {}

# The methods of an array that are the NumPy functions of the same name.
_FUNCTION_METHODS = (
    "all any clip cumprod cumsum diagonal dot max mean min prod ravel repeat round squeeze std sum swapaxes take "
    "trace var"
)
_SUPPORTED_DTYPES = "d?lq"  # float64, bool and 64-bit integers

_BRANCHES = "branches on the values of the states or the controls. Use np.where, np.maximum or a mask in place of `if`."
_CURE = 'Write it with the functions under "What is read", in docs/explanation/engines.md.'
_MAYBE_VIEW = (
    "writes to an array that has been flattened, or to the flat one. Whether the other sees that depends on their "
    "layout in memory. Fill the array in one shape, and reshape it afterwards."
)
_LEAVES_TAPE = (
    "turns the states or the controls into plain numbers, for an index, for compiled code, or to store them in an "
    "array made elsewhere. Use np.interp for a table, np.zeros((len(y), ...)) for an array to fill, A @ y.T for "
    "A.dot(y.T), np.max([a, b], axis=0) for np.maximum.reduce([a, b]), and NumPy's own functions for the rest."
)


class Traced(NDArrayOperatorsMixin):
    """An array whose operations are recorded. A method may keep one, which acts as a plain array after the call."""

    __slots__ = ("concrete", "index", "masked", "tape")

    def __init__(self, tape: OperationTape, concrete: Array, masked: bool = False) -> None:
        self.tape = tape
        self.concrete = concrete  # its values on a few real paths, which give it the true shape and type
        self.masked = masked  # whether it stands for the entries that a traced mask selects
        self.index = tape.result_count  # by which later operations refer to it
        tape.result_count += 1

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.ndarray  # so that isinstance sends the method the way that it goes with real arrays

    # NumPy's hooks.

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, ManyTimes) for each in inputs):
            return NotImplemented  # NumPy then asks that one, which turns itself into a traced array.
        tape = tape_of((inputs, options.get("out", ())))
        if tape is None:
            return _call_on_concrete(getattr(ufunc, method), inputs, options)
        if method != "__call__":
            return _call_rewrite(tape, method, (ufunc, *inputs), options)
        if ufunc not in RULES and ufunc not in REWRITES:
            refuse_function(tape, ufunc.__name__)
        if options:
            return _call_ufunc_with_options(tape, ufunc, inputs, options)
        if ufunc in REWRITES:
            return _call_rewrite(tape, ufunc, inputs, {})
        return record(ufunc, *inputs, numbers=range(len(inputs)), sparse=ufunc is np.multiply)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: dict[str, Any]) -> Any:
        if any(issubclass(kind, ManyTimes) for kind in types):
            return NotImplemented
        tape = tape_of((arguments, tuple(options.values())))
        if tape is None:
            return _call_on_concrete(function, arguments, options)
        return _call_rewrite(tape, function, arguments, options)

    # Indexing.

    def __getitem__(self, key: Any) -> Any:
        return record(operator.getitem, self, self._with_true_masks(key), masked=tape_of(key) is not None)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.tape.open:
            self.concrete[key] = value
            return
        if isinstance(value, ManyTimes):
            value = value.as_traced()
        if any(np.may_share_memory(self.concrete, other) for other in self.tape.maybe_shared):
            raise self.tape.refuse(_MAYBE_VIEW)
        full_key = self._with_true_masks(key)
        if self.dtype != float and np.result_type(np.asarray(concrete(value)), self.dtype) != self.dtype:
            raise self.tape.refuse("stores floats in an array of integers or truths. Make that an array of floats.")

        key_parts = key if type(key) is tuple else (key,)
        masks = [part for part in key_parts if tape_of(part)]
        loses_mask = _is_masked(value) and not masks and not self.masked
        if len(masks) > 1 or loses_mask:
            raise self.tape.refuse("pairs the entries of different masks. Use np.where.")
        if masks:
            selected = record(_spread_mask, masks[0], self.concrete.shape, _mask_axis(key_parts, self.ndim), full_key)
            value = np.where(selected, value, self[full_key])
        record(operator.setitem, self, full_key, value, numbers=(2,))

    def _with_true_masks(self, key: Any) -> Any:
        """Return the key with each traced mask replaced by one that is all true. A traced index is refused."""
        if type(key) is tuple:
            return tuple(map(self._with_true_masks, key))
        if tape_of(key) is None:
            return key
        if type(key) is not Traced or key.dtype != bool:
            raise self.tape.refuse(_LEAVES_TAPE)
        return np.ones(key.concrete.shape, dtype=bool)

    # The attributes and methods of an ndarray.

    @property
    def shape(self) -> tuple[int, ...]:
        if self.masked:
            self._refuse_if_tracing("counts what a mask picks. Use np.where.")
        return self.concrete.shape

    @property
    def ndim(self) -> int:
        return self.concrete.ndim

    @property
    def dtype(self) -> Any:
        return self.concrete.dtype

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def real(self) -> Any:
        return self

    @property
    def T(self) -> Any:
        return np.transpose(self)

    @property
    def mT(self) -> Any:
        return np.swapaxes(self, -1, -2)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return repr(self.concrete)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **options)

    def transpose(self, *axes: Any) -> Any:
        if not axes:
            return np.transpose(self, None)
        return np.transpose(self, axes[0] if len(axes) == 1 else axes)

    def flatten(self, order: Any = "C") -> Any:
        return np.copy(np.ravel(self, order))

    def copy(self, order: Any = "C") -> Any:
        return np.copy(self, order)

    __copy__ = copy

    def fill(self, value: Any) -> None:
        self[...] = value

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        """Convert to booleans, or to a type that loses nothing. A graph computes only in float64."""
        if self.dtype == dtype and not copy:
            return self
        dtype = np.dtype(dtype)
        if not np.can_cast(self.dtype, dtype) and dtype != np.bool_:
            self._refuse_if_tracing(f"rounds floats to {dtype}. Keep them as float64; np.floor gives whole numbers.")
        return record(operations.cast, self, dtype)

    def __getattr__(self, name: str) -> Any:
        if name in _FUNCTION_METHODS.split():
            return lambda *arguments, **options: getattr(np, name)(self, *arguments, **options)
        if name.startswith("__") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
        self._refuse_if_tracing(f"uses an array's .{name}, which is not read. Use NumPy's arithmetic instead.")
        return getattr(self.concrete, name)

    # The ways in which values could leave the tape.

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        self._refuse_if_tracing(_LEAVES_TAPE)
        return np.array(self.concrete, dtype, copy=copy)

    def __bool__(self) -> bool:
        self._refuse_if_tracing(_BRANCHES)
        return bool(self.concrete)

    def __float__(self) -> float:
        self._refuse_if_tracing(_LEAVES_TAPE)
        return float(self.concrete)

    def __index__(self) -> int:
        self._refuse_if_tracing(_LEAVES_TAPE)
        return operator.index(self.concrete)

    def __reduce__(self) -> tuple[Any, ...]:
        self._refuse_if_tracing(_LEAVES_TAPE)
        return np.array, (self.concrete,)

    def _refuse_if_tracing(self, reason: str) -> None:
        if self.tape.open:
            raise self.tape.refuse(reason)


# Recording. A value may be an array, a number, or nested lists and tuples of those.


def record(
    function: Any,
    *arguments: Any,
    numbers: Container[int] = (),
    sparse: bool = False,
    masked: bool = False,
    tape: OperationTape | None = None,
    **options: Any,
) -> Any:
    """Call a function on the concrete values, write that on the tape, and return its results as traced arrays.

    `numbers` are the positions of the arguments in which integers are values, and not indices or sizes. With `sparse`,
    the zeros of a constant matrix become part of the tape's form. The `tape` is needed only if no argument is traced.
    """
    if tape is None:
        tape = tape_of(arguments)
    result = function(*concrete(arguments), **options)
    if tape is None:
        return result

    encoded = [_encode(tape, argument, position in numbers, sparse) for position, argument in enumerate(arguments)]
    is_sequence = type(result) in (tuple, list)
    if is_sequence:
        arrays = list(result)
    elif result is None:
        arrays = []
    else:
        arrays = [np.asarray(result)]
    if any(array.dtype.char not in _SUPPORTED_DTYPES for array in arrays):
        raise tape.refuse(f"computes in {arrays[0].dtype}. Use float64.")

    keywords = [(name, _encode(tape, value)) for name, value in options.items()]
    gives_booleans = len(arrays) > 0 and arrays[0].dtype.char == "?"
    tape.operations.append(ArrayOperation(function, tuple(encoded), tuple(keywords), gives_booleans))
    tape.lines.append(running_line(tape.file))

    traced = [Traced(tape, array, masked or _is_masked(arguments)) for array in arrays]
    if is_sequence:
        return type(result)(traced)
    return traced[0] if traced else None


def tape_of(value: Any) -> OperationTape | None:
    """Return the open tape of any traced array in the value, or `None` if there is none."""
    if type(value) is Traced:
        return value.tape if value.tape.open else None
    if type(value) in (tuple, list):
        for item in value:
            tape = tape_of(item)
            if tape is not None:
                return tape
    return None


def concrete(value: Any) -> Any:
    """Return the value with each traced array in it replaced by its real values."""
    if type(value) is Traced:
        return value.concrete
    if type(value) in (tuple, list):
        return type(value)(map(concrete, value))
    return value


def as_traced(tape: OperationTape, value: Any) -> Any:
    """Return the value as one traced array on this tape."""
    if type(value) is Traced and value.tape is tape:
        return value
    if isinstance(value, ManyTimes):
        return value.as_traced()
    if tape_of(value) or (type(value) in (tuple, list) and any(isinstance(item, ManyTimes) for item in value)):
        return np.stack([as_traced(tape, item) for item in value])
    return record(np.copy, np.asarray(value), numbers=(0,), tape=tape)


def as_array(value: Any) -> Any:
    """Return the value as a traced array if any part of it is traced, and otherwise as a plain one."""
    tape = tape_of(value)
    return np.asarray(value) if tape is None else as_traced(tape, value)


def full_shape(value: Any) -> tuple[int, ...]:
    """Return the value's shape. That of a masked array is the one that it has under a mask that is all true."""
    return np.shape(concrete(value))


def refuse_function(tape: OperationTape, name: str) -> NoReturn:
    """Raise the refusal for a function that cannot be traced."""
    raise tape.refuse(f"calls {name}, which is not read. {_CURE}")


def _encode(tape: OperationTape, value: Any, is_number: bool = False, sparse: bool = False) -> Encoded:
    """Return an argument as the tape stores it. An array that was kept from an earlier call is a constant."""
    if type(value) is Traced:
        return ("result", value.index) if value.tape is tape else tape.encode_constant(value.concrete, is_number)
    if type(value) in (tuple, list):
        return type(value), *[_encode(tape, item, is_number) for item in value]
    return tape.encode_constant(value, is_number, sparse)


def _is_masked(value: Any) -> bool:
    if type(value) is Traced:
        return value.masked
    return type(value) in (tuple, list) and any(map(_is_masked, value))


def _mask_axis(key_parts: tuple[Any, ...], ndim: int) -> int:
    """Return the first axis on which the one traced mask in a key acts, in an array of `ndim` axes."""
    axis_counts = []
    for part in key_parts:
        if getattr(part, "dtype", None) == np.bool_:
            axis_counts.append(part.ndim)
        else:
            axis_counts.append(0 if part is None or part is ... else 1)
    ellipsis_axes = ndim - sum(axis_counts)

    axis = 0
    for part, count in zip(key_parts, axis_counts, strict=True):
        if tape_of(part):
            break
        axis += ellipsis_axes if part is ... else count
    return axis


def _spread_mask(mask: Array, shape: tuple[int, ...], axis: int, key: Any) -> Array:
    """Return the mask's entry for each entry that the key selects from an array of this shape."""
    trailing_axes = len(shape) - axis - mask.ndim
    return np.broadcast_to(mask.reshape(mask.shape + (1,) * trailing_axes), shape)[key]


# Calls that are not recorded as they are.


def _call_on_concrete(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    return function(*concrete(arguments), **{name: concrete(value) for name, value in options.items()})


def _call_ufunc_with_options(
    tape: OperationTape, ufunc: np.ufunc, inputs: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Call a ufunc without its options, and apply `out` and `where` by an assignment. `x += y` comes this way."""
    (out,) = options.pop("out", (None,))
    where = options.pop("where", True)
    dtype = options.pop("dtype", None)
    leaves_entries_unset = out is None and where is not True
    if options or leaves_entries_unset or dtype not in (None, float, np.float64):
        raise tape.refuse(f"gives {ufunc.__name__} an option that is not read. Leave it out.")

    result = _call_rewrite(tape, ufunc, inputs, {}) if ufunc in REWRITES else ufunc(*inputs)
    if out is None:
        return result
    out[...] = result if where is True else np.where(where, result, out)
    return out


def _call_rewrite(tape: OperationTape, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Call a function's rewrite. `function` may be the name of a ufunc's method, with the ufunc as first argument."""
    if type(function) is str:
        name = f"{arguments[0].__name__}.{function}"
        original = getattr(arguments[0], function)
        original_arguments = arguments[1:]
    else:
        name = function.__name__
        original = function
        original_arguments = arguments
    if function not in REWRITES:
        refuse_function(tape, name)

    try:
        return _matched_to_numpy(REWRITES[function](*arguments, **options), original, original_arguments, options)
    except TypeError:
        if options:
            name += f", with {' and '.join(f'{option}=' for option in options)},"
        raise tape.refuse(f"calls {name} in a form that is not read. {_CURE}") from None


def _matched_to_numpy(result: Any, original: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return a rewrite's result in the type of NumPy's own, or raise a `TypeError` if it would behave otherwise.

    It must have the same shape, and be a view just where NumPy's is. The later comparison of values cannot replace
    this, since it sees only some paths: it cannot tell a sum of booleans from an `or`, if two seldom hold at once.
    """
    if type(result) is not Traced:
        return result
    expected = np.asarray(_call_on_concrete(original, arguments, options))
    same_views = all(
        np.may_share_memory(argument.concrete, result.concrete) == np.may_share_memory(argument.concrete, expected)
        for argument in arguments
        if type(argument) is Traced
    )
    integers_for_floats = result.dtype.kind == "i" and expected.dtype == float
    convertible = result.dtype == expected.dtype or expected.dtype == bool or integers_for_floats
    if result.concrete.shape != expected.shape or not same_views or not convertible:
        raise TypeError
    return result.astype(expected.dtype, copy=False)
