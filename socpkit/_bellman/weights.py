"""The interpolation of `interpolation.py` as a sparse matrix on the values at the nodes.

Policy iteration needs each interpolated value as a weighted sum of those at the nodes. The multilinear part is such a
sum already. The parabola's curvature is the harmonic mean of two second differences L and R, which is

    2 L R / (L + R) = R / (L + R) · L + L / (L + R) · R.

We freeze those two shares at the given values. The matrix then reproduces the interpolation of those values exactly,
and for any others it is a mix of two quadratic interpolants. The true Jacobian would weigh one of them twice beside a
kink, which makes the linear system unstable.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from socpkit._bellman.interpolation import LARGEST_VALUE, ON_NODE
from socpkit._bellman.table import Axis, ValueTable
from socpkit._core.types import Array


class _CellPosition(NamedTuple):
    """How far some points lie along their cells of one real axis."""

    axis: int
    stride: int  # of that axis in the flattened values
    shares: Array


class InterpolationWeights:
    """The weights that read the first output of a `table`, along all its axes but the `exogenous` ones."""

    def __init__(self, table: ValueTable, exogenous: tuple[int, ...]) -> None:
        self._axes = {index: axis for index, axis in enumerate(table.axes) if index not in exogenous}
        self._shape = table.values.shape[1:]
        values = table.values[0]
        self._curvature_weights = {
            index: _curvature_weights(axis, index, values) for index, axis in self._axes.items() if axis.is_curved
        }
        finite = np.where(np.isfinite(values), values, 0.0).ravel()
        self._curvatures = {index: weights @ finite for index, weights in self._curvature_weights.items()}

    def sums(self, states: Array, offsets: Array, chances: Array, rows: Array, row_count: int) -> Any:
        """Return the matrix `(row_count, nodes)` that adds `chances` times the values at `states` into their `rows`.

        `states` is `(n, count)`, and the other arrays are `(count,)`. `offsets` place the exogenous states.
        """
        first_corners, positions = self._locate(states, offsets)
        shape = (row_count, math.prod(self._shape))

        def summed(corners: list[tuple[Array, Array]], own_chances: Array) -> Any:
            columns = np.concatenate([corner for corner, _ in corners])
            weights = np.concatenate([weight * own_chances for _, weight in corners])
            return sparse.csr_array((weights, (np.tile(rows, len(corners)), columns)), shape)

        matrix = summed(_corners(first_corners, positions), chances)
        for position in positions:
            if position.axis not in self._curvatures:
                continue
            corners = _corners(first_corners, [other for other in positions if other is not position])
            curvatures = sum(weight * self._curvatures[position.axis][corner] for corner, weight in corners)
            parabola = position.shares * (1 - position.shares)
            parabola[(parabola < 0) & (curvatures < 0)] = 0
            matrix = matrix - summed(corners, parabola * chances) @ self._curvature_weights[position.axis]
        matrix.eliminate_zeros()
        return matrix

    def _locate(self, states: Array, offsets: Array) -> tuple[Array, list[_CellPosition]]:
        """Return the flat index of the first corner of each state's cell, and its position on each real axis."""
        first_corners = offsets.astype(np.intp)
        positions = []
        for index, axis in self._axes.items():
            stride = math.prod(self._shape[index + 1 :])
            if axis.is_discrete:
                first_corners += stride * axis.members_at(states[index])[0]
            elif len(axis.nodes) > 1:
                nodes = axis.coordinate(axis.nodes)
                x = axis.coordinate(states[index])
                cells = nodes[1:-1].searchsorted(x, "right")
                shares = (x - nodes[cells]) / np.diff(nodes)[cells]
                for end in (0, 1):
                    shares[np.abs(shares - end) < ON_NODE] = end
                first_corners += stride * cells
                positions.append(_CellPosition(index, stride, shares))
        return first_corners, positions


def _corners(first_corners: Array, positions: list[_CellPosition]) -> list[tuple[Array, Array]]:
    """Return the flat index and the multilinear weight of each corner of the cells, along those axes."""
    corners = []
    for sides in itertools.product((0, 1), repeat=len(positions)):
        indices = first_corners.copy()
        weights = np.ones(len(indices))
        for side, position in zip(sides, positions, strict=True):
            indices += side * position.stride
            weights *= position.shares if side else 1 - position.shares
        corners.append((indices, weights))
    return corners


def _curvature_weights(axis: Axis, index: int, values: Array) -> Any:
    """Return the matrix from the flattened values to the parabola's coefficient in the cell above each node."""
    count = len(axis.nodes)
    if count < 4:
        return sparse.csr_array((values.size, values.size))
    nodes = np.moveaxis(np.arange(values.size).reshape(values.shape), index, -1).reshape(-1, count)
    widths = np.diff(axis.coordinate(axis.nodes))
    inner = np.arange(count - 1).clip(1, count - 3)  # An outer cell takes the curvature of its neighbour.
    before = widths[inner - 1] / widths[inner]
    after = widths[inner + 1] / widths[inner]
    zeros = np.zeros(count - 1)

    # Each of these has a last axis over the four nodes around a cell.
    around = nodes[:, inner[:, None] + np.arange(-1, 3)]
    left_weights = np.column_stack([1 / before, -1 - 1 / before, zeros + 1, zeros]) / (1 + before[:, None])
    right_weights = np.column_stack([zeros, zeros + 1, -1 - 1 / after, 1 / after]) / (1 + after[:, None])

    known = values.ravel()[around]
    known = known - known[..., 1:2]  # The weights sum to zero, and this keeps the digits of small differences.
    left = (left_weights * known).sum(axis=2)
    right = (right_weights * known).sum(axis=2)
    left_shares = right / (left + right)
    weights = left_shares[..., None] * left_weights + (1 - left_shares[..., None]) * right_weights
    weights *= ((widths / widths[inner]) ** 2)[:, None]
    is_bent = (left * right > 0) & (np.abs(left + right) < LARGEST_VALUE)

    rows = nodes[:, :-1][is_bent].repeat(4)
    return sparse.csr_array((weights[is_bent].ravel(), (rows, around[is_bent].ravel())), (values.size, values.size))
