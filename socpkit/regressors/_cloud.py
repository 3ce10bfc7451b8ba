"""The point cloud of one time step: its n states on all paths, and the statistics that every regression needs.

These are the range of each state, the standardised states z = (y - mean) / standard deviation, and the least-squares
affine fit of any targets. Each is computed when it is first needed, and then shared by all the fits of that step.

Inside, the paths run along the last axis, where NumPy reduces fastest. The code calls ufuncs and LAPACK directly, since
on small samples the overhead of their wrappers is greater than the arithmetic.
"""

import functools

import numpy as np
from scipy.linalg import lapack

from socpkit._core.types import Array
from socpkit.regressors._base import exceeds_rounding
from socpkit.regressors._functions import Affine, Frame

# This many paths are enough to place cells and nodes.
_SUBSAMPLE_SIZE = 4096
# A direction with less than this fraction of the largest variance varies only by rounding, and gets no slope.
_COLLINEARITY_TOLERANCE = 1e-10


def subsample(states: Array) -> Array:
    """Return a view of a few thousand evenly spaced rows, or of all the rows if there are no more."""
    return states[:: 1 + len(states) // _SUBSAMPLE_SIZE]


class Cloud:
    """The `states` `(paths, n)` of one time step, with their statistics."""

    def __init__(self, states: Array) -> None:
        self.states = states

    @functools.cached_property
    def ends(self) -> tuple[Array, Array]:
        """The least and the greatest value `(n,)` of each state."""
        return np.minimum.reduce(self._columns, axis=1), np.maximum.reduce(self._columns, axis=1)

    @property
    def frame(self) -> Frame:
        """The map that standardises these states."""
        return self._standardised[0]

    @property
    def z(self) -> Array:
        """The standardised states `(n, paths)`. A state that does not vary is zero."""
        return self._standardised[1]

    @functools.cached_property
    def rough_frame(self) -> Frame:
        """A cheaper `frame` from a subsample, which is accurate enough to lay out cells."""
        if len(self.states) < _SUBSAMPLE_SIZE:
            return self.frame
        frame = Cloud(subsample(self.states)).frame
        # A state that is constant in the subsample may still vary on a few other paths.
        return frame if frame.inverse_scale.all() else self.frame

    @property
    def is_point(self) -> bool:
        """Whether all the paths are at the same state."""
        return not np.count_nonzero(self.rough_frame.inverse_scale)

    def fit_trend(self, targets: Array) -> tuple[Affine, Array]:
        """Return the least-squares affine fit of `targets` `(paths, outputs)`, and its residuals `(outputs, paths)`."""
        residuals = np.array(targets.T, dtype=float, order="C")
        mean = np.add.reduce(residuals, axis=1, keepdims=True) / len(targets)
        residuals -= mean
        slopes = np.dot(self._inverse_scatter, np.dot(self.z, residuals.T))
        residuals -= np.dot(slopes.T, self.z)
        return Affine(self.frame, np.concatenate([mean.T, slopes])), residuals

    @functools.cached_property
    def _columns(self) -> Array:
        """The states as a contiguous array `(n, paths)`."""
        return np.ascontiguousarray(self.states.T)

    @functools.cached_property
    def _standardised(self) -> tuple[Frame, Array]:
        """The `frame` and `z`, which one pass gives together."""
        paths = len(self.states)
        centre = np.add.reduce(self._columns, axis=1) / paths
        z = self._columns - centre[:, None]
        variance = np.vecdot(z, z) / paths
        # An infinite variance gives a constant state an inverse scale of zero.
        inverse_scale = 1 / np.sqrt(np.where(exceeds_rounding(*self.ends), variance, np.inf))
        z *= inverse_scale[:, None]
        return Frame(centre, inverse_scale), z

    @functools.cached_property
    def _inverse_scatter(self) -> Array:
        """The pseudo-inverse `(n, n)` of z zᵀ. For a few states, `np.linalg.pinv` takes twenty times as long."""
        if len(self.z) == 0:  # With no states, a regression is a mean.
            return np.zeros((0, 0))
        eigenvalues, eigenvectors, _ = lapack.dsyevd(self.z @ self.z.T)
        is_significant = eigenvalues > _COLLINEARITY_TOLERANCE * eigenvalues[-1]
        return eigenvectors / np.where(is_significant, eigenvalues, np.inf) @ eigenvectors.T
