"""A change of coordinates that makes a skewed sample symmetric."""

import attrs
import numpy as np

from socpkit._core.ranks import quantile
from socpkit._core.types import Array
from socpkit._storage.tags import saved

_SKEWED = 3.0  # how much longer one tail must be than the other for an axis to be warped


@saved("warp")
@attrs.frozen(eq=False)
class Warp:
    """y ↦ log(1 + bend (y - middle)) / bend on each axis, or the identity where bend is 0."""

    middle: Array
    bend: Array

    @property
    def _consistent(self) -> bool:
        return self.middle.shape == self.bend.shape

    @classmethod
    def of(cls, states: Array, eager: bool = False) -> "Warp":
        """The plain logarithm for a skewed state of one sign, and else the shifted one that evens the two tails.

        An `eager` warp takes the logarithm of any state of one sign that spans a decade, in case of a pole at zero.
        """
        low, high = states.min(axis=0), states.max(axis=0)
        middle = quantile(states[:: 1 + len(states) // 4096], 0.5)
        short, long = np.sort([middle - low, high - middle], axis=0)
        skewed = (long > _SKEWED * short) & (short > 1e-6 * long)
        evening = np.where(skewed, (high - middle) - (middle - low), 0) / np.where(skewed, short * long, 1)
        near, far = np.sort(np.abs([low, high]), axis=0)
        plain = (eager | (skewed & (evening * middle > 0))) & (low * high > 0)
        plain &= (far > 10 * near) & (near > 1e-9 * np.abs(middle))
        return cls(middle, np.where(plain, 1 / np.where(plain, middle, 1), evening))

    @classmethod
    def none(cls, n: int) -> "Warp":
        return cls(np.zeros(n), np.zeros(n))

    def __call__(self, states: Array) -> Array:
        return self._apply(np.log1p, states)

    def inverse(self, warped: Array) -> Array:
        return self._apply(np.expm1, warped)

    def stretch(self, states: Array) -> Array:
        """The volume `(rows,)` that a unit of warped volume covers at each state."""
        return (1 + self.bend * (states - self.middle)).prod(axis=1)

    def _apply(self, curve: np.ufunc, states: Array) -> Array:
        if not self.bend.any():
            return states
        result = np.array(states, order="F")
        for axis in np.flatnonzero(self.bend):
            middle, bend = self.middle[axis], self.bend[axis]
            result[:, axis] = middle + curve(bend * (states[:, axis] - middle)) / bend
        return result
