"""Fields for the library's attrs classes, which refuse a value that the model cannot use.

Each function takes the field's default. A bad value raises a `ProblemError` that names the field as soon as the problem
is constructed, rather than an obscure error from inside the model. A user's own problem needs none of this.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any

import attrs

from socpkit._core.arguments import is_real
from socpkit._core.errors import ProblemError


def checked(default: float | None, description: str, is_valid: Callable[[Any], bool]) -> Any:
    """Return a field for a real number that `is_valid` accepts. It may be None only if that is its default."""

    def validate(_instance: Any, field: Any, value: Any) -> None:
        if value is None and default is None:
            return
        if not is_real(value) or not is_valid(value):
            raise ProblemError(
                f"{field.name} must be {description}, not {value!r}. Give one, or leave it at {default}."
            )

    return attrs.field(default=default, validator=validate)


def number(default: float) -> Any:
    """Return a field for any finite number."""
    return checked(default, "a finite number", math.isfinite)


def positive(default: float) -> Any:
    """Return a field for a finite number above 0."""
    return checked(default, "a positive finite number", lambda value: 0 < value < math.inf)


def non_negative(default: float) -> Any:
    """Return a field for a finite number of at least 0."""
    return checked(default, "a finite number of at least 0", lambda value: 0 <= value < math.inf)


def above_one(default: float) -> Any:
    """Return a field for a finite number above 1."""
    return checked(default, "a finite number above 1", lambda value: 1 < value < math.inf)


def bound(default: float | None) -> Any:
    """Return a field for an upper bound, which infinity switches off."""
    return checked(default, "a number or inf", lambda value: value > -math.inf)


def count(default: int) -> Any:
    """Return a field for a positive int."""
    return checked(default, "an int of at least 1", lambda value: value >= 1 and isinstance(value, numbers.Integral))
