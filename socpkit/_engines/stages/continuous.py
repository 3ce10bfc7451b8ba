"""The time steps of an SDE as stages, whose shocks are the Brownian increments.

A stage is one step of the engine's own transition, by whatever scheme that has. It leaves out jumps, and any noise that
the scheme adds within a step. Shapes are those of `Stages`.
"""

import functools

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.stages.base import StageResult, Stages
from socpkit._engines.transitions.base import Transition
from socpkit.problems._shocks import Shock


class ContinuousStages(Stages):
    """The stages of a `Problem`."""

    def __init__(self, transition: Transition) -> None:
        super().__init__(transition.model, transition.clock)
        self._transition = transition
        starts, stops = self.model.inside_ends(self.clock.times[:-1], self.clock.lengths)
        self._starts = starts.tolist()
        self._stops = stops.tolist()

    def time(self, index: int) -> float:
        return self._starts[index]

    def control_bounds(self, index: int, states: Array) -> tuple[Array, Array]:
        return self.limits.held_control_bounds(self._starts[index], self._stops[index], states)

    def shock(self, index: int) -> Shock:
        return self._shocks[index]

    def step(self, index: int, states: Array, controls: Array, shocks: Array) -> StageResult:
        batch, width, _ = shocks.shape
        n, rows = states.shape
        increments = np.broadcast_to(shocks, (batch, width, rows)).swapaxes(0, 1).reshape(width, batch * rows)
        next_states = np.empty((n, batch * rows))
        terms = np.zeros((1 + self.model.k, batch * rows))
        if rows:
            noise = self._transition.noise_from(increments)
            self._transition.step(index, np.tile(states, batch), np.tile(controls, batch), noise, terms, next_states)
        terms[self.discounted_terms] /= self.discounts[index]  # The model's own are discounted to time 0.
        by_shock = [array.reshape(len(array), batch, rows).swapaxes(0, 1) for array in (next_states, terms)]
        return StageResult(*by_shock)

    def terminal_terms(self, states: Array) -> Array:
        terms = self.model.terminal(self._stops[-1], self.model.point(states.T, self.model.neutral_control[None]))
        terms[0] /= self.discounts[-1]
        return terms

    @property
    def moves_vary(self) -> bool:
        return not self.clock.even or self.model.drift.reads_time or self.model.diffusion.reads_time

    @functools.cached_property
    def _shocks(self) -> list[Shock]:
        lengths = self.clock.lengths.tolist()
        by_length = {length: Shock.normal(self.model.d, length**0.5) for length in set(lengths)}
        return [by_length[length] for length in lengths]
