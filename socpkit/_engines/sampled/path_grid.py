"""The path constraint on a grid of times, where it becomes many ordinary constraints.

A problem's `path_constraint` has j columns that must hold at all times. We impose each column at both ends of each
step. Such an end is a *side*: side 2 i is the start of step i, and side 2 i + 1 is its end. Each pair of a side and a
column is a *row*. In any vector over the rows, the j columns of the first side come first.

The end of one step and the start of the next share a time and a state, but not a control. If the constraint reads
neither the control nor the time, they are the same constraint, and only the ends and the very first start are kept.

In discrete time the constraint holds once at each time. If it reads the control, that is at the start of each stage,
and the final time has no side. Otherwise it is at the very first start, and at the end of each stage.

Users see one value and one multiplier for each time and column. The functions at the end convert to and from that form.
"""

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit.problems._checked import Model


@attrs.frozen(eq=False)
class PathGrid:
    """The rows of a path constraint, and their bounds. All the arrays are empty if the problem has none."""

    sides: Array  # (sides,): those at which the constraint is imposed
    lower: Array  # (rows,): a starting value that no control can move has infinite bounds
    upper: Array  # (rows,)
    shares: Array  # (rows,): the share of the horizon that each row stands for

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def columns(self) -> int:
        """The number j of columns in the path constraint."""
        return len(self) // max(len(self.sides), 1)

    @property
    def steps(self) -> int:
        """The number of time steps. The last side always belongs to the last step."""
        return int(self.sides[-1]) // 2 + 1

    @property
    def ticks(self) -> Array:
        """For each side, the index of its time in the grid, of shape (sides,)."""
        return (self.sides + 1) // 2

    def by_side(self, values: Array) -> Array:
        """Return an array over the rows with separate axes for the sides and the columns.

        Parameters
        ----------
        values : ndarray, shape (rows, ...)
            One entry for each row.

        Returns
        -------
        ndarray, shape (sides, j, ...)
        """
        return values.reshape(len(self.sides), self.columns, *values.shape[1:])


def path_grid(model: Model, clock: Clock) -> PathGrid:
    """Return the rows of the model's path constraint on that grid of times."""
    if model.limit_columns is not None:
        return _grid_with_limits(model, clock)
    method = model.methods.get("path_constraint")
    if method is None:
        return PathGrid(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), np.zeros(0))

    sides = np.arange(2 * clock.steps)
    if model.stages is not None and not model.stages.constrains_final_state:
        sides = sides[::2]
    elif model.stages is not None or not (method.reads_time or method.reads_control):
        sides = np.concatenate([sides[:1], sides[1::2]])

    lower = np.tile(model.path.lower, len(sides))
    upper = np.tile(model.path.upper, len(sides))
    fixed_at_start = np.flatnonzero(~model.steered_at_start)
    lower[fixed_at_start] = -np.inf
    upper[fixed_at_start] = np.inf
    return PathGrid(sides, lower, upper, _shares(sides, clock).repeat(len(model.path)))


def _grid_with_limits(model: Model, clock: Clock) -> PathGrid:
    """Return rows at all sides. Limits bound a state at the end of each step, and a control at its start."""
    limits = model.kept_limits
    columns = model.limit_columns
    assert limits is not None and columns is not None
    sides = np.arange(2 * clock.steps)
    lower = np.full((len(sides), len(model.path)), -np.inf)
    upper = np.full(lower.shape, np.inf)
    counts = [len(columns.without.path), len(columns.states), len(columns.controls), len(columns.margins)]
    own, states, controls, over_lower, over_upper = np.split(np.arange(len(model.path)), np.cumsum(counts))

    own_grid = path_grid(columns.without, clock)
    lower[np.ix_(own_grid.sides, own)] = own_grid.by_side(own_grid.lower)
    upper[np.ix_(own_grid.sides, own)] = own_grid.by_side(own_grid.upper)
    for ends, space in ((slice(1, None, 2), limits.states), (-1, limits.terminal)):
        lower[ends, states] = space.lower[columns.states]
        upper[ends, states] = space.upper[columns.states]
    lower[::2, over_lower] = 0
    upper[::2, over_upper] = 0

    start = model.settings.initial_state[:, None]
    starts, stops = model.inside_ends(clock.times[:-1], clock.lengths)
    for index in range(clock.steps if columns.controls else 0):
        first, last = (index, index) if model.stages else (starts[index], stops[index])
        least, most = limits.held_control_bounds(first, last, start)
        lower[2 * index, controls] = least[columns.controls, 0]
        upper[2 * index, controls] = most[columns.controls, 0]
    return PathGrid(sides, lower.ravel(), upper.ravel(), _shares(sides, clock).repeat(len(model.path)))


def _shares(sides: Array, clock: Clock) -> Array:
    """Return the share of the horizon that each side stands for."""
    # Each time stands for half of the step on either side of it, and its sides share that equally.
    ticks = (sides + 1) // 2
    duration_at_tick = np.convolve(clock.lengths, [0.5, 0.5])
    return np.asarray(duration_at_tick[ticks] / np.bincount(ticks)[ticks] / clock.horizon)


def worst_rows(grid: PathGrid, values: Array, lower: Array, upper: Array) -> Array:
    """Return, for each time and column, the row whose value is nearest to the bounds or furthest beyond them.

    `values` is `(rows,)`, and the bounds are `(j,)`. The result holds indices of rows, and is `(steps + 1, j)`. A final
    time that has no side repeats the time before.
    """
    rows = grid.by_side(np.arange(len(grid)))
    all_ticks = np.arange(grid.steps + 1).clip(max=grid.ticks[-1])
    earlier = rows[grid.ticks.searchsorted(all_ticks)]
    later = rows[grid.ticks.searchsorted(all_ticks, "right") - 1]
    earlier_excess = np.maximum(values[earlier] - upper, lower - values[earlier])
    later_excess = np.maximum(values[later] - upper, lower - values[later])
    return np.where(later_excess > earlier_excess, later, earlier)


def sums_by_time(grid: PathGrid, multipliers: Array) -> Array:
    """Return the sums `(steps + 1, j)` of the rows' multipliers `(rows,)` at each time."""
    first_side_of_each_time = np.flatnonzero(np.diff(grid.ticks, prepend=-1))
    sums = np.zeros((grid.steps + 1, grid.columns))
    sums[: len(first_side_of_each_time)] = np.add.reduceat(grid.by_side(multipliers), first_side_of_each_time)
    return sums


def spread_over_rows(grid: PathGrid, sums: Array, old_times: Array, new_times: Array) -> Array:
    """Return multipliers `(rows,)` for a grid on `new_times`, from their `sums` `(times, j)` at the `old_times`.

    A path constraint's multiplier is a measure in time. So we interpolate its running total, which keeps the whole.
    """
    if sums.shape[1] != grid.columns or len(grid) == 0:
        return np.zeros(len(grid))
    running_totals = np.vstack([np.zeros(grid.columns), sums.cumsum(axis=0)])
    old_edges = _cell_edges(old_times)
    new_edges = _cell_edges(new_times)
    new_sums = np.diff([np.interp(new_edges, old_edges, column) for column in running_totals.T]).T

    sides_at_tick = np.bincount(grid.ticks)[grid.ticks, None]
    multipliers = (new_sums[grid.ticks] / sides_at_tick).ravel()
    return zero_where_unbounded(multipliers, grid.lower, grid.upper)


def zero_where_unbounded(multipliers: Array, lower: Array, upper: Array) -> Array:
    """Return the multipliers, with zero in place of each whose sign points to an infinite bound."""
    active_bound = np.where(multipliers > 0, upper, lower)
    return np.where(np.isfinite(active_bound), multipliers, 0.0)


def _cell_edges(times: Array) -> Array:
    """Return the ends of the interval that each time stands for, in halves of the horizon."""
    return np.concatenate([[0], times[1:] + times[:-1], [2 * times[-1]]]) / times[-1]


def multipliers_on(clock: Clock, model: Model, multipliers: Array, old_clock: Clock) -> Array:
    """Carry all the multipliers `(k + rows,)` from one grid of times to another."""
    if clock is old_clock or len(model.path) == 0:
        return multipliers
    sums = sums_by_time(path_grid(model, old_clock), multipliers[model.k :])
    row_multipliers = spread_over_rows(path_grid(model, clock), sums, old_clock.times, clock.times)
    return np.concatenate([multipliers[: model.k], row_multipliers])
