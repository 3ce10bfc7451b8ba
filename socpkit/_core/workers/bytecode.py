"""Find what a function reads from outside itself, by inspecting its bytecode.

When a user's function is copied to a worker process, the pickler needs two answers that only the bytecode can give:

1. Which globals does it read, and which attributes of them? Just those are copied. For `helper.LEVEL` that is one
   number, and not all of the module `helper`, which may hold large data or objects that do not pickle.
2. Does it reach the state of its process in a way that a copy would miss? An `import` inside the function, or a use of
   `globals()`, `sys.modules` or `os.environ`, would find the worker's state and not the caller's.

Users declare neither. Yet `n_jobs` is released with the promise that it does not change the answer, and without this
inspection a worker could solve a different model and report success. The second test goes by names alone, so it may
object to harmless code. That costs only speed, since the work then runs in the calling process.
"""

import dis
import functools
import itertools
import types
from collections.abc import Iterator
from typing import NamedTuple

from socpkit._core.code import with_nested

# A solve sends the same functions at every iteration. This is far more than one model has.
_CACHED_CODE_OBJECTS = 1024

_GLOBAL_LOAD_OPCODES = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_ATTRIBUTE_LOAD_OPCODES = ("LOAD_ATTR", "LOAD_METHOD")

# Through these, code reaches the state of its process by a name that is known only when it runs. The built-ins count
# only as globals, so that a method such as `model.eval()` is harmless. The others count as attributes too.
_DYNAMIC_BUILTINS = frozenset({"globals", "eval", "exec"})
_DYNAMIC_NAMES = frozenset({"__import__", "import_module", "environ", "getenv"})


class ExternalReads(NamedTuple):
    """What a function, with all that is defined within it, reads from outside itself.

    Attributes
    ----------
    global_attributes : dict
        For the name of each global or built-in that it reads, the attributes that it reads from that object. The value
        is `None` if the object is also used as a whole, as when it is called or passed on.
    imports : set of str
        The modules that it imports when it runs. A relative import keeps its leading dots.
    dynamic_lookups : set of str
        The means, such as "globals" or "sys.modules", by which it may look up names when it runs.
    """

    global_attributes: dict[str, set[str] | None]
    imports: set[str]
    dynamic_lookups: set[str]


@functools.lru_cache(maxsize=_CACHED_CODE_OBJECTS)
def find_external_reads(code: types.CodeType) -> ExternalReads:
    """Return what a function's code reads from outside itself. The result is cached, so do not change it."""
    reads = ExternalReads(global_attributes={}, imports=set(), dynamic_lookups=set())
    for block in with_nested(code):
        # EXTENDED_ARG only widens the argument of the next instruction, and would separate neighbours.
        instructions = [each for each in dis.get_instructions(block) if each.opname != "EXTENDED_ARG"]
        _record_global_reads(instructions, reads.global_attributes)
        reads.imports.update(_imported_modules(instructions))
        reads.dynamic_lookups.update(_DYNAMIC_NAMES.intersection(block.co_names))
        if "sys" in block.co_names and "modules" in block.co_names:
            reads.dynamic_lookups.add("sys.modules")
    reads.dynamic_lookups.update(_DYNAMIC_BUILTINS.intersection(reads.global_attributes))
    return reads


def _record_global_reads(instructions: list[dis.Instruction], global_attributes: dict[str, set[str] | None]) -> None:
    """Add to `global_attributes` each global that is loaded, with the attribute that is loaded straight after it."""
    for instruction, following in itertools.pairwise(instructions):
        if instruction.opname not in _GLOBAL_LOAD_OPCODES:
            continue
        name = instruction.argval
        attributes = global_attributes.setdefault(name, set())
        if following.opname not in _ATTRIBUTE_LOAD_OPCODES:
            global_attributes[name] = None
        elif attributes is not None:
            attributes.add(following.argval)


def _imported_modules(instructions: list[dis.Instruction]) -> Iterator[str]:
    """Yield the module of each import statement, with a leading dot for each level of a relative import."""
    for index, instruction in enumerate(instructions):
        if instruction.opname == "IMPORT_NAME":
            # An import pushes its level, then the names after `from ... import`, and then runs IMPORT_NAME.
            level = instructions[index - 2].argval
            yield "." * level + instruction.argval
