"""Discounting of the cost: the class `Discount`, and how a problem's setting `discount` is read and applied.

A problem in discrete time keeps its methods as they are, and its transition applies the factor. One in continuous time
has its costs wrapped here, so that everything which runs or differentiates them sees the discounted cost.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from socpkit._core.arguments import is_real
from socpkit._core.errors import ProblemError


@attrs.frozen(kw_only=True)
class Discount:
    """How much less a cost counts for each unit of time that passes, as a problem's `discount`.

    A cost at time t counts ``factor**t`` times, which is ``exp(-rate * t)``. Constraints are discounted only
    in a problem with no end. Give exactly one of the two arguments, by keyword. Each is also an attribute, which is
    None if it was left out.

    Parameters
    ----------
    factor : float, optional
        The factor for one unit of time or one stage, above 0 and at most 1.
    rate : float, optional
        The continuous rate for one unit of time or one stage. It is at least 0.

    Examples
    --------
    >>> from socpkit import Discount
    >>> Discount(factor=0.95)
    Discount(factor=0.95, rate=None)
    """

    factor: float | None = None
    rate: float | None = None

    def __attrs_post_init__(self) -> None:
        if (self.factor is None) == (self.rate is None):
            raise ProblemError("Give Discount exactly one argument: Discount(factor=0.95) or Discount(rate=0.05).")
        if self.factor is not None and not (is_real(self.factor) and 0 < self.factor <= 1):
            raise ProblemError(f"The factor of a Discount must lie above 0 and be at most 1, not {self.factor!r:.60}.")
        if self.rate is not None and not (is_real(self.rate) and 0 <= self.rate < math.inf):
            raise ProblemError(f"The rate of a Discount must be a number of at least 0, not {self.rate!r:.60}.")


def rate_of(discount: Discount) -> float:
    """Return the continuous rate of a discount, whichever way it was given."""
    return float(discount.rate or 0.0) if discount.factor is None else -math.log(discount.factor)


def discounted(function: Callable[..., Any], rate: float, final_time: float | None) -> Callable[..., Any]:
    """Return a running cost or its derivative, discounted to time 0. For a terminal one, give the `final_time`."""
    if final_time is None:
        return functools.partial(_discounted_running, function, rate)
    return functools.partial(_discounted_terminal, function, math.exp(-rate * final_time))


def _discounted_running(function: Callable[..., Any], rate: float, t: float, *arguments: Any) -> Any:
    return np.multiply(np.exp(-rate * t), function(t, *arguments))


def _discounted_terminal(function: Callable[..., Any], factor: float, *arguments: Any) -> Any:
    return np.multiply(factor, function(*arguments))
