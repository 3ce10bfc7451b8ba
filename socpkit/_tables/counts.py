"""Dates saved as numbers: as their own digits, such as 20260413, or as a count of days or seconds."""

import re

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._tables.cells.datetimes import parse_date
from socpkit._tables.column import Column
from socpkit._tables.dates import read_dates
from socpkit._tables.options import DATE_ORDERS, Options
from socpkit._tables.stamps import FIRST_DATE, LAST_DATE, Stamps
from socpkit._tables.units import SECOND, SECONDS_PER_UNIT

_YEAR_FIRST = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d([0-2]\d([0-5]\d){0,2})?)?")  # up to the second
_IN_PAIRS = re.compile(r"(\d\d?)(\d\d)((?:19|20)\d\d)|(\d\d)(\d\d)(\d\d)")  # 13042026 or 260413
_LIKE_DATES = {"excel": (30_000, 70_000), "unix": (4e8, 4e9)}  # days and seconds, from 1982 to the 2090s
_EXCEL_EPOCH = 25_569  # the number that a spreadsheet gives to 1 January 1970
_MOST_SECONDS = 1e11  # as seconds this is past the year 5000, and as milliseconds it is in 1973
_UNIX_FRACTIONS = (1, 1e3, 1e6, 1e9)  # seconds, milliseconds, microseconds and nanoseconds
_OR_NUMBERS = 'or pass dates="numbers" if it is model time.'


def read_counts(times: Array, column: Column, options: Options) -> Stamps | None:
    """`None` if the numbers are model time."""
    if options.dates == "numbers":
        return None
    if stamps := _read_digits(times, column, options):
        return stamps
    if options.dates == "excel":  # to the second, since a fraction of a day is saved with few digits
        return Stamps("date", _whole(np.round((times - _EXCEL_EPOCH) * SECONDS_PER_UNIT["d"])))
    fraction = next((each for each in _UNIX_FRACTIONS if abs(np.median(times)) < _MOST_SECONDS * each), 1)
    if options.dates == "unix":
        return Stamps("date", _whole(times / fraction), np.zeros(len(times)))
    for name, (low, high) in _LIKE_DATES.items():
        if options.unit and low <= times.min() / fraction and times.max() / fraction <= high:
            raise column.error_at(
                0, f'may be a date. Pass dates="{name}" if so, and leave out unit= if it is model time.'
            )
    return None


def _read_digits(times: Array, column: Column, options: Options) -> Stamps | None:
    if times.min() < 1000 or (times % 1).any():  # model time starts near 0
        return None
    first = f"{times[0]:.0f}"
    is_count = options.dates in ("excel", "unix")
    with_unit = "" if options.unit else ' and a unit such as unit="d"'
    if not _YEAR_FIRST.fullmatch(first) or (options.dates in ("dmy", "mdy") and not _all_year_first(times)):
        return None if is_count else _read_pairs(times, column, options, with_unit)
    digits = attrs.evolve(column, cells=[f"{time:.0f}" for time in times])
    if len(first) in (len("202604"), len("2026041307")):  # these may also be 20-26-04, or a count of seconds
        if is_count:
            return None
        is_month = len(first) == len("202604")
        if options.dates not in (("months",) if is_month else DATE_ORDERS):
            cure = f'Pass dates="{"months" if is_month else "ymd"}"{with_unit} if it is'
            raise column.error_at(0, f"may be {'a month' if is_month else 'a date and an hour'}. {cure}, {_OR_NUMBERS}")
        if is_month:
            digits = attrs.evolve(digits, cells=[f"{cell[:4]}-{cell[4:]}" for cell in digits.cells])
    elif options.unit is None:
        raise column.error_at(0, f'may be a date. If it is, pass a unit such as unit="d", {_OR_NUMBERS}')
    if (is_unlike := np.char.str_len(digits.cells) != len(digits.cells[0])).any():
        raise column.error_at(
            int(is_unlike.argmax()), f"is not a date, as {column.quoted(0)} is. Write all times alike."
        )
    return read_dates(digits, options)


def _all_year_first(times: Array) -> bool:
    return all(_YEAR_FIRST.fullmatch(f"{time:.0f}") for time in times)


def _read_pairs(times: Array, column: Column, options: Options, with_unit: str) -> Stamps | None:
    """Only `dates` can give the order of such digits."""
    dates = []
    for time in times:
        match = _IN_PAIRS.fullmatch(f"{time:06.0f}" if options.dates in DATE_ORDERS else f"{time:.0f}")
        dates.append("/".join(filter(None, match.groups())) if match else "")
        if not parse_date(dates[-1]) and (len(dates) == 1 or options.dates not in DATE_ORDERS):
            return None
    if options.dates not in DATE_ORDERS:
        cure = f'If it is, pass its order as dates="dmy", "mdy" or "ymd"{with_unit}, {_OR_NUMBERS}'
        raise column.error_at(0, f"may be a date. {cure}")
    return read_dates(attrs.evolve(column, cells=dates), options)


def _whole(seconds: Array) -> Array:
    """Microseconds. Those that would overflow stay outside the calendar, and are refused as such."""
    return np.round(seconds.clip(2 * FIRST_DATE / SECOND, 2 * LAST_DATE / SECOND) * SECOND).astype(np.int64)
