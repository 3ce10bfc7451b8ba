"""The time grid.

A `Clock` divides [0, T] into N steps with ends 0 = t_0 < t_1 < ... < t_N = T. Step i covers [t_i, t_{i+1}), and the
last step also covers T. The engines simulate on this grid, and a schedule or a policy changes only at its times.

Most grids are even, and are stored as T and N alone. An uneven one arises when a user gives `times`, or when the rows
of a table must fall on the ends of steps.
"""

import bisect
import functools
import numbers
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._storage.tags import saved

# The rounding error allowed in a ratio of times, so that 2.9999999999 steps and 3.0000000001 steps both count as 3.
_TIME_RATIO_TOLERANCE = 1e-9
# Two times are the same if they differ by at most this fraction of the horizon.
_SAME_TIME_TOLERANCE = 1e-12


@functools.lru_cache(maxsize=16)
def _even_times(horizon: float, steps: int) -> Array:
    return np.linspace(0, horizon, steps + 1)


@saved("clock")
@attrs.frozen(eq=False)
class Clock:
    """A time grid on [0, horizon]. Saved files fix the names of the class and its fields.

    Attributes
    ----------
    horizon : float
        The final time T.
    steps : int
        The number of steps.
    ticks : ndarray of shape (steps + 1,), or None
        The ends of the steps of an uneven grid, and None for an even one. Read `times` to get them in either case.
    """

    horizon: float
    steps: int
    ticks: Array | None = None

    @classmethod
    def of(cls, times: Array) -> "Clock":
        """Return the grid whose steps end at `times` `(steps + 1,)`. It is even if they are, up to rounding."""
        even_grid = cls(float(times[-1]), len(times) - 1)
        if np.abs(even_grid.times - times).max() <= _SAME_TIME_TOLERANCE * even_grid.horizon:
            return even_grid
        return attrs.evolve(even_grid, ticks=times)

    @property
    def _consistent(self) -> bool:
        """Whether the fields agree in size. Loading a file checks this."""
        return self.ticks is None or self.ticks.shape == (self.steps + 1,)

    @property
    def even(self) -> bool:
        """Whether all steps have the same length."""
        return self.ticks is None

    @property
    def times(self) -> Array:
        """The ends of the steps `(steps + 1,)`, as a new array."""
        if self.ticks is None:
            return _even_times(self.horizon, self.steps).copy()
        return self.ticks.copy()

    @property
    def lengths(self) -> Array:
        """The lengths of the steps `(steps,)`."""
        if self.ticks is None:
            return np.full(self.steps, self.horizon / self.steps)
        return np.diff(self.ticks)

    @property
    def longest(self) -> float:
        """The length of the longest step."""
        if self.even:
            return self.horizon / self.steps
        return float(self.lengths.max())

    @property
    def middles(self) -> Array:
        """The midpoints of the steps `(steps,)`."""
        return self.times[:-1] + self.lengths / 2

    def repeated_times(self, steps: int) -> Array:
        """Return the ends `(steps + 1,)` of that many steps, where the grid starts again after its last."""
        cycles, indices = np.divmod(np.arange(steps + 1), self.steps)
        return cycles * self.horizon + self.times[indices]

    def same_as(self, other: "Clock") -> bool:
        """Return whether the two grids have exactly the same times."""
        return other is self or (other.steps == self.steps and np.array_equal(other.times, self.times))

    def split(self, parts: int | Array) -> "Clock":
        """Return the grid with each step split into equal `parts`: one count for all steps, or counts `(steps,)`."""
        counts = np.broadcast_to(parts, self.steps)
        if self.even and (counts == counts[0]).all():
            return Clock(self.horizon, self.steps * int(counts[0]))

        # The old times keep their values at these indices of the new grid, and the new ones lie evenly between them.
        old_indices = np.concatenate([[0], counts.cumsum()])
        new_indices = np.arange(counts.sum() + 1)
        return Clock.of(np.interp(new_indices, old_indices, self.times))

    def at_least(self, steps: int) -> "Clock":
        """Return the grid split so that no step is longer than `horizon / steps`."""
        parts = np.ceil(self.lengths / self.horizon * steps * (1 - _TIME_RATIO_TOLERANCE))
        return self.split(parts.astype(int))

    def exactly(self, steps: int) -> "Clock | None":
        """Return the refinement by `at_least` that has exactly so many steps, or None if there is none."""
        # The size of at_least(count) never falls as the count rises, so bisection finds the first that is large enough.
        count = 1 + bisect.bisect_left(range(1, steps), steps, key=lambda count: self.at_least(count).steps)
        refined = self.at_least(count)
        return refined if refined.steps == steps else None

    def step_at(self, t: float) -> int:
        """Return the index of the step that covers t. A time within rounding of a step's start belongs to that step."""
        if self.ticks is None:
            return min(int(t / self.horizon * self.steps + _TIME_RATIO_TOLERANCE), self.steps - 1)
        steps_begun = int(self.ticks.searchsorted(t + _SAME_TIME_TOLERANCE * self.horizon, "right"))
        return min(steps_begun, self.steps) - 1

    def check(self, t: Any) -> float:
        """Return a time that a user gave as a float, or raise an `OptionError` unless it lies in [0, horizon]."""
        if isinstance(t, np.ndarray) and t.size == 1:
            t = t.item()
        tolerance = _TIME_RATIO_TOLERANCE
        if not isinstance(t, numbers.Real) or not -tolerance <= float(t) / self.horizon <= 1 + tolerance:
            raise OptionError(f"t must be one number in [0, {self.horizon:g}], not {t!r}.")
        return max(float(t), 0.0)
