"""Checks of the arguments that users pass, with messages that name the cure.

There are two families. `whole_number`, `positive_number` and `choice` take an argument's name and value, and return the
value or raise. `is_count`, `is_positive` and `is_one_of` make the same checks as validators of attrs fields, for the
settings of solvers and estimators. Despite their names, those three raise and do not return a truth value.
"""

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import numpy as np

from socpkit._core.errors import OptionError, SocpError

Validator: TypeAlias = Callable[[Any, Any, Any], None]
"""An attrs validator. It is called with the instance, the field and the value, and raises if the value is bad."""

# The least similarity, from 0 to 1, at which a known name is offered for a mistyped one. difflib's default is 0.6.
_SUGGESTION_SIMILARITY = 0.5


def is_real(value: Any) -> bool:
    """Return whether `value` is a real number. True and False do not count, although Python makes them integers."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: Any, least: int = 1, error: type[SocpError] = OptionError) -> int:
    """Return `value` as an int, or raise `error` if it is not whole or is below `least`. A float like 1e5 passes."""
    if not is_real(value) or not float(value).is_integer():
        raise error(f"{name} must be a whole number, not {value!r}.")
    number = int(math.floor(value))  # noqa: RUF046 (a number of another library may floor to its own type)
    if number < least:
        raise error(f"{name} must be at least {least}, not {value!r}.")
    return number


def positive_number(name: str, value: Any, error: type[SocpError] = OptionError) -> float:
    """Return `value` as a float, or raise `error` if it is not a positive finite number."""
    if not is_real(value) or not 0 < float(value) < math.inf:
        raise error(f"{name} must be a positive finite number, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, known: Collection[str]) -> str:
    """Return `value` if it is one of the `known` strings, or else raise an `OptionError` that lists them."""
    if not isinstance(value, str) or value not in known:
        raise OptionError(f"Unknown {name} {value!r}. {suggestion(value, known)}")
    return value


def suggestion(name: Any, known: Collection[str]) -> str:
    """Return the end of a message about an unknown `name`: the nearest `known` name, if any, and all of them."""
    listing = ", ".join(known)
    if not listing:
        listing = "nothing"
    nearest = difflib.get_close_matches(str(name).lower(), list(known), n=1, cutoff=_SUGGESTION_SIMILARITY)
    if nearest:
        return f"Did you mean {nearest[0]!r}? Choose from: {listing}."
    return f"Choose from: {listing}."


def takes(function: Callable[..., Any], count: int) -> bool:
    """Return whether `function` can be called with `count` positional arguments. It is not called."""
    if isinstance(function, np.ufunc):
        return function.nin == count
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature, so it is assumed to fit.
        return True
    return True


def is_count(least: int = 1, optional: bool = True) -> Validator:
    """Return a validator that requires an int of at least `least`. If `optional`, it also allows `None`."""

    def validate(_instance: Any, field: Any, value: Any) -> None:
        if value is None and optional:
            return
        whole_number(field.name, value, least)
        # A validator cannot convert the value, so a whole float must be refused too.
        if not isinstance(value, numbers.Integral):
            raise OptionError(f"{field.name} must be an int: write {int(value)}, not {value!r}.")

    return validate


def is_positive(_instance: Any, field: Any, value: Any) -> None:
    """Validate that an attrs field holds a positive finite number."""
    positive_number(field.name, value)


def is_one_of(*known: str) -> Validator:
    """Return a validator that requires one of the `known` strings."""

    def validate(_instance: Any, field: Any, value: Any) -> None:
        choice(field.name, value, known)

    return validate
