"""The transition of a jump diffusion: jumps, one step of a scheme, and more jumps.

Each jump is moved to the nearer end of its step, which keeps the second order of a scheme (Strang splitting). This
file puts the jumps around the scheme's step, forward and backward. A subclass runs the scheme's step itself, either in
NumPy (`stepwise.py`) or as one compiled kernel (`compiled/fused.py`).

Shapes and the meaning of an adjoint are those of `Transition`: paths run along the last axis, and an adjoint
`(r, n + m, paths)` holds r gradients in the n states and the m controls.
"""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.noise.arrivals import JumpBatch
from socpkit._engines.noise.block import StepNoise
from socpkit._engines.transitions.base import Transition
from socpkit._engines.transitions.evaluator import TermEvaluator


class _TakenJumps(NamedTuple):
    """Jumps on different paths that were applied together."""

    paths: Array  # (jumps,): the index of each one's path
    points: Array  # (n + m + sources, jumps): the states before them, the controls and the sizes


class SdeRecord(NamedTuple):
    """What the backward pass needs of one step."""

    jumps_at_start: Sequence[_TakenJumps]
    scheme_step: Any
    jumps_at_end: Sequence[_TakenJumps]


class SdeTransition(Transition):
    """The jumps and the path constraint of an SDE, from an engine's evaluator of its terms."""

    def __init__(self, evaluator: TermEvaluator) -> None:
        super().__init__(evaluator.sde.model, evaluator.sde.clock)
        self.sde = evaluator.sde
        self.evaluator = evaluator

    @abc.abstractmethod
    def _scheme_step(
        self, index: int, states: Array, controls: Array, noise: StepNoise, totals: Array | None, out: Array
    ) -> Any:
        """Do as `step` does, but leave out the jumps."""

    @abc.abstractmethod
    def _scheme_step_vjp(self, index: int, record: Any, adjoint: Array, weights: Array, resolve_kinks: bool) -> Array:
        """Do as `step_vjp` does, for a record from `_scheme_step`."""

    def step(
        self, index: int, states: Array, controls: Array, noise: StepNoise, totals: Array | None, out: Array
    ) -> SdeRecord:
        at_start: Sequence[_TakenJumps] = ()
        at_end: Sequence[_TakenJumps] = ()
        if noise.jumps_at_start:
            states = states.copy()
            at_start = self._jump(2 * index, noise.jumps_at_start, states, controls, totals)
        scheme_step = self._scheme_step(index, states, controls, noise, totals, out)
        if noise.jumps_at_end:
            at_end = self._jump(2 * index + 1, noise.jumps_at_end, out, controls, totals)
        return SdeRecord(at_start, scheme_step, at_end)

    def step_vjp(
        self, index: int, record: SdeRecord, adjoint: Array, weights: Array, resolve_kinks: bool = True
    ) -> Array:
        self._jump_vjp(2 * index + 1, record.jumps_at_end, adjoint, weights)
        adjoint = self._scheme_step_vjp(index, record.scheme_step, adjoint, weights, resolve_kinks)
        self._jump_vjp(2 * index, record.jumps_at_start, adjoint, weights)
        return adjoint

    def path_constraint(self, side: int, x: Array) -> Array:
        return self.evaluator.at_side("path_constraint", side, x)

    def path_constraint_vjp(self, side: int, x: Array, weights: Array) -> Array:
        return self.evaluator.at_side_vjp("path_constraint", side, x, weights)

    def noise_from(self, increments: Array) -> StepNoise:
        increments = np.asarray(increments, dtype=float)
        count = self.sde.scheme.extra_count
        if count == 0:
            return StepNoise(increments)
        *leading, _, rows = increments.shape
        return StepNoise(increments, np.zeros((*leading, count, rows)))

    def _jump(
        self, side: int, batches: Sequence[JumpBatch], states: Array, controls: Array, totals: Array | None
    ) -> list[_TakenJumps]:
        """Apply the jumps at one end of a step to `states`, in place.

        Under the exponential scheme, a fast state loses part of a jump J within the step. So the state gets only L J,
        where L is the step's matrix in `landings`. The drift has removed the rest. If the running terms hold a multiple
        C of the drift, which is in `balances`, the totals therefore get C (L J - J).
        """
        n = self.model.n
        sde = self.sde
        taken = []
        for paths, sizes in batches:
            own_controls = controls.take(paths, axis=1, mode="clip")  # one column may serve all paths
            points = np.concatenate([states.take(paths, axis=1), own_controls, sizes])
            jumps = self.evaluator.at_side("jump", side, points)
            landed = sde.landings[side // 2] @ jumps if sde.landings else jumps
            states[:, paths] = points[:n] + landed
            if sde.balances and totals is not None:
                totals[:, paths] += sde.balances[side // 2] @ (landed - jumps)
            taken.append(_TakenJumps(paths, points))
        return taken

    def _jump_vjp(self, side: int, taken: Sequence[_TakenJumps], adjoint: Array, weights: Array) -> None:
        """Carry the adjoint back over those jumps, in place. `weights` are those of the totals."""
        sde = self.sde
        for paths, points in reversed(taken):
            own_adjoint = adjoint.take(paths, axis=2)
            jump_adjoint = own_adjoint[:, : self.model.n]
            if sde.landings:
                flow_adjoint: Array | float = 0.0
                if sde.balances:
                    flow_adjoint = sde.balances[side // 2].T @ weights.take(paths, axis=2, mode="clip")
                jump_adjoint = sde.landings[side // 2].T @ (jump_adjoint + flow_adjoint) - flow_adjoint
            adjoint[..., paths] = own_adjoint + self.evaluator.at_side_vjp("jump", side, points, jump_adjoint)
