"""Find the values of each control at which the model has a kink, such as zero in a cost of abs(u).

The best schedule often rests on such kinks, where a smooth optimiser can only zigzag. But between two of them the model
is smooth. So `pieces.py` treats them as bounds, which it lets a control cross when that pays.

That needs every kink of the model to depend on one control alone. On a kink that several entries share, as under a
terminal cost of abs(y), they may gain by moving together though none gains alone. So such a model gets no bounds here.

A kink is found from the slope of each step in its control: on a grid of values, the slope jumps in one cell, and finer
grids close in on it. There are n states, m controls and k constraints on totals.
"""

import functools
import itertools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.differences import step_batches
from socpkit.solvers._quasi_newton.pieces import Kinks
from socpkit.solvers._quasi_newton.tuning import TUNING
from socpkit.solvers._task.task import Paths, Task

# From values `(steps, ...)` of one control to the slopes in that control there.
_Slopes: TypeAlias = Callable[[Array], Array]

# Grids start this share of a cell in, so that no point is a round number, which could lie exactly on a kink.
_GRID_OFFSET = (3 - 5**0.5) / 2


class KinkFinder:
    """Keeps the kinks of one solve, and looks for them again whenever its schedule outgrows the range searched."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._may_have_kinks = task.has_separable_kinks  # It walks the graphs of all the methods.
        self._reach = np.zeros(len(task.sizes[1]))
        self._kinks: Kinks | None = None

    def around(self, control: Array) -> Kinks | None:
        """Return the kinks that a schedule `(steps, m)` may meet, or None if there are none."""
        task = self._task
        if not self._may_have_kinks:
            return None
        tuning = TUNING.kinks
        sizes = np.maximum(task.sizes[1], np.abs(control).max(axis=0))
        lower, upper = task.control_bounds
        furthest = np.maximum(np.abs(lower), np.abs(upper))
        if (np.minimum(tuning.least_reach * sizes, furthest) > self._reach).any():
            # A size is only a guess, so bounds are searched in full unless they just stand for infinity.
            self._reach = np.where(furthest < tuning.far_bound * sizes, furthest, tuning.reach * sizes)
            self._kinks = _find_kinks(task, control, self._reach, tuning.margin * sizes)
        return self._kinks


def _find_kinks(task: Task, control: Array, reach: Array, margins: Array) -> Kinks | None:
    """Return the kinks within `reach` `(m,)` of zero, along a schedule's first path. None means that there are none."""
    tuning = TUNING.kinks
    paths = task.simulate(control, first=1)
    steps, m = control.shape
    lower, upper = task.control_bounds
    ranges = np.column_stack([np.maximum(lower, -reach), np.minimum(upper, reach)])
    margins = np.maximum(margins, tuning.least_margin * reach)
    sampled_steps = np.unique(np.linspace(0, steps - 1, tuning.sampled_steps).astype(int))

    floats_per_step = tuning.most_per_control * tuning.grid_points * (len(task.sizes[0]) + m)
    positions = np.full((steps, m, 2, tuning.most_per_control), np.nan)  # in the cost, and in the dynamics
    for column, in_dynamics in itertools.product(range(m), (False, True)):
        locate = functools.partial(_locate, task, paths, column, in_dynamics, ranges[column], margins[column])
        if np.isnan(locate(sampled_steps)).all():  # Most models have none, which a few steps show.
            continue
        for batch in step_batches(steps, floats_per_step):
            positions[batch, column, int(in_dynamics)] = locate(batch)
    if np.isnan(positions).all():
        return None
    return Kinks(_distinct(positions.reshape(steps, m, -1), margins), margins)


def _locate(
    task: Task, paths: Paths, column: int, in_dynamics: bool, ends: Array, margin: float, steps: Array
) -> Array:
    """Return one control's kinks `(steps, most)` between two `ends`, with NaN for those that are missing.

    With `in_dynamics` they are those of the dynamics and the constraints, and otherwise those of the cost.
    """
    tuning = TUNING.kinks
    slopes_at = _slopes_in(task, paths, steps, column, in_dynamics)
    lower, upper = ends
    starts = np.full((len(steps), 1), lower)
    widths = np.full((len(steps), 1), upper - lower)

    starts, widths, largest_slopes = _cells_with_jumps(slopes_at, starts, widths)
    while widths.max() > margin / 2:
        starts, widths, _ = _cells_with_jumps(slopes_at, starts, widths)
    positions = starts + widths / 2

    either_side = positions[..., None] + np.array([-margin, margin])
    jumps = np.abs(np.diff(slopes_at(either_side))[..., 0])
    is_inside = (positions > lower + tuning.least_gap * margin) & (positions < upper - tuning.least_gap * margin)
    return np.where(is_inside & (jumps > tuning.least_jump * largest_slopes), positions, np.nan)


def _cells_with_jumps(slopes_at: _Slopes, starts: Array, widths: Array) -> tuple[Array, Array, Array]:
    """Lay a grid over each interval `(steps, any)`, and return the cells whose slopes change least like the others.

    They are chosen among all the intervals of a step, so that two kinks which have shared a cell can part. The results
    are their starts and widths `(steps, most)`, and the largest size of the slope in each interval.
    """
    tuning = TUNING.kinks
    steps = len(starts)
    cells = tuning.grid_points - 1
    shares = np.concatenate([[0], (np.arange(1, cells) - _GRID_OFFSET) / (cells - 1), [1]])
    grid = starts[..., None] + widths[..., None] * shares
    slopes = np.nan_to_num(slopes_at(grid), posinf=0, neginf=0)
    rates = np.diff(slopes) / np.diff(shares)
    jump_sizes = np.abs(rates - np.median(rates, axis=-1, keepdims=True)) * np.diff(shares)
    chosen = np.argsort(-jump_sizes.reshape(steps, -1))[:, : tuning.most_per_control]
    new_starts = np.take_along_axis(grid[..., :-1].reshape(steps, -1), chosen, axis=1)
    new_widths = np.take_along_axis(np.diff(grid).reshape(steps, -1), chosen, axis=1)
    return new_starts, new_widths, np.abs(slopes).max(axis=-1)


def _slopes_in(task: Task, paths: Paths, steps: Array, column: int, in_dynamics: bool) -> _Slopes:
    """Return a function for the slopes of those steps in one control, along the first path."""
    tuning = TUNING.kinks
    state_sizes = task.sizes[0]
    rng = generator(0, Stream.PROBE)
    # A kink may be multiplied by a state or by another control, which may be zero on this path. So those are moved.
    state_move, control_move = (tuning.trial_move * sizes * rng.uniform(0.5, 1, len(sizes)) for sizes in task.sizes)

    # Random weights keep the terms from cancelling, and huge ones dominate the cost.
    total_sizes = np.nan_to_num(np.abs(paths.totals[0, 1:]), posinf=0)
    weight = tuning.dominant_weight * in_dynamics
    costate = weight * rng.uniform(0.5, 1, len(state_sizes)) / state_sizes
    multiplier = weight * rng.uniform(0.5, 1, len(total_sizes)) / np.where(total_sizes > 0, total_sizes, 1)

    def slopes_at(values: Array) -> Array:
        rows = values[0].size
        y, u, increments = (
            array[steps].repeat(rows, axis=1) for array in (paths.states, paths.controls, paths.increments)
        )
        y = y + state_move
        has_room = u + control_move < task.control_bounds[1]
        u = np.where(has_room, u + control_move, u - control_move).clip(*task.control_bounds)
        u[..., column] = values.reshape(len(steps), rows)
        _, in_controls = task.step_gradients(steps, y, u, increments, np.broadcast_to(costate, y.shape), multiplier)
        return in_controls[..., column].reshape(values.shape)

    return slopes_at


def _distinct(positions: Array, margins: Array) -> Array:
    """Return the kinks `(steps, m, any)` in order, with NaN for one within the least gap of the previous one."""
    positions = np.sort(positions)
    is_repeat = np.diff(positions, prepend=-np.inf) < TUNING.kinks.least_gap * margins[:, None]
    positions = np.sort(np.where(is_repeat, np.nan, positions))
    return positions[..., : np.isfinite(positions).sum(axis=2).max()]
