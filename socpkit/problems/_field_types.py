"""Convert a field's new value to the type of its old one.

A sweep or the option `--set` may give a list for a field that holds an array, or 2 for a field that holds 2.0. The
model's code must treat the new value as it did the old: `2 * self.weights` scales an array, but repeats a list. So
`with_fields` passes each new value through `convert_field_value`, which converts it, or refuses one that makes no sense
there.
"""

import abc
import enum
import numbers
from pathlib import PurePath
from typing import Any

import numpy as np

from socpkit._core.arguments import choice, is_real
from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._tables import replacement
from socpkit._tables.table import Table
from socpkit.problems._base import SETTINGS
from socpkit.problems._discount import Discount
from socpkit.problems._spaces import SPACE_TYPES
from socpkit.problems._spelling import LATER_SETTINGS, SPACE_SETTINGS


class Untyped(abc.ABC):
    """A value whose meaning depends on the field that it is for, such as text from the command line."""

    @abc.abstractmethod
    def like(self, name: str, old: Any) -> Any:
        """Return what this value means for the field `name`, which holds `old`."""


def convert_field_value(name: str, old: Any, new: Any) -> Any:
    """Return the value `new` for the field `name` in the type of `old`, or raise an `OptionError`.

    Only text, sequences and numbers are converted. Anything else passes unchanged, so any field may be set to None.
    """
    if isinstance(new, Untyped):
        new = new.like(name, old)

    if isinstance(old, Table):
        if isinstance(new, str | PurePath):
            return replacement.from_path(name, old, new)
        if isinstance(new, numbers.Real | list | tuple | np.ndarray):
            return replacement.constant(name, old, new)

    # A `Problem` would take any other type for a field of the user's own, and drop its discount or its limits.
    if isinstance(old, Discount) and new is not None:
        return _convert_discount(name, old, new)
    if name in SPACE_SETTINGS and _holds_spaces(old) and not _may_be_spaces(new):
        raise OptionError(
            f"{name} holds spaces, so it cannot be {new!r:.80}. Give Interval(lower, upper), Integers(lower, upper), "
            f"Choice(values) or None, or a list of those."
        )

    if isinstance(new, str):
        return _convert_text(name, old, new)
    if isinstance(new, list | tuple | np.ndarray):
        return _convert_sequence(name, old, new)
    if is_real(new):
        return _convert_number(name, old, new)
    return new


def _convert_discount(name: str, old: Discount, new: Any) -> Discount:
    """Return a number as a discount in the form of the old one, which is a factor or a rate."""
    if isinstance(new, Discount):
        return new
    if not is_real(new):
        raise OptionError(f"{name} is now {old!r}, so it cannot be {new!r:.80}. Give a Discount, or its number.")
    return Discount(rate=new) if old.factor is None else Discount(factor=new)


def _entries(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _holds_spaces(value: Any) -> bool:
    return any(isinstance(entry, SPACE_TYPES) for entry in _entries(value))


def _may_be_spaces(value: Any) -> bool:
    return all(entry is None or isinstance(entry, SPACE_TYPES) for entry in _entries(value))


def _convert_text(name: str, old: Any, text: str) -> Any:
    """Return text as a member of an enumeration, as a path or as it is. It cannot replace numbers."""
    if isinstance(old, enum.Enum) and not isinstance(text, enum.Enum):
        members_by_value = {str(member.value): member for member in type(old)}
        members = members_by_value | dict(type(old).__members__)
        return members[choice(name, text, members)]
    if isinstance(old, PurePath):
        return type(old)(text)

    old_array = _as_numeric_array(old)
    if old_array is not None and old_array.size > 0:
        raise OptionError(
            f"{name} is now {old!r:.80}, so it cannot be the text {text!r}. Give a value of the same kind."
        )
    return text


def _convert_number(name: str, old: Any, number: Any) -> Any:
    """Return a number as a float or an int, or repeat it to fill a field that holds several numbers."""
    # A setting such as a bound accepts one number for all its entries, so it needs no filling.
    if isinstance(old, np.ndarray | list | tuple) and name not in SETTINGS and _as_numeric_array(old) is not None:
        filled = np.full(np.shape(old), number)
        return _convert_sequence(name, old, filled.tolist() if filled.ndim > 0 else filled)
    if isinstance(old, float):
        return float(number)
    if is_real(old) and isinstance(old, numbers.Integral) and float(number).is_integer():
        return int(number)
    return number


def _convert_sequence(name: str, old: Any, new: Any) -> Any:
    """Return a list, a tuple or an array as the kind of sequence that `old` is. For a number that is an array."""
    if isinstance(old, list | tuple):
        if type(old) in (list, tuple) and not isinstance(new, np.ndarray):
            return type(old)(new)
        return new
    if isinstance(old, np.ndarray) or is_real(old):
        return _convert_to_array(name, old, new)

    # Such a field holds a pandas Series or the like, whose methods a list lacks.
    if hasattr(old, "__array__") and not isinstance(new, np.ndarray) and name not in SETTINGS:
        raise OptionError(
            f"{name} is a {type(old).__name__}, which a {type(new).__name__} cannot stand in for. "
            f"Give one of those, or let the field hold a NumPy array."
        )
    return new


def _convert_to_array(name: str, old: Any, new: Any) -> Any:
    """Return a sequence as an array, for a field that holds an array or a number."""
    old_array = _as_numeric_array(old)
    new_array = _as_numeric_array(new)
    if new_array is not None:
        if old_array is None:
            return new_array
        return new_array.astype(np.result_type(new_array, old_array))

    if name in SETTINGS + LATER_SETTINGS:  # A bound may hold None, and every setting is checked later.
        return new
    if old_array is None:
        return np.array(new)
    raise OptionError(f"{name} holds numbers, so it cannot be {new!r:.80}. Give numbers, in rows of equal length.")


def _as_numeric_array(value: Any) -> Array | None:
    """Return the value as an array, or None unless it consists of numbers in rows of equal length."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None
