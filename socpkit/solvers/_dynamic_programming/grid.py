"""Value functions on a tensor grid, which is what the estimator `Grid` means to dynamic programming.

A grid takes the expectation over its exogenous states by matrices. A terminal term may jump, as the indicator of a
chance does, which would leave an error of the first order in the spacing. So it is averaged over each cell first.
"""

import functools
import itertools
import math

import numpy as np

from socpkit._bellman.table import Axis, ValueFunction, ValueTable, grid_points
from socpkit._core.types import Array
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.approximation import Approximation, axis_at, has_walls
from socpkit.solvers._dynamic_programming.markov import BlockExpectation, ExogenousOperator
from socpkit.solvers._dynamic_programming.structure import StateRoles

_AVERAGED_POINTS = (64, 8, 4)  # along each axis, over which a terminal term is averaged, for 1, 2 and 3 such axes


class GridApproximation(Approximation):
    """A grid on the `free_axes` of all the states."""

    on_nodes = True

    def __init__(
        self, feasible: FeasibleSet, structure: StateRoles, free_axes: list[Axis], exogenous_level: int
    ) -> None:
        self._feasible = feasible
        self._structure = structure
        self.free_axes = free_axes
        stages = feasible.stages
        walled = [state for state, axis in enumerate(free_axes) if has_walls(feasible, state) and not axis.is_discrete]
        self._walls = np.hstack([ends[:, walled] for ends in feasible.viable])
        self._grids: dict[bytes, tuple[tuple[Axis, ...], Array]] = {}

        axes = self._grid(0)[0]
        self._expectations = [
            BlockExpectation(stages, block, tuple(axes[state] for state in block.states), exogenous_level)
            for block in structure.blocks
        ]

    def _grid(self, index: int) -> tuple[tuple[Axis, ...], Array]:
        """Return the axes and the points of one time. Times with the same viable ranges share them."""
        key = self._walls[index].tobytes()
        if key not in self._grids:
            states = range(self._feasible.stages.model.n)
            axes = tuple(axis_at(self._feasible, index, state, self.free_axes[state]) for state in states)
            shape = [len(axis.nodes) for axis in axes]
            positions = np.indices(shape).reshape(len(axes), -1)
            positions[[state for state in states if state not in self._structure.exogenous]] = 0
            self._grids[key] = (axes, np.vstack([grid_points(axes), np.ravel_multi_index(tuple(positions), shape)]))
        return self._grids[key]

    def points(self, index: int) -> Array:
        return self._grid(index)[1]

    def function(self, index: int, values: Array) -> ValueTable:
        axes = self._grid(index)[0]
        return ValueTable(axes, values.reshape(len(values), *(len(axis.nodes) for axis in axes)))

    def expected(self, index: int, next_values: ValueFunction) -> ValueTable:
        assert isinstance(next_values, ValueTable)
        expected = self.linear_expectation(index, next_values)
        # A cubic overshoots beside a plateau at zero. A worthless option would then seem to cost something to keep.
        if self._expectations and next_values.values[0].max() == 0:
            values = expected.values[0]
            np.minimum(values, 0, out=values, where=np.isfinite(values))
        return expected

    def linear_expectation(self, index: int, next_values: ValueTable) -> ValueTable:
        """Return `expected` by the matrices alone."""
        if not self._expectations:
            return next_values
        values = next_values.values
        for expectation in self._expectations:
            values = expectation(index, values)
        return ValueTable(next_values.axes, np.ascontiguousarray(values))

    def expectation_matrices(self, index: int) -> list[ExogenousOperator]:
        """Return that as a product of matrices on the flattened values."""
        shape = tuple(len(axis.nodes) for axis in self._grid(index + 1)[0])
        return [expectation.on_grid(index, shape) for expectation in self._expectations]

    def terminal_terms(self, smoothed: bool) -> Array:
        return self._smoothed_terminal_terms if smoothed else self._terminal_terms

    @functools.cached_property
    def _terminal_terms(self) -> Array:
        stages = self._feasible.stages
        return stages.terminal(self.points(stages.count)[:-1])

    @functools.cached_property
    def _smoothed_terminal_terms(self) -> Array:
        """The terms averaged around each node, along the states that continuous noise moves."""
        stages = self._feasible.stages
        axes, points = self._grid(stages.count)
        averaged = [state for state in np.flatnonzero(self._structure.diffuses) if len(axes[state].nodes) > 2]
        if not (stages.model.terminal.defined and 0 < len(averaged) <= len(_AVERAGED_POINTS)):
            return self._terminal_terms

        radii = []
        for state in averaged:
            widths = np.diff(axes[state].nodes)
            radius = np.pad(np.minimum(widths[1:], widths[:-1]), 1)  # An end node may hold an atom, such as a spill's.
            radii.append(radius[axes[state].nodes.searchsorted(points[state])])

        offsets, weights = _smoothing_kernel(_AVERAGED_POINTS[len(averaged) - 1])
        means = np.zeros(self._terminal_terms.shape)
        for picks in itertools.product(range(len(offsets)), repeat=len(averaged)):
            shifted = points[:-1].copy()
            shifted[averaged] += offsets[list(picks), None] * radii
            means += weights[list(picks)].prod() * stages.terminal(shifted)
        return np.where(np.isfinite(means).all(axis=0), means, self._terminal_terms)

    def neighbours(self, index: int) -> Array:
        shape = tuple(len(axis.nodes) for axis in self._grid(index)[0])
        return _neighbouring_pairs(shape, tuple(np.flatnonzero(self._structure.diffuses).tolist()))


@functools.lru_cache(maxsize=4)
def _neighbouring_pairs(shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    """Return the flat indices `(2, count)` of the nodes that are next to each other along any of those axes."""
    indices = np.arange(math.prod(shape)).reshape(shape)
    pairs = [np.zeros((2, 0), dtype=int)]
    for axis in axes:
        along = indices.swapaxes(0, axis)
        pairs.append(np.stack([along[:-1].ravel(), along[1:].ravel()]))
    return np.hstack(pairs)


def _smoothing_kernel(count: int) -> tuple[Array, Array]:
    """Return offsets in (-1, 1) and their weights, which smooth a jump and leave a quadratic as it is.

    They mix the means over one cell and over two, so that the second moment is zero.
    """
    offsets = (2 * np.arange(count) + 1) / count - 1
    wide = np.full(count, 1 / count)
    narrow = np.where(np.abs(offsets) < 0.5, 2 / count, 0.0)
    share = (wide @ offsets**2) / ((wide - narrow) @ offsets**2)
    return offsets, share * narrow + (1 - share) * wide
