"""The function that the grid estimator fits: an affine trend, plus a tensor spline that is continued beyond its box.

With s the spline and c the nearest point of the box to the state y, the value is

    trend(y) + s(c) + k (s(c) - s(c')).

Inside the box k is zero. Outside it, the distance from c to y along each axis is counted in widths of that axis's
outermost cell, and k is the greatest of those counts. The point c' lies back inside the box, by 1 / k of each count. So
the spline goes on along a secant of its outermost cells, which is steadier than its tangent at the edge.

A policy calls this on every path at every step, so it is compiled. The `_write` functions below run only once for each
shape of spline. They work on the symbolic values of one state, and what they compute is recorded and compiled.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import attrs

from socpkit._core.types import Array
from socpkit._kernels.formula import Formula, TableArray
from socpkit._kernels.graph import Value
from socpkit._storage.tags import saved
from socpkit.regressors._bsplines import (
    BINS_PER_UNIT_ROW,
    FIRST_PIECE_ROW,
    KNOTS_ROW,
    PIECE_END_ROW,
    axis_pieces,
    bspline_values,
)
from socpkit.regressors._functions import MAX_STANDARDISED, Affine, Fitted
from socpkit.regressors._warp import Warp

# A warp's logarithm is infinite at its pole, so extrapolation follows it for only this fraction of the way there.
_MAX_FRACTION_TO_POLE = 0.97
# The count k is kept between this and its inverse, so that nothing overflows or is divided by zero.
_MAX_CELLS_BEYOND = 1e100


@saved("spline")
@attrs.frozen(eq=False)
class Spline:
    """The knots and B-spline coefficients of a tensor spline in the warped states. `Continued` evaluates it."""

    warp: Warp
    axes: Array  # the indices of the states that vary
    knots: tuple[Array, ...]  # for each of those, in warped coordinates
    degree: int
    coefficients: Array  # (*nodes along each of those, outputs)

    @property
    def _consistent(self) -> bool:
        node_counts = [len(knots) - self.degree - 1 for knots in self.knots]
        return list(self.coefficients.shape[:-1]) == node_counts and len(self.axes) == len(node_counts)

    def times_matrix(self, matrix: Array) -> "Spline":
        return Spline(self.warp, self.axes, self.knots, self.degree, self.coefficients @ matrix)


@saved("continued")
@attrs.frozen(eq=False)
class Continued(Fitted):
    """An affine trend, plus a spline on a box that goes on beyond it along the slope of its outermost cells.

    Functions such as powers of wealth curve sharply towards the pole of a warp. On the axes that `warp` bends, the
    distance towards the pole is therefore measured in warped units.
    """

    trend: Affine
    remainder: Spline
    warp: Warp  # on each axis, either the spline's warp or the identity
    edges: Array  # (4, n): the box's lower side, the next node up, the last node but one, and the upper side

    def __call__(self, states: Array) -> Array:
        return self._formula(states)

    def times_matrix(self, matrix: Array) -> "Continued":
        return Continued(self.trend.times_matrix(matrix), self.remainder.times_matrix(matrix), self.warp, self.edges)

    @functools.cached_property
    def _formula(self) -> Formula:
        """The compiled function, with its arrays in the order of `_ContinuedArrays`."""
        spline = self.remainder
        frame = self.trend.frame
        is_warped = tuple(map(bool, spline.warp.bend.tolist()))
        form = _SplineForm(spline.degree, tuple(spline.axes.tolist()), is_warped)
        pieces = [axis_pieces(knots, spline.degree) for knots in spline.knots]

        # Powers are quicker to evaluate than B-splines, but take degree + 1 times the room for each axis that has
        # them. So only the first axis is converted.
        by_first_axis = spline.coefficients.reshape(len(spline.coefficients), -1)
        by_piece_and_power = pieces[0].to_powers @ by_first_axis[pieces[0].bspline_indices]
        coefficients = by_piece_and_power.reshape(-1, *spline.coefficients.shape[1:])
        return Formula(
            _write_continued,
            len(frame.centre),
            form,
            frame.centre,
            frame.inverse_scale,
            self.trend.coefficients,
            self.edges,
            self.warp.bend,
            spline.warp.middle,
            spline.warp.bend,
            coefficients,
            *[axis.finder for axis in pieces],
        )


class _SplineForm(NamedTuple):
    """What decides a spline's code, besides the shapes of its arrays."""

    degree: int
    axes: tuple[int, ...]  # the states that vary
    is_warped: tuple[bool, ...]  # for each of the n states


class _ContinuedArrays(NamedTuple):
    """The arrays of a `Continued`, as its compiled code sees them. A piece finder for each axis comes after them."""

    centre: TableArray  # (n,): of the trend's frame
    inverse_scale: TableArray  # (n,): likewise
    trend: TableArray  # (1 + n, outputs)
    edges: TableArray  # (4, n)
    extrapolation_bend: TableArray  # (n,): of the warp that applies outside the box
    middle: TableArray  # (n,): of both warps
    bend: TableArray  # (n,): of the spline's warp
    coefficients: TableArray  # (pieces * (degree + 1) on the first axis, *nodes on the others, outputs)


def _write_continued(y: list[Value], form: _SplineForm, *table_arrays: TableArray) -> list[Value]:
    """Write the formula at the top of this module, for one state y."""
    fixed_count = len(_ContinuedArrays._fields)
    arrays = _ContinuedArrays(*table_arrays[:fixed_count])
    finders = table_arrays[fixed_count:]

    nearest = [y[axis].clip(arrays.edges[0, axis], arrays.edges[3, axis]) for axis in form.axes]
    is_moved = [~y[axis].equals(edge) for axis, edge in zip(form.axes, nearest, strict=True)]
    is_outside = functools.reduce(operator.or_, is_moved)
    inner_point, cells_beyond = _write_inner_point(y, nearest, form, arrays)
    at_nearest = _write_spline(nearest, form, arrays, finders)
    at_inner_point = _write_spline(inner_point, form, arrays, finders)

    z = [(state - arrays.centre[axis]) * arrays.inverse_scale[axis] for axis, state in enumerate(y)]
    z = [coordinate.clip(-MAX_STANDARDISED, MAX_STANDARDISED) for coordinate in z]
    outputs = []
    for output, (value, inner_value) in enumerate(zip(at_nearest, at_inner_point, strict=True)):
        trend = arrays.trend[0, output]
        for axis, coordinate in enumerate(z):
            trend += coordinate * arrays.trend[1 + axis, output]
        inside_value = trend + value
        outside_value = inside_value + (value - inner_value) * cells_beyond
        # This kind of `where` skips its first branch, and so the second spline, unless some state needs it.
        outputs.append(is_outside.apply("rare_where", outside_value, inside_value))
    return outputs


def _write_inner_point(
    y: list[Value], nearest: list[Value], form: _SplineForm, arrays: _ContinuedArrays
) -> tuple[list[Value], Value]:
    """Write the point c' and the count k, given the `nearest` point c of the box. Points have the axes that vary."""
    inward_steps = []
    counts = []
    for axis, edge in zip(form.axes, nearest, strict=True):
        outward_step = y[axis] - edge
        inward_step = (outward_step < 0).where(arrays.edges[1, axis], arrays.edges[2, axis]) - edge
        count = abs(outward_step / inward_step)
        if form.is_warped[axis]:
            # The warped count is the greater only towards the pole. With no bend it is NaN, and so is not taken.
            bend = arrays.extrapolation_bend[axis]
            bend_at_edge = bend / (1 + bend * (edge - arrays.middle[axis]))
            warped_outward = _write_warped_step(outward_step, bend_at_edge)
            warped_inward = _write_warped_step(inward_step, bend_at_edge)
            warped_count = abs(warped_outward / warped_inward)
            count = (warped_count > count).where(warped_count, count)
        inward_steps.append(inward_step)
        counts.append((count > 0).where(count.apply("minimum", _MAX_CELLS_BEYOND), 0))  # NaN becomes 0.

    greatest = counts[0]
    for count in counts[1:]:
        greatest = greatest.apply("maximum", count)
    greatest = greatest.apply("maximum", 1 / _MAX_CELLS_BEYOND)
    steps = zip(nearest, inward_steps, counts, strict=True)
    return [edge + inward_step * count / greatest for edge, inward_step, count in steps], greatest


def _write_warped_step(step: Value, bend_at_edge: Value) -> Value:
    """Write the warped length of a step from the edge of the box, times the bend."""
    return (bend_at_edge * step).apply("maximum", -_MAX_FRACTION_TO_POLE).apply("log1p")


def _write_spline(
    point: list[Value], form: _SplineForm, arrays: _ContinuedArrays, finders: Sequence[TableArray]
) -> list[Value]:
    """Write the spline's outputs at a `point` of its box, which has the unwarped states that vary."""
    degree = form.degree
    shape = arrays.coefficients.shape
    strides = [math.prod(shape[position + 1 :]) for position in range(len(point))]
    first_address = arrays.coefficients.start  # of the block of coefficients that reach the point
    weights = []
    for position, (axis, x, finder) in enumerate(zip(form.axes, point, finders, strict=True)):
        if form.is_warped[axis]:
            middle = arrays.middle[axis]
            bend = arrays.bend[axis]
            x = middle + (1 + bend * (x - middle)).apply("log") * (1 / bend)
        piece = _write_piece(x, finder)
        knots = [(finder.start + piece).lookup(1 + index) for index in range(2 * degree)]
        if position == 0:
            first_address += piece * (strides[0] * (degree + 1))
            from_piece_start = x - knots[degree - 1]
            weights.append([from_piece_start**power for power in range(degree + 1)])
        else:
            first_address += piece * strides[position]
            weights.append(bspline_values(x, knots))
    return [_write_contraction(first_address, output, weights, strides) for output in range(shape[-1])]


def _write_piece(x: Value, finder: TableArray) -> Value:
    """Write the index of the piece that holds x: that in which its bin starts, or the next if x is past its end."""
    bins = finder.shape[1]
    from_first_knot = x - finder[KNOTS_ROW, 0]
    # The bins start half a bin before the first knot. A look-up rounds its address down.
    bin_address = from_first_knot.apply("multiply_add", finder[BINS_PER_UNIT_ROW, 0], finder.start + 0.5)
    is_past_end = x >= bin_address.lookup(PIECE_END_ROW * bins)
    return bin_address.lookup(FIRST_PIECE_ROW * bins) + is_past_end


def _write_contraction(address: Value, offset: int, weights: list[list[Value]], strides: list[int]) -> Value:
    """Write the sum over a block of coefficients of each one times its weights, of which it has one on each axis.

    The block starts `offset` entries after `address`, and `strides` gives the entries between neighbours on each axis.
    """
    if not weights:
        return address.lookup(offset)
    inner_sums = [
        _write_contraction(address, offset + index * strides[0], weights[1:], strides[1:])
        for index in range(len(weights[0]))
    ]
    total = weights[0][0] * inner_sums[0]
    for weight, inner_sum in zip(weights[0][1:], inner_sums[1:], strict=True):
        total = weight.apply("multiply_add", inner_sum, total)
    return total
