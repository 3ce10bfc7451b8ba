"""The machine code, in LLVM's text, of the two matrix products of a program.

As in any program, a buffer holds a few *entries*, and each entry is one float for every *row* of the tile. The matrices
are small, and the rows already lie side by side in the cache. Most builds of BLAS would first copy both into a layout
of their own, which takes longer than the arithmetic. The code here reads the operands where they are, and keeps a
*panel* of up to 4 by 4 vectors of results in registers.

A panel that overhangs the last entry or vector reads that one again. A product with a matrix then stores the same
result twice. A sum over the rows adds the surplus results to padding around its matrix.

Each product is a function of its fields, and of the position that `machine_code` describes.
"""

import functools
import itertools
import threading
from collections.abc import Callable

from socpkit._kernels import machine
from socpkit._kernels.driver import load_fields, loop
from socpkit._kernels.kernel import DOUBLE_BYTES

_PANEL = 4  # the width of a panel, which `_add_to_matrix` takes for granted
PADDING = _PANEL - 1  # that a matrix of sums needs at the end of each axis

# A field that begins with `by` is a stride in bytes.
_MULTIPLY_FIELDS = (
    "source",  # the offset of a buffer, as is the next
    "target",
    "by.entry",
    "inputs",  # how many entries the source has
    "outputs",  # and the target
    "matrices",  # their address
    "by.step",
    "by.output",
    "by.input",
    "adds",
)
_SUM_FIELDS = (
    "left",  # the offset of a buffer, as is the next
    "right",
    "by.entry",
    "lefts",  # how many entries each has
    "rights",
    "sums",  # their address
    "by.part",
    "by.step",
    "by.left",
)

# Programs hold only the address of the code. If two threads both compiled it, one copy would be freed while it ran.
_CACHE_LOCK = threading.Lock()


def multiply_address(float_bytes: int) -> int:
    """Return the address of the code that sets a buffer to a matrix times another buffer, or adds that to it."""
    with _CACHE_LOCK:
        return _compiled(_MatrixProductWriter.multiply, float_bytes).address


def sum_address(float_bytes: int) -> int:
    """Return the address of the code that adds `left @ right.T` to a padded matrix."""
    with _CACHE_LOCK:
        return _compiled(_MatrixProductWriter.sum_over_rows, float_bytes).address


@functools.cache
def _compiled(write: Callable[["_MatrixProductWriter"], str], float_bytes: int) -> machine.MachineCode:
    return machine.compiled(write(_MatrixProductWriter(float_bytes)), optimised=True)


class _MatrixProductWriter:
    """Writes the products for floats of one size. Its methods return lines of code."""

    def __init__(self, float_bytes: int) -> None:
        self._float_bytes = float_bytes
        self._vector_bytes = machine.lanes() * DOUBLE_BYTES
        self._lanes = self._vector_bytes // float_bytes
        self._float = "double" if float_bytes == DOUBLE_BYTES else "float"
        self._vector = self._vector_of(self._lanes)
        self._multiply_add = f"@llvm.fmuladd.v{self._lanes}f{8 * float_bytes}"
        # Processors with short vectors have only 16 registers, which must hold a panel and its operands.
        self._height = _PANEL if machine.lanes() == 8 else _PANEL - 1
        self._cells = list(itertools.product(range(self._height), range(_PANEL)))

    def multiply(self) -> str:
        """Return the module. Cell (i, j) of a panel holds vector i of the rows, for output j."""
        start_panel = []
        for j in range(_PANEL):
            start_panel += _capped(f"output{j}", "%output", j, "%last.output")
            start_panel += _address(f"weights{j}", "%matrix", f"%output{j}", "%by.output")
            start_panel += _address(f"target{j}", "%target.start", f"%output{j}", "%by.entry")
        store_panel = []
        for i, j in self._cells:
            start_panel += _load(f"old{i}.{j}", self._vector, f"%target{j}", f"%byte{i}")
            choices = f"{self._vector} %old{i}.{j}, {self._vector} zeroinitializer"
            start_panel.append(f"%first{i}.{j} = select i1 %is.added, {choices}")
            store_panel.append(f"store {self._vector} %next{i}.{j}, {self._vector}* %old{i}.{j}.at, align 4")

        add_input = self._phis("input", entered_from="output.loop")
        add_input += _address("source.now", "%source.start", "%input", "%by.entry")
        add_input.append("%weight.offset = mul i64 %input, %by.input")
        for i in range(self._height):
            add_input += _load(f"a{i}", self._vector, "%source.now", f"%byte{i}")
        for j in range(_PANEL):
            add_input += _load(f"weight{j}", self._float, f"%weights{j}", "%weight.offset")
            add_input += _broadcast(f"b{j}", f"%weight{j}", self._float, self._lanes)
            add_input += self._accumulate(j)
        panel = [*start_panel, _loop("input", "output.loop", "%inputs", add_input), *store_panel]

        for_vectors = []
        for i in range(self._height):
            for_vectors += _capped(f"byte{i}", "%byte", i * self._vector_bytes, "%last.vector")
        for_vectors.append(_loop("output", "byte.loop", "%outputs", panel, stride=_PANEL))
        return self._module(
            _MULTIPLY_FIELDS,
            "%source.start = add i64 %tile, %source",
            "%target.start = add i64 %tile, %target",
            "%last.output = sub i64 %outputs, 1",
            "%is.added = icmp ne i64 %adds, 0",
            *_address("matrix", "%matrices", "%step", "%by.step"),
            _loop("byte", "start", "%row.bytes", for_vectors, stride=self._height * self._vector_bytes),
        )

    def sum_over_rows(self) -> str:
        """Return the module. Cell (i, j) of a panel holds partial sums of left entry i times right entry j."""
        # A panel starts from the last vector, whose lanes beyond the last row may hold anything and are masked.
        for_lefts = []
        for i in range(self._height):
            for_lefts += _capped(f"l{i}", "%l", i, "%last.left")
            for_lefts += _address(f"left{i}", "%left.start", f"%l{i}", "%by.entry")
            for_lefts += self._load_last(f"last.a{i}", f"%left{i}")
        panel = []
        for j in range(_PANEL):
            panel += _capped(f"r{j}", "%r", j, "%last.right")
            panel += _address(f"right{j}", "%right.start", f"%r{j}", "%by.entry")
            panel += self._load_last(f"last.b{j}", f"%right{j}")
        panel += [f"%first{i}.{j} = fmul {self._vector} %last.a{i}, %last.b{j}" for i, j in self._cells]

        add_vector = self._phis("byte", entered_from="full")
        for i in range(self._height):
            add_vector += _load(f"a{i}", self._vector, f"%left{i}", "%byte")
        for j in range(_PANEL):
            add_vector += _load(f"b{j}", self._vector, f"%right{j}", "%byte")
            add_vector += self._accumulate(j)
        panel += ["br i1 %any.full, label %full, label %summed", "full:"]
        panel.append(_loop("byte", "full", "%last.vector", add_vector, stride=self._vector_bytes))
        panel += ["br label %summed", "summed:"]
        for i, j in self._cells:
            panel.append(f"%sum{i}.{j} = phi {self._vector} [%first{i}.{j}, %r.loop], [%next{i}.{j}, %byte.end]")

        panel.append(f"%column = mul i64 %r, {self._float_bytes}")
        for i in range(self._height):
            panel += self._add_to_matrix(i)
        for_lefts.append(_loop("r", "l.loop", "%rights", panel, stride=_PANEL))
        return self._module(
            _SUM_FIELDS,
            "%left.start = add i64 %tile, %left",
            "%right.start = add i64 %tile, %right",
            "%last.left = sub i64 %lefts, 1",
            "%last.right = sub i64 %rights, 1",
            "%any.full = icmp sgt i64 %last.vector, 0",
            *self._mask_of_last_vector(),
            *_address("own.sums", "%sums", "%part", "%by.part"),
            *_address("matrix", "%own.sums", "%step", "%by.step"),
            _loop("l", "start", "%lefts", for_lefts, stride=self._height),
        )

    def _module(self, fields: tuple[str, ...], *lines: str) -> str:
        """Return a function of those lines. `%last.vector` is the offset, within an entry, of the last row's vector."""
        vector = self._vector
        body = "\n".join(lines)
        return f"""declare {vector} {self._multiply_add}({vector}, {vector}, {vector})
define void @kernel(i64* %fields, i64 %tile, i64 %part, i64 %step, i64 %count) nounwind {{
start:
{load_fields(fields, "%fields")}
%row.bytes = mul i64 %count, {self._float_bytes}
%last.byte = sub i64 %row.bytes, 1
%last.vector = and i64 %last.byte, {-self._vector_bytes}
{body}
ret void
}}"""

    def _vector_of(self, lanes: int) -> str:
        return f"<{lanes} x {self._float}>"

    def _phis(self, loop_name: str, entered_from: str) -> list[str]:
        """Set each `%cell` to its `%first` value on entering a loop, and to its `%next` on each later turn."""
        return [
            f"%cell{i}.{j} = phi {self._vector} [%first{i}.{j}, %{entered_from}], [%next{i}.{j}, %{loop_name}.last]"
            for i, j in self._cells
        ]

    def _accumulate(self, j: int) -> list[str]:
        """Set `%next` to `%cell` plus the product of the vectors `%a` and `%b`, in column j of the panel."""
        vector = self._vector
        return [
            f"%next{i}.{j} = call {vector} {self._multiply_add}({vector} %a{i}, {vector} %b{j}, {vector} %cell{i}.{j})"
            for i in range(self._height)
        ]

    def _mask_of_last_vector(self) -> list[str]:
        """Set `%is.row`, which tells the lanes of the last vector that hold a row."""
        offsets = ", ".join(f"i32 {lane * self._float_bytes}" for lane in range(self._lanes))
        return [
            "%used.bytes = sub i64 %row.bytes, %last.vector",
            "%used = trunc i64 %used.bytes to i32",
            *_broadcast("all.used", "%used", "i32", self._lanes),
            f"%is.row = icmp slt <{self._lanes} x i32> <{offsets}>, %all.used",
        ]

    def _load_last(self, name: str, entry: str) -> list[str]:
        """Load the last vector of an entry, with zeros beyond the last row."""
        choices = f"{self._vector} %{name}.all, {self._vector} zeroinitializer"
        masked = f"%{name} = select <{self._lanes} x i1> %is.row, {choices}"
        return [*_load(f"{name}.all", self._vector, entry, "%last.vector"), masked]

    def _add_to_matrix(self, i: int) -> list[str]:
        """Sum the lanes of each `%sum` of left entry i, and add the `_PANEL` totals to the matrix."""
        lines = [
            *self._add_neighbours(f"front{i}", f"%sum{i}.0", f"%sum{i}.1", self._lanes, self._lanes),
            *self._add_neighbours(f"back{i}", f"%sum{i}.2", f"%sum{i}.3", self._lanes, self._lanes),
            *self._add_neighbours(f"totals{i}.{self._lanes}", f"%front{i}", f"%back{i}", self._lanes, self._lanes),
        ]
        lanes = self._lanes
        while lanes > _PANEL:
            lines += self._add_neighbours(f"totals{i}.{lanes // 2}", f"%totals{i}.{lanes}", "undef", lanes, lanes // 2)
            lanes //= 2

        totals = self._vector_of(_PANEL)
        return [
            *lines,
            f"%row{i} = add i64 %l, {i}",
            *_address(f"matrix.row{i}", "%matrix", f"%row{i}", "%by.left"),
            *_load(f"old{i}", totals, f"%matrix.row{i}", "%column"),
            f"%new{i} = fadd {totals} %old{i}, %totals{i}.{_PANEL}",
            f"store {totals} %new{i}, {totals}* %old{i}.at, align 4",
        ]

    def _add_neighbours(self, name: str, first: str, second: str, lanes: int, sums: int) -> list[str]:
        """Join two vectors end to end, and add lane 0 to lane 1, lane 2 to lane 3, and so on for so many sums."""
        operands = f"{self._vector_of(lanes)} {first}, {self._vector_of(lanes)} {second}"
        lines = []
        for parity in (0, 1):
            chosen = ", ".join(f"i32 {2 * pair + parity}" for pair in range(sums))
            lines.append(f"%{name}.of{parity} = shufflevector {operands}, <{sums} x i32> <{chosen}>")
        return [*lines, f"%{name} = fadd {self._vector_of(sums)} %{name}.of0, %{name}.of1"]


def _loop(name: str, entered_from: str, stop: str, body: list[str], stride: int = 1) -> str:
    return loop(name, entered_from, stop, "\n".join(body), str(stride))


def _capped(name: str, start: str, offset: int, last: str) -> list[str]:
    """Set a variable to `min(start + offset, last)`."""
    return [
        f"%{name}.wanted = add i64 {start}, {offset}",
        f"%{name}.fits = icmp slt i64 %{name}.wanted, {last}",
        f"%{name} = select i1 %{name}.fits, i64 %{name}.wanted, i64 {last}",
    ]


def _address(name: str, start: str, index: str, stride: str) -> list[str]:
    """Set a variable to `start + index * stride`."""
    return [f"%{name}.offset = mul i64 {index}, {stride}", f"%{name} = add i64 {start}, %{name}.offset"]


def _load(name: str, value_type: str, address: str, offset: str) -> list[str]:
    """Load a value from `address + offset`. The pointer to it is `%name.at`."""
    return [
        f"%{name}.address = add i64 {address}, {offset}",
        f"%{name}.at = inttoptr i64 %{name}.address to {value_type}*",
        f"%{name} = load {value_type}, {value_type}* %{name}.at, align 4",
    ]


def _broadcast(name: str, value: str, value_type: str, lanes: int) -> list[str]:
    """Set a vector that has the value in every lane."""
    vector = f"<{lanes} x {value_type}>"
    return [
        f"%{name}.lane = insertelement {vector} undef, {value_type} {value}, i32 0",
        f"%{name} = shufflevector {vector} %{name}.lane, {vector} undef, <{lanes} x i32> zeroinitializer",
    ]
