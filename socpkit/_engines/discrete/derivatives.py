"""The derivatives of the methods of a problem in discrete time, in the states and the controls.

A method that has been traced is differentiated exactly, by reversing its graph. Any other gets central differences.
These guess at no sparsity and no polynomial, since either might hold under one shock and fail under another.

A point stacks n states and m controls, and for a method of a stage also the columns of its shock. The shock is never
moved, so a method sees only values that it can take. Gradients under r sets of weights are `(r, n + m, rows)`.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.compiled.agreement import slopes_agree, values_agree
from socpkit._engines.compiled.evaluator import mean_around_kinks
from socpkit._engines.compiled.recording import Recording
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.traces import input_reach, method_values
from socpkit._engines.differences import Domain, Stencil
from socpkit._engines.numpy.term import Term
from socpkit._kernels import facts
from socpkit._kernels.graph import Function, Graph
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.primitives import Regularity
from socpkit._kernels.reverse import vector_jacobian_product
from socpkit.problems._checked import Model
from socpkit.problems._method import Method


class Derivative(abc.ABC):
    """The vector-Jacobian product of one method."""

    may_jump = True  # It is false only where the method is known to be continuous.

    def __init__(self, method: Method, domain: Domain) -> None:
        self.method = method
        self.domain = domain

    @abc.abstractmethod
    def vjp(self, t: int, states: Array, controls: Array, shocks: Array, weights: Array, resolve_kinks: bool) -> Array:
        """Return the gradients under `weights` `(r, outputs, rows or 1)`. `shocks` has no rows for other methods."""


class Differences(Derivative):
    """Central differences, whose steps suit the `samples` of a pilot run and are shortened next to a singularity."""

    def __init__(self, method: Method, domain: Domain, samples: list[tuple[float, Array]]) -> None:
        super().__init__(method, domain)
        self._samples = samples

    def vjp(self, t: int, states: Array, controls: Array, shocks: Array, weights: Array, resolve_kinks: bool) -> Array:
        n, rows = states.shape
        size = n + len(controls)
        x = np.empty((size + len(shocks), rows))
        x[:n] = states
        x[n:size] = controls
        x[size:] = shocks
        gradients = np.zeros((len(weights), size, rows))
        self._stencil.add_vjp(self.method, t, x, weights, gradients)
        return gradients

    @functools.cached_property
    def step_factors(self) -> Array:
        """How much longer than usual each input's steps must be `(n + m, 1)`, to stand out from a large constant."""
        method = self.method
        if method.sizes is not None:
            function = functools.partial(_under_shock, method.function, method.sizes[:, 0])
            method = attrs.evolve(method, function=function, sizes=None)
        return Term(method, {}, self.domain).step_factors(self._samples)

    @functools.cached_property
    def _stencil(self) -> Stencil:
        method = self.method
        domain = attrs.evolve(self.domain.with_longer_steps(self.step_factors), adaptive=True)
        domain = domain.extended(0 if method.sizes is None else len(method.sizes))
        pattern = np.zeros((math.prod(method.shape), len(domain.scale)), dtype=bool)
        pattern[:, : method.state_dim] = True
        pattern[:, method.state_dim : len(self.domain.scale)] = method.reads_control
        return Stencil.of(pattern, domain)


class ReversedTrace(Derivative):
    """The exact derivatives of a method at the times 0, ..., `count` - 1. A `Refusal` says that it cannot be traced."""

    def __init__(self, recording: Recording, domain: Domain, count: int) -> None:
        super().__init__(recording.method, domain)
        times = np.arange(float(count)).tolist()
        recording.trace_at(times)
        table = recording.table(times)
        self._function = recording.function
        self._line = recording.line
        self._regularity = facts.regularity(self._function, table)
        self.may_jump = self._regularity is Regularity.DISCONTINUOUS

        padded = np.hstack([table, np.ones((len(table), 1))])  # The last number is the length of a stage.
        self._table = np.broadcast_to(padded, (count, padded.shape[1]))
        unit = table.shape[1] if np.isfinite(table).all() else None
        # A terminal method runs once in a pass, which would never repay its compiling.
        self._kernel = _reversed(self._function, len(domain.scale), unit, native=not self.method.terminal)

    def vjp(self, t: int, states: Array, controls: Array, shocks: Array, weights: Array, resolve_kinks: bool) -> Array:
        other_inputs = (shocks, weights) if len(shocks) else (weights,)

        def gradients_at(u: Array) -> Array:
            gradients = np.empty((len(weights), len(states) + len(u), states.shape[1]))
            self._kernel(self._table[t], (states, u, *other_inputs), (gradients,))
            return gradients

        if resolve_kinks and self._regularity > Regularity.SMOOTH and self.method.reads_control:
            return mean_around_kinks(gradients_at, controls, self.domain)
        return gradients_at(controls)

    def check(self, model: Model, times: Sequence[int], x: Array) -> None:
        """Raise a `Refusal` if the trace has other values or slopes than the method at x `(inputs, times, rows)`."""
        numbers = self._table[list(times)].T[..., None]
        values_at = functools.partial(method_values, self.method, times)
        reach = input_reach(model, self.domain.scale[:, 0], x)
        has_same_values = values_agree(self._function, numbers, x, values_at(x))
        if not (has_same_values and slopes_agree(self._function, numbers, x, values_at, reach)):
            raise Refusal(
                f"{self.method.name} has other values or slopes when it is called than when it is traced. Let it "
                f"depend only on its arguments, and keep infinities out of its arithmetic.",
                self._line,
            )


@functools.lru_cache(maxsize=64)
def _reversed(function: Function, size: int, unit: int | None, native: bool) -> Kernel:
    """Return the kernel from a point and a weight for each output, to the gradient in the first `size` inputs.

    `unit` is the place of a 1 in the table, if all the table is finite.
    """
    graph = Graph()
    x = graph.inputs(function.inputs)
    weights = graph.inputs(len(function.outputs))
    outputs = function.inlined(graph, x, 0)
    unit_leaf = None if unit is None else graph.leaf("number", unit)
    gradient = vector_jacobian_product(graph, zip(outputs, weights, strict=True), x[:size], unit_leaf)
    # The slope of log y is finite below zero too. This makes the gradient NaN wherever an output is not finite.
    total = sum(outputs[1:], outputs[0])
    return Kernel(graph.function([slope + (total - total) for slope in gradient]), native=native)


def _under_shock(function: Callable[..., Any], shock: Array, t: int, y: Array, u: Array) -> Any:
    return function(t, y, u, np.tile(shock, (len(y), 1)))
