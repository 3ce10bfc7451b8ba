"""Run one of the user's methods on traced arrays, at some times, and find one function that serves for them all."""

import contextlib
import functools
import inspect
import sys
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import special

from socpkit._core.types import Array
from socpkit._engines.compiled.expansion import expanded
from socpkit._engines.compiled.refusal import Line, Refusal, failing_line
from socpkit._engines.compiled.tape import MOST_NODES, TOO_LARGE, Program, Tape
from socpkit._engines.compiled.traced import Traced, blank, lifted, record, tape_of
from socpkit._engines.compiled.vocabulary import UNDISPATCHED
from socpkit._kernels.graph import Function, Graph
from socpkit.problems._method import Method

_MAKERS = (np.zeros, np.empty, np.ones, np.full, np.tile)  # of arrays that a method may go on to fill
_LIBRARIES = ("numpy.", "scipy.", f"{__package__}.")  # whose own arrays are left alone
_STANDING_IN = threading.RLock()


@attrs.define(eq=False, slots=False)
class Recording:
    """A method may take several forms over time, by an `if` on t. Each has its own stretch of the table.

    With several, the table's first number says which of them holds.
    """

    method: Method
    _points: Array  # (inputs, rows), for the shadows
    _forms: dict[Program, int] = attrs.field(factory=dict)
    _functions: list[Function] = attrs.field(factory=list)
    _examples: list[list[float]] = attrs.field(factory=list)  # each form's numbers at some time
    _found: dict[float, tuple[int, list[float]]] = attrs.field(factory=dict)
    _refused_in: set[str | None] = attrs.field(factory=set)  # the files whose imported names get stand-ins

    def read(self, times: Sequence[float]) -> None:
        for t in times if self.method.reads_time else [0.0]:
            if t not in self._found:
                try:
                    self._found[t] = self._form_at(t)
                except Refusal as refusal:
                    raise Refusal(f"{self.method.name} {refusal.reason}", refusal.line or self.line) from None

    @property
    def function(self) -> Function:
        """Of the point, and of a row of `table`. Both hold until more times are read."""
        return _either(tuple(self._functions), tuple(map(len, self._examples)))

    def table(self, times: Sequence[float]) -> Array:
        """`(times, numbers)`, or one row for them all."""
        found = [self._found[t] for t in (times if self.method.reads_time else [0.0])]
        if len(self._forms) == 1:
            return np.array([numbers for _, numbers in found], dtype=float)
        table = np.tile(np.concatenate([[0.0], *self._examples]), (len(found), 1))
        starts = np.cumsum([1, *map(len, self._examples)])
        for row, (form, numbers) in zip(table, found, strict=True):
            row[0], row[starts[form] : starts[form + 1]] = form, numbers
        return table

    @functools.cached_property
    def line(self) -> Line | None:
        code = getattr(inspect.unwrap(self.method.function), "__code__", None)
        return code and (code.co_filename, code.co_firstlineno)

    def _form_at(self, t: float) -> tuple[int, list[float]]:
        tape = self._taped(t)
        # Most models need no stand-ins, and never meet them.
        while tape.refusal and (file := tape.refusal.line and tape.refusal.line[0]) not in self._refused_in:
            self._refused_in.add(file)
            tape = self._taped(t)
        if tape.refusal:
            raise tape.refusal
        program = tuple(tape.steps)
        if (form := self._forms.get(program)) is None:
            try:
                widths = tuple(len(self._points[part]) for part in self.method.inputs)
                self._functions.append(expanded(program, tape.rows, widths))
            except Refusal as refusal:
                raise Refusal(refusal.reason, None if refusal.step is None else tape.lines[refusal.step]) from None
            if sum(len(function.nodes) for function in self._functions) > MOST_NODES:
                raise Refusal(TOO_LARGE)
            form = self._forms[program] = len(self._forms)
            self._examples.append(tape.numbers)
        return form, tape.numbers

    def _spaces(self) -> list[dict[str, Any]]:
        """The globals of the method, and of the helpers that it has been refused in."""
        spaces = [getattr(inspect.unwrap(self.method.function), "__globals__", {})]
        if files := self._refused_in - {None, self.line and self.line[0]}:
            modules = [vars(each) for each in list(sys.modules.values()) if type(each) is types.ModuleType]
            spaces += [space for space in modules if space.get("__file__") in files]
        return spaces

    def _taped(self, t: float) -> Tape:
        method, rows = self.method, self._points.shape[1]
        tape = Tape(rows, self.line and self.line[0])
        y, *others = [Traced(tape, np.array(self._points[part].T)) for part in method.inputs]
        try:
            with _stand_ins(tape, self._spaces()) if self._refused_in else contextlib.nullcontext():
                value = lifted(tape, method.function(y) if method.terminal else method.function(t, y, *others))
            per_path = method.conformed(value.shadow, rows).shape[-1] == rows
            value = value if per_path else np.broadcast_to(value, (rows, *method.shape))
            record(np.reshape, value, (len(value), -1))
        except Exception as error:
            reason = f"raises {type(error).__name__} when it is traced ({error}). Write it in plain NumPy."
            tape.refusal = tape.refusal or Refusal(reason, failing_line(error, tape.file))
        finally:
            tape.open = False
        return tape


@functools.lru_cache(maxsize=64)
def _either(forms: tuple[Function, ...], sizes: tuple[int, ...]) -> Function:
    if len(forms) == 1:
        return forms[0]
    graph, starts = Graph(), np.cumsum([1, *sizes]).tolist()
    x, which = graph.inputs(forms[0].inputs), graph.leaf("number", 0)
    outputs = forms[0].inlined(graph, x, 1)
    for at, form in enumerate(forms[1:], 1):
        own = form.inlined(graph, x, starts[at])
        outputs = [which.equals(at).where(new, old) for new, old in zip(own, outputs, strict=True)]
    return graph.function(outputs)


@contextlib.contextmanager
def _stand_ins(tape: Tape, own: list[dict[str, Any]]) -> Iterator[None]:
    """NumPy has no hook for `np.array` or `np.zeros`, so their names are rebound while the method runs.

    For other threads, and for calls that do not concern the paths, the stand-ins only pass the call on.
    """
    originals = {id(each): each for each in (*UNDISPATCHED, *_MAKERS, np.c_)}
    spaces = vars(np), vars(special), *own
    with _STANDING_IN:
        places = [
            (space, name, each) for space in spaces for name, each in list(space.items()) if id(each) in originals
        ]
        try:
            for space, name, original in places:
                space[name] = _stand_in(tape, original) if callable(original) else _Columns(original)
            yield
        finally:
            for space, name, original in places:
                space[name] = original


@attrs.frozen
class _Columns:
    """Stands in for `np.c_`."""

    _original: Any

    def __getitem__(self, key: Any) -> Any:
        return np.column_stack(key if type(key) is tuple else [key]) if tape_of(key) else self._original[key]


def _stand_in(tape: Tape, original: Any) -> Callable[..., Any]:
    thread = threading.get_ident()

    def call(*arguments: Any, **options: Any) -> Any:
        if not tape.open or threading.get_ident() != thread:
            return original(*arguments, **options)
        if tape_of((arguments, tuple(options.values()))):
            return UNDISPATCHED.get(original, original)(*arguments, **options)
        made = original(*arguments, **options)
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if original not in _MAKERS or tape.rows not in made.shape or f"{caller}.".startswith(_LIBRARIES):
            return made
        return record(blank, made.shape, made.dtype, tape=tape) if original in _MAKERS[:2] else lifted(tape, made)

    return call
