"""Rules that can write themselves into a compiled program, so that a whole pass runs with no Python between its steps.

A compiled transition asks `compiled_policy` whether a rule is such a one. Any other rule is called at each step. Paths
run along the last axis of arrays here, and there are n states and m controls.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Feedback, Tape, TapeRule
from socpkit._core.types import Array, Rule
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.programs import Buffer, Program
from socpkit.problems._settings import Bounds

WriteControls: TypeAlias = Callable[[Program, Buffer], Buffer]  # from the states to the controls, before clipping
Pull: TypeAlias = Callable[[Buffer], Buffer]  # from slopes in the clipped controls to slopes in the states


class CompiledTape(Tape):
    """A tape that states its two passes as operations of a program, for a block of `rows` paths over `steps` steps.

    A compiled transition puts those into its own program. For any other, they run here, one step at a time. `width` is
    about how many floats of a row the widest operation touches.
    """

    def __init__(self, steps: int, rows: int, n: int, m: int, width: int) -> None:
        self.width = width
        self._shape = (steps, n, rows)
        self._controls = np.empty((m, rows))
        self._control_slopes = np.empty((m, rows))
        self._state_slopes = np.empty((n, rows))

    @abc.abstractmethod
    def write_controls(self, program: Program, states: Buffer) -> Buffer:
        """Add the operations that take one step's states to its controls, before they are clipped."""

    @abc.abstractmethod
    def write_controls_and_pull(self, program: Program, states: Buffer) -> tuple[Buffer, Pull]:
        """Do the same, and also return a function that adds the backward pass. `sums` reads the last one added."""

    def controls(self, index: int, y: Array) -> Array:
        self._states[index] = y.T
        self._forward.run(index)
        return self._controls.T.copy(order="K")

    def pull(self, index: int, slopes: Array) -> Array:
        self._control_slopes[:] = slopes.T
        self._backward.run(index)
        return self._state_slopes.T.copy(order="K")

    @functools.cached_property
    def _states(self) -> Array:
        return np.empty(self._shape)

    @functools.cached_property
    def _forward(self) -> Program:
        steps, _, rows = self._shape
        program = Program(rows, steps, self.width)
        program.store(self.write_controls(program, program.load(self._states)), self._controls)
        return program

    @functools.cached_property
    def _backward(self) -> Program:
        steps, _, rows = self._shape
        program = Program(rows, steps, self.width)
        _, pull = self.write_controls_and_pull(program, program.load(self._states))
        program.store(pull(program.load(self._control_slopes)), self._state_slopes)
        return program


@attrs.frozen(eq=False)
class PerturbedFeedback:
    """A policy u(t, y) turned into (1 + gain) u + shift before it is clipped, with a gain and a shift for each path.

    Attributes
    ----------
    policy : Feedback
    patterns : ndarray, shape (steps, 2 m, coordinates)
        The shifts, and then the gains, that each coordinate gives at each step.
    coordinates : ndarray, shape (coordinates, paths)
        Those of each path.
    """

    policy: Feedback
    patterns: Array
    coordinates: Array

    def __call__(self, t: float, y: Array) -> Array:
        shifts, gains = np.split(self.patterns[self.policy.clock.step_at(t)] @ self.coordinates, 2)
        return self.policy.bounds.clip(_perturbed(self.policy.unclipped(t, y), gains.T, shifts.T))


class CompiledPolicy(NamedTuple):
    """A policy as a part of a program."""

    write_unclipped: WriteControls
    bounds: Bounds
    width: int  # about how many floats of a row its widest operation touches
    tape: CompiledTape | None = None  # if it has a backward pass

    def write_controls(self, program: Program, states: Buffer) -> Buffer:
        """Add the operations that take one step's states to its controls."""
        return self.write_clipping(program, self.write_unclipped(program, states))

    def write_clipping(self, program: Program, controls: Buffer) -> Buffer:
        """Add the operation that clips controls to their bounds."""
        bounds = np.concatenate([self.bounds.lower, self.bounds.upper])
        if not np.isfinite(bounds).any():
            return controls
        table = np.broadcast_to(bounds, (program.steps, len(bounds)))
        return program.apply(_clipping_kernel(controls.entries), table, controls)


def compiled_policy(rule: Rule, clock: Clock) -> CompiledPolicy | None:
    """Return a rule as a part of a program over the steps of this clock, or None if it must be called from Python."""
    if isinstance(rule, TapeRule) and isinstance(rule.tape, CompiledTape):
        return CompiledPolicy(rule.tape.write_controls, rule.bounds, rule.tape.width, rule.tape)

    policy = rule.policy if isinstance(rule, PerturbedFeedback) else rule
    if type(policy) is not Feedback or not policy.clock.same_as(clock):
        return None
    stack = policy.stacked
    if stack is None:
        return None
    write: WriteControls = stack.write_values
    if isinstance(rule, PerturbedFeedback):
        write = functools.partial(_write_perturbed, rule, write)
    return CompiledPolicy(write, policy.bounds, stack.width)


def _write_perturbed(rule: PerturbedFeedback, write_own: WriteControls, program: Program, states: Buffer) -> Buffer:
    controls = write_own(program, states)
    m = controls.entries
    shifts_and_gains = program.multiply(rule.patterns, program.load(rule.coordinates), program.buffer(2 * m))
    shifts = shifts_and_gains.part(0, m)
    gains = shifts_and_gains.part(m)
    program.apply_elementwise(_perturbed, controls, gains, shifts, target=controls)
    return controls


def _perturbed(controls: Any, gains: Any, shifts: Any) -> Any:
    return controls * (1 + gains) + shifts


@functools.lru_cache(maxsize=32)
def _clipping_kernel(m: int) -> Kernel:
    graph = Graph()
    bounds = [graph.leaf("number", position) for position in range(2 * m)]
    return Kernel(graph.function(map(Value.clip, graph.inputs(m), bounds[:m], bounds[m:])))
