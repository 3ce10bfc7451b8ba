"""The stages of a problem in discrete time, computed by the user's own methods.

The compiled engine subclasses this, and replaces `outputs` by a kernel. Shapes are those of `Stages`.
"""

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit._engines.stages.base import StageResult, Stages
from socpkit.problems._checked import Model
from socpkit.problems._shocks import Shock, pick_rows
from socpkit.problems._stage_probe import checked_probabilities


class DiscreteStages(Stages):
    """The stages of a `DiscreteTimeProblem`."""

    def __init__(self, model: Model, clock: Clock) -> None:
        super().__init__(model, clock)
        assert model.stages is not None
        self.stated = model.stages
        n = model.n
        terms_end = n + 1 + model.k
        # Each method's outputs have their own rows in one array.
        self.rows_of = {
            "transition": slice(0, n),
            "stage_cost": slice(n, n + 1),
            "stage_constraint": slice(n + 1, terms_end),
            "ends": slice(terms_end, terms_end + 1),
        }
        self.output_count = terms_end + ("ends" in self.stated.methods)

    def outputs(self, index: int, states: Array, controls: Array, shocks: Array) -> Array:
        """Return the outputs of all the methods, `(batch, output_count, rows)`."""
        n = self.model.n
        m = self.model.m
        batch, width, _ = shocks.shape
        rows = states.shape[1]
        points = np.empty((n + m + width, batch, rows))
        points[:n] = states[:, None]
        points[n : n + m] = controls[:, None]
        points[n + m :] = shocks.swapaxes(0, 1)
        outputs = np.zeros((self.output_count, batch * rows))
        if rows:
            for name, method in self.stated.methods.items():
                outputs[self.rows_of[name]] = method(index, points.reshape(len(points), -1))
        return outputs.reshape(self.output_count, batch, rows).swapaxes(0, 1)

    def step(self, index: int, states: Array, controls: Array, shocks: Array) -> StageResult:
        outputs = self.outputs(index, states, controls, shocks)
        n = self.model.n
        ends = outputs[:, -1] != 0 if "ends" in self.stated.methods else None
        return StageResult(outputs[:, :n], outputs[:, n : n + 1 + self.model.k], ends)

    def shock(self, index: int) -> Shock:
        return self.stated.shocks.at(index)

    def terminal_terms(self, states: Array) -> Array:
        return self.model.terminal(self.count, self.model.point(states.T, self.model.neutral_control[None]))

    @property
    def moves_vary(self) -> bool:
        methods = self.stated.methods
        return self.stated.shocks.varies or any(
            methods[name].reads_time for name in {"transition", "ends"} & {*methods}
        )

    def probabilities(self, index: int, states: Array, controls: Array) -> Array | None:
        if self.stated.probabilities is None:
            return None
        points = np.vstack([states, np.broadcast_to(controls, (len(controls), states.shape[1]))])
        return checked_probabilities(self.stated.probabilities, index, points)

    def realised_shocks(self, index: int, states: Array, controls: Array, normals: Array) -> Array:
        shock = self.shock(index)
        probabilities = self.probabilities(index, states, controls)
        if probabilities is None:
            return shock.from_normals(normals)
        assert shock.rows is not None
        return pick_rows(shock.rows, probabilities, normals[0])
