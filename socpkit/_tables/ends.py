"""Rows whose times mark their ends: the signs of them, and when such rows start."""

from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._tables.cells.headings import names_an_end, names_an_hour
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.stamps import Stamps, offsets_around, utc_offsets
from socpkit._tables.units import DAY, HOUR

_SHORTEST_MONTH = 28 * DAY  # from here on, one step does not give the length of the step before it
_DIGITS = 9  # steps between decimals are equal but for rounding
END_OR_START = 'Pass label="end" if each time marks the end of its row, or label="start" if it marks the start.'


def check_not_ends(stamps: Stamps, columns: list[Column], options: Options) -> None:
    """`columns` are the time columns. Read as starts, ends would put every value one row late."""
    if options.label or stamps.are_starts:
        return
    column = columns[-1]
    # In Australia's market data, a settlement date with a clock time is the end of an interval.
    is_settlement = "SETTLEMENTDATE" in column.name and stamps.clocks is not None and stamps.clocks.any()
    named = [each for each in columns if names_an_end(each.name) or is_settlement]
    if named:
        raise named[-1].error_at(0, f"seems to be the end of its row, by the name of the column. {END_OR_START}")
    if options.kind == "step" and (at := _row_closing_a_day(stamps, column, options)) is not None:
        raise column.error_at(at, f"ends a day, and no row starts the first day. {END_OR_START}")


def _row_closing_a_day(stamps: Stamps, column: Column, options: Options) -> int | None:
    """Where the rows run from 01:00 to 24:00, or the like, and not from 00:00 to 23:00."""
    shown = stamps.shown
    if stamps.clocks is not None and stamps.clocks.max() == DAY and stamps.clocks.min() > 0:
        return int(stamps.clocks.argmax())
    if stamps.form == "number":
        are_hours = options.unit == "h" or names_an_hour(column.name)
        is_closed = are_hours and np.array_equal(np.unique(shown), np.arange(1, 25))
    elif stamps.form == "date":
        # Whole hours from 01:00 to midnight are no sign, since a day in UTC looks so in central Europe.
        first = shown.min() % DAY
        is_closed = shown.max() % DAY == 0 and 0 < first < HOUR and shown.min() + first in shown
    else:
        first = shown.min()
        is_closed = shown.max() == DAY and first > 0 and 2 * first in shown
    return int(shown.argmax()) if is_closed else None


def with_days_closed(stamps: Stamps) -> Stamps:
    """An end at 00:00 that follows the late rows of its own date is the midnight that closes that date."""
    shown = stamps.shown
    steps = np.diff(shown)
    if (steps > 0).sum() <= (steps < 0).sum():  # newest first, where 00:00 follows 01:00 of the same date anyway
        return stamps
    closes = (shown[1:] % DAY == 0) & (steps < -DAY // 2) & (steps > -DAY)
    return attrs.evolve(stamps, shown=shown + DAY * np.r_[False, closes])


def end_offsets(stamps: Stamps, column: Column, options: Options) -> Array | None:
    """As `utc_offsets`. An end at a change of the clocks is written by the new clock in some files, in others the old.

    The hour before a skip from 02:00 to 03:00 thus ends at either. The reading that keeps more rows apart is taken.
    """
    found = []
    faults = []
    for shown in (stamps.shown, stamps.shown - 1):
        try:
            found.append(utc_offsets(attrs.evolve(stamps, shown=shown), column, options))
        except ProblemError as fault:
            faults.append(fault)
    if not found:
        raise faults[0]
    return max(found, key=lambda offsets: 0 if offsets is None else len(np.unique(stamps.shown - offsets)))


def starts_from_ends(ends: Array, first_start: Any) -> Array:
    """Each row starts where the one before it in time ends."""
    distinct, rank = np.unique(ends, return_inverse=True)
    return np.append(first_start, distinct[:-1])[rank]


def first_undated_start(ends: Array) -> Any:
    """One usual step before the first end, but at 0 if the steps are uneven or that is before 0."""
    first = ends.min()
    step = _usual_step(ends)
    if first > 0:
        return max(first - step, 0) if step else 0
    return first - (step or np.ptp(ends) or 1)  # that row is over by t = 0, so any length will do


def first_dated_start(ends: Array, stamps: Stamps, origin: int | None, column: Column, options: Options) -> Any:
    """One usual step before the first end. Failing that, only the origin can tell."""
    row = int(ends.argmin())
    step = _usual_step(ends)
    if 0 < step < DAY and DAY % step == 0:
        return ends[row] - step
    step = _usual_step(stamps.shown)
    if 0 < step < _SHORTEST_MONTH and step % DAY == 0:  # the clocks may change within that day or week
        at_start, at_end = offsets_around(stamps.shown[row] - np.array([step, 0]), options.zone)[0]
        return ends[row] - step - (at_start - at_end)
    if origin is None:
        cure = 'Pass the time when it starts, as in origin="2026-04-13 06:00".'
        raise column.error_at(row, f"ends the first row, and the steps between rows do not show its length. {cure}")
    return origin if origin < ends[row] else ends[row] - (step or DAY)


def _usual_step(times: Array) -> Any:
    """The one that more than half of the steps have, or else 0."""
    steps, counts = np.unique(np.diff(np.unique(times)).round(_DIGITS), return_counts=True)
    return steps[counts.argmax()] if len(steps) and 2 * counts.max() > counts.sum() else 0
