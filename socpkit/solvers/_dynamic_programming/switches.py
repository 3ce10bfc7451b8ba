"""Locate, within a cell of the grid, the point at which the best control jumps.

A plant switches on above some price, and a store starts to sell. The Lagrangian only has a kink there, but what is
still to come of a constraint jumps. Values at the nodes alone would put the jump in the middle of its cell, which is an
error of the first order in the spacing.

So for two neighbouring nodes, we find how much each would lose under the other's control. The difference of the two
controls' Q is nearly linear over the cell, and the switch is at its root. The node nearer to it then takes the other's
control for the share of its own cell that lies beyond. Where the control varies smoothly, those shares are about zero.
"""

from typing import NamedTuple

import numpy as np

from socpkit._bellman.lookahead import Lookahead
from socpkit._core.types import Array
from socpkit._engines.stages.base import Stages

_LEAST_SHARE = 0.01  # of a cell, below which a switch is as good as in the middle


class Switches(NamedTuple):
    """For each switch, a point's row, its neighbour's, and the share of its cell under that one's control."""

    rows: Array
    neighbours: Array
    shares: Array


def find_switches(
    stages: Stages, index: int, lookahead: Lookahead, points: Array, least: Array, controls: Array, pairs: Array
) -> Switches:
    """Return the switches between the `pairs` `(2, count)` of rows, given each row's `least` Q and its `controls`."""
    first, second = pairs
    differs = (controls[:, first] != controls[:, second]).any(axis=0) & np.isfinite(least[first] + least[second])
    pairs = pairs[:, differs]
    if pairs.size and stages.limits.bounds_read_state:
        swapped = controls[:, pairs[::-1].ravel()]
        lower, upper = stages.control_bounds(index, points[: stages.model.n, pairs.ravel()])
        pairs = pairs[:, ((swapped >= lower) & (swapped <= upper)).all(axis=0).reshape(pairs.shape).all(axis=0)]

    rows = pairs.ravel()
    neighbours = pairs[::-1].ravel()
    if len(rows) == 0:
        return Switches(rows, neighbours, np.zeros(0))
    losses = (lookahead.q_values(points[:, rows], controls[:, neighbours]) - least[rows]).clip(0).reshape(pairs.shape)
    totals = losses.sum(axis=0)
    shares = np.where(np.isfinite(totals), 0.5 - losses / totals, 0.0).ravel()
    is_switch = shares > _LEAST_SHARE
    return Switches(rows[is_switch], neighbours[is_switch], shares[is_switch])
