"""Refuse a model in discrete time that jumps in a state or a control, since derivatives cannot see a jump.

The search is that of `numpy/continuity.py`, with each path's shock held still. Fixed costs and thresholds are common
in discrete time, and a solver that ignores one need never cross it. So the search also runs from the visited points to
the control nearest zero, and along each control to either side. A point stacks n states, m controls and any shock.
"""

import contextlib
from collections.abc import Sequence

import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._engines.differences import Domain
from socpkit._engines.numpy.continuity import TUNING, find_discontinuity, reached_by_controls, segments_between
from socpkit._engines.numpy.term import Term
from socpkit.problems._checked import Model
from socpkit.problems._method import Method

_OWN_STARTS = 4  # of the visited points at each time, from which the controls are moved
_REACH = 10  # times its typical size, by which a control is moved towards a side that has no bound
_NUDGE = 0.1  # of its typical size, by which an input is moved to see which states it reaches


def controllable_inputs(transition: Method, domain: Domain, times: Sequence[int], points: Array) -> Array:
    """Return which inputs `(n + m,)` a control can move, as seen at the `points` `(inputs, times, rows)`."""
    size = len(domain.scale)
    n = transition.state_dim
    depends_on = np.zeros((n, size), dtype=bool)
    extended = domain.extended(len(points) - size)
    nudges = _NUDGE * extended.scale * np.eye(len(points), 1 + size, 1)  # none, and then each input in turn
    for t, x in zip(times, points.swapaxes(0, 1), strict=True):
        # The second set lies off the paths, where a factor of zero might hide a dependence.
        x = np.hstack([x, x + nudges.sum(axis=1, keepdims=True)])
        moved = np.concatenate([x[:, None] + nudges[..., None], x[:, None] - nudges[..., None]], axis=2)
        try:
            values = transition(t, extended.clip(moved.reshape(len(x), -1)))
        except Exception:  # the points are our own, and may lie outside the model's domain
            return np.ones(size, dtype=bool)
        values = np.broadcast_to(values, (n, moved[0].size)).reshape(n, 1 + size, -1)
        depends_on |= (np.abs(values[:, 1:] - values[:, :1]) > 0).any(axis=2)
    return reached_by_controls(depends_on)


def refuse_jumps(
    model: Model, method: Method, domain: Domain, times: Sequence[int], points: Array, visited: Array, movable: Array
) -> None:
    """Raise a `ProblemError` if the method jumps near the `points` `(inputs, times, rows)` in a `movable` input.

    `visited` `(n + m, rows)` holds points from other times, to which the search also runs.
    """
    width = len(points) - len(movable)
    term = Term(method, {}, domain.extended(width))
    movable = np.concatenate([movable, np.zeros(width, dtype=bool)])
    visited = np.vstack([visited, np.zeros((width, visited.shape[1]))])

    for t, x in zip(times, points.swapaxes(0, 1), strict=True):
        x = x[:, np.isfinite(x).all(axis=0)]
        if x.size == 0:
            continue
        for starts, stops in (segments_between(x, visited, movable), _along_controls(model, domain, x)):
            place = None
            with contextlib.suppress(Exception):  # the points are our own, and may lie outside the model's domain
                sizes = np.nan_to_num(np.abs(method(t, starts)), posinf=0).max(axis=1)
                smallest_gaps = TUNING.smallest_gap * sizes + TUNING.underflow
                place = find_discontinuity(term, t, starts, stops, smallest_gaps, steady=True)
            if place is not None:
                raise ProblemError(
                    f"{method.name} jumps at {method.describe_point(t, place)}, which a solver that follows "
                    f'derivatives cannot see. Use solver="dynamic_programming", or smooth it: for an indicator such '
                    f"as y > a, use scipy.special.expit((y - a) / width)."
                )


def _along_controls(model: Model, domain: Domain, x: Array) -> tuple[Array, Array]:
    """Return the ends of segments from a few of the points x, along which one control goes to zero or to a side."""
    n = model.n
    x = x[:, :_OWN_STARTS]
    stops = []
    for control, row in enumerate(range(n, n + model.m)):
        reach = _REACH * domain.scale[row]
        lower = model.controls.lower[control]
        upper = model.controls.upper[control]
        for end in (model.neutral_control[control], x[row] - reach, x[row] + reach, lower, upper):
            if np.isfinite(end).all():
                stop = x.copy()
                stop[row] = np.clip(end, lower, upper)
                stops.append(stop)
    return np.tile(x, len(stops)), np.hstack(stops)
