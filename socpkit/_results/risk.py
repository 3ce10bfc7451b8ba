"""What a solution keeps of its path constraints and its tails, and how it words them."""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._results.report import Cell
from socpkit._storage.tags import saved
from socpkit.measures import Measure, Quantile
from socpkit.measures._base import terms
from socpkit.problems._settings import Bounds

_MOST_SPANS = 4  # that a report lists
_BINS, _UNSEEN = 60, 5e-4  # of a histogram, and the share of the paths that it leaves out at either end


@saved("along_path")
@attrs.frozen(eq=False)
class AlongPath:
    """The j path constraints. Each array is `(steps + 1, j)`."""

    bounds: Bounds
    values: Array
    multiplier: Array
    binds: Array  # a chance that is 0 or 1 can bind, and yet have no price

    @property
    def _consistent(self) -> bool:
        shape = (len(self.values), len(self.bounds))
        return self.values.shape == self.multiplier.shape == self.binds.shape == shape and self.binds.dtype == bool

    def worst(self) -> Array:
        """`(j,)`: each at its worst time."""
        return self.values[worst_ticks(self.bounds, self.values), range(len(self.bounds))]

    def by_tightness(self) -> list[int]:
        """Those that bind, and then the others by their least slack against how far they move."""
        slack = self.bounds.slack(self.worst())
        with np.errstate(all="ignore"):
            return np.lexsort([slack / np.ptp(self.values, axis=0), ~self.binds.any(axis=0)]).tolist()

    def rows(self, times: Array) -> list[tuple[Cell, ...]]:
        """For a report's table: each at its worst time, with the whole mass of its multiplier."""
        found: list[tuple[Cell, ...]] = []
        slacks = self.bounds.slack(self.values)
        for at, tick in enumerate(worst_ticks(self.bounds, self.values, self.multiplier)):
            name, value = f"{self.bounds.names[at]}, at t = {times[tick]:.4g}", self.values[tick, at]
            slack = written_slack(slacks[tick, at], value, np.ptp(self.values[:, at]))
            found.append((name, value, self.bounds.text(at), slack, self.multiplier[:, at].sum()))
        return found

    def lines(self, times: Array) -> list[str]:
        free = np.greater(self.binds.any(axis=0), self.multiplier.any(axis=0))
        sure = ": there its outcome is zero on every path, so more of a chance would buy nothing"
        return [
            f"{name} {_where(times, self.binds[:, at])}{sure * bool(free[at])}."
            for at, name in enumerate(self.bounds.names)
        ]


def written_slack(slack: float, value: float, swing: float = 0.0) -> str:
    """Zero for rounding, and for what a solver's tolerance leaves of a path constraint, lest they read as a breach."""
    return f"{0 if abs(slack) <= 1e-9 * abs(value) + 1e-5 * swing else slack:.3g}"


def worst_ticks(bounds: Bounds, values: Array, multiplier: Array | None = None) -> list[int]:
    """For each column, the time of least slack. Of several that bind, the dearest."""
    slack = bounds.slack(values)
    if multiplier is None:
        return slack.argmin(axis=0).tolist()
    level = slack <= slack.min(axis=0) + 1e-4 * np.ptp(values, axis=0)
    dearest = np.where(level, np.abs(multiplier), 0)
    return np.where(dearest.any(axis=0), dearest.argmax(axis=0), slack.argmin(axis=0)).tolist()


def _where(times: Array, binds: Array) -> str:
    starts, stops = np.flatnonzero(np.diff(np.r_[0, binds, 0])).reshape(-1, 2).T
    spans = [
        f"at t = {first:.4g}" if first == last else f"from t = {first:.4g} to {last:.4g}"
        for first, last in zip(times[starts], times[stops - 1], strict=True)
    ]
    if len(spans) > _MOST_SPANS:
        first, last = times[binds][[0, -1]]
        return f"binds at {binds.sum():,} times, in {len(spans):,} spells between t = {first:.4g} and {last:.4g}"
    return f"binds {', '.join(spans)}" if spans else "never binds"


@saved("tail")
@attrs.frozen(eq=False)
class Tail:
    """The outcomes of which a tail is measured, as a histogram."""

    name: str
    measure: str
    value: float
    threshold: float | None  # at which the tail begins
    edges: Array  # (bins + 1,)
    shares: Array  # (bins,)
    is_lower: bool  # whether it lies below its threshold

    @classmethod
    def of(cls, name: str, measure: Measure, value: float, outcomes: Array) -> "Tail":
        low, high = np.quantile(outcomes, [_UNSEEN, 1 - _UNSEEN])
        pad = 0.0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
        counts, edges = np.histogram(outcomes, _BINS, (low - pad, high + pad))
        first = next((part for _, part in terms(measure) if part._tail_start(outcomes) is not None), measure)
        is_lower = isinstance(first, Quantile) and first.level < 0.5
        return cls(name, repr(measure), value, first._tail_start(outcomes), edges, counts / len(outcomes), is_lower)

    @property
    def _consistent(self) -> bool:
        return self.shares.ndim == 1 and self.shares.size > 0 and self.edges.shape == (len(self.shares) + 1,)
