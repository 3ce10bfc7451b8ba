"""Dates and durations as whole microseconds, and the instants that they are in a time zone."""

import datetime
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.units import DAY, EPOCH, MICROSECOND, to_datetime

FIRST_DATE, LAST_DATE = ((datetime.datetime(year, 1, 1) - EPOCH) // MICROSECOND for year in (2, 9999))


@attrs.frozen(eq=False)
class Stamps:
    """`shown` `(rows,)` is what a clock on the wall shows: since 1970 for a "date", since midnight for a "clock".

    For a "number" it is model time, and not microseconds.
    """

    form: str  # "date", "clock", "duration" or "number"
    shown: Array
    offsets: Array | None = None  # from UTC, and NaN where a row gives none
    zone: datetime.tzinfo | None = None
    clocks: Array | None = None  # for dates in text, the time since the midnight of the date written: 24:00 is a day
    are_starts: bool = False  # spans and numbered periods leave no doubt about which end a time marks

    def subset(self, rows: Array) -> "Stamps":
        offsets, clocks = (None if each is None else each[rows] for each in (self.offsets, self.clocks))
        return attrs.evolve(self, shown=self.shown[rows], offsets=offsets, clocks=clocks)


def check_calendar(shown: Array, column: Column) -> None:
    if (remote := (shown < FIRST_DATE) | (shown > LAST_DATE)).any():
        raise column.error_at(int(remote.argmax()), "is outside the calendar. Correct it, or check dates=.")


def utc_offsets(stamps: Stamps, column: Column, options: Options) -> Array | None:
    """`(rows,)`, or `None` if neither the rows nor the options place the dates on the globe."""
    given = np.full(len(stamps.shown), np.nan) if stamps.offsets is None else stamps.offsets
    local = np.isnan(given)
    if options.zone is not None and local.any():
        return np.where(local, _zone_offsets(stamps.shown, local, column, options), given).astype(np.int64)
    if local.any() and not local.all():
        cure = 'Add one, or name its time zone, as in zone="Europe/Berlin".'
        raise column.error_at(int(local.argmax()), f"has no offset from UTC, though other rows do. {cure}")
    return None if local.all() else given.astype(np.int64)


def offsets_around(shown: Array, zone: datetime.tzinfo | None) -> tuple[Array, Array]:
    """The offsets before and after a change of the clocks. They differ only for times that it skips or repeats."""

    def offset(at: Any, fold: int) -> int:
        return (to_datetime(at).replace(tzinfo=zone, fold=fold).utcoffset() or 0 * MICROSECOND) // MICROSECOND

    days, day_of = np.unique(shown // DAY * DAY, return_inverse=True)
    starts, ends = (np.array([offset(day + fold * (DAY - 1), fold) for day in days]) for fold in (0, 1))
    before, after = starts[day_of], ends[day_of]
    for row in np.flatnonzero(before != after):  # only on the days when the clocks change
        before[row], after[row] = offset(shown[row], 0), offset(shown[row], 1)
    return before, after


def placeholder_rows(stamps: Stamps, is_empty: Array, options: Options) -> Array:
    """Which rows have no values, and stand for a time that the clocks skip."""
    is_local = stamps.form == "date" and stamps.offsets is not None and np.isnan(stamps.offsets).all()
    if not (is_local and options.zone and is_empty.any()):
        return np.zeros_like(is_empty)
    is_skipped = np.less(*offsets_around(stamps.shown, options.zone))
    if options.label == "end" and (is_skipped & ~is_empty).any():  # 02:00 ends a real hour, and 03:00 the skipped one
        is_skipped = np.less(*offsets_around(stamps.shown - 1, options.zone))
    return is_skipped & is_empty


def _zone_offsets(shown: Array, local: Array, column: Column, options: Options) -> Array:
    before, after = offsets_around(shown, options.zone)
    if (skipped := local & (before < after)).any():
        raise column.error_at(
            int(skipped.argmax()),
            f"never comes in {options.zone}, where the clocks skip it. Correct it, or leave out zone= if the rows "
            f"ignore summer time.",
        )
    twice = local & (before > after)
    day_of = shown // DAY
    for day in np.unique(day_of[twice]):
        rows = np.flatnonzero(twice & (day_of == day))[:: 1 if shown[0] <= shown[-1] else -1]
        second_pass = rows[_first_pass(shown, rows, column, options) :]
        before[second_pass] = after[second_pass]
    return before


def _first_pass(shown: Array, rows: Array, column: Column, options: Options) -> int:
    """How many of the rows in a repeated hour come before the clocks go back."""
    turns = np.flatnonzero(np.diff(shown[rows]) <= 0)
    if len(turns) == 1:
        return int(turns[0]) + 1
    if options.repeats is None:
        raise column.error_at(
            int(rows[0]),
            f"comes twice in {options.zone}, and the rows do not show which is meant. Add the offset from UTC, or pass "
            f'repeats="first" or "last".',
        )
    return 0 if options.repeats == "last" else len(rows)
