"""Record the operations of a program, and run them.

The rows are cut into tiles, and the tiles into a few *parts*. Each part has its own memory and its own sums over the
rows, and any thread may run it. Both cuts depend only on the program's size, so the result is the same on any number of
cores.
"""

import contextlib
import functools
import math
import operator
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.cores import run_on_cores
from socpkit._core.types import Array
from socpkit._kernels import machine
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import DOUBLE_BYTES, Kernel, Scratch
from socpkit._kernels.kernel import TUNING as KERNEL_TUNING
from socpkit._kernels.programs import machine_code, operations, products
from socpkit._kernels.programs.machine_code import ROWS_PER_VECTOR
from socpkit._kernels.programs.operations import Batches, Buffer, Operation


class ProgramTuning(NamedTuple):
    """The constants by which a program's rows are divided.

    Attributes
    ----------
    tile_floats : int
        A tile's rows hold about this many floats of the widest operation, so that it works in the fastest cache.
    min_tile_rows, max_tile_rows : int
        The limits on the rows that a tile is sized for. With fewer, starting each operation would dominate.
    min_filled_share : float
        Rows are cut into more tiles for the sake of the cores only if each still has this share of that size.
    max_parts : int
        The most cores that one program can use. Each part has sums of its own, so this decides their rounding.
    products_per_operation : int
        A matrix product does this many multiplications in the time that a kernel takes for one operation.
    prefetched_steps : int
        An array is fetched this many steps before it is needed. A tile reads too little of it at a time for the
        processor to foresee that.
    """

    tile_floats: int = 4096
    min_tile_rows: int = 128
    max_tile_rows: int = 512
    min_filled_share: float = 0.375
    max_parts: int = 4
    products_per_operation: int = 3
    prefetched_steps: int = 2


TUNING = ProgramTuning()

_TILE_MEMORY = Scratch()
_ONE = np.ones((1, 1))


class ProductSums(NamedTuple):
    """The sums over the rows that a program gathers when it runs."""

    by_part: Array  # (parts, steps, left's entries, right's entries), with padding at the end of the last two axes

    def total(self) -> Array:
        """Return the sums `(steps, left's entries, right's entries)`."""
        return functools.reduce(operator.add, self.by_part)[..., : -products.PADDING, : -products.PADDING]


class Program:
    """A list of operations on `rows` rows. Each method adds one, and nothing is computed until `run`.

    Arrays are `(entries, rows)`, and may have a leading axis of `steps`. They must not change until the program has
    run, except that an array of floats to load may be refilled between runs. `width` is about how many entries the
    widest operation touches, which sets the size of a tile.

    A program may run many times, and each run adds to its `sum_products`. After the first, no operation may be added.
    """

    def __init__(self, rows: int, steps: int, width: int) -> None:
        _require(rows > 0 and steps > 0, "A program needs a row and a step.")
        self.rows = rows
        self.steps = steps
        self._is_native = not machine.why_unavailable()
        self.tile_rows = _tile_rows(rows, width) if self._is_native else rows
        self._tiles = math.ceil(rows / self.tile_rows)
        self._parts = min(self._tiles, TUNING.max_parts)
        self._tile_bytes = 0
        self._constants: list[Operation] = []  # These come before all the others.
        self._operations: list[Operation] = []
        self._rows_in_scope = rows  # that the arrays must have: within `each_batch`, the events
        self._places: Array | None = None  # of those events in their tiles
        self._work_per_row = 0.0
        self._direction = 0  # of the loop over the steps: 1, -1, or 0 outside it
        self._repeats = 1  # the steps that one run takes

    def buffer(self, entries: int, dtype: Any = float) -> Buffer:
        """Return a new buffer, whose contents are arbitrary."""
        buffer = Buffer(self._tile_bytes, entries, np.dtype(dtype).itemsize, self.tile_rows)
        self._tile_bytes += entries * buffer.entry_bytes
        return buffer

    # Moving numbers

    def load(self, array: Array, target: Buffer | None = None) -> Buffer:
        """Copy an array into a buffer, or into a new one, and return that. A single row stands for all.

        It may hold bytes too, which are converted on the way if each row has its own and they are adjacent.
        """
        if array.dtype == np.int8 and not (array.shape[-1] > 1 and array.strides[-1] == 1):
            array = array.astype(float)
        target = target or self.buffer(array.shape[-2])
        self._check_transfer(target, array, allowed_rows=(1, self._rows_in_scope))
        self._add(operations.Transfer(True, target, array), work=KERNEL_TUNING.work_per_entry * target.entries)
        self._prefetch(array)
        return target

    def store(self, source: Buffer, array: Array) -> None:
        """Copy a buffer into an array."""
        self._check_transfer(source, array, allowed_rows=(self._rows_in_scope,))
        _require(array.flags.writeable and array.dtype == float, "An array to store in must be writeable floats.")
        self._add(operations.Transfer(False, source, array), work=KERNEL_TUNING.work_per_entry * source.entries)
        self._prefetch(array)

    def copy(self, source: Buffer, target: Buffer) -> Buffer:
        """Copy one buffer to another of any precision, and return that."""
        _require(source.entries == target.entries, "A copy needs buffers of one size.")
        self._add(operations.Copy(source, target), work=source.entries)
        return target

    def converted(self, source: Buffer, dtype: Any) -> Buffer:
        """Return the buffer in that precision, which is a copy only if it has to be."""
        if source.float_bytes == np.dtype(dtype).itemsize:
            return source
        return self.copy(source, self.buffer(source.entries, dtype))

    def fill_with_ones(self, target: Buffer) -> None:
        """Set a buffer of one entry to 1, before any other operation runs."""
        _require(target.entries == 1, "Only one entry can be filled with ones.")
        self._constants.append(operations.Copy(self.ones, target))

    @functools.cached_property
    def ones(self) -> Buffer:
        """A buffer of one entry that is 1 on every row."""
        ones = self.buffer(1)
        self._constants.insert(0, operations.Transfer(True, ones, _ONE))
        return ones

    # Arithmetic

    def apply(self, kernel: Kernel, table: Array, *inputs: Buffer) -> Buffer:
        """Run a kernel whose row is the `inputs` together, and return its outputs. The table is `(steps, numbers)`."""
        function = kernel.function
        inputs_suit = sum(each.entries for each in inputs) == function.inputs
        inputs_suit &= all(each.float_bytes == DOUBLE_BYTES for each in inputs)
        table_suits = table.dtype == float and len(table) >= self.steps and table.shape[1] >= kernel.min_table_size
        _require(inputs_suit and table_suits, "These buffers and this table do not suit the kernel.")
        if table.strides[1] != DOUBLE_BYTES:
            table = np.ascontiguousarray(table)
        outputs = self.buffer(kernel.tile_entries - function.inputs)
        operation = operations.ApplyKernel(kernel, table, (*inputs, outputs), self._rows_in_all)
        self._add(operation, work=len(function.nodes))
        return outputs.part(0, len(function.outputs))

    def apply_elementwise(self, formula: Callable[..., Value], *inputs: Buffer, target: Buffer) -> None:
        """Set each entry of `target` to a formula of that entry of each input. The target may be one of the inputs."""
        sizes = {(each.entries, each.float_bytes) for each in (*inputs, target)}
        _require(len(sizes) == 1, "An elementwise formula needs buffers of one size and precision.")
        kernel = _elementwise_kernel(formula, len(inputs), target.float_bytes)
        operation = operations.ApplyElementwise(kernel, (*inputs, target), self._rows_in_all)
        self._add(operation, work=target.entries * len(kernel.function.nodes))

    def add(self, source: Buffer, target: Buffer) -> None:
        """Add one buffer to another."""
        self.apply_elementwise(operator.add, source, target, target=target)

    def add_multiple(self, factors: Array, source: Buffer, target: Buffer) -> None:
        """Add one buffer, times this step's entry of `factors` `(steps,)`, to another."""
        results = self.apply(_add_multiple_kernel(source.entries), np.asarray(factors, float)[:, None], source, target)
        self.copy(results, target)

    def multiply(self, matrices: Array, source: Buffer, target: Buffer, add: bool = False) -> Buffer:
        """Set `target` to this step's matrix times `source`, or `add` that to it. Return the target."""
        sizes_suit = matrices.shape == (self.steps, target.entries, source.entries) and matrices.size > 0
        floats_suit = matrices.dtype.kind == "f" and matrices.itemsize == source.float_bytes == target.float_bytes
        _require(sizes_suit and floats_suit, "These matrices do not suit the buffers.")
        _require(not source.overlaps(target), "A product must not overwrite its source.")
        work = target.entries * source.entries / TUNING.products_per_operation
        self._add(operations.Multiply(matrices, source, target, add), work)
        return target

    def sum_products(self, left: Buffer, right: Buffer) -> ProductSums:
        """Sum, over the rows of each step, the product of each entry of `left` with each entry of `right`."""
        _require(left.float_bytes == right.float_bytes, "A product needs buffers of one precision.")
        _require(left.entries > 0 and right.entries > 0, "A product needs an entry in each buffer.")
        shape = (self._parts, self.steps, left.entries + products.PADDING, right.entries + products.PADDING)
        sums = np.zeros(shape, f"f{left.float_bytes}")
        work = left.entries * right.entries / TUNING.products_per_operation
        self._add(operations.AddProducts(left, right, sums), work)
        return ProductSums(sums)

    # Loops

    @contextlib.contextmanager
    def each_step(self, reverse: bool = False) -> Iterator[None]:
        """Repeat the operations of a `with` block for each step."""
        self._repeats = self.steps
        self._direction = -1 if reverse else 1
        with self._body() as body:
            yield
        self._direction = 0
        self._operations.append(operations.EachStep(self.steps, reverse, body))

    def batches(self, steps: Array, rows: Array, ranks: Array) -> Batches:
        """Sort events into batches, given the step and the row of each, and how many come before it there."""
        tiles, places = np.divmod(rows.astype(np.int64), self.tile_rows)
        groups = tiles * self.steps + steps
        keys = groups * (ranks.max(initial=0) + 1) + ranks
        order = np.argsort(keys * self.tile_rows + places)  # With no ties, the fastest sort is deterministic.
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        firsts = groups[order[starts]].searchsorted(np.arange(self._tiles * self.steps + 1))
        return Batches(order, places[order], np.append(starts, len(order)), firsts)

    @contextlib.contextmanager
    def each_batch(self, batches: Batches, reverse: bool = False) -> Iterator[None]:
        """Repeat the operations of a `with` block for each batch of the step. Arrays there have a row per event."""
        self._rows_in_scope = len(batches.order)
        self._places = batches.places
        with self._body() as body:
            yield
        self._operations.append(operations.EachBatch(batches, self.tile_rows, self.steps, reverse, body))
        self._rows_in_scope = self.rows
        self._places = None

    def gather(self, whole: Buffer) -> Buffer:
        """Return the rows of a buffer on which the events of the current batch occur."""
        assert self._places is not None
        _require(whole.float_bytes == DOUBLE_BYTES, "A gather needs double precision.")
        batch = self.buffer(whole.entries)
        self._add(operations.GatherOrScatter(True, whole, batch, self._places), work=0)
        return batch

    def scatter(self, batch: Buffer, whole: Buffer) -> None:
        """Write such rows back."""
        assert self._places is not None
        are_double = batch.float_bytes == whole.float_bytes == DOUBLE_BYTES
        _require(batch.entries == whole.entries and are_double, "A scatter needs double buffers of one size.")
        self._add(operations.GatherOrScatter(False, whole, batch, self._places), work=0)

    # Running

    def run(self, step: int = 0) -> None:
        """Run the operations on all the rows. Those outside `each_step` see this `step`."""
        _require(0 <= step < self.steps, f"There is no step {step}.")
        if not self._is_native:
            tile = operations.NumpyTile(np.zeros(self._tile_bytes, np.uint8), self.rows)
            with np.errstate(all="ignore"):
                for operation in self._constants + self._operations:
                    operation.interpret(tile, step)
            return

        code = self._encoded
        length = len(code) // DOUBLE_BYTES
        runner = machine_code.runner()
        memory = _TILE_MEMORY.address(self._parts * self._tile_bytes // DOUBLE_BYTES)

        def run_part(part: int) -> None:
            first_row = part * self._tiles // self._parts * self.tile_rows
            stop_row = min((part + 1) * self._tiles // self._parts * self.tile_rows, self.rows)
            tile = memory + part * self._tile_bytes
            runner(code, length, tile, part, step, first_row, stop_row - first_row, self.tile_rows, self._tile_bytes)

        if self._work_per_row * self.rows * self._repeats >= KERNEL_TUNING.min_shared_work:
            run_on_cores(run_part, self._parts)
        else:
            for part in range(self._parts):
                run_part(part)

    @functools.cached_property
    def _encoded(self) -> bytes:
        integers = operations.encoded(self._constants + self._operations)
        return struct.pack(f"{len(integers)}q", *integers)

    @property
    def _rows_in_all(self) -> int:
        return self.rows * self.steps

    def _add(self, operation: Operation, work: float) -> None:
        _require("_encoded" not in vars(self), "An operation must be added before the program runs.")
        self._operations.append(operation)
        self._work_per_row += work

    def _prefetch(self, array: Array) -> None:
        """Prefetch a later step of an array that the loop over the steps runs through, if its rows are adjacent."""
        has_adjacent_rows = array.shape[-1] > 1 and array.strides[-1] == array.itemsize
        if self._direction != 0 and array.ndim == 3 and has_adjacent_rows:
            self._add(operations.Prefetch(array, self._direction * TUNING.prefetched_steps), work=0)

    @contextlib.contextmanager
    def _body(self) -> Iterator[list[Operation]]:
        """Collect the operations of a `with` block in a list of their own."""
        outer = self._operations
        self._operations = []
        yield self._operations
        _require(bool(self._operations), "A loop needs an operation.")
        self._operations = outer

    def _check_transfer(self, buffer: Buffer, array: Array, allowed_rows: tuple[int, ...]) -> None:
        steps_suit = array.ndim == 2 or (array.ndim == 3 and len(array) == self.steps)
        sizes_suit = array.shape[-2] == buffer.entries > 0 and array.shape[-1] in allowed_rows
        if not (steps_suit and sizes_suit and array.dtype in (float, np.int8) and buffer.float_bytes == DOUBLE_BYTES):
            raise ValueError(f"An array of {array.dtype} {array.shape} does not suit a buffer of {buffer.entries}.")


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


def _tile_rows(rows: int, width: int) -> int:
    """Return the rows of a tile. The tiles are about equal, and if possible even in number, so that cores are too."""
    fitting_rows = min(max(TUNING.tile_floats // width, TUNING.min_tile_rows), TUNING.max_tile_rows)
    tiles = math.ceil(rows / fitting_rows)
    if tiles % 2 == 1 and rows >= (tiles + 1) * fitting_rows * TUNING.min_filled_share:
        tiles += 1
    return ROWS_PER_VECTOR * math.ceil(rows / tiles / ROWS_PER_VECTOR)


@functools.cache
def _elementwise_kernel(formula: Callable[..., Value], inputs: int, float_bytes: int) -> Kernel:
    graph = Graph()
    return Kernel(graph.function([formula(*graph.inputs(inputs))]), single=float_bytes < DOUBLE_BYTES)


@functools.lru_cache(maxsize=32)
def _add_multiple_kernel(entries: int) -> Kernel:
    graph = Graph()
    pairs = zip(graph.inputs(entries), graph.inputs(entries), strict=True)
    return Kernel(graph.function([graph.leaf("number", 0) * source + target for source, target in pairs]))
