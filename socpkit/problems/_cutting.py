"""Cut one long series into histories of equal length, for `Scenarios.from_series`.

Each value gets a *slot*, which counts the steps from the start. History i has the slots from i times the stages on, and
is complete if each of them holds exactly one value. Dates are read on the local clock, so that a stage keeps its hour
of the day when the clocks change.
"""

import datetime
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.arguments import choice, is_real, whole_number
from socpkit._core.errors import OptionError, ProblemError
from socpkit._core.types import Array
from socpkit._tables.table import Table
from socpkit._tables.units import SECONDS_PER_UNIT
from socpkit.problems._scenario_input import as_floats, is_pandas, label_text

_DAY = SECONDS_PER_UNIT["d"]
_SHORTEST_MONTH = 28 * _DAY
_EPOCH = np.datetime64("1970-01-01T00:00:00", "ms")
_SECOND = np.timedelta64(1, "s")
_SLOT_TOLERANCE = 1e-3  # of a step, by which rounding may move a time
_MOST_SLOTS_PER_ROW = 1000  # Beyond this, a wrong date has stretched the series.


class _Series(NamedTuple):
    """The `values` `(rows, d)` at some `times`, which for dates are seconds since 1970 on the local clock."""

    times: Array
    values: Array
    is_dated: bool
    row_dates: Array | None = None  # If there are any, the times only count the rows.


def cut_into_histories(given: Any, stages: int, start: Any, incomplete: str) -> tuple[Array, Any]:
    """Return the shocks `(histories, stages, d)` and their labels. The arguments are those of `from_series`."""
    stages = whole_number("stages", stages)
    choice("incomplete", incomplete, ("error", "drop"))
    series = _read_series(given)
    step = float(np.median(np.diff(np.unique(series.times)))) if np.ptp(series.times) else 1.0
    first = _first_time(series, start, step * stages)

    positions = (series.times - first) / step
    slots = np.round(positions).astype(int)
    is_uneven = np.abs(positions - slots) > _SLOT_TOLERANCE
    if is_uneven.any() or slots.max() > _MOST_SLOTS_PER_ROW * len(slots):
        odd = series.times[is_uneven.argmax() if is_uneven.any() else slots.argmax()]
        raise ProblemError(
            f"The series is not evenly spaced from {_time_text(series, first)}, as at {_time_text(series, odd)}. "
            f"Resample it, pass start, or pass its bare values to cut it by rows."
        )
    if slots.max() < 0:
        raise OptionError(f"start = {start!r} is after the last value of the series. Pass an earlier one.")

    is_kept = slots >= 0
    histories = slots.max() // stages + 1
    values = np.full((histories * stages, series.values.shape[1]), np.nan)
    values[slots[is_kept]] = series.values[is_kept]
    counts = np.bincount(slots[is_kept], minlength=len(values))
    is_faulty = ((counts != 1) | ~np.isfinite(values).all(axis=1)).reshape(histories, stages)
    is_complete = ~is_faulty.any(axis=1)
    if not is_complete.any() or (incomplete == "error" and not is_complete.all()):
        slot = int(is_faulty.argmax())
        fault = "two values" if counts[slot] > 1 else "no value"
        cure = 'Pass incomplete="drop" to leave those out, fill the gaps first, or say when one begins with start.'
        raise ProblemError(
            f"The series has {fault} at {_time_text(series, first + slot * step)}, which leaves a gap in its history. "
            f"{np.count_nonzero(~is_complete):,} of the {histories:,} histories of {stages:,} stages are incomplete. "
            f"{cure if is_complete.any() else 'Pass fewer stages, or its bare values to cut it by rows.'}"
        )
    beginnings = first + step * stages * np.flatnonzero(is_complete)
    return values.reshape(histories, stages, -1)[is_complete], _labels(given, series, beginnings)


def _read_series(given: Any) -> _Series:
    values = as_floats(given.values if isinstance(given, Table) else given, "The series")
    if values.ndim not in (1, 2) or values.size == 0:
        raise ProblemError(f"from_series needs values of shape (rows,) or (rows, d), not {values.shape}.")
    values = values.reshape(len(values), -1)
    rows = np.arange(len(values), dtype=float)
    if isinstance(given, Table):
        if given.origin is None or given.unit is None:
            return _Series(given.times, values, False)
        return _dated(_local_seconds_of_table(given), values)
    if not is_pandas(given):
        return _Series(rows, values, False)

    index = given.index.to_timestamp() if hasattr(given.index, "to_timestamp") else given.index
    if not hasattr(index, "tz"):
        if isinstance(index[0], str | datetime.date):
            raise ProblemError(
                f"The series is labelled with {index[0]!r:.60}, which is not one of pandas's dates. Convert its index "
                f"with pandas.to_datetime, read the file with Table.from_csv, or pass its bare values."
            )
        # Rows that were dropped leave their numbers out, which shows the gap.
        return _Series(index.to_numpy(dtype=float) if index.dtype.kind in "iuf" else rows, values, False)
    if index.hasnans:
        raise ProblemError("The index of the series has a missing date. Drop that row.")
    return _dated((index.tz_localize(None).to_numpy() - _EPOCH) / _SECOND, values)


def _dated(seconds: Array, values: Array) -> _Series:
    """Return a series of dates. Months and working days differ in length, so an unbroken run of them counts rows."""
    dates = _dates(seconds)
    days = dates.astype("datetime64[D]")
    month_steps = np.diff(dates.astype("datetime64[M]")).astype(int)
    is_monthly = len(dates) > 1 and np.diff(seconds).min() >= _SHORTEST_MONTH and np.ptp(month_steps) == 0
    is_working_daily = np.is_busday(days).all() and (np.busday_count(days[:-1], days[1:]) == 1).all()
    if is_monthly or is_working_daily:
        return _Series(np.arange(len(values), dtype=float), values, False, dates)
    return _Series(seconds, values, True)


def _local_seconds_of_table(table: Table) -> Array:
    assert table.origin is not None and table.unit is not None
    elapsed = np.round(table.times * SECONDS_PER_UNIT[table.unit], 3)
    zone = table._options.zone
    if zone is None or table.origin.tzinfo is None:
        return _seconds(table.origin) + elapsed
    instants = table.origin.timestamp() + elapsed
    return np.array([_seconds(datetime.datetime.fromtimestamp(instant, zone)) for instant in instants.tolist()])


def _seconds(date: Any) -> float:
    """Return a date as seconds since 1970 on its own clock."""
    if isinstance(date, datetime.datetime):
        date = date.replace(tzinfo=None)
    return float((np.datetime64(date, "ms") - _EPOCH) / _SECOND)


def _first_time(series: _Series, start: Any, length: float) -> float:
    """Return when the first history begins, given how long one lasts."""
    earliest = float(series.times.min())
    if start is None:
        lasts_whole_days = series.is_dated and length % _DAY == 0
        step_divides_day = lasts_whole_days and np.ptp(series.times % _DAY) > 0
        if not step_divides_day:
            return earliest
        return float(earliest - earliest % _DAY + (series.times % _DAY).min())
    if not series.is_dated:
        if not is_real(start):
            raise OptionError(f"The series is cut by its rows or numbers, so start must be a number, not {start!r}.")
        return float(start)
    try:
        return _seconds(datetime.datetime.fromisoformat(str(start)))
    except ValueError:
        raise OptionError(f'start must be a date, as in "2026-01-05 06:00", not {start!r}.') from None


def _dates(seconds: Any) -> Any:
    return (_EPOCH + np.round(1000 * np.asarray(seconds)).astype("timedelta64[ms]")).astype("datetime64[s]")


def _time_text(series: _Series, time: float) -> str:
    return label_text(_dates(time)[()]) if series.is_dated else f"row or time {time:g}"


def _labels(given: Any, series: _Series, beginnings: Array) -> Any:
    if series.row_dates is not None:
        dates = series.row_dates[beginnings.astype(int)]
    elif series.is_dated:
        dates = _dates(beginnings)
    else:
        return beginnings.astype(int) if (beginnings % 1 == 0).all() else beginnings
    if is_pandas(given):
        import pandas  # The user has it, since they gave us one of its objects.

        return pandas.DatetimeIndex(dates)
    return dates
