"""The transition of a problem in discrete time, which is one of its stages with the cost discounted to time 0.

A step's increments are standard normal numbers, which the stage maps to its shock. If the user gave the shocks
themselves, they come as the step's `extras`. Shapes are those of `Transition`.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.noise.block import StepNoise
from socpkit._engines.stages.discrete import DiscreteStages
from socpkit._engines.transitions.base import Transition


class StageRecord(NamedTuple):
    """The inputs of one stage, and on which paths it was the last."""

    states: Array
    controls: Array
    shocks: Array
    ends: Array | None


class DiscreteTransition(Transition):
    """One stage of a `DiscreteTimeProblem` on each path."""

    def __init__(self, stages: DiscreteStages) -> None:
        super().__init__(stages.model, stages.clock)
        self.stages = stages

    def step(
        self, index: int, states: Array, controls: Array, noise: StepNoise, totals: Array | None, out: Array
    ) -> StageRecord:
        shocks = noise.extras
        if shocks is None:
            shocks = self.stages.realised_shocks(index, states, controls, noise.increments)
        result = self.stages.step(index, states, controls, shocks[None])
        if totals is not None:
            totals[0] += self.stages.discounts[index] * result.terms[0, 0]
            totals[1:] += result.terms[0, 1:]
        out[:] = result.next_states[0]
        return StageRecord(states, controls, shocks, None if result.ends is None else result.ends[0])

    def ends(self, record: StageRecord) -> Array | None:
        return record.ends

    def add_terminal(self, states: Array, controls: Array, totals: Array) -> None:
        terms = self.stages.terminal_terms(states)
        totals[0] += self.stages.discounts[-1] * terms[0]
        totals[1:] += terms[1:]

    def noise_from(self, increments: Array) -> StepNoise:
        return StepNoise(np.asarray(increments, dtype=float))

    def path_constraint(self, side: int, x: Array) -> Array:
        raise NotImplementedError

    def step_vjp(
        self, index: int, record: StageRecord, adjoint: Array, weights: Array, resolve_kinks: bool = True
    ) -> Array:
        raise NotImplementedError

    def terminal_vjp(self, states: Array, controls: Array, weights: Array) -> Array:
        raise NotImplementedError

    def path_constraint_vjp(self, side: int, x: Array, weights: Array) -> Array:
        raise NotImplementedError
