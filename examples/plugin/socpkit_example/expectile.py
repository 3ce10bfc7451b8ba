"""A measure of risk: the expectile, a mean that counts the bad outcomes more."""

from dataclasses import dataclass

import numpy as np

import socpkit


@dataclass(frozen=True)
class Expectile(socpkit.Measure):
    """The mean in which values above it have the weight `level`, and the others 1 - `level`."""

    level: float = 0.9

    def __post_init__(self) -> None:
        if not 0 < self.level < 1:
            raise socpkit.OptionError(f"level must lie between 0 and 1, such as 0.9, not {self.level!r}.")

    def weigh(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        centre = values.mean()
        tried = set()
        while centre not in tried:  # Newton's method, which ends exactly once no value changes sides
            tried.add(centre)
            weights = np.where(values > centre, self.level, 1 - self.level)
            centre = np.average(values, weights=weights)
        return centre, weights / weights.sum()
