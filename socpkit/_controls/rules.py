"""Schedules and feedback policies, as functions of the time and the state.

The engines take every control as a *rule*: a function from a time t and states y `(rows, n)` to controls `(rows, m)`,
or to one row `(1, m)` that holds for all the states. Here n counts the states and m the controls. The rules in this
module change only from one step of a time grid to the next.

A solver's answer is a `Schedule` or a `Feedback`, and a `Solution` saves it, with the `Adjoint` if there is one.
`PerPathSchedules` and `TapeRule` exist only during a simulation.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import attrs

from socpkit._controls.clock import Clock
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved
from socpkit.problems._checked import Model
from socpkit.problems._settings import Bounds
from socpkit.regressors._affine_stack import AffineStack
from socpkit.regressors._network_stack import NetworkStack


@attrs.frozen(eq=False)
class Control(abc.ABC):
    """A rule that can be the answer of a solve. It changes only between the steps of the time grid `clock`."""

    clock: Clock

    @abc.abstractmethod
    def __call__(self, t: float, y: Array) -> Array:
        """Return the controls `(rows, m)` or `(1, m)` at time t, for the states y `(rows, n)`."""

    def checked_time(self, t: Any) -> float:
        """Return a time that a user gave as one on the clock, or raise an `OptionError`."""
        return self.clock.check(t)

    def with_model(self, model: Model) -> "Control":
        """Return this control ready to run. One that needs the problem's methods, and has none, takes this model's."""
        return self


@saved("schedule")
@attrs.frozen(eq=False)
class Schedule(Control):
    """An open-loop control. Row i of `values` `(steps, m)` holds during step i, whatever the state."""

    values: Array

    def __call__(self, t: float, y: Array) -> Array:
        return self.values[self.clock.step_at(t), None]


@attrs.frozen(eq=False)
class PerPathSchedules:
    """A rule that gives each path a schedule of its own, from `values` `(steps, m, paths)`.

    It lets one simulation try several schedules side by side, or replay the controls that a policy chose.
    """

    clock: Clock
    values: Array

    def __call__(self, t: float, y: Array) -> Array:
        return self.values[self.clock.step_at(t)].T


@saved("feedback")
@attrs.frozen(eq=False)
class Feedback(Control):
    """A feedback policy, with one function of the state for each step.

    Attributes
    ----------
    functions : tuple of callable
        For each step, a function from states `(rows, n)` to controls `(rows, m)`.
    bounds : Bounds
        The bounds of the controls. The functions' values are clipped to them last, so that a smooth function can
        describe a policy that switches sharply between its bounds.
    """

    functions: tuple[StateFunction, ...]
    bounds: Bounds

    @property
    def _consistent(self) -> bool:
        """Whether the fields agree in size. Loading a file checks this."""
        return len(self.functions) == self.clock.steps

    @functools.cached_property
    def stacked(self) -> NetworkStack | AffineStack | None:
        """The arrays of all the steps together, if their functions are all of one kind that can be compiled."""
        return NetworkStack.of(self.functions) or AffineStack.of(self.functions)

    def unclipped(self, t: float, y: Array) -> Array:
        """Return the controls `(rows, m)` before they are clipped to their bounds."""
        return self.functions[self.clock.step_at(t)](y)

    def __call__(self, t: float, y: Array) -> Array:
        return self.bounds.clip(self.unclipped(t, y))


class Tape(abc.ABC):
    """A policy with parameters that can differentiate itself, for `Task.backward`.

    `Task.backward` makes one tape for each block of paths. It calls `controls` for each step from the first to the
    last, then `pull` for each step from the last to the first, and finally `sums`. A tape serves that one pass only,
    so it may keep what it computes on the way forward for use on the way back.

    Below, `rows` counts the paths of the block, n the states and m the controls.

    Examples
    --------
    This tape is the linear policy u = gain * y, with the one parameter `gain`.

    >>> import numpy as np
    >>> from socpkit.solvers import Tape
    >>> class Gain(Tape):
    ...     def __init__(self, gain):
    ...         self.gain = gain
    ...         self.states = {}
    ...         self.gradient = 0.0
    ...
    ...     def controls(self, index, y):
    ...         self.states[index] = y.copy()
    ...         return self.gain * y
    ...
    ...     def pull(self, index, slopes):
    ...         self.gradient += (slopes * self.states[index]).sum()
    ...         return self.gain * slopes
    ...
    ...     def sums(self):
    ...         return [self.gradient]
    >>> Gain(-2.0).controls(0, np.array([[1.5]])).tolist()
    [[-3.0]]
    """

    @abc.abstractmethod
    def controls(self, index: int, y: Array) -> Array:
        """Return the controls for one step of the forward pass.

        Parameters
        ----------
        index : int
            The step, counted from 0.
        y : ndarray of shape (rows, n)
            The states at the start of the step. Copy the array to keep it.

        Returns
        -------
        ndarray of shape (rows, m)
            The controls. They are clipped to their bounds afterwards.
        """

    @abc.abstractmethod
    def pull(self, index: int, slopes: Array) -> Array:
        """Return the policy's vector-Jacobian product for one step of the backward pass.

        This is also the place to add the step's share to the gradients in the parameters.

        Parameters
        ----------
        index : int
            The step, counted from 0.
        slopes : ndarray of shape (rows, m)
            The derivatives of the objective in the step's *clipped* controls. Treat them as zero wherever the value
            that `controls` returned lay beyond its bounds.

        Returns
        -------
        ndarray of shape (rows, n)
            The derivatives of the objective in the step's states, through the policy alone: `slopes` times ∂u/∂y.
        """

    @abc.abstractmethod
    def sums(self) -> Sequence[Array]:
        """Return what the pass has added up over the rows.

        Returns
        -------
        sequence of ndarray
            Arrays of any shapes, each a sum over the rows, such as the gradients in the policy's parameters.
            `Task.backward` adds them over the blocks and returns their means over the paths.
        """


@attrs.frozen(eq=False)
class TapeRule:
    """The forward pass of a `Tape` as a rule, with its controls clipped to `bounds`."""

    clock: Clock
    tape: Tape
    bounds: Bounds

    def __call__(self, t: float, y: Array) -> Array:
        return self.bounds.clip(self.tape.controls(self.clock.step_at(t), y))


@saved("adjoint")
@attrs.frozen(eq=False)
class Adjoint:
    """The adjoint processes p and q of the stochastic maximum principle, as functions of the state.

    Attributes
    ----------
    clock : Clock
        The time grid.
    p : tuple of callable
        For each step, a function from states `(rows, n)` to the costate `(rows, n)`.
    q : tuple of callable, or None
        For each step, a function from states to the coefficient of dW in the costate's equation, flattened to one
        row for each state. It is None if the solver does not estimate q.
    noise_dim : int or None
        The number d of Brownian motions, or None if the noise is diagonal.
    """

    clock: Clock
    p: tuple[StateFunction, ...]
    q: tuple[StateFunction, ...] | None
    noise_dim: int | None

    @property
    def _consistent(self) -> bool:
        """Whether the fields agree in size. Loading a file checks this."""
        if self.q and len(self.q) != self.clock.steps:
            return False
        return len(self.p) == self.clock.steps

    def __call__(self, t: float, y: Array) -> tuple[Array, Array | None]:
        """Return p `(rows, n)`, and q shaped like the diffusion: `(rows, n)` or `(rows, n, d)`."""
        step = self.clock.step_at(t)
        p = self.p[step](y)
        if not self.q:
            return p, None
        q = self.q[step](y)
        if self.noise_dim is None:
            return p, q
        return p, q.reshape(*y.shape, self.noise_dim)
