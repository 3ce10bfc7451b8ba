"""Read one long series as values at times that should be evenly spaced, for `_cutting.py`.

Dates are read on the local clock, so that a stage keeps its hour of the day when the clocks change. Months and working
days differ in length, so each has a *calendar* that counts in its own unit.
"""

import datetime
import enum
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.arguments import is_real
from socpkit._core.errors import OptionError, ProblemError
from socpkit._core.types import Array
from socpkit._tables.table import Table
from socpkit._tables.units import SECONDS_PER_UNIT
from socpkit.problems._scenario_input import as_floats, is_pandas, label_text

DAY = SECONDS_PER_UNIT["d"]
_SHORTEST_MONTH = 28 * DAY
_EPOCH = np.datetime64("1970-01-01T00:00:00", "ms")
_FIRST_DAY = np.datetime64("1970-01-01")
_SECOND = np.timedelta64(1, "s")


class Calendar(enum.Enum):
    """What the times of a series count. Those of dates count from 1970."""

    NUMBERS = "rows or units of time"
    SECONDS = "seconds"
    WORKING_DAYS = "working days"
    MONTHS = "months"

    def times_of(self, dates: Array) -> Array:
        """Return the times of some NumPy dates."""
        if self is Calendar.MONTHS:
            return dates.astype("datetime64[M]").astype(float)
        if self is Calendar.WORKING_DAYS:
            return np.busday_count(_FIRST_DAY, dates.astype("datetime64[D]")).astype(float)
        return np.asarray((dates - _EPOCH) / _SECOND)

    def labels_of(self, times: Array) -> Array:
        """Return the dates of some times, or numbers if there are no dates."""
        if self is Calendar.NUMBERS:
            return times.astype(int) if (times % 1 == 0).all() else times
        if self is Calendar.MONTHS:
            dates = times.astype(int).astype("datetime64[M]")
        elif self is Calendar.WORKING_DAYS:
            dates = np.busday_offset(_FIRST_DAY, times.astype(int))
        else:
            dates = _EPOCH + np.round(1000 * times).astype("timedelta64[ms]")
        return dates.astype("datetime64[s]")

    def time_text(self, time: float) -> str:
        """Return one time for a message."""
        label = label_text(self.labels_of(np.array([time]))[0])
        return f"row or time {label}" if self is Calendar.NUMBERS else label

    def length_text(self, length: float) -> str:
        """Return a length of time for a message."""
        if self is Calendar.SECONDS:
            return f"{length / DAY:g} day(s)" if length >= DAY else f"{length / 60:g} minute(s)"
        return f"{length:g} {self.value}"


class TimeSeries(NamedTuple):
    """The `values` `(rows, d)` at some `times` `(rows,)`, with the names of the d columns if they have any."""

    times: Array
    values: Array
    calendar: Calendar = Calendar.NUMBERS
    zone: datetime.tzinfo | None = None
    column_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Any) -> "TimeSeries":
        """Read a pandas series or frame, a `Table` or an array."""
        values = as_floats(given.values if isinstance(given, Table) else given, "The series")
        if values.ndim not in (1, 2) or values.size == 0:
            raise ProblemError(f"from_series needs values of shape (rows,) or (rows, d), not {values.shape}.")
        values = values.reshape(len(values), -1)
        if isinstance(given, Table):
            return _from_table(given, values)
        if not is_pandas(given):
            return cls(np.arange(len(values), dtype=float), values)
        names = tuple(map(str, given.columns)) if given.ndim == 2 else ()
        return _from_index(given.index, values)._replace(column_names=names)

    def time_of_start(self, start: Any) -> float:
        """Return the user's `start` as one of this series' times."""
        if self.calendar is Calendar.NUMBERS:
            if not is_real(start):
                raise OptionError(f"The series has no dates, so start must be a number, not {start!r}.")
            return float(start)
        try:
            date = datetime.datetime.fromisoformat(str(start))
        except ValueError:
            raise OptionError(f'start must be a date, as in "2026-01-05 06:00", not {start!r}.') from None
        if date.tzinfo is not None:
            if self.zone is None:
                raise OptionError(f"The series has no time zone, so leave the offset out of start = {start!r}.")
            date = date.astimezone(self.zone)
        return float(self.calendar.times_of(_on_own_clock([date]))[0])


def _on_own_clock(dates: list[datetime.datetime]) -> Array:
    return np.array([date.replace(tzinfo=None) for date in dates], dtype="datetime64[ms]")


def _from_index(index: Any, values: Array) -> TimeSeries:
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if index.nlevels > 1 or index.dtype.kind not in "iufmM":
        raise ProblemError(
            f"The series is labelled with {index[0]!r:.60}, which is neither a number nor one of pandas's dates. Give "
            f"it one index by pandas.to_datetime, read the file with Table.from_csv, or pass its bare values."
        )
    if index.hasnans:
        raise ProblemError("The index of the series has a missing date. Drop that row.")
    if index.dtype.kind == "M":
        return _from_dates(index.tz_localize(None).to_numpy(), values, index.tz)
    # Rows that were dropped leave their numbers out, which shows the gap.
    return TimeSeries(index.to_numpy() / _SECOND if index.dtype.kind == "m" else index.to_numpy(dtype=float), values)


def _from_table(table: Table, values: Array) -> TimeSeries:
    if table.origin is None or table.unit is None:
        return TimeSeries(table.times, values)
    elapsed = np.round(table.times * SECONDS_PER_UNIT[table.unit], 3)
    zone = table._rows.zone
    if zone is not None and table.origin.tzinfo is not None:
        instants = (table.origin.timestamp() + elapsed).tolist()
        return _from_dates(_on_own_clock([datetime.datetime.fromtimestamp(at, zone) for at in instants]), values, zone)
    if table._rows.offsets_vary:
        raise ProblemError(
            "The table's clocks change, and it names no time zone, so its days would begin at the wrong hour. Read it "
            'with a zone, as in zone="Europe/Berlin", or with zone="UTC" for days that all have 24 hours.'
        )
    dates = _on_own_clock([table.origin]) + np.round(1000 * elapsed).astype("timedelta64[ms]")
    return _from_dates(dates, values, table.origin.tzinfo)


def _from_dates(dates: Array, values: Array, zone: datetime.tzinfo | None) -> TimeSeries:
    """Return a series in the calendar that its dates keep to."""
    steps = np.diff(np.unique(Calendar.SECONDS.times_of(dates)))
    calendar = Calendar.SECONDS
    if len(steps) and np.median(steps) >= _SHORTEST_MONTH and np.ptp(steps) > 0:
        calendar = Calendar.MONTHS
    elif len(steps) and np.median(steps) == DAY and np.is_busday(dates.astype("datetime64[D]")).all():
        calendar = Calendar.WORKING_DAYS
    return TimeSeries(calendar.times_of(dates), values, calendar, zone)
