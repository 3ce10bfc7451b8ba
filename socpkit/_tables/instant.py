"""A time that knows the step that it stands for."""

from typing import Any, Self


class Instant(float):
    """A table with rows inside the `step`, a pair of times, gives its mean over that, and not its value at an end.

    All arithmetic on it gives plain floats.
    """

    step: tuple[float, float]

    def __new__(cls, t: float, step: tuple[float, float]) -> Self:
        instant = super().__new__(cls, t)
        instant.step = step
        return instant

    def __getnewargs__(self) -> Any:
        return float(self), self.step

    def __eq__(self, other: object) -> bool:
        """What is kept by time must not pass from one grid to another."""
        return isinstance(other, Instant) and float(self) == float(other) and self.step == other.step

    def __hash__(self) -> int:
        return hash((float(self), self.step))
