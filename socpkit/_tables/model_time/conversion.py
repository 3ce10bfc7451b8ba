"""Find how long after t = 0 each row starts, in the unit of the model's time.

Where t = 0 lies depends on what the column holds:

- Numbers are model time already, and durations count from t = 0.
- Clock times count from midnight, or from the time of day of the option `origin`.
- Dates count from `origin`, which is by default the start of the earliest row. If they have offsets from UTC, the time
  between two rows is the time that really passes, so a day may have 23 or 25 hours.

Until the final division by the unit, everything but plain numbers is in microseconds.
"""

import datetime

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.model_time.row_ends import (
    first_start_with_dates,
    first_start_without_dates,
    starts_from_ends,
    utc_offsets_of_ends,
    with_last_midnight_as_end_of_day,
    with_midnights_closing_their_dates,
)
from socpkit._tables.options import Options
from socpkit._tables.timestamps.any_column import read_origin
from socpkit._tables.timestamps.record import TimeForm, Timestamps, check_within_calendar
from socpkit._tables.timestamps.zones import resolve_utc_offsets
from socpkit._tables.tuning import TUNING
from socpkit._tables.units import DAY, EPOCH, MICROSECOND, SECOND, SECONDS_PER_UNIT, since_midnight, to_datetime

_EXAMPLE_YEAR = 2026  # for an origin that a message shows


def to_model_time(stamps: Timestamps, column: Column, options: Options) -> tuple[Array, datetime.datetime | None]:
    """Return the start of each row `(rows,)`, and the date of t = 0 if there is one."""
    if stamps.form is not TimeForm.NUMBER and options.unit is None:
        raise OptionError(
            f"{column.source}, column {column.name}: times such as {column.quoted(0)} need the unit of the model's "
            f'time. Pass unit="h", or one of: {", ".join(SECONDS_PER_UNIT)}.'
        )
    are_ends = options.label == "end" and not stamps.are_starts
    convert = _elapsed_for_dates if stamps.form is TimeForm.DATE else _elapsed_without_dates
    elapsed, origin = convert(stamps, column, options, are_ends)
    if stamps.form is TimeForm.NUMBER:
        return elapsed, origin
    return elapsed / (SECONDS_PER_UNIT[str(options.unit)] * SECOND), origin


def _elapsed_without_dates(
    stamps: Timestamps, column: Column, options: Options, are_ends: bool
) -> tuple[Array, datetime.datetime | None]:
    """Return the time from t = 0 to the start of each row, and the origin, for numbers, durations or clock times."""
    origin = None if options.origin is None else read_origin(options)
    elapsed = stamps.wall_times
    if stamps.form is TimeForm.CLOCK:
        origin_clock = 0 if origin is None else since_midnight(origin)
        if are_ends:
            elapsed = with_last_midnight_as_end_of_day(elapsed)
        if not options.sort:
            elapsed = _count_on_past_midnight(elapsed, origin_clock, column, options)
        elapsed = elapsed - origin_clock
    if are_ends:
        elapsed = starts_from_ends(elapsed, first_start_without_dates(elapsed))
    return elapsed, origin


def _count_on_past_midnight(clocks: Array, origin_clock: int, column: Column, options: Options) -> Array:
    """Return the clock times `(rows,)` with a day added to those after midnight, as 22:00 and 06:00 need.

    A long step against the direction of the rows may be midnight, or a mistake. It is taken for midnight only if the
    origin's time of day, `origin_clock`, lies in the evening before it. Otherwise it is refused.
    """
    rows = np.arange(len(clocks))
    if options.repeats is not None:
        _, first_rows = np.unique(clocks, return_index=True)
        rows = np.sort(first_rows)
    steps = np.diff(clocks[rows])
    # One step back does not show that the newest row is first, since it may be midnight itself.
    is_newest_first = (steps < 0).sum() > max((steps > 0).sum(), 1)
    if is_newest_first:
        rows = rows[::-1]
        steps = -steps[::-1]
    is_long_step_back = steps < -TUNING.longest_step_back
    if not is_long_step_back.any():
        return clocks

    midnight_step = is_long_step_back.argmax()
    first_clock = clocks[rows[0]]
    last_evening_clock = clocks[rows[midnight_step]]
    last_start = clocks[rows[-1]]
    if options.label == "end":
        last_start = last_start - 1  # A row starts before it ends.
    counted_on = np.where(clocks < first_clock, clocks + DAY, clocks)
    if last_start < origin_clock <= last_evening_clock and (np.diff(counted_on[rows]) > 0).all():
        return counted_on

    example = to_datetime(first_clock % DAY).replace(year=_EXAMPLE_YEAR)
    raise column.error_at(
        int(rows[midnight_step + 1]),
        f'seems to be past midnight. For one night, pass its start, as in origin="{example:%Y-%m-%d %H:%M}". Or add '
        "the dates, or count the hours on, as in 24:00 and 25:00. Only if all the rows belong to the same day, pass "
        "sort=True.",
    )


def _elapsed_for_dates(
    stamps: Timestamps, column: Column, options: Options, are_ends: bool
) -> tuple[Array, datetime.datetime | None]:
    """Return the time from t = 0 to the start of each row, and the origin, for dates."""
    check_within_calendar(stamps.wall_times, column)
    if are_ends:
        stamps = with_midnights_closing_their_dates(stamps)
        offsets = utc_offsets_of_ends(stamps, column, options)
    else:
        offsets = resolve_utc_offsets(stamps, column, options)
    instants = stamps.wall_times if offsets is None else stamps.wall_times - offsets
    earliest = instants.argmin()

    origin = None
    origin_instant = None
    if options.origin is not None:
        origin, origin_instant = _read_origin_like_rows(stamps, offsets is not None, column, options)
    if are_ends:
        first_start = first_start_with_dates(instants, stamps, origin_instant, column, options)
        instants = starts_from_ends(instants, first_start)
    if origin_instant is None:
        origin_instant = instants[earliest]
        if offsets is None:
            origin = to_datetime(origin_instant)
        else:
            origin = to_datetime(origin_instant + offsets[earliest], offsets[earliest])
    return instants - origin_instant, origin


def _read_origin_like_rows(
    stamps: Timestamps, rows_have_offsets: bool, column: Column, options: Options
) -> tuple[datetime.datetime, int]:
    """Return the user's origin and its instant. It must have an offset from UTC if and only if the rows have."""
    zone = stamps.zone if options.zone is None else options.zone
    origin = read_origin(attrs.evolve(options, zone=zone))
    origin_has_offset = origin.tzinfo is not None
    if origin_has_offset != rows_have_offsets:
        if origin_has_offset:
            mismatch = "origin has an offset from UTC, but not the times"
        else:
            mismatch = "the times have an offset from UTC, but not origin"
        cure = 'Give both one, or name the time zone, as in zone="Europe/Berlin".'
        raise OptionError(f"{column.source}: {mismatch}. {cure}")
    epoch = EPOCH.replace(tzinfo=datetime.UTC) if origin_has_offset else EPOCH
    return origin, (origin - epoch) // MICROSECOND
