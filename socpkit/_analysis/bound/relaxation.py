"""The least cost on each path for a decision-maker who sees all its shocks, and pays the martingale as a penalty.

The path fixes the states z that no control reaches. The others, x, lie on a grid. With V the solution's value function,
w the path's own shock and E the unbiased mean of `orbits.py`, the recursion is

    J_t(x) = min over u of   E[ terms + β V_t+1(x', z') ]  +  β (J_t+1 - V_t+1)(x'(w), z_t+1).

The terms are weighted into the Lagrangian, and both parts in β are zero where the path ends. With no penalty, V is zero
and the terms are those of w. A choice is forbidden if any shock of E makes a term or J infinite, as it would be without
foresight. V's own infinities are replaced, since a wrong one would forbid too much and so raise the bound.

Where the shock moves neither x nor the end of a path, all three parts in x' are added into one table beforehand.
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._bellman.lookahead import Candidates, Lookahead, LookaheadPlan
from socpkit._bellman.martingale import normals_of, stage_rule
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.table import Axis, Continuation, RowTables, grid_points, points_on_grid
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.stages.dependence import ENDS, TERMS
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.approximation import axis_at
from socpkit.solvers._dynamic_programming.monte_carlo.exogenous_paths import idle_controls, uncontrolled_paths
from socpkit.solvers._dynamic_programming.structure import StateRoles

_BASIS_WORK = 16  # of reading a regression at one state, in values of the model


def controlled_states(feasible: FeasibleSet) -> tuple[int, ...]:
    """Return the states whose path a control can change, if only through the chances of the shock."""
    is_controlled = feasible.dependence.is_reached
    if feasible.stages.has_varying_probabilities:
        is_controlled = ~np.isin(np.arange(len(is_controlled)), StateRoles.of(feasible).exogenous)
    return tuple(np.flatnonzero(is_controlled).tolist())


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

    def table_floats(self, feasible: FeasibleSet) -> float:
        """Return the numbers that one stage holds for each path."""
        model = feasible.stages.model
        return (self._nodes + model.n + 2 * model.d) * (1.0 + self._rule_size(feasible))

    def work(self, feasible: FeasibleSet) -> float:
        """Return about how many values of the model one path takes."""
        reads = _Reads.of(feasible, self.gridded)
        points = self._rule_size(feasible)
        search = self._nodes * self.plan.evaluations_of_q(feasible) * (points if reads.moves or reads.terms else 1)
        tables = (self._nodes + _BASIS_WORK) * (points if reads.uncontrolled else 1)
        return feasible.stages.count * (search + tables + _BASIS_WORK * points)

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
            is_shared=len(StateRoles.of(feasible).exogenous) + len(gridded) < n,
        )


class _StageShocks(NamedTuple):
    """The shocks of one stage on each path."""

    normals: Array  # (dim, paths)
    shocks: Array  # (1 + points, d, paths): the path's own, and then those of E
    probabilities: Array  # (points, paths)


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
        pairs = zip(self._gridded, self._relaxation.free_axes, strict=True)
        return tuple(axis_at(self._feasible, index, state, axis) for state, axis in pairs)

    def _weights(self, index: int) -> Array:
        multiplier = self._relaxation.multiplier
        return np.concatenate([[1.0], np.where(multiplier == 0, 0.0, multiplier / self._stages.discounts[index])])

    def _terminal(self, states: Array) -> Array:
        """Return the terminal Lagrangian `(rows,)`, which is infinite where the states are forbidden."""
        values = self._weights(self._stages.count) @ self._stages.terminal(states)
        return np.where(np.isnan(values) | self._feasible.misses_terminal_space(states), np.inf, values)

    def _terminal_on_grid(self, states: Array) -> Array:
        nodes = grid_points(self._axes(self._stages.count))
        return self._terminal(points_on_grid(states, self._gridded, nodes)[:-1]).reshape(nodes.shape[1], -1)

    def _stage(self, index: int, next_least: Array, gridded: tuple[int, ...], nodes: Array) -> Array:
        """Return J `(nodes, paths)` with the `gridded` states at the `nodes`, given the next time's on its grid."""
        feasible = self._feasible
        plan = self._relaxation.plan
        shocks = self._shocks(index)
        future = self._future(index, next_least, shocks)
        has_penalty = self._relaxation.values is not None
        lookahead = _PenalisedLookahead(feasible, index, plan, future, self._weights(index))
        lookahead.follow(shocks, self._reads, has_penalty)
        candidates = Candidates.on_grid(feasible, index, self._states(index), gridded, nodes)
        return lookahead.minimise(candidates).values.min(axis=0).reshape(nodes.shape[1], -1)

    def _shocks(self, index: int) -> _StageShocks:
        shock = self._stages.shock(index)
        normals = normals_of(self._stages, self._paths, index)
        paths = normals.shape[1]
        if self._stages.has_varying_probabilities:  # The control then sets the chances, and so which row is drawn.
            assert shock.rows is not None
            others = np.broadcast_to(shock.rows[..., None], (*shock.rows.shape, paths))
            probabilities = np.full((len(others), 1), 1 / len(others))
        else:
            others, probabilities = stage_rule(self._stages, index, self._relaxation.points)(normals)
        shocks = np.concatenate([shock.from_normals(normals)[None], others])
        return _StageShocks(normals, shocks, np.broadcast_to(probabilities, (len(others), paths)))

    def _future(self, index: int, next_least: Array, shocks: _StageShocks) -> Continuation:
        """Return the parts in β as a function of the next states, in the form that `_PenalisedLookahead` takes."""
        axes = self._axes(index + 1)
        if self._reads.moves and index + 1 == self._stages.count:
            return self._exact_final_future
        values = self._next_values(index, shocks)
        if not self._reads.moves:
            mean = (
                values[:, 0] if values.shape[1] == 1 else np.einsum("nsp,sp->np", values[:, 1:], shocks.probabilities)
            )
            return RowTables(axes, self._gridded, next_least + (mean - values[:, 0]))

        # The first table of a path is J - V at its own z', and the others are V at each z' of the rule.
        by_shock = values if values.shape[1] == 1 else values[:, 1:]
        if not self._reads.is_shared:  # Any x' can then come with the path's own z', and so with its dead ends.
            by_shock = np.where(np.isinf(next_least)[:, None], np.inf, by_shock)
        tables = np.concatenate([(next_least - values[:, 0])[:, None], by_shock], axis=1)
        table_of_shock = np.minimum(np.arange(len(shocks.shocks)), by_shock.shape[1])
        offsets = next_least.shape[1] * table_of_shock[:, None]
        return functools.partial(self._read_by_shock, RowTables(axes, self._gridded, tables), offsets)

    def _read_by_shock(self, tables: RowTables, offsets: Array, next_states: Array, points: Array) -> Array:
        return tables.at([next_states[:, state] for state in self._gridded], offsets + points[-1], len(offsets))

    def _exact_final_future(self, next_states: Array, points: Array) -> Array:
        """Read the terminal terms themselves, which may jump. With a penalty, J and V are both those."""
        batch, n, rows = next_states.shape
        values = self._terminal(next_states.swapaxes(0, 1).reshape(n, -1)).reshape(batch, rows)
        zeroed = slice(1, None) if self._relaxation.values is None else slice(1)
        values[zeroed] = np.where(np.isinf(values[zeroed]), np.inf, 0.0)
        return values

    def _next_values(self, index: int, shocks: _StageShocks) -> Array:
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


class _PenalisedLookahead(Lookahead):
    """What J minimises at one stage. The last row of a point says which path it is on.

    If the moves read the shock, the continuation gives J - V for the first shock of a batch and V for the others.
    Otherwise it takes one set of next states, and gives all the parts in β together.
    """

    def follow(self, shocks: _StageShocks, reads: _Reads, has_penalty: bool) -> None:
        """Take the shocks of the paths, in place of the plan's rule."""
        self._path_shocks = shocks
        self._reads = reads
        self._has_penalty = has_penalty
        self._shocks = shocks.shocks if reads.moves or reads.terms else shocks.shocks[:1, :, :1]

    def _q_values(self, points: Array, controls: Array) -> Array:
        stages = self._stages
        states = points[: stages.model.n]
        shocks, probabilities = self._shocks_at(states, controls, points[-1].astype(int))
        next_states, terms, ends = stages.step(self._index, states, controls, shocks)

        present = np.einsum("t,str->sr", self.weights, terms)
        if not self._reads.terms:
            values = present[0]
        elif self._has_penalty:
            values = self._mean(present[1:], probabilities)
        else:
            values = np.where(self._mean(present[1:], probabilities) < np.inf, present[0], np.inf)

        taken = slice(None if self._reads.moves else 1)
        future = self._continuation(next_states[taken], points)
        if ends is not None:
            future = np.where(ends[taken], 0.0, future)
        values = values + self._factor * future[0]
        if self._reads.moves:
            values += self._factor * self._mean(future[1:], probabilities)
        return np.where(np.isnan(values), np.inf, values)

    def _shocks_at(self, states: Array, controls: Array, paths: Array) -> tuple[Array, Array | None]:
        """Return the shocks `(1 + points, d, rows)` and the probabilities of all but the first, if any are read."""
        if len(self._shocks) == 1:
            return self._shocks, None
        shocks = self._shocks.take(paths, axis=2)
        chances = self._stages.probabilities(self._index, states, controls)
        if chances is None:
            return shocks, self._path_shocks.probabilities.take(paths, axis=1)
        normals = self._path_shocks.normals.take(paths, axis=1)
        shocks[0] = self._stages.realised_shocks(self._index, states, controls, normals)
        return shocks, chances
