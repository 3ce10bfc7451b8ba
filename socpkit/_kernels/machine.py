"""Machine code for this processor, through llvmlite. It lives in memory alone."""

import ctypes
import functools
import sys
import threading
from typing import Any, NamedTuple

import numpy as np

from socpkit._kernels.emit import C_FUNCTIONS, typed

try:
    import llvmlite.binding as llvm
except Exception as error:  # a missing package raises ImportError, and a library that will not load OSError
    llvm, _IMPORT_FAILURE = None, f"{type(error).__name__}: {error}"

_LOCK = threading.Lock()

# A call is a list of integers: the kernel; the tile's address and length; the rows and the steps; the table's address,
# its bytes from step to step, and its size; the inputs, and all the arrays. Then five for each array: its address, its
# entries, and its bytes from one step, one entry and one row to the next.
# The address of an array is that of its pointer to its data, as `ctypes.data` takes longer than many a kernel.
DATA_POINTER = object.__basicsize__
_HEADER = ("kernel", "tile", "length", "rows", "steps", "table", "table.step", "size", "inputs", "arrays")
_FIELDS = ("address", "entries", "by.step", "by.entry", "by.row")


def _loads(names: tuple[str, ...], source: str) -> str:
    line = "%{0}.at = getelementptr i64, i64* {1}, i64 {2}\n%{0} = load i64, i64* %{0}.at, align 1"
    return "\n".join(line.format(name, source, position) for position, name in enumerate(names))


def _loop(name: str, before: str, stop: str, body: str, stride: str = "1") -> str:
    """It runs at least once, and leaves off in the block name.end."""
    return f"""br label %{name}.loop
{name}.loop:
%{name} = phi i64 [0, %{before}], [%{name}.next, %{name}.last]
{body}
br label %{name}.last
{name}.last:
%{name}.next = add i64 %{name}, {stride}
%{name}.more = icmp slt i64 %{name}.next, {stop}
br i1 %{name}.more, label %{name}.loop, label %{name}.end
{name}.end:"""


_ONE_BY_ONE = """%from.offset = mul i64 %one, %from.step
%from.one = add i64 %from, %from.offset
%to.offset = mul i64 %one, %to.step
%to.one = add i64 %to, %to.offset
%from.word = inttoptr i64 %from.one to i64*
%to.word = inttoptr i64 %to.one to i64*
%word = load i64, i64* %from.word, align 1
store i64 %word, i64* %to.word, align 1"""
_FILL = """%fill.at = getelementptr i64, i64* %fill.start, i64 %fill
%fill.vector = bitcast i64* %fill.at to I*
store I %fill.value, I* %fill.vector, align 32"""
_COPY = f"""%entry.offset = mul i64 %entry, %by.entry
%outer = add i64 %first, %entry.offset
%slot = load i64, i64* %cursor
%slot.next = add i64 %slot, %bytes
store i64 %slot.next, i64* %cursor
%from = select i1 %inward, i64 %outer, i64 %slot
%to = select i1 %inward, i64 %slot, i64 %outer
switch i64 %by.row, label %strided [i64 8, label %packed i64 0, label %shared]
packed:
%packed.bytes = shl i64 %count, 3
call i64 @memcpy(i64 %to, i64 %from, i64 %packed.bytes)
br label %copied
shared:
%fill.source = inttoptr i64 %from to i64*
%fill.word = load i64, i64* %fill.source, align 1
%fill.lane = insertelement I undef, i64 %fill.word, i32 0
%fill.value = shufflevector I %fill.lane, I undef, J zeroinitializer
%fill.start = inttoptr i64 %to to i64*
{_loop("fill", "shared", "%count", _FILL, "4")}
br label %copied
strided:
%from.step = select i1 %inward, i64 %by.row, i64 8
%to.step = select i1 %inward, i64 8, i64 %by.row
{_loop("one", "strided", "%count", _ONE_BY_ONE)}
br label %copied
copied:"""
_ARRAY = f"""%due = icmp eq i64 %array, %inputs
br i1 %due, label %compute, label %move
compute:
%table.offset = mul i64 %step, %table.step
%numbers.at = inttoptr i64 %table to i64*
%numbers = load i64, i64* %numbers.at
%table.now = add i64 %numbers, %table.offset
%code = inttoptr i64 %kernel to void (i64, i64, i64, i64)*
call void %code(i64 %tile, i64 %count, i64 %table.now, i64 %size)
br label %move
move:
%field = mul i64 %array, {len(_FIELDS)}
%fields = getelementptr i64, i64* %rest, i64 %field
{_loads(_FIELDS, "%fields")}
%inward = icmp slt i64 %array, %inputs
%step.offset = mul i64 %step, %by.step
%row.offset = mul i64 %row, %by.row
%offset = add i64 %step.offset, %row.offset
%data.at = inttoptr i64 %address to i64*
%data = load i64, i64* %data.at
%first = add i64 %data, %offset
{_loop("entry", "move", "%entries", _COPY)}"""
_STEP = f"""store i64 %tile, i64* %cursor
{_loop("array", "step.loop", "%arrays", _ARRAY)}"""
_TILE = f"""%left = sub i64 %rows, %row
%short = icmp slt i64 %left, %length
%count = select i1 %short, i64 %left, i64 %length
{_loop("step", "row.loop", "%steps", _STEP)}"""
# One loop serves every kernel. It copies a tile of rows in, from any layout, runs the kernel, and copies the results
# out. It takes a tile through all the steps before the next, while that is in the cache.
_DRIVER = f"""declare i64 @memcpy(i64, i64, i64)
define void @kernel(i64* %call) nounwind {{
start:
%cursor = alloca i64
{_loads(_HEADER, "%call")}
%rest = getelementptr i64, i64* %call, i64 {len(_HEADER)}
%bytes = shl i64 %length, 3
{_loop("row", "start", "%rows", _TILE, "%length")}
ret void
}}"""


class Code(NamedTuple):
    address: int
    owner: Any  # the code is freed with it


@functools.cache
def _host() -> tuple[Any, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target, llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def lanes() -> int:
    """The floats in a vector. More than a register holds would cost more to compile than they save."""
    return 8 if "+avx512f" in _host()[2] else 4


def compiled(text: str, optimised: bool) -> Code:
    """The function named `kernel`. Optimising never reorders arithmetic, so it changes no bit of a result."""
    with _LOCK:
        target, processor, features = _host()
        machine = target.create_target_machine(processor, features, opt=int(optimised), jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        engine.finalize_object()
        return Code(engine.get_function_address("kernel"), engine)


@functools.cache
def driver(optimised: bool) -> Any:
    """Takes the bytes of a call. ctypes releases the GIL while it runs."""
    code = compiled(typed(_DRIVER, 4), optimised)
    function: Any = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(code.address)
    function.owner = code.owner
    return function


@functools.cache
def obstacle() -> str:
    """Why nothing can be compiled on this machine, if that is so."""
    if llvm is None:
        return f"llvmlite does not load ({_IMPORT_FAILURE})"
    if ctypes.sizeof(ctypes.c_void_p) != 8 or sys.implementation.name != "cpython":
        return "it needs a 64-bit CPython"
    if ctypes.c_void_p.from_address(id(array := np.zeros(1)) + DATA_POINTER).value != array.ctypes.data:
        return "this NumPy lays its arrays out in an unknown way"
    try:
        driver(False)
    except Exception as error:
        return f"llvmlite cannot run code here ({type(error).__name__}: {error})"
    missing = [name for name in C_FUNCTIONS if not llvm.address_of_symbol(name)]  # LLVM would abort the process
    return f"llvmlite does not find the C library's {missing[0]}" if missing else ""
