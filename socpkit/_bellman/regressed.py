"""A value function that is a table over the few states that the control moves, and a regression on all the others.

An estimator fits one output for each node of the table. To read the function, the fit is evaluated once for each row,
which gives that row a table of its own, and the table is interpolated. Saved files fix the names of the classes here
and of their fields.
"""

import math

import attrs
import numpy as np

from socpkit._bellman.fitted_shocks import FittedShock
from socpkit._bellman.region import Region
from socpkit._bellman.table import Axis, Continuation, RowShocks, RowTables, ValueFunction
from socpkit._core.types import Array, StateFunction
from socpkit._engines.stages.base import Stages
from socpkit._storage.tags import saved

_MOST_TABLE_FLOATS = 2**19  # that are made at once to read a value function, so that they stay near the cache


@saved("cost_features")
@attrs.frozen(eq=False)
class CostFeatures:
    """The model's own costs as features of a regression. A payoff has kinks that no general basis can follow.

    Each of c costs is that of a stage, or the terminal one, with the gridded states and the controls held still. The
    features are each cost, and its excess over each of its knots.

    Attributes
    ----------
    held : ndarray, shape (c, gridded + m)
        The gridded states and the controls of each cost. The controls of a terminal cost are NaN.
    knots : ndarray, shape (c, knots)
        The first stands for a cost that is not finite.
    """

    held: Array
    knots: Array

    @property
    def _consistent(self) -> bool:
        return self.held.ndim == self.knots.ndim == 2 and len(self.held) == len(self.knots) and self.knots.shape[1] > 0

    @property
    def count(self) -> int:
        """The number of features."""
        return len(self.held) + self.knots.size

    def __call__(self, stages: Stages, index: int, states: Array, gridded: tuple[int, ...]) -> Array:
        """Return the features `(count, rows)` at the `states` `(n, rows)` of one stage."""
        costs = held_costs(stages, index, states, gridded, self.held)
        costs = np.where(np.isfinite(costs), costs, self.knots[:, :1])
        excesses = np.maximum(costs[:, None] - self.knots[..., None], 0)
        return np.vstack([costs, excesses.reshape(self.knots.size, states.shape[1])])


def held_costs(stages: Stages, index: int, states: Array, gridded: tuple[int, ...], held: Array) -> Array:
    """Return the costs `(c, rows)` for the rows of `CostFeatures.held`. A stage's is taken at the median shock."""
    costs = np.empty((len(held), states.shape[1]))
    shock = stages.shock(index).median[None, :, None]
    for cost, row in zip(costs, held, strict=True):
        moved = states.copy()
        moved[list(gridded)] = row[: len(gridded), None]
        controls = row[len(gridded) :, None]
        if np.isnan(controls).any():
            cost[:] = stages.terminal(moved)[0]
        else:
            cost[:] = stages.step(index, moved, controls.repeat(len(cost), axis=1), shock).terms[0, 0]
    return costs


@saved("regressed_values")
@attrs.frozen(eq=False)
class RegressedValues(ValueFunction):
    """The fit of one time's values.

    Attributes
    ----------
    axes : tuple of Axis
        The nodes of each gridded state. Those of a regressed state serve only for slopes.
    regressed : tuple of int
        The states that the fits read. All the others are gridded.
    functions : tuple of callable
        For each output, the fit from those states `(rows, regressed)` to `(rows, nodes)`.
    is_forbidden : ndarray of bool, shape (nodes,)
        Where the value is infinite.
    features : CostFeatures or None
        If there are any, the first output needs the model, and only `continuation_from` and `tables` can read it.
    loadings : ndarray of shape (features, nodes), or None
        Their coefficients.
    region : Region or None
        That of the regressed states on the paths of the fit.
    shock : FittedShock or None
        In a continuation that was fitted to histories, the stage's shock given the regressed states.
    """

    regressed: tuple[int, ...]
    functions: tuple[StateFunction, ...]
    is_forbidden: Array
    features: CostFeatures | None = None
    loadings: Array | None = None
    region: Region | None = None
    shock: FittedShock | None = None

    @property
    def _consistent(self) -> bool:
        has_states = list(self.regressed) == sorted(set(self.regressed) & set(range(len(self.axes))))
        nodes = math.prod(len(axis.nodes) for axis in self.grid_axes)
        if self.features is None or self.loadings is None:
            has_loadings = self.features is self.loadings
        else:
            has_loadings = self.loadings.shape == (self.features.count, nodes)
        has_region = self.region is None or self.region.lower.shape == (1, len(self.regressed))
        has_mask = self.is_forbidden.shape == (nodes,) and self.is_forbidden.dtype == bool
        return has_states and has_loadings and has_region and has_mask

    @property
    def gridded(self) -> tuple[int, ...]:
        """The states that are not regressed."""
        return tuple(state for state in range(len(self.axes)) if state not in self.regressed)

    @property
    def grid_axes(self) -> tuple[Axis, ...]:
        """The axes of those."""
        return tuple(self.axes[state] for state in self.gridded)

    @property
    def most_rows(self) -> int:
        return max(_MOST_TABLE_FLOATS // len(self.is_forbidden), 1)

    def at_nodes(self, states: Array, output: int) -> Array:
        """Return one fit `(nodes, rows)` at the `states` `(n, rows)`, with no features and nothing forbidden."""
        return self.functions[output](states[list(self.regressed)].T).T

    def tables(self, values: Array) -> RowTables:
        """Return some `values` `(nodes, rows)` as a table for each row, which is infinite at the forbidden nodes."""
        if self.is_forbidden.any():
            values = np.where(self.is_forbidden[:, None], np.inf, values)
        return RowTables(self.grid_axes, self.gridded, values)

    def continuation(self, output: int, exogenous: tuple[int, ...] = (), on_nodes: bool = False) -> Continuation:
        assert self.features is None

        def values_at(next_states: Array, points: Array) -> Array:
            batch, n, rows = next_states.shape
            states = next_states.swapaxes(0, 1).reshape(n, -1)
            values = np.empty(batch * rows)
            for run in self._runs(len(values)):
                some = states[:, run]
                tables = self.tables(self.at_nodes(some, output))
                values[run] = tables(some[None], np.arange(some.shape[1], dtype=float)[None])[0]
            return values.reshape(batch, rows)

        return values_at

    def continuation_from(
        self, stages: Stages, index: int, states: Array, exogenous: tuple[int, ...]
    ) -> tuple[Continuation, Array]:
        values = self.at_nodes(states, 0)
        if self.features is not None and self.loadings is not None:
            values = values + self.loadings.T @ self.features(stages, index, states, self.gridded)
        return self.tables(values), np.vstack([states, np.arange(states.shape[1])])

    def shocks_from(self, states: Array) -> RowShocks | None:
        return None if self.shock is None else self.shock.given(states[list(self.regressed)].T)

    def covers(self, states: Array) -> Array | None:
        if self.region is None:
            return None
        on_grid = [self.axes[state].covers(states[state]) for state in self.gridded]
        return np.all([*on_grid, self.region.contains(0, states[list(self.regressed)].T)], axis=0)

    def on_grid(self, states: Array, gridded: tuple[int, ...], nodes: Array) -> Array:
        if not set(gridded) <= set(self.gridded):
            return super().on_grid(states, gridded, nodes)
        values = np.empty((nodes.shape[1], states.shape[1]))
        for run in self._runs(states.shape[1]):
            some = states[:, run]
            coordinates = [
                nodes[gridded.index(state), :, None] if state in gridded else some[state, None]
                for state in self.gridded
            ]
            rows = np.arange(some.shape[1], dtype=float)[None]
            values[:, run] = self.tables(self.at_nodes(some, 0)).at(coordinates, rows, len(values))
        return values

    def _runs(self, rows: int) -> list[slice]:
        return [slice(start, start + self.most_rows) for start in range(0, rows, self.most_rows)]
