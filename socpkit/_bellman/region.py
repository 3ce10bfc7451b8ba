"""The region of the states that a policy was fitted on, which `Solution.covers` tests.

It is the part of a box that lies within an ellipsoid, each a little wider than the sample. The box follows a skewed
state. The ellipsoid leaves out its corners, which no path comes near if the states move together.
"""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._storage.tags import saved


class RegionTuning(NamedTuple):
    """How near to the sample counts as near.

    Attributes
    ----------
    margin : float
        The box and the ellipsoid reach this much further from the centre than the sample does, as a share.
    least_thickness : float
        The ellipsoid's least standard deviation in any direction, as a share of the box's width.
    rounding : float
        Of a state's greatest size. A state that is the same on all paths may differ by this.
    most_joint_states : int
        With more there is only the box, since the matrices would outweigh the policy itself.
    """

    margin: float = 0.2
    least_thickness: float = 0.015
    rounding: float = 1e-9
    most_joint_states: int = 32


TUNING = RegionTuning()


@saved("region")
@attrs.frozen(eq=False)
class Region:
    """A region of n states at each of some times. Saved files fix the names of the class and its fields.

    Attributes
    ----------
    lower, upper, centres : ndarray, shape (times, n)
        The corners of the box, and the centre of the ellipsoid.
    matrices : ndarray, shape (times, n or 0, n)
        They map the ellipsoid, once it is centred, onto the unit ball.
    """

    lower: Array
    upper: Array
    centres: Array
    matrices: Array

    @classmethod
    def around(cls, samples: Array, box_margin: float = TUNING.margin) -> "Region":
        """Return the region around `samples` `(times, paths, n)`, whose box may have a margin of its own."""
        times, paths, n = samples.shape
        least = samples.min(axis=1)
        greatest = samples.max(axis=1)
        rounding = TUNING.rounding * np.abs(samples).max(axis=(0, 1))
        centres = samples.mean(axis=1)
        lower = least - box_margin * (centres - least) - rounding
        upper = greatest + box_margin * (greatest - centres) + rounding
        if not 1 < n <= TUNING.most_joint_states:
            return cls(lower, upper, centres, np.zeros((times, 0, n)))

        varies = greatest - least > rounding
        inverse_widths = 1 / np.where(varies, greatest - least, np.inf)[:, None]
        scaled = (samples - centres[:, None]) * inverse_widths
        covariances = scaled.swapaxes(1, 2) @ scaled / paths + TUNING.least_thickness**2 * np.eye(n)
        whitening = np.linalg.inv(np.linalg.cholesky(covariances))
        radii = np.linalg.norm(scaled @ whitening.swapaxes(1, 2), axis=2).max(axis=1).clip(min=1)
        matrices = whitening * inverse_widths / ((1 + TUNING.margin) * radii[:, None, None])
        return cls(lower, upper, centres, matrices)

    @property
    def _consistent(self) -> bool:
        shape = self.lower.shape
        return len(shape) == 2 and shape == self.upper.shape == self.centres.shape == self.matrices.shape[::2]

    def contains(self, index: int, states: Array) -> Array:
        """Return whether each of the `states` `(rows, n)` lies in the region of one time."""
        is_in_box = ((states >= self.lower[index]) & (states <= self.upper[index])).all(axis=1)
        distances = np.linalg.norm((states - self.centres[index]) @ self.matrices[index].T, axis=1)
        return np.asarray(is_in_box & (distances <= 1))
