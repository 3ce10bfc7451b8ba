"""Minimise many functions of one real control at once, each over an interval of its own.

The functions have kinks, and a fixed cost jumps at zero, so the search uses values alone and does not assume one basin:

1. Try the *special* points exactly: zero, both ends, and any that the caller adds.
2. Scan the interval evenly, with further points just beside zero and the ends.
3. Stop where the best scanned point lies beside a special one that is no worse. Bang-bang controls end here.
4. Elsewhere, zoom in on the best scanned point a few times, and end with the vertex of a parabola.
5. Do the same for every other local minimum of the scan. A basin that leaves no such trace is missed.

SciPy's vectorised minimiser needs a bracket of a single minimum, and one call of the model for each of many steps.
A control with a very wide or infinite range is searched in the coordinate arcsinh(u / scale).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from socpkit._core.types import Array

Objective: TypeAlias = Callable[[Array, Array | None], Array]
"""From trial controls `(trials, count)` and the indices of their rows (None for all), to values of that shape."""


class SearchTuning(NamedTuple):
    """The constants of the search.

    Attributes
    ----------
    beside : float
        How far from a special point its neighbour lies, as a share of the interval. Rounding cannot hide its slope.
    jump : float
        A function jumps between those two if it changes by more than this share of its rise over the scan.
    rounding : float
        A smaller relative fall between two scanned points makes no local minimum.
    reach : float
        An infinite interval is cut at this many times the control's scale.
    blind_reach : float
        While no scale is known, the search covers magnitudes from the inverse of this up to this.
    blind_cells : int
        The cells of the scan then, which are each about a factor of ten wide.
    """

    beside: float = 1e-6
    jump: float = 1e-3
    rounding: float = 1e-10
    reach: float = 1e3
    blind_reach: float = 1e12
    blind_cells: int = 96


TUNING = SearchTuning()

UNKNOWN_SCALE = 0.0  # of a control whose range is infinite, before any policy has shown its size
EVEN_SCALE = np.inf  # of a control whose interval is scanned evenly


class SearchPlan(NamedTuple):
    """How hard one control is searched."""

    cells: int  # of the scan
    zooms: int
    side_points: int  # that a zoom tries on each side of the best point
    scale: float

    @classmethod
    def of(cls, level: int, real_controls: int, scale: float) -> "SearchPlan":
        """Return the plan at a level from 0, for one of that many controls.

        The searches of several controls are nested, so each tries few points, and a zoom halves its radius. A lone one
        saves on calls instead, and quarters it. At level 1 they end within 1/64 and 1/512 of the interval.
        """
        is_alone = real_controls == 1
        cells = 4 * 2**level if is_alone else 2 + 2 * level
        zooms = 2 + level if is_alone else 2 + 2 * level
        side_points = 3 if is_alone else 1
        if scale == UNKNOWN_SCALE:
            cells = TUNING.blind_cells if is_alone else TUNING.blind_cells // 4
            zooms += 2 // side_points
        elif scale != EVEN_SCALE:
            cells *= 2
        return cls(cells, zooms, side_points, scale)

    @property
    def evaluations(self) -> int:
        """About how many values a row takes, if it is one of the half or so that are zoomed."""
        return 5 + self.cells + self.zooms * self.side_points

    @property
    def reach(self) -> float:
        """The greatest distance from zero at which the control is tried."""
        return TUNING.blind_reach if self.scale == UNKNOWN_SCALE else TUNING.reach * self.scale


class _Coordinate(NamedTuple):
    """The map from the coordinate in which the search is even to the control, for some rows."""

    origin: Array  # (rows,): the allowed control that is nearest to zero
    scale: float

    def of(self, controls: Array) -> Array:
        return controls if self.scale == EVEN_SCALE else np.arcsinh((controls - self.origin) / self.scale)

    def controls(self, positions: Array, rows: Array | slice = slice(None)) -> Array:
        return positions if self.scale == EVEN_SCALE else self.origin[rows] + self.scale * np.sinh(positions)


def minimise(objective: Objective, lower: Array, upper: Array, plan: SearchPlan, extra: Array) -> tuple[Array, Array]:
    """Return the least value `(rows,)` of each function, and its control. `extra` `(any, rows)` are special points."""
    origin = np.minimum(np.maximum(lower, 0), upper)
    if plan.scale != EVEN_SCALE:
        lower = np.maximum(lower, origin - plan.reach)
        upper = np.minimum(upper, origin + plan.reach)
    coordinate = _Coordinate(origin, 1 / TUNING.blind_reach if plan.scale == UNKNOWN_SCALE else plan.scale)
    first, zero, last = (coordinate.of(point) for point in (lower, origin, upper))
    width = last - first
    gap = TUNING.beside * width

    # The first points of the scan lie beside the special points with the indices in `neighbours`.
    has_inner_zero = bool(((lower < origin) & (origin < upper)).any())
    special = [origin, lower, upper] if has_inner_zero or (origin != lower).any() else [lower, upper]
    neighbours = [len(special) - 2, len(special) - 1]
    scan = [first + gap, last - gap]
    if has_inner_zero:
        neighbours += [0, 0]
        scan += [np.maximum(zero - gap, first + gap), np.minimum(zero + gap, last - gap)]
    positions = np.vstack([*scan, first + np.arange(1, plan.cells)[:, None] / plan.cells * width])
    trials = np.vstack([*special, extra.clip(lower, upper), coordinate.controls(positions)])
    values = objective(trials, None)

    rows = np.arange(len(lower))
    best = values.argmin(axis=0)
    least = values[best, rows]
    controls = trials[best, rows]

    scanned = values[-len(positions) :]
    starts, open_rows = _basins(scanned, values[neighbours], positions, width / plan.cells)
    if len(open_rows) == 0:
        return least, controls

    def at_positions(zoomed: Array) -> Array:
        return objective(coordinate.controls(zoomed, open_rows), open_rows)

    ends = ((first + gap)[open_rows], (last - gap)[open_rows])
    centre = positions[starts, open_rows]
    position, value = _zoom(at_positions, centre, scanned[starts, open_rows], width[open_rows] / plan.cells, ends, plan)
    np.minimum.at(least, open_rows, value)
    is_best = (value == least[open_rows]) & (value < values[best, rows][open_rows])
    controls[open_rows[is_best]] = coordinate.controls(position, open_rows)[is_best]
    return least, controls


def _basins(scanned: Array, beside: Array, positions: Array, cell: Array) -> tuple[Array, Array]:
    """Return the index in the scan and the row of each point to zoom in on.

    The first scanned points lie next to special ones, whose values are `beside`. The first two of them are the ends of
    the scan, and the points after them are its inner ones, a `cell` apart.
    """
    rows = np.arange(scanned.shape[1])
    start = scanned.argmin(axis=0)
    at_start = scanned[start, rows]
    inner = scanned[len(beside) :]

    # A rise from the special point is a slope only if it is tiny beside the rise to the far parts of the scan.
    rise = at_start - beside[np.minimum(start, len(beside) - 1), rows]
    far_rise = np.maximum(inner[0], inner[-1]) - at_start
    is_settled = (start < len(beside)) & (rise >= 0) & (rise <= TUNING.jump * far_rise)
    open_rows = np.flatnonzero(~is_settled & (cell > 0) & np.isfinite(at_start))

    in_order = np.concatenate([scanned[:1], inner, scanned[1:2]])
    falls = np.diff(in_order, axis=0) < -TUNING.rounding * np.abs(at_start)
    points, other_rows = np.nonzero(falls[:-1] & ~falls[1:])
    points += len(beside)
    is_apart = np.abs(positions[points, other_rows] - positions[start[other_rows], other_rows]) > cell[other_rows]
    return np.concatenate([start[open_rows], points[is_apart]]), np.concatenate([open_rows, other_rows[is_apart]])


def _zoom(
    objective: Callable[[Array], Array],
    centre: Array,
    value: Array,
    radius: Array,
    ends: tuple[Array, Array],
    plan: SearchPlan,
) -> tuple[Array, Array]:
    """Return the best position within `radius` of each `centre`, and its value."""
    side = plan.side_points
    rows = np.arange(len(centre))
    steps = np.arange(-side, side + 1.0)
    new_steps = steps[steps != 0, None]
    # These are the values at equal spacings, with the centre's in the middle and two known ones outermost.
    line = np.full((2 * side + 3, len(centre)), np.inf)
    for _ in range(plan.zooms):
        radius = radius / (side + 1)
        values = objective((centre + new_steps * radius).clip(*ends))
        line[1 : side + 1] = values[:side]
        line[side + 1] = value
        line[side + 2 : -1] = values[side:]
        best = line[1:-1].argmin(axis=0)
        centre = (centre + steps[best] * radius).clip(*ends)
        value = line[best + 1, rows]
        line[0], line[-1] = line[best, rows], line[best + 2, rows]

    shift = (line[0] - line[-1]) / (2 * (line[0] + line[-1] - 2 * value))
    vertex = (centre + radius * np.where(np.abs(shift) <= 1, shift, 0)).clip(*ends)
    at_vertex = objective(vertex[None])[0]
    is_better = at_vertex < value
    return np.where(is_better, vertex, centre), np.where(is_better, at_vertex, value)
