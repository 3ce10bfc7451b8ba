"""Where the value of a store has its kinks, so that nodes can be put on them.

The value has a kink at each limit of a state, and at each threshold in its costs. One stage earlier it has one wherever
an extreme control just reaches those, and so on backward. Interpolation across a kink is an error of the first order,
which adds up over the stages. The kinks that are fewest stages from their cause are the sharpest.
"""

import functools
from collections.abc import Callable

import numpy as np

from socpkit._bellman.interpolation import LARGEST_VALUE
from socpkit._core.types import Array
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.uncontrolled import idle_controls

_TABLE_POINTS = 1025  # at which a move is tabulated, to be inverted by interpolation
_MOST_KINKS = 1024
_SAME_KINK = 1e-9  # of the range
_MOST_THRESHOLDS = 8
_SPIKE = 20  # times the second differences two points away, which no smooth function's exceeds on so fine a table
_ROUNDING = 1e-11  # of a cost
_ZOOM_POINTS = 65
_ZOOMS = 5  # Each narrows the window sixteenfold, so that the last is as wide as `_SAME_KINK`.


def kinks_of(feasible: FeasibleSet, state: int) -> Array:
    """Return the likely kinks of a state between two limits, the sharpest first. There are none if it is noisy."""
    stages = feasible.stages
    limits = stages.limits
    lower = limits.states.lower[state]
    upper = limits.states.upper[state]
    if feasible.dependence.is_noisy[state] or not 0 < upper - lower < np.inf:
        return np.zeros(0)

    levels = np.linspace(lower, upper, _TABLE_POINTS)
    moves = [moved for moved in _extreme_moves(feasible, state, levels) if (np.diff(moved) >= 0).all()]
    latest = np.unique([lower, upper, limits.terminal.lower[state], limits.terminal.upper[state]])
    latest = np.concatenate([latest, thresholds_of(feasible, state, lower, upper)])
    kinks = latest
    for _ in stages.survey():
        if not moves or len(latest) == 0 or len(kinks) >= _MOST_KINKS:
            break
        earlier = np.concatenate([_preimages(levels, moved, latest) for moved in moves])
        known = len(kinks)
        kinks = np.concatenate([kinks, earlier])
        _, firsts = np.unique(((kinks - lower) / (upper - lower) / _SAME_KINK).round(), return_index=True)
        kinks = kinks[np.sort(firsts)]
        latest = kinks[known:]
    return kinks


def thresholds_of(feasible: FeasibleSet, state: int, lower: float, upper: float) -> Array:
    """Return where between two ends a term of the middle stage, or a terminal one, has a kink or a jump in a state."""
    levels = np.linspace(lower, upper, _TABLE_POINTS)
    terms_at = functools.partial(_terms_by_level, feasible, state)
    found: list[float] = []
    for row, values in enumerate(terms_at(levels)):
        bends = np.abs(np.diff(values, 2))  # The one with index i is at level i + 1.
        padded = np.pad(bends, 2, mode="edge")
        is_peak = (bends > padded[1:-3]) & (bends >= padded[3:-1])
        size = np.abs(values[values < LARGEST_VALUE]).max(initial=0.0)
        is_spike = bends > _SPIKE * np.maximum(padded[:-4], padded[4:]) + _ROUNDING * size
        for peak in np.flatnonzero(is_peak & is_spike)[:_MOST_THRESHOLDS]:
            level = _zoomed(terms_at, row, levels, int(peak) + 1)
            if not np.isclose(found, level, rtol=0, atol=levels[1] - levels[0]).any():
                found.append(level)
    return np.array(found[:_MOST_THRESHOLDS])


def _zoomed(terms_at: Callable[[Array], Array], row: int, points: Array, index: int) -> float:
    """Return where one term bends, given the nearest of some points. At a jump, that is on its cheaper side."""
    for _ in range(_ZOOMS):
        first, last = points.take([index - 2, index + 2], mode="clip")
        points = np.linspace(first, last, _ZOOM_POINTS)
        values = terms_at(points)[row]
        index = 1 + int(np.abs(np.diff(values, 2)).argmax())
    return float(points[index - 1 + values[index - 1 : index + 2].argmin()])


def _terms_by_level(feasible: FeasibleSet, state: int, levels: Array) -> Array:
    """Return the middle stage's terms under idle controls, over any terminal ones, with a column for each level."""
    stages = feasible.stages
    index = stages.count // 2
    states = np.repeat(stages.model.settings.initial_state[:, None], len(levels), axis=1)
    states[state] = levels
    idle = idle_controls(feasible, len(levels)).clip(*stages.control_bounds(index, states))
    shock = stages.shock(index).median[None, :, None]
    terms = stages.step(index, states, stages.limits.controls.nearest(idle), shock).terms[0]
    if not stages.model.settings.endless:
        terms = np.vstack([terms, stages.terminal(states)])
    return np.where(np.isfinite(terms), terms, LARGEST_VALUE)  # So the edge of what is forbidden is a jump.


def _extreme_moves(feasible: FeasibleSet, state: int, levels: Array) -> list[Array]:
    """Return where each level goes at the middle stage, under the least, the greatest and the smallest controls."""
    stages = feasible.stages
    index = stages.count // 2
    states = np.repeat(stages.model.settings.initial_state[:, None], len(levels), axis=1)
    states[state] = levels
    lower, upper = stages.control_bounds(index, states)
    moves = []
    for controls in (lower, upper, np.clip(0, lower, upper)):
        if np.isfinite(controls).all():
            members = stages.limits.controls.nearest(np.broadcast_to(controls, (len(controls), len(levels))))
            moves.append(
                stages.step(index, states, members, stages.shock(index).median[None, :, None]).next_states[0, state]
            )
    return moves


def _preimages(levels: Array, moved: Array, targets: Array) -> Array:
    """Return the levels that a rising move takes to those of the `targets` which it passes."""
    return np.interp(targets[(targets > moved[0]) & (targets < moved[-1])], moved, levels)
