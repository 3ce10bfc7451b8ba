"""Times that are given as a date and the number of a period within that day.

Electricity markets number the half hours or quarter hours of each local day from 1. With periods of length L, which is
the option `periods`, number p starts (p - 1) L after midnight. That is time that has passed, whatever the clocks show,
so a day on which they change has 46 or 50 half hours. All the rows of a day therefore get the offset from UTC that its
midnight has.

Without that option such numbers would be read as hours, so `check_not_period_numbers` refuses those that look like it.
"""

import datetime
import re

import numpy as np

from socpkit._core.types import Array
from socpkit._tables.cells.headings import names_a_period
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.timestamps.any_column import read_times
from socpkit._tables.timestamps.end_signs import ADVICE_ON_LABEL
from socpkit._tables.timestamps.joining import count_date_columns, join_time_columns
from socpkit._tables.timestamps.record import TimeForm, Timestamps, check_within_calendar
from socpkit._tables.timestamps.typical_year import move_typical_year
from socpkit._tables.timestamps.zones import offsets_around
from socpkit._tables.units import DAY, HOUR, MICROSECOND

_PERIOD_NUMBER = re.compile(r"(?:HE?|S?P)? ?(\d{1,5})(?:[.,]0+)?")  # 1, 1.0, H1, HE01 or SP1
# For each usual length, the number of periods in the day when the clocks go back.
_MOST_PERIODS_IN_A_DAY = {"1h": 25, "30min": 50, "15min": 100, "5min": 300}


def read_period_starts(columns: list[Column], period: datetime.timedelta, options: Options) -> Timestamps:
    """Return the start of each row. The last column numbers the periods, and any others give the date."""
    *date_columns, number_column = columns
    length = period // MICROSECOND
    elapsed = (_read_period_numbers(number_column) - 1) * length
    if not date_columns:
        return Timestamps(TimeForm.DURATION, elapsed, are_starts=True)

    date_column = join_time_columns(date_columns, options)
    midnights = _read_plain_dates(date_column, options)
    # A day whose midnight is skipped or repeated begins with the offset of the day before.
    offsets, _ = offsets_around(midnights, options.zone)
    next_day_offsets, _ = offsets_around(midnights + DAY, options.zone)
    day_lengths = DAY + offsets - next_day_offsets

    is_past_end = elapsed >= day_lengths
    if is_past_end.any():
        index = int(is_past_end.argmax())
        if options.zone is None:
            cure = "Check periods=, or if the clocks change, pass zone=."
        else:
            cure = (
                'Check periods= and zone=. If the numbers skip with the clocks, pass label="end" instead of periods=.'
            )
        complaint = f"is past the last of the {day_lengths[index] // length} periods of {date_column.quoted(index)}."
        raise number_column.error_at(index, f"{complaint} {cure}")
    if options.zone is None:
        _check_no_short_day(midnights, elapsed + length, number_column)
        return Timestamps(TimeForm.DATE, midnights + elapsed, are_starts=True)
    return Timestamps(TimeForm.DATE, midnights + elapsed, offsets, are_starts=True)


def check_not_period_numbers(columns: list[Column], options: Options) -> None:
    """Raise if a date is followed by one column of whole numbers that more likely count periods than hours."""
    is_date_and_one_more = len(columns) > 1 and len(columns) == count_date_columns(columns) + 1
    if options.label is not None or not is_date_and_one_more:
        return
    column = columns[-1]
    cells = set(column.cells)
    if not all(cell.isdecimal() and len(cell) <= len("300") for cell in cells):
        return
    numbers = {int(cell) for cell in cells}
    fitting_lengths = [length for length, most in _MOST_PERIODS_IN_A_DAY.items() if max(numbers) <= most]
    if not fitting_lengths or 0 in numbers:
        return

    counts_from_one = options.kind == "step" and 1 in numbers and 2 in numbers
    if counts_from_one or names_a_period(column.name):
        cure = f'If so, pass their length, as in periods="{fitting_lengths[0]}". Otherwise it is read as an hour.'
        raise column.error_at(0, f"may number the periods of its day from 1. {cure} {ADVICE_ON_LABEL}")


def _read_period_numbers(column: Column) -> Array:
    """Return the whole numbers `(rows,)` in a column, which are at least 1."""
    number_of_cell = {}
    for cell in dict.fromkeys(column.cells):
        match = _PERIOD_NUMBER.fullmatch(cell)
        if match is None or int(match[1]) == 0:
            cure = "Correct it, or leave out periods=."
            raise column.error_at_text(cell, f"is not the number of a period, from 1. {cure}")
        number_of_cell[cell] = int(match[1])
    return np.array([number_of_cell[cell] for cell in column.cells])


def _read_plain_dates(column: Column, options: Options) -> Array:
    """Return the midnights `(rows,)` of a column of dates, or raise if it has clock times or no dates."""
    stamps = move_typical_year(read_times(column, options), column, options)
    has_clock_time = stamps.wall_times % DAY != 0
    if stamps.form is not TimeForm.DATE or has_clock_time.any():
        cure = "With periods=, give time= the date and then the period's number."
        raise column.error_at_first(has_clock_time, f"is not a plain date. {cure}")
    check_within_calendar(stamps.wall_times, column)
    return stamps.wall_times


def _check_no_short_day(midnights: Array, period_ends: Array, column: Column) -> None:
    """Raise if a day other than the last has just 23 hours. `period_ends` `(rows,)` count from each row's midnight.

    That is a sign that the clocks went forward. Without a zone, its periods would be an hour early against the next
    day's.
    """
    full_days = midnights[period_ends > DAY - HOUR]
    ends_short_day = (period_ends == DAY - HOUR) & ~np.isin(midnights, full_days) & (midnights < midnights.max())
    if ends_short_day.any():
        cure = 'If the clocks went forward, name the time zone, as in zone="Europe/London". If not, pass zone="UTC".'
        raise column.error_at_first(ends_short_day, f"ends its day an hour early. {cure}")
