"""The machine code, in LLVM's text, that runs the operations of a program.

A program arrives as a list of 64-bit integers. Each operation is its index in `OPERATIONS`, its length in integers, and
then its fields. A loop's own operations follow its fields, and count in its length. Every operation is a function of
its fields and of where the run has got to:

    %tile         the address of the memory that holds the buffers, which the fields give by their offsets in bytes
    %part         which share of the rows this thread is working on
    %step         the step
    %row, %count  the first row of the tile, and how many rows it has
"""

import ctypes
import functools
from typing import Any

from socpkit._kernels import machine
from socpkit._kernels.driver import COPY_ENTRY, FILL_LANES, load_fields, loop
from socpkit._kernels.instructions import expand_types
from socpkit._kernels.kernel import CACHE_LINE_BYTES

ROWS_PER_VECTOR = 16  # The 32-bit floats in the widest vector. A buffer has room for a multiple of this many rows.

_POSITION = "i64 %tile, i64 %part, i64 %step, i64 %row, i64 %count"


def _run_body(step: str = "%step", row: str = "%row", count: str = "%count") -> str:
    """Return code that runs a loop's own operations once."""
    return f"call void @run(i64* %rest, i64* %stop, i64 %tile, i64 %part, i64 {step}, i64 {row}, i64 {count})"


def _loop_either_way(length: str, body: str, entered_from: str = "start") -> str:
    """Return a loop in which `%index` runs through `range(length)`, backwards if the field `%reverse` is not zero."""
    index = f"""%from.last = sub i64 {length}, %turn
%backwards = sub i64 %from.last, 1
%is.reversed = icmp ne i64 %reverse, 0
%index = select i1 %is.reversed, i64 %backwards, i64 %turn
"""
    return loop("turn", entered_from, length, index + body)


def _load_integer(name: str, array_address: str, index: str) -> str:
    """Return code that loads an entry of an array of integers."""
    return f"""%{name}.array = inttoptr i64 {array_address} to i64*
%{name}.at = getelementptr i64, i64* %{name}.array, i64 {index}
%{name} = load i64, i64* %{name}.at"""


def _conversion(instruction: str, source_type: str, target_type: str) -> str:
    """Return code that changes the precision of `%vectors` vectors of floats."""
    source, target = (f"<{ROWS_PER_VECTOR} x {name}>" for name in (source_type, target_type))
    convert_one = f"""%from.at = getelementptr {source}, {source}* %from, i64 %vector
%to.at = getelementptr {target}, {target}* %to, i64 %vector
%old = load {source}, {source}* %from.at, align 32
%new = {instruction} {source} %old to {target}
store {target} %new, {target}* %to.at, align 32"""
    return f"""%from.address = add i64 %tile, %source
%to.address = add i64 %tile, %target
%from = inttoptr i64 %from.address to {source}*
%to = inttoptr i64 %to.address to {target}*
{loop("vector", "start", "%vectors", convert_one)}"""


_EACH_STEP = _loop_either_way("%steps", _run_body(step="%index"))

# `firsts` gives the first batch of each tile and step, and `edges` the first row of each batch.
_RUN_BATCH = f"""%batch = add i64 %first, %index
%next.batch = add i64 %batch, 1
{_load_integer("batch.row", "%edges", "%batch")}
{_load_integer("batch.stop", "%edges", "%next.batch")}
%batch.count = sub i64 %batch.stop, %batch.row
{_run_body(row="%batch.row", count="%batch.count")}"""

_EACH_BATCH = f"""%tile.index = sdiv i64 %row, %tile.rows
%tile.start = mul i64 %tile.index, %steps
%group = add i64 %tile.start, %step
%next.group = add i64 %group, 1
{_load_integer("first", "%firsts", "%group")}
{_load_integer("beyond", "%firsts", "%next.group")}
%batches = sub i64 %beyond, %first
%any = icmp sgt i64 %batches, 0
br i1 %any, label %some, label %turn.end
some:
{_loop_either_way("%batches", _RUN_BATCH, entered_from="some")}"""

# Where the tile's first entry lies in an array.
_FIRST_ENTRY = """%step.offset = mul i64 %step, %by.step
%row.offset = mul i64 %row, %by.row
%offset = add i64 %step.offset, %row.offset
%first = add i64 %address, %offset"""

_TRANSFER = f"""%cursor = alloca i64
{_FIRST_ENTRY}
%first.slot = add i64 %tile, %buffer
store i64 %first.slot, i64* %cursor
%inward = icmp ne i64 %is.load, 0
{loop("entry", "start", "%entries", COPY_ENTRY)}"""

# A prefetch is only a hint, so its address may lie outside the array. This one brings data into the L2 cache.
_PREFETCH_LINE = """%line.address = add i64 %entry.address, %line
%line.at = inttoptr i64 %line.address to i8*
call void @llvm.prefetch.p0(i8* %line.at, i32 0, i32 2, i32 1)"""

_PREFETCH_ENTRY = f"""%entry.offset = mul i64 %entry, %by.entry
%entry.address = add i64 %first, %entry.offset
{loop("line", "entry.loop", "%row.bytes", _PREFETCH_LINE, stride=str(CACHE_LINE_BYTES))}"""

_PREFETCH = f"""{_FIRST_ENTRY}
%row.bytes = mul i64 %count, %by.row
{loop("entry", "start", "%entries", _PREFETCH_ENTRY)}"""

_LOAD_ONE_BYTE = """%byte.at = getelementptr i8, i8* %from, i64 %one
%byte = load i8, i8* %byte.at
%float = sitofp i8 %byte to double
%float.at = getelementptr double, double* %to, i64 %one
store double %float, double* %float.at"""

_LOAD_BYTES_OF_ENTRY = f"""%entry.offset = mul i64 %entry, %by.entry
%from.address = add i64 %first, %entry.offset
%slot.offset = mul i64 %entry, %bytes
%to.address = add i64 %first.slot, %slot.offset
%from = inttoptr i64 %from.address to i8*
%to = inttoptr i64 %to.address to double*
{loop("one", "entry.loop", "%count", _LOAD_ONE_BYTE)}"""

_LOAD_BYTES = f"""{_FIRST_ENTRY}
%first.slot = add i64 %tile, %buffer
{loop("entry", "start", "%entries", _LOAD_BYTES_OF_ENTRY)}"""

_COPY = """%from = add i64 %tile, %source
%to = add i64 %tile, %target
call i64 @memcpy(i64 %to, i64 %from, i64 %bytes)"""

_MOVE_ONE_ENTRY = """%entry.offset = mul i64 %entry, %bytes
%from = add i64 %from.first, %entry.offset
%to = add i64 %to.first, %entry.offset
%from.word = inttoptr i64 %from to i64*
%to.word = inttoptr i64 %to to i64*
%word = load i64, i64* %from.word
store i64 %word, i64* %to.word"""

# Row `%one` of the batch is row `%place` of the tile.
_MOVE_ONE_ROW = f"""%member = add i64 %row, %one
{_load_integer("place", "%places", "%member")}
%place.offset = shl i64 %place, 3
%one.offset = shl i64 %one, 3
%in.whole = add i64 %whole.start, %place.offset
%in.batch = add i64 %batch.start, %one.offset
%from.first = select i1 %gathers, i64 %in.whole, i64 %in.batch
%to.first = select i1 %gathers, i64 %in.batch, i64 %in.whole
{loop("entry", "one.loop", "%entries", _MOVE_ONE_ENTRY)}"""

_GATHER_OR_SCATTER = f"""%gathers = icmp ne i64 %is.gather, 0
%whole.start = add i64 %tile, %whole
%batch.start = add i64 %tile, %batch
{loop("one", "start", "%count", _MOVE_ONE_ROW)}"""

# The offsets of the kernel's entries follow the fields.
_APPLY = """%table.offset = mul i64 %step, %by.step
%table.now = add i64 %table, %table.offset
%rows = add i64 %count, %more.rows
%code = inttoptr i64 %kernel to void (i64, i64*, i64, i64, i64)*
call void %code(i64 %tile, i64* %rest, i64 %rows, i64 %table.now, i64 %size)"""

# The fields that `products` lists follow the address of its code.
_PRODUCT = """%code = inttoptr i64 %product to void (i64*, i64, i64, i64, i64)*
call void %code(i64* %rest, i64 %tile, i64 %part, i64 %step, i64 %count)"""

_TRANSFER_FIELDS = ("is.load", "buffer", "entries", "bytes", "address", "by.step", "by.entry", "by.row")
_CONVERSION_FIELDS = ("source", "target", "vectors")

# The fields and the code of each operation.
_DEFINITIONS: dict[str, tuple[tuple[str, ...], str]] = {
    "each_step": (("steps", "reverse"), _EACH_STEP),
    "each_batch": (("firsts", "edges", "tile.rows", "steps", "reverse"), _EACH_BATCH),
    "transfer": (_TRANSFER_FIELDS, _TRANSFER),
    "load_bytes": (_TRANSFER_FIELDS, _LOAD_BYTES),
    "prefetch": (("entries", "address", "by.step", "by.entry", "by.row"), _PREFETCH),
    "copy": (("source", "target", "bytes"), _COPY),
    "narrow": (_CONVERSION_FIELDS, _conversion("fptrunc", "double", "float")),
    "widen": (_CONVERSION_FIELDS, _conversion("fpext", "float", "double")),
    "gather_or_scatter": (("is.gather", "whole", "batch", "entries", "bytes", "places"), _GATHER_OR_SCATTER),
    "apply": (("kernel", "table", "by.step", "size", "more.rows"), _APPLY),
    "product": (("product",), _PRODUCT),
}

OPERATIONS = {name: index for index, name in enumerate(_DEFINITIONS)}


def _definition(name: str) -> str:
    """Return an operation as a function. In its code, whatever follows its fields lies from `%rest` to `%stop`."""
    fields, code = _DEFINITIONS[name]
    return f"""define internal void @{name}(i64* %fields, i64* %stop, {_POSITION}) nounwind {{
start:
{load_fields(fields, "%fields")}
%rest = getelementptr i64, i64* %fields, i64 {len(fields)}
{code}
ret void
}}"""


def _dispatch() -> str:
    """Return code that calls the operation whose index is `%kind`."""
    cases = " ".join(f"i64 {index}, label %do.{name}" for name, index in OPERATIONS.items())
    calls = [
        f"do.{name}:\ncall void @{name}(i64* %fields, i64* %next, {_POSITION})\nbr label %done" for name in OPERATIONS
    ]
    return "\n".join([f"switch i64 %kind, label %done [{cases}]", *calls])


_RUN = f"""define internal void @run(i64* %first, i64* %stop, {_POSITION}) nounwind {{
start:
br label %operation
operation:
%this = phi i64* [%first, %start], [%next, %done]
{load_fields(("kind", "length"), "%this")}
%fields = getelementptr i64, i64* %this, i64 2
%next = getelementptr i64, i64* %this, i64 %length
{_dispatch()}
done:
%more = icmp ult i64* %next, %stop
br i1 %more, label %operation, label %end
end:
ret void
}}"""

# The last tile may be short. Kernels also compute on its spare rows, where stale numbers could be slow subnormals.
_RUN_TILE = f"""%row = add i64 %first.row, %done
%left = sub i64 %rows, %done
%short = icmp slt i64 %left, %tile.rows
%count = select i1 %short, i64 %left, i64 %tile.rows
%stale.bytes = select i1 %short, i64 %tile.bytes, i64 0
call i64 @memset(i64 %tile, i32 0, i64 %stale.bytes)
{_run_body()}"""

_ENTRY_POINT = f"""define void @kernel(i64* %rest, i64 %length, i64 %tile, i64 %part, i64 %step,
i64 %first.row, i64 %rows, i64 %tile.rows, i64 %tile.bytes) nounwind {{
start:
%stop = getelementptr i64, i64* %rest, i64 %length
{loop("done", "start", "%rows", _RUN_TILE, stride="%tile.rows")}
ret void
}}"""


@functools.cache
def runner() -> Any:
    """Return the function that runs a program on some rows.

    It takes the program's bytes, its length in integers, the tile's address, the part, the step, the first row, the
    number of rows, and the rows and the bytes of a tile.
    """
    declarations = [
        "declare i64 @memcpy(i64, i64, i64)",
        "declare i64 @memset(i64, i32, i64)",
        "declare void @llvm.prefetch.p0(i8*, i32, i32, i32)",
    ]
    text = "\n".join([*declarations, *map(_definition, OPERATIONS), _RUN, _ENTRY_POINT])
    return machine.callable_code(expand_types(text, FILL_LANES), True, ctypes.c_char_p, *[ctypes.c_int64] * 8)
