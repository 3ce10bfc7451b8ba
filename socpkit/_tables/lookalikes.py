"""Times that only their whole column tells from plain numbers or other dates: 7.30, 04.2026, Jan-26 and 7-22."""

import itertools
import re

import attrs
import numpy as np

from socpkit._tables.cells.datetimes import BAND, MONTH_AND_TWO_DIGITS
from socpkit._tables.column import Column
from socpkit._tables.dates import read_dates
from socpkit._tables.options import Options
from socpkit._tables.stamps import Stamps
from socpkit._tables.tuning import TUNING
from socpkit._tables.units import HOUR

_CLOCK = re.compile(r"(\d\d?)(?:[.,]([0-5]\d))?(?: ?(?:h|Uhr))?")
_FOUR_DIGIT_CLOCK = re.compile(r"([0-2]\d)([0-5][05])")
_MONTH = re.compile(r"(0?[1-9]|1[0-2])\.(19|20)\d\d|(19|20)\d\d\.(0[1-9]|1[0-2])")
_DAY = re.compile(r"(0?[1-9]|[12]\d|3[01])\.(0[1-9]|1[0-2])")
_PADDED = re.compile(r"0\d[.,](?!00)")  # nobody writes a decimal as 07.30, and 07.00 is the same either way
_MINUTES_A_DAY = 1440
_QUARTER_HOURS = (15, 30, 45)
_DECIMAL_QUARTERS = (0, 25, 50)  # far more usual as hundredths than as minutes
_SHORTEST_SCHEDULE = 3  # hours: a column that stays below this is more likely a fine grid of decimals
_OR_NUMBERS = 'or pass dates="numbers" if it is a decimal.'


def read_lookalikes(column: Column, options: Options) -> Stamps | None:
    """`None` if the column is none of them."""
    cells = column.cells
    if options.dates == "numbers":
        return None
    clocks = _as_clocks(cells)
    if options.dates == "clock" and (clocks or ("." in cells[0] and _CLOCK.fullmatch(cells[0]))):
        # If some cell is no clock time, reading them as clock times reports it.
        return read_dates(attrs.evolve(column, cells=clocks or [cell.replace(".", ":") for cell in cells]), options)
    if (is_short := bool(MONTH_AND_TWO_DIGITS.fullmatch(cells[0]))) or all(map(_MONTH.fullmatch, cells)):
        if options.dates != "months":
            other = "or add the year if it is a day." if is_short else _OR_NUMBERS
            raise column.error_at(0, f'is ambiguous. Pass dates="months" if it is a month and its year, {other}')
        firsts = [f"1 {cell}" if MONTH_AND_TWO_DIGITS.fullmatch(cell) else cell for cell in cells]
        return read_dates(attrs.evolve(column, cells=firsts), attrs.evolve(options, dates="dmy"))
    # Decimals whose fractions all lie from .01 to .12 are usual only within one whole number.
    if all(map(_DAY.fullmatch, cells)) and (_PADDED.match(cells[0]) or len({int(float(cell)) for cell in cells}) > 1):
        raise column.error_at(0, f"is ambiguous. Add the year if it is a day and a month, {_OR_NUMBERS}")
    if clocks and _are_likely_clocks(cells, clocks):
        at = next((at for at, clock in enumerate(clocks) if not clock.endswith(":00")), 0)
        unit = "" if options.unit else ' and unit="h"'
        raise column.error_at(at, f'is ambiguous. Pass dates="clock"{unit} if it is hours and minutes, {_OR_NUMBERS}')
    return None


def _as_clocks(cells: list[str]) -> list[str]:
    """7.30, 7,30 or 0730 as 7:30. Empty unless every cell can be read so, and some cell is no plain whole number."""
    if all(map(_CLOCK.fullmatch, cells)):
        fields = [_CLOCK.findall(cell)[0] for cell in cells]
        return [f"{hour}:{minute or '00'}" for hour, minute in fields] if any(minute for _, minute in fields) else []
    if all(map(_FOUR_DIGIT_CLOCK.fullmatch, cells)) and min(cells) < "1000":
        return [f"{cell[:2]}:{cell[2:]}" for cell in cells]
    return []


def _are_likely_clocks(cells: list[str], clocks: list[str]) -> bool:
    hours, minutes = np.array([clock.split(":") for clock in clocks], dtype=int).T
    if _FOUR_DIGIT_CLOCK.fullmatch(cells[0]):
        return bool(hours.any())
    if any(map(_PADDED.match, cells)):
        return True
    if (
        len(cells) == 2 and hours[0] < 24 and (hours[0] - hours[1]) * HOUR > TUNING.longest_step_back
    ):  # as in 22.00 and 6.00
        return True
    steps_as_decimals = set(np.diff(100 * hours + minutes))
    if not minutes.any() or (len(steps_as_decimals) == 1 and len(cells) > 2):
        return False
    if len(cells) > 2 and len(set(np.diff(60 * hours + minutes) % _MINUTES_A_DAY)) == 1:
        return True
    is_schedule = hours.max() >= _SHORTEST_SCHEDULE and not np.isin(minutes, _DECIMAL_QUARTERS).all()
    return bool(is_schedule or (hours.any() and np.isin(minutes, _QUARTER_HOURS).any()))


def band_starts(column: Column) -> Column:
    """Bands such as 0-7 and 7-22 must join up, which dates such as 13-04 do not."""
    starts, bands = [], set()
    for at, cell in enumerate(column.cells):
        if not (match := BAND.fullmatch(cell)):
            raise column.error_at(at, f"is not a band, as {column.quoted(0)} is. Write all the times alike.")
        starts.append(match[1] + (match[3] or ""))
        start, end = (float(edge.replace(",", ".")) for edge in match.group(1, 2))
        bands.add((start, end, cell))
    if len(bands) == 1:  # with no other to join, it must begin at 0
        bands.add((-np.inf, 0.0, column.cells[0]))
    for (_, end, _), (start, _, cell) in itertools.pairwise(sorted(bands)):
        if start != end:
            cure = "Make the bands join up, give only their starts, or add the year if these are dates."
            raise column.error_at_text(cell, f"does not start at {end:g}, where the time before it ends. {cure}")
    return attrs.evolve(column, cells=starts)
