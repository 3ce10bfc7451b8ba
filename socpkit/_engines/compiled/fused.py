"""The transition whose whole scheme step is one kernel, and whose vector-Jacobian product is another.

`Routines` makes both kernels from the scheme's formula. The second takes the step again itself, so a forward pass need
only keep each step's inputs. A kernel can also loop over a leading axis, which serves two faster ways here: all the
steps of a schedule in one call, and all the points of a quadrature in one call.

Shapes are those of `Transition`: paths run along the last axis, and an adjoint `(r, n + m, paths)` holds r gradients in
the n states and the m controls. There are k constraints on totals.
"""

from typing import Any, NamedTuple

import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit._engines.compiled.evaluator import CompiledEvaluator
from socpkit._engines.noise.block import NoiseBlock, Quadrature, StepNoise
from socpkit._engines.transitions.base import Trajectory, WholeHorizon
from socpkit._engines.transitions.sde import SdeRecord, SdeTransition
from socpkit._kernels.kernel import Scratch

_SETS_PER_PASS = 2  # of weights: a second adds a third to the time of a pass, and more would be slow to compile
_QUADRATURE_FLOATS = 2**18  # for the points of a quadrature that are taken at once

_PATH_GRADIENTS = Scratch()  # reused between passes, since fresh pages would cost about as much as the pass


class _StepInputs(NamedTuple):
    states: Array
    controls: Array
    noise: list[Array]


class FusedTransition(SdeTransition):
    """An SDE's step, as machine code."""

    calls_user_code = False
    evaluator: CompiledEvaluator

    def __init__(self, evaluator: CompiledEvaluator) -> None:
        super().__init__(evaluator)
        self._routines = evaluator.routines

    @property
    def whole_horizon(self) -> WholeHorizon | None:
        return _FusedHorizon(self) if self.model.jump is None else None  # jumps are applied between the kernel's calls

    def _scheme_step(
        self, index: int, states: Array, controls: Array, noise: StepNoise, totals: Array | None, out: Array
    ) -> _StepInputs:
        if totals is None:
            totals = np.zeros((1 + self.model.k, states.shape[1]))
        kernel, table = self._routines.step()
        noise_inputs = _kernel_inputs(noise)
        kernel(table[index], (states, controls, *noise_inputs, totals), (out, totals))
        return _StepInputs(states, controls, noise_inputs)

    def _scheme_step_vjp(
        self, index: int, record: _StepInputs, adjoint: Array, weights: Array, resolve_kinks: bool
    ) -> Array:
        n = self.model.n
        other_inputs = [*record.noise, adjoint[:, :n], weights]
        gradients = self.evaluator.gradients(
            self._routines.step_vjp(), index, record.states, record.controls, other_inputs, len(weights), resolve_kinks
        )
        gradients[:, n:] += adjoint[:, n:]  # what the control did at the step's end, through a jump or a constraint
        return gradients

    def add_terminal(self, states: Array, controls: Array, totals: Array) -> None:
        if self.model.terminal.defined:
            kernel, table = self._routines.term("terminal")
            totals += kernel.map(table[0], states, controls)

    def terminal_vjp(self, states: Array, controls: Array, weights: Array) -> Array:
        adjoint = np.zeros((len(weights), len(states) + len(controls), states.shape[1]))
        if self.model.terminal.defined:
            kernel, table = self._routines.terms_vjp("terminal")
            kernel(table[0], (states, controls, weights), (adjoint,))
        return adjoint

    def expected_gradient(
        self, index: int, x: Array, quadrature: Quadrature, costate: StateFunction | None, weights: Array
    ) -> Array:
        n = self.model.n
        rows = x.shape[1]
        frozen = self.sde.scheme.prefers_frozen_diffusion(len(quadrature.probabilities))
        step_kernel, step_table = self._routines.step(frozen)
        vjp = self._routines.step_vjp(frozen)
        weights_column = weights[:, None]

        expected = np.zeros(x.size)
        batch_size = max(1, _QUADRATURE_FLOATS // max(x.size, 1))
        for start in range(0, len(quadrature.probabilities), batch_size):
            probabilities = quadrature.probabilities[start : start + batch_size]
            noise = _kernel_inputs(self.noise_from(quadrature.increments[start : start + batch_size]))
            points = len(probabilities)

            # The kernel also adds to some totals, which are not needed. Any column of their size serves as those.
            results = np.empty((n + len(weights), points, rows))
            step_kernel(step_table[index], (x, *noise, weights_column), (results.swapaxes(0, 1),))
            next_states = results[:n].reshape(n, points * rows)

            p = np.zeros(next_states.shape) if costate is None else np.asarray(costate(next_states.T), dtype=float).T
            if index == self.clock.steps - 1:
                p = p + self.terminal_vjp(next_states, x[n:, :1], weights_column[None])[0, :n]
            other_inputs = [*noise, p.reshape(n, points, rows).swapaxes(0, 1), weights_column]
            gradients = self.evaluator.gradients(vjp, index, x[:n], x[n:], other_inputs, points)
            expected += np.dot(probabilities, gradients.reshape(points, x.size))
        return expected.reshape(x.shape)


class _FusedHorizon(WholeHorizon):
    """Lets the kernels loop over the steps. They take a tile of paths through all steps while it is in the cache."""

    def __init__(self, transition: FusedTransition) -> None:
        self._transition = transition
        self._routines = transition.evaluator.routines

    def run(
        self, states: Array, controls: Array, noise: NoiseBlock, totals: Array, trajectory: Trajectory | None
    ) -> Array:
        kernel, table = self._routines.step()
        other_inputs = (controls, *_kernel_inputs(noise), totals)
        if trajectory is None:
            kernel(table[:-1], (states, *other_inputs), (states, totals))
            return states
        trajectory.controls[:] = controls
        kernel(table[:-1], (trajectory.states[:-1], *other_inputs), (trajectory.states[1:], totals))
        return trajectory.states[-1]

    def records(self, trajectory: Trajectory, noise: NoiseBlock) -> list[Any]:
        steps = zip(trajectory.states[:-1], trajectory.controls, *_kernel_inputs(noise), strict=True)
        return [SdeRecord((), _StepInputs(states, controls, step_noise), ()) for states, controls, *step_noise in steps]

    def gradients(self, trajectory: Trajectory, noise: NoiseBlock, weights: Array) -> Array:
        def gradients_at(controls: Array) -> Array:
            if controls is trajectory.controls:
                return self._reverse(trajectory, noise, weights)
            # The controls were moved off a kink, so the states must follow them.
            moved = Trajectory(trajectory.states, np.empty(controls.shape))
            self.run(moved.states[0], controls, noise, np.zeros((weights.shape[1], noise.paths)), moved)
            return self._reverse(moved, noise, weights)

        return self._transition.evaluator.around_kinks(gradients_at, trajectory.controls)

    def _reverse(self, trajectory: Trajectory, noise: NoiseBlock, weights: Array) -> Array:
        """Run the kernel of the VJP from the last step to the first, for a few sets of weights at a time."""
        states = trajectory.states
        controls = trajectory.controls
        steps, m, _ = controls.shape
        sets = min(len(weights), _SETS_PER_PASS)
        kernel, table = self._routines.step_vjp(sets=sets)
        final_adjoints = self._transition.terminal_vjp(states[-1], controls[-1], weights)[:, : states.shape[1]]
        reversed_inputs = [array[::-1] for array in (states[:-1], controls, *_kernel_inputs(noise))]
        path_gradients = _PATH_GRADIENTS.array((sets, steps, m, noise.paths))

        gradients = np.empty((len(weights), steps, m, 1))
        for start in range(0, len(weights), sets):
            chosen = [min(start + offset, len(weights) - 1) for offset in range(sets)]  # an odd last one goes twice
            state_adjoints = final_adjoints[chosen]
            inputs = list(reversed_inputs)
            outputs = []
            for slot, set_index in enumerate(chosen):
                # The states' adjoint is both read and written, which carries it from each step to the one before.
                inputs += [state_adjoints[slot], weights[set_index]]
                outputs += [state_adjoints[slot], path_gradients[slot, ::-1]]
            kernel(table[-2::-1], inputs, outputs)
            gradients[chosen] = path_gradients.sum(axis=3, keepdims=True)
        return gradients


def _kernel_inputs(noise: StepNoise | NoiseBlock) -> list[Array]:
    """Return the increments and any extras as floats. Random signs are stored as bytes."""
    if noise.extras is None:
        return [noise.increments]
    return [noise.increments, np.asarray(noise.extras, dtype=float)]
