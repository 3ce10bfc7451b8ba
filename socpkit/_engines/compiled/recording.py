"""Run one of the user's methods on traced arrays, at some times, and find one function that serves for them all."""

import functools
import inspect
from collections.abc import Sequence

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.compiled.expansion import expanded
from socpkit._engines.compiled.refusal import Line, Refusal, failing_line
from socpkit._engines.compiled.stand_ins import StandIns
from socpkit._engines.compiled.tape import MOST_NODES, TOO_LARGE, Program, Tape
from socpkit._engines.compiled.traced import Traced, lifted, record
from socpkit._kernels.graph import Function, Graph
from socpkit.problems._method import Method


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
    _stand_ins: StandIns | None = None  # once the method has been refused without them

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
        if tape.refusal and self._stand_ins is None:  # most models need no stand-ins, and never meet them
            self._stand_ins = StandIns()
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

    def _taped(self, t: float) -> Tape:
        method, rows = self.method, self._points.shape[1]
        tape = Tape(rows, self.line and self.line[0])
        y, *others = [Traced(tape, np.array(self._points[part].T)) for part in method.inputs]
        arguments = (y,) if method.terminal else (t, y, *others)
        call = functools.partial(self._stand_ins.run, tape, method.function) if self._stand_ins else method.function
        try:
            value = lifted(tape, call(*arguments))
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
