"""Cut one long series into histories of equal length, for `Scenarios.from_series`.

Each value gets a *slot*, which counts the steps from the start. A history is a run of slots, and is complete if each of
them holds exactly one value.
"""

from typing import Any, NamedTuple

import numpy as np

from socpkit._core.arguments import choice, whole_number
from socpkit._core.errors import OptionError, ProblemError, warn
from socpkit._core.types import Array
from socpkit.problems._calendars import DAY, Calendar, TimeSeries
from socpkit.problems._scenario_input import ShockTable, is_pandas

_SLOT_TOLERANCE = 1e-3  # of a step, by which rounding may move a time
_MOST_SLOTS_PER_ROW = 1000  # Beyond this, a wrong date has stretched the series.
_YEAR_LENGTHS = (364 * DAY, 365 * DAY)  # A history of 52 weeks or of 365 days stands for a year.
_USUAL_DROPS = 2  # One at each end, or for each change of the clocks, is no surprise.
_USUAL_DROPPED_SHARE = 0.1


class _TimeGrid(NamedTuple):
    """The time of the first slot, and the `step` between two of them, in a series' own calendar."""

    first: float
    step: float


def cut_into_histories(given: Any, stages: int, start: Any, incomplete: str) -> ShockTable:
    """Return the histories. The arguments are those of `from_series`."""
    stages = whole_number("stages", stages)
    choice("incomplete", incomplete, ("error", "drop"))
    series = TimeSeries.of(given)
    calendar = series.calendar
    step = float(np.median(np.diff(np.unique(series.times)))) if np.ptp(series.times) else 1.0
    slots = _TimeGrid(_first_time(series, step * stages) if start is None else series.time_of_start(start), step)
    slot_of_row = _slot_of_each_row(series, slots)

    first_slots = _first_slots(calendar, slots, stages, int(slot_of_row.max()))
    by_history = first_slots[:, None] + np.arange(stages)
    is_kept = slot_of_row >= 0
    counts = np.bincount(slot_of_row[is_kept], minlength=by_history.max() + 1)
    values = np.full((len(counts), series.values.shape[1]), np.nan)
    values[slot_of_row[is_kept]] = series.values[is_kept]
    is_faulty = ((counts != 1) | ~np.isfinite(values).all(axis=1))[by_history]
    is_complete = ~is_faulty.any(axis=1)

    dropped = int(np.count_nonzero(~is_complete))
    if dropped:
        slot = by_history[is_faulty][0]
        summary = (
            f"The series has {'two values' if counts[slot] > 1 else 'no value'} at "
            f"{calendar.time_text(slots.first + slot * step)}, which leaves a gap in its history. {dropped:,} of the "
            f"{len(by_history):,} histories are incomplete, where each is {stages:,} stages of "
            f"{calendar.length_text(step)}."
        )
        _raise_or_warn_of_gaps(summary, dropped, len(by_history), may_drop=incomplete == "drop")

    labels = calendar.labels_of(slots.first + step * first_slots[is_complete])
    if is_pandas(given) and calendar is not Calendar.NUMBERS:
        import pandas  # The user has it, since they gave us one of its objects.

        labels = pandas.DatetimeIndex(labels)
    return ShockTable(values[by_history[is_complete]], labels, series.column_names)


def _raise_or_warn_of_gaps(summary: str, dropped: int, histories: int, may_drop: bool) -> None:
    """Raise an error, or if the incomplete histories may be dropped, warn that they are suspiciously many."""
    are_many = dropped > max(_USUAL_DROPS, _USUAL_DROPPED_SHARE * histories)
    other_cure = "Resample it to one step, or if it skips nights or holidays, pass its bare values to cut it by rows."
    if dropped == histories:
        raise ProblemError(f"{summary} Check stages and start. {other_cure}")
    if not may_drop:
        cure = 'Pass incomplete="drop" to leave those out, fill the gaps first, or say when one begins with start.'
        raise ProblemError(f"{summary} {cure} {other_cure if are_many else ''}".strip())
    if are_many:
        warn(f"{summary} So many were dropped that the series may not be cut as you meant. {other_cure}", UserWarning)


def _first_time(series: TimeSeries, length: float) -> float:
    """Return when the first history begins by default, given how long one lasts."""
    earliest = float(series.times.min())
    if series.calendar is not Calendar.SECONDS or length % DAY != 0:
        return earliest
    first_midnight = earliest - earliest % DAY
    earliest_time_of_day = float((series.times % DAY).min())
    return first_midnight + earliest_time_of_day


def _slot_of_each_row(series: TimeSeries, slots: _TimeGrid) -> Array:
    """Return the slots `(rows,)`, which are negative before the start."""
    positions = (series.times - slots.first) / slots.step
    rounded = np.round(positions).astype(int)
    is_uneven = np.abs(positions - rounded) > _SLOT_TOLERANCE
    if is_uneven.any() or rounded.max() > _MOST_SLOTS_PER_ROW * len(rounded):
        calendar = series.calendar
        odd = series.times[is_uneven.argmax() if is_uneven.any() else rounded.argmax()]
        raise ProblemError(
            f"The series is not evenly spaced by {calendar.length_text(slots.step)} from "
            f"{calendar.time_text(slots.first)}, as at {calendar.time_text(odd)}. Resample it, pass one of its times "
            f"as start, or pass its bare values to cut it by rows."
        )
    if rounded.max() < 0:
        raise OptionError("start is after the last value of the series. Pass an earlier one.")
    return rounded


def _first_slots(calendar: Calendar, slots: _TimeGrid, stages: int, last_slot: int) -> Array:
    """Return the first slot of each history. A year begins on its anniversary, or the seasons would drift."""
    if calendar is not Calendar.SECONDS or stages * slots.step not in _YEAR_LENGTHS:
        return np.arange(0, last_slot + 1, stages)
    first_date = calendar.labels_of(np.array([slots.first]))
    first_month = first_date.astype("datetime64[M]")
    years = np.arange(last_slot // stages + 1)
    anniversaries = (first_month + 12 * years) + (first_date - first_month)
    first_slots = np.round((calendar.times_of(anniversaries) - slots.first) / slots.step).astype(int)
    return np.asarray(first_slots[first_slots <= last_slot])
