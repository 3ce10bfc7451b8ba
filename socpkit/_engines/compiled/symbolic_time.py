"""The number that a method is given in place of t, so that one call traces it at many times.

A `TimeDependent` value holds one number, or one small array, for each of those times. Arithmetic on it and look-ups in
a `Table` are done for all the times at once. Where it meets the states or the controls, it joins the tape as numbers
that differ from time to time, and so becomes an input of the one kernel.

Some uses need a single value. An `if` that goes both ways *splits* the times, and each group is traced again. Any other
such use, as in `prices[int(t)]` or `math.sin(t)`, sends the method back to being traced once for each time.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from socpkit._core.types import Array
from socpkit._engines.compiled.tape import OperationTape
from socpkit._engines.compiled.traced import record, tape_of
from socpkit._tables.time_in_step import ManyTimes, TimeInStep

_LARGEST_SAFE_INTEGER = 2**31  # The product of two of these fits in NumPy's integers. Python's never overflow.
_UNLIKE_PYTHON_ON_BOOLEANS = (np.add, np.subtract, np.negative, np.invert)
_ELEMENTWISE_FUNCTIONS = (np.where, np.clip)


class TimeDependent(NDArrayOperatorsMixin, ManyTimes):
    """A value at each of several times. A method may keep one, which acts as its first value after the call."""

    def __init__(self, tape: OperationTape, values: Array, times: Sequence[float] | None = None) -> None:
        """`values` has the times along its last axis. `times` is given only for t itself, and not for its functions."""
        self._tape = tape
        self._values = values
        self._times = times

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._first)  # so that isinstance sends the method the way that it goes with a real time

    @property
    def _first(self) -> Any:
        first = self._values[..., 0]
        return first.item() if first.ndim == 0 else first.copy()

    def as_traced(self) -> Any:
        """Return this as a traced array, whose numbers on the tape differ from time to time."""
        tape = self._tape
        start = len(tape.numbers)
        traced = record(np.copy, np.asarray(self._first), numbers=(0,), tape=tape)
        columns = self._values.reshape(-1, self._values.shape[-1])
        if len(tape.numbers) != start + len(columns):  # The tape took it for one row repeated for every path.
            self._give_up()
        tape.numbers_by_time.append((start, columns))
        return traced

    def looked_up(self, table: Callable[[Any], Any]) -> Any:
        if not self._tape.open or self._values.ndim > 1:
            return table(self._single())
        values = np.array(table(self._values))
        for position, t in enumerate(self._times or ()):
            if type(t) is TimeInStep:
                values[position] = table(t)
        return TimeDependent(self._tape, values.T)

    # NumPy's hooks, through which Python's operators come too.

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        function = getattr(ufunc, method)
        is_augmented = len(options) == 1 and "out" in options and options["out"][0] is self
        if is_augmented and self._values.ndim == 1:  # `x += y` makes a new number.
            options = {}
        if any(isinstance(each, ManyTimes) for each in options.get("out", ())):
            self._give_up()
        if not self._tape.open or tape_of((inputs, options.get("out", ()))):
            return function(*self._replaced(inputs), **options)
        if method != "__call__" or options or ufunc.signature or ufunc.nout > 1:
            self._give_up()

        operands = self._operands(inputs)
        kinds = {operand.dtype.kind for operand in operands}
        if (kinds == {"b"} and ufunc in _UNLIKE_PYTHON_ON_BOOLEANS) or (ufunc is np.power and "f" not in kinds):
            self._give_up()
        return self._result(ufunc(*operands))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: dict[str, Any]) -> Any:
        if not self._tape.open or tape_of((arguments, tuple(options.values()))):
            return function(*self._replaced(arguments), **{key: self._replaced(each) for key, each in options.items()})
        if function in _ELEMENTWISE_FUNCTIONS and len(arguments) == 3 and not options:
            return self._result(function(*self._operands(arguments)))
        if function is np.interp and arguments[0] is self and not any(each is self for each in arguments[1:]):
            return self._result(np.interp(self._values, *arguments[1:], **options))
        self._give_up()

    def __getitem__(self, key: Any) -> Any:
        if self._values.ndim == 1 or not isinstance(key, int | slice) or isinstance(key, ManyTimes):
            return self._single()[key]
        return TimeDependent(self._tape, self._values[key])

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self._first)))

    # The uses that need a single value.

    def __bool__(self) -> bool:
        if not self._tape.open or self._values.ndim > 1:
            return bool(self._single())
        is_true = self._values != 0
        if is_true.any() and not is_true.all():
            if self._tape.refusal is None:
                self._tape.branch_by_time = is_true
            self._give_up()
        return bool(is_true[0])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._single(), dtype)

    def __float__(self) -> float:
        return float(self._single())

    def __int__(self) -> int:
        return int(self._single())

    def __index__(self) -> int:
        return self._single().__index__()

    def __round__(self, digits: int | None = None) -> Any:
        return round(self._single(), digits)

    def __len__(self) -> int:
        return len(self._single())

    def __hash__(self) -> int:
        return hash(self._single())

    def __repr__(self) -> str:
        return repr(self._single())

    def __format__(self, specification: str) -> str:
        return format(self._single(), specification)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.ndarray.item, (np.asarray(self._single()),)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._single(), name)

    def _single(self) -> Any:
        """Return the one value that this stands for, which it has only once the call has ended."""
        if self._tape.open:
            self._give_up()
        return self._first

    def _give_up(self) -> NoReturn:
        raise self._tape.refuse("needs t as a plain number.")

    def _replaced(self, value: Any) -> Any:
        """Return an argument with each value of this class as a traced array, or as a plain one after its call."""
        if type(value) is TimeDependent:
            return value.as_traced() if value._tape.open else value._first
        if type(value) in (tuple, list):
            return type(value)(map(self._replaced, value))
        return value

    def _operands(self, arguments: Sequence[Any]) -> list[Array]:
        """Return the arguments of an elementwise function as arrays, with a last axis for the times."""
        operands = []
        for argument in arguments:
            if type(argument) is TimeDependent and argument._tape is self._tape:
                operands.append(argument._values)
            elif type(argument) in (bool, int, float, np.ndarray) or isinstance(argument, np.generic):
                operands.append(np.asarray(argument)[..., None])
            else:
                self._give_up()
        if any(operand.dtype.char not in "d?lq" for operand in operands):
            self._give_up()
        return operands

    def _result(self, values: Array) -> "TimeDependent":
        """Return a function's values, unless Python's own numbers might have given others, or have raised an error."""
        is_safe = np.abs(values) < _LARGEST_SAFE_INTEGER if values.dtype.kind == "i" else np.isfinite(values)
        if not is_safe.all():
            self._give_up()
        return TimeDependent(self._tape, values)
