"""Tensor splines that interpolate on a grid, and go on beyond it."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.linalg import lapack

from socpkit._core.types import Array
from socpkit._kernels.formula import Formula, TableArray
from socpkit._kernels.graph import Value
from socpkit._storage.tags import saved
from socpkit.regressors._functions import MAX_STANDARDISED, Affine, Fitted
from socpkit.regressors._warp import Warp

_KEPT_AXES = 1024  # enough for each axis of each step, at the usual sizes
_NEAREST_POLE = -0.97  # of the way to it: where a step towards a warp's pole is cut short


class Interpolation:
    """Along one axis: from values at the nodes to the coefficients of a not-a-knot spline, factorised once."""

    def __init__(self, nodes: Array, degree: int) -> None:
        count, skipped = len(nodes), (degree + 1) // 2
        self.knots = np.concatenate(
            [nodes[:1].repeat(degree + 1), nodes[skipped:-skipped], nodes[-1:].repeat(degree + 1)]
        )
        rows = np.arange(count)
        columns = np.minimum(np.maximum(rows - skipped + 1, 0), count - degree - 1) + np.arange(2 * degree)[:, None]
        band, own = np.zeros((3 * degree + 1, count)), columns[: degree + 1]
        band[2 * degree + rows - own, own] = _basis(nodes, self.knots[columns + 1])
        self._degree, (self._factors, self._pivots, _) = degree, lapack.dgbtrf(band, degree, degree)

    def __call__(self, values: Array, axis: int) -> Array:
        values = values.swapaxes(0, axis)
        solved, _ = lapack.dgbtrs(
            self._factors, self._degree, self._degree, values.reshape(len(values), -1), self._pivots
        )
        return solved.reshape(values.shape).swapaxes(0, axis)


def _basis(x: Any, knots: Any) -> list[Any]:
    """The B-splines that reach x, by Cox and de Boor's recurrence, from as many knots on either side as the degree."""
    values, degree = [1.0], len(knots) // 2
    for order in range(1, degree + 1):
        carried = 0.0
        for at, value in enumerate(values):
            left, right = knots[degree - order + at], knots[degree + at]
            risen = value * ((x - left) / (right - left))
            values[at], carried = carried + value - risen, risen
        values.append(carried)
    return values


@saved("spline")
@attrs.frozen(eq=False)
class Spline:
    warp: Warp
    axes: Array  # the states that vary
    knots: tuple[Array, ...]  # in warped coordinates
    degree: int
    coefficients: Array  # (*nodes, outputs)

    @property
    def _consistent(self) -> bool:
        nodes = [len(knots) - self.degree - 1 for knots in self.knots]
        return list(self.coefficients.shape[:-1]) == nodes and len(self.axes) == len(nodes)

    def times_matrix(self, matrix: Array) -> "Spline":
        return Spline(self.warp, self.axes, self.knots, self.degree, self.coefficients @ matrix)


@saved("continued")
@attrs.frozen(eq=False)
class Continued(Fitted):
    """An affine trend, plus a spline on a box that goes on beyond it along the slope of its outermost cells.

    Towards the pole of a warp, where such functions as powers of wealth bend sharply, the slope is in warped units.
    """

    trend: Affine
    remainder: Spline
    warp: Warp  # the spline's, or none, on each axis
    edges: Array  # (4, n): the box's lower side, the next node up, the last node but one, and the upper side

    @functools.cached_property
    def _formula(self) -> Formula:
        spline, frame = self.remainder, self.trend.frame
        form = _Form(spline.degree, tuple(spline.axes.tolist()), tuple(map(bool, spline.warp.bend.tolist())))
        first, *others = [_Pieces.of(knots.tobytes(), spline.degree) for knots in spline.knots]
        powers = first.powers @ spline.coefficients.reshape(len(spline.coefficients), -1)[first.reach]
        return Formula(
            _continued,
            len(frame.centre),
            form,
            *(frame.centre, frame.inverse_scale, self.trend.coefficients, self.edges, self.warp.bend),
            *(spline.warp.middle, spline.warp.bend, powers.reshape(-1, *spline.coefficients.shape[1:])),
            *[pieces.ruler for pieces in (first, *others)],
        )

    def __call__(self, states: Array) -> Array:
        return self._formula(states)

    def times_matrix(self, matrix: Array) -> "Continued":
        return Continued(self.trend.times_matrix(matrix), self.remainder.times_matrix(matrix), self.warp, self.edges)


class _Form(NamedTuple):
    degree: int
    axes: tuple[int, ...]
    warped: tuple[bool, ...]  # for each state


class _Pieces(NamedTuple):
    """The polynomial pieces along one axis.

    The ruler has equal bins, none with two breaks, which find a point's piece faster than a search does. Its rows hold
    the knots; the bins in a unit of length; the piece at the start of each bin; and where that piece ends.
    """

    ruler: Array
    reach: Array  # (pieces, degree + 1): the B-splines that reach each
    powers: Array  # (pieces, degree + 1, degree + 1): from their coefficients to those of powers of x less its start

    @staticmethod
    @functools.lru_cache(maxsize=_KEPT_AXES)
    def of(packed: bytes, degree: int) -> "_Pieces":
        knots, orders = np.frombuffer(packed), np.arange(degree + 1)
        breaks = knots[degree:-degree]
        length, widths = breaks[-1] - breaks[0], breaks[1:] - breaks[:-1]
        ruler = np.zeros((4, bins := max(2 * len(knots), 2 + math.ceil(length / widths.min()))))
        width = length / (bins - 1)  # half a bin is spare at either end, for rounding
        pieces = breaks[1:-1].searchsorted(breaks[0] + width * (np.arange(bins) - 0.5), side="right")
        ruler[0, : len(knots)], ruler[1], ruler[2], ruler[3] = knots, 1 / width, pieces, breaks[pieces + 1]
        ruler[3, pieces == len(widths) - 1] = np.inf
        reach = np.arange(len(widths)) + np.arange(2 * degree + 1)[:, None]
        sampled = np.array(_basis(orders[:, None] / degree * widths, knots[reach[1:]] - breaks[:-1]))
        powers = (_through_points(degree) @ sampled) / widths ** orders[:, None]
        return _Pieces(ruler, reach[: degree + 1].T.copy(), powers.T.copy())


@functools.cache
def _through_points(degree: int) -> Array:
    """From values at equal steps between 0 and 1, to the coefficients of powers."""
    return np.linalg.inv(np.vander(np.linspace(0, 1, degree + 1), increasing=True))


def _continued(y: list[Value], form: _Form, *sheets: TableArray) -> list[Value]:
    centre, inverse_scale, trend, edges, outer_bend, middle, bend, coefficients, *rulers = sheets

    def spline(point: list[Value]) -> list[Value]:
        pairs = zip(point, form.axes, strict=True)
        warped = [_warped(x, middle[axis], bend[axis]) if form.warped[axis] else x for x, axis in pairs]
        return _spline(warped, form.degree, coefficients, rulers)

    held, inwards, cells = [y[axis].clip(edges[0, axis], edges[3, axis]) for axis in form.axes], [], []
    for edge, axis in zip(held, form.axes, strict=True):
        gap = y[axis] - edge
        inwards.append((gap < 0).where(edges[1, axis], edges[2, axis]) - edge)
        beyond = abs(gap / inwards[-1])
        if form.warped[axis]:
            rate = outer_bend[axis] / (1 + outer_bend[axis] * (edge - middle[axis]))
            far, near = ((rate * step).then("maximum", _NEAREST_POLE).then("log1p") for step in (gap, inwards[-1]))
            beyond = (abs(far / near) > beyond).where(abs(far / near), beyond)
        cells.append((beyond > 0).where(beyond.then("minimum", MAX_STANDARDISED), 0))
    most = functools.reduce(lambda one, other: one.then("maximum", other), cells)
    outside = functools.reduce(operator.or_, [~y[axis].equals(x) for x, axis in zip(held, form.axes, strict=True)])
    most = most.then("maximum", 1 / MAX_STANDARDISED)
    within = spline([edge + inward * own / most for edge, inward, own in zip(held, inwards, cells, strict=True)])
    z = [
        ((x - centre[axis]) * inverse_scale[axis]).clip(-MAX_STANDARDISED, MAX_STANDARDISED) for axis, x in enumerate(y)
    ]
    outputs = []
    for at, (value, inner) in enumerate(zip(spline(held), within, strict=True)):
        total = sum((x * trend[1 + axis, at] for axis, x in enumerate(z)), trend[0, at]) + value
        outputs.append(outside.then("seldom", total + (value - inner) * most, total))
    return outputs


def _warped(x: Value, middle: Value, bend: Value) -> Value:
    return middle + (1 + bend * (x - middle)).then("log") * (1 / bend)


def _spline(point: list[Value], degree: int, coefficients: TableArray, rulers: Sequence[TableArray]) -> list[Value]:
    """Along the first axis the coefficients are of powers, which are quicker but take more room than B-splines."""
    corner, bases = coefficients.start, list[list[Value]]()
    strides = [math.prod(coefficients.shape[axis + 1 :]) for axis in range(len(point))]
    for x, ruler, stride in zip(point, rulers, strides, strict=True):
        bins = ruler.shape[1]
        place = (x - ruler[0, 0]).then("multiply_add", ruler[1, 0], ruler.start + 0.5)
        piece = place.lookup(2 * bins) + (x >= place.lookup(3 * bins))
        knots = [(ruler.start + piece).lookup(1 + at) for at in range(2 * degree)]
        corner += piece * (stride if bases else stride * (degree + 1))
        bases.append(_basis(x, knots) if bases else [(x - knots[degree - 1]) ** power for power in range(degree + 1)])

    def summed(axis: int, beyond: int) -> Value:
        if axis == len(point):
            return corner.lookup(beyond)
        terms = [(weight, summed(axis + 1, beyond + at * strides[axis])) for at, weight in enumerate(bases[axis])]
        return functools.reduce(
            lambda total, term: term[0].then("multiply_add", term[1], total), terms[1:], terms[0][0] * terms[0][1]
        )

    return [summed(0, output) for output in range(coefficients.shape[-1])]
