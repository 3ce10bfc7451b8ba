"""Break a tie between real controls, at a kink of the dual function.

With linear costs, a whole interval of one decision can be optimal at the best multipliers, and only a point inside it
meets the constraints. The sweeps on either side of the kink take the two ends of that interval. So we find the stage at
which their paths first part, and add a shallow well there, between the two controls. The decision then moves
continuously from one end to the other as the multipliers pass, and the search can put the constraints on their bounds.
"""

from collections.abc import Callable

import numpy as np

from socpkit._bellman.lookahead import TieBreak
from socpkit._core.types import Array
from socpkit._engines.stages.base import Stages

_SIDE_STEP = 1e-3  # of the multipliers, by which the two sweeps lie to either side of the kink
_PATHS = 64
_CLEAR_DIFFERENCE = 0.02  # of a control's range over the paths. Less is only the step in the multipliers


def find_tie_break(
    stages: Stages, controls_at: Callable[[Array, int], Array], multiplier: Array, depth_at: Callable[[int], float]
) -> TieBreak | None:
    """Return a well for the kink at `multiplier`, or None if no real control jumps there.

    `controls_at` takes multipliers and a number of paths to their policy's controls `(steps, paths, m)`, always on the
    same noise. `depth_at` gives the well's depth for a stage.
    """
    first, second = (controls_at(multiplier * (1 + side * _SIDE_STEP), _PATHS) for side in (-1, 1))

    differs = np.abs(first - second) > _CLEAR_DIFFERENCE * np.abs([first, second]).max(axis=(0, 1, 2))
    differs[..., stages.limits.controls.is_discrete] = False
    has_parted = differs.any(axis=2)  # (stages, paths)
    parted_paths = np.flatnonzero(has_parted.any(axis=0))
    if len(parted_paths) == 0:
        return None

    partings = has_parted[:, parted_paths].argmax(axis=0)
    stage = int(np.bincount(partings).argmax())
    path = parted_paths[(partings == stage).argmax()]
    radius = np.where(differs[stage, path], np.abs(first[stage, path] - second[stage, path]) / 2, np.inf)
    radius *= np.sqrt(np.count_nonzero(differs[stage, path]))  # Both controls then lie on the rim of the well.
    centre = (first[stage, path] + second[stage, path]) / 2
    stage %= stages.distinct
    return TieBreak(stage, centre, radius, depth_at(stage))
