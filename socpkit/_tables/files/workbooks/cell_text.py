"""Write the value of one cell as text that the later stages can read in only one way.

A number keeps all its digits, however few its format shows. A date is written with its year first. A workbook holds a
time as a fraction of a day, which is seldom exact, so 01:00 may arrive as 00:59:59.999. Times are therefore rounded to
the second, unless their format shows fractions of one.
"""

import datetime
import functools
import re
from typing import Any, NamedTuple

from socpkit._tables.cells.typed import TypedDate, TypedNumber
from socpkit._tables.files.workbooks.clocks import ClockOfLaterDay, clock_text
from socpkit._tables.units import DAY, EPOCH, MICROSECOND, SECOND, since_midnight, to_datetime

_MILLISECOND = SECOND // 1000  # openpyxl gives nothing finer.
_LAST_SECOND = (datetime.datetime.max.replace(microsecond=0) - EPOCH) // MICROSECOND
# Spreadsheets count a 29 February 1900, which never was, and openpyxl moves the days before it by one.
_AFTER_FALSE_LEAP_DAY = datetime.datetime(1900, 3, 1)
# In a format: quoted words, a colour or a locale in brackets, and a character that is escaped or used as padding.
_LITERAL = re.compile(r'"[^"]*"|\[[^]]*\]|[\\_*].')
_ESCAPED_RETURN = "_x000D_"  # Excel writes this for the carriage return of a line break, and openpyxl leaves it.


class _NumberFormat(NamedTuple):
    """What matters about a cell's number format.

    Attributes
    ----------
    whole_digits, decimals : int
        The least digits that are shown before and after the decimal mark.
    is_clock : bool
        Whether it shows a time without a date.
    resolution : int
        The microseconds to which a time is rounded.
    """

    whole_digits: int
    decimals: int
    is_clock: bool
    resolution: int


def cell_text(cell: Any, epoch: datetime.datetime) -> str:
    """Return the text for an openpyxl cell. `epoch` is the day 0 of its workbook."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):  # An error such as #N/A is text too.
        return value.replace(_ESCAPED_RETURN, "").strip()
    if isinstance(value, bool):
        return str(value).upper()

    form = _parse_format(cell.number_format)
    if isinstance(value, int | float):
        return _number_text(value, form)
    if isinstance(value, datetime.timedelta):
        return clock_text(_rounded(value // MICROSECOND, form))
    if isinstance(value, datetime.time):
        return clock_text(_rounded(since_midnight(value), form))
    if not isinstance(value, datetime.datetime):
        return TypedDate(value.isoformat())
    if form.is_clock:
        return _clock_of_other_day(value, epoch, form)
    return TypedDate(_date_text(value, form))


@functools.lru_cache(maxsize=256)
def _parse_format(number_format: str) -> _NumberFormat:
    codes = _LITERAL.sub("", number_format).split(";")[0].lower()
    whole_part, _, fraction = codes.partition(".")
    return _NumberFormat(
        whole_digits=whole_part.count("0"),
        decimals=len(fraction) - len(fraction.lstrip("0")),
        is_clock=bool(re.search("[hs]", codes)) and not re.search("[dy]", codes),
        resolution=_MILLISECOND if "s.0" in codes else SECOND,
    )


def _number_text(number: float, form: _NumberFormat) -> TypedNumber:
    """Return a number with the zeros that its format adds, which are the sign that 0730 or 7.30 is a clock time."""
    text = repr(number).removesuffix(".0")
    if text.isdecimal():
        return TypedNumber(text.zfill(form.whole_digits))
    whole_part, _, decimals = text.partition(".")
    if decimals.isdecimal():
        return TypedNumber(f"{whole_part}.{decimals.ljust(form.decimals, '0')}")
    return TypedNumber(text)


def _date_text(value: datetime.datetime, form: _NumberFormat) -> str:
    """Return a date and its time. Midnight is left out, so that a column of hours can be joined to the date."""
    wall_time = min(_rounded((value - EPOCH) // MICROSECOND, form), _LAST_SECOND)
    date = to_datetime(wall_time).date().isoformat()
    time_of_day = wall_time % DAY
    return f"{date} {clock_text(time_of_day)}" if time_of_day else date


def _clock_of_other_day(value: datetime.datetime, epoch: datetime.datetime, form: _NumberFormat) -> str:
    """Return a clock time that openpyxl took for a date because it is not within day 0, as 24:00 is not."""
    elapsed = _rounded((value - epoch) // MICROSECOND, form)
    if epoch < value < _AFTER_FALSE_LEAP_DAY:
        elapsed -= DAY
    return ClockOfLaterDay(elapsed) if elapsed >= DAY else clock_text(elapsed)


def _rounded(microseconds: int, form: _NumberFormat) -> int:
    return (microseconds + form.resolution // 2) // form.resolution * form.resolution
