"""Where the value of a store has its kinks, so that nodes can be put on them.

The value has a kink at each limit of a state. One stage earlier it has one wherever an extreme control just reaches
that limit, and so on backward. Interpolation across a kink is an error of the first order, which adds up over the
stages. The kinks that are fewest stages from a limit are the sharpest.
"""

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.stages.feasible import FeasibleSet

_TABLE_POINTS = 1025  # at which a move is tabulated, to be inverted by interpolation
_MOST_KINKS = 1024
_SAME_KINK = 1e-9  # of the range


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
