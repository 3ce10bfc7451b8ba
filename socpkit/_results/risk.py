"""What a solution keeps of its path constraints and of its tails, and how its report words them.

The driver of a solve builds an `AlongPath` and the `Tail`s from its last paths. They are saved with the solution, so
that it can be printed and drawn without its problem.

There are j path constraints, and each has a value and a multiplier at every time of the grid. A *tick* is an index into
those times. The multiplier is a measure in time, so only its sum over the ticks is independent of the grid. Reports
show that sum.
"""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._results.report import Cell, error_text
from socpkit._storage.tags import saved
from socpkit.measures import Measure, Quantile
from socpkit.measures._base import terms
from socpkit.problems._settings import Bounds


class RiskSummaryTuning(NamedTuple):
    """How much detail the summaries keep, and what they take for zero.

    Attributes
    ----------
    most_intervals : int
        A report lists up to this many intervals on which a constraint binds, and counts any more.
    rounding : float
        The relative difference that is put down to rounding.
    shown_error : float
        A standard error is shown if it exceeds this share of its value, which has six digits.
    solver_slack : float
        The slack that a solver's tolerance may leave, as a share of the constraint's range over time.
    tied_slack : float
        Times whose slacks differ by less than this share of that range are equally tight.
    bins : int
        The bins of a histogram: enough to show a tail of a few percent.
    trimmed : float
        The share of the paths that a histogram leaves out at either end, so that outliers do not squeeze it.
    point_padding : float
        The half-width of a histogram of equal outcomes, relative to their value.
    """

    most_intervals: int = 4
    rounding: float = 1e-9
    shown_error: float = 1e-6
    solver_slack: float = 1e-5
    tied_slack: float = 1e-4
    bins: int = 60
    trimmed: float = 5e-4
    point_padding: float = 0.05


TUNING = RiskSummaryTuning()


@saved("along_path")
@attrs.frozen(eq=False)
class AlongPath:
    """The path constraints of a solution, at each of its times.

    Attributes
    ----------
    bounds : Bounds
        Their names and their bounds.
    values, multiplier : ndarray, shape (steps + 1, j)
        Their values and their multipliers.
    binds : ndarray of bool, shape (steps + 1, j)
        Where each is active. The multiplier does not tell, since a chance of 0 or 1 can bind with a multiplier of zero.
    multiplier_error : ndarray of shape (j,), or None
        The standard error of each multiplier's sum over time, if it is known.
    """

    bounds: Bounds
    values: Array
    multiplier: Array
    binds: Array
    multiplier_error: Array | None = None

    @property
    def _consistent(self) -> bool:
        """Whether the shapes agree, which the reader of files asks."""
        shape = (len(self.values), len(self.bounds))
        if self.multiplier_error is not None and self.multiplier_error.shape != shape[1:]:
            return False
        return self.values.shape == self.multiplier.shape == self.binds.shape == shape and self.binds.dtype == bool

    def sum_errors(self) -> Array:
        """Return the standard error of each multiplier's sum over time, `(j,)`, which is NaN if it is not known."""
        return np.full(len(self.bounds), np.nan) if self.multiplier_error is None else self.multiplier_error

    def worst(self) -> Array:
        """Return each constraint's value at its time of least slack, `(j,)`."""
        return self.values[worst_ticks(self.bounds, self.values), range(len(self.bounds))]

    def by_tightness(self) -> list[int]:
        """Return the columns that bind and then the others, each in order of least slack relative to their range."""
        slack = self.bounds.slack(self.worst())
        never_binds = ~self.binds.any(axis=0)
        with np.errstate(all="ignore"):
            relative_slack = slack / np.ptp(self.values, axis=0)
        return np.lexsort([relative_slack, never_binds]).tolist()

    def report_rows(self, times: Array) -> list[tuple[Cell, ...]]:
        """Return each constraint's name, value, bound and slack at its worst time, and its summed multiplier."""
        rows: list[tuple[Cell, ...]] = []
        slacks = self.bounds.slack(self.values)
        errors = self.sum_errors()
        for column, tick in enumerate(worst_ticks(self.bounds, self.values, self.multiplier)):
            name = f"{self.bounds.names[column]}, at t = {times[tick]:.4g}"
            value = self.values[tick, column]
            slack = slack_text(slacks[tick, column], value, np.ptp(self.values[:, column]))
            multiplier = cell_with_error(self.multiplier[:, column].sum(), errors[column])
            rows.append((name, value, self.bounds.text(column), slack, multiplier))
        return rows

    def report_lines(self, times: Array) -> list[str]:
        """Return a sentence for each constraint, which says when it binds."""
        lines = []
        for column, name in enumerate(self.bounds.names):
            binds = self.binds[:, column]
            line = f"{name} {_binding_times_text(times, binds)}"
            if binds.any() and not self.multiplier[:, column].any():
                line += ": there its outcome is zero on every path, so more of a chance would buy nothing"
            lines.append(f"{line}.")
        return lines


def slack_text(slack: float, value: float, value_range: float = 0.0) -> str:
    """Return a constraint's slack as text. A negligible one is written as 0, so that it does not read as a breach.

    `value_range` is how far a path constraint moves over time.
    """
    negligible = TUNING.rounding * abs(value) + TUNING.solver_slack * value_range
    return "0" if abs(slack) <= negligible else f"{slack:.3g}"


def cell_with_error(value: float, error: float) -> Cell:
    """Return a value with its standard error, or alone if that is zero, only rounding, or not known."""
    if not error > TUNING.shown_error * abs(value):
        return value
    return f"{value + 0:.6g} ± {error_text(error)}"  # Adding zero turns -0.0 into 0.0.


def worst_ticks(bounds: Bounds, values: Array, multiplier: Array | None = None) -> list[int]:
    """Return the row of least slack in each column of `values`, which is `(times, j)`.

    With a `multiplier` of the same shape, a tie goes to the row where that is largest in size.
    """
    slack = bounds.slack(values)
    tightest = slack.argmin(axis=0)
    if multiplier is None:
        return tightest.tolist()
    is_tied = slack <= slack.min(axis=0) + TUNING.tied_slack * np.ptp(values, axis=0)
    tied_multipliers = np.where(is_tied, np.abs(multiplier), 0)
    return np.where(tied_multipliers.any(axis=0), tied_multipliers.argmax(axis=0), tightest).tolist()


def _binding_times_text(times: Array, binds: Array) -> str:
    """Return a phrase such as "binds from t = 0.2 to 0.5, at t = 1", from a flag for each time."""
    switches = np.flatnonzero(np.diff(np.concatenate([[0], binds, [0]])))
    starts = times[switches[0::2]]
    ends = times[switches[1::2] - 1]
    if len(starts) == 0:
        return "never binds"
    if len(starts) > TUNING.most_intervals:
        return (
            f"binds at {binds.sum():,} times, in {len(starts):,} spells between t = {starts[0]:.4g} and {ends[-1]:.4g}"
        )
    intervals = [
        f"at t = {start:.4g}" if start == end else f"from t = {start:.4g} to {end:.4g}"
        for start, end in zip(starts, ends, strict=True)
    ]
    return f"binds {', '.join(intervals)}"


@saved("tail")
@attrs.frozen(eq=False)
class Tail:
    """A histogram of the outcomes behind a measure that rests on a tail, such as CVaR.

    Attributes
    ----------
    name : str
        That of the cost or the constraint. A path constraint's ends in its worst time, as in ", at t = 0.5".
    measure : str
        The measure's `repr`.
    value : float
        The measure's value.
    threshold : float or None
        The outcome at which the tail begins, if the measure has one.
    edges : ndarray, shape (bins + 1,)
        The edges of the bins.
    shares : ndarray, shape (bins,)
        The share of the paths in each bin.
    is_lower : bool
        Whether the tail lies below its threshold.
    """

    name: str
    measure: str
    value: float
    threshold: float | None
    edges: Array
    shares: Array
    is_lower: bool

    @classmethod
    def of(cls, name: str, measure: Measure, value: float, outcomes: Array) -> "Tail":
        """Return the histogram of equally likely `outcomes`, `(paths,)`."""
        counts, edges = np.histogram(outcomes, TUNING.bins, _histogram_range(outcomes))

        # A sum of measures is shown with the threshold of the first term that has one.
        terms_with_tails = (term for _, term in terms(measure) if term._tail_start(outcomes) is not None)
        term = next(terms_with_tails, measure)
        is_lower = isinstance(term, Quantile) and term.level < 0.5
        return cls(name, repr(measure), value, term._tail_start(outcomes), edges, counts / len(outcomes), is_lower)

    @property
    def _consistent(self) -> bool:
        """Whether the shapes agree, which the reader of files asks."""
        return self.shares.ndim == 1 and self.shares.size > 0 and self.edges.shape == (len(self.shares) + 1,)


def _histogram_range(outcomes: Array) -> tuple[float, float]:
    """Return an interval that holds nearly all the outcomes, and has some width even if they are all equal."""
    low, high = np.quantile(outcomes, [TUNING.trimmed, 1 - TUNING.trimmed])
    if high - low > TUNING.rounding * abs(high):
        return low, high
    padding = TUNING.point_padding * abs(high)
    if padding == 0:
        padding = 1.0
    return low - padding, high + padding
