"""Extend the axis of a real state beyond the range that the solution's own paths call for.

A poor solution may never go where the best policy does, and a bound that left those states out would be too high.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._bellman.table import Axis
from socpkit._core.types import Array


class StateRange(NamedTuple):
    """How far a state can go: to its `limits`, or on a side with none at least to the `explored` ends."""

    limits: tuple[float, float]
    explored: tuple[float, float]

    @property
    def is_open(self) -> bool:
        """Whether it has no limit on some side."""
        return math.isinf(self.limits[1] - self.limits[0])

    def ends(self, axis: Axis, widenings: int) -> tuple[float, float]:
        """Return the ends of an axis after some steps. The first goes as far as is known, and each other triples it."""
        lower, upper = axis.nodes[[0, -1]].tolist()
        if widenings == 0:
            return lower, upper
        is_open_below, is_open_above = map(math.isinf, self.limits)
        lower = min(lower, self.explored[0] if is_open_below else self.limits[0])
        upper = max(upper, self.explored[1] if is_open_above else self.limits[1])
        margin = (upper - lower) * (growth_of_range(widenings) - 1) / 2
        return lower - margin if is_open_below else lower, upper + margin if is_open_above else upper


def growth_of_range(widenings: int) -> float:
    """Return by what factor an open range has grown beyond what is known."""
    return 3.0 ** max(widenings - 1, 0)


def extended(axis: Axis, lower: float, upper: float, cells: int) -> Axis:
    """Return the axis with up to that many further `cells` on each side, out to those ends."""
    nodes = axis.nodes
    width = float(np.ptp(nodes))
    below = nodes[0] - _distances(nodes[0] - lower, width, cells)[::-1]
    above = nodes[-1] + _distances(upper - nodes[-1], width, cells)
    return attrs.evolve(axis, nodes=np.concatenate([below.clip(lower), nodes, above.clip(max=upper)]))


def _distances(reach: float, width: float, cells: int) -> Array:
    """Return distances up to `reach`, which are even within about the axis's own `width` and geometric beyond."""
    if not (width > 0 and reach > width / cells**2):  # A sliver of a cell would spoil the interpolation.
        return np.zeros(0)
    extent = math.asinh(reach / width)
    count = min(math.ceil(cells * extent), cells)
    return width * np.sinh(np.linspace(0, extent, count + 1)[1:])
