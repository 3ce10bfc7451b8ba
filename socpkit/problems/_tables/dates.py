"""A column of dates or clock times in text. The whole column decides whether the day or the month comes first."""

import math
import re

import numpy as np

from socpkit._core.types import Array
from socpkit.problems._tables.column import Column
from socpkit.problems._tables.options import Options
from socpkit.problems._tables.spellings import DAY, clock_time, parts, readings
from socpkit.problems._tables.stamps import Stamps, moment

_ORDERS = ("dmy", "mdy", "ymd")
_DAYS = re.compile(r"(\d{1,5}) days?,? ?")  # as Python and pandas write a duration
_SPAN = re.compile(r"(\d\d?(:\d\d)?)-(\d\d?(?(2):\d\d))")  # 07:00-08:00 or 7-8
_UNREADABLE = "is not a time. Write a number, a clock time such as 07:30, or a date such as 2026-04-13 07:30."


def read_dates(column: Column, options: Options) -> Stamps:
    """Each distinct day and clock time is parsed once: a year of minutes has under two thousand of them."""
    (dates, date_of), (clocks, clock_of) = map(_distinct, _split(column.cells))
    elapsed, offsets = _clock_times(clocks, clock_of, column, options)
    counts = [_DAYS.fullmatch(date or "0 days") for date in dates]
    if counts[0]:
        if not all(counts):
            at = int(np.argmax(date_of == counts.index(None)))
            raise column.fault(at, f"is not a clock time, as {column.shown(0)} is. Write all the times alike.")
        days = np.array([int(count[1]) for count in counts if count])
        return Stamps("duration" if any(dates) else "clock", days[date_of] * DAY + elapsed)
    if (late := elapsed > DAY).any():
        raise column.fault(int(late.argmax()), _UNREADABLE)
    return Stamps("date", _midnights(dates, date_of, column, options)[date_of] + elapsed, offsets)


def _split(cells: list[str]) -> tuple[list[str], list[str]]:
    """The dates and the clock times. A cell made of two halves that were met before needs no parsing."""
    dates, clocks = [], []
    heads: dict[str, str] = {}
    tails: dict[str, str] = {}
    cut = 0
    for cell in cells:
        date, clock = heads.get(cell[:cut]), tails.get(cell[cut:])
        if date is None or clock is None:
            date, clock = parts(cell)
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


def _span_starts(clocks: list[str], column: Column) -> list[str]:
    """After a date, 00:00-01:00 is a span or has an offset from UTC. A place has two offsets at most."""
    spans = {clock: (span[1], span[3]) for clock in clocks if (span := _SPAN.fullmatch(clock))}
    starts, ends = ({edges[side].zfill(5) for edges in spans.values()} for side in (0, 1))
    may_be_spans = len(spans) == len(clocks) and not re.search(r"\dT\d", column.cells[0])  # ISO 8601 has no such span
    is_joined = len(starts) == len(ends) == len(clocks) == 2 and starts & ends
    if len(ends) > 2 or (may_be_spans and (is_joined or ":" not in clocks[0])):
        return [spans[clock][0] if clock in spans else clock for clock in clocks]
    if may_be_spans and column.lines and len(column.cells) <= 2 and min(starts) < min(ends):
        cure = "Put spaces around the dash if it is a span, or a T before the clock time if it ends in an offset."
        raise column.fault(0, f"is ambiguous. {cure}")
    return clocks


def _clock_times(clocks: list[str], clock_of: Array, column: Column, options: Options) -> tuple[Array, Array]:
    elapsed, offsets = [], []
    for index, text in enumerate(_span_starts(clocks, column)):
        if (clock := clock_time(text)) is None:
            raise column.fault(int(np.argmax(clock_of == index)), _UNREADABLE)
        if clock[2] and options.zone is None:
            cure = 'Name the zone, as in zone="America/Chicago".'
            raise column.fault(int(np.argmax(clock_of == index)), f"does not end in a known time zone. {cure}")
        elapsed.append(clock[0])
        offsets.append(math.nan if clock[1] is None else clock[1])
    return np.array(elapsed)[clock_of], np.array(offsets)[clock_of]


def _midnights(dates: list[str], date_of: Array, column: Column, options: Options) -> Array:
    def first_row(index: int) -> int:
        return int(np.argmax(date_of == index))

    found = [readings(date) for date in dates]
    orders, reason = ([options.dates], f'dates="{options.dates}"') if options.dates in _ORDERS else (list(_ORDERS), "")
    for index, each in enumerate(found):
        if not each:
            raise column.fault(first_row(index), _UNREADABLE)
        if not (left := [order for order in orders if order in each]):
            cure = f'Correct it, or write all the dates in one order and pass dates="{next(iter(each))}".'
            raise column.fault(first_row(index), f"does not fit {reason}. {cure}")
        if left != orders:
            orders, reason = left, f"the order of {column.shown(first_row(index))} in {column.row(first_row(index))}"
    if orders == ["ymd"] and options.dates != "ymd":  # 31/04/26 is more likely a slip than a day in 2031
        at = next(index for index, each in enumerate(found) if "dmy" not in each)
        raise column.fault(first_row(at), 'is a date only if its year comes first. Correct it, or pass dates="ymd".')
    candidates = _plausible({order: np.array([each[order] for each in found]) for order in orders}, dates, options)
    (order, days), *rivals = candidates.items()
    for rival, others in rivals:
        if (differs := days != others).any():
            at = int(differs.argmax())
            raise column.fault(
                first_row(at),
                f'is ambiguous. Pass dates="{order}" to read {moment(days[at]):%d %B %Y}, '
                f'or dates="{rival}" for {moment(others[at]):%d %B %Y}.',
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
