"""The special times that a table may be given: one that knows its step of the grid, and one that stands for many.

The steps of the grid normally end at every row of a problem's tables. If the user asks for a coarser grid, one step
spans several rows, and a table's value at any one time would misrepresent it. For such a step the engines pass the
user's methods a `TimeInStep` as their `t`. It is a float to everything but a `Table`, which returns its mean over the
step.
"""

from collections.abc import Callable
from typing import Any, Self


class TimeInStep(float):
    """A float with the `step` (start, stop) around it. Arithmetic on it gives plain floats, which have no step."""

    step: tuple[float, float]

    def __new__(cls, t: float, step: tuple[float, float]) -> Self:
        instant = super().__new__(cls, t)
        instant.step = step
        return instant

    def __getnewargs__(self) -> Any:
        return float(self), self.step

    def __eq__(self, other: object) -> bool:
        """Compare the step too, so that a value that is cached by time is never reused on another grid."""
        return isinstance(other, TimeInStep) and float(self) == float(other) and self.step == other.step

    def __hash__(self) -> int:
        return hash((float(self), self.step))


class ManyTimes:
    """What the compiled engine passes as `t`, to trace a method at many times in one call."""

    def looked_up(self, table: Callable[[Any], Any]) -> Any:
        """Return a table's values at all the times, as an object like this one."""
        raise NotImplementedError

    def as_traced(self) -> Any:
        """Return this as one of the engine's traced arrays."""
        raise NotImplementedError
