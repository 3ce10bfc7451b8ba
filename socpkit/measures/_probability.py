"""The probability of a positive outcome, and its smooth form.

A count of paths moves in steps, and has no useful derivative. Let Q(level) be the smooth quantile of the outcomes,
which averages a window of ranks. The smooth probability is 1 - level at the root Q(level) = 0. By the implicit function
theorem its slopes are those of Q, divided by dQ/dlevel.

A solve turns a one-sided bound on a probability into a bound on a quantile. So solvers meet the smooth probability only
in a cost, between two bounds, or in a sum with other measures.
"""

from typing import final

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.measures._base import Measure, as_values
from socpkit.measures._ranks import RankWeights, half_width
from socpkit.measures._tuning import TUNING


@final
@register("probability")
@attrs.frozen
class Probability(Measure):
    """The probability P(X > 0), for chance constraints.

    Let X be the signed distance beyond a limit, such as ``y - 1``. An indicator or a clipped value would hide how near
    a path comes. The registered name is ``"probability"``.

    Notes
    -----
    A bound on a probability must lie strictly between 0 and 1, since paths cannot show that an event never happens.
    Its multiplier rests on the density of X at 0, and so is less accurate than that of a mean. Where X has no noise,
    or comes from a few scenarios, the bound can bind and yet have a multiplier of 0.

    Examples
    --------
    >>> from socpkit.measures import Probability
    >>> Probability()([-2.0, -1.0, 0.0, 3.0])
    0.25
    """

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return a smooth form of the probability for the outcomes `(paths,)`, and its slope in each.

        It is one minus the level at which the smooth `Quantile` is zero. That alone would be flat where every outcome
        is positive. So it is scaled by a factor within 1 / paths of 1, whose slope shows a solver the way back.
        """
        values = as_values(values)
        chance, chance_slopes = smooth_chance(values)
        if values.std() == 0:
            return chance, chance_slopes

        remoteness, remoteness_slopes = _remoteness_above_zero(values)
        one_path = 1 / len(values)
        factor = 1 + one_path * (remoteness - 1)
        return chance * factor, chance_slopes * factor + chance * one_path * remoteness_slopes

    def __call__(self, values: ArrayLike) -> float:
        return float((as_values(values) > 0).mean())

    def _path_influence(self, values: Array) -> Array:
        is_positive = values > 0
        is_unanimous = is_positive.all() or not is_positive.any()
        if is_unanimous and np.ptp(values) != 0:
            # What no path met may still be as likely as one path, so the standard error must not be zero.
            nearest = np.abs(values).argmin()
            is_positive[nearest] = not is_positive[nearest]
        return is_positive.astype(float)

    def _deciding_share(self) -> float:
        return TUNING.unknown_tail

    def _tail_start(self, values: Array) -> float:
        return 0.0


def smooth_chance(values: Array) -> tuple[float, Array]:
    """Return the smooth probability that an outcome is positive, and its slopes `(paths,)`.

    Where the smooth quantile does not cross zero, this is the plain count, with no slope.
    """
    paths = len(values)
    ordered = np.sort(values)
    if ordered[0] >= 0 or ordered[-1] <= 0:
        return _counted_chance(values)

    def quantile(level: float) -> float:
        return RankWeights.for_quantile(paths, level).average(ordered)

    level = optimize.brentq(quantile, 0, 1, xtol=1e-14)
    step = TUNING.level_step * half_width(paths, level)
    slope_in_level = (quantile(level + step) - quantile(level - step)) / (2 * step)
    if not slope_in_level > 0:  # Many outcomes are exactly zero.
        return _counted_chance(values)
    return 1 - level, RankWeights.for_quantile(paths, level).slopes(values, ordered) / slope_in_level


def _counted_chance(values: Array) -> tuple[float, Array]:
    """Return the fraction of positive outcomes, and slopes of zero."""
    return float((values > 0).mean()), np.zeros(len(values))


def _remoteness_above_zero(values: Array) -> tuple[float, Array]:
    """Return mean² / (mean² + variance), or 0 if the mean is negative, and its slopes `(paths,)`.

    It rises towards 1 as the outcomes move up from zero, but so slowly that its slope never underflows.
    """
    paths = len(values)
    mean = max(values.mean(), 0.0)
    mean_square = values @ values / paths
    if mean_square == 0:
        mean_square = 1.0
    slopes = 2 * mean / mean_square / paths * (1 - mean / mean_square * values)
    return float(mean**2 / mean_square), slopes
