"""The forward and the backward pass for a solver of policies under hard limits.

The rule gives a *wanted* control, and each step takes the allowed one that is nearest to it. Trajectories hold the
controls that were taken, and gradients are in the wanted ones. Even a schedule then gives each path its own controls.
A path that leaves its limits raises an error, as it does in a simulation.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array, Rule
from socpkit._engines.noise.block import NoiseBlock
from socpkit._engines.sampled.passes import Passes
from socpkit._engines.stages.projection import Projection
from socpkit._engines.transitions.base import Trajectory


class _ProjectedStep(NamedTuple):
    """What the backward pass needs of one step."""

    record: Any  # the transition's own
    wanted: Array  # (m, paths)


@attrs.frozen(eq=False, slots=False)
class ProjectedPasses(Passes):
    """Runs a transition on the projections of a rule's controls."""

    projection: Projection

    def shares_controls(self, rule: Rule) -> bool:
        return False

    def forward(
        self, rule: Rule, noise: NoiseBlock, trajectory: Trajectory | None = None, records: list[Any] | None = None
    ) -> Array:
        transition = self.transition
        model = transition.model
        feasible = self.projection.feasible
        planned = self._planned_controls(rule)

        totals = np.zeros((1 + model.k, noise.paths))
        states = feasible.confined(0, np.broadcast_to(noise.start, (model.n, noise.paths)))
        for index, t in enumerate(self._step_starts):
            wanted = np.empty((model.m, noise.paths))
            wanted[:] = self._controls_at(rule, t, states) if planned is None else planned[index]
            controls = self.projection(index, states, wanted)
            if trajectory is not None:
                trajectory.states[index] = states
                trajectory.controls[index] = controls

            next_states = np.empty(states.shape)
            record = transition.step(index, states, controls, noise.at(index), totals, next_states)
            if records is not None:
                records.append(_ProjectedStep(record, wanted))
            feasible.check_move(index, states, controls, next_states)
            states = feasible.confined(index + 1, next_states)

        if trajectory is not None:
            trajectory.states[-1] = states
        transition.add_terminal(states, controls, totals)
        totals[:, ~np.isfinite(states).all(axis=0) | ~np.isfinite(controls).all(axis=0)] = np.nan
        return totals

    def _compiled_controls(self, rule: Rule) -> None:
        return None

    def _step_vjp(self, index: int, record: _ProjectedStep, adjoint: Array, weights: Array, kinks: bool) -> Array:
        return super()._step_vjp(index, record.record, adjoint, weights, kinks)

    def _add_projection_vjp(self, index: int, record: _ProjectedStep, trajectory: Trajectory, adjoint: Array) -> None:
        self.projection.pull_back(index, trajectory.states[index], record.wanted, trajectory.controls[index], adjoint)
