"""A logarithmic change of coordinates that makes a skewed sample symmetric.

States such as wealth have one long tail, and functions of them, such as utilities, bend sharply near zero. Polynomials
and splines fit those far better in the logarithm of the state. The grid and the polynomial estimators therefore warp
each axis by

    w(y) = middle + log(1 + bend (y - middle)) / bend,

where `middle` is the sample's median. The warp has slope 1 at the median, and is the identity where `bend` is zero. It
is singular at y = middle - 1 / bend, which we call its pole. With bend = 1 / middle the pole is at zero, and w is the
plain logarithm, up to an affine map.
"""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.ranks import quantile
from socpkit._core.types import Array
from socpkit._storage.tags import saved
from socpkit.regressors._cloud import subsample


class WarpTuning(NamedTuple):
    """The thresholds that decide whether an axis is warped. A tail runs from the median to an end of the sample.

    Attributes
    ----------
    min_tail_ratio : float
        An axis is skewed if one tail is this many times as long as the other.
    min_short_tail : float
        The short tail must be at least this fraction of the long one. Otherwise half the paths sit at the end of the
        sample, and the pole would fall on them.
    min_log_ratio : float
        The plain logarithm is taken only if the ends of the sample differ by this factor. Over less, it hardly bends.
    min_distance_from_zero : float
        Nor is it taken if the sample comes nearer to zero than this fraction of its median, where 1 + bend (y - middle)
        would be mostly rounding.
    """

    min_tail_ratio: float = 3.0
    min_short_tail: float = 1e-6
    min_log_ratio: float = 10.0
    min_distance_from_zero: float = 1e-9


TUNING = WarpTuning()


@saved("warp")
@attrs.frozen(eq=False)
class Warp:
    """The map y ↦ middle + log(1 + bend (y - middle)) / bend on each axis, or the identity where `bend` is zero."""

    middle: Array  # (n,)
    bend: Array  # (n,)

    @property
    def _consistent(self) -> bool:
        return self.middle.shape == self.bend.shape

    @classmethod
    def for_sample(cls, states: Array, prefer_logarithm: bool = False) -> "Warp":
        """Choose the warp for `states` `(paths, n)`.

        A skewed state of one sign gets the plain logarithm. Any other skewed state gets the shifted logarithm that
        makes its two tails equally long. With `prefer_logarithm`, a state of one sign need not be skewed to get the
        plain logarithm, since the function to fit may have a pole at zero.
        """
        low = states.min(axis=0)
        high = states.max(axis=0)
        middle = quantile(subsample(states), 0.5)
        lower_tail = middle - low
        upper_tail = high - middle

        short_tail, long_tail = np.sort([lower_tail, upper_tail], axis=0)
        is_skewed = (long_tail > TUNING.min_tail_ratio * short_tail) & (short_tail > TUNING.min_short_tail * long_tail)
        # This bend takes the ends of the sample to middle ± log(upper_tail / lower_tail) / bend.
        tail_product = np.where(is_skewed, short_tail * long_tail, 1)
        symmetric_bend = np.where(is_skewed, upper_tail - lower_tail, 0) / tail_product

        nearest, farthest = np.sort(np.abs([low, high]), axis=0)
        is_skewed_away_from_zero = is_skewed & (symmetric_bend * middle > 0)
        takes_logarithm = (
            (prefer_logarithm | is_skewed_away_from_zero)
            & (low * high > 0)
            & (farthest > TUNING.min_log_ratio * nearest)
            & (nearest > TUNING.min_distance_from_zero * np.abs(middle))
        )
        logarithm_bend = 1 / np.where(takes_logarithm, middle, 1)
        return cls(middle, np.where(takes_logarithm, logarithm_bend, symmetric_bend))

    @classmethod
    def identity(cls, n: int) -> "Warp":
        """Return the warp that leaves all n states as they are."""
        return cls(np.zeros(n), np.zeros(n))

    def __call__(self, states: Array) -> Array:
        """Return the warped states `(rows, n)`."""
        return self._apply(np.log1p, states)

    def inverse(self, warped: Array) -> Array:
        """Return the states `(rows, n)` that have these warped coordinates."""
        return self._apply(np.expm1, warped)

    def volume_ratio(self, states: Array) -> Array:
        """Return the volume `(rows,)` that a unit of warped volume covers at each of `states` `(rows, n)`."""
        return (1 + self.bend * (states - self.middle)).prod(axis=1)

    def _apply(self, curve: np.ufunc, states: Array) -> Array:
        """Return middle + curve(bend (y - middle)) / bend on the warped axes. With none, return `states` uncopied."""
        if not self.bend.any():
            return states
        result = np.array(states, order="F")
        for axis in np.flatnonzero(self.bend):
            middle = self.middle[axis]
            bend = self.bend[axis]
            result[:, axis] = middle + curve(bend * (states[:, axis] - middle)) / bend
        return result
