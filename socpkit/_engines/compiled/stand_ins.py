"""Stand-ins for the NumPy and SciPy functions that do not hand their work to traced arrays.

`np.array([y[:, 0], u[:, 0]])` would turn traced arrays into plain numbers, and `np.zeros((len(y), 2))` gives a plain
array in which they cannot be stored. When a method is refused, `recording.py` tries it again through `StandIns`. That
runs a private copy of the user's code, in which such functions give traced arrays.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from socpkit._engines.compiled import operations
from socpkit._engines.compiled.substitution import Substitution
from socpkit._engines.compiled.tape import OperationTape
from socpkit._engines.compiled.traced import as_traced, record, tape_of
from socpkit._engines.compiled.vocabulary import UNDISPATCHED

_BLANK_CONSTRUCTORS = (np.zeros, np.empty)
_CONSTRUCTORS = (*_BLANK_CONSTRUCTORS, np.ones, np.full, np.tile)  # of arrays that a method may go on to fill


class StandIns:
    """A way to run private copies of the user's functions, which call the stand-ins."""

    def __init__(self) -> None:
        self._tape: OperationTape  # that of the current run
        replacements: dict[int, Any] = {id(np.c_): _ColumnStacker()}
        for original in (*UNDISPATCHED, *_CONSTRUCTORS):
            replacements[id(original)] = functools.partial(self._stand_in, original)
        self._substitution = Substitution(replacements)

    def run(self, tape: OperationTape, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function's copy, whose new arrays go on this tape."""
        self._tape = tape
        return self._substitution.run(function, *arguments)

    def _stand_in(self, original: Any, *arguments: Any, **options: Any) -> Any:
        """Act as `original` does, but give a traced array if an argument is traced or the result may be filled."""
        if not self._substitution.active:
            return original(*arguments, **options)
        if tape_of((arguments, tuple(options.values()))):
            return UNDISPATCHED.get(original, original)(*arguments, **options)

        array = original(*arguments, **options)
        has_axis_of_paths = original in _CONSTRUCTORS and self._tape.rows in array.shape
        calling_module = sys._getframe(1).f_globals.get("__name__", "")
        if not has_axis_of_paths or calling_module.startswith("numpy."):  # copied parts of NumPy need plain arrays
            return array
        if original in _BLANK_CONSTRUCTORS:
            return record(operations.zeros, array.shape, array.dtype, tape=self._tape)
        return as_traced(self._tape, array)


class _ColumnStacker:
    """The stand-in for `np.c_`."""

    def __getitem__(self, key: Any) -> Any:
        if tape_of(key) is None:
            return np.c_[key]
        return np.column_stack(key if type(key) is tuple else [key])
