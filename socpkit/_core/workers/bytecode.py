"""What a function's code reads from outside itself."""

import dis
import functools
import itertools
import types
from collections.abc import Iterator
from typing import NamedTuple

from socpkit._core.code import with_nested

_KEPT_FUNCTIONS = 1024  # a solve sends the same functions at every iteration
_GLOBAL_READS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_ATTRIBUTE_READS = ("LOAD_ATTR", "LOAD_METHOD")

# Through these, code reaches the state of its own process by a name that is known only when it runs.
_DYNAMIC_BUILTINS = frozenset({"globals", "eval", "exec"})
_DYNAMIC_NAMES = frozenset({"__import__", "import_module", "environ", "getenv"})


class GlobalReads(NamedTuple):
    """`attributes` has, for each global, those that are read from it; or `None` if it is also used in another way."""

    attributes: dict[str, set[str] | None]
    imports: set[str]  # a relative import keeps its dots
    dynamic: set[str]


@functools.lru_cache(maxsize=_KEPT_FUNCTIONS)
def reads_of(code: types.CodeType) -> GlobalReads:
    reads = GlobalReads({}, set(), set())
    for part in with_nested(code):
        instructions = [each for each in dis.get_instructions(part) if each.opname != "EXTENDED_ARG"]
        _note_globals(instructions, reads.attributes)
        reads.imports.update(_imports(instructions))
        reads.dynamic.update(_DYNAMIC_NAMES.intersection(part.co_names))
        if {"sys", "modules"}.issubset(part.co_names):
            reads.dynamic.add("sys.modules")
    reads.dynamic.update(_DYNAMIC_BUILTINS.intersection(reads.attributes))
    return reads


def _note_globals(instructions: list[dis.Instruction], attributes: dict[str, set[str] | None]) -> None:
    for instruction, following in itertools.pairwise(instructions):
        if instruction.opname not in _GLOBAL_READS:
            continue
        known = attributes.setdefault(instruction.argval, set())
        if following.opname not in _ATTRIBUTE_READS:
            attributes[instruction.argval] = None
        elif known is not None:
            known.add(following.argval)


def _imports(instructions: list[dis.Instruction]) -> Iterator[str]:
    for at, instruction in enumerate(instructions):
        if instruction.opname == "IMPORT_NAME":
            level = instructions[at - 2].argval  # it is pushed first, and then the names to import
            yield "." * level + instruction.argval
