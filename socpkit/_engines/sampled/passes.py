"""The forward and the backward pass over one block of paths, which loop over a transition's steps.

The forward pass asks a control rule for the controls, and takes each step in turn. The backward pass is reverse-mode
differentiation of that loop: it starts from weights on the outputs, and applies each step's vector-Jacobian product.
`SampledProblem` calls them for each block. The loops here serve any `Transition` and any rule. A compiled transition
has the same loops as machine code, its `WholeHorizon`, which takes over under a schedule or a compiled policy.

Paths run along the last axis. There are n states, m controls and k constraints on totals. The *totals* of a path are
its cost and those constraints. Its *outputs* are the totals followed by the rows of the path constraint, which is
imposed at the *sides* of the steps: side 2 i is the start of step i, and 2 i + 1 is its end.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._controls.compiled import CompiledPolicy, compiled_policy
from socpkit._controls.rules import PerPathSchedules, Schedule, TapeRule
from socpkit._core.types import Array, Rule
from socpkit._engines.differences import Domain
from socpkit._engines.noise.block import NoiseBlock
from socpkit._engines.sampled.path_grid import PathGrid
from socpkit._engines.sampled.paths import FEW_PATHS, Paths, as_paths
from socpkit._engines.transitions.base import PathWeights, Trajectory, Transition, WholeHorizon
from socpkit._kernels.kernel import Scratch

# Each thread reuses these from one block or pass to the next, since fresh pages cost about as much as a compiled pass.
_STATES = Scratch()
_CONTROLS = Scratch()


class BackwardResult(NamedTuple):
    """What a backward pass gives. Through a compiled tape, which keeps its own sums, `gradients` is empty."""

    outputs: Array  # (1 + k + rows, paths)
    gradients: Array  # (r, steps, m, paths), in each step's control. For a schedule they are summed into one column
    first_paths: Paths


@attrs.frozen(eq=False, slots=False)
class Passes:
    """Runs one transition over all its steps. `domain` sets the widths of finite differences through a policy."""

    transition: Transition
    path_grid: PathGrid
    domain: Domain

    def shares_controls(self, rule: Rule) -> bool:
        """Return whether all the paths take the same controls, so that a trajectory needs only one column of them."""
        return isinstance(rule, Schedule)

    def runs_in_one_call(self, rule: Rule) -> bool:
        """Return whether a forward pass under this rule is machine code throughout."""
        return self._compiled_controls(rule) is not None

    def empty_trajectory(self, rule: Rule, paths: int) -> Trajectory:
        """Return room for the states and the controls of that many paths."""
        model = self.transition.model
        steps = self.transition.clock.steps
        columns = 1 if self.shares_controls(rule) else paths
        return Trajectory(np.empty((steps + 1, model.n, paths)), np.empty((steps, model.m, columns)))

    def forward(
        self, rule: Rule, noise: NoiseBlock, trajectory: Trajectory | None = None, records: list[Any] | None = None
    ) -> Array:
        """Return each path's totals `(1 + k, paths)`, which are NaN on a path whose state ends up not finite.

        Any `trajectory` is filled. Any list of `records` gets what each step's vector-Jacobian product will need.
        """
        transition = self.transition
        model = transition.model
        totals = np.zeros((1 + model.k, noise.paths))
        costs = None if trajectory is None else trajectory.costs
        compiled = self._compiled_controls(rule) if records is None and costs is None else None
        if compiled is None:
            states, controls = self._take_steps(rule, noise, totals, trajectory, records)
        else:
            states, controls = self._whole_horizon.run(compiled, noise, totals, trajectory)

        transition.add_terminal(states, controls, totals)
        if costs is not None:  # So far they are running sums.
            costs[-1] = totals[0]
            costs[1:] = np.diff(costs, axis=0)
        # A lost path must show in the totals, even if no cost reads the state that failed.
        lost = ~np.isfinite(states).all(axis=0) | ~np.isfinite(controls).all(axis=0)
        totals[:, lost] = np.nan
        return totals

    def outputs(self, rule: Rule, noise: NoiseBlock, trajectory: Trajectory | None = None) -> Array:
        """Return each path's outputs, `(1 + k + rows, paths)`. Any `trajectory` is filled."""
        if len(self.path_grid) == 0:
            return self.forward(rule, noise, trajectory)
        trajectory = trajectory or self._temporary_trajectory(rule, noise.paths)
        totals = self.forward(rule, noise, trajectory)
        return self._with_rows(totals, trajectory)

    def backward(self, rule: Rule, noise: NoiseBlock, weigh: Callable[[Array], PathWeights]) -> BackwardResult:
        """Run forward, ask `weigh` for the weights of the outputs, and return the gradients of their weighted sums.

        Under a policy, each gradient is in one step's control on one path, while the later controls follow the policy.
        """
        is_schedule = isinstance(rule, Schedule)
        compiled = self._compiled_controls(rule) if is_schedule or isinstance(rule, TapeRule) else None

        trajectory = self._temporary_trajectory(rule, noise.paths)
        records: list[Any] = []
        totals = self.forward(rule, noise, trajectory, records if compiled is None else None)
        outputs = self._with_rows(totals, trajectory)
        first_paths = _first_paths(trajectory, noise, totals)
        weights = weigh(outputs).mapped(noise.times_path_weights)

        if is_schedule and not np.isfinite(outputs).all():  # one lost path spoils the sum over the paths
            gradients = np.full((len(weights.totals), *trajectory.controls.shape[:2], 1), np.nan)
        elif compiled is None:
            gradients = self._reverse_steps(rule, noise, trajectory, records, weights)
        elif isinstance(compiled, CompiledPolicy):
            self._whole_horizon.pull(compiled, trajectory, noise, weights)
            gradients = np.zeros(0)
        else:
            gradients = self._whole_horizon.gradients(trajectory, noise, weights)
        return BackwardResult(outputs, gradients, first_paths)

    def _take_steps(
        self, rule: Rule, noise: NoiseBlock, totals: Array, trajectory: Trajectory | None, records: list[Any] | None
    ) -> tuple[Array, Array]:
        """Do as `WholeHorizon.run` does, one step at a time. Any `trajectory.costs` get running sums of the cost."""
        states = np.empty((self.transition.model.n, noise.paths)) if trajectory is None else trajectory.states[0]
        states[:] = noise.start
        planned = self._planned_controls(rule)
        for index, t in enumerate(self._step_starts):
            controls = self._controls_at(rule, t, states) if planned is None else planned[index]
            if trajectory is None:
                next_states = np.empty(states.shape)
            else:
                trajectory.controls[index] = controls
                controls = trajectory.controls[index]  # the rule may reuse its own array
                next_states = trajectory.states[index + 1]
            record = self.transition.step(index, states, controls, noise.at(index), totals, next_states)
            if records is not None:
                records.append(record)
            if trajectory is not None and trajectory.costs is not None:
                trajectory.costs[index] = totals[0]
            states = next_states
        return states, controls

    def _reverse_steps(
        self, rule: Rule, noise: NoiseBlock, trajectory: Trajectory, records: list[Any], weights: PathWeights
    ) -> Array:
        """Carry the adjoint `(r, n + m, paths)` from the final time to the start, and collect its control part."""
        transition = self.transition
        n = transition.model.n
        total_weights = weights.totals
        columns = 1 if isinstance(rule, Schedule) else noise.paths
        gradients = np.empty((len(total_weights), *trajectory.controls.shape[:2], columns))
        resolve_kinks = not isinstance(rule, TapeRule)  # stochastic gradients need no such care

        def add_path_constraint(side: int, adjoint: Array) -> None:
            index, end = divmod(side, 2)
            if end in weights.by_end and weights.by_end[end][index].any():
                adjoint[:1] += transition.path_constraint_vjp(
                    side, trajectory.point(side), weights.by_end[end][index, None]
                )

        adjoint = transition.terminal_vjp(trajectory.states[-1], trajectory.controls[-1], total_weights)
        for index in reversed(range(len(records))):
            adjoint[:, n:] = 0  # this step's control has not yet affected anything
            add_path_constraint(2 * index + 1, adjoint)
            record = records.pop()
            adjoint = self._step_vjp(index, record, adjoint, total_weights, resolve_kinks)
            add_path_constraint(2 * index, adjoint)
            self._add_projection_vjp(index, record, trajectory, adjoint)
            if isinstance(rule, Schedule):
                gradients[:, index] = adjoint[:, n:].sum(axis=2, keepdims=True)
            else:
                gradients[:, index] = adjoint[:, n:]
                self._add_policy_vjp(rule, index, trajectory, adjoint)
        return gradients

    @property
    def _whole_horizon(self) -> WholeHorizon:
        horizon = self.transition.whole_horizon
        assert horizon is not None
        return horizon

    def _compiled_controls(self, rule: Rule) -> Array | CompiledPolicy | None:
        """Return a rule as the transition's `WholeHorizon` takes it, or None if the steps must be taken one by one."""
        if self.transition.whole_horizon is None:
            return None
        planned = self._planned_controls(rule)
        return compiled_policy(rule, self.transition.clock) if planned is None else np.asarray(planned, dtype=float)

    def _step_vjp(self, index: int, record: Any, adjoint: Array, weights: Array, kinks: bool) -> Array:
        return self.transition.step_vjp(index, record, adjoint, weights, kinks)

    def _add_projection_vjp(self, index: int, record: Any, trajectory: Trajectory, adjoint: Array) -> None:
        """Carry the adjoint from the controls that a step took to the rule's, in place. Here they are the same."""

    def _add_policy_vjp(self, policy: Rule, index: int, trajectory: Trajectory, adjoint: Array) -> None:
        """Add to the states' part of the adjoint what they do by moving this step's controls."""
        n = self.transition.model.n
        if isinstance(policy, TapeRule):  # it has a backward pass of its own
            adjoint[0, :n] += policy.tape.pull(index, adjoint[0, n:].T).T
            return
        if index == 0:  # no control comes before the first states, so their adjoint is never used
            return
        t = self._step_starts[index]
        states = trajectory.states[index].T
        half_widths = self.domain.step(trajectory.point(2 * index))
        for axis, unit in enumerate(np.eye(n)):
            shift = half_widths[axis, :, None] * unit
            change = policy(t, states + shift) - policy(t, states - shift)
            adjoint[:, axis] += (adjoint[:, n:] * change.T).sum(axis=1) / (2 * half_widths[axis])

    @functools.cached_property
    def _step_starts(self) -> list[float]:
        return self.transition.clock.times[:-1].tolist()

    def _planned_controls(self, rule: Rule) -> Array | None:
        """Return all the controls `(steps, m, paths or 1)`, or `None` if they depend on the states."""
        if isinstance(rule, Schedule):
            values = rule.values[..., None]
        elif isinstance(rule, PerPathSchedules):
            values = rule.values
        else:
            return None
        if rule.clock.same_as(self.transition.clock):
            return values
        return values[[rule.clock.step_at(t) for t in self._step_starts]]

    def _controls_at(self, rule: Rule, t: float, states: Array) -> Array:
        """Return a policy's controls as `(m, paths)`."""
        controls = np.asarray(rule(t, states.T), dtype=float)
        shape = (states.shape[1], self.transition.model.m)
        if controls.shape != shape:
            controls = np.broadcast_to(controls, shape)
        return controls.T

    def _temporary_trajectory(self, rule: Rule, paths: int) -> Trajectory:
        """Return room for a trajectory. Memory is reused only where no code of the user's could keep a view of it."""
        if not self.runs_in_one_call(rule):
            return self.empty_trajectory(rule, paths)
        model = self.transition.model
        steps = self.transition.clock.steps
        columns = 1 if self.shares_controls(rule) else paths
        return Trajectory(_STATES.array((steps + 1, model.n, paths)), _CONTROLS.array((steps, model.m, columns)))

    def _with_rows(self, totals: Array, trajectory: Trajectory) -> Array:
        """Return the totals with the rows of the path constraint below them."""
        grid = self.path_grid
        if len(grid) == 0:
            return totals
        outputs = np.empty((len(totals) + len(grid), totals.shape[1]))
        outputs[: len(totals)] = totals
        rows = outputs[len(totals) :]
        self.transition.path_constraint_along(grid.sides, trajectory, grid.by_side(rows))
        lost = ~np.isfinite(rows.sum(axis=0))
        outputs[0, lost] = np.nan
        return outputs


def _first_paths(trajectory: Trajectory, noise: NoiseBlock, totals: Array) -> Paths:
    """Copy the first few paths of a pass. Views would keep all the others in memory."""
    steps, m, _ = trajectory.controls.shape
    controls = np.broadcast_to(trajectory.controls, (steps, m, noise.paths))
    return as_paths(
        states=trajectory.states[..., :FEW_PATHS].copy(),
        controls=controls[..., :FEW_PATHS].copy(),
        increments=noise.increments[..., :FEW_PATHS].copy(),
        totals=noise.reweighted(totals)[..., :FEW_PATHS].copy(),
        weights=None if noise.weights is None else noise.weights[:FEW_PATHS],
    )
