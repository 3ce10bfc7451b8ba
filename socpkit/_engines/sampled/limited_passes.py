"""The forward pass for a model with hard limits, or with paths that may end early.

Each control is moved to the nearest one that the limits allow, and each state is tested against its space. A path that
has ended keeps its last state and the control nearest to zero, and neither the rule nor the model sees it again.

There is no backward pass here. Solvers that need gradients get a model whose limits have been rewritten.
"""

from typing import Any

import attrs
import numpy as np

from socpkit._core.progress import with_progress
from socpkit._core.types import Array, Rule
from socpkit._engines.noise.block import NoiseBlock, StepNoise
from socpkit._engines.sampled.passes import Passes
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._engines.transitions.base import Trajectory


@attrs.frozen(eq=False, slots=False)
class LimitedPasses(Passes):
    """Runs a transition within the limits of a `FeasibleSet`. The rule must give each path a control of its own."""

    feasible: FeasibleSet

    def shares_controls(self, rule: Rule) -> bool:
        return False

    def forward(
        self, rule: Rule, noise: NoiseBlock, trajectory: Trajectory | None = None, records: list[Any] | None = None
    ) -> Array:
        transition = self.transition
        model = transition.model
        feasible = self.feasible
        keeps_limits = getattr(rule, "feasible", None) is feasible
        idle = feasible.stages.limits.controls.nearest(model.neutral_control[:, None])

        totals = np.zeros((1 + model.k, noise.paths))
        costs = None if trajectory is None else trajectory.costs
        states = feasible.confined(0, np.broadcast_to(noise.start, (model.n, noise.paths)))
        alive = np.arange(noise.paths)
        for index, t in with_progress(enumerate(self._step_starts), transition.clock.steps, "forward step"):
            if trajectory is not None:
                trajectory.states[index] = states
                trajectory.controls[index] = idle
                if trajectory.alive is not None:
                    trajectory.alive[index] = np.isin(np.arange(noise.paths), alive)
            if len(alive) == 0:
                continue
            live = slice(None) if len(alive) == noise.paths else alive
            current = states[:, live]
            controls = self._controls_at(rule, t, current)
            if not keeps_limits:
                controls = feasible.project(index, current, controls)
            if trajectory is not None:
                trajectory.controls[index][:, live] = controls

            shares = np.zeros((len(totals), len(alive)))
            next_states = np.empty(current.shape)
            record = transition.step(index, current, controls, _noise_of(noise.at(index), live), shares, next_states)
            shares[:, ~np.isfinite(controls).all(axis=0)] = np.nan
            totals[:, live] += shares
            if costs is not None:
                costs[index, live] = shares[0]

            ends = transition.ends(record)
            if ends is not None:
                alive = alive[~ends]
                next_states = next_states[:, ~ends]
            states[:, alive] = feasible.confined(index + 1, next_states)

        if trajectory is not None:
            trajectory.states[-1] = states
        if len(alive):
            shares = np.zeros((len(totals), len(alive)))
            transition.add_terminal(states[:, alive], idle, shares)
            totals[:, alive] += shares
            if costs is not None:
                costs[-1, alive] = shares[0]
        totals[:, ~np.isfinite(states).all(axis=0)] = np.nan
        return totals

    def _compiled_controls(self, rule: Rule) -> None:
        return None


def _noise_of(noise: StepNoise, paths: Array | slice) -> StepNoise:
    """Return the noise of the paths that go on. Only a model in discrete time loses any, and it has no jumps."""
    if isinstance(paths, slice):
        return noise
    return StepNoise(noise.increments[:, paths], None if noise.extras is None else noise.extras[:, paths])
