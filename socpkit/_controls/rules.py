"""Schedules and feedback policies as functions of (t, y)."""

import abc

import attrs

from socpkit._controls.clock import Clock
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved
from socpkit.problems._settings import Bounds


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

    def unclipped(self, t: float, y: Array) -> Array:
        return self.functions[self.clock.step_at(t)](y)

    def __call__(self, t: float, y: Array) -> Array:
        return self.bounds.clip(self.unclipped(t, y))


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
