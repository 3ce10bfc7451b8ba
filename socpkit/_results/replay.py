"""All that one run of a control leaves behind, for `simulate`, `backtest` and cross-validation.

There are n states, m controls and k constraints on totals, and the *rows* are those of any path constraint.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.problem import SampledProblem


class PathResults(NamedTuple):
    """What happened on some equally likely paths. They run along the second axis of every array."""

    states: Array  # (steps + 1, paths, n)
    controls: Array  # (steps, paths, m)
    costs: Array  # (steps + 1, paths): that of each step and then the terminal one, all discounted to time 0
    alive: Array  # (steps, paths) of bool
    outputs: Array  # (1 + k + rows, paths)

    @classmethod
    def of(cls, sample: SampledProblem, rule: Rule, with_rows: bool) -> "PathResults":
        """Run a rule on all the paths of a sample that has a finite horizon. The outputs may leave out the rows."""
        run_block = sample.passes.outputs if with_rows else sample.passes.forward
        steps = sample.clock.steps
        blocks = []
        for block in sample.noise.blocks:
            noise = sample.noise_block(block)
            costs = np.zeros((steps + 1, noise.paths))
            alive = np.ones((steps, noise.paths), dtype=bool)
            trajectory = sample.passes.empty_trajectory(rule, noise.paths)._replace(costs=costs, alive=alive)
            outputs = run_block(rule, noise, trajectory)
            controls = np.broadcast_to(trajectory.controls, (steps, sample.model.m, noise.paths))
            blocks.append(cls(trajectory.states.swapaxes(1, 2), controls.swapaxes(1, 2), costs, alive, outputs))
        return cls.joined(blocks)

    @classmethod
    def joined(cls, parts: Sequence["PathResults"]) -> "PathResults":
        """Return the paths of several replays side by side."""
        return cls(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))
