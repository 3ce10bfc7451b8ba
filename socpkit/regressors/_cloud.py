"""The states of one time step, and what every regression on them needs, worked out once."""

import functools

import numpy as np
from scipy.linalg import lapack

from socpkit._core.types import Array
from socpkit.regressors._base import apart
from socpkit.regressors._functions import Affine, Frame

_ENOUGH = 4096
_COLLINEAR = 1e-10  # a direction with less of the largest variance is rounding, and gets no slope


class Cloud:
    def __init__(self, states: Array) -> None:
        self.states = states  # (paths, n)

    @functools.cached_property
    def ends(self) -> tuple[Array, Array]:
        return np.minimum.reduce(self._columns, axis=1), np.maximum.reduce(self._columns, axis=1)

    @functools.cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self.states.T)

    @functools.cached_property
    def _standardised(self) -> tuple[Frame, Array]:
        paths, varying = len(self.states), apart(*self.ends)
        centre = np.add.reduce(self._columns, axis=1) / paths
        z = self._columns - centre[:, None]
        inverse_scale = varying / np.sqrt(np.where(varying, np.vecdot(z, z) / paths, 1))
        z *= inverse_scale[:, None]
        return Frame(centre, inverse_scale), z

    @property
    def frame(self) -> Frame:
        return self._standardised[0]

    @property
    def z(self) -> Array:
        """The states in that frame, `(n, paths)`."""
        return self._standardised[1]

    @functools.cached_property
    def rough_frame(self) -> Frame:
        """From a few thousand of the states, which is enough to lay out cells."""
        if len(self.states) < _ENOUGH:
            return self.frame
        frame = Cloud(self.states[:: 1 + len(self.states) // _ENOUGH]).frame
        return frame if frame.inverse_scale.all() else self.frame

    @property
    def is_point(self) -> bool:
        return not np.count_nonzero(self.rough_frame.inverse_scale)

    @functools.cached_property
    def _inverse(self) -> Array:
        spreads, axes, _ = lapack.dsyevd(self.z @ self.z.T)  # for a few states, pinv takes twenty times as long
        return axes / np.where(spreads > _COLLINEAR * spreads[-1], spreads, np.inf) @ axes.T

    def trend(self, targets: Array) -> tuple[Affine, Array]:
        """The best affine function for `(paths, outputs)`, and what it leaves of them, `(outputs, paths)`."""
        rest = np.array(targets.T, dtype=float, order="C")
        mean = np.add.reduce(rest, axis=1, keepdims=True) / len(targets)
        rest -= mean
        slopes = np.dot(self._inverse, np.dot(self.z, rest.T))
        rest -= np.dot(slopes.T, self.z)
        return Affine(self.frame, np.concatenate([mean.T, slopes])), rest
