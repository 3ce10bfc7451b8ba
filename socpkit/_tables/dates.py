"""A column of dates or clock times in text. The whole column decides whether the day or the month comes first."""

import math
import re

import numpy as np

from socpkit._core.types import Array
from socpkit._tables.cells.datetimes import parse_clock, parse_date, span_start, split_date_and_clock
from socpkit._tables.column import Column
from socpkit._tables.options import DATE_ORDERS, Options
from socpkit._tables.stamps import Stamps, offsets_around
from socpkit._tables.units import DAY, to_datetime

_DAYS = re.compile(r"(\d{1,5}) days?,? ?")  # as Python and pandas write a duration
_SPAN = re.compile(r"(\d\d?(:\d\d)?)-(\d\d?(?(2):\d\d))")  # 07:00-08:00 or 7-8
_FARTHEST_WEST = 12  # hours behind UTC, so a larger number after a dash is no offset
_UNREADABLE = "is not a time. Write a number, a clock time such as 07:30, or a date such as 2026-04-13 07:30."


def read_dates(column: Column, options: Options) -> Stamps:
    """Each distinct day and clock time is parsed once: a year of minutes has under two thousand of them."""
    (dates, date_of), (clocks, clock_of) = map(_distinct, _split(column.cells))
    are_spans = _are_spans(clocks, column, options)
    if are_spans:
        clocks = [_SPAN.sub(r"\1", clock) if _SPAN.fullmatch(clock) else clock for clock in clocks]
    are_starts = bool(are_spans or span_start(column.cells[0]))
    elapsed, offsets = _clock_times(clocks, clock_of, column, options)
    counts = [_DAYS.fullmatch(date or "0 days") for date in dates]
    if counts[0]:
        if not all(counts):
            at = int(np.argmax(date_of == counts.index(None)))
            raise column.error_at(at, f"is not a clock time, as {column.quoted(0)} is. Write all the times alike.")
        days = np.array([int(count[1]) for count in counts if count])
        return Stamps("duration" if any(dates) else "clock", days[date_of] * DAY + elapsed, are_starts=are_starts)
    if (late := elapsed > DAY).any():
        cure = 'Correct it, or if the last column of time= numbers periods, give their length, as in periods="30min".'
        raise column.error_at(int(late.argmax()), f"is not a time, as it is past the end of its day. {cure}")
    shown = _midnights(dates, date_of, column, options)[date_of] + elapsed
    if are_spans is None and not (options.zone and (offsets_around(shown, options.zone)[0] == offsets).all()):
        cure = 'Pass label="start" if it is a span, or the zone= that has this offset if it ends in an offset from UTC.'
        raise column.error_at(0, f"is ambiguous. {cure}")
    return Stamps("date", shown, offsets, clocks=elapsed, are_starts=are_starts)


def _split(cells: list[str]) -> tuple[list[str], list[str]]:
    """The dates and the clock times. A cell made of two halves that were met before needs no parsing."""
    dates, clocks = [], []
    heads: dict[str, str] = {}
    tails: dict[str, str] = {}
    cut = 0
    for cell in cells:
        date, clock = heads.get(cell[:cut]), tails.get(cell[cut:])
        if date is None or clock is None:
            date, clock = split_date_and_clock(cell)
            if date and clock and cell.startswith(date) and cell.endswith(clock) and " - " not in cell:
                cut = len(cell) - len(clock)
                heads[cell[:cut]], tails[clock] = date, clock
        dates.append(date)
        clocks.append(clock)
    return dates, clocks


def _distinct(texts: list[str]) -> tuple[list[str], Array]:
    """In order of appearance, and which of them each text is."""
    places = {text: at for at, text in enumerate(dict.fromkeys(texts))}
    return list(places), np.array([places[text] for text in texts])


def _are_spans(clocks: list[str], column: Column, options: Options) -> bool | None:
    """After a date, 00:00-01:00 is a span or has an offset from UTC. `None` if the column does not show which."""
    spans = [span for clock in clocks if (span := _SPAN.fullmatch(clock))]
    starts, ends = ({span[side].zfill(5) for span in spans} for side in (1, 3))
    if len(ends) > 2:  # a place has two offsets at most
        return True
    if len(spans) < len(clocks) or re.search(r"\dT\d", column.cells[0]):  # ISO 8601 has no such span
        return False
    if ":" not in clocks[0] or int(max(ends)[:2]) > _FARTHEST_WEST:
        return True
    if not len(starts) == len(ends) == len(clocks):  # each span has an end of its own, while times share an offset
        return False
    if (len(clocks) == 2 and starts & ends) or options.label == "start":
        return True
    is_lone_and_backward = len(column.cells) == 1 and min(starts) >= min(ends)
    return False if column.lines is None or is_lone_and_backward else None


def _clock_times(clocks: list[str], clock_of: Array, column: Column, options: Options) -> tuple[Array, Array]:
    elapsed, offsets = [], []
    for index, text in enumerate(clocks):
        if (clock := parse_clock(text)) is None:
            raise column.error_at(int(np.argmax(clock_of == index)), _UNREADABLE)
        if clock[2] and options.zone is None:
            cure = 'Name the zone, as in zone="America/Chicago".'
            raise column.error_at(int(np.argmax(clock_of == index)), f"does not end in a known time zone. {cure}")
        elapsed.append(clock[0])
        offsets.append(math.nan if clock[1] is None else clock[1])
    return np.array(elapsed)[clock_of], np.array(offsets)[clock_of]


def _midnights(dates: list[str], date_of: Array, column: Column, options: Options) -> Array:
    def first_row(index: int) -> int:
        return int(np.argmax(date_of == index))

    found = [parse_date(date) for date in dates]
    orders, reason = (
        ([options.dates], f'dates="{options.dates}"') if options.dates in DATE_ORDERS else (list(DATE_ORDERS), "")
    )
    for index, each in enumerate(found):
        if not each:
            raise column.error_at(first_row(index), _UNREADABLE)
        if not (left := [order for order in orders if order in each]):
            cure = f'Correct it, or write all the dates in one order and pass dates="{next(iter(each))}".'
            raise column.error_at(first_row(index), f"does not fit {reason}. {cure}")
        if left != orders:
            orders, reason = (
                left,
                f"the order of {column.quoted(first_row(index))} in {column.row_label(first_row(index))}",
            )
    if orders == ["ymd"] and options.dates != "ymd":  # 31/04/26 is more likely a slip than a day in 2031
        at = next(index for index, each in enumerate(found) if "dmy" not in each)
        raise column.error_at(first_row(at), 'is a date only if its year comes first. Correct it, or pass dates="ymd".')
    candidates = _plausible({order: np.array([each[order] for each in found]) for order in orders}, dates, options)
    (order, days), *rivals = candidates.items()
    for rival, others in rivals:
        if (differs := days != others).any():
            at = int(differs.argmax())
            raise column.error_at(
                first_row(at),
                f'is ambiguous. Pass dates="{order}" to read {to_datetime(days[at]):%d %B %Y}, '
                f'or dates="{rival}" for {to_datetime(others[at]):%d %B %Y}.',
            )
    return days


def _plausible(candidates: dict[str, Array], dates: list[str], options: Options) -> dict[str, Array]:
    """Without the orders that nobody would have meant."""
    spans = {order: np.ptp(days) for order, days in candidates.items()}
    if "ymd" in spans and any(span <= spans["ymd"] for order, span in spans.items() if order != "ymd"):
        del candidates["ymd"]  # a short year rarely leads, and the day in its place would scatter rows over decades
    if "dmy" in candidates and all(re.search(r"\d\. ?\d+\.", date) for date in dates):
        candidates.pop("mdy", None)  # wherever dates have points, the day comes before the month
    steps = {order: np.diff(days) for order, days in candidates.items()}
    in_order = {order: candidates[order] for order, step in steps.items() if (step >= 0).all() or (step <= 0).all()}
    return candidates if options.sort else in_order or candidates
