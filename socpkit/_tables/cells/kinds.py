"""Tell whether a cell looks like a time, without reading it.

The search for the table in a file uses these tests to tell rows of data from titles, headers and notes. They accept
more than can be read. A mistyped date must still look like a time, so that its row is refused with an error and is not
silently passed over as a title.
"""

import re

from socpkit._tables.cells.datetimes import BAND, MONTH_AND_TWO_DIGITS, parse_date, split_date_and_clock
from socpkit._tables.cells.numerals import parse_numeral
from socpkit._tables.units import unit_named

# What is stripped from each cell: spaces of several widths, a byte order mark, and the padding that ends old files.
BLANKS = " \t\n\xa0\u202f\u3000\u200b\ufeff\x1a\0"

_DATE_OR_DAY_COUNT = re.compile(r"\d+[-/.]\d+[-/.]\d+|\d+ days?,? ?")  # It need not be a day of the calendar.


def stripped(row: list[str]) -> list[str]:
    """Return the cells of a row without the blanks around them."""
    return [cell.strip(BLANKS) for cell in row]


def looks_like_time(cell: str) -> bool:
    """Return whether a cell is a plain number, a number with a unit of time, a band, a date or a clock time."""
    numeral = parse_numeral(cell)
    if numeral is not None:
        return not numeral.unit or unit_named(numeral.unit) is not None or is_also_date_or_clock(cell)
    if BAND.fullmatch(cell) or MONTH_AND_TWO_DIGITS.fullmatch(cell):
        return True
    date, clock = split_date_and_clock(cell)
    if not date:
        return bool(clock)
    return bool(_DATE_OR_DAY_COUNT.fullmatch(date) or parse_date(date))


def looks_like_date_or_clock(cell: str) -> bool:
    """Return whether a cell looks like a time that is more than a number: a date, a clock time or a band."""
    return looks_like_time(cell) and (parse_numeral(cell) is None or is_also_date_or_clock(cell))


def is_also_date_or_clock(number_cell: str) -> bool:
    """Return whether a cell that parses as a number is a date or a clock time too, as 7am and 2026 Q1 are."""
    _date, clock = split_date_and_clock(number_cell)
    return bool(clock or parse_date(number_cell))
