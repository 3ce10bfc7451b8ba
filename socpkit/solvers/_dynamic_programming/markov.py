"""The expectation over a block of exogenous states, as a matrix on its nodes.

Row i holds the weights that turn the next values at the nodes into their mean from node i. They come from a fine rule
over the shock, with cubic interpolation at each of its points. Linear interpolation would add false variance to a
state that takes many small steps, while the cubic keeps the first three moments of every step.

The matrix is built once if the block moves alike at all stages. Otherwise stages that prove to be alike share one.
"""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from socpkit._bellman.interpolation import ON_NODE
from socpkit._bellman.table import Axis, grid_points
from socpkit._core.types import Array
from socpkit._engines.stages.base import Stages
from socpkit._engines.stages.quadrature import FIRST_EVEN_LEVEL, rule_size, shock_rule
from socpkit.problems._shocks import Support
from socpkit.solvers._dynamic_programming.structure import ExogenousBlock

_MOST_DENSE_NODES = 600  # With more, a sparse product is faster.
_WEIGHTS_PER_PASS = 2**20  # that are built at once
_MOST_CACHED_WEIGHTS = 2**25  # in all the matrices that are kept
_LEVELS_FOR_ONE_COLUMN = 2  # above the first even rule, which makes the points about as close as the nodes
_MOST_LEVELS = 5  # above it: finer points than those gain nothing
_STENCIL = 4


class _TransitionMatrix(NamedTuple):
    """The weights `(nodes, nodes)`, dense or sparse, and the nodes from which a discrete state can leave its space."""

    weights: Any
    leaves: Array


class ExogenousOperator:
    """A block's `weights` as a matrix on all the flattened values of a grid of that shape. It is never formed whole."""

    def __init__(self, weights: Any, states: tuple[int, ...], grid_shape: tuple[int, ...]) -> None:
        size = math.prod(grid_shape)
        self.shape = (size, size)
        self._weights = weights
        # The flat indices, with a row for each node of the block.
        indices = np.moveaxis(np.arange(size).reshape(grid_shape), states, range(len(states)))
        self._indices = indices.reshape(weights.shape[0], -1)

    def __matmul__(self, values: Array) -> Array:
        gathered = values[self._indices]
        means = np.empty(values.shape)
        means[self._indices] = (self._weights @ gathered.reshape(len(gathered), -1)).reshape(gathered.shape)
        return means

    @property
    def nnz(self) -> int:
        """The number of entries that `tocsr` would store."""
        return sparse.csr_array(self._weights).nnz * self._indices.shape[1]

    def tocsr(self) -> Any:
        """Return it as a sparse matrix after all, for a factorisation."""
        own = sparse.coo_array(self._weights)
        positions = (self._indices[own.row].ravel(), self._indices[own.col].ravel())
        return sparse.csr_array((own.data.repeat(self._indices.shape[1]), positions), self.shape)


class BlockExpectation:
    """The expectation over one block, on the `axes` of its states."""

    def __init__(self, stages: Stages, block: ExogenousBlock, axes: tuple[Axis, ...], level: int) -> None:
        self._stages = stages
        self._block = block
        self._axes = axes
        self._level = _shock_level(block, level)
        self._exact = any(axis.is_discrete or not axis.is_curved for axis in axes)
        self._by_stage: dict[int, _TransitionMatrix] = {}
        self._by_moves: dict[bytes, _TransitionMatrix] = {}
        self._cached_weights = 0

        model = stages.model
        nodes = grid_points(axes)
        self._points = np.repeat(model.settings.initial_state[:, None], nodes.shape[1], axis=1)
        self._points[list(block.states)] = nodes

    @staticmethod
    def work(stages: Stages, block: ExogenousBlock, counts: list[int], level: int) -> float:
        """Return about how many weights go into one matrix on axes with those `counts` of nodes."""
        shocks = rule_size(stages.shock(0), block.columns, _shock_level(block, level))
        real_states = np.count_nonzero(~stages.limits.states.is_discrete[list(block.states)])
        return math.prod(counts) * shocks * float(_STENCIL) ** real_states

    def __call__(self, index: int, values: Array) -> Array:
        """Return the expectation of `values` `(outputs, *counts)`, in the same shape."""
        weights, leaves = self._matrix(index)
        own_axes = [1 + state for state in self._block.states]
        order = [*own_axes, *(axis for axis in range(values.ndim) if axis not in own_axes)]
        moved = values.transpose(order)
        flat = moved.reshape(len(leaves), -1)

        is_infinite = np.isinf(flat)
        if is_infinite.any():
            means = weights @ np.where(is_infinite, 0.0, flat)
            means[abs(weights) @ is_infinite.astype(float) > 0] = np.inf
        else:
            means = weights @ flat
        means[leaves] = np.inf
        return means.reshape(moved.shape).transpose(np.argsort(order))

    def on_grid(self, index: int, grid_shape: tuple[int, ...]) -> ExogenousOperator:
        """Return the same expectation of finite values, as a matrix on a whole grid."""
        return ExogenousOperator(self._matrix(index).weights, self._block.states, grid_shape)

    def _matrix(self, index: int) -> _TransitionMatrix:
        stages = self._stages
        if not stages.moves_vary:
            index = 0
        if index in self._by_stage:
            return self._by_stage[index]

        rule = shock_rule(stages.shock(index), self._block.columns, self._level, self._exact)
        signature = self._signature(index, rule) if stages.moves_vary else b""
        matrix = self._by_moves.get(signature)
        if matrix is None:
            matrix = self._built(index, rule)
            self._cached_weights += matrix.weights.size
            if self._by_moves and self._cached_weights > _MOST_CACHED_WEIGHTS:
                return matrix
            self._by_moves[signature] = matrix
        self._by_stage[index] = matrix
        return matrix

    def _signature(self, index: int, rule: Support) -> bytes:
        """Return a hash of all that the matrix of a stage is built from."""
        digest = hashlib.sha256(rule.probabilities.tobytes())
        for rows in self._passes(rule):
            digest.update(self._moves(index, self._points[:, rows], rule.values).tobytes())
        return digest.digest()

    def _passes(self, rule: Support) -> list[slice]:
        size = max(1, _WEIGHTS_PER_PASS // (len(rule.values) * _STENCIL ** len(self._axes)))
        return [slice(start, start + size) for start in range(0, self._points.shape[1], size)]

    def _moves(self, index: int, points: Array, shocks: Array) -> Array:
        """Return the block's next states `(states, shocks, rows)`. Any control will do, since none reaches them."""
        stages = self._stages
        controls = stages.limits.controls.nearest(np.zeros((stages.model.m, points.shape[1])))
        moved = stages.step(index, points, controls, shocks[..., None]).next_states
        return moved[:, self._block.states].swapaxes(0, 1)

    def _built(self, index: int, rule: Support) -> _TransitionMatrix:
        count = self._points.shape[1]
        parts = [self._rows(index, rule, rows) for rows in self._passes(rule)]
        weights, leaves = zip(*parts, strict=True)
        joined = np.vstack(weights) if count <= _MOST_DENSE_NODES else sparse.vstack(weights, format="csr")
        return _TransitionMatrix(joined, np.concatenate(leaves))

    def _rows(self, index: int, rule: Support, rows: slice) -> _TransitionMatrix:
        """Return some rows of the matrix."""
        points = self._points[:, rows]
        count = self._points.shape[1]
        moves = self._moves(index, points, rule.values)
        columns = np.zeros((1, *moves.shape[1:]), dtype=np.intp)
        weights = np.broadcast_to(rule.probabilities[:, None], columns.shape)
        leaves = np.zeros(points.shape[1], dtype=bool)
        for axis, state, x in zip(self._axes, self._block.states, moves, strict=True):
            if axis.is_discrete:
                positions, is_member = axis.members_at(x)
                nodes = positions[None]
                leaves |= ~is_member.all(axis=0)
                own_weights = np.ones(nodes.shape)
            else:  # A node beyond the model's domain stays where it is.
                nodes, own_weights = _stencils(axis, np.where(np.isfinite(x), x, points[state]))
            columns = (columns[:, None] * len(axis.nodes) + nodes).reshape(-1, *x.shape)
            weights = (weights[:, None] * own_weights).reshape(-1, *x.shape)

        own_rows = np.broadcast_to(np.arange(points.shape[1]), columns.shape)
        shape = (points.shape[1], count)
        if math.prod(shape) > 4 * columns.size and count > _MOST_DENSE_NODES:
            return _TransitionMatrix(
                sparse.csr_array((weights.ravel(), (own_rows.ravel(), columns.ravel())), shape), leaves
            )
        dense = np.bincount((own_rows * count + columns).ravel(), weights.ravel(), math.prod(shape)).reshape(shape)
        return _TransitionMatrix(dense if count <= _MOST_DENSE_NODES else sparse.csr_array(dense), leaves)


def _shock_level(block: ExogenousBlock, level: int) -> int:
    """Return the level of the rule over the shock, for nodes at that level. Several columns get a coarser one."""
    extra = level + _LEVELS_FOR_ONE_COLUMN // max(len(block.columns), 1) - max(len(block.columns) - 2, 0)
    return max(FIRST_EVEN_LEVEL + min(extra, _MOST_LEVELS), 1)


def _stencils(axis: Axis, x: Array) -> tuple[Array, Array]:
    """Return the indices of some nodes around each x, and their weights, with a first axis over those nodes.

    The weights are Lagrange's cubic ones. In the outer cells and beyond the grid they are linear, which is stable.
    """
    nodes = axis.nodes
    if len(nodes) == 1:
        return np.zeros((1, *x.shape), dtype=np.intp), np.ones((1, *x.shape))
    cell = (nodes.searchsorted(x) - 1).clip(0, len(nodes) - 2)
    nodes = axis.coordinate(nodes)
    x = axis.coordinate(x)
    share = (x - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
    for end in (0, 1):  # A point on a node must put no weight on a forbidden neighbour.
        share[np.abs(x - nodes[cell + end]) <= (ON_NODE if axis.log_scale else axis.tolerance)] = end
    if not axis.is_curved:
        return np.stack([cell, cell + 1]), np.stack([1 - share, share])

    indices = (cell + np.arange(-1, _STENCIL - 1)[:, None, None]).clip(0, len(nodes) - 1)
    positions = nodes[indices]
    weights = np.ones(positions.shape)
    for own in range(_STENCIL):
        for other in range(_STENCIL):
            if other != own:
                weights[own] *= (x - positions[other]) / (positions[own] - positions[other])
    is_cubic = (cell > 0) & (cell < len(nodes) - 2) & (share > 0) & (share < 1)
    zeros = np.zeros(x.shape)
    return indices, np.where(is_cubic, weights, np.stack([zeros, 1 - share, share, zeros]))
