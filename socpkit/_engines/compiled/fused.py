"""The transition whose whole scheme step is one kernel, and whose vector-Jacobian product is another.

`Routines` makes both kernels from the scheme's formula. The second takes the step again itself, so a forward pass need
only keep each step's inputs. A kernel can also loop over a leading axis, which serves to take all the points of a
quadrature in one call. `horizon.py` takes all the steps in one call.

Shapes are those of `Transition`: paths run along the last axis, and an adjoint `(r, n + m, paths)` holds r gradients in
the n states and the m controls. There are k constraints on totals.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit._engines.compiled.evaluator import CompiledEvaluator
from socpkit._engines.compiled.horizon import CompiledHorizon
from socpkit._engines.compiled.routines import Routine
from socpkit._engines.compiled.traces import START, STOP
from socpkit._engines.noise.block import Quadrature, StepNoise
from socpkit._engines.transitions.base import Trajectory, WholeHorizon
from socpkit._engines.transitions.sde import SdeTransition
from socpkit._kernels.programs import Buffer, Program
from socpkit.regressors._affine_stack import AffineStack

_QUADRATURE_FLOATS = 2**18  # for the points of a quadrature that are taken at once
_LEAST_FUSED_FLOATS = 2**13  # in the points x, below which writing a program takes longer than it saves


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
        # The exponential scheme scales its jumps by matrices, which NumPy applies between the kernel's calls.
        return None if self.sde.landings else CompiledHorizon(self, self.evaluator)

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

    def path_constraint_along(self, sides: Array, trajectory: Trajectory, out: Array) -> None:
        for end in (START, STOP):
            positions = np.flatnonzero(sides % 2 == end)
            if len(positions) == 0:
                continue
            steps = _as_index(sides[positions] // 2)
            places = _as_index(positions)
            kernel, table = self._routines.term("path_constraint", end)
            values = out[places]
            kernel(table[steps], (trajectory.states[end:][steps], trajectory.controls[steps]), (values,))
            out[places] = values  # NumPy skips this if `values` is a view.

    def path_constraint_gradients(self, sides: Array, x: Array) -> Array:
        columns = len(self.model.path)
        gradients = np.empty((len(sides), columns, *x.shape[1:]))
        for end in (START, STOP):
            positions = np.flatnonzero(sides % 2 == end)
            routine = self._routines.terms_vjp("path_constraint", moment=end)
            for column, weights in enumerate(np.eye(columns)[..., None]):
                gradients[positions, column] = self._gradients_along(
                    routine, sides[positions] // 2, x[positions], weights
                )
        return gradients

    def step_gradients(self, indices: Array, x: Array, increments: Array, costates: Array, weights: Array) -> Array:
        noise = _kernel_inputs(self.noise_from(increments))
        gradients = self._gradients_along(self._routines.step_vjp(), indices, x, *noise, costates, weights[:, None])
        is_last = indices == self.clock.steps - 1  # That step includes the terminal terms.
        gradients[is_last] = super().step_gradients(
            indices[is_last], x[is_last], increments[is_last], costates[is_last], weights
        )
        return gradients

    def _gradients_along(self, routine: Routine, indices: Array, x: Array, *other_inputs: Array) -> Array:
        """Run a kernel of gradients for several steps, each at its own points x `(steps, n + m, rows)`."""
        n = self.model.n

        def gradients_at(controls: Array) -> Array:
            gradients = np.empty(x.shape)
            routine.kernel(routine.table[indices], (x[:, :n], controls, *other_inputs), (gradients,))
            return gradients

        return self.evaluator.around_kinks(gradients_at, x[:, n:])

    def expected_gradient(
        self, index: int, x: Array, quadrature: Quadrature, costate: StateFunction | None, weights: Array
    ) -> Array:
        n = self.model.n
        rows = x.shape[1]
        frozen = self.sde.scheme.prefers_frozen_diffusion(len(quadrature.probabilities))
        step_kernel, step_table = self._routines.step(frozen)
        vjp = self._routines.step_vjp(frozen)
        weights_column = weights[:, None]

        affine_costate = None if costate is None else AffineStack.of([costate] * len(quadrature.probabilities))
        if affine_costate is not None and index < self.clock.steps - 1 and x.size >= _LEAST_FUSED_FLOATS:
            return self._expected_gradient_in_one_call(index, x, quadrature, affine_costate, weights_column, frozen)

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

    def _expected_gradient_in_one_call(
        self, index: int, x: Array, quadrature: Quadrature, costate: AffineStack, weights: Array, frozen: bool
    ) -> Array:
        """Do as `expected_gradient` does, as a program whose steps are the points of the quadrature."""
        n = self.model.n
        points = len(quadrature.probabilities)
        noise = _kernel_inputs(self.noise_from(quadrature.increments))

        def apply(program: Program, routine: Routine, *inputs: Buffer) -> Buffer:
            table = np.broadcast_to(routine.table[index], (points, routine.table.shape[1]))
            return program.apply(routine.kernel, table, *inputs)

        def gradients_at(controls: Array) -> Array:
            program = Program(x.shape[1], points, costate.width)
            point = (program.load(x[:n]), program.load(controls))
            total_weights = program.load(weights)
            expected = program.load(np.zeros((len(x), 1)))
            with program.each_step():
                inputs = (*point, *map(program.load, noise))
                next_states = apply(program, self._routines.step(frozen), *inputs, total_weights).part(0, n)
                costates = costate.write_values(program, next_states)
                gradients = apply(program, self._routines.step_vjp(frozen), *inputs, costates, total_weights)
                program.add_multiple(quadrature.probabilities, gradients, expected)
            result = np.empty(x.shape)
            program.store(expected, result)
            program.run()
            return result

        return self.evaluator.around_kinks(gradients_at, x[n:])


def _kernel_inputs(noise: StepNoise) -> list[Array]:
    """Return the increments and any extras as floats. Random signs are stored as bytes."""
    if noise.extras is None:
        return [noise.increments]
    return [noise.increments, np.asarray(noise.extras, dtype=float)]


def _as_index(positions: Array) -> Array | slice:
    """Return rising positions as a slice if they are evenly spaced, since that gives a view and not a copy."""
    strides = np.unique(np.diff(positions))
    if len(strides) > 1:
        return positions
    return slice(positions[0], positions[-1] + 1, strides[0] if len(strides) else 1)
