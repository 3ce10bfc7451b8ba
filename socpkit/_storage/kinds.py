"""The check of a value from a file against the type annotation of the field that is to hold it.

The annotations of the saved classes are thus the schema of the file. Only the forms that they use are understood:
arrays, unions, tuples of one kind, dictionaries, callables, numbers, strings, protocols and classes.
"""

import collections.abc
import sys
import types
import typing
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array


def matches_annotation(value: Any, annotation: Any) -> bool:
    """Return whether `value` is of the annotated type. For an array, any shape and dtype will do."""
    if annotation == Array:
        return isinstance(value, np.ndarray)

    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        return any(matches_annotation(value, member) for member in arguments)
    if origin is tuple:
        return isinstance(value, tuple) and all(matches_annotation(item, arguments[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(matches_annotation(item, arguments[1]) for item in value.values())
    if origin is collections.abc.Callable:
        return callable(value)

    # Exact types are compared, since a bool is an instance of int. JSON's integers may be too large for a float.
    if annotation is float:
        return type(value) is float or (type(value) is int and abs(value) <= sys.float_info.max)
    if annotation is int:
        return type(value) is int
    if issubclass(annotation, str):  # A member of an enumeration is saved as its text.
        return isinstance(value, str)
    if typing.Protocol in annotation.__bases__:
        return _implements(type(value), annotation)
    return isinstance(value, annotation)


def _implements(cls: type, protocol: type) -> bool:
    """Return whether `cls` is an attrs class that has every public method and property of the protocol."""
    members = [name for name in vars(protocol) if not name.startswith("_")]
    return attrs.has(cls) and all(hasattr(cls, name) for name in members)
