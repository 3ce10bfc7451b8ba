"""Schedules and feedback policies as functions of (t, y)."""

import abc
from collections.abc import Sequence

import attrs

from socpkit._controls.clock import Clock
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved
from socpkit.problems._settings import Bounds
from socpkit.regressors import Network, Tapered


@attrs.frozen(eq=False)
class Control(abc.ABC):
    """A `Rule` that changes at the ticks of a clock."""

    clock: Clock

    @abc.abstractmethod
    def __call__(self, t: float, y: Array) -> Array: ...


@saved("schedule")
@attrs.frozen(eq=False)
class Schedule(Control):
    values: Array  # (steps, m)

    def __call__(self, t: float, y: Array) -> Array:
        return self.values[self.clock.step_at(t), None]


@attrs.frozen(eq=False)
class Schedules:
    """A rule that gives each path a schedule of its own."""

    clock: Clock
    values: Array  # (steps, m, paths)

    def __call__(self, t: float, y: Array) -> Array:
        return self.values[self.clock.step_at(t)].T


@saved("feedback")
@attrs.frozen(eq=False)
class Feedback(Control):
    """One function of the state for each step. Clipping comes last, so a smooth function can switch sharply."""

    functions: tuple[StateFunction, ...]
    bounds: Bounds

    @property
    def _consistent(self) -> bool:
        return len(self.functions) == self.clock.steps

    @property
    def is_network(self) -> bool:
        return all(isinstance(one.function if isinstance(one, Tapered) else one, Network) for one in self.functions)

    def unclipped(self, t: float, y: Array) -> Array:
        return self.functions[self.clock.step_at(t)](y)

    def __call__(self, t: float, y: Array) -> Array:
        return self.bounds.clip(self.unclipped(t, y))


class Tape(abc.ABC):
    """A policy with a backward pass of its own, for one run over one block of paths. It may keep what it computes."""

    @abc.abstractmethod
    def controls(self, index: int, y: Array) -> Array:
        """`(rows, m)` for the states `(rows, n)` at each step in turn. They are then clipped to their bounds."""

    @abc.abstractmethod
    def pull(self, index: int, slopes: Array) -> Array:
        """From the last step to the first: given slopes `(rows, m)` in the clipped controls, those in y `(rows, n)`."""

    @abc.abstractmethod
    def sums(self) -> Sequence[Array]:
        """Arrays that are each a sum over the rows: the gradients in the policy's parameters, and whatever else."""


@attrs.frozen(eq=False)
class Taped:
    """A tape as a rule."""

    clock: Clock
    tape: Tape
    bounds: Bounds

    def __call__(self, t: float, y: Array) -> Array:
        return self.bounds.clip(self.tape.controls(self.clock.step_at(t), y))


@saved("adjoint")
@attrs.frozen(eq=False)
class Adjoint:
    """The functions p and q of the state, for each step. q is flat, and shaped like the diffusion on the way out."""

    clock: Clock
    p: tuple[StateFunction, ...]
    q: tuple[StateFunction, ...] | None
    noise_dim: int | None

    @property
    def _consistent(self) -> bool:
        return len(self.p) == len(self.q or self.p) == self.clock.steps

    def __call__(self, t: float, y: Array) -> tuple[Array, Array | None]:
        step = self.clock.step_at(t)
        p, q = self.p[step](y), self.q[step](y) if self.q else None
        return p, q if q is None or self.noise_dim is None else q.reshape(*y.shape, self.noise_dim)
