"""The time grid."""

import bisect
import functools
import numbers
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._storage.tags import saved

_ROUNDING = 1e-9
_SAME_TIME = 1e-12  # of the horizon


@functools.lru_cache(maxsize=16)
def _even_times(horizon: float, steps: int) -> Array:
    return np.linspace(0, horizon, steps + 1)


@saved("clock")
@attrs.frozen(eq=False)
class Clock:
    """Steps over [0, horizon]. They are equal, unless their ends are given as `ticks` `(steps + 1,)`."""

    horizon: float
    steps: int
    ticks: Array | None = None

    @classmethod
    def of(cls, times: Array) -> "Clock":
        even = cls(float(times[-1]), len(times) - 1)
        return (
            even if np.abs(even.times - times).max() <= _SAME_TIME * even.horizon else attrs.evolve(even, ticks=times)
        )

    @property
    def _consistent(self) -> bool:
        return self.ticks is None or self.ticks.shape == (self.steps + 1,)

    @property
    def even(self) -> bool:
        return self.ticks is None

    @property
    def times(self) -> Array:
        return (_even_times(self.horizon, self.steps) if self.ticks is None else self.ticks).copy()

    @property
    def lengths(self) -> Array:
        return np.full(self.steps, self.horizon / self.steps) if self.ticks is None else np.diff(self.ticks)

    @property
    def longest(self) -> float:
        return self.horizon / self.steps if self.even else float(self.lengths.max())

    @property
    def middles(self) -> Array:
        return self.times[:-1] + self.lengths / 2

    def same_as(self, other: "Clock") -> bool:
        return other is self or (other.steps == self.steps and np.array_equal(other.times, self.times))

    def split(self, parts: int | Array) -> "Clock":
        """With each step in so many equal parts."""
        counts = np.broadcast_to(parts, self.steps)
        if self.even and (counts == counts[0]).all():
            return Clock(self.horizon, self.steps * int(counts[0]))
        return Clock.of(np.interp(np.arange(counts.sum() + 1), np.r_[0, counts.cumsum()], self.times))

    def at_least(self, steps: int) -> "Clock":
        """Split so that no step is longer than that many equal ones would be."""
        return self.split(np.ceil(self.lengths / self.horizon * steps * (1 - _ROUNDING)).astype(int))

    def exactly(self, steps: int) -> "Clock | None":
        """The one of those that has so many steps, if any has."""
        found = self.at_least(
            1 + bisect.bisect_left(range(1, steps), steps, key=lambda each: self.at_least(each).steps)
        )
        return found if found.steps == steps else None

    def step_at(self, t: float) -> int:
        if self.ticks is None:
            return min(int(t / self.horizon * self.steps + _ROUNDING), self.steps - 1)
        return min(int(self.ticks.searchsorted(t + _SAME_TIME * self.horizon, "right")), self.steps) - 1

    def check(self, t: Any) -> float:
        if isinstance(t, np.ndarray) and t.size == 1:
            t = t.item()
        if not isinstance(t, numbers.Real) or not -_ROUNDING <= float(t) / self.horizon <= 1 + _ROUNDING:
            raise OptionError(f"t must be one number in [0, {self.horizon:g}], not {t!r}.")
        return max(float(t), 0.0)
