"""Everything that this package infers from the bytecode or the source of a user's problem.

A declaration by the user would be plainer than any of these guesses. But released programs carry no such declarations,
and the released behaviour below rests on the guesses, so they stay, and are kept together here.

`may_read_argument`
    Does a method use t, or u? One that ignores t is traced, checked and evaluated once for all times, not once for
    each step, which saves much of the time of a solve. A path constraint that ignores both has one row for each time
    of the grid, not two, and solvers see that in `PathRows.sides`. Trying the method could not prove this, since it
    might change at a single instant. Any doubt counts as "it does", which is always safe.
`may_test_identity`
    Could a method tell a symbolic t from a number? If so, the compiled engine traces it once for each time.
`is_read`
    Does the user's own code read an attribute? If so, its name is not reported as a misspelt or ignored setting.
    Without this, a released model with a parameter such as `u_max` would be refused.
`constructor_reads` and `class_body_assignments`
    Was something derived from a field when the object or its class was made? A sweep or `--set` that cannot derive it
    again refuses to change that field. Without these it would silently solve with stale values.
"""

import ast
import dis
import functools
import inspect
import textwrap
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from socpkit._core.code import with_nested

_CONSTRUCTOR_METHODS = ("__init__", "__post_init__", "__attrs_post_init__")

# Code that mentions one of these can reach an argument without naming it.
_REFLECTIVE_NAMES = frozenset({"locals", "vars", "eval", "exec", "currentframe", "_getframe"})

# These attributes lead from a function, a property, a cached property or a decorator to the code inside it.
_LINKS_TO_CODE = ("__code__", "fget", "func", "__wrapped__")


def may_read_argument(function: Callable[..., Any], position: int) -> bool:
    """Return False only if the function certainly ignores its argument at `position`, not counting a bound self."""
    if inspect.ismethod(function):
        function = function.__func__
        position += 1
    if not inspect.isfunction(function):
        return True
    return _code_may_read_argument(function.__code__, position)


@functools.lru_cache(maxsize=256)
def _code_may_read_argument(code: types.CodeType, position: int) -> bool:
    """Return whether any instruction names the argument at `position`, or could reach it by reflection."""
    if position >= code.co_argcount:  # It arrives within *args.
        return True
    names = _REFLECTIVE_NAMES | {code.co_varnames[position]}
    for instruction in dis.get_instructions(code):
        # From Python 3.13 on, one instruction may load two variables.
        operands = instruction.argval if isinstance(instruction.argval, tuple) else (instruction.argval,)
        if any(isinstance(operand, str) and operand in names for operand in operands):
            return True
    return False


def may_test_identity(function: Callable[..., Any]) -> bool:
    """Return whether a function's own code uses `is` or `type`, which tell a symbolic value from a real one."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    return code is not None and _code_tests_identity(code)


@functools.lru_cache(maxsize=256)
def _code_tests_identity(code: types.CodeType) -> bool:
    instructions = (instruction for each in with_nested(code) for instruction in dis.get_instructions(each))
    return any(each.opname == "IS_OP" or (each.opname, each.argval) == ("LOAD_GLOBAL", "type") for each in instructions)


def is_read(cls: type, attribute: str) -> bool:
    """Return whether a method, a property or the constructor of the class loads an attribute of that name.

    Storing the attribute does not count. Nor do special methods such as a generated `__repr__`, which load every field.
    """
    for base in cls.__mro__[:-1]:
        for name, member in vars(base).items():
            is_users_code = name in _CONSTRUCTOR_METHODS or not name.endswith("__")
            if is_users_code and attribute in _attributes_loaded(member):
                return True
    return False


def constructor_reads(cls: type, attribute: str) -> bool:
    """Return whether the constructor, or any member that it reaches, loads an attribute of that name."""
    reached = set(_CONSTRUCTOR_METHODS)
    unvisited = list(_CONSTRUCTOR_METHODS)
    while unvisited:
        name = unvisited.pop()
        for base in cls.__mro__[:-1]:
            loaded = _attributes_loaded(vars(base).get(name))
            unvisited.extend(loaded - reached)
            reached |= loaded
    return attribute in reached


def _attributes_loaded(member: Any) -> set[str]:
    """Return the names of the attributes that the code of a class member loads, from any object."""
    names = set()
    for code in _code_objects(member):
        if code.co_filename.startswith("<attrs generated"):  # The user did not write it.
            continue
        for instruction in dis.get_instructions(code):
            if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                names.add(instruction.argval)
    return names


def _code_objects(member: Any) -> Iterator[types.CodeType]:
    """Yield the code of a class member, with that of whatever it wraps or defines. Plain data has none."""
    if isinstance(member, types.CodeType):
        yield from with_nested(member)
        return
    for link in _LINKS_TO_CODE:
        inner = getattr(member, link, None)
        if inner is not None:
            yield from _code_objects(inner)


class ClassBodyAssignment(NamedTuple):
    """An assignment in the body of a class: the earlier class attributes that it reads, and those that it sets."""

    sources: set[str]
    targets: set[str]


def class_body_assignments(cls: type) -> list[ClassBodyAssignment]:
    """Return the assignments in the body of a class, in order. The list is empty if its source cannot be found."""
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    except (OSError, TypeError, SyntaxError, ValueError):
        return []

    assignments = []
    assigned_so_far: set[str] = set()
    for statement in getattr(definition, "body", ()):
        if not isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign):
            continue
        names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
        loaded = {node.id for node in names if isinstance(node.ctx, ast.Load)}
        stored = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        assignments.append(ClassBodyAssignment(sources=loaded & assigned_so_far, targets=stored))
        assigned_so_far |= stored
    return assignments
