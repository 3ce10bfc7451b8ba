"""Write clock times as text, and settle those whose format hides whole days.

A column of clock times that is filled down past midnight holds 24:00, 25:00 and so on, but shows 00:00 and 01:00.
Beside a date, the date tells the day, and the cell means what it shows. With no date, the hidden days are all that
keeps the rows in order, so they are kept.
"""

import re
from typing import Self

from socpkit._tables.cells.datetimes import parse_date
from socpkit._tables.cells.typed import text_cells
from socpkit._tables.units import DAY, HOUR, MINUTE, SECOND

_CLOCK = re.compile(r"\d\d?:\d\d")
_LONGEST_CLOCK = 1000 * HOUR  # A clock time has at most three digits of hours.


class ClockOfLaterDay(str):
    """The clock time that a cell shows. `elapsed` is what it holds, in microseconds, which is a day or more."""

    elapsed: int

    def __new__(cls, elapsed: int) -> Self:
        clock = super().__new__(cls, clock_text(elapsed % DAY))
        clock.elapsed = elapsed
        return clock


def clock_text(microseconds: int) -> str:
    """Return a clock time or a duration as text, such as 07:30, 25:00:30.5 or 50 days 02:00."""
    if microseconds < 0:
        return f"-{clock_text(-microseconds)}"
    if microseconds >= _LONGEST_CLOCK:
        return f"{microseconds // DAY} days {clock_text(microseconds % DAY)}"
    hours, within_hour = divmod(microseconds, HOUR)
    minutes, within_minute = divmod(within_hour, MINUTE)
    text = f"{hours:02}:{minutes:02}"
    if not within_minute:
        return text
    seconds = f"{within_minute / SECOND:06.3f}".rstrip("0").removesuffix(".")
    return f"{text}:{seconds}"


def settle_hidden_days(rows: list[list[str]]) -> None:
    """Replace each `ClockOfLaterDay` in the rows by the plain text of the time that it stands for."""
    clocks = [
        (index, position, cell)
        for index, row in enumerate(rows)
        for position, cell in enumerate(row)
        if isinstance(cell, ClockOfLaterDay)
    ]
    positions = {position for _index, position, _cell in clocks}
    first_midnights = {position: _first_midnight(rows, position) for position in positions}
    for index, position, cell in clocks:
        date = _date_in(rows[index])
        if date is None:
            time = cell.elapsed - first_midnights[position]
        elif cell.elapsed == DAY and _follows_same_date(rows, index, position):
            time = DAY
        else:
            time = cell.elapsed % DAY
        rows[index][position] = clock_text(time)


def _first_midnight(rows: list[list[str]], position: int) -> int:
    """Return the start of the earliest day in a column of clock times. It is late if the format hides real dates."""
    cells = [row[position] for row in rows if position < len(row)]
    if any(map(_CLOCK.match, text_cells(cells))):
        return 0
    return min(cell.elapsed for cell in cells if isinstance(cell, ClockOfLaterDay)) // DAY * DAY


def _follows_same_date(rows: list[list[str]], index: int, position: int) -> bool:
    """Return whether the row above has the same date and is not at its start, so that 24:00 here ends that date."""
    if index == 0:
        return False
    above = rows[index - 1]
    return _date_in(above) == _date_in(rows[index]) and above[position : position + 1] != [clock_text(0)]


def _date_in(row: list[str]) -> str | None:
    return next((cell for cell in row if parse_date(cell)), None)
