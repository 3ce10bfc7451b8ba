"""Whether a value from a file is of the kind that its field is annotated with."""

import collections.abc
import sys
import types
import typing
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array


def is_of_kind(value: Any, kind: Any) -> bool:
    if kind == Array:
        return isinstance(value, np.ndarray)
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return any(is_of_kind(value, member) for member in arguments)
    if origin is tuple:
        return isinstance(value, tuple) and all(is_of_kind(item, arguments[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(is_of_kind(item, arguments[1]) for item in value.values())
    if origin is collections.abc.Callable:
        return callable(value)
    if kind is float:
        return type(value) is float or (type(value) is int and abs(value) <= sys.float_info.max)
    if kind is int:
        return type(value) is int
    if issubclass(kind, str):  # the member of an enumeration is saved as its text
        return isinstance(value, str)
    if typing.Protocol in kind.__bases__:
        return attrs.has(type(value)) and all(hasattr(type(value), name) for name in _methods(kind))
    return isinstance(value, kind)


def _methods(protocol: type) -> list[str]:
    return [name for name in vars(protocol) if not name.startswith("_")]
