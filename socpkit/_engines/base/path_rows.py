"""A path constraint on a grid: one constraint for each of its columns, at each end of each step."""

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit.problems._checked import Model


@attrs.frozen(eq=False)
class PathRows:
    """The path constraints as rows: the j columns at each side in turn. A side is the start or the end of a step.

    `sides` numbers them, 2 i for the start of step i and 2 i + 1 for its end. Where the constraint reads neither t nor
    u, a step's end stands for the next one's start. The other arrays are `(rows,)`. A starting value that the control
    cannot move has infinite bounds. `shares` are those of the horizon that the rows stand for.
    """

    sides: Array
    lower: Array
    upper: Array
    shares: Array
    multiplier: Array
    penalty: Array | None = None  # where the rows are charged to the cost

    @classmethod
    def _of(cls, model: Model, clock: Clock) -> "PathRows":
        if (method := model.methods.get("path_constraint")) is None:
            return cls(np.zeros(0, dtype=int), *np.zeros((4, 0)))
        sides, j = np.arange(2 * clock.steps), len(model.path)
        sides = sides if method.reads_time or method.reads_control else np.r_[0, sides[1::2]]
        lower, upper = np.tile(model.path.lower, len(sides)), np.tile(model.path.upper, len(sides))
        fixed, ticks = np.flatnonzero(~model.steered_at_start), (sides + 1) // 2
        lower[fixed], upper[fixed] = -np.inf, np.inf
        shares = np.convolve(clock.lengths, [0.5, 0.5])[ticks] / np.bincount(ticks)[ticks] / clock.horizon
        return cls(sides, lower, upper, shares.repeat(j), np.zeros(len(lower)))

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def columns(self) -> int:
        """j."""
        return len(self) // max(len(self.sides), 1)

    @property
    def ticks(self) -> Array:
        """`(sides,)`: the index in `times` of each side."""
        return (self.sides + 1) // 2

    def by_side(self, values: Array) -> Array:
        """`(sides, j, ...)` from `(rows, ...)`."""
        return values.reshape(len(self.sides), self.columns, *values.shape[1:])

    def gaps(self, values: Array) -> Array:
        """How far the rows' `values` are from their bounds, as far as the penalty heeds that."""
        assert self.penalty is not None
        return np.clip(-self.multiplier / self.penalty, values - self.upper, values - self.lower)

    def prices(self, values: Array) -> Array:
        """The slope of the charge in each row, which is the next estimate of its multiplier."""
        assert self.penalty is not None
        above, below = (self.multiplier + self.penalty * (values - end) for end in (self.upper, self.lower))
        return np.maximum(above, 0) + np.minimum(below, 0)

    def _charge(self, values: Array) -> float:
        gaps = self.gaps(values)
        return float(gaps @ (self.multiplier + self.penalty * gaps / 2))

    def _worse(self, values: Array, lower: Array, upper: Array) -> Array:
        """`(steps + 1, j)`: at each time, the row that is nearer to its bounds `(j,)`, or farther beyond them."""
        rows, ticks = self.by_side(np.arange(len(self))), np.arange(self.ticks[-1] + 1)
        first, last = rows[self.ticks.searchsorted(ticks)], rows[self.ticks.searchsorted(ticks, "right") - 1]
        before, after = (np.maximum(values[own] - upper, lower - values[own]) for own in (first, last))
        return np.where(after > before, last, first)

    def _masses(self, multiplier: Array) -> Array:
        """`(steps + 1, j)`: the sums at each time."""
        return np.add.reduceat(self.by_side(multiplier), np.flatnonzero(np.diff(self.ticks, prepend=-1)))

    def _spread(self, masses: Array, old: Array, new: Array) -> Array:
        """A multiplier for these rows, at the times `new`, from its `masses` `(any, j)` at the times `old`."""
        if masses.shape[1] != self.columns or not len(self):
            return np.zeros(len(self))
        sums = np.vstack([0 * masses[0], masses.cumsum(axis=0)])
        given, wanted = (np.r_[0, times[1:] + times[:-1], 2 * times[-1]] / times[-1] for times in (old, new))
        moved = np.diff([np.interp(wanted, given, column) for column in sums.T]).T
        found = (moved[self.ticks] / np.bincount(self.ticks)[self.ticks, None]).ravel()
        return found * np.isfinite(np.where(found > 0, self.upper, self.lower))


def prices_on(clock: Clock, model: Model, prices: Array, old: Clock) -> Array:
    """Multipliers `(k + rows,)` for another grid."""
    if clock is old or not len(model.path):
        return prices
    masses = PathRows._of(model, old)._masses(prices[model.k :])
    return np.r_[prices[: model.k], PathRows._of(model, clock)._spread(masses, old.times, clock.times)]
