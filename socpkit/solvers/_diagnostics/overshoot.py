"""Find path constraints that hold at the ends of the steps, but pass their bounds in between.

A solve imposes each of the j columns of the path constraint only at the ends of the steps. We assume that its value
runs along a straight line between them, and measure on split steps how far it really strays from that line. `Replay`
calls this.

A *row* is one column at one *side*, where side 2 i is the start of step i and side 2 i + 1 is its end.
"""

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit.solvers._diagnostics.split_steps import SplitSteps
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import path_constraint_sizes

_STANDARD_ERRORS = 5  # so many that hundreds of rows show none by chance


def overshoots(steps: SplitSteps, answer: Iterate, paths: Paths, on_whole: Array, on_split: Array) -> Array:
    """Return how much further each column lies beyond its bounds on split steps, relative to its size, as `(j,)`.

    `on_whole` and `on_split` are each path's contributions `(1 + k + rows, paths)` on the two grids.
    """
    grid = steps.whole.path_grid
    split_grid = steps.split.path_grid
    if len(grid) == 0:
        return np.zeros(0)

    # The few paths here give only the departure from the line. The line itself is the answer's, from all its paths.
    departures = on_split[1 + answer.k :] - _interpolated(steps, on_whole[1 + answer.k :])
    means = departures.mean(axis=1)
    uncertainty = _STANDARD_ERRORS * np.nan_to_num(steps.whole.noise.standard_error(departures))
    on_line = _interpolated(steps, answer.path_values)
    estimated = on_line + np.sign(means) * np.maximum(np.abs(means) - uncertainty, 0)

    def violations(values: Array) -> Array:
        return np.abs(values - values.clip(split_grid.lower, split_grid.upper))

    further = np.nan_to_num(split_grid.by_side(violations(estimated) - violations(on_line)), posinf=0)
    limit_columns = steps.whole.model.limit_columns
    if limit_columns is not None:  # hard limits hold only at the ends of the steps
        further[:, len(limit_columns.without.path) :] = 0
    sizes = path_constraint_sizes(Task(steps.whole), paths, answer.path_values)[: grid.columns]
    return further.max(axis=0) / sizes


def _interpolated(steps: SplitSteps, rows: Array) -> Array:
    """Return values for the split steps' rows, on straight lines between those `(rows, ...)` of the whole steps."""
    grid = steps.whole.path_grid
    split_grid = steps.split.path_grid
    whole_step = split_grid.sides // 2 // steps.parts
    fractions = split_grid.ticks / steps.parts - whole_step
    step_end = grid.sides.searchsorted(2 * whole_step + 1)

    by_side = grid.by_side(rows)
    at_start = by_side[step_end - 1]
    at_end = by_side[step_end]
    fractions = fractions.reshape(-1, *[1] * rows.ndim)
    return (at_start + fractions * (at_end - at_start)).reshape(len(split_grid), *rows.shape[1:])
