"""Find out how a problem was constructed, so that it can be constructed again with other arguments.

Sweeps and the command line change a problem's fields through `with_fields`. The safest way to do that is to call the
constructor again, which validates the new values and recomputes whatever depends on them. But Python does not record
an object's arguments. So they are read back from the attributes of the same names, and then confirmed by constructing
a *twin* from them and comparing it with the original.
"""

import functools
import inspect
import numbers
import re
import types
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from socpkit._core.arguments import takes
from socpkit._tables.table import Table
from socpkit.problems._base import BaseProblem

# Stands for an argument that the problem did not keep. It is also the default of a parameter that has none.
_ABSENT: Any = inspect.Parameter.empty

# Only values of these types can be compared with a twin's. Other objects may differ merely by their identity.
_PLAIN_DATA = (numbers.Number, str, list, tuple, np.ndarray, np.generic, types.NoneType)


def named_parameters(cls: type) -> dict[str, inspect.Parameter]:
    """Return the parameters of a class's constructor that can be passed by name."""
    return {
        name: parameter
        for name, parameter in inspect.signature(cls).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def stored_argument(problem: BaseProblem, parameter: str) -> Any:
    """Return the argument that a problem keeps as `parameter` or `_parameter`, or else `inspect.Parameter.empty`."""
    private_value = getattr(problem, f"_{parameter}", _ABSENT)
    return getattr(problem, parameter, private_value)


def example_argument(cls: type, parameter: inspect.Parameter) -> Any:
    """Return a value of the type that a constructor's parameter expects. Mostly this is its default.

    For a parameter that is annotated as a `Table` it is always a table, so that a file's path may be given for it.
    """
    annotation = str(parameter.annotation)
    if isinstance(parameter.default, Table) or not re.search(r"\bTable\b", annotation):
        return parameter.default

    factory = _default_factory(cls, parameter.name)
    if callable(factory) and takes(factory, 0):
        default = factory()
        if isinstance(default, Table):
            return default

    # Other libraries have classes called Table too.
    if parameter.annotation is Table or re.fullmatch(r"(socpkit\S*\.)?Table( \| None)?", annotation):
        return Table([0], [0])
    return parameter.default


def _default_factory(cls: type, name: str) -> Any:
    """Return whatever an attrs class or a dataclass holds as the factory of a field's default, or None."""
    if attrs.has(cls):
        field = attrs.fields_dict(cls).get(name)
        return None if field is None else getattr(field.default, "factory", None)
    field = getattr(cls, "__dataclass_fields__", {}).get(name)
    return getattr(field, "default_factory", None)


def recover_arguments(problem: BaseProblem, changes: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the arguments with which the problem was constructed, or None if they cannot be known.

    Those that the `changes` will replace need not be known, and are `inspect.Parameter.empty` if they are not.
    """
    cls = type(problem)
    parameters = named_parameters(cls)
    arguments = {name: stored_argument(problem, name) for name in parameters}
    unchanged = sorted(arguments.keys() - changes.keys())

    has_unnamed_parameters = len(parameters) < len(inspect.signature(cls).parameters)
    if has_unnamed_parameters or any(arguments[name] is _ABSENT for name in unchanged):
        return None
    if not unchanged:
        return arguments

    # A constructor that stores `self.size = 2 * size` gives a twin that differs.
    substitutes = {name: value for name, value in changes.items() if arguments[name] is _ABSENT}
    twin = cls(**arguments | substitutes)
    if not all(_is_same(stored_argument(twin, name), arguments[name]) for name in unchanged):
        return None

    # An argument that was left as None, for the constructor to work out, must be worked out again after a change.
    for name in unchanged:
        if parameters[name].default is None and _is_derived_from_none(cls, arguments, name):
            arguments[name] = None
    return arguments


def _is_derived_from_none(cls: type, arguments: dict[str, Any], name: str) -> bool:
    """Return whether the constructor arrives at the value `arguments[name]` by itself, when it is given None."""
    if arguments[name] is None:
        return False
    try:
        twin = cls(**arguments | {name: None})
        return _is_same(stored_argument(twin, name), arguments[name])
    except Exception:  # The constructor insists on a value.
        return False


def copy_later_edits(original: BaseProblem, arguments: dict[str, Any], rebuilt: BaseProblem) -> None:
    """Give `rebuilt` the public attributes that were assigned to `original` after its construction from `arguments`."""
    knows_all_arguments = all(value is not _ABSENT for value in arguments.values())
    twin = type(original)(**arguments) if knows_all_arguments else None

    for name, value in getattr(original, "__dict__", {}).items():
        if name.startswith("_") or name in arguments or is_cached_property(original, name):
            continue
        is_comparable = twin is not None and isinstance(value, _PLAIN_DATA)
        was_changed = is_comparable and not _is_same(value, getattr(twin, name, _ABSENT))
        was_added = name not in vars(rebuilt)
        if was_changed or was_added:
            vars(rebuilt)[name] = value


def is_cached_property(problem: BaseProblem, name: str) -> bool:
    """Return whether the problem's class defines `name` as a `functools.cached_property`."""
    return isinstance(inspect.getattr_static(type(problem), name, None), functools.cached_property)


def _is_same(first: Any, second: Any) -> bool:
    """Return whether two values of any type are equal."""
    try:
        return first is second or np.array_equal(first, second) or bool(first == second)
    except ValueError:  # They are arrays that differ.
        return False
