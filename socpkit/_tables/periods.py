"""Times given as a date and the number of a period within that day, counted from 1."""

import datetime
import re

import numpy as np

from socpkit._core.types import Array
from socpkit._tables.cells.headings import names_a_period
from socpkit._tables.column import Column
from socpkit._tables.ends import END_OR_START
from socpkit._tables.joining import date_width, one_column
from socpkit._tables.options import Options
from socpkit._tables.reading import read_times
from socpkit._tables.stamps import Stamps, check_calendar, offsets_around
from socpkit._tables.typical import in_one_year
from socpkit._tables.units import DAY, HOUR, MICROSECOND

_NUMBER = re.compile(r"(?:HE?|S?P)? ?(\d{1,5})(?:[.,]0+)?")  # also H1, HE01 and SP1
_MOST_IN_A_DAY = {"1h": 25, "30min": 50, "15min": 100, "5min": 300}  # on the day when the clocks go back


def check_not_numbered(columns: list[Column], options: Options) -> None:
    """After a date, whole numbers from 1 are more likely to count periods than to be the hours of a clock."""
    last = columns[-1]
    if options.label or len(columns) != date_width(columns) + 1 or len(columns) == 1:
        return
    cells = set(last.cells)
    if not all(cell.isdecimal() and len(cell) <= len("300") for cell in cells):
        return
    numbers = {int(cell) for cell in cells}
    length = next((length for length, most in _MOST_IN_A_DAY.items() if max(numbers) <= most), None)
    counts_from_one = options.kind == "step" and {1, 2} <= numbers
    if length and 0 not in numbers and (counts_from_one or names_a_period(last.name)):
        cure = f'If so, pass their length, as in periods="{length}". Otherwise it is read as an hour. {END_OR_START}'
        raise last.error_at(0, f"may number the periods of its day from 1. {cure}")


def period_starts(columns: list[Column], options: Options) -> Stamps:
    """Periods count the time that has passed since midnight, whatever the clocks show."""
    *date_columns, last = columns
    length = (options.periods or datetime.timedelta()) // MICROSECOND
    elapsed = (_numbers(last) - 1) * length
    if not date_columns:
        return Stamps("duration", elapsed, are_starts=True)
    date = one_column(date_columns, options)
    days = in_one_year(read_times(date, options), date, options)
    if days.form != "date" or (days.shown % DAY).any():
        at = int((days.shown % DAY != 0).argmax())
        raise date.error_at(at, "is not a plain date. With periods=, give time= the date and then the period's number.")
    check_calendar(days.shown, date)
    # A day whose midnight is skipped or repeated begins with the offset of the day before.
    offsets, next_offsets = (offsets_around(days.shown + shift, options.zone)[0] for shift in (0, DAY))
    day_lengths = DAY + offsets - next_offsets
    if (late := elapsed >= day_lengths).any():
        at = int(late.argmax())
        cure = "Check periods=, or if the clocks change, pass zone=."
        if options.zone:
            cure = (
                'Check periods= and zone=. If the numbers skip with the clocks, pass label="end" instead of periods=.'
            )
        raise last.error_at(
            at, f"is past the last of the {day_lengths[at] // length} periods of {date.quoted(at)}. {cure}"
        )
    if options.zone is None:
        _check_no_short_day(days.shown, elapsed + length, last)
    return Stamps("date", days.shown + elapsed, offsets if options.zone else None, are_starts=True)


def _numbers(column: Column) -> Array:
    numbers = {}
    for cell in dict.fromkeys(column.cells):
        if not (match := _NUMBER.fullmatch(cell)) or int(match[1]) == 0:
            raise column.error_at_text(
                cell, "is not the number of a period, from 1. Correct it, or leave out periods=."
            )
        numbers[cell] = int(match[1])
    return np.array([numbers[cell] for cell in column.cells])


def _check_no_short_day(days: Array, ends: Array, column: Column) -> None:
    """Without a zone, a day of 23 hours would leave its periods an hour early against the next day's."""
    is_short = (ends == DAY - HOUR) & ~np.isin(days, days[ends > DAY - HOUR]) & (days < days.max())
    if is_short.any():
        cure = 'If the clocks went forward, name the time zone, as in zone="Europe/London". If not, pass zone="UTC".'
        raise column.error_at(int(is_short.argmax()), f"ends its day an hour early. {cure}")
