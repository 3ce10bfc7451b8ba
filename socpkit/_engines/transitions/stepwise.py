"""The transition that runs a scheme's formula in NumPy, on the user's own methods.

The NumPy engine always uses it. So does the compiled engine where a step is mostly large matrix products, which BLAS
does faster than a kernel. The engines differ only in the `TermEvaluator` that gives the derivatives of the model's
terms. `adjoints.py` chains those derivatives through the scheme's formula.

Shapes are those of `Transition`: paths run along the last axis, and a point x stacks the states over the controls.
"""

import functools

import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit._engines.noise.block import Quadrature, StepNoise
from socpkit._engines.transitions.adjoints import SchemeStep, add_scheme_vjp
from socpkit._engines.transitions.base import stacked
from socpkit._engines.transitions.frozen_adjoint import expected_frozen_gradient
from socpkit._engines.transitions.sde import SdeTransition


class StepwiseTransition(SdeTransition):
    """An SDE's step, as a sequence of NumPy operations."""

    def _scheme_step(
        self, index: int, states: Array, controls: Array, noise: StepNoise, totals: Array | None, out: Array
    ) -> SchemeStep:
        time = self.sde.time_steps[index]
        x = stacked(states, controls)
        result = self.sde.scheme.step(time, x, noise.increments, noise.extras, totals)
        out[:] = result.next_states
        return SchemeStep(time, x, noise.increments, noise.extras, result.intermediates)

    def _scheme_step_vjp(
        self, index: int, record: SchemeStep, adjoint: Array, weights: Array, resolve_kinks: bool
    ) -> Array:
        add_scheme_vjp(self.evaluator, record, weights, adjoint)
        return adjoint

    def add_terminal(self, states: Array, controls: Array, totals: Array) -> None:
        self.model.terminal.add(self.sde.time_steps[-1].stop, stacked(states, controls), totals)

    def terminal_vjp(self, states: Array, controls: Array, weights: Array) -> Array:
        x = stacked(states, controls)
        adjoint = np.zeros((len(weights), *x.shape))
        self.evaluator.add_vjp("terminal", self.sde.time_steps[-1].stop, x, weights, adjoint)
        return adjoint

    def expected_gradient(
        self, index: int, x: Array, quadrature: Quadrature, costate: StateFunction | None, weights: Array
    ) -> Array:
        if not self.sde.scheme.prefers_frozen_diffusion(len(quadrature.probabilities)):
            return super().expected_gradient(index, x, quadrature, costate, weights)
        adjoint_at = functools.partial(self._adjoint_at_points, index, costate, weights)
        return expected_frozen_gradient(self.evaluator, index, x, quadrature, adjoint_at, weights)

    def _adjoint_at_points(self, index: int, costate: StateFunction | None, weights: Array, points: Array) -> Array:
        n = self.model.n
        return self.adjoint_at_end(index, points[:n], points[n:], costate, weights)
