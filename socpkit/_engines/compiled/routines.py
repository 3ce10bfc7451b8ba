"""Build the kernels of a traced model: a time step, its vector-Jacobian product (VJP), and the single terms.

Each of the user's methods is already a graph for one path (`Traces`). To build a kernel, we run the scheme's own `step`
on arrays of symbols, with a model whose methods copy their graphs into a new one. The VJP is that graph, reversed.

A graph holds no numbers. It reads them from one row of a *table*, which has a row for each step. The row starts with
the step's length and the exponential scheme's matrices. Then come the numbers of each method, such as its parameters
and whatever it computed from t. A method that reads t has a set of numbers for each *moment* at which the step calls
it: `START`, `STOP` or `MIDDLE`. So kernels depend only on a model's form, and a model that is solved again or swept
over a parameter is compiled once.

A kernel's inputs are listed in order in each docstring below. y holds the n states, and u the m controls.
"""

import functools
import math
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.tape import MOST_NODES, TOO_LARGE
from socpkit._engines.compiled.traces import MIDDLE, START, STOP, Traces
from socpkit._engines.schemes.base import Scheme, TimeStep
from socpkit._engines.schemes.frozen import frozen_step
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.reverse import vector_jacobian_product

_CACHED_FORMS = 32  # models of different forms whose kernels are kept
_NODES_WITH_VJP = 3  # the nodes of a step and its VJP together, for each node of the step

_BUILD_LOCK = threading.Lock()  # Threads that need the same kernel at once must not each compile it.


class Routine(NamedTuple):
    """A kernel, and the numbers that it reads."""

    kernel: Kernel
    table: Array  # (steps + 1, numbers): the last row serves the final time


class _BuiltKernel(NamedTuple):
    kernel: Kernel
    layout: list[tuple[str, int]]  # the methods and moments whose numbers follow one another in its table


class _GraphBuilder:
    """A graph under construction, and a `model` whose methods write into it. They take a moment in place of t.

    Its arrays hold symbols, and have a last axis of length 1 for the one path that the graph describes.
    """

    def __init__(self, traces: Traces, flow_shape: tuple[int, ...], balance_shape: tuple[int, ...]) -> None:
        self._traces = traces
        self.graph = Graph()
        self.dt: Any = self.graph.leaf("number", 0)
        self._row_length = 1
        self.flow = self._next_numbers(flow_shape)
        self.balance = self._next_numbers(balance_shape)
        self.offsets: dict[tuple[str, int], int] = {}  # where in a row each method's numbers start, for a moment
        methods: Any = {name: functools.partial(self._call, name) for name in traces.by_name}
        self.model = attrs.evolve(traces.model, methods=methods)

    def inputs(self, count: int) -> Array:
        """Return the kernel's next inputs, `(count, 1)`."""
        return np.array(self.graph.inputs(count), dtype=object).reshape(count, 1)

    def point(self, *terms: str) -> Array:
        """Return the next inputs as a point for those terms: y, u, and the sizes if one of them is the jump."""
        sizes = len(self.model.settings.jumps) if "jump" in terms else 0
        return self.inputs(self.model.n + self.model.m + sizes)

    def zero_totals(self) -> Array:
        """Return symbolic zeros for the cost and the k constraints."""
        return np.full((1 + self.model.k, 1), self.dt * 0, dtype=object)

    def term(self, name: str, x: Array) -> Array:
        """Return a method's outputs as a column, or the stacked "running" or "terminal" ones."""
        if name in self.model.methods:
            return self.model.methods[name](START, x).reshape(-1, 1)
        totals = self.zero_totals()
        getattr(self.model, name).add(START, x, totals)
        return totals

    def vjp(self, outputs: Array, x: Array) -> list[Value]:
        """Take a weight for each output as the next inputs, and return the gradient in x of the weighted sum."""
        weights = self.inputs(len(outputs))
        unit = self.dt if self._traces.finite else None
        gradient = vector_jacobian_product(
            self.graph, zip(outputs.flat, weights.flat, strict=True), x[:, 0].tolist(), unit
        )
        # The slope of log y is finite below zero too. This makes the gradient NaN wherever an output is not finite.
        total = outputs.sum()
        return [slope + (total - total) for slope in gradient]

    def _next_numbers(self, shape: tuple[int, ...]) -> Array | None:
        """Return the next entries of the table's row as an array, or `None` if that would be empty."""
        start = self._row_length
        self._row_length += math.prod(shape)
        leaves = [self.graph.leaf("number", position) for position in range(start, self._row_length)]
        return np.array(leaves).reshape(shape) if leaves else None

    def _call(self, name: str, moment: int, x: Array) -> Array:
        """Copy a method's graph into this one, at the point x."""
        trace = self._traces.by_name[name]
        recording = self._traces.recordings[name]
        key = (name, moment if recording.method.reads_time else START)
        if key not in self.offsets:
            self.offsets[key] = self._row_length
            self._row_length += trace.tables[0].shape[1]

        # A number that never changes is read from the method's first set, so that all its calls share that node.
        first_offset = next(offset for (owner, _), offset in self.offsets.items() if owner == name)
        shared = {position: first_offset + position for position, steady in enumerate(trace.steady) if steady}
        values = trace.function.inlined(self.graph, x[:, 0].tolist(), self.offsets[key], shared)
        if _NODES_WITH_VJP * (len(self.graph.nodes) - self._row_length) > MOST_NODES:
            raise Refusal(f"{name} {TOO_LARGE}", recording.line)
        return np.array(values, dtype=object).reshape(*recording.method.shape, 1)


class Routines:
    """The kernels of one traced model on one grid, each built when it is first asked for.

    `flows` and `balances` are the exponential scheme's matrices for each step, or empty.
    """

    def __init__(self, traces: Traces, scheme: Scheme, flows: list[Array], balances: list[Array]) -> None:
        model = traces.model
        self.traces = traces
        self._scheme = scheme
        self._flows = flows
        self._balances = balances
        self._flow_shape = (2 + scheme.kernels, model.n, model.n) if flows else (0,)
        self._balance_shape = balances[0].shape if balances else (0,)
        self._kernels = _kernels_of_form(self._form())
        self._routines: dict[Any, Routine] = {}

    def step(self, frozen: bool = False) -> Routine:
        """Return the kernel from (y, u, ΔW, any extras, totals) to the next y, and the totals plus the step's share.

        If `frozen`, it takes the cheaper step of `schemes/frozen.py`.
        """

        def outputs(builder: _GraphBuilder) -> Iterable[Value]:
            _, next_states, share = self._symbolic_step(builder, frozen)
            totals = builder.inputs(len(share)) + share
            return [*next_states.flat, *totals.flat]

        return self._routine(("step", frozen), outputs)

    def step_vjp(self, frozen: bool = False, sets: int = 1) -> Routine:
        """Return the kernel from (y, u, ΔW, any extras, weights of the next y and the share) to gradients in (y, u).

        Several `sets` of weights follow one another, as do their gradients. They share the work of the step itself.
        """

        def outputs(builder: _GraphBuilder) -> Iterable[Value]:
            x, next_states, share = self._symbolic_step(builder, frozen)
            results = np.vstack([next_states, share])
            for _ in range(sets):
                yield from builder.vjp(results, x)

        return self._routine(("step_vjp", frozen, sets), outputs)

    def term(self, name: str, moment: int = START) -> Routine:
        """Return the kernel from (y, u, and a jump's sizes) to a term's outputs, at that moment of each step."""

        def outputs(builder: _GraphBuilder) -> Iterable[Value]:
            return builder.term(name, builder.point(name)).flat

        return self._routine(("term", name), outputs, moment)

    def terms_vjp(self, *terms: str, moment: int = START) -> Routine:
        """Return the kernel from (y, u, a jump's sizes, the weights of each term in turn) to gradients in (y, u)."""

        def outputs(builder: _GraphBuilder) -> Iterable[Value]:
            x = builder.point(*terms)
            values = np.vstack([builder.term(name, x) for name in terms])
            return builder.vjp(values, x[: builder.model.n + builder.model.m])

        return self._routine(("terms_vjp", *terms), outputs, moment)

    def _form(self) -> tuple[Any, ...]:
        """Return all that the kernels depend on, which leaves out the model's numbers."""
        model = self.traces.model
        methods = tuple(
            (name, trace.function, trace.steady, model.all_methods[name].reads_time)
            for name, trace in self.traces.by_name.items()
        )
        noise = (model.settings.noise_dim, self._scheme.diffusion_pattern.tobytes(), self._scheme.noiseless)
        return type(self._scheme), self._flow_shape, self._balance_shape, model.n, methods, noise, self.traces.finite

    def _symbolic_step(self, builder: _GraphBuilder, frozen: bool) -> tuple[Array, Array, Array]:
        """Run the scheme on new inputs. Return the point x, the next states, and the step's share of the totals."""
        model = builder.model
        scheme = attrs.evolve(self._scheme, model=model)
        time = TimeStep(START, STOP, MIDDLE, builder.dt, builder.flow, builder.balance)
        x = builder.inputs(model.n + model.m)
        dw = builder.inputs(model.d)
        share = builder.zero_totals()
        extras = builder.inputs(scheme.extra_count) if scheme.extra_count else None
        if frozen:
            return x, frozen_step(scheme, time, x, dw, share), share
        return x, scheme.step(time, x, dw, extras, share).next_states, share

    def _routine(
        self, key: tuple[Any, ...], outputs: Callable[[_GraphBuilder], Iterable[Value]], start: int = START
    ) -> Routine:
        """Return a kernel with its table. What it reads at `START` is taken from the moment `start` instead.

        So one kernel of a term serves both ends of a step.
        """
        routine = self._routines.get((key, start))
        if routine is not None:
            return routine
        with _BUILD_LOCK:
            if key not in self._kernels:
                builder = _GraphBuilder(self.traces, self._flow_shape, self._balance_shape)
                function = builder.graph.function(outputs(builder))
                self._kernels[key] = _BuiltKernel(Kernel(function), list(builder.offsets))
        kernel, layout = self._kernels[key]
        table = self._table([(name, start if moment == START else moment) for name, moment in layout])
        routine = Routine(kernel, table)
        self._routines[key, start] = routine
        return routine

    def _table(self, layout: list[tuple[str, int]]) -> Array:
        """Return the table `(steps + 1, numbers)`. If nothing changes with time, its rows share their memory."""
        parts = [self._step_numbers]
        for name, moment in layout:
            tables = self.traces.by_name[name].tables
            if self.traces.recordings[name].method.reads_time:
                parts.append(np.vstack([tables[moment], tables[STOP][-1:]]))
            else:
                parts.append(tables[START])
        rows = max(len(part) for part in parts)
        table = np.hstack([part if len(part) == rows else part.repeat(rows, axis=0) for part in parts])
        return np.broadcast_to(table, (self.traces.clock.steps + 1, table.shape[1]))

    @functools.cached_property
    def _step_numbers(self) -> Array:
        """The start of each row of a table: the step's length, flow and balance. One row serves if all are equal."""
        clock = self.traces.clock
        flow_size = math.prod(self._flow_shape)
        same_flows = all(flow is self._flows[0] for flow in self._flows)
        same_balances = all(balance is self._balances[0] for balance in self._balances)
        all_equal = clock.even and same_flows and same_balances

        rows = np.zeros((1 if all_equal else clock.steps, 1 + flow_size + math.prod(self._balance_shape)))
        rows[:, 0] = clock.lengths[: len(rows)]
        for row, flow in zip(rows, self._flows, strict=False):
            used = flow.ravel()[:flow_size]  # with no noise, the matrices for the noise are left out
            row[1 : 1 + len(used)] = used
        for row, balance in zip(rows, self._balances, strict=False):
            row[1 + flow_size :] = balance.ravel()
        return rows if all_equal else np.vstack([rows, rows[-1:]])


@functools.lru_cache(maxsize=_CACHED_FORMS)
def _kernels_of_form(form: tuple[Any, ...]) -> dict[Any, _BuiltKernel]:
    """Return the cache of kernels that all models of one form share."""
    return {}
