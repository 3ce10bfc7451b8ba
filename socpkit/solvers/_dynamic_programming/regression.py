"""Value functions that any `ConditionalExpectation` fits, which makes the sweep fitted value iteration.

The estimator is prepared on a cloud of real states for each time. Its nodes are paired with every combination of the
discrete states, and it fits the values of all the combinations at once. The sum over the shocks stays inside Q.
"""

import math

import numpy as np

from socpkit._bellman.fitted import FittedValues
from socpkit._bellman.table import Axis, grid_points
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.regressors import ConditionalExpectation, StepEstimator
from socpkit.solvers._dynamic_programming.approximation import Approximation, axis_at, free_axis
from socpkit.solvers._dynamic_programming.placement import NodePlacement

_SLOPE_CELLS = 64  # of each real state's range, of which one is the width of a difference
_POOLED_SHARE = 4  # One in this many points of a cloud is from any time, so that an early cloud is no single point.


class RegressionApproximation(Approximation):
    """The fits of an `estimator`, on clouds from the `explored` states `(count + 1, n, paths)`.

    An endogenous state is spread over the nodes of its placement instead, since the policy is not yet known.
    """

    def __init__(
        self,
        feasible: FeasibleSet,
        estimator: ConditionalExpectation,
        explored: Array,
        placements: dict[int, NodePlacement],
        exogenous: tuple[int, ...],
    ) -> None:
        self._feasible = feasible
        self._estimator = estimator
        self._explored = explored
        self._placements = placements
        self._exogenous = exogenous
        self._latest: tuple[int, tuple[Axis, ...], StepEstimator, Array] | None = None

    def _prepared(self, index: int) -> tuple[tuple[Axis, ...], StepEstimator, Array]:
        """Return the axes, the prepared estimator and the points of one time. Only the latest are kept."""
        if self._latest is not None and self._latest[0] == index:
            return self._latest[1:]
        model = self._feasible.stages.model
        nodes = {state: placement.nodes(_SLOPE_CELLS) for state, placement in self._placements.items()}
        free_axes = [free_axis(self._feasible, state, nodes.get(state, np.zeros(0)), False) for state in range(model.n)]
        axes = tuple(axis_at(self._feasible, index, state, axis) for state, axis in enumerate(free_axes))
        rng = generator(0, Stream.EXPLORE, index)
        cloud = self._cloud(index, axes, rng)
        step = self._estimator.prepare(cloud, rng.standard_normal((len(cloud), 1)), 1.0)

        is_discrete = self._feasible.stages.limits.states.is_discrete
        combinations = grid_points(tuple(axis for axis in axes if axis.is_discrete))
        points = np.empty((model.n, combinations.shape[1] * len(step.nodes)))
        points[is_discrete] = combinations.repeat(len(step.nodes), axis=1)
        points[~is_discrete] = np.tile(step.nodes.T, combinations.shape[1])
        self._latest = (index, axes, step, points)
        return self._latest[1:]

    def _cloud(self, index: int, axes: tuple[Axis, ...], rng: np.random.Generator) -> Array:
        """Return a sample `(paths, real states)`."""
        times, _, paths = self._explored.shape
        is_pooled = np.arange(paths) % _POOLED_SHARE == 0
        source_times = np.where(is_pooled, rng.integers(times, size=paths), index)
        cloud = self._explored[source_times, :, np.arange(paths)]
        for state in self._placements.keys() - set(self._exogenous):
            nodes = axes[state].nodes
            positions = rng.permutation(np.linspace(0, len(nodes) - 1, paths))
            cloud[:, state] = np.interp(positions, np.arange(len(nodes)), nodes)
        return cloud[:, sorted(self._placements)]

    def points(self, index: int) -> Array:
        return self._prepared(index)[2]

    def terminal_terms(self, smoothed: bool) -> Array:
        stages = self._feasible.stages
        return stages.terminal(self.points(stages.count))

    def function(self, index: int, values: Array) -> FittedValues:
        axes, step, _ = self._prepared(index)
        outputs = len(values)
        combinations = math.prod(len(axis.nodes) for axis in axes if axis.is_discrete)
        by_combination = values.reshape(outputs, combinations, -1)
        is_forbidden = np.isinf(by_combination[0])
        # A forbidden state takes the greatest of the allowed values, which disturbs the fit of those the least.
        greatest = np.where(is_forbidden, -np.inf, by_combination).max(axis=2, keepdims=True)
        finite = np.where(is_forbidden, np.where(np.isfinite(greatest), greatest, 0.0), by_combination)
        targets = np.concatenate([finite, is_forbidden[None]]).transpose(2, 1, 0).reshape(len(step.nodes), -1)
        return FittedValues(axes, step.approximate(targets), outputs)
