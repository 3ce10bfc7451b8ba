"""Schedules and feedback policies as functions of (t, y)."""

import abc
import numbers
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.errors import OptionError
from socpkit._core.types import Array, StateFunction
from socpkit.problems._settings import Bounds

_ROUNDING = 1e-9


@attrs.frozen(eq=False)
class Clock:
    """Equal steps over [0, horizon]."""

    horizon: float
    steps: int

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @property
    def times(self) -> Array:
        return np.linspace(0, self.horizon, self.steps + 1)

    def step_at(self, t: float) -> int:
        return min(int(t / self.horizon * self.steps + _ROUNDING), self.steps - 1)

    def check(self, t: Any) -> float:
        if isinstance(t, np.ndarray) and t.size == 1:
            t = t.item()
        if not isinstance(t, numbers.Real) or not -_ROUNDING <= float(t) / self.horizon <= 1 + _ROUNDING:
            raise OptionError(f"t must be one number in [0, {self.horizon:g}], not {t!r}.")
        return max(float(t), 0.0)


@attrs.frozen(eq=False)
class Control(abc.ABC):
    """A `Rule` that changes at the ticks of a clock."""

    clock: Clock

    @abc.abstractmethod
    def __call__(self, t: float, y: Array) -> Array: ...


@attrs.frozen(eq=False)
class Schedule(Control):
    values: Array  # (steps, m)

    def __call__(self, t: float, y: Array) -> Array:
        return self.values[self.clock.step_at(t), None]


@attrs.frozen(eq=False)
class Feedback(Control):
    """One function of the state for each step. Clipping comes last, so a smooth function can switch sharply."""

    functions: tuple[StateFunction, ...]
    bounds: Bounds

    def unclipped(self, t: float, y: Array) -> Array:
        return self.functions[self.clock.step_at(t)](y)

    def __call__(self, t: float, y: Array) -> Array:
        return self.bounds.clip(self.unclipped(t, y))


@attrs.frozen(eq=False)
class Adjoint:
    """The functions p and q of the state, for each step. q is flat, and shaped like the diffusion on the way out."""

    clock: Clock
    p: tuple[StateFunction, ...]
    q: tuple[StateFunction, ...]
    noise_dim: int | None

    def __call__(self, t: float, y: Array) -> tuple[Array, Array]:
        step = self.clock.step_at(t)
        p, q = self.p[step](y), self.q[step](y)
        return p, q if self.noise_dim is None else q.reshape(*y.shape, self.noise_dim)


def read_states(y: ArrayLike, n: int) -> Array:
    """`(rows, n)` from that, from one state `(n,)`, or from `(rows,)` where n = 1."""
    states = np.asarray(y, dtype=float)
    if states.ndim < 2 and (n == 1 or states.size == n):
        states = states.reshape(-1, n)
    if states.ndim != 2 or states.shape[1] != n:
        raise OptionError(f"y has shape {states.shape}, but must be (rows, {n}), or one state ({n},).")
    if not np.isfinite(states).all():
        raise OptionError("y holds NaN or infinity. Pass finite states.")
    return states
