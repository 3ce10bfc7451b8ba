"""The measures that are smooth functions of every path: the mean, the variance and the entropic risk.

None of them needs smoothing. Beside its value and slopes, each gives its influence function in closed form, from which
the standard errors are found.
"""

import math
from typing import Any, final

import attrs
import numpy as np

from socpkit._core.arguments import is_real
from socpkit._core.errors import OptionError
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.measures._base import Measure, as_values
from socpkit.measures._tuning import TUNING


@final
@register("mean")
@attrs.frozen
class Mean(Measure):
    """The expectation E[X], which is the default measure.

    Its registered name is ``"mean"``.

    Examples
    --------
    >>> from socpkit.measures import Mean
    >>> Mean()([1.0, 2.0, 6.0])
    3.0
    """

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return the mean of the outcomes `(paths,)`, and its slopes, which are all 1 / paths."""
        values = as_values(values)
        paths = len(values)
        return float(values.mean()), np.full(paths, 1 / paths)

    def _path_influence(self, values: Array) -> Array:
        return values


@final
@register("variance")
@attrs.frozen
class Variance(Measure):
    """The variance E[(X - E[X])²].

    It divides by the number of paths, not by one less. Its registered name is ``"variance"``.

    Examples
    --------
    >>> from socpkit.measures import Mean, Variance
    >>> Variance()([1.0, 5.0])
    4.0
    >>> (Mean() + 0.5 * Variance())([1.0, 5.0])
    5.0
    """

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return the variance of the outcomes `(paths,)`, and its slope in each."""
        values = as_values(values)
        paths = len(values)
        deviations = values - values[0]  # With this shift, equal outcomes give exactly zero.
        deviations -= deviations.mean()
        return float(deviations @ deviations) / paths, 2 / paths * deviations

    def _path_influence(self, values: Array) -> Array:
        return np.square(values - values.mean())


def _validate_aversion(_instance: Any, _field: Any, value: Any) -> None:
    if not is_real(value) or not 0 < abs(float(value)) < math.inf:
        raise OptionError(f"aversion must be a finite number other than 0, not {value!r}. For none, use Mean().")


@final
@register("entropic")
@attrs.frozen
class Entropic(Measure):
    """The entropic risk, log E[exp(aversion X)] / aversion.

    It is the sure loss that is as bad as X under exponential utility. For a normal X it equals the mean plus
    `aversion` / 2 times the variance. Its registered name is ``"entropic"``.

    Parameters
    ----------
    aversion : float
        The absolute risk aversion, which is finite and not 0. A negative one seeks risk.

    Raises
    ------
    OptionError
        If `aversion` is not such a number.

    Notes
    -----
    The measure rests on ever fewer paths as the aversion grows, and a solve ends as ``stalled`` if they are under 20.
    Keep the aversion times the standard deviation of X below about 2.

    Examples
    --------
    >>> from socpkit.measures import Entropic
    >>> round(Entropic(aversion=1.0)([-1.0, 1.0]), 3)
    0.434
    """

    aversion: float = attrs.field(validator=_validate_aversion)

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return the entropic risk of the outcomes `(paths,)`, and its slopes, which add up to 1."""
        values = as_values(values)
        # Taking out the extreme outcome prevents overflow. Using expm1 and log1p keeps the digits of a slight aversion.
        extreme = values.max() if self.aversion > 0 else values.min()
        exp_minus_one = np.expm1(self.aversion * (values - extreme))
        mean = exp_minus_one.mean()
        value = extreme + np.log1p(mean) / self.aversion
        slopes = (1 + exp_minus_one) / (1 + mean) / len(values)
        return float(value), slopes

    def _path_influence(self, values: Array) -> Array:
        value, _ = self.weigh(values)
        return np.expm1(self.aversion * (values - value)) / self.aversion

    def _deciding_share(self) -> float:
        return TUNING.unknown_tail

    def _effective_paths(self, values: Array) -> float:
        if np.ptp(values) == 0:
            return math.inf
        _, slopes = self.weigh(values)
        return float(1 / (slopes @ slopes))  # This is Kish's effective sample size.
