"""Dates that are saved as numbers.

A column of numbers is usually model time, but it may hold dates in one of three ways:

- as digits with the year first, such as 202604, 20260413 or 202604130730;
- as digits in another order or with a short year, such as 13042026 or 260413;
- as a count: of days in a spreadsheet, or of seconds or their fractions in Unix time.

Only digits with the year first and a whole date can be read without the option `dates`. Numbers that look like any of
the others are refused with the option to pass, since as model time they would put the rows far beyond any horizon.
"""

import re

import numpy as np

from socpkit._core.types import Array
from socpkit._tables.cells.datetimes import parse_date
from socpkit._tables.column import Column
from socpkit._tables.options import DATE_ORDERS, Options
from socpkit._tables.timestamps.record import FIRST_DATE, LAST_DATE, TimeForm, Timestamps
from socpkit._tables.timestamps.text_dates import read_text_dates
from socpkit._tables.tuning import TUNING
from socpkit._tables.units import SECOND, SECONDS_PER_UNIT

# A year and a month, and then perhaps the day, the hour, the minute and the second.
_YEAR_FIRST = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d([0-2]\d([0-5]\d){0,2})?)?")
_THREE_FIELDS = re.compile(r"(\d\d?)(\d\d)((?:19|20)\d\d)|(\d\d)(\d\d)(\d\d)")  # 13042026 or 260413
_MONTH_LENGTH = len("202604")
_DATE_AND_HOUR_LENGTH = len("2026041307")

_COUNT_FORMATS = ("excel", "unix")
_EXCEL_DAY_OF_EPOCH = 25_569  # the number that a spreadsheet gives to 1 January 1970
_UNIX_TICKS_PER_SECOND = (1, 1e3, 1e6, 1e9)
_CURE_IF_MODEL_TIME = 'or pass dates="numbers" if it is model time.'


def read_numeric_dates(numbers: Array, column: Column, options: Options) -> Timestamps | None:
    """Return the dates that finite `numbers` `(rows,)` stand for, or `None` if they are model time."""
    if options.dates == "numbers":
        return None
    stamps = _read_digits(numbers, column, options)
    if stamps is not None:
        return stamps
    if options.dates == "excel":
        # A fraction of a day is saved with few digits, so it is rounded to the second.
        seconds = np.round((numbers - _EXCEL_DAY_OF_EPOCH) * SECONDS_PER_UNIT["d"])
        return Timestamps(TimeForm.DATE, _seconds_to_microseconds(seconds))

    ticks_per_second = _unix_ticks_per_second(numbers)
    if options.dates == "unix":
        wall_times = _seconds_to_microseconds(numbers / ticks_per_second)
        return Timestamps(TimeForm.DATE, wall_times, utc_offsets=np.zeros(len(numbers)))
    if options.unit is not None:  # Model time needs no unit, so giving one hints that the user expects dates.
        for count_format, (low, high) in (("excel", TUNING.likely_excel_days), ("unix", TUNING.likely_unix_seconds)):
            if low <= numbers.min() / ticks_per_second and numbers.max() / ticks_per_second <= high:
                cure = f'Pass dates="{count_format}" if so, and leave out unit= if it is model time.'
                raise column.error_at(0, f"may be a date. {cure}")
    return None


def _unix_ticks_per_second(numbers: Array) -> float:
    """Return 1, 1e3, 1e6 or 1e9, as the size of the numbers suggests seconds or one of their fractions."""
    size = abs(np.median(numbers))
    return next((ticks for ticks in _UNIX_TICKS_PER_SECOND if size < TUNING.max_unix_seconds * ticks), 1)


def _seconds_to_microseconds(seconds: Array) -> Array:
    """Return integers. Those that would overflow are clipped to stay outside the calendar, and are refused later."""
    clipped = seconds.clip(2 * FIRST_DATE / SECOND, 2 * LAST_DATE / SECOND)
    return np.round(clipped * SECOND).astype(np.int64)


def _read_digits(numbers: Array, column: Column, options: Options) -> Timestamps | None:
    """Return the dates whose digits the numbers are, or `None` if they are not such digits."""
    if numbers.min() < TUNING.min_date_number or (numbers % 1).any():
        return None
    # 20112026 begins as if its year were first. If the user puts the year last, every row must show otherwise.
    deciding_numbers = numbers if options.dates in ("dmy", "mdy") else numbers[:1]
    if all(_YEAR_FIRST.fullmatch(f"{number:.0f}") for number in deciding_numbers):
        return _read_year_first(numbers, column, options)
    if options.dates in _COUNT_FORMATS:
        return None
    return _read_three_fields(numbers, column, options)


def _read_year_first(numbers: Array, column: Column, options: Options) -> Timestamps | None:
    """Read digits such as 20260413. Six of them may also be 20-26-04, and ten may be Unix time."""
    cells = [f"{number:.0f}" for number in numbers]
    length = len(cells[0])
    if length in (_MONTH_LENGTH, _DATE_AND_HOUR_LENGTH) and options.dates in _COUNT_FORMATS:
        return None
    if length == _MONTH_LENGTH:
        if options.dates != "months":
            cure = f'Pass dates="months"{_advice_on_unit(options)} if it is, {_CURE_IF_MODEL_TIME}'
            raise column.error_at(0, f"may be a month. {cure}")
        cells = [f"{cell[:4]}-{cell[4:]}" for cell in cells]
    elif length == _DATE_AND_HOUR_LENGTH:
        if options.dates not in DATE_ORDERS:
            cure = f'Pass dates="ymd"{_advice_on_unit(options)} if it is, {_CURE_IF_MODEL_TIME}'
            raise column.error_at(0, f"may be a date and an hour. {cure}")
    elif options.unit is None:
        raise column.error_at(0, f'may be a date. If it is, pass a unit such as unit="d", {_CURE_IF_MODEL_TIME}')

    has_other_length = np.char.str_len(cells) != len(cells[0])
    if has_other_length.any():
        raise column.error_at_first(
            has_other_length, f"is not a date, as {column.quoted(0)} is. Write all times alike."
        )
    return read_text_dates(column.with_cells(cells), options)


def _read_three_fields(numbers: Array, column: Column, options: Options) -> Timestamps | None:
    """Read digits such as 13042026 or 260413, whose order only the option `dates` can give."""
    if options.dates in DATE_ORDERS:
        # A number has lost the zero that began 030426.
        if not parse_date(_with_slashes(f"{numbers[0]:06.0f}")):
            return None
        cells = [_with_slashes(f"{number:06.0f}") for number in numbers]
        return read_text_dates(column.with_cells(cells), options)
    if all(parse_date(_with_slashes(f"{number:.0f}")) for number in numbers):
        cure = f'If it is, pass its order as dates="dmy", "mdy" or "ymd"{_advice_on_unit(options)}'
        raise column.error_at(0, f"may be a date. {cure}, {_CURE_IF_MODEL_TIME}")
    return None


def _with_slashes(digits: str) -> str:
    """Return 13042026 as 13/04/2026, or nothing if the digits do not make three fields."""
    match = _THREE_FIELDS.fullmatch(digits)
    return "/".join(field for field in match.groups() if field) if match else ""


def _advice_on_unit(options: Options) -> str:
    return "" if options.unit else ' and a unit such as unit="d"'
