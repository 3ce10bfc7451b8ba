"""Decide whether the day, the month or the year comes first in a column of dates.

The whole column has one order, which is "dmy", "mdy" or "ymd". It is found by elimination:

1. The option `dates` may give it.
2. Each date rules out the orders under which it is no date. So one 13/04/2026 settles its column.
3. Orders that nobody would have meant are ruled out, by conventions and by the sequence of the rows.

If the orders that remain disagree about any date, the column is refused as ambiguous.
"""

import re

import numpy as np

from socpkit._core.types import Array
from socpkit._tables.cells.datetimes import parse_date
from socpkit._tables.column import Column
from socpkit._tables.options import DATE_ORDERS, Options
from socpkit._tables.timestamps.distinct import DistinctTexts
from socpkit._tables.units import to_datetime

UNREADABLE_TIME = "is not a time. Write a number, a clock time such as 07:30, or a date such as 2026-04-13 07:30."

_DATE_WITH_POINTS = re.compile(r"\d\. ?\d+\.")  # 3.4.2026 or 3. 4. 2026


def read_midnights(dates: DistinctTexts, column: Column, options: Options) -> Array:
    """Return the midnight that begins each distinct date, in microseconds since 1970."""
    readings = [parse_date(date) for date in dates.texts]
    orders = _orders_that_fit(readings, dates, column, options)
    if orders == ["ymd"] and options.dates != "ymd":
        # 31/04/26 is more likely a slip of the hand than a day in 2031.
        index = next(index for index, reading in enumerate(readings) if "dmy" not in reading)
        complaint = 'is a date only if its year comes first. Correct it, or pass dates="ymd".'
        raise column.error_at(dates.first_row(index), complaint)

    midnights_by_order = {order: np.array([reading[order] for reading in readings]) for order in orders}
    order, *other_orders = _plausible_orders(midnights_by_order, dates.texts, options)
    midnights = midnights_by_order[order]
    for other_order in other_orders:
        other_midnights = midnights_by_order[other_order]
        differs = midnights != other_midnights
        if differs.any():
            index = int(differs.argmax())
            raise column.error_at(
                dates.first_row(index),
                f'is ambiguous. Pass dates="{order}" to read {to_datetime(midnights[index]):%d %B %Y}, '
                f'or dates="{other_order}" for {to_datetime(other_midnights[index]):%d %B %Y}.',
            )
    return midnights


def _orders_that_fit(
    readings: list[dict[str, int]], dates: DistinctTexts, column: Column, options: Options
) -> list[str]:
    """Return the orders under which every text is a date, or raise at the first text that leaves none.

    `readings` has a dict for each text, whose keys are the orders that fit it.
    """
    orders = list(DATE_ORDERS)
    last_narrowed_by = ""
    if options.dates in DATE_ORDERS:
        orders = [options.dates]
        last_narrowed_by = f'dates="{options.dates}"'

    for index, reading in enumerate(readings):
        if not reading:
            raise column.error_at(dates.first_row(index), UNREADABLE_TIME)
        remaining = [order for order in orders if order in reading]
        if not remaining:
            cure = f'Correct it, or write all the dates in one order and pass dates="{next(iter(reading))}".'
            raise column.error_at(dates.first_row(index), f"does not fit {last_narrowed_by}. {cure}")
        if remaining != orders:
            orders = remaining
            last_narrowed_by = f"the order of {column.quoted_with_row(dates.first_row(index))}"
    return orders


def _plausible_orders(midnights_by_order: dict[str, Array], dates: list[str], options: Options) -> list[str]:
    """Return those of the orders that the writer may have meant. There is always at least one."""
    orders = list(midnights_by_order)
    # A year of two digits rarely comes first. Reading the day as a year would also scatter the rows over decades, so
    # that order stays only if it puts them closer together than every other does.
    extent = {order: np.ptp(midnights) for order, midnights in midnights_by_order.items()}
    if "ymd" in orders and any(extent[order] <= extent["ymd"] for order in orders if order != "ymd"):
        orders.remove("ymd")
    # Wherever dates are written with points, the day comes before the month.
    if "dmy" in orders and "mdy" in orders and all(map(_DATE_WITH_POINTS.search, dates)):
        orders.remove("mdy")
    if options.sort:  # The user says that the sequence of the rows means nothing.
        return orders
    monotonic_orders = [order for order in orders if _is_monotonic(midnights_by_order[order])]
    return monotonic_orders if monotonic_orders else orders


def _is_monotonic(times: Array) -> bool:
    steps = np.diff(times)
    return bool((steps >= 0).all() or (steps <= 0).all())
