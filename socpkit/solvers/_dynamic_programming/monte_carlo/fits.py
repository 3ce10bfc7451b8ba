"""The regressions of one stage, on the exogenous states z of the paths.

The estimator sees only z. The model's own costs f(z) join it as a linear part, by the method of Frisch, Waugh and
Lovell. The estimator S fits both the targets v and those features, and the fit is

    S v + (f - S f) c,      where c is the least-squares fit of v - S v on f - S f.

For a linear estimator that is the least-squares fit on both at once. So cells keep their shapes and pipelines their
columns, and yet the fit follows a payoff's kink and its slope within each cell.
"""

import numpy as np

from socpkit._bellman.region import TUNING as REGION_TUNING
from socpkit._bellman.region import Region
from socpkit._bellman.regressed import CostFeatures, RegressedValues, held_costs
from socpkit._bellman.table import Axis, grid_points
from socpkit._core.types import Array, StateFunction
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.regressors import ConditionalExpectation, combine
from socpkit.regressors._cloud import subsample
from socpkit.solvers._dynamic_programming.diagnosis import some_controls
from socpkit.solvers._dynamic_programming.monte_carlo.exogenous_paths import ExogenousPaths
from socpkit.solvers._dynamic_programming.tuning import TUNING

_SLOPE_WIDTH = 0.1  # of a regressed state's standard deviation: the width of the difference in `marginal_value`
_LEAST_WIDTH = 1e-6  # of the state itself, below which that difference would be mostly rounding


class StageRegression:
    """An `estimator`, prepared on the paths at one time. Targets are `(1 + k, nodes, paths)`.

    The fits cover the `Region` around those paths, with that `box_margin`.
    """

    def __init__(
        self,
        feasible: FeasibleSet,
        estimator: ConditionalExpectation,
        paths: ExogenousPaths,
        index: int,
        box_margin: float = REGION_TUNING.margin,
    ) -> None:
        self._feasible = feasible
        self._index = index
        self._regressed = paths.exogenous
        self._states = paths.states(index)
        self._inputs = paths.values[index].T
        self._estimator = estimator.prepare(self._inputs, paths.normals[min(index, len(paths.normals) - 1)].T, 1.0)
        self._region = Region.around(self._inputs[None], box_margin)

    def values(self, grid_axes: tuple[Axis, ...], targets: Array, is_forbidden: Array) -> RegressedValues:
        """Return a fit that needs no model, as a value function must not."""
        functions = tuple(self._estimator.approximate(output.T) for output in targets)
        return RegressedValues(self._all_axes(grid_axes), self._regressed, functions, is_forbidden, region=self._region)

    def continuation(self, grid_axes: tuple[Axis, ...], targets: Array, is_forbidden: Array) -> RegressedValues:
        """Return a fit of the first output alone, with the model's costs as features."""
        stages = self._feasible.stages
        axes = self._all_axes(grid_axes)
        gridded = tuple(state for state in range(len(axes)) if state not in self._regressed)
        features = self._cost_features(gridded, grid_points(grid_axes)[:, ~is_forbidden])
        if features is None:
            return self.values(grid_axes, targets[:1], is_forbidden)
        function, loadings = self._partially_linear(targets[0], features(stages, self._index, self._states, gridded))
        return RegressedValues(axes, self._regressed, (function,), is_forbidden, features, loadings)

    def _partially_linear(self, targets: Array, features: Array) -> tuple[StateFunction, Array]:
        """Return S v - (S f) c and c `(features, nodes)`, for v `(nodes, paths)` and f `(features, paths)`."""
        nodes = len(targets)
        # An estimator may choose its form by its targets, and the features should have little say in that.
        spreads = features.std(axis=1, keepdims=True)
        size = TUNING.monte_carlo.feature_size * (targets.std(axis=1).max() or 1.0)
        scales = size / np.where(spreads > 0, spreads, np.inf)
        columns = np.vstack([targets, scales * features])
        joint = self._estimator.approximate(columns.T)
        residuals = columns - joint(self._inputs).T

        ridge = TUNING.monte_carlo.feature_ridge * size**2 * targets.shape[1]
        gram = residuals[nodes:] @ residuals[nodes:].T + ridge * np.eye(len(features))
        coefficients = np.linalg.solve(gram, residuals[nodes:] @ residuals[:nodes].T)
        return combine((joint, np.vstack([np.eye(nodes), -coefficients]))), scales * coefficients

    def _cost_features(self, gridded: tuple[int, ...], allowed_nodes: Array) -> CostFeatures | None:
        """Return the costs that vary with z independently of each other, at a node in the middle of the grid."""
        feasible = self._feasible
        stages = feasible.stages
        tuning = TUNING.monte_carlo
        if allowed_nodes.shape[1] == 0:
            return None
        states = subsample(self._states.T).T
        node = allowed_nodes[:, allowed_nodes.shape[1] // 2]
        centre = states[:, 0].copy()
        centre[list(gridded)] = node
        controls = some_controls(feasible, self._index, centre).T
        controls = controls[
            np.unique(np.linspace(0, len(controls) - 1, min(len(controls), tuning.tried_costs)).astype(int))
        ]
        if stages.model.terminal.defined:
            controls = np.vstack([controls, np.full(stages.model.m, np.nan)])
        held = np.hstack([np.tile(node, (len(controls), 1)), controls])

        costs = held_costs(stages, self._index, states, gridded, held)
        kept = _independent_rows(costs)[: tuning.most_costs]
        if not kept:
            return None
        # A payoff is often zero on most of the paths, so the knots divide its distinct values.
        knots = [np.quantile(np.unique(costs[row]), tuning.knot_levels) for row in kept]
        return CostFeatures(held[kept], np.array(knots))

    def _all_axes(self, grid_axes: tuple[Axis, ...]) -> tuple[Axis, ...]:
        """Return an axis for each of the n states."""
        feasible = self._feasible
        space = feasible.stages.limits.states
        axes = list(grid_axes)
        for state in self._regressed:
            values = self._states[state]
            members = space.members[state]
            width = _SLOPE_WIDTH * (values.std() or feasible.sizes[state])
            width = max(width, feasible.tolerance[state], _LEAST_WIDTH * abs(values[0]))
            nodes = values[0] + np.array([0.0, width]) if members is None else members
            limits = (float(space.lower[state]), float(space.upper[state]), float(feasible.tolerance[state]))
            axes.insert(state, Axis(nodes, members is not None, False, *limits))
        return tuple(axes)


def _independent_rows(costs: Array) -> list[int]:
    """Return the indices of the finite rows that are no affine function of those before them."""
    kept = []
    basis = np.full((1, costs.shape[1]), costs.shape[1] ** -0.5)
    for row, cost in enumerate(costs):
        residual = cost - (basis @ cost) @ basis
        norm = np.linalg.norm(residual)
        if norm > TUNING.monte_carlo.least_independence * np.linalg.norm(cost):  # NaN fails this test.
            kept.append(row)
            basis = np.vstack([basis, residual / norm])
    return kept
