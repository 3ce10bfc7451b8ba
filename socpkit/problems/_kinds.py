"""A new value for a field, in the type of the old one, so that the model's code treats both alike."""

import abc
import enum
import numbers
from pathlib import PurePath
from typing import Any

import numpy as np

from socpkit._core.arguments import choice
from socpkit._core.errors import OptionError
from socpkit._tables import replacement
from socpkit._tables.table import Table
from socpkit.problems._base import SETTINGS
from socpkit.problems._spelling import LATER_SETTINGS


class Untyped(abc.ABC):
    """A value whose meaning depends on the field that it is for, as text on a command line does."""

    @abc.abstractmethod
    def like(self, name: str, old: Any) -> Any: ...


def conformed(name: str, old: Any, new: Any) -> Any:
    """`new` as the kind of thing that `old` is, or an `OptionError`. Any field may be set to `None`."""
    new = new.like(name, old) if isinstance(new, Untyped) else new
    if isinstance(old, Table) and isinstance(new, str | PurePath):
        return replacement.from_path(name, old, new)
    if isinstance(old, Table) and isinstance(new, numbers.Real | list | tuple | np.ndarray):
        return replacement.constant(name, old, new)
    if isinstance(new, str):
        return _from_text(name, old, new)
    if isinstance(new, list | tuple | np.ndarray):
        return _from_sequence(name, old, new)
    if not _is_real(new):
        return new
    if isinstance(old, np.ndarray | list | tuple) and name not in SETTINGS and _as_array(old) is not None:
        return _from_sequence(name, old, np.full(np.shape(old), new).tolist() if np.ndim(old) else np.array(new))
    if isinstance(old, float):
        return float(new)
    return int(new) if _is_real(old) and isinstance(old, numbers.Integral) and float(new).is_integer() else new


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _as_array(value: Any) -> Any:
    """`None` unless it is a full table of numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None


def _from_text(name: str, old: Any, text: str) -> Any:
    if isinstance(old, enum.Enum) and not isinstance(text, enum.Enum):
        members = {str(member.value): member for member in type(old)} | dict(type(old).__members__)
        return members[choice(name, text, members)]
    if isinstance(old, PurePath):
        return type(old)(text)
    if (array := _as_array(old)) is not None and array.size:
        raise OptionError(
            f"{name} is now {old!r:.80}, so it cannot be the text {text!r}. Give a value of the same kind."
        )
    return text


def _from_sequence(name: str, old: Any, new: Any) -> Any:
    array = _as_array(new)
    if isinstance(old, list | tuple):
        plain = type(old) in (list, tuple) and not isinstance(new, np.ndarray)
        return type(old)(new) if plain else new
    if isinstance(old, np.ndarray) or _is_real(old):  # where `2 * old` scaled numbers, it must not repeat a list
        if array is not None:
            return array.astype(np.result_type(array, np.asarray(old))) if _as_array(old) is not None else array
        if name in SETTINGS + LATER_SETTINGS:  # a bound may hold None, and every setting is checked later
            return new
        if _as_array(old) is None:
            return np.array(new)
        raise OptionError(f"{name} holds numbers, so it cannot be {new!r:.80}. Give numbers, in rows of equal length.")
    if hasattr(old, "__array__") and not isinstance(new, np.ndarray) and name not in SETTINGS:
        raise OptionError(
            f"{name} is a {type(old).__name__}, which a {type(new).__name__} cannot stand in for. "
            f"Give one of those, or let the field hold a NumPy array."
        )
    return new
