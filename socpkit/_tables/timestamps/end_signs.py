"""Refuse a file whose times seem to mark the ends of their rows.

A table's times are starts, but many sources label a row by its end: the price under "Hour Ending" 01:00 holds from
midnight. Reading ends as starts would put every value one row late, and nothing would show it. So unless the option
`label` says which they are, two signs of ends cause an error: the name of a time column, and times that run from one
step after midnight up to midnight.
"""

import numpy as np

from socpkit._tables.cells.headings import names_an_end, names_an_hour
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.timestamps.record import TimeForm, Timestamps
from socpkit._tables.units import DAY, HOUR

ADVICE_ON_LABEL = 'Pass label="end" if each time marks the end of its row, or label="start" if it marks the start.'


def check_not_ends(stamps: Timestamps, time_columns: list[Column], options: Options) -> None:
    """Raise if the times show a sign of being ends, and the user has not said what they are."""
    if options.label is not None or stamps.are_starts:
        return
    last_column = time_columns[-1]
    # In Australia's market data, a settlement date that has a clock time is the end of an interval.
    has_clock_times = stamps.times_of_day is not None and stamps.times_of_day.any()
    is_settlement_date = "SETTLEMENTDATE" in last_column.name and has_clock_times
    for column in reversed(time_columns):
        if is_settlement_date or names_an_end(column.name):
            raise column.error_at(0, f"seems to be the end of its row, by the name of the column. {ADVICE_ON_LABEL}")

    if options.kind == "step":
        index = _row_that_closes_a_day(stamps, last_column, options)
        if index is not None:
            raise last_column.error_at(index, f"ends a day, and no row starts the first day. {ADVICE_ON_LABEL}")


def _row_that_closes_a_day(stamps: Timestamps, column: Column, options: Options) -> int | None:
    """Return the row at 24:00 if the rows run from 01:00 to 24:00 or the like, and not from 00:00 to 23:00."""
    times_of_day = stamps.times_of_day
    if times_of_day is not None and times_of_day.max() == DAY and times_of_day.min() > 0:
        return int(times_of_day.argmax())

    times = stamps.wall_times
    if stamps.form is TimeForm.NUMBER:
        are_hours = options.unit == "h" or names_an_hour(column.name)
        closes_day = are_hours and np.array_equal(np.unique(times), np.arange(1, 25))
    elif stamps.form is TimeForm.DATE:
        # Whole hours from 01:00 to midnight are no sign, since a day in UTC looks like that in central Europe.
        first_step = times.min() % DAY
        closes_day = times.max() % DAY == 0 and 0 < first_step < HOUR and times.min() + first_step in times
    else:
        first_step = times.min()
        closes_day = times.max() == DAY and first_step > 0 and 2 * first_step in times
    return int(times.argmax()) if closes_day else None
