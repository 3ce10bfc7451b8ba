"""Times that look like plain numbers, or like other dates.

7.30 may be half past seven or the number 7.3. 04.2026 may be April or a number, and Jan-26 a month or a day. Reading
any of them wrongly gives a table that looks sound. So `read_lookalikes` reads them as clock times or months only if the
option `dates` says so. Otherwise it refuses a column that shows signs of being one, and lets the others pass as
numbers.

A band such as 7-22 looks like a date without its year. `band_starts` accepts a column of them if they join up.
"""

import itertools
import math
import re

import attrs
import numpy as np

from socpkit._tables.cells.datetimes import BAND, MONTH_AND_TWO_DIGITS
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.timestamps.record import Timestamps
from socpkit._tables.timestamps.text_dates import read_text_dates
from socpkit._tables.tuning import TUNING
from socpkit._tables.units import HOUR

_DECIMAL_CLOCK = re.compile(r"(\d\d?)(?:[.,]([0-5]\d))?(?: ?(?:h|Uhr))?")  # 7, 7.30 or 7,30 Uhr
_FOUR_DIGIT_CLOCK = re.compile(r"([0-2]\d)([0-5][05])")  # 0730
_DECIMAL_MONTH = re.compile(r"(0?[1-9]|1[0-2])\.(19|20)\d\d|(19|20)\d\d\.(0[1-9]|1[0-2])")  # 04.2026 or 2026.04
_DECIMAL_DAY = re.compile(r"(0?[1-9]|[12]\d|3[01])\.(0[1-9]|1[0-2])")  # 13.04
_LEADING_ZERO = re.compile(r"0\d[.,](?!00)")  # Nobody writes a decimal as 07.30, and 07.00 is the same either way.

_MINUTES_PER_DAY = 24 * 60
_QUARTERS_AS_MINUTES = (15, 30, 45)
_QUARTERS_AS_HUNDREDTHS = (0, 25, 50)
_CURE_IF_DECIMAL = 'or pass dates="numbers" if it is a decimal.'


def read_lookalikes(column: Column, options: Options) -> Timestamps | None:
    """Return the clock times or months in a column of text, or `None` if it is to be read in the usual way."""
    if options.dates == "numbers":
        return None
    cells = column.cells
    clocks = _rewritten_as_clocks(cells)
    if options.dates == "clock":
        if clocks is not None:
            return read_text_dates(column.with_cells(clocks), options)
        if "." in cells[0] and _DECIMAL_CLOCK.fullmatch(cells[0]):
            # Some later cell does not have this form. Reading them all as clock times reports it, if it is faulty.
            return read_text_dates(column.with_cells([cell.replace(".", ":") for cell in cells]), options)

    if MONTH_AND_TWO_DIGITS.fullmatch(cells[0]) or all(map(_DECIMAL_MONTH.fullmatch, cells)):
        return _read_months(column, options)
    if _are_likely_days_and_months(cells):
        raise column.error_at(0, f"is ambiguous. Add the year if it is a day and a month, {_CURE_IF_DECIMAL}")
    if clocks is not None and _are_likely_clocks(cells, clocks):
        index = next((index for index, clock in enumerate(clocks) if not clock.endswith(":00")), 0)
        to_pass = 'dates="clock"' if options.unit else 'dates="clock" and unit="h"'
        raise column.error_at(index, f"is ambiguous. Pass {to_pass} if it is hours and minutes, {_CURE_IF_DECIMAL}")
    return None


def band_starts(column: Column) -> Column:
    """Return the column with each band replaced by its start. Raise unless the bands join up, as 0-7 and 7-22 do."""
    start_cells = []
    bands = set()
    for index, cell in enumerate(column.cells):
        match = BAND.fullmatch(cell)
        if match is None:
            raise column.error_at(index, f"is not a band, as {column.quoted(0)} is. Write all the times alike.")
        start_text, end_text, unit = match.groups("")
        start_cells.append(start_text + unit)
        bands.add((float(start_text.replace(",", ".")), float(end_text.replace(",", ".")), cell))
    if len(bands) == 1:  # A lone band must begin at 0, so it is given a neighbour that ends there.
        bands.add((-math.inf, 0.0, column.cells[0]))

    for (_, previous_end, _), (start, _, cell) in itertools.pairwise(sorted(bands)):
        if start != previous_end:
            cure = "Make the bands join up, give only their starts, or add the year if these are dates."
            complaint = f"does not start at {previous_end:g}, where the time before it ends. {cure}"
            raise column.error_at_text(cell, complaint)
    return column.with_cells(start_cells)


def _read_months(column: Column, options: Options) -> Timestamps:
    """Read cells such as Jan-26 or 04.2026 as the first days of months, if the user has confirmed that."""
    if options.dates != "months":
        has_name = MONTH_AND_TWO_DIGITS.fullmatch(column.cells[0])
        other_cure = "or add the year if it is a day." if has_name else _CURE_IF_DECIMAL
        raise column.error_at(0, f'is ambiguous. Pass dates="months" if it is a month and its year, {other_cure}')
    first_days = [f"1 {cell}" if MONTH_AND_TWO_DIGITS.fullmatch(cell) else cell for cell in column.cells]
    return read_text_dates(column.with_cells(first_days), attrs.evolve(options, dates="dmy"))


def _are_likely_days_and_months(cells: list[str]) -> bool:
    """Return whether cells such as 13.04 are more likely to be dates without a year than decimals."""
    if not all(map(_DECIMAL_DAY.fullmatch, cells)):
        return False
    # Decimals whose fractions all lie from .01 to .12 are usual only within one whole number.
    whole_parts = {int(float(cell)) for cell in cells}
    return bool(_LEADING_ZERO.match(cells[0])) or len(whole_parts) > 1


def _rewritten_as_clocks(cells: list[str]) -> list[str] | None:
    """Return cells such as 7.30, 7,30 or 0730 with a colon. Return `None` if some cannot be, or none need be."""
    if all(map(_DECIMAL_CLOCK.fullmatch, cells)):
        hours_and_minutes = [_DECIMAL_CLOCK.findall(cell)[0] for cell in cells]
        if not any(minute for _hour, minute in hours_and_minutes):
            return None  # Whole hours are the same as numbers.
        return [f"{hour}:{minute.zfill(2)}" for hour, minute in hours_and_minutes]
    # Without a leading zero somewhere, four digits are a number like any other.
    if all(map(_FOUR_DIGIT_CLOCK.fullmatch, cells)) and min(cells) < "1000":
        return [f"{cell[:2]}:{cell[2:]}" for cell in cells]
    return None


def _are_likely_clocks(cells: list[str], clocks: list[str]) -> bool:
    """Return whether the `cells`, which can be rewritten as the `clocks`, show any sign of being meant so."""
    hours, minutes = np.array([clock.split(":") for clock in clocks], dtype=int).T
    if _FOUR_DIGIT_CLOCK.fullmatch(cells[0]):
        return bool(hours.any())
    if any(map(_LEADING_ZERO.match, cells)):
        return True
    is_one_night = len(cells) == 2 and hours[0] < 24 and (hours[0] - hours[1]) * HOUR > TUNING.longest_step_back
    if is_one_night:  # as in 22.00 and 6.00
        return True
    if not minutes.any():
        return False

    # Even steps under one of the two readings are strong evidence for it.
    if len(cells) > 2:
        if len(set(np.diff(100 * hours + minutes))) == 1:
            return False
        if len(set(np.diff(60 * hours + minutes) % _MINUTES_PER_DAY)) == 1:
            return True
    # Every fraction here is below .60, which uneven decimals seldom manage, unless they are quarters.
    is_schedule = hours.max() >= TUNING.min_schedule_hours and not np.isin(minutes, _QUARTERS_AS_HUNDREDTHS).all()
    has_quarter_hours = hours.any() and np.isin(minutes, _QUARTERS_AS_MINUTES).any()
    return bool(is_schedule or has_quarter_hours)
