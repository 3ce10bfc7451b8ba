"""The least cost on each path for a decision-maker who sees all its shocks, and pays the martingale as a penalty.

The path fixes the states z that no control reaches. The others, x, lie on a grid. With V the solution's value function,
w the path's own shock and E the unbiased mean of `orbits.py`, the recursion is

    J_t(x) = min over u of   E[ terms + β V_t+1(x', z') ]  +  β (J_t+1 - V_t+1)(x'(w), z_t+1).

The terms are weighted into the Lagrangian, and both parts in β are zero where the path ends. With no penalty, V is zero
and the terms are those of w. A choice is forbidden if any shock of E makes a term or J infinite, as it would be without
foresight. V's own infinities are replaced, since a wrong one would forbid too much and so raise the bound.
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._analysis.bound.objective import RandomMoveObjective, StageSetting, StageShocks, SureMoveObjective
from socpkit._bellman.lookahead import Candidates, Lookahead, LookaheadPlan, weighted_sum
from socpkit._bellman.martingale import normals_of, stage_rule
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.table import Axis, RowTables, grid_points, points_on_grid
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.stages.dependence import ENDS, TERMS
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.partial_grid import BASIS_WORK, axes_at, roles_along_paths
from socpkit.solvers._dynamic_programming.structure import StateRoles
from socpkit.solvers._dynamic_programming.uncontrolled import idle_controls, needs_grid, uncontrolled_paths


def states_to_grid(feasible: FeasibleSet) -> tuple[int, ...]:
    """Return the states x: those that a control can reach, even through the chances, or that can force an end."""
    n = feasible.stages.model.n
    if feasible.stages.has_varying_probabilities:
        return tuple(state for state in range(n) if state not in roles_along_paths(feasible).exogenous)
    return tuple(np.flatnonzero(needs_grid(feasible)).tolist())


@attrs.frozen(eq=False)
class Relaxation:
    """The recursion on one grid.

    Attributes
    ----------
    values : ValuePolicy or None
        V, or None for no penalty.
    multiplier : ndarray, shape (k,)
        Those of the Lagrangian.
    gridded, free_axes : tuple of int, tuple of Axis
        The states x, and their axes before any limit has cut them.
    plan : LookaheadPlan
        How real controls are searched.
    points : int
        About how many points E's rule has.
    """

    values: ValuePolicy | None
    multiplier: Array
    gridded: tuple[int, ...]
    free_axes: tuple[Axis, ...]
    plan: LookaheadPlan
    points: int

    def __call__(self, feasible: FeasibleSet, paths: Paths) -> Array:
        """Return J_0 `(paths,)` for the starts and the noise of some paths."""
        return _Recursion(self, feasible, paths).run()

    def has_random_moves(self, feasible: FeasibleSet) -> bool:
        """Return whether the shock moves x, or ends the path."""
        return _Reads.of(feasible, self.gridded).moves

    def table_floats(self, feasible: FeasibleSet) -> float:
        """Return the numbers that one stage holds for each path."""
        model = feasible.stages.model
        return (self._nodes + model.n + 2 * model.d) * (1.0 + self._rule_size(feasible))

    def work(self, feasible: FeasibleSet) -> float:
        """Return about how many values of the model one path takes."""
        reads = _Reads.of(feasible, self.gridded)
        points = self._rule_size(feasible)
        search = self._nodes * self.plan.evaluations_of_q(feasible) * (points if reads.moves or reads.terms else 1)
        tables = (self._nodes + BASIS_WORK) * (points if reads.uncontrolled else 1)
        return feasible.stages.count * (search + tables + BASIS_WORK * points)

    @property
    def _nodes(self) -> float:
        return float(np.prod([len(axis.nodes) for axis in self.free_axes], dtype=float))

    def _rule_size(self, feasible: FeasibleSet) -> int:
        return stage_rule(feasible.stages, 0, self.points).points


class _Reads(NamedTuple):
    """Which parts of a stage read the shock."""

    moves: bool  # the gridded states, or whether the path ends
    terms: bool
    uncontrolled: bool  # the other states
    is_shared: bool  # whether one part of the shock moves states of both kinds

    @classmethod
    def of(cls, feasible: FeasibleSet, gridded: tuple[int, ...]) -> "_Reads":
        on_shocks = np.asarray(feasible.dependence.on_shocks.any(axis=1))
        n = feasible.stages.model.n
        return cls(
            moves=bool(on_shocks[[*gridded, ENDS]].any()),
            terms=bool(on_shocks[TERMS]),
            uncontrolled=bool(np.delete(on_shocks[:n], gridded).any()),
            is_shared=len(StateRoles.of(feasible, np.isin(np.arange(n), gridded)).exogenous) + len(gridded) < n,
        )


class _Recursion:
    """One backward pass of a `Relaxation` along some paths."""

    def __init__(self, relaxation: Relaxation, feasible: FeasibleSet, paths: Paths) -> None:
        self._relaxation = relaxation
        self._feasible = feasible
        self._stages = feasible.stages
        self._paths = paths
        self._gridded = relaxation.gridded
        self._reads = _Reads.of(feasible, self._gridded)

        # The policy's own paths stand still once they end, so the uncontrolled states are run again.
        stages = self._stages
        self._starts = paths.states[0].T
        self._uncontrolled = [state for state in range(stages.model.n) if state not in self._gridded]
        normals = np.array([normals_of(stages, paths, index) for index in range(stages.count)])
        self._uncontrolled_paths = uncontrolled_paths(feasible, tuple(self._uncontrolled), self._starts, normals)

    def run(self) -> Array:
        count = self._stages.count
        least = self._terminal_on_grid(self._states(count))
        for index in reversed(range(1, count)):
            least = self._stage(index, least, self._gridded, grid_points(self._axes(index)))
        return self._stage(0, least, (), np.zeros((0, 1)))[0]

    def _states(self, index: int) -> Array:
        """Return whole states `(n, paths)` at one time, in which the gridded ones are those of the start."""
        states = self._starts.copy()
        states[self._uncontrolled] = self._uncontrolled_paths[index]
        return states

    def _axes(self, index: int) -> tuple[Axis, ...]:
        return axes_at(self._feasible, index, self._gridded, self._relaxation.free_axes)

    def _weights(self, index: int) -> Array:
        multiplier = self._relaxation.multiplier
        return np.concatenate([[1.0], np.where(multiplier == 0, 0.0, multiplier / self._stages.discounts[index])])

    def _terminal(self, states: Array) -> Array:
        """Return the terminal Lagrangian `(rows,)`, which is infinite where the states are forbidden."""
        values = weighted_sum(self._weights(self._stages.count), self._stages.terminal(states)[None])[0]
        return np.where(np.isnan(values) | self._feasible.misses_terminal_space(states), np.inf, values)

    def _terminal_on_grid(self, states: Array) -> Array:
        nodes = grid_points(self._axes(self._stages.count))
        return self._terminal(points_on_grid(states, self._gridded, nodes)[:-1]).reshape(nodes.shape[1], -1)

    def _stage(self, index: int, next_least: Array, gridded: tuple[int, ...], nodes: Array) -> Array:
        """Return J `(nodes, paths)` with the `gridded` states at the `nodes`, given the next time's on its grid."""
        relaxation = self._relaxation
        has_penalty = relaxation.values is not None
        shocks = self._shocks(index)
        setting = StageSetting(self._feasible, index, relaxation.plan, self._weights(index), shocks, has_penalty)
        objective = self._objective(setting, next_least)
        candidates = Candidates.on_grid(self._feasible, index, self._states(index), gridded, nodes)
        return objective.minimise(candidates).values.min(axis=0).reshape(nodes.shape[1], -1)

    def _shocks(self, index: int) -> StageShocks:
        shock = self._stages.shock(index)
        normals = normals_of(self._stages, self._paths, index)
        paths = normals.shape[1]
        if self._stages.has_varying_probabilities:
            assert shock.rows is not None
            others = np.broadcast_to(shock.rows[..., None], (*shock.rows.shape, paths))
            probabilities = np.full((len(others), 1), np.nan)  # The objective asks the model for each control.
        else:
            others, probabilities = stage_rule(self._stages, index, self._relaxation.points)(normals)
        shocks = np.concatenate([shock.from_normals(normals)[None], others])
        return StageShocks(normals, shocks, np.broadcast_to(probabilities, (len(others), paths)))

    def _objective(self, setting: StageSetting, next_least: Array) -> Lookahead:
        index = setting.number
        if self._reads.moves and index + 1 == self._stages.count:
            # The terminal terms may jump, so they are read exactly. J is those, and so is V if there is a penalty.
            if setting.has_penalty:
                return RandomMoveObjective(setting, own=self._zero_if_allowed, others=self._terminal_by_shock)
            return RandomMoveObjective(setting, own=self._terminal_by_shock, others=self._zero_if_allowed)

        tables = functools.partial(RowTables, self._axes(index + 1), self._gridded)
        values = self._next_values(index, setting.shocks)
        is_one_for_all = values.shape[1] == 1
        own = values[:, 0]
        others = values if is_one_for_all else values[:, 1:]
        if not self._reads.moves:
            mean = own if is_one_for_all else np.einsum("nsp,sp->np", others, setting.shocks.probabilities)
            return SureMoveObjective(setting, tables(next_least + (mean - own)))

        if not self._reads.is_shared:  # Any x' can then come with the path's own z', and so with its dead ends.
            others = np.where(np.isinf(next_least)[:, None], np.inf, others)
        first_tables = next_least.shape[1] * np.arange(others.shape[1], dtype=float)[:, None]
        read_others = functools.partial(self._read_by_shock, tables(others), first_tables)
        return RandomMoveObjective(setting, tables(next_least - own), read_others)

    def _read_by_shock(self, tables: RowTables, first_tables: Array, next_states: Array, points: Array) -> Array:
        """Read a table for each shock and path. `first_tables` `(shocks or 1, 1)` are those of the first path."""
        gridded = [next_states[:, state] for state in self._gridded]
        return tables.at(gridded, first_tables + points[-1], len(next_states))

    def _terminal_by_shock(self, next_states: Array, points: Array) -> Array:
        batch, n, rows = next_states.shape
        return self._terminal(next_states.swapaxes(0, 1).reshape(n, -1)).reshape(batch, rows)

    def _zero_if_allowed(self, next_states: Array, points: Array) -> Array:
        return np.where(np.isinf(self._terminal_by_shock(next_states, points)), np.inf, 0.0)

    def _next_values(self, index: int, shocks: StageShocks) -> Array:
        """Return a finite V `(nodes, shocks or 1, paths)` on the next grid, at the z' of each of the `shocks`."""
        stages = self._stages
        nodes = grid_points(self._axes(index + 1))
        reached = self._states(index + 1)[:, None]
        paths = reached.shape[2]
        policy = self._relaxation.values
        if policy is None:
            return np.zeros((nodes.shape[1], 1, paths))
        if self._reads.uncontrolled:
            moved = stages.step(index, self._states(index), idle_controls(self._feasible, paths), shocks.shocks)
            reached = moved.next_states.swapaxes(0, 1).copy()
            reached[list(self._gridded)] = self._starts[list(self._gridded), None]

        reached = reached.reshape(len(reached), -1)
        if index + 1 == stages.count:
            values = self._terminal_on_grid(reached)
        else:
            values = policy.values[index + 1].on_grid(reached, self._gridded, nodes)
        is_finite = np.isfinite(values)
        if not is_finite.all():
            greatest = np.where(is_finite, values, -np.inf).max(axis=0)
            values = np.where(is_finite, values, np.where(np.isfinite(greatest), greatest, 0.0))
        return values.reshape(len(values), -1, paths)
