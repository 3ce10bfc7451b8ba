"""B-splines along one axis: their values, the interpolation problem, and tables for evaluating them quickly.

A spline of degree k is Σ cⱼ Bⱼ(x). Its knots repeat each end k + 1 times, and the distinct knots, or *breaks*, cut the
axis into polynomial *pieces*. On piece i only B_i to B_(i+k) are not zero, and they depend on the 2 k knots from number
i + 1 on. The degree is 1 or 3.

SciPy has all this, but a solve builds thousands of small splines, and evaluates them inside compiled code.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from socpkit._core.types import Array

# The rows of a piece finder, which `AxisPieces` describes.
KNOTS_ROW = 0
BINS_PER_UNIT_ROW = 1
FIRST_PIECE_ROW = 2
PIECE_END_ROW = 3

# This is enough for each axis of each step, at the usual sizes.
_CACHED_AXES = 1024


def bspline_values(x: Any, knots: Any) -> list[Any]:
    """Return the k + 1 B-splines that are not zero at x, from the k knots on either side, by Cox–de Boor's recurrence.

    It uses only arithmetic, so `x` and each knot may be arrays, or values of a kernel's graph.
    """
    degree = len(knots) // 2
    values = [1.0]
    for current_degree in range(1, degree + 1):
        # Each B-spline of the degree below splits its value between two neighbours of this degree.
        from_previous = 0.0
        for index, value in enumerate(values):
            left = knots[degree - current_degree + index]
            right = knots[degree + index]
            to_next = value * ((x - left) / (right - left))
            values[index] = from_previous + value - to_next
            from_previous = to_next
        values.append(from_previous)
    return values


class AxisInterpolator:
    """The linear system Σ cⱼ Bⱼ(node) = value along one axis, factorised once for any number of values.

    A cubic spline has the not-a-knot condition: the second node from each end is not a knot.
    """

    def __init__(self, nodes: Array, degree: int) -> None:
        self.node_count = len(nodes)
        self.degree = degree
        skipped = (degree + 1) // 2  # nodes at each end that are not inner knots
        self.knots = np.concatenate(
            [nodes[:1].repeat(degree + 1), nodes[skipped:-skipped], nodes[-1:].repeat(degree + 1)]
        )

        rows = np.arange(self.node_count)
        last_piece = self.node_count - degree - 1
        piece_of_node = np.minimum(np.maximum(rows - skipped + 1, 0), last_piece)
        from_piece = piece_of_node + np.arange(2 * degree)[:, None]  # (2 degree, nodes)
        columns = from_piece[: degree + 1]
        # LAPACK stores entry (row, column) of a banded matrix here, and needs `degree` spare rows for pivoting.
        banded = np.zeros((3 * degree + 1, self.node_count))
        banded[2 * degree + rows - columns, columns] = bspline_values(nodes, self.knots[from_piece + 1])
        self._factors, self._pivots, _ = lapack.dgbtrf(banded, degree, degree)

    def solve(self, values: Array, axis: int) -> Array:
        """Return the coefficients for `values`, whose `axis` runs over the nodes. They have the same shape."""
        values = values.swapaxes(0, axis)
        right_sides = values.reshape(len(values), -1)
        coefficients, _ = lapack.dgbtrs(self._factors, self.degree, self.degree, right_sides, self._pivots)
        return coefficients.reshape(values.shape).swapaxes(0, axis)


class AxisPieces(NamedTuple):
    """Tables that describe the pieces of the splines on given knots.

    The `finder` gives a point's piece faster than a search does. It cuts the axis into equal bins, so narrow that none
    holds two breaks. A point is then in the piece in which its bin starts, or in the next. The four rows hold the
    knots, the bins per unit of length, the piece in which each bin starts, and where that piece ends.
    """

    finder: Array  # (4, bins)
    bspline_indices: Array  # (pieces, degree + 1): the B-splines that are not zero on each piece
    to_powers: Array  # (pieces, degree + 1, degree + 1): from their coefficients to those of (x - piece's start)ᵖ


def axis_pieces(knots: Array, degree: int) -> AxisPieces:
    """Return the tables for these knots. They are cached, since all the splines of a time step share their knots."""
    return _cached_axis_pieces(knots.tobytes(), degree)


@functools.lru_cache(maxsize=_CACHED_AXES)
def _cached_axis_pieces(knot_bytes: bytes, degree: int) -> AxisPieces:
    """Build the tables. A piece's powers come from its values at degree + 1 evenly spaced points."""
    knots = np.frombuffer(knot_bytes)
    breaks = knots[degree:-degree]
    widths = breaks[1:] - breaks[:-1]
    from_piece = np.arange(len(widths)) + np.arange(2 * degree + 1)[:, None]  # (2 degree + 1, pieces)

    exponents = np.arange(degree + 1)[:, None]
    local_points = exponents / degree * widths
    local_knots = knots[from_piece[1:]] - breaks[:-1]
    samples = np.array(bspline_values(local_points, local_knots))  # (B-splines, points, pieces)
    to_powers = (_inverse_vandermonde(degree) @ samples) / widths**exponents
    return AxisPieces(_piece_finder(knots, breaks, widths), from_piece[: degree + 1].T.copy(), to_powers.T.copy())


def _piece_finder(knots: Array, breaks: Array, widths: Array) -> Array:
    """Return the table `(4, bins)` that `AxisPieces` describes."""
    length = breaks[-1] - breaks[0]
    bins = max(2 * len(knots), 2 + math.ceil(length / widths.min()))
    # The bins reach half a bin beyond either end, so that rounding cannot take a point outside them.
    bin_width = length / (bins - 1)
    bin_starts = breaks[0] + bin_width * (np.arange(bins) - 0.5)
    first_pieces = breaks[1:-1].searchsorted(bin_starts, side="right")

    finder = np.zeros((4, bins))
    finder[KNOTS_ROW, : len(knots)] = knots
    finder[BINS_PER_UNIT_ROW] = 1 / bin_width
    finder[FIRST_PIECE_ROW] = first_pieces
    finder[PIECE_END_ROW] = breaks[first_pieces + 1]
    finder[PIECE_END_ROW, first_pieces == len(widths) - 1] = np.inf  # The last piece has no next.
    return finder


@functools.cache
def _inverse_vandermonde(degree: int) -> Array:
    """Return the matrix from a polynomial's values at equal steps from 0 to 1, to the coefficients of its powers."""
    return np.linalg.inv(np.vander(np.linspace(0, 1, degree + 1), increasing=True))
