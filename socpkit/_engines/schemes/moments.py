"""The times at which steps read the methods."""

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit._tables.instant import Instant
from socpkit.problems._checked import Model
from socpkit.problems._edges import SHORTEST


def moments(model: Model, clock: Clock) -> list[list[float]]:
    """At their starts, at their stops and in their middles. A step that spans rows of a table reads its mean."""
    starts, stops = model.inside_ends(clock.times[:-1], clock.lengths)
    found = np.array([starts, stops, starts + clock.lengths / 2]).tolist()
    for index in np.unique(clock.times.searchsorted(model.edges[~holds(clock, model.edges)]) - 1).tolist():
        step = found[0][index], found[1][index]
        for times in found:
            times[index] = Instant(times[index], step)
    return found


def holds(clock: Clock, edges: Array) -> Array:
    """Which of those times inside the horizon are ends of steps."""
    hair = SHORTEST * clock.horizon / 20  # less than a step leaves out at its ends
    return (times := clock.times)[times.searchsorted(edges - hair)] < edges + hair
