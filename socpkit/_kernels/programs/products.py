"""The machine code, in LLVM's text, of the two matrix products of a program.

The matrices are small, and a tile's rows already lie side by side in the cache. Most builds of BLAS would first copy
both into a layout of their own, which takes longer than the arithmetic. The code here keeps a *block* of results in
registers, and reads the operands where they are. A block that overhangs the last entry or vector repeats that one.

Each product is a function of its fields, in the order listed here, and of the position that `machine_code` describes.
Offsets and strides are in bytes.
"""

import functools
import itertools

from socpkit._kernels import machine
from socpkit._kernels.driver import load_fields, loop
from socpkit._kernels.kernel import DOUBLE_BYTES

_BLOCK = 4  # the longest side of a block
SPARE = _BLOCK - 1  # the rows and columns by which a block may overhang a matrix of sums

_MULTIPLY_FIELDS = (
    "source",
    "target",
    "by.entry",
    "inputs",
    "outputs",
    "matrices",
    "by.step",
    "by.output",
    "by.input",
    "adds",
)
_SUM_FIELDS = ("left", "right", "by.entry", "lefts", "rights", "sums", "by.part", "by.step", "by.left")


@functools.cache
def multiply_code(float_bytes: int) -> machine.MachineCode:
    """Return the code that sets a buffer to a matrix times another buffer, or adds that to it."""
    return machine.compiled(_ProductWriter(float_bytes).multiply(), optimised=True)


@functools.cache
def sum_code(float_bytes: int) -> machine.MachineCode:
    """Return the code that adds `left @ right.T` to a matrix, which needs `SPARE` more rows and columns."""
    return machine.compiled(_ProductWriter(float_bytes).sum_over_rows(), optimised=True)


class _ProductWriter:
    """Writes the products for floats of one size. Its methods return lines of code."""

    def __init__(self, float_bytes: int) -> None:
        self._float_bytes = float_bytes
        self._vector_bytes = machine.lanes() * DOUBLE_BYTES
        self._lanes = self._vector_bytes // float_bytes
        self._float = "double" if float_bytes == DOUBLE_BYTES else "float"
        self._vector = self._vector_of(self._lanes)
        self._multiply_add = f"@llvm.fmuladd.v{self._lanes}f{8 * float_bytes}"
        # Processors with short vectors have only 16 registers, which must hold a block and its operands.
        self._height = _BLOCK if machine.lanes() == 8 else _BLOCK - 1
        self._cells = list(itertools.product(range(self._height), range(_BLOCK)))

    def multiply(self) -> str:
        """Return the module. Cell (i, j) of a block holds vector i of the rows, for output j."""
        start_block = []
        for j in range(_BLOCK):
            start_block += _capped(f"output{j}", "%output", j, "%last.output")
            start_block += _address(f"weights{j}", "%matrix", f"%output{j}", "%by.output")
            start_block += _address(f"target{j}", "%target.start", f"%output{j}", "%by.entry")
        store_block = []
        for i, j in self._cells:
            start_block += _load(f"old{i}.{j}", self._vector, f"%target{j}", f"%byte{i}")
            choices = f"{self._vector} %old{i}.{j}, {self._vector} zeroinitializer"
            start_block.append(f"%first{i}.{j} = select i1 %is.added, {choices}")
            store_block.append(f"store {self._vector} %next{i}.{j}, {self._vector}* %old{i}.{j}.at, align 4")

        add_input = self._phis("input", entered_from="output.loop")
        add_input += _address("source.now", "%source.start", "%input", "%by.entry")
        add_input.append("%weight.offset = mul i64 %input, %by.input")
        for i in range(self._height):
            add_input += _load(f"a{i}", self._vector, "%source.now", f"%byte{i}")
        for j in range(_BLOCK):
            add_input += _load(f"weight{j}", self._float, f"%weights{j}", "%weight.offset")
            add_input += _broadcast(f"b{j}", f"%weight{j}", self._float, self._lanes)
            add_input += self._accumulate(j)
        block = [*start_block, _loop("input", "output.loop", "%inputs", add_input), *store_block]

        for_vectors = []
        for i in range(self._height):
            for_vectors += _capped(f"byte{i}", "%byte", i * self._vector_bytes, "%last.vector")
        for_vectors.append(_loop("output", "byte.loop", "%outputs", block, stride=_BLOCK))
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
        """Return the module. Cell (i, j) of a block holds partial sums of left entry i times right entry j."""
        # A block starts from the last vector, whose spare rows may hold anything and are masked.
        for_lefts = []
        for i in range(self._height):
            for_lefts += _capped(f"l{i}", "%l", i, "%last.left")
            for_lefts += _address(f"left{i}", "%left.start", f"%l{i}", "%by.entry")
            for_lefts += self._load_last(f"last.a{i}", f"%left{i}")
        block = []
        for j in range(_BLOCK):
            block += _capped(f"r{j}", "%r", j, "%last.right")
            block += _address(f"right{j}", "%right.start", f"%r{j}", "%by.entry")
            block += self._load_last(f"last.b{j}", f"%right{j}")
        block += [f"%first{i}.{j} = fmul {self._vector} %last.a{i}, %last.b{j}" for i, j in self._cells]

        add_vector = self._phis("byte", entered_from="full")
        for i in range(self._height):
            add_vector += _load(f"a{i}", self._vector, f"%left{i}", "%byte")
        for j in range(_BLOCK):
            add_vector += _load(f"b{j}", self._vector, f"%right{j}", "%byte")
            add_vector += self._accumulate(j)
        block += ["br i1 %any.full, label %full, label %summed", "full:"]
        block.append(_loop("byte", "full", "%last.vector", add_vector, stride=self._vector_bytes))
        block += ["br label %summed", "summed:"]
        for i, j in self._cells:
            block.append(f"%sum{i}.{j} = phi {self._vector} [%first{i}.{j}, %r.loop], [%next{i}.{j}, %byte.end]")

        block.append(f"%column = mul i64 %r, {self._float_bytes}")
        for i in range(self._height):
            block += self._add_to_matrix(i)
        for_lefts.append(_loop("r", "l.loop", "%rights", block, stride=_BLOCK))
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
        """Set `%next` to `%cell` plus the product of the vectors `%a` and `%b`, in column j of the block."""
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
        """Load the last vector of an entry, with zeros in its spare rows."""
        choices = f"{self._vector} %{name}.all, {self._vector} zeroinitializer"
        masked = f"%{name} = select <{self._lanes} x i1> %is.row, {choices}"
        return [*_load(f"{name}.all", self._vector, entry, "%last.vector"), masked]

    def _add_to_matrix(self, i: int) -> list[str]:
        """Sum the lanes of each `%sum` in row i of the block, and add the `_BLOCK` totals to the matrix."""
        lines = [
            *self._add_neighbours(f"front{i}", f"%sum{i}.0", f"%sum{i}.1", self._lanes, self._lanes),
            *self._add_neighbours(f"back{i}", f"%sum{i}.2", f"%sum{i}.3", self._lanes, self._lanes),
            *self._add_neighbours(f"totals{i}.{self._lanes}", f"%front{i}", f"%back{i}", self._lanes, self._lanes),
        ]
        lanes = self._lanes
        while lanes > _BLOCK:
            lines += self._add_neighbours(f"totals{i}.{lanes // 2}", f"%totals{i}.{lanes}", "undef", lanes, lanes // 2)
            lanes //= 2

        totals = self._vector_of(_BLOCK)
        return [
            *lines,
            f"%row{i} = add i64 %l, {i}",
            *_address(f"matrix.row{i}", "%matrix", f"%row{i}", "%by.left"),
            *_load(f"old{i}", totals, f"%matrix.row{i}", "%column"),
            f"%new{i} = fadd {totals} %old{i}, %totals{i}.{_BLOCK}",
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
