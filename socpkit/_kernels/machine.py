"""Compile LLVM's text to machine code for this processor, through llvmlite.

The code lives in memory alone, and nothing is written to disk. Compiling is optional: `why_unavailable` says why it is
not possible on this machine, if it is not, and callers then fall back on NumPy. So ask that before anything else here.
"""

import ctypes
import functools
import sys
import threading
from typing import Any, NamedTuple

import numpy as np

from socpkit._kernels.driver import DATA_POINTER_OFFSET, DRIVER_TEXT
from socpkit._kernels.primitives import C_FUNCTIONS

try:
    import llvmlite.binding as llvm
except Exception as error:  # A missing package raises ImportError, and a library that will not load raises OSError.
    llvm = None
    _IMPORT_FAILURE = f"{type(error).__name__}: {error}"

# LLVM's global context must not be used by two threads at once.
_COMPILER_LOCK = threading.Lock()


class MachineCode(NamedTuple):
    """A compiled function. Its `address` is valid only while `owner`, which holds its memory, is alive."""

    address: int
    owner: Any


class _Processor(NamedTuple):
    """This machine's processor, as LLVM describes it."""

    target: Any
    name: str
    features: str  # such as "+avx2,-avx512f"


@functools.cache
def _processor() -> _Processor:
    """Start LLVM, check that this process may run the code that it makes, and describe the processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return _Processor(target, llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())


def lanes() -> int:
    """Return the number of floats in a vector. More than a register holds would cost more to compile than they save."""
    return 8 if "+avx512f" in _processor().features else 4


def compiled(text: str, optimised: bool) -> MachineCode:
    """Compile a module, and return its function named `kernel`.

    Optimising never reorders arithmetic, so it changes no bit of a result.
    """
    with _COMPILER_LOCK:
        processor = _processor()
        target = processor.target.create_target_machine(
            processor.name, processor.features, opt=int(optimised), jit=True
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), target)
        engine.finalize_object()
        return MachineCode(engine.get_function_address("kernel"), engine)


@functools.cache
def driver(optimised: bool) -> Any:
    """Return the loop that feeds every kernel, as a function of the bytes of a call. It runs without the GIL."""
    return callable_code(DRIVER_TEXT, optimised, ctypes.c_char_p)


def callable_code(text: str, optimised: bool, *argument_types: Any) -> Any:
    """Compile a module, and return its `kernel` as a Python function that returns nothing and releases the GIL."""
    code = compiled(text, optimised)
    function: Any = ctypes.CFUNCTYPE(None, *argument_types)(code.address)
    function.owner = code.owner
    return function


@functools.cache
def why_unavailable() -> str:
    """Return the reason why nothing can be compiled on this machine, or an empty string if there is none."""
    if llvm is None:
        return f"llvmlite does not load ({_IMPORT_FAILURE})"
    if ctypes.sizeof(ctypes.c_void_p) != 8 or sys.implementation.name != "cpython" or sys.byteorder != "little":
        return "it needs a 64-bit, little-endian CPython"
    # The driver reads each array's data pointer straight out of its object.
    array = np.zeros(1)
    if ctypes.c_void_p.from_address(id(array) + DATA_POINTER_OFFSET).value != array.ctypes.data:
        return "this NumPy lays its arrays out in an unknown way"
    try:
        driver(False)
    except Exception as error:
        return f"llvmlite cannot run code here ({type(error).__name__}: {error})"
    # If a kernel called a function that is missing, LLVM would abort the process.
    for name in C_FUNCTIONS:
        if not llvm.address_of_symbol(name):
            return f"llvmlite does not find the C library's {name}"
    return ""
