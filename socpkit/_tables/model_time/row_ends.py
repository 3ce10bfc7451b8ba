"""Find the starts of rows whose times mark their ends, as the option `label="end"` says they do.

Each row starts where the one before it in time ends, so only the first row's start has to be estimated. That row is
taken to be as long as the *usual step*, which is the one that more than half of the steps between rows have.

Ends are also written in two ways at midnight and at a change of the clocks, and this module settles both. Dates and
clock times are in microseconds.
"""

from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.timestamps.record import Timestamps
from socpkit._tables.timestamps.zones import offsets_around, resolve_utc_offsets
from socpkit._tables.tuning import TUNING
from socpkit._tables.units import DAY

# Months differ in length, so from here on one step does not give the length of the step before it.
_SHORTEST_MONTH = 28 * DAY


def starts_from_ends(ends: Array, first_start: Any) -> Array:
    """Return the start of each row `(rows,)`, in the same order as `ends`, which need not be sorted or distinct."""
    distinct_ends, rank_of_row = np.unique(ends, return_inverse=True)
    distinct_starts = np.append(first_start, distinct_ends[:-1])
    return distinct_starts[rank_of_row]


def first_start_without_dates(ends: Array) -> Any:
    """Return the start of the earliest row, where `ends` count from t = 0.

    It is one usual step before its end. A row that ends after 0 starts at 0 if there is no usual step, and never starts
    before 0.
    """
    first_end = ends.min()
    step = _usual_step(ends)
    if first_end > 0:
        return 0 if step is None else max(first_end - step, 0)
    # This row is over by t = 0, so any positive length will do.
    if step is not None:
        return first_end - step
    extent = np.ptp(ends)
    return first_end - extent if extent > 0 else first_end - 1


def first_start_with_dates(
    end_instants: Array, stamps: Timestamps, origin_instant: int | None, column: Column, options: Options
) -> Any:
    """Return the instant at which the earliest row starts: one usual step before its end, or else at the origin."""
    earliest = int(end_instants.argmin())
    first_end = end_instants[earliest]
    # A step within a day is even in real time, and a step of days or weeks is even on the calendar.
    real_step = _usual_step(end_instants)
    if real_step is not None and real_step < DAY and DAY % real_step == 0:
        return first_end - real_step
    wall_step = _usual_step(stamps.wall_times)
    if wall_step is not None and wall_step < _SHORTEST_MONTH and wall_step % DAY == 0:
        wall_start_and_end = stamps.wall_times[earliest] - np.array([wall_step, 0])
        (offset_at_start, offset_at_end), _ = offsets_around(wall_start_and_end, options.zone)
        return first_end - wall_step - (offset_at_start - offset_at_end)

    if origin_instant is None:
        cure = 'Pass the time when it starts, as in origin="2026-04-13 06:00".'
        complaint = f"ends the first row, and the steps between rows do not show its length. {cure}"
        raise column.error_at(earliest, complaint)
    if origin_instant < first_end:
        return origin_instant
    # This row is over by t = 0, so any positive length will do.
    return first_end - (DAY if wall_step is None else wall_step)


def with_last_midnight_as_end_of_day(clocks: Array) -> Array:
    """Return clock times `(rows,)` with a last 00:00 changed to 24:00, unless the newest row seems to be first."""
    is_oldest_first = len(clocks) < 3 or clocks[0] < clocks[-2]
    if clocks[-1] == 0 and is_oldest_first:
        return np.append(clocks[:-1], DAY)
    return clocks


def with_midnights_closing_their_dates(stamps: Timestamps) -> Timestamps:
    """Move to 24:00 each end at 00:00 that follows the late rows of its own date."""
    wall_times = stamps.wall_times
    steps = np.diff(wall_times)
    if (steps > 0).sum() <= (steps < 0).sum():  # With the newest row first, 00:00 follows 01:00 of its date anyway.
        return stamps
    closes_date = np.zeros(len(wall_times), dtype=bool)
    closes_date[1:] = (wall_times[1:] % DAY == 0) & (steps < -DAY // 2) & (steps > -DAY)
    return attrs.evolve(stamps, wall_times=np.where(closes_date, wall_times + DAY, wall_times))


def utc_offsets_of_ends(stamps: Timestamps, column: Column, options: Options) -> Array | None:
    """Return the offset from UTC of each end `(rows,)`, or `None` if neither the rows nor the options give any.

    An end at a change of the clocks is written by the new clock in some files, and by the old one in others. So the
    hour before a skip from 02:00 to 03:00 may end at either. Both readings are tried, and the one that keeps more rows
    apart is taken. The old clock's offset is that of one microsecond earlier.
    """
    readings = []
    errors = []
    for wall_times in (stamps.wall_times, stamps.wall_times - 1):
        try:
            readings.append(resolve_utc_offsets(attrs.evolve(stamps, wall_times=wall_times), column, options))
        except ProblemError as error:
            errors.append(error)
    if not readings:
        raise errors[0]

    def count_distinct_instants(offsets: Array | None) -> int:
        return 0 if offsets is None else len(np.unique(stamps.wall_times - offsets))

    return max(readings, key=count_distinct_instants)


def _usual_step(times: Array) -> Any:
    """Return the positive step that more than half of the steps between distinct times have, or else `None`."""
    all_steps = np.diff(np.unique(times)).round(TUNING.step_decimals)
    steps, counts = np.unique(all_steps, return_counts=True)
    if len(steps) == 0 or 2 * counts.max() <= counts.sum():
        return None
    step = steps[counts.argmax()]
    return step if step > 0 else None  # A very short step is rounded to 0.
