"""A value function on a tensor grid, at one time.

It has 1 + k outputs. The first is the Lagrangian that is still to come: the cost, plus each multiplier times its
constraint. The others are what is still to come of the k constraints. Saved files fix the names of the classes here and
of their fields.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from socpkit._bellman.interpolation import AxisLayout, Interpolant
from socpkit._core.types import Array
from socpkit._engines.stages.base import Stages
from socpkit._storage.tags import saved

Continuation: TypeAlias = Callable[[Array, Array], Array]
"""From next states `(batch, n, rows)` and the current points `(n or more, rows)`, to values `(batch, rows)`."""

_NO_OFFSET = np.zeros((1, 1))


class RowShocks(NamedTuple):
    """A distribution of the shock for each of many rows. As in `RowTables`, a point's last coordinate is its row."""

    values: Array  # (batch, d, rows or 1)
    probabilities: Array  # (batch, rows or 1)
    moves_states: bool  # whether the shock moves a state that the continuation reads, or can end a path

    def at(self, points: Array) -> tuple[Array, Array | None]:
        """Return the shocks `(batch, d, points or 1)`, and their chances `(batch, points)` if those differ by row."""
        rows = points[-1].astype(np.intp)
        shocks = self.values if self.values.shape[2] == 1 else self.values.take(rows, axis=2)
        return shocks, None if self.probabilities.shape[1] == 1 else self.probabilities.take(rows, axis=1)


@saved("axis")
@attrs.frozen(eq=False, slots=False)
class Axis:
    """The nodes of one state.

    Attributes
    ----------
    nodes : ndarray, shape (count,)
        They rise strictly.
    is_discrete, is_curved : bool
        Whether the state takes no other values, and if it does, whether they are interpolated by parabolas or lines.
    lower, upper : float
        Beyond these the value is infinite. Between them and the nodes it is extrapolated.
    tolerance : float
        By how much rounding may take a state beyond those, or away from a node of a discrete state.
    origin, log_scale : float
        If `log_scale` is positive, values are interpolated in arcsinh((x - origin) / log_scale). That is linear within
        `log_scale` of the origin and logarithmic beyond, which suits a state that grows and shrinks by factors.
    power : float
        If it is not zero, the coordinate is exp(power * arcsinh(...)) instead, in which that power of x is linear.
    is_flat_beyond : bool
        Whether the value between the nodes and the limits is that of the nearest node, and not extrapolated.
    """

    nodes: Array
    is_discrete: bool
    is_curved: bool
    lower: float
    upper: float
    tolerance: float
    origin: float = 0.0
    log_scale: float = 0.0
    power: float = 0.0
    is_flat_beyond: bool = False

    @property
    def _consistent(self) -> bool:
        return self.nodes.ndim == 1 and self.nodes.size > 0 and self.nodes.dtype == float

    @functools.cached_property
    def layout(self) -> AxisLayout:
        """The axis as a kernel reads it."""
        if not self.log_scale:
            return AxisLayout(self.nodes, self.lower, self.upper, self.tolerance)
        slack_below = min(self.tolerance, self.log_scale / 2)  # More would take in an origin that is forbidden.
        lower, upper = self._unclipped_coordinate(np.array([self.lower - slack_below, self.upper + self.tolerance]))
        return AxisLayout(self.coordinate(self.nodes), lower, upper, 0.0)

    def logarithm(self, x: Array) -> Array:
        """Return the arcsinh above, or x itself on a plain axis."""
        return np.arcsinh((x - self.origin) / self.log_scale) if self.log_scale else x

    def coordinate(self, x: Array) -> Array:
        """Return the rising coordinate in which values are interpolated."""
        if self.is_flat_beyond:
            x = np.where((x >= self.lower) & (x <= self.upper), x.clip(self.nodes[0], self.nodes[-1]), x)
        return self._unclipped_coordinate(x)

    def _unclipped_coordinate(self, x: Array) -> Array:
        if not self.power:
            return self.logarithm(x)
        return np.exp(self.power * (self.logarithm(x) - self._middle_logarithm)) / self.power

    @functools.cached_property
    def _middle_logarithm(self) -> Array:
        return self.logarithm(self.nodes[len(self.nodes) // 2])

    def members_at(self, x: Array) -> tuple[Array, Array]:
        """Return the index of each value among the nodes of a discrete state, and whether it is a member at all."""
        positions = self.nodes.searchsorted(x - self.tolerance).clip(0, len(self.nodes) - 1)
        return positions, np.abs(self.nodes[positions] - x) <= self.tolerance

    def covers(self, x: Array) -> Array:
        """Return whether each value is a member of a discrete state, or lies between the nodes of a real one."""
        if self.is_discrete:
            return self.members_at(x)[1]
        return np.asarray((x >= self.nodes[0] - self.tolerance) & (x <= self.nodes[-1] + self.tolerance))

    def neighbours(self, x: Array) -> Array:
        """Return the points `(2, rows)` below and above x between which a slope is taken.

        They are the neighbouring members of a discrete state, and lie half a cell to each side of a real one.
        """
        if self.is_discrete:
            position, _ = self.members_at(x)
            return self.nodes.take([position - 1, position + 1], mode="clip")
        widths = np.diff(self.nodes) if len(self.nodes) > 1 else np.zeros(1)
        half_width = widths.take(self.nodes.searchsorted(x) - 1, mode="clip") / 2
        return np.stack([x - half_width, x + half_width]).clip(self.lower, self.upper)


@attrs.frozen(eq=False)
class ValueFunction(abc.ABC):
    """The 1 + k outputs as functions of the state, with an axis for each of the n states."""

    axes: tuple[Axis, ...]

    @abc.abstractmethod
    def continuation(self, output: int, exogenous: tuple[int, ...] = (), on_nodes: bool = False) -> Continuation:
        """Return one output as a function of the next states.

        The `exogenous` states are taken from the current points instead, since their expectation has been taken. With
        `on_nodes`, they lie on nodes, and the last row of the points holds their offset in the flattened values.
        """

    @property
    def most_rows(self) -> float:
        """The most states that `continuation_from` should be given at once."""
        return math.inf

    def continuation_from(
        self, stages: Stages, index: int, states: Array, exogenous: tuple[int, ...]
    ) -> tuple[Continuation, Array]:
        """Return the first output as a continuation from these `states` of one stage, and the points that it reads."""
        return self.continuation(0, exogenous), states

    def shocks_from(self, states: Array) -> RowShocks | None:
        """Return the distribution of the shock at each of these `states`, if this continuation was fitted with one."""
        return None

    def covers(self, states: Array) -> Array | None:
        """Return whether each of the `states` `(n, rows)` lies among those of the fit, or None if that is not kept."""
        return np.all([axis.covers(x) for axis, x in zip(self.axes, states, strict=True)], axis=0)

    def on_grid(self, states: Array, gridded: tuple[int, ...], nodes: Array) -> Array:
        """Return the first output `(count, rows)`, with the `gridded` states at each of `nodes` `(gridded, count)`.

        The other states are those of `states` `(n, rows)`.
        """
        paired = np.repeat(states[None], nodes.shape[1], axis=0)
        paired[:, gridded] = nodes.T[..., None]
        return self.continuation(0)(paired, states)

    def slopes(self, states: Array) -> Array:
        """Return the slopes `(n, rows)` of the first output at the states `(n, rows)`, between `Axis.neighbours`.

        Where the value on one side is infinite, the slope is that of the other side. Where there is none, it is NaN.
        """
        evaluate = self.continuation(0)
        centre = evaluate(states[None], states)[0]
        slopes = np.empty(states.shape)
        for index, axis in enumerate(self.axes):
            sides = np.repeat(states[None], 2, axis=0)
            sides[:, index] = axis.neighbours(states[index])
            values = evaluate(sides, states)
            is_allowed = np.isfinite(values)
            left, right = np.where(is_allowed, sides[:, index], states[index])
            at_left, at_right = np.where(is_allowed, values, centre)
            slopes[index] = np.where(np.isfinite(centre), (at_right - at_left) / (right - left), np.nan)
        return slopes

    def __call__(self, states: Array, output: int = 0) -> Array:
        """Return one output `(rows,)` at the states `(n, rows)`."""
        return self.continuation(output)(states[None], states)[0]


@saved("value_table")
@attrs.frozen(eq=False)
class ValueTable(ValueFunction):
    """The outputs `values` `(1 + k, *counts)` at the nodes of n `axes`. A forbidden state has infinite ones."""

    values: Array

    @property
    def _consistent(self) -> bool:
        return self.values.shape[1:] == tuple(len(axis.nodes) for axis in self.axes) and self.values.dtype == float

    def continuation(self, output: int, exogenous: tuple[int, ...] = (), on_nodes: bool = False) -> Continuation:
        free = [axis for axis in range(len(self.axes)) if not (on_nodes and axis in exogenous)]
        interpolant = Interpolant(self.axes, self.values[output], free)

        def values_at(next_states: Array, points: Array) -> Array:
            coordinates = [points[axis, None] if axis in exogenous else next_states[:, axis, None] for axis in free]
            coordinates = [self.axes[axis].coordinate(x) for axis, x in zip(free, coordinates, strict=True)]
            return interpolant(points[-1:] if on_nodes else _NO_OFFSET, coordinates, len(next_states))

        return values_at


class RowTables:
    """A table over a few states for each of many rows, such as one for each path.

    `values` is `(nodes, rows)`, on the grid of the `axes` of the `gridded` states. As a `Continuation`, it reads which
    table to use from the last row of the points.
    """

    def __init__(self, axes: tuple[Axis, ...], gridded: tuple[int, ...], values: Array) -> None:
        self._axes = axes
        self._gridded = gridded
        shape = [len(axis.nodes) for axis in axes]
        self._interpolant = Interpolant(axes, values.reshape(*shape, -1), range(len(axes)))

    def __call__(self, next_states: Array, points: Array) -> Array:
        return self.at([next_states[:, state] for state in self._gridded], points[-1:], len(next_states))

    def at(self, states: Sequence[Array], rows: Array, batch: int) -> Array:
        """Return the values `(batch, count)` of the tables `rows`, at each gridded state's values in `states`.

        Each of those arrays is `(batch, count)`, or has 1 in place of either.
        """
        arrays = [axis.coordinate(x) for axis, x in zip(self._axes, states, strict=True)]
        rows, *coordinates = (np.broadcast_to(array, (batch, array.shape[1]))[:, None] for array in (rows, *arrays))
        return self._interpolant(rows, coordinates, batch)


def points_on_grid(states: Array, gridded: tuple[int, ...], nodes: Array) -> Array:
    """Return copies of the `states` `(n, rows)`, with the `gridded` ones at each of the `nodes` `(gridded, count)`.

    The result is `(n + 1, count * rows)`. Its last row is the index among the `states`, as `RowTables` reads it.
    """
    rows = states.shape[1]
    points = np.tile(np.vstack([states, np.arange(rows)]), nodes.shape[1])
    points[list(gridded)] = nodes.repeat(rows, axis=1)
    return points


def grid_points(axes: tuple[Axis, ...]) -> Array:
    """Return all the nodes `(n, count)` of a grid, in the order of its flattened values."""
    shape = [len(axis.nodes) for axis in axes]
    indices = np.indices(shape).reshape(len(axes), math.prod(shape))
    return np.array([axis.nodes[index] for axis, index in zip(axes, indices, strict=True)]).reshape(indices.shape)
