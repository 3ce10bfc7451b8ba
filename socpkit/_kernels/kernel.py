"""Run a function's graph over many rows: as machine code where that is possible, and otherwise node by node in NumPy.

The function maps one *row* of inputs, and a *table* of numbers that all rows share, to a row of outputs. An *entry* is
one number of a row, and arrays are `(entries, rows)`. Machine code takes the rows a *tile* at a time, which is as many
as stay in the cache. It does no checks of its own, so `Kernel` checks each array's type and shape first.
The caller must pass outputs that may be written to. A large graph is cut into *stages*, each one loop over the tile.

The code gets the address of the field in which NumPy keeps each array's data pointer. In CPython that is `id(array)`
plus a fixed offset, which is far quicker to compute than `array.ctypes.data`.
"""

import functools
import math
import struct
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkit._core.cores import run_on_cores, thread_count
from socpkit._core.types import Array
from socpkit._kernels import emit, machine
from socpkit._kernels.driver import DATA_POINTER_OFFSET
from socpkit._kernels.graph import Function
from socpkit._kernels.primitives import PRIMITIVES
from socpkit._kernels.stages import Stage, stages

_FLOAT = np.dtype(float)
DOUBLE_BYTES = 8
_CACHE_LINE_FLOATS = 8
CACHE_LINE_BYTES = 64


class KernelTuning(NamedTuple):
    """The constants by which kernels are optimised, and by which their memory is laid out.

    Attributes
    ----------
    rows_before_optimising : int
        After this many rows, quickly compiled code has lost about as much time as optimising a small kernel takes.
    slow_to_optimise_nodes : int
        A kernel with this many nodes takes twice as long for each of them to optimise, so it waits twice as long.
    instructions_per_lookup : int
        A look-up takes as long to optimise as this many other nodes, and gains nothing by it. So it adds to the wait.
    tile_floats : int
        A tile's inputs and outputs are about this many floats together, so that they stay in the cache.
    min_tile_rows, max_tile_rows : int
        The limits on a tile's rows. Each must be an odd number of cache lines.
    interpreted_floats : int
        NumPy takes the rows in batches, so that the values of all the nodes are about this many floats.
    min_interpreted_rows : int
        Such a batch has at least this many rows, or the overhead of NumPy's calls would dominate.
    max_scratch_floats : int
        A scratch array that is larger than this is not kept. It is enough for the states of any block of paths.
    min_shared_work : float
        The arithmetic operations that repay starting a thread, which take about half a millisecond.
    work_per_entry : int
        Fetching or storing one entry of a row takes as long as this many operations.
    """

    rows_before_optimising: int = 10**6
    slow_to_optimise_nodes: int = 10_000
    instructions_per_lookup: int = 12
    tile_floats: int = 8192
    min_tile_rows: int = 72
    max_tile_rows: int = 1032
    interpreted_floats: int = 2**21
    min_interpreted_rows: int = 64
    max_scratch_floats: int = 2**22
    min_shared_work: float = 8e6
    work_per_entry: int = 10


TUNING = KernelTuning()


class Scratch(threading.local):
    """Memory that each thread keeps for its next call, since fresh pages can cost more than the arithmetic does."""

    _memory = np.zeros(0)
    _aligned_address = 0

    def address(self, floats: int) -> int:
        """Return the address of room for this many floats, at the start of a cache line."""
        if floats + _CACHE_LINE_FLOATS > len(self._memory):
            self._memory = np.zeros(floats + _CACHE_LINE_FLOATS)
            start = self._memory.ctypes.data
            self._aligned_address = start + -start % CACHE_LINE_BYTES
        return self._aligned_address

    def array(self, shape: tuple[int, ...]) -> Array:
        """Return an array with arbitrary contents. This thread's next call may return the same memory."""
        floats = math.prod(shape)
        if floats > TUNING.max_scratch_floats:
            return np.empty(shape)
        self.address(floats)  # This makes the memory large enough.
        return self._memory[:floats].reshape(shape)


_TILE_MEMORY = Scratch()


class Kernel:
    """A function that is ready to run over many rows, from any number of threads.

    It is compiled quickly when it is first called, and again with optimisation once it has run long enough to repay
    that. Both give the same bits. If `native` is false, or nothing can be compiled on this machine, it runs in NumPy.
    A `single` kernel computes on 32-bit floats, and only a `Program` can run it.
    """

    def __init__(self, function: Function, native: bool = True, single: bool = False) -> None:
        self.function = function
        self._native = native
        self._single = single
        self._input_entries = function.inputs
        self._output_entries = len(function.outputs)
        self._tile_rows = _tile_rows(self._input_entries + self._output_entries)
        self._work_per_row = len(function.nodes) + TUNING.work_per_entry * (function.inputs + len(function.outputs))
        table_offsets = [node[-1] for node in function.nodes if node[0] in ("number", "lookup")]
        self.min_table_size = 1 + max(table_offsets, default=-1)
        self._rows_until_optimised = _rows_before_optimising(function)
        self._codes: dict[bool, machine.MachineCode] = {}  # by whether each is optimised
        self._compile_lock = threading.Lock()

    def __call__(self, table: Array, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        """Fill the `outputs`.

        Each array is `(entries, rows)`, with any strides. The entries of all the inputs together make up the function's
        row, and likewise for the outputs. An input may have a single row, which then stands for all.

        Any array, and the `table` `(size,)`, may have a leading axis of steps. The steps are taken in turn, so one
        step's outputs may be the next one's inputs.
        """
        rows = outputs[0].shape[-1]
        steps, array_fields = self._check_and_describe(table, inputs, outputs, rows)
        if rows == 0 or steps == 0:
            return
        if not self._native or machine.why_unavailable():
            _interpret(self.function, table, inputs, outputs, steps)
            return

        code = self.code_for(rows * steps)
        if table.strides[-1] != DOUBLE_BYTES:
            table = np.ascontiguousarray(table)
        # These are the fields that all parts of a call share, in the order in which the driver reads them.
        fields = (
            code,
            self._offsets_address,
            self._tile_rows,
            steps,
            id(table) + DATA_POINTER_OFFSET,
            table.strides[0] if table.ndim > 1 else 0,
            table.shape[-1],
            len(inputs),
            len(inputs) + len(outputs),
            *array_fields,
        )
        layout = f"{3 + len(fields)}q"
        driver = machine.driver(self._rows_until_optimised < 0)
        tile_floats = self.tile_entries * self._tile_rows
        if rows * steps * self._work_per_row < TUNING.min_shared_work or rows <= self._tile_rows:
            driver(struct.pack(layout, _TILE_MEMORY.address(tile_floats), 0, rows, *fields))
            return

        parts = thread_count()
        memory = _TILE_MEMORY.address(parts * tile_floats)

        def run_part(part: int) -> None:
            first_row = part * rows // parts
            own_rows = (part + 1) * rows // parts - first_row
            driver(struct.pack(layout, memory + part * tile_floats * DOUBLE_BYTES, first_row, own_rows, *fields))

        run_on_cores(run_part, parts)

    def expect_long_use(self) -> None:
        """Optimise at the next call, since the caller knows that this will pay."""
        self._rows_until_optimised = 0

    def code_for(self, rows: int) -> int:
        """Return the address of machine code that is about to run on so many rows."""
        self._rows_until_optimised -= rows
        optimised = self._rows_until_optimised < 0
        if optimised not in self._codes:
            self._compile(optimised)
        return self._codes[optimised].address

    def map(self, table: Array, *inputs: Array) -> Array:
        """Return the outputs as a new array `(entries, rows)`, with as many rows as the first input has."""
        result = np.empty((self._output_entries, inputs[0].shape[-1]))
        self(table, inputs, (result,))
        return result

    def _check_and_describe(
        self, table: Array, inputs: Sequence[Array], outputs: Sequence[Array], rows: int
    ) -> tuple[int, list[int]]:
        """Raise a `ValueError` unless the arrays suit this kernel. Return the steps, and the driver's array fields.

        Each array has five: the address of its data pointer, its entries, and its strides by step, entry and row.
        """
        steps = len(table) if table.ndim > 1 else None
        input_count = len(inputs)
        fields: list[int] = []
        entries: list[int] = []
        for position, array in enumerate((*inputs, *outputs)):
            shape = array.shape
            strides = array.strides
            has_steps = len(shape) == 3
            if has_steps and steps is None:
                steps = shape[0]
            rows_suit = shape[-1] == rows or (shape[-1] == 1 and position < input_count)
            if array.dtype != _FLOAT or not rows_suit or (has_steps and shape[0] != steps):
                raise ValueError(f"An array of {array.dtype} {shape} does not suit a kernel on {rows} rows.")

            step_stride = strides[0] if has_steps else 0
            if shape[-1] > 1:
                row_stride = strides[-1]
            elif rows == 1:
                row_stride = DOUBLE_BYTES
            else:
                row_stride = 0  # This tells the driver to repeat the single row.
            fields += (id(array) + DATA_POINTER_OFFSET, shape[-2], step_stride, strides[-2], row_stride)
            entries.append(shape[-2])

        expected = (self._input_entries, self._output_entries)
        entries_suit = (sum(entries[:input_count]), sum(entries[input_count:])) == expected and 0 not in entries
        if not entries_suit or table.dtype != _FLOAT or table.shape[-1] < self.min_table_size:
            raise ValueError(f"Entries {entries} and a table {table.shape} do not suit a kernel of {expected}.")
        return (1 if steps is None else steps), fields

    @functools.cached_property
    def _stages(self) -> list[Stage]:
        return stages(self.function)

    @functools.cached_property
    def tile_entries(self) -> int:
        """The entries of the tile: the inputs, the outputs, and then the values that pass between stages."""
        return 1 + max(entry for stage in self._stages for entry in stage.writes)

    @functools.cached_property
    def _offsets_address(self) -> int:
        """The address of the offsets of a tile whose entries follow one another."""
        offsets = np.arange(self.tile_entries, dtype=np.int64) * (self._tile_rows // machine.lanes())
        # If two threads come here at once, both must use the array that is kept.
        return vars(self).setdefault("_offsets", offsets).ctypes.data

    def _compile(self, optimised: bool) -> None:
        with self._compile_lock:
            if optimised not in self._codes:  # Another thread may just have done it.
                write = emit.single_precision_module_text if self._single else emit.module_text
                self._codes[optimised] = machine.compiled(
                    write(self.function, self._stages, machine.lanes()), optimised
                )


def _tile_rows(entries: int) -> int:
    """Return the rows of a tile. They fill an odd number of cache lines, so that entries do not evict each other."""
    line_pairs = TUNING.tile_floats // entries // (2 * _CACHE_LINE_FLOATS)
    rows = (2 * line_pairs + 1) * _CACHE_LINE_FLOATS
    return min(max(rows, TUNING.min_tile_rows), TUNING.max_tile_rows)


def _rows_before_optimising(function: Function) -> float:
    """Return after how many rows optimising this function would have paid for itself."""
    kinds = [node[0] for node in function.nodes]
    for_size = len(kinds) / TUNING.slow_to_optimise_nodes
    for_lookups = TUNING.instructions_per_lookup * kinds.count("lookup") / len(kinds)
    return TUNING.rows_before_optimising * (1 + for_size + for_lookups)


def _interpret(function: Function, table: Array, inputs: Sequence[Array], outputs: Sequence[Array], steps: int) -> None:
    """Do in NumPy what a call of a kernel does."""
    batch_rows = max(TUNING.min_interpreted_rows, TUNING.interpreted_floats // len(function.nodes))
    for start in range(0, outputs[0].shape[-1], batch_rows):
        batch = slice(start, start + batch_rows)
        for step in range(steps):
            step_table = table[step] if table.ndim > 1 else table
            values = evaluate_in_numpy(function, step_table, _entry_views(inputs, step, batch))
            # A value may be a view of an input, which an output may overwrite. So all are copied before any is stored.
            copies = [np.array(value) for value in values]
            for destination, value in zip(_entry_views(outputs, step, batch), copies, strict=True):
                destination[:] = value


def _entry_views(arrays: Sequence[Array], step: int, batch: slice) -> list[Array]:
    """Return a view of each entry of each array, for one step and one batch of rows. A single row is kept whole."""
    views: list[Array] = []
    for array in arrays:
        entries = array[step] if array.ndim == 3 else array
        views.extend(entries if entries.shape[-1] == 1 else entries[:, batch])
    return views


def evaluate_in_numpy(function: Function, table: Array, row: Sequence[Array] | Array) -> list[Array]:
    """Return a function's outputs, computed node by node in NumPy. An output that ignores the row is not broadcast.

    Either the `table` is `(size,)`, and each entry of the `row` is `(rows,)`. Or, to evaluate at several times at once,
    the table is `(size, times, 1)`, and each entry is `(times, rows)`.
    """
    values: list[Array] = []
    with np.errstate(all="ignore"):
        for name, *fields in function.nodes:
            primitive = PRIMITIVES.get(name)
            if primitive is not None:
                value = primitive.compute(*[values[operand] for operand in fields])
                if primitive.truth:
                    value = value + 0.0  # NumPy's booleans cannot be subtracted, and they add as `or`.
            elif name == "input":
                value = row[fields[0]]
            elif name == "number":
                value = table[fields[0]]
            elif name == "lookup":
                value = _look_up(table, values[fields[0]], fields[1])
            elif name == "literal":
                value = np.array(float.fromhex(fields[0]))
            else:  # a place, whose value is its own address
                value = np.array(float(fields[0]))
            values.append(value)
    return [values[output] for output in function.outputs]


def _look_up(table: Array, address: Array, offset: int) -> Array:
    """Return the table's entries at `address + offset`. The address is clipped to the table, and NaN counts as 0."""
    index = np.fmin(np.fmax(address, 0), len(table) - 1 - offset).astype(np.intp) + offset
    if table.ndim == 1:
        return table[index]
    times = np.arange(table.shape[1])[:, None]
    return table[index, times, 0]
