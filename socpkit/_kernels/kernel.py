"""A function, run over many rows: as machine code, or node by node in NumPy."""

import functools
import math
import struct
import threading
from collections.abc import Sequence

import numpy as np

from socpkit._core.types import Array
from socpkit._kernels import emit, machine
from socpkit._kernels.graph import Function
from socpkit._kernels.primitives import PRIMITIVES
from socpkit._kernels.stages import Stage, stages

_WORTH_OPTIMISING = 10**6  # rows, by which time quick code has lost about as long as optimising takes
_SLOW_TO_OPTIMISE = 10_000  # nodes, at which that takes twice as long for each
_LOOKUP = 12  # its instructions, which take as long to optimise as others do, and gain nothing by it
_TILE_FLOATS = 8192  # for all the inputs and outputs, so that they stay in the cache
_SHORTEST_TILE, _LONGEST_TILE = 72, 1032  # odd multiples of a cache line, so that entries do not evict each other
_INTERPRETED_FLOATS = 2**21
_MOST_KEPT = 2**22  # floats: the states of the largest block
_FLOAT = np.dtype(float)


class Scratch(threading.local):
    """Memory that each thread keeps for its next call, since fresh pages can cost more than the arithmetic does."""

    _memory, _address = np.zeros(0), 0

    def address(self, floats: int) -> int:
        """Of room for so many, at the start of a cache line."""
        if floats + 8 > len(self._memory):
            self._memory = np.zeros(floats + 8)
            self._address = -(-self._memory.ctypes.data // 64) * 64
        return self._address

    def array(self, shape: tuple[int, ...]) -> Array:
        """It holds anything, and is overwritten by the next."""
        if (floats := math.prod(shape)) > _MOST_KEPT:
            return np.empty(shape)
        self.address(floats)
        return self._memory[:floats].reshape(shape)


_TILE = Scratch()


class Kernel:
    """Compiled quickly when it is first called, and optimised once it has run long enough. Both give the same bits.

    One that is not `native`, or cannot be on this machine, runs in NumPy.
    """

    def __init__(self, function: Function, native: bool = True) -> None:
        self.function, self._native = function, native
        self._sizes = function.inputs, len(function.outputs)
        self._tile = min(max(_TILE_FLOATS // sum(self._sizes) // 16 * 16 + 8, _SHORTEST_TILE), _LONGEST_TILE)
        self._least_table = max((node[-1] + 1 for node in function.nodes if node[0] in ("number", "lookup")), default=0)
        kinds = [node[0] for node in function.nodes]
        self._rows_left = _WORTH_OPTIMISING * (
            1 + len(kinds) / _SLOW_TO_OPTIMISE + _LOOKUP * kinds.count("lookup") / len(kinds)
        )
        self._codes: dict[bool, machine.Code] = {}
        self._lock = threading.Lock()

    def __call__(self, table: Array, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        """Fill the `outputs`. Each array is `(entries, rows)`, and the entries of all the inputs make up the row.

        An input may have one row for all. Any array, and the `table` of numbers, may have a leading axis of steps,
        which are taken in turn: so one step's outputs may be the next one's inputs.
        """
        rows, steps, fields, entries = (
            outputs[0].shape[-1],
            len(table) if table.ndim > 1 else None,
            list[int](),
            list[int](),
        )
        for position, array in enumerate((*inputs, *outputs)):
            shape, strides = array.shape, array.strides
            if len(shape) == 3:
                steps = shape[0] if steps in (None, shape[0]) else -1
            if (
                array.dtype != _FLOAT
                or steps == -1
                or (shape[-1] != rows and (shape[-1] != 1 or position >= len(inputs)))
            ):
                raise ValueError(f"An array of {array.dtype} {shape} does not suit a kernel on {rows} rows.")
            by_row = strides[-1] if shape[-1] > 1 else 8 * (rows == 1)
            fields += (
                id(array) + machine.DATA_POINTER,
                shape[-2],
                strides[0] if len(shape) == 3 else 0,
                strides[-2],
                by_row,
            )
            entries.append(shape[-2])
        sizes = sum(entries[: len(inputs)]), sum(entries[len(inputs) :])
        if sizes != self._sizes or 0 in entries or table.dtype != _FLOAT or table.shape[-1] < self._least_table:
            raise ValueError(f"Entries {entries} and a table {table.shape} do not suit a kernel of {self._sizes}.")
        if not rows or steps == 0:
            return
        if not self._native or machine.obstacle():
            return _interpret(self.function, table, inputs, outputs, steps or 1)
        self._rows_left -= rows * (steps or 1)
        optimised, table = self._rows_left < 0, table if table.strides[-1] == 8 else np.ascontiguousarray(table)
        code = self._codes.get(optimised) or self._compiled(optimised)
        header = code.address, _TILE.address(self._tile * self._plan[1]), self._tile, rows, steps or 1
        numbers = id(table) + machine.DATA_POINTER, table.strides[0] if table.ndim > 1 else 0, table.shape[-1]
        call = struct.pack(f"{10 + len(fields)}q", *header, *numbers, len(inputs), len(entries), *fields)
        machine.driver(optimised)(call)

    def map(self, table: Array, *inputs: Array) -> Array:
        """The outputs `(entries, rows)`, for as many rows as the first input has."""
        result = np.empty((self._sizes[1], inputs[0].shape[-1]))
        self(table, inputs, (result,))
        return result

    @functools.cached_property
    def _plan(self) -> tuple[list[Stage], int]:
        """The stages, and the entries of their tile."""
        found = stages(self.function)
        return found, 1 + max(entry for stage in found for entry in stage.writes)

    def _compiled(self, optimised: bool) -> machine.Code:
        with self._lock:
            if optimised not in self._codes:
                text = emit.module(self.function, self._plan[0], self._tile, machine.lanes())
                self._codes[optimised] = machine.compiled(text, optimised)
        return self._codes[optimised]


def _interpret(function: Function, table: Array, inputs: Sequence[Array], outputs: Sequence[Array], steps: int) -> None:
    size = max(64, _INTERPRETED_FLOATS // len(function.nodes))
    for start in range(0, outputs[0].shape[-1], size):
        for step in range(steps):
            rows = slice(start, start + size)
            row, results = (
                [
                    entry if len(entry) == 1 else entry[rows]
                    for each in some
                    for entry in (each[step] if each.ndim == 3 else each)
                ]
                for some in (inputs, outputs)
            )
            values = evaluated(function, table[step] if table.ndim > 1 else table, row)
            for result, value in zip(results, [np.array(value) for value in values], strict=True):
                result[:] = value


def evaluated(function: Function, table: Array, row: Sequence[Array] | Array) -> list[Array]:
    """Its outputs, by NumPy. The `table` is `(size,)`; or `(size, times, 1)`, for entries `(times, rows)`."""
    values: list[Array] = []
    with np.errstate(all="ignore"):
        for name, *own in function.nodes:
            if primitive := PRIMITIVES.get(name):
                value = primitive.compute(*[values[operand] for operand in own])
                values.append(value + 0.0 if primitive.truth else value)
            elif name == "lookup":
                place = np.fmin(np.fmax(values[own[0]], 0), len(table) - 1 - own[1]).astype(np.intp) + own[1]
                values.append(table[place] if table.ndim == 1 else table[place, np.arange(table.shape[1])[:, None], 0])
            elif name in ("input", "number"):
                values.append((row if name == "input" else table)[own[0]])
            else:
                values.append(np.array(float.fromhex(own[0]) if name == "literal" else float(own[0])))
    return [values[output] for output in function.outputs]
