"""Find the offset from UTC of each wall time, across changes of the clocks.

A row's offset is the one written in it, or else that of the option `zone`. A zone gives one offset for most wall times,
but not near a change. Call the offsets before and after the change b and a:

- If b < a the clocks go forward, and the wall times that they skip never come. Such a row is refused.
- If b > a the clocks go back, and the wall times of one hour come twice. The order of the rows shows which pass each
  belongs to, since the times run through that hour, step back, and run through it again.

All times and offsets are in microseconds.
"""

import datetime
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.timestamps.record import TimeForm, Timestamps
from socpkit._tables.units import DAY, MICROSECOND, to_datetime


def resolve_utc_offsets(stamps: Timestamps, column: Column, options: Options) -> Array | None:
    """Return the offsets `(rows,)`, or `None` if neither the rows nor the options give any."""
    written = np.full(len(stamps.wall_times), np.nan) if stamps.utc_offsets is None else stamps.utc_offsets
    lacks_offset = np.isnan(written)
    if not lacks_offset.any():
        return written.astype(np.int64)
    if options.zone is not None:
        from_zone = _offsets_in_zone(stamps.wall_times, lacks_offset, column, options)
        return np.where(lacks_offset, from_zone, written).astype(np.int64)
    if lacks_offset.all():
        return None
    cure = 'Add one, or name its time zone, as in zone="Europe/Berlin".'
    raise column.error_at_first(lacks_offset, f"has no offset from UTC, though other rows do. {cure}")


def offsets_around(wall_times: Array, zone: datetime.tzinfo | None) -> tuple[Array, Array]:
    """Return each time's offset before and after a change of the clocks, as two arrays `(rows,)`.

    They differ only for the times that a change skips or repeats. With no zone, both are 0.
    """
    # Asking the zone is slow, so it is asked about the ends of each day, and about single rows only if those differ.
    midnights, day_of_row = np.unique(wall_times // DAY * DAY, return_inverse=True)
    at_day_start = np.array([_offset_at(midnight, zone, fold=0) for midnight in midnights])
    at_day_end = np.array([_offset_at(midnight + (DAY - 1), zone, fold=1) for midnight in midnights])
    before = at_day_start[day_of_row]
    after = at_day_end[day_of_row]
    for row in np.flatnonzero(before != after):
        before[row] = _offset_at(wall_times[row], zone, fold=0)
        after[row] = _offset_at(wall_times[row], zone, fold=1)
    return before, after


def find_placeholder_rows(stamps: Timestamps, is_empty: Array, options: Options) -> Array:
    """Return a mask `(rows,)` of the rows that have no values and stand for a time that the clocks skip.

    Some files give every day 24 rows, and leave one of them empty on the day when the clocks go forward.
    """
    has_no_offsets = stamps.utc_offsets is not None and np.isnan(stamps.utc_offsets).all()
    if stamps.form is not TimeForm.DATE or not has_no_offsets or options.zone is None or not is_empty.any():
        return np.zeros_like(is_empty)
    is_skipped = _is_skipped(stamps.wall_times, options.zone)
    if options.label == "end" and (is_skipped & ~is_empty).any():
        # In this file 02:00 ends a real hour, so it is 03:00 that ends the skipped one.
        is_skipped = _is_skipped(stamps.wall_times - 1, options.zone)
    return is_skipped & is_empty


def _offset_at(wall_time: Any, zone: datetime.tzinfo | None, fold: int) -> int:
    """Return a zone's offset. As in `datetime`, `fold` is 0 for the offset before a change, and 1 for that after."""
    offset = to_datetime(wall_time).replace(tzinfo=zone, fold=fold).utcoffset()
    return 0 if offset is None else offset // MICROSECOND


def _is_skipped(wall_times: Array, zone: datetime.tzinfo) -> Array:
    before, after = offsets_around(wall_times, zone)
    return before < after


def _offsets_in_zone(wall_times: Array, lacks_offset: Array, column: Column, options: Options) -> Array:
    """Return the offsets `(rows,)` in the user's zone. They hold only for the rows in the mask `lacks_offset`."""
    before, after = offsets_around(wall_times, options.zone)
    is_skipped = lacks_offset & (before < after)
    if is_skipped.any():
        cure = "Correct it, or leave out zone= if the rows ignore summer time."
        raise column.error_at_first(is_skipped, f"never comes in {options.zone}, where the clocks skip it. {cure}")

    comes_twice = lacks_offset & (before > after)
    is_newest_first = wall_times[0] > wall_times[-1]
    day_of_row = wall_times // DAY
    offsets = before
    for day in np.unique(day_of_row[comes_twice]):
        rows = np.flatnonzero(comes_twice & (day_of_row == day))
        if is_newest_first:
            rows = rows[::-1]
        second_pass = rows[_first_pass_length(wall_times, rows, column, options) :]
        offsets[second_pass] = after[second_pass]
    return offsets


def _first_pass_length(wall_times: Array, rows: Array, column: Column, options: Options) -> int:
    """Return how many of the `rows` of a repeated hour, oldest first, come before the clocks go back."""
    steps_back = np.flatnonzero(np.diff(wall_times[rows]) <= 0)
    if len(steps_back) == 1:
        return int(steps_back[0]) + 1
    if options.repeats is None:
        cure = 'Add the offset from UTC, or pass repeats="first" or "last".'
        complaint = f"comes twice in {options.zone}, and the rows do not show which is meant. {cure}"
        raise column.error_at(int(rows[0]), complaint)
    return 0 if options.repeats == "last" else len(rows)
