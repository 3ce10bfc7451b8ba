"""The kernels of a traced model: a time step, its adjoint, and the gradients of the terms.

They are kept by the model's form, and not its numbers, so a model that is solved again or swept compiles once.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.schemes import Scheme, Span
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.tape import MOST_NODES, TOO_LARGE
from socpkit._engines.compiled.traces import MIDDLE, START, STOP, Traces
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.reverse import pulled_back

_KEPT_FORMS = 32
_WITH_ADJOINT = 3  # the nodes of a step and its adjoint, for each of the step's own


class Routine(NamedTuple):
    kernel: Kernel
    table: Array  # (steps + 1, numbers): the last row serves the final time


class _Sketch:
    """A graph under construction, and a `model` whose methods write into it. They take a moment in place of t."""

    def __init__(self, traces: Traces, flow: tuple[int, ...], balance: tuple[int, ...]) -> None:
        self.graph, self._traces = Graph(), traces
        self.dt: Any = self.graph.leaf("number", 0)
        self._size = 1
        self.flow, self.balance = self._numbers(flow), self._numbers(balance)
        self.starts: dict[tuple[str, int], int] = {}  # where in the table each method's numbers lie, for a moment
        methods: Any = {name: functools.partial(self._called, name) for name in traces.by_name}
        self.model = attrs.evolve(traces.model, methods=methods)

    def _numbers(self, shape: tuple[int, ...]) -> Array | None:
        """The next entries of the table, as an array. `None` if it would be empty."""
        start = self._size
        self._size += math.prod(shape)
        leaves = [self.graph.leaf("number", at) for at in range(start, self._size)]
        return np.array(leaves).reshape(shape) if leaves else None

    def inputs(self, count: int) -> Array:
        return np.array(self.graph.inputs(count), dtype=object).reshape(count, 1)

    def point(self, *terms: str) -> Array:
        return self.inputs(self.model.n + self.model.m + ("jump" in terms) * len(self.model.settings.jumps))

    def zeros(self, count: int) -> Array:
        return np.full((count, 1), self.dt * 0, dtype=object)

    def _called(self, name: str, moment: int, x: Array) -> Array:
        trace, method = self._traces.by_name[name], self._traces.recordings[name].method
        if (key := (name, moment if method.reads_time else START)) not in self.starts:
            self.starts[key], self._size = self._size, self._size + trace.tables[0].shape[1]
        first = next(start for (owner, _), start in self.starts.items() if owner == name)
        shared = {at: first + at for at, steady in enumerate(trace.steady) if steady}
        values = trace.function.inlined(self.graph, x[:, 0].tolist(), self.starts[key], shared)
        if _WITH_ADJOINT * (len(self.graph.nodes) - self._size) > MOST_NODES:
            raise Refusal(f"{name} {TOO_LARGE}", self._traces.recordings[name].line)
        return np.array(values, dtype=object).reshape(*method.shape, 1)

    def term(self, name: str, x: Array) -> Array:
        if name in self.model.methods:
            return self.model.methods[name](START, x).reshape(-1, 1)
        getattr(self.model, name).add(START, x, totals := self.zeros(1 + self.model.k))
        return totals

    def gradients(self, outputs: Array, weights: Iterable[Value], x: Array) -> list[Value]:
        """They are NaN where the model is undefined, though the slope of log y is finite below zero too."""
        unit = self.dt if self._traces.finite else None
        slopes = pulled_back(self.graph, zip(outputs.flat, weights, strict=True), x[:, 0].tolist(), unit)
        total = outputs.sum()
        return [slope + (total - total) for slope in slopes]


class Routines:
    """With `flows` and `balances`, one for each step, the kernels of a step hold those matrices in their tables."""

    def __init__(self, traces: Traces, scheme: Scheme, flows: list[Array], balances: list[Array]) -> None:
        self.traces, self._scheme, self._flows, model = traces, scheme, flows, traces.model
        self._flow = (2 + scheme.kernels, model.n, model.n) if flows else (0,)
        self._balances = balances
        self._balance = balances[0].shape if balances else (0,)
        methods = tuple(
            (name, trace.function, trace.steady, model.all_methods[name].reads_time)
            for name, trace in traces.by_name.items()
        )
        noise = model.settings.noise_dim, scheme.noise_reads.tobytes(), scheme.noiseless
        self._kept, self._ready = (
            _kernels_of((type(scheme).__name__, self._flow, self._balance, model.n, methods, noise, traces.finite)),
            dict[Any, Routine](),
        )

    def step(self, frozen: bool = False) -> Routine:
        """From (y, u, ΔW, any extras, totals) to the next y, and the totals plus the step's running terms."""

        def outputs(sketch: _Sketch) -> Iterable[Value]:
            _, after, running = self._stepped(sketch, frozen)
            return [*after.flat, *(sketch.inputs(len(running)) + running).flat]

        return self._routine(("step", frozen), outputs)

    def adjoint(self, frozen: bool = False, sets: int = 1) -> Routine:
        """From (y, u, ΔW, any extras) and the weights of the next y and of the totals, to the slopes in (y, u).

        Several `sets` of weights follow one another, as do their slopes. They share the work of the step itself.
        """

        def outputs(sketch: _Sketch) -> Iterable[Value]:
            x, after, running = self._stepped(sketch, frozen)
            results = np.vstack([after, running])
            for _ in range(sets):
                yield from sketch.gradients(results, sketch.inputs(len(results)).flat, x)

        return self._routine(("adjoint", frozen, sets), outputs)

    def term(self, name: str, moment: int = START) -> Routine:
        """From (y, u), and a jump's sizes, to the term's outputs."""
        return self._routine(("term", name), lambda sketch: sketch.term(name, sketch.point(name)).flat, moment)

    def pull(self, *terms: str, moment: int = START) -> Routine:
        """From (y, u), a jump's sizes, and the weights of each term in turn, to the slopes in (y, u)."""

        def outputs(sketch: _Sketch) -> Iterable[Value]:
            x = sketch.point(*terms)
            values = np.vstack([sketch.term(name, x) for name in terms])
            return sketch.gradients(values, sketch.inputs(len(values)).flat, x[: sketch.model.n + sketch.model.m])

        return self._routine(("pull", *terms), outputs, moment)

    def _stepped(self, sketch: _Sketch, frozen: bool) -> tuple[Array, Array, Array]:
        model = sketch.model
        scheme = attrs.evolve(self._scheme, model=model)
        span = Span(START, STOP, MIDDLE, sketch.dt, sketch.flow, sketch.balance)
        x, dw, running = sketch.inputs(model.n + model.m), sketch.inputs(model.d), sketch.zeros(1 + model.k)
        extras = sketch.inputs(scheme.extras) if scheme.extras else None
        if not frozen:
            return x, scheme.step(span, x, dw, extras, running)[0], running
        _, corrected, mean, shaken = scheme.frozen(span, x)
        shock = model.shock(model.diffusion(*shaken), dw)
        scheme.add_running(span, x, np.vstack([corrected[: model.n] + shock, x[model.n :]]), running)
        return x, mean[: model.n] + shock, running

    def _routine(
        self, key: tuple[Any, ...], outputs: Callable[[_Sketch], Iterable[Value]], first: int = START
    ) -> Routine:
        """The kernel's start is read at the moment `first`, so that one kernel serves either end of a step."""
        if (key, first) not in self._ready:
            if key not in self._kept:
                sketch = _Sketch(self.traces, self._flow, self._balance)
                function = sketch.graph.function(outputs(sketch))
                # What runs once in a pass would never repay its compiling.
                self._kept[key] = Kernel(function, native="terminal" not in key), list(sketch.starts)
            kernel, layout = self._kept[key]
            self._ready[key, first] = Routine(kernel, self._table([(name, moment or first) for name, moment in layout]))
        return self._ready[key, first]

    @functools.cached_property
    def _of_steps(self) -> Array:
        """What opens each row of a table: the step's length, flow and balance. One row, if all are the same."""
        clock, size = self.traces.clock, math.prod(self._flow)
        same = clock.even and all(each is own[0] for own in (self._flows, self._balances) for each in own)
        rows = np.zeros((1 if same else clock.steps, 1 + size + math.prod(self._balance)))
        rows[:, 0] = clock.lengths[: len(rows)]
        for row, flow in zip(rows, self._flows, strict=False):
            used = flow.ravel()[:size]  # with no noise, the kernels are left out
            row[1 : 1 + len(used)] = used
        for row, balance in zip(rows, self._balances, strict=False):
            row[1 + size :] = balance.ravel()
        return rows if same else np.vstack([rows, rows[-1:]])

    def _table(self, layout: list[tuple[str, int]]) -> Array:
        clock, parts = self.traces.clock, [self._of_steps]
        for name, moment in layout:
            tables = self.traces.by_name[name].tables
            timed = self.traces.recordings[name].method.reads_time
            parts.append(np.vstack([tables[moment], tables[STOP][-1:]]) if timed else tables[START])
        rows = max(map(len, parts))
        table = np.hstack([part if len(part) == rows else part.repeat(rows, axis=0) for part in parts])
        return np.broadcast_to(table, (clock.steps + 1, table.shape[1]))


@functools.lru_cache(maxsize=_KEPT_FORMS)
def _kernels_of(form: tuple[Any, ...]) -> dict[Any, tuple[Kernel, list[tuple[str, int]]]]:
    return {}
