"""The transition: one time step of a problem, and its vector-Jacobian product (VJP).

    (step index, states, controls, noise)  ->  (next states, the step's share of the cost and the k constraints)

Every simulation and every gradient in the package goes through this interface. The loops over the steps are in
`sampled/passes.py`, and they know nothing of drift, diffusion, jumps or engines.

Paths run along the last axis, whose length is called `rows` where the states are a solver's own choice. States are `(n,
paths)`, and controls `(m, paths or 1)`. A point x stacks the two as `(n + m, paths)`. A VJP takes r sets of weights at
once, and gives r gradients. An *adjoint* `(r, n + m, paths)` holds the gradients of all that follows, in the current
states and in the current step's controls.

A *side* numbers the ends of the steps: 2 i is the start of step i, and 2 i + 1 is its end. They differ from the
neighbouring step's ends in their control, and in the side from which they read data that jump.
"""

import abc
from typing import Any, NamedTuple

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array, StateFunction
from socpkit._engines.noise.block import NoiseBlock, Quadrature, StepNoise
from socpkit.problems._checked import Model


class Trajectory(NamedTuple):
    """Room for all the states and controls of a block of paths, which a forward pass fills."""

    states: Array  # (steps + 1, n, paths)
    controls: Array  # (steps, m, paths or 1): a schedule needs only one column
    # These two are filled only if they are given, and must start as zeros and as true.
    costs: Array | None = None  # (steps + 1, paths): that of each step, and then the terminal one
    alive: Array | None = None  # (steps, paths) of bool: whether the path takes that step

    def point(self, side: int) -> Array:
        """Return the point x at the start or the end of a step."""
        return stacked(self.states[(side + 1) // 2], self.controls[side // 2])


def stacked(states: Array, controls: Array) -> Array:
    """Return a new point x `(n + m, paths)`."""
    n = len(states)
    x = np.empty((n + len(controls), states.shape[1]))
    x[:n] = states
    x[n:] = controls
    return x


class WholeHorizon(abc.ABC):
    """A faster way to take all the steps of a transition in one call, for controls that are known in advance."""

    @abc.abstractmethod
    def run(
        self, states: Array, controls: Array, noise: NoiseBlock, totals: Array, trajectory: Trajectory | None
    ) -> Array:
        """Take every step from `states` under `controls` `(steps, m, paths or 1)`, and return the final states.

        The steps' shares are added to `totals`. Without a `trajectory` to fill, `states` may be overwritten.
        """

    @abc.abstractmethod
    def gradients(self, trajectory: Trajectory, noise: NoiseBlock, weights: Array) -> Array:
        """Return the gradients `(r, steps, m, 1)` in a schedule of the totals under `weights`, summed over paths."""

    @abc.abstractmethod
    def records(self, trajectory: Trajectory, noise: NoiseBlock) -> list[Any]:
        """Return what `Transition.step` would have, for a backward pass that must stop between the steps."""


class Transition(abc.ABC):
    """One step of a problem on a grid of times. It keeps no state, so threads may share it."""

    calls_user_code = True  # if not, its steps release the interpreter's lock

    def __init__(self, model: Model, clock: Clock) -> None:
        self.model = model
        self.clock = clock

    @abc.abstractmethod
    def step(
        self, index: int, states: Array, controls: Array, noise: StepNoise, totals: Array | None, out: Array
    ) -> Any:
        """Write the next states into `out`, and add the step's share to `totals` `(1 + k, paths)` if that is given.

        Return a record for `step_vjp`. It may refer to `states` and `controls`, which must not change until then. If
        the record is not needed, `out` may be `states` itself.
        """

    @abc.abstractmethod
    def step_vjp(self, index: int, record: Any, adjoint: Array, weights: Array, resolve_kinks: bool = True) -> Array:
        """Return the adjoint at the step's start from that at its end, which may be overwritten.

        `weights` `(r, 1 + k, paths or 1)` are those of the step's share. Without `resolve_kinks`, a control that lies
        exactly on a kink of the model may get the slope of neither side, which saves time.
        """

    @abc.abstractmethod
    def add_terminal(self, states: Array, controls: Array, totals: Array) -> None:
        """Add the terminal cost and constraints at the final states to `totals` `(1 + k, paths)`."""

    @abc.abstractmethod
    def terminal_vjp(self, states: Array, controls: Array, weights: Array) -> Array:
        """Return the adjoint at the final time, under `weights` `(r, 1 + k, paths or 1)`."""

    @abc.abstractmethod
    def path_constraint(self, side: int, x: Array) -> Array:
        """Return the j columns of the path constraint at one end of a step, as `(j, paths)`."""

    @abc.abstractmethod
    def path_constraint_vjp(self, side: int, x: Array, weights: Array) -> Array:
        """Return its gradients `(r, n + m, paths)` under `weights` `(r, j, paths or 1)`."""

    @abc.abstractmethod
    def noise_from(self, increments: Array) -> StepNoise:
        """Return the noise of a step that has these increments `(..., d, rows)`, and in which nothing else happens."""

    def ends(self, record: Any) -> Array | None:
        """Return on which paths `(paths,)` the step of that record was the last, or None if paths never end early."""
        return None

    @property
    def whole_horizon(self) -> WholeHorizon | None:
        """The faster way to take all steps at once, if this transition has one."""
        return None

    # Single steps, for solvers that work backwards in time. The last step includes the terminal terms.

    def single_step(self, index: int, x: Array, increments: Array) -> tuple[Array, Array]:
        """Return the next states `(n, rows)` from the points x, and the step's share `(1 + k, rows)` of the totals."""
        n = self.model.n
        next_states = np.empty((n, x.shape[1]))
        share = np.zeros((1 + self.model.k, x.shape[1]))
        self.step(index, x[:n], x[n:], self.noise_from(increments), share, next_states)
        if index == self.clock.steps - 1:
            self.add_terminal(next_states, x[n:], share)
        return next_states, share

    def expected_gradient(
        self, index: int, x: Array, quadrature: Quadrature, costate: StateFunction | None, weights: Array
    ) -> Array:
        """Return the gradient `(n + m, rows)` at x of E[weights @ share + V(next states)].

        `weights` is `(1 + k,)`. `costate` maps next states `(rows, n)` to the gradient of V, and `None` means zero.
        This takes the step once for each quadrature point. A subclass may have a faster way.
        """
        n = self.model.n
        rows = x.shape[1]
        points, d, _ = quadrature.increments.shape
        repeated = np.tile(x, points)
        increments = np.broadcast_to(quadrature.increments, (points, d, rows)).swapaxes(0, 1).reshape(d, points * rows)

        next_states = np.empty((n, points * rows))
        noise = StepNoise(increments, extras=increments) if quadrature.are_shocks else self.noise_from(increments)
        record = self.step(index, repeated[:n], repeated[n:], noise, None, next_states)
        adjoint = self.adjoint_at_end(index, next_states, repeated[n:], costate, weights)
        adjoint = self.step_vjp(index, record, adjoint, weights[None, :, None])
        return quadrature.probabilities @ adjoint.reshape(len(x), points, rows)

    def adjoint_at_end(
        self, index: int, next_states: Array, controls: Array, costate: StateFunction | None, weights: Array
    ) -> Array:
        """Return the adjoint `(1, n + m, rows)` at the end of a single step: the costate, and any terminal terms."""
        model = self.model
        if index == self.clock.steps - 1:
            adjoint = self.terminal_vjp(next_states, controls, weights[None, :, None])
        else:
            adjoint = np.zeros((1, model.n + model.m, next_states.shape[1]))
        if costate is not None:
            adjoint[0, : model.n] += costate(next_states.T).T
        return adjoint
