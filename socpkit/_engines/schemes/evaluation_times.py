"""The times at which each step calls the user's methods.

Data such as a table of prices may jump where two steps meet. So a step reads the model just inside its own ends, and
sees only its own side of a jump. A table's rows may also begin at *edges* inside a step. That step's times are then
instances of `TimeInStep`: floats that carry the step's interval, for which a table gives its mean over the step.
"""

from typing import NamedTuple

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit._tables.time_in_step import TimeInStep
from socpkit.problems._breakpoints import MIN_STEP_FRACTION
from socpkit.problems._checked import Model


class EvaluationTimes(NamedTuple):
    """The three moments at which a scheme may read the model. Each list has a time for each step."""

    starts: list[float]
    stops: list[float]
    middles: list[float]


def evaluation_times(model: Model, clock: Clock) -> EvaluationTimes:
    """Return the times at which the steps of this clock read the model."""
    starts, stops = model.inside_ends(clock.times[:-1], clock.lengths)
    middles = starts + clock.lengths / 2
    moments = EvaluationTimes(starts.tolist(), stops.tolist(), middles.tolist())

    inner_edges = model.edges[~are_step_ends(clock, model.edges)]
    for step in np.unique(clock.times.searchsorted(inner_edges) - 1).tolist():
        interval = (moments.starts[step], moments.stops[step])
        for times in moments:
            times[step] = TimeInStep(times[step], interval)
    return moments


def are_step_ends(clock: Clock, edges: Array) -> Array:
    """Return whether each of these times, which lie inside the horizon, is the end of a step."""
    tolerance = MIN_STEP_FRACTION * clock.horizon / 20  # less than a step leaves out at its ends
    times = clock.times
    next_ends = times[times.searchsorted(edges - tolerance)]
    return next_ends < edges + tolerance
