"""The operations of a program. Each can encode itself for `machine_code`, and can do the same work in NumPy.

NumPy serves where nothing can be compiled. It takes all the rows as one tile. The loop over batches has no such form,
since only the compiled engine uses it.

Machine code checks nothing, so `Program` checks the shapes of all arrays before it makes an operation.
"""

from typing import NamedTuple, Protocol

import numpy as np

from socpkit._core.types import Array
from socpkit._kernels import machine
from socpkit._kernels.kernel import DOUBLE_BYTES, Kernel, evaluate_in_numpy
from socpkit._kernels.programs import products
from socpkit._kernels.programs.machine_code import OPERATIONS, ROWS_PER_VECTOR


class Buffer(NamedTuple):
    """Room in a tile for some entries of each of its rows."""

    offset: int  # in bytes, from the tile's start
    entries: int
    float_bytes: int  # 4 or 8
    capacity: int  # the rows that each entry has room for

    @property
    def entry_bytes(self) -> int:
        return self.capacity * self.float_bytes

    def overlaps(self, other: "Buffer") -> bool:
        """Return whether the two share any memory."""
        first, second = sorted([self, other])
        return first.offset + first.entries * first.entry_bytes > second.offset

    def part(self, start: int, stop: int | None = None) -> "Buffer":
        """Return some of the entries, which are counted as in a slice."""
        start, stop, _ = slice(start, stop).indices(self.entries)
        return Buffer(self.offset + start * self.entry_bytes, max(stop - start, 0), self.float_bytes, self.capacity)


class NumpyTile(NamedTuple):
    """The memory of the buffers, when NumPy runs a program."""

    memory: Array  # of bytes
    rows: int

    def view(self, buffer: Buffer) -> Array:
        """Return a buffer as an array `(entries, rows)`."""
        dtype = np.dtype(f"f{buffer.float_bytes}")
        return np.ndarray((buffer.entries, buffer.capacity), dtype, self.memory, buffer.offset)[:, : self.rows]


class Operation(Protocol):
    """One thing that is done to a tile."""

    def encoded(self) -> list[int]:
        """Return the integers that the machine code reads."""

    def interpret(self, tile: NumpyTile, step: int) -> None:
        """Do it in NumPy."""


def encoded(operations: list[Operation]) -> list[int]:
    """Return the integers of several operations, one after another."""
    integers = []
    for operation in operations:
        integers += operation.encoded()
    return integers


def _with_header(name: str, *fields: int) -> list[int]:
    return [OPERATIONS[name], 2 + len(fields), *fields]


def _address(array: Array) -> int:
    return int(array.__array_interface__["data"][0])


class EachStep(NamedTuple):
    """Run some operations once for each step."""

    steps: int
    reverse: bool
    body: list[Operation]

    def encoded(self) -> list[int]:
        return _with_header("each_step", self.steps, self.reverse, *encoded(self.body))

    def interpret(self, tile: NumpyTile, step: int) -> None:
        for index in range(self.steps)[:: -1 if self.reverse else 1]:
            for operation in self.body:
                operation.interpret(tile, index)


class Batches(NamedTuple):
    """Events that occur on single rows at single steps, sorted into batches within which no row occurs twice."""

    order: Array  # (events,): the events, sorted by tile, then by step, and then by batch
    places: Array  # (events,): the row of each within its tile, in that order
    edges: Array  # (batches + 1,): the first event of each batch
    firsts: Array  # (tiles * steps + 1,): the first batch of each tile and step


class EachBatch(NamedTuple):
    """Run some operations once for each batch of this tile and step. Their rows are the batch's events."""

    batches: Batches
    tile_rows: int
    steps: int
    reverse: bool
    body: list[Operation]

    def encoded(self) -> list[int]:
        addresses = (_address(self.batches.firsts), _address(self.batches.edges))
        return _with_header("each_batch", *addresses, self.tile_rows, self.steps, self.reverse, *encoded(self.body))

    def interpret(self, tile: NumpyTile, step: int) -> None:
        raise NotImplementedError("Batches need machine code.")


class GatherOrScatter(NamedTuple):
    """Gather the rows of a batch's events from a buffer of the whole tile, or scatter them back."""

    is_gather: bool
    whole: Buffer
    batch: Buffer
    places: Array

    def encoded(self) -> list[int]:
        whole = self.whole
        sizes = (whole.entries, whole.entry_bytes)
        offsets = (whole.offset, self.batch.offset)
        return _with_header("gather_or_scatter", self.is_gather, *offsets, *sizes, _address(self.places))

    def interpret(self, tile: NumpyTile, step: int) -> None:
        raise NotImplementedError("Batches need machine code.")


class Transfer(NamedTuple):
    """Load a buffer from an array `(entries, rows or 1)`, or store it there. The array may have an axis of steps."""

    is_load: bool
    buffer: Buffer
    array: Array

    def encoded(self) -> list[int]:
        buffer = self.buffer
        array = self.array
        by_step = array.strides[0] if array.ndim == 3 else 0
        by_row = array.strides[-1]
        if array.shape[-1] == 1:  # A stride of zero tells a load to repeat the single row.
            by_row = 0 if self.is_load else DOUBLE_BYTES
        layout = (_address(array), by_step, array.strides[-2], by_row)
        name = "transfer" if array.dtype == float else "load_bytes"
        return _with_header(name, self.is_load, buffer.offset, buffer.entries, buffer.entry_bytes, *layout)

    def interpret(self, tile: NumpyTile, step: int) -> None:
        array = self.array[step] if self.array.ndim == 3 else self.array
        if self.is_load:
            tile.view(self.buffer)[:] = array
        else:
            array[:] = tile.view(self.buffer)


class Prefetch(NamedTuple):
    """Start to bring a later step of an array `(steps, entries, rows)` into the cache."""

    array: Array
    steps_ahead: int

    def encoded(self) -> list[int]:
        array = self.array
        address = _address(array) + self.steps_ahead * array.strides[0]
        return _with_header("prefetch", array.shape[1], address, *array.strides)

    def interpret(self, tile: NumpyTile, step: int) -> None:
        pass


class Copy(NamedTuple):
    """Copy one buffer to another, which may have the other precision."""

    source: Buffer
    target: Buffer

    def encoded(self) -> list[int]:
        source, target = self
        if source.float_bytes == target.float_bytes:
            return _with_header("copy", source.offset, target.offset, source.entries * source.entry_bytes)
        name = "widen" if target.float_bytes == DOUBLE_BYTES else "narrow"
        return _with_header(name, source.offset, target.offset, source.entries * source.capacity // ROWS_PER_VECTOR)

    def interpret(self, tile: NumpyTile, step: int) -> None:
        tile.view(self.target)[:] = tile.view(self.source)


class ApplyKernel(NamedTuple):
    """Run a kernel on each row."""

    kernel: Kernel
    table: Array  # (steps, numbers)
    buffers: tuple[Buffer, ...]  # the inputs, and last a buffer for the outputs and the kernel's own entries
    rows_in_all: int  # over all the tiles and steps

    def encoded(self) -> list[int]:
        vector_bytes = machine.lanes() * DOUBLE_BYTES
        offsets: list[int] = []
        for buffer in self.buffers:
            first = buffer.offset // vector_bytes
            stride = buffer.entry_bytes // vector_bytes
            offsets += range(first, first + buffer.entries * stride, stride)
        table = (_address(self.table), self.table.strides[0], self.table.shape[1])
        return _with_header("apply", self.kernel.code_for(self.rows_in_all), *table, 0, *offsets)

    def interpret(self, tile: NumpyTile, step: int) -> None:
        *inputs, outputs = map(tile.view, self.buffers)
        values = evaluate_in_numpy(self.kernel.function, self.table[step], np.concatenate(inputs))
        for output, value in zip(outputs, values, strict=False):
            output[:] = value


class ApplyElementwise(NamedTuple):
    """Run a kernel with one output on each entry of each row. It sees a whole buffer as one long entry."""

    kernel: Kernel
    buffers: tuple[Buffer, ...]  # the inputs, and then the output, which may be one of them
    rows_in_all: int

    def encoded(self) -> list[int]:
        vector_bytes = machine.lanes() * DOUBLE_BYTES
        output = self.buffers[-1]
        more_rows = (output.entries - 1) * output.capacity
        offsets = [buffer.offset // vector_bytes for buffer in self.buffers]
        code = self.kernel.code_for(self.rows_in_all * output.entries)
        return _with_header("apply", code, 0, 0, 0, more_rows, *offsets)

    def interpret(self, tile: NumpyTile, step: int) -> None:
        *inputs, output = map(tile.view, self.buffers)
        (output[:],) = evaluate_in_numpy(self.kernel.function, np.zeros(0), inputs)


class Multiply(NamedTuple):
    """Set `target` to this step's matrix times `source`, or add that to it."""

    matrices: Array  # (steps, target's entries, source's entries), with any strides
    source: Buffer
    target: Buffer
    adds: bool

    def encoded(self) -> list[int]:
        matrices, source, target, adds = self
        code = products.multiply_address(source.float_bytes)
        buffers = (source.offset, target.offset, source.entry_bytes, source.entries, target.entries)
        return _with_header("product", code, *buffers, _address(matrices), *matrices.strides, adds)

    def interpret(self, tile: NumpyTile, step: int) -> None:
        target = tile.view(self.target)
        product = self.matrices[step] @ tile.view(self.source)
        target[:] = target + product if self.adds else product


class AddProducts(NamedTuple):
    """Add `left @ right.T`, which is a sum over the rows, to the matrix of this part and step."""

    left: Buffer
    right: Buffer
    sums: Array  # (parts, steps, left's entries, right's entries), with the padding that `products` needs

    def encoded(self) -> list[int]:
        left, right, sums = self
        code = products.sum_address(left.float_bytes)
        buffers = (left.offset, right.offset, left.entry_bytes, left.entries, right.entries)
        return _with_header("product", code, *buffers, _address(sums), *sums.strides[:3])

    def interpret(self, tile: NumpyTile, step: int) -> None:
        sums = self.sums[0, step, : self.left.entries, : self.right.entries]
        sums += tile.view(self.left) @ tile.view(self.right).T
