"""Read a column of dates, clock times or durations that are written as text.

Each cell is split into a date and a clock time, and the distinct ones of each are parsed. A column without dates holds
clock times, and one whose "dates" are counts such as "2 days" holds durations.

One form needs the whole column to be understood. In "2026-04-13 07:00-08:00", the dash may make a span from seven to
eight, or may begin an offset of eight hours behind UTC. The ends of spans change from row to row, while a place has at
most two offsets.
"""

import datetime
import enum
import math
import re

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._tables.cells.datetimes import parse_clock, span_start, split_date_and_clock
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.timestamps.date_order import UNREADABLE_TIME, read_midnights
from socpkit._tables.timestamps.distinct import DistinctTexts
from socpkit._tables.timestamps.record import TimeForm, Timestamps
from socpkit._tables.timestamps.zones import offsets_around
from socpkit._tables.units import DAY

_DAY_COUNT = re.compile(r"(\d{1,5}) days?,? ?")  # as Python and pandas write a duration
# 07:00-08:00 or 7-8. The second part has minutes if and only if the first has.
_DASHED_CLOCK = re.compile(r"(?P<start>\d\d?(?P<minutes>:\d\d)?)-(?P<end>\d\d?(?(minutes):\d\d))")
_ISO_SEPARATOR = re.compile(r"\dT\d")
_MOST_HOURS_BEHIND_UTC = 12


class _DashMeaning(enum.Enum):
    """What follows the dash in a clock time such as 07:00-08:00."""

    END_OF_SPAN = enum.auto()
    UTC_OFFSET = enum.auto()  # also if the column has no such dash
    UNKNOWN = enum.auto()


def read_text_dates(column: Column, options: Options) -> Timestamps:
    """Return the dates, clock times or durations in a column of text. A span gives its start."""
    dates, clocks = _split_cells(column.cells)
    dash_meaning = _meaning_of_dash(clocks.texts, column, options)
    if dash_meaning is _DashMeaning.END_OF_SPAN:
        clocks = attrs.evolve(clocks, texts=[_before_dash(clock) for clock in clocks.texts])
    is_written_as_span = bool(span_start(column.cells[0]))  # in a form that leaves no doubt
    are_starts = dash_meaning is _DashMeaning.END_OF_SPAN or is_written_as_span
    times_of_day, offsets = _read_clocks(clocks, column, options)

    if _count_of_days(dates.texts[0]) is not None:
        form = TimeForm.DURATION if any(dates.texts) else TimeForm.CLOCK
        return Timestamps(form, _read_day_counts(dates, column) * DAY + times_of_day, are_starts=are_starts)

    is_past_midnight = times_of_day > DAY
    if is_past_midnight.any():
        cure = 'Correct it, or if the last column of time= numbers periods, give their length, as in periods="30min".'
        raise column.error_at_first(is_past_midnight, f"is not a time, as it is past the end of its day. {cure}")
    wall_times = read_midnights(dates, column, options)[dates.index_of_row] + times_of_day
    if dash_meaning is _DashMeaning.UNKNOWN and not _zone_has_offsets(options.zone, wall_times, offsets):
        cure = 'Pass label="start" if it is a span, or the zone= that has this offset if it ends in an offset from UTC.'
        raise column.error_at(0, f"is ambiguous. {cure}")
    return Timestamps(TimeForm.DATE, wall_times, offsets, times_of_day=times_of_day, are_starts=are_starts)


def _split_cells(cells: list[str]) -> tuple[DistinctTexts, DistinctTexts]:
    """Return the dates and the clock times of the cells.

    Splitting a cell is slow. So each is first cut where an earlier cell's clock time began, and if both halves have
    been met before, their date and clock time are reused.
    """
    dates = []
    clocks = []
    date_of_left_half: dict[str, str] = {}
    clock_of_right_half: dict[str, str] = {}
    cut = 0
    for cell in cells:
        date = date_of_left_half.get(cell[:cut])
        clock = clock_of_right_half.get(cell[cut:])
        if date is None or clock is None:
            date, clock = split_date_and_clock(cell)
            if date and clock and cell.startswith(date) and cell.endswith(clock) and " - " not in cell:
                cut = len(cell) - len(clock)
                date_of_left_half[cell[:cut]] = date
                clock_of_right_half[clock] = clock
        dates.append(date)
        clocks.append(clock)
    return DistinctTexts.of(dates), DistinctTexts.of(clocks)


def _meaning_of_dash(clocks: list[str], column: Column, options: Options) -> _DashMeaning:
    """Decide from the distinct clock times of a column whether they are spans or have offsets from UTC."""
    dashed = [match for match in map(_DASHED_CLOCK.fullmatch, clocks) if match]
    starts = {match["start"].zfill(len("07:00")) for match in dashed}
    ends = {match["end"].zfill(len("07:00")) for match in dashed}
    if len(ends) > 2:  # A place has two offsets at most.
        return _DashMeaning.END_OF_SPAN
    if len(dashed) < len(clocks) or _ISO_SEPARATOR.search(column.cells[0]):  # ISO 8601 has no such span.
        return _DashMeaning.UTC_OFFSET
    if ":" not in clocks[0] or int(max(ends)[:2]) > _MOST_HOURS_BEHIND_UTC:
        return _DashMeaning.END_OF_SPAN
    if not len(starts) == len(ends) == len(clocks):  # Each span has an end of its own, while times share an offset.
        return _DashMeaning.UTC_OFFSET

    are_two_adjoining = len(clocks) == 2 and not starts.isdisjoint(ends)
    if are_two_adjoining or options.label == "start":
        return _DashMeaning.END_OF_SPAN
    is_given_in_code = column.lines is None  # Only cells from a file have line numbers. Code writes ISO 8601.
    is_one_backward_span = len(column.cells) == 1 and min(starts) >= min(ends)
    if is_given_in_code or is_one_backward_span:
        return _DashMeaning.UTC_OFFSET
    return _DashMeaning.UNKNOWN


def _before_dash(clock: str) -> str:
    match = _DASHED_CLOCK.fullmatch(clock)
    return match["start"] if match else clock


def _zone_has_offsets(zone: datetime.tzinfo | None, wall_times: Array, offsets: Array) -> bool:
    if zone is None:
        return False
    zone_offsets, _ = offsets_around(wall_times, zone)
    return bool((zone_offsets == offsets).all())


def _read_clocks(clocks: DistinctTexts, column: Column, options: Options) -> tuple[Array, Array]:
    """Return each row's time of day and its offset from UTC, or NaN for none, as two arrays `(rows,)`."""
    times_of_day = []
    offsets = []
    for index, text in enumerate(clocks.texts):
        clock = parse_clock(text)
        if clock is None:
            raise column.error_at(clocks.first_row(index), UNREADABLE_TIME)
        if clock.unknown_zone and options.zone is None:
            cure = 'Name the zone, as in zone="America/Chicago".'
            raise column.error_at(clocks.first_row(index), f"does not end in a known time zone. {cure}")
        times_of_day.append(clock.since_midnight)
        offsets.append(math.nan if clock.utc_offset is None else clock.utc_offset)
    return np.array(times_of_day)[clocks.index_of_row], np.array(offsets)[clocks.index_of_row]


def _count_of_days(date: str) -> int | None:
    """Return the days in text such as "2 days", 0 for no text, and `None` for anything else."""
    if not date:
        return 0
    match = _DAY_COUNT.fullmatch(date)
    return int(match[1]) if match else None


def _read_day_counts(dates: DistinctTexts, column: Column) -> Array:
    """Return the whole days `(rows,)` in a column of durations or clock times."""
    counts = [_count_of_days(date) for date in dates.texts]
    if None in counts:
        complaint = f"is not a clock time, as {column.quoted(0)} is. Write all the times alike."
        raise column.error_at(dates.first_row(counts.index(None)), complaint)
    return np.array(counts)[dates.index_of_row]
