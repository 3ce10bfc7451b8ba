"""Model time: how long after t = 0 each row starts, in the model's unit."""

import datetime

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.ends import end_offsets, first_dated_start, first_undated_start, starts_from_ends, with_days_closed
from socpkit._tables.options import Options
from socpkit._tables.reading import read_origin
from socpkit._tables.stamps import Stamps, check_calendar, utc_offsets
from socpkit._tables.tuning import TUNING
from socpkit._tables.units import DAY, MICROSECOND, SECOND, SECONDS_PER_UNIT, since_midnight, to_datetime


def model_times(stamps: Stamps, column: Column, options: Options) -> tuple[Array, datetime.datetime | None]:
    """`(rows,)` in the order given, and the date of t = 0."""
    if stamps.form != "number" and options.unit is None:
        raise OptionError(
            f"{column.source}, column {column.name}: times such as {column.quoted(0)} need the unit of the model's "
            f'time. Pass unit="h", or one of: {", ".join(SECONDS_PER_UNIT)}.'
        )
    are_ends = options.label == "end" and not stamps.are_starts
    count = _since_origin if stamps.form == "date" else _since_zero
    elapsed, origin = count(stamps, column, options, are_ends)
    return elapsed if stamps.form == "number" else elapsed / (SECONDS_PER_UNIT[str(options.unit)] * SECOND), origin


def _since_zero(
    stamps: Stamps, column: Column, options: Options, are_ends: bool
) -> tuple[Array, datetime.datetime | None]:
    origin = None if options.origin is None else read_origin(options)
    elapsed = stamps.shown
    if stamps.form == "clock":
        lag = since_midnight(origin) if origin else 0
        if are_ends and elapsed[-1] == 0 and (len(elapsed) < 3 or elapsed[0] < elapsed[-2]):  # 00:00 ends the day
            elapsed = np.append(elapsed[:-1], DAY)
        elapsed = (elapsed if options.sort else _across_midnight(elapsed, lag, column, options)) - lag
    return starts_from_ends(elapsed, first_undated_start(elapsed)) if are_ends else elapsed, origin


def _across_midnight(shown: Array, lag: int, column: Column, options: Options) -> Array:
    """A long step against the run of the rows may be midnight. An origin in the evening before it confirms that."""
    rows = np.sort(np.unique(shown, return_index=True)[1]) if options.repeats else np.arange(len(shown))
    steps = np.diff(shown[rows])
    if (steps < 0).sum() > max((steps > 0).sum(), 1):  # one step back does not show that the newest row is first
        rows = rows[::-1]
        steps = -steps[::-1]
    if not (leaps := steps < -TUNING.longest_step_back).any():
        return shown
    first = shown[rows[0]]
    counted_on = np.where(shown < first, shown + DAY, shown)
    last_start = shown[rows[-1]] - (options.label == "end")  # a row starts before it ends
    if last_start < lag <= shown[rows[leaps.argmax()]] and (np.diff(counted_on[rows]) > 0).all():
        return counted_on
    example = to_datetime(first % DAY).replace(year=2026)
    raise column.error_at(
        int(rows[leaps.argmax() + 1]),
        f'seems to be past midnight. For one night, pass its start, as in origin="{example:%Y-%m-%d %H:%M}". Or add '
        "the dates, or count the hours on, as in 24:00 and 25:00. Only if all the rows belong to the same day, pass "
        "sort=True.",
    )


def _since_origin(
    stamps: Stamps, column: Column, options: Options, are_ends: bool
) -> tuple[Array, datetime.datetime | None]:
    check_calendar(stamps.shown, column)
    stamps = with_days_closed(stamps) if are_ends else stamps
    offsets = (end_offsets if are_ends else utc_offsets)(stamps, column, options)
    instants = stamps.shown if offsets is None else stamps.shown - offsets
    origin = None
    zero = None
    if options.origin is not None:
        origin = read_origin(attrs.evolve(options, zone=options.zone or stamps.zone))
        if (origin.tzinfo is None) != (offsets is None):
            has, lacks = ("origin has", "the times") if offsets is None else ("the times have", "origin")
            raise OptionError(
                f"{column.source}: {has} an offset from UTC, but not {lacks}. Give both one, or name the time "
                f'zone, as in zone="Europe/Berlin".'
            )
        zero = (origin - to_datetime(0, None if offsets is None else 0)) // MICROSECOND
    first = instants.argmin()
    if are_ends:
        instants = starts_from_ends(instants, first_dated_start(instants, stamps, zero, column, options))
    if zero is None:
        zero = instants[first]
        origin = to_datetime(zero) if offsets is None else to_datetime(zero + offsets[first], offsets[first])
    return instants - zero, origin
