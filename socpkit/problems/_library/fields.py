"""attrs fields that refuse a value which the model cannot use. A problem of your own works without them."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import attrs

from socpkit._core.errors import ProblemError


def checked(default: float | None, wanted: str, passes: Callable[[Any], bool]) -> Any:
    """A number that `passes`. It may be `None` only if that is its default."""

    def validate(_: Any, field: Any, value: Any) -> None:
        if value is None and default is None:
            return
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not passes(value):
            raise ProblemError(f"{field.name} must be {wanted}, not {value!r}. Give one, or leave it at {default}.")

    return attrs.field(default=default, validator=validate)


def number(default: float) -> Any:
    return checked(default, "a finite number", math.isfinite)


def positive(default: float) -> Any:
    return checked(default, "a positive finite number", lambda value: 0 < value < math.inf)


def bound(default: float | None) -> Any:
    return checked(default, "a number or inf", lambda value: value > -math.inf)


def count(default: int) -> Any:
    return checked(default, "an int of at least 1", lambda value: value >= 1 and isinstance(value, numbers.Integral))
