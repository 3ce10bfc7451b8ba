"""The array that a method is given in place of the states: it computes as NumPy does, and writes each step down."""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from socpkit._core.types import Array
from socpkit._engines.compiled.elementwise import RULES
from socpkit._engines.compiled.refusal import running_line
from socpkit._engines.compiled.tape import Tape

# How each function that takes a `Traced` is written in those that the tape knows. `vocabulary` fills it.
REWRITES: dict[Any, Callable[..., Any]] = {}

_METHODS = (
    "all any clip cumprod cumsum diagonal dot max mean min prod ravel repeat round squeeze std sum swapaxes take "
    "trace var"
)
_BRANCHES = "branches on the values of the states or the controls. Use np.where, np.maximum or a mask in place of `if`."
_CURE = 'Write it with the functions under "What is read", in docs/engines.md.'
_MAYBE_VIEW = (
    "writes to an array that has been flattened, or to the flat one. Whether the other sees that depends on their "
    "layout in memory. Fill the array in one shape, and reshape it afterwards."
)
_LEAVES = (
    "turns the states or the controls into plain numbers, for an index, for compiled code, or to store them in an "
    "array made elsewhere. Use np.interp for a table, np.zeros((len(y), ...)) for an array to fill, A @ y.T for "
    "A.dot(y.T), np.max([a, b], axis=0) for np.maximum.reduce([a, b]), and NumPy's own functions for the rest."
)


class Traced(NDArrayOperatorsMixin):
    """`shadow` holds values on a few real paths, and so has the true shape and type.

    What a mask picks is `picked`: it stands for all the entries, as if the mask were true, until it is written back.
    Once its tape is closed, it is only its shadow.
    """

    __slots__ = ("index", "picked", "shadow", "tape")

    def __init__(self, tape: Tape, shadow: Array, picked: bool = False) -> None:
        self.tape, self.shadow, self.picked, self.index = tape, shadow, picked, tape.results
        tape.results += 1

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.ndarray  # so that isinstance sends the method the way that it goes with real arrays

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if (tape := tape_of((inputs, options.get("out", ())))) is None:
            return getattr(ufunc, method)(*shadows(inputs), **{name: shadows(each) for name, each in options.items()})
        if method == "__call__" and ufunc in RULES and ufunc not in REWRITES and not options:
            return record(ufunc, *inputs, numbers=range(len(inputs)), sparse=ufunc is np.multiply)
        if method != "__call__" or (ufunc not in RULES and ufunc not in REWRITES):
            return _rewritten(tape, method if method != "__call__" else ufunc, (ufunc, *inputs), options)
        (out,), where = options.pop("out", (None,)), options.pop("where", True)
        if (
            options.pop("dtype", None) not in (None, float, np.float64)
            or options
            or (out is None and where is not True)
        ):
            raise tape.refuse(f"gives {ufunc.__name__} an option that is not read. Leave it out.")
        result = _rewritten(tape, ufunc, inputs, {}) if ufunc in REWRITES else ufunc(*inputs)
        if out is not None:
            out[...] = result if where is True else np.where(where, result, out)
        return result if out is None else out

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: dict[str, Any]) -> Any:
        if (tape := tape_of((arguments, tuple(options.values())))) is None:
            return function(*shadows(arguments), **{name: shadows(each) for name, each in options.items()})
        return _rewritten(tape, function, arguments, options)

    def __getitem__(self, key: Any) -> Any:
        return record(operator.getitem, self, self._key(key), picked=tape_of(key) is not None)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.tape.open:
            self.shadow[key] = value
            return
        if any(np.may_share_memory(self.shadow, other) for other in self.tape.maybe_shared):
            raise self.tape.refuse(_MAYBE_VIEW)
        whole, masks = self._key(key), [part for part in (key if type(key) is tuple else (key,)) if tape_of(part)]
        if self.dtype != float and np.result_type(np.asarray(shadows(value)), self.dtype) != self.dtype:
            raise self.tape.refuse("stores floats in an array of integers or truths. Make that an array of floats.")
        if len(masks) > 1 or (_is_picked(value) and not (masks or self.picked)):
            raise self.tape.refuse("pairs the entries of different masks. Use np.where.")
        if masks:
            chosen = record(_spread_mask, masks[0], self.shadow.shape, _mask_axis(key, self.ndim), whole)
            value = np.where(chosen, value, self[whole])
        record(operator.setitem, self, whole, value, numbers=(2,))

    def _key(self, key: Any) -> Any:
        """With every mask true."""
        if type(key) is tuple:
            return tuple(map(self._key, key))
        if tape_of(key) is None:
            return key
        if type(key) is not Traced or key.dtype != bool:
            raise self.tape.refuse(_LEAVES)
        return np.ones(key.shadow.shape, dtype=bool)

    def _real(self, reason: str) -> Array:
        if self.tape.open:
            raise self.tape.refuse(reason)
        return self.shadow

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._real("counts what a mask picks. Use np.where.") if self.picked else self.shadow).shape

    @property
    def T(self) -> Any:
        return np.transpose(self)

    ndim = property(lambda self: self.shadow.ndim)
    dtype = property(lambda self: self.shadow.dtype)
    size = property(lambda self: int(np.prod(self.shape)))
    real = property(lambda self: self)
    mT = property(lambda self: np.swapaxes(self, -1, -2))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return (self[at] for at in range(len(self)))

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **options)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self, order: Any = "C") -> Any:
        return np.copy(np.ravel(self, order))

    def copy(self, order: Any = "C") -> Any:
        return np.copy(self, order)

    def fill(self, value: Any) -> None:
        self[...] = value

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if self.dtype == dtype and not copy:
            return self
        if not np.can_cast(self.dtype, dtype) and np.dtype(dtype) != bool:
            self._real(f"rounds floats to {np.dtype(dtype)}. Keep them as float64; np.floor gives whole numbers.")
        return record(converted, self, np.dtype(dtype))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._real(_LEAVES), dtype, copy=copy)

    def __bool__(self) -> bool:
        return bool(self._real(_BRANCHES))

    def __float__(self) -> float:
        return float(self._real(_LEAVES))

    def __index__(self) -> int:
        return operator.index(self._real(_LEAVES))

    def __repr__(self) -> str:
        return repr(self.shadow)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.array, (self._real(_LEAVES),)

    __copy__ = copy

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS.split():
            return lambda *arguments, **options: getattr(np, name)(self, *arguments, **options)
        if name.startswith("__") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
        return getattr(self._real(f"uses an array's .{name}, which is not read. Use NumPy's arithmetic instead."), name)


def blank(shape: Any, dtype: np.dtype) -> Array:
    return np.zeros(shape, dtype)


def converted(array: Array, dtype: np.dtype) -> Array:
    return array.astype(dtype)


def _mask_axis(key: Any, ndim: int) -> int:
    """The first axis that the one mask in a key acts on."""
    parts = key if type(key) is tuple else (key,)
    widths = [
        part.ndim if getattr(part, "dtype", None) == np.bool_ else int(part is not None and part is not ...)
        for part in parts
    ]
    widths = [ndim - sum(widths) if part is ... else width for part, width in zip(parts, widths, strict=True)]
    return sum(widths[: next(at for at, part in enumerate(parts) if tape_of(part))])


def _spread_mask(mask: Array, shape: tuple[int, ...], axis: int, key: Any) -> Array:
    """The mask's entry for each entry that the key picks."""
    return np.broadcast_to(mask.reshape(mask.shape + (1,) * (len(shape) - axis - mask.ndim)), shape)[key]


def _rewritten(tape: Tape, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """`function` may be the name of a ufunc's method, with the ufunc as the first argument."""
    real, given = (getattr(arguments[0], function), arguments[1:]) if type(function) is str else (function, arguments)
    name = f"{arguments[0].__name__}.{function}" if type(function) is str else function.__name__
    if function not in REWRITES:
        unknown(tape, name)
    try:
        return _like_numpy(REWRITES[function](*arguments, **options), real, given, options)
    except TypeError:
        named = f", with {' and '.join(f'{option}=' for option in options)}," * bool(options)
        raise tape.refuse(f"calls {name}{named} in a form that is not read. {_CURE}") from None


def _like_numpy(result: Any, real: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """The result of a rewrite, if it has the type and the shape of NumPy's own, and is a view just where that is.

    A check of values sees only some paths: it cannot tell a sum of truths from an `or`, if two seldom hold at once.
    """
    if type(result) is not Traced:
        return result
    theirs = np.asarray(real(*shadows(arguments), **{name: shadows(each) for name, each in options.items()}))
    views = [
        np.may_share_memory(each.shadow, result.shadow) == np.may_share_memory(each.shadow, theirs)
        for each in arguments
        if type(each) is Traced
    ]
    if result.shadow.shape != theirs.shape or not all(views):
        raise TypeError
    if result.dtype != theirs.dtype and theirs.dtype != bool and (result.dtype.kind, theirs.dtype) != ("i", float):
        raise TypeError
    return result.astype(theirs.dtype, copy=False)


def unknown(tape: Tape, name: str) -> NoReturn:
    raise tape.refuse(f"calls {name}, which is not read. {_CURE}")


def tape_of(value: Any) -> Tape | None:
    """The open tape of any array in it."""
    if type(value) is Traced:
        return value.tape if value.tape.open else None
    return next(filter(None, map(tape_of, value)), None) if type(value) in (tuple, list) else None


def _is_picked(value: Any) -> bool:
    return value.picked if type(value) is Traced else type(value) in (tuple, list) and any(map(_is_picked, value))


def shadows(value: Any) -> Any:
    if type(value) is Traced:
        return value.shadow
    return type(value)(map(shadows, value)) if type(value) in (tuple, list) else value


def lifted(tape: Tape, value: Any) -> Any:
    """A `Traced`, from a number, an array, or lists of any of those."""
    if type(value) is Traced and value.tape is tape:
        return value
    if tape_of(value):
        return np.stack([lifted(tape, part) for part in value])
    return record(np.copy, np.asarray(value), numbers=(0,), tape=tape)


def _encoded(tape: Tape, value: Any, number: bool = False, sparse: bool = False) -> tuple[Any, ...]:
    if type(value) is Traced:
        return ("result", value.index) if value.tape is tape else tape.encoded(value.shadow, number)
    if type(value) in (tuple, list):
        return type(value), *[_encoded(tape, part, number) for part in value]
    return tape.encoded(value, number, sparse)


def record(
    function: Any,
    *arguments: Any,
    numbers: Any = (),
    sparse: bool = False,
    picked: bool = False,
    tape: Tape | None = None,
    **options: Any,
) -> Any:
    """Call a function on the shadows, and write that down. The arguments at the positions `numbers` are values."""
    tape = tape or tape_of(arguments)
    result = function(*shadows(arguments), **options)
    if tape is None:
        return result
    many = type(result) in (tuple, list)
    encoded = tuple([_encoded(tape, each, at in numbers, sparse) for at, each in enumerate(arguments)])
    parts = list(result) if many else [] if result is None else [np.asarray(result)]
    if any(part.dtype.char not in "d?lq" for part in parts):
        raise tape.refuse(f"computes in {parts[0].dtype}. Use float64.")
    keywords = tuple([(name, _encoded(tape, each)) for name, each in options.items()])
    tape.steps.append((function, encoded, keywords, bool(parts) and parts[0].dtype.char == "?"))
    tape.lines.append(running_line(tape.file))
    traced = [Traced(tape, part, picked or _is_picked(arguments)) for part in parts]
    return type(result)(traced) if many else traced[0] if traced else None
