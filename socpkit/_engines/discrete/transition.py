"""The transition of a problem in discrete time, which is one of its stages with the cost discounted to time 0.

A step's increments are standard normal numbers, which the stage maps to its shock. Shocks that the user gave, or that
have been mapped in advance, come as the step's `extras`. Shapes are those of `Transition`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.discrete.derivatives import Derivative
from socpkit._engines.noise.block import StepNoise
from socpkit._engines.stages.discrete import DiscreteStages
from socpkit._engines.transitions.base import Transition

_NO_SHOCKS = np.zeros((0, 1))  # for the methods that take none


class StageRecord(NamedTuple):
    """The inputs of one stage, and on which paths it was the last."""

    states: Array
    controls: Array
    shocks: Array
    ends: Array | None


class DiscreteTransition(Transition):
    """One stage of a `DiscreteTimeProblem` on each path. Only its VJPs ask for the methods' `derivatives`."""

    def __init__(self, stages: DiscreteStages, derivatives: Callable[[], dict[str, Derivative]] = dict) -> None:
        super().__init__(stages.model, stages.clock)
        self.stages = stages
        self._derivatives = derivatives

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
        return self.model.path_constraint((side + 1) // 2, x)

    def step_vjp(
        self, index: int, record: StageRecord, adjoint: Array, weights: Array, resolve_kinks: bool = True
    ) -> Array:
        n = self.model.n
        moved = self._derivatives()["transition"].vjp(
            index, record.states, record.controls, record.shocks, adjoint[:, :n], resolve_kinks
        )
        moved[:, n:] += adjoint[:, n:]
        self._add_terms_vjp("stage", index, record, weights, moved, resolve_kinks)
        return moved

    def terminal_vjp(self, states: Array, controls: Array, weights: Array) -> Array:
        adjoint = np.zeros((len(weights), len(states) + len(controls), states.shape[1]))
        inputs = StageRecord(states, controls, _NO_SHOCKS, None)
        self._add_terms_vjp("terminal", self.clock.steps, inputs, weights, adjoint, resolve_kinks=False)
        return adjoint

    def path_constraint_vjp(self, side: int, x: Array, weights: Array) -> Array:
        n = self.model.n
        stage = min((side + 1) // 2, self.clock.steps - 1)  # the final state is read at the last stage's time
        return self._derivatives()["path_constraint"].vjp(stage, x[:n], x[n:], _NO_SHOCKS, weights, True)

    def _add_terms_vjp(
        self, kind: str, t: int, inputs: StageRecord, weights: Array, out: Array, resolve_kinks: bool
    ) -> None:
        """Add the gradients of the "stage" or the "terminal" cost and constraints, in the sets that weigh them."""
        derivatives = self._derivatives()
        by_name = {f"{kind}_cost": self.stages.discounts[t] * weights[:, :1], f"{kind}_constraint": weights[:, 1:]}
        for name, own_weights in by_name.items():
            weighted_sets = np.flatnonzero(own_weights.any(axis=(1, 2)))
            if name in derivatives and len(weighted_sets):
                sets = slice(weighted_sets[0], weighted_sets[-1] + 1)
                out[sets] += derivatives[name].vjp(
                    t, inputs.states, inputs.controls, inputs.shocks, own_weights[sets], resolve_kinks
                )
