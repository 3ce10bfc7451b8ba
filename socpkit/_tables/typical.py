"""A typical year of weather, each of whose months is taken from another year."""

import calendar

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.reading import read_origin
from socpkit._tables.stamps import Stamps
from socpkit._tables.units import DAY, to_datetime

_COMMON_YEAR = 2001  # a typical year has no 29 February
_CHANGE_OF_YEAR = 300 * DAY  # from the end of a month to the start of the next in another year is longer than this


def in_one_year(stamps: Stamps, column: Column, options: Options) -> Stamps:
    """Moved to the origin's year or else the first row's, if the days follow each other but for their years."""
    if stamps.clocks is None or len(stamps.clocks) < 3:
        return stamps
    days = stamps.shown - stamps.clocks
    changes_year = abs(np.diff(days)) > _CHANGE_OF_YEAR
    if not changes_year.any():
        return stamps
    steps = np.diff(_moved(days, _COMMON_YEAR))
    begins_month = days[1:] == days[1:].astype("M8[us]").astype("M8[M]").astype("M8[us]").astype(np.int64)
    if not (np.isin(steps, (0, DAY)).all() and (begins_month & (steps == DAY))[changes_year].all()):
        _check_order(stamps.shown, steps, column, options)
        return stamps
    year = to_datetime(days[0]).year
    if options.origin is not None:
        year = read_origin(options).year
    elif calendar.isleap(year) and np.diff(_moved(days, year)).max() > DAY:
        year -= 1
    return attrs.evolve(stamps, shown=_moved(days, year) + stamps.clocks)


def _moved(days: Array, year: int) -> Array:
    dates = days.astype("M8[us]")
    months = dates.astype("M8[M]")
    moved = np.datetime64(f"{year:04}-01") + months.astype(np.int64) % 12 + (dates - months)
    return moved.astype(np.int64)


def _check_order(shown: Array, steps: Array, column: Column, options: Options) -> None:
    """`steps` are those between the days without their years. Sorting would shuffle the months of a typical year."""
    falls = np.diff(shown) < -_CHANGE_OF_YEAR
    if not options.sort and (steps >= 0).all() and falls.any() and (np.diff(shown) > 0).any():
        cure = "Give the rows of a typical year the same year, or pass sort=True if the years are meant."
        raise column.error_at(int(falls.argmax()) + 1, f"is out of order by its year alone. {cure}")
