"""What a traced method calls in place of the NumPy and SciPy functions that do not hand their work to our arrays."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from socpkit._engines.compiled.substitution import Substitution
from socpkit._engines.compiled.tape import Tape
from socpkit._engines.compiled.traced import blank, lifted, record, tape_of
from socpkit._engines.compiled.vocabulary import UNDISPATCHED

_BLANKS = (np.zeros, np.empty)
_MAKERS = (*_BLANKS, np.ones, np.full, np.tile)  # of arrays that a method may go on to fill


class StandIns:
    """Runs private copies of the user's functions, which call the stand-ins."""

    def __init__(self) -> None:
        self._tape: Tape
        replacements: dict[int, Any] = {
            id(original): functools.partial(self._stand_in, original) for original in (*UNDISPATCHED, *_MAKERS)
        }
        self._substitution = Substitution(replacements | {id(np.c_): _Columns()})

    def run(self, tape: Tape, function: Callable[..., Any], *arguments: Any) -> Any:
        self._tape = tape
        return self._substitution.run(function, *arguments)

    def _stand_in(self, original: Any, *arguments: Any, **options: Any) -> Any:
        """Calls that do not concern the paths are only passed on."""
        if not self._substitution.active:
            return original(*arguments, **options)
        tape = self._tape
        if tape_of((arguments, tuple(options.values()))):
            return UNDISPATCHED.get(original, original)(*arguments, **options)
        made = original(*arguments, **options)
        for_numpy_itself = sys._getframe(1).f_globals.get("__name__", "").startswith("numpy.")
        if original not in _MAKERS or tape.rows not in made.shape or for_numpy_itself:
            return made
        return record(blank, made.shape, made.dtype, tape=tape) if original in _BLANKS else lifted(tape, made)


class _Columns:
    """Stands in for `np.c_`."""

    def __getitem__(self, key: Any) -> Any:
        return np.column_stack(key if type(key) is tuple else [key]) if tape_of(key) else np.c_[key]
