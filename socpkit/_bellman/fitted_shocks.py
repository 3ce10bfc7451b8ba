"""The distribution of one stage's shock given the regressed states z, as it was learnt from histories.

A policy needs it where the shock that follows a decision enters that stage's cost, or moves a state that the control
moves too. It is used only to choose the control. Saved files fix the names of the classes here and of their fields.
There are d columns in the shock.
"""

import abc

import attrs
import numpy as np

from socpkit._bellman.table import RowShocks
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved
from socpkit.problems._spaces import nearest_member

_LEAST_CHANCE = 1e-9  # No value that has been seen is ruled out, since it may be one that forbids a choice.


@attrs.frozen(eq=False)
class FittedShock(abc.ABC):
    """Some `points` `(count, d)`, and a `function` of z `(rows, regressed)` that makes a distribution of them."""

    points: Array
    function: StateFunction
    moves_states: bool  # as in `RowShocks`

    @property
    @abc.abstractmethod
    def outputs(self) -> int:
        """The number of the function's outputs."""

    @abc.abstractmethod
    def given(self, z: Array) -> RowShocks:
        """Return the distribution for each row of z."""


@saved("fitted_chances")
@attrs.frozen(eq=False)
class FittedChances(FittedShock):
    """A shock that has few values. They are the points, and the function gives the chance of each."""

    @property
    def _consistent(self) -> bool:
        return self.points.ndim == 2 and self.points.size > 0

    @property
    def outputs(self) -> int:
        return len(self.points)

    def given(self, z: Array) -> RowShocks:
        if len(self.points) == 1:
            return RowShocks(self.points[..., None], np.ones((1, 1)), self.moves_states)
        chances = self.function(z).T.clip(min=_LEAST_CHANCE)
        return RowShocks(self.points[..., None], chances / chances.sum(axis=0), self.moves_states)


@saved("fitted_location_scale")
@attrs.frozen(eq=False)
class FittedLocationScale(FittedShock):
    """A shock that is a mean plus a scale times a residual. The function gives the d means, and then the d scales.

    Attributes
    ----------
    probabilities : ndarray, shape (count,)
        Those of the points, which are standardised residuals.
    least_scales, lower, upper : ndarray, shape (d,)
        The floor of each scale, and the range to which each column is clipped.
    members : tuple of ndarray
        If a discrete state reads the shock, each column's values in rising order. A shock is rounded to the nearest.
    """

    probabilities: Array
    least_scales: Array
    lower: Array
    upper: Array
    members: tuple[Array, ...]

    @property
    def _consistent(self) -> bool:
        if self.points.ndim != 2 or self.points.size == 0:
            return False
        count, width = self.points.shape
        has_columns = self.least_scales.shape == self.lower.shape == self.upper.shape == (width,)
        has_members = len(self.members) in (0, width) and all(each.size > 0 for each in self.members)
        return has_columns and has_members and self.probabilities.shape == (count,)

    @property
    def outputs(self) -> int:
        return 2 * self.points.shape[1]

    def given(self, z: Array) -> RowShocks:
        means, scales = np.split(self.function(z).T, 2)
        shocks = means + np.maximum(scales, self.least_scales[:, None]) * self.points[..., None]
        shocks = shocks.clip(self.lower[:, None], self.upper[:, None])
        for column, members in enumerate(self.members):
            shocks[:, column] = nearest_member(members, shocks[:, column])
        return RowShocks(np.ascontiguousarray(shocks), self.probabilities[:, None], self.moves_states)
