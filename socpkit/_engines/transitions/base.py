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
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.compiled import CompiledPolicy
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


def _constant(costates: Array, next_states: Array) -> Array:
    return costates


class PathWeights(NamedTuple):
    """The weights that a backward pass puts on each path's outputs. A last axis of length 1 serves all paths alike."""

    totals: Array  # (r, 1 + k, paths or 1): r sets, each of which gives one gradient
    # The path constraint's, `(steps, j, paths or 1)`, which belong to the first set. The key is a side modulo 2, so 0
    # for the starts of the steps and 1 for their ends. It is left out if all those weights are zero.
    by_end: dict[int, Array]

    def mapped(self, change: Callable[[Array], Array]) -> "PathWeights":
        """Return the weights with a function applied to each array."""
        return PathWeights(change(self.totals), {end: change(weights) for end, weights in self.by_end.items()})


class WholeHorizon(abc.ABC):
    """A faster way to take all the steps of a transition in one call, under a schedule or a compiled policy."""

    @abc.abstractmethod
    def run(
        self, controls: Array | CompiledPolicy, noise: NoiseBlock, totals: Array, trajectory: Trajectory | None
    ) -> tuple[Array, Array]:
        """Take every step under a policy or `controls` `(steps, m, paths or 1)`. Return the last states and controls.

        The steps' shares are added to `totals`, and any `trajectory` is filled.
        """

    @abc.abstractmethod
    def gradients(self, trajectory: Trajectory, noise: NoiseBlock, weights: PathWeights) -> Array:
        """Return the gradients `(r, steps, m, 1)` in a schedule of the weighted outputs, summed over the paths.

        This may overwrite the trajectory's states.
        """

    @abc.abstractmethod
    def pull(self, policy: CompiledPolicy, trajectory: Trajectory, noise: NoiseBlock, weights: PathWeights) -> None:
        """Run the backward pass through a policy's tape, for one set of weights. The tape keeps what it sums up."""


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

    def path_constraint_along(self, sides: Array, trajectory: Trajectory, out: Array) -> None:
        """Write the path constraint at each of these rising `sides` of a trajectory into `out` `(sides, j, paths)`."""
        for values, side in zip(out, sides.tolist(), strict=True):
            values[:] = self.path_constraint(side, trajectory.point(side))

    @abc.abstractmethod
    def path_constraint_vjp(self, side: int, x: Array, weights: Array) -> Array:
        """Return its gradients `(r, n + m, paths)` under `weights` `(r, j, paths or 1)`."""

    def path_constraint_gradients(self, sides: Array, x: Array) -> Array:
        """Return each column's gradients `(sides, j, n + m, rows)`, at points x `(sides, n + m, rows)`."""
        each_column = np.eye(len(self.model.path))[..., None]
        pairs = zip(sides.tolist(), x, strict=True)
        return np.array([self.path_constraint_vjp(side, points, each_column) for side, points in pairs])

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

    def step_gradients(self, indices: Array, x: Array, increments: Array, costates: Array, weights: Array) -> Array:
        """Return the gradients `(steps, n + m, rows)` of weights @ share + costates · next states, in several steps.

        Each of the `indices` has its own points x, `increments` and `costates`, along their first axis.
        """
        gradients = np.empty(x.shape)
        for position, index in enumerate(indices.tolist()):
            one_point = Quadrature(increments[position, None], np.ones(1))
            costate = functools.partial(_constant, costates[position].T)
            gradients[position] = self.expected_gradient(index, x[position], one_point, costate, weights)
        return gradients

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
