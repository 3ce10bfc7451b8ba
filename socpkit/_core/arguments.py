"""Checks of the arguments that users pass, with messages that name the cure."""

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import numpy as np

from socpkit._core.errors import OptionError, SocpError

Validator: TypeAlias = Callable[[Any, Any, Any], None]


def is_real(value: Any) -> bool:
    """A number, and no truth value."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: Any, least: int = 1, error: type[SocpError] = OptionError) -> int:
    """`value` as an int. A float such as 1e5 passes if it is whole."""
    if not is_real(value) or not float(value).is_integer():
        raise error(f"{name} must be a whole number, not {value!r}.")
    number = int(math.floor(value))  # noqa: RUF046
    if number < least:
        raise error(f"{name} must be at least {least}, not {value!r}.")
    return number


def positive_number(name: str, value: Any, error: type[SocpError] = OptionError) -> float:
    if not is_real(value) or not 0 < float(value) < math.inf:
        raise error(f"{name} must be a positive finite number, not {value!r}.")
    return float(value)


def suggestion(name: Any, known: Collection[str]) -> str:
    nearest = difflib.get_close_matches(str(name).lower(), list(known), n=1, cutoff=0.5)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(known) or 'nothing'}."


def choice(name: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise OptionError(f"Unknown {name} {value!r}. {suggestion(value, known)}")
    return value


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether a function can be called with that many arguments."""
    if isinstance(function, np.ufunc):
        return function.nin == count
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # compiled functions may have no signature
        pass
    return True


def is_count(least: int = 1, optional: bool = True) -> Validator:
    def validate(_: Any, field: Any, value: Any) -> None:
        if value is None and optional:
            return
        whole_number(field.name, value, least)
        if not isinstance(value, numbers.Integral):
            raise OptionError(f"{field.name} must be an int: write {int(value)}, not {value!r}.")

    return validate


def is_positive(_: Any, field: Any, value: Any) -> None:
    positive_number(field.name, value)


def is_one_of(*known: str) -> Validator:
    def validate(_: Any, field: Any, value: Any) -> None:
        choice(field.name, value, known)

    return validate
