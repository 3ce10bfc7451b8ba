"""Trace one of the user's methods at some times, and build one function that serves for them all.

Each call gives a *form*, which is the method's sequence of operations, and the *numbers* that those read. Mostly all
times share one form, and the function reads that time's numbers from a row of a table. One call then serves all the
times, with a t from `symbolic_time.py`. A method that needs t as a plain number is called again for each time.

An `if` on t gives several forms. The function then computes them all, and selects one. A row of its table is

    [index of the form that holds, numbers of form 0, numbers of form 1, ...].

`traces.py` keeps one `Recording` for each method.
"""

import functools
import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.compiled.expansion import expand
from socpkit._engines.compiled.refusal import Line, Refusal, failing_line
from socpkit._engines.compiled.stand_ins import StandIns
from socpkit._engines.compiled.symbolic_time import TimeDependent
from socpkit._engines.compiled.tape import MOST_NODES, TOO_LARGE, Form, OperationTape
from socpkit._engines.compiled.traced import Traced, as_traced, record
from socpkit._kernels.graph import Function, Graph
from socpkit.problems._introspection import may_test_identity
from socpkit.problems._method import Method


@attrs.define(eq=False, slots=False)
class Recording:
    """All that has been traced of one method."""

    method: Method
    _points: Array  # (inputs, rows): the real values on which it is traced
    _form_indices: dict[Form, int] = attrs.field(factory=dict)
    _functions: list[Function] = attrs.field(factory=list)  # the graph of each form
    _example_numbers: list[list[float]] = attrs.field(factory=list)  # of each form, at the first time that had it
    _by_time: dict[float, tuple[int, list[float] | Array]] = attrs.field(
        factory=dict
    )  # the form's index, and its numbers
    _stand_ins: StandIns | None = None  # once the method has been refused without them

    def trace_at(self, times: Sequence[float]) -> None:
        """Trace the method at any of these times that are new, or raise a `Refusal`."""
        new_times = [t for t in dict.fromkeys(self._distinct(times)) if t not in self._by_time]
        try:
            if len(new_times) > 1 and not may_test_identity(self.method.function):
                self._tape_at(new_times[0])  # This finds most refusals, and whether stand-ins are needed.
                new_times = self._trace_together(new_times)
            for t in new_times:
                tape = self._tape_at(t)
                self._by_time[t] = (self._form_of(tape), tape.numbers)
        except Refusal as refusal:
            line = self.line if refusal.line is None else refusal.line
            raise Refusal(f"{self.method.name} {refusal.reason}", line) from None

    @property
    def function(self) -> Function:
        """The graph from a point and a row of `table` to the outputs. Tracing at more times may change both."""
        return _selecting_function(tuple(self._functions), tuple(map(len, self._example_numbers)))

    def table(self, times: Sequence[float]) -> Array:
        """Return the numbers `(times, numbers)` at traced times. A method that does not read t has one row for all."""
        traced = [self._by_time[t] for t in self._distinct(times)]
        if len(self._functions) == 1:
            return np.array([numbers for _, numbers in traced], dtype=float)

        # The forms that do not hold are computed too, so they get numbers that are valid for them.
        table = np.tile(np.concatenate([[0.0], *self._example_numbers]), (len(traced), 1))
        starts = np.cumsum([1, *map(len, self._example_numbers)])
        for row, (form, numbers) in zip(table, traced, strict=True):
            row[0] = form
            row[starts[form] : starts[form + 1]] = numbers
        return table

    @functools.cached_property
    def line(self) -> Line | None:
        """The first line of the method, if it is written in Python."""
        code = getattr(inspect.unwrap(self.method.function), "__code__", None)
        return None if code is None else (code.co_filename, code.co_firstlineno)

    def _distinct(self, times: Sequence[float]) -> Sequence[float]:
        return times if self.method.reads_time else [0.0]

    def _trace_together(self, times: list[float]) -> list[float]:
        """Trace the method with one call for each group of times that take the same branches. Return those left."""
        left: list[float] = []
        groups = [times]
        while groups:
            group = groups.pop()
            tape = self._run(group)
            if tape.branch_by_time is not None:
                groups.append(list(itertools.compress(group, tape.branch_by_time)))
                groups.append(list(itertools.compress(group, ~tape.branch_by_time)))
            elif tape.refusal is not None:
                left += group
            else:
                form = self._form_of(tape)
                numbers = np.tile(np.array(tape.numbers), (len(group), 1))
                for start, values in tape.numbers_by_time:
                    numbers[:, start : start + len(values)] = values.T
                self._by_time.update((t, (form, row)) for t, row in zip(group, numbers, strict=True))
        return left

    def _tape_at(self, t: float) -> OperationTape:
        """Trace the method at one time, or raise a `Refusal`."""
        tape = self._run([t], symbolic=False)
        if tape.refusal is not None and self._stand_ins is None:  # most models need no stand-ins, and never meet them
            self._stand_ins = StandIns()
            tape = self._run([t], symbolic=False)
        if tape.refusal is not None:
            raise tape.refusal
        return tape

    def _form_of(self, tape: OperationTape) -> int:
        """Return the index of a tape's form. If that is new, build its graph."""
        operations = tuple(tape.operations)
        form = self._form_indices.get(operations)
        if form is None:
            form = self._add_form(operations, tape)
            self._form_indices[operations] = form
        return form

    def _add_form(self, operations: Form, tape: OperationTape) -> int:
        """Build the graph of new operations, and return its index. It may be that of an earlier form."""
        widths = tuple(len(self._points[rows]) for rows in self.method.inputs)
        try:
            new = expand(operations, tape.rows, widths)
        except Refusal as refusal:
            line = None if refusal.position is None else tape.lines[refusal.position]
            raise Refusal(refusal.reason, line) from None
        for form, (old, numbers) in enumerate(zip(self._functions, self._example_numbers, strict=True)):
            if (old.nodes, old.outputs, len(numbers)) == (new.nodes, new.outputs, len(tape.numbers)):
                return form

        self._functions.append(new)
        self._example_numbers.append(tape.numbers)
        if sum(len(function.nodes) for function in self._functions) > MOST_NODES:
            raise Refusal(TOO_LARGE)
        return len(self._functions) - 1

    def _run(self, times: list[float], symbolic: bool = True) -> OperationTape:
        """Call the method on traced arrays, with a `symbolic` t for all these times or a plain one for the first.

        Return the tape, which ends in the value or else holds a refusal.
        """
        method = self.method
        paths = self._points.shape[1]
        tape = OperationTape(paths, None if self.line is None else self.line[0])
        states, *others = [Traced(tape, np.array(self._points[rows].T)) for rows in method.inputs]
        model_times = list(map(method.settings.model_time, times))
        t: Any = TimeDependent(tape, np.array(model_times), model_times) if symbolic else model_times[0]
        arguments = (states,) if method.terminal else (t, states, *others)
        try:
            if self._stand_ins is None:
                value = as_traced(tape, method.function(*arguments))
            else:
                value = as_traced(tape, self._stand_ins.run(tape, method.function, *arguments))
            is_per_path = method.conformed(value.concrete, paths).shape[-1] == paths
            if not is_per_path:
                value = np.broadcast_to(value, (paths, *method.shape))
            record(np.reshape, value, (len(value), -1))
        except Exception as error:
            if tape.refusal is None:
                reason = f"raises {type(error).__name__} when it is traced ({error}). Write it in plain NumPy."
                tape.refusal = Refusal(reason, failing_line(error, tape.file))
        finally:
            tape.open = False
        return tape


@functools.lru_cache(maxsize=64)
def _selecting_function(forms: tuple[Function, ...], number_counts: tuple[int, ...]) -> Function:
    """Return a function that gives the outputs of the form whose index is the table's first number."""
    if len(forms) == 1:
        return forms[0]
    starts = np.cumsum([1, *number_counts]).tolist()
    graph = Graph()
    x = graph.inputs(forms[0].inputs)
    selected = graph.leaf("number", 0)
    outputs = forms[0].inlined(graph, x, starts[0])
    for index in range(1, len(forms)):
        candidates = forms[index].inlined(graph, x, starts[index])
        outputs = [selected.equals(index).where(new, old) for new, old in zip(candidates, outputs, strict=True)]
    return graph.function(outputs)
