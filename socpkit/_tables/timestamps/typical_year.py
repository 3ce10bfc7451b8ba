"""Put the rows of a typical year of weather into one year.

A typical meteorological year takes each month from a different real year, and keeps the real dates. So 31 January 1998
may be followed by 1 February 1985. Such a file is recognised by two signs: with the years ignored, each row is on the
same day as the row before it or on the next, and the year changes only where a month begins.
"""

import calendar

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.timestamps.any_column import read_origin
from socpkit._tables.timestamps.record import Timestamps
from socpkit._tables.tuning import TUNING
from socpkit._tables.units import DAY, to_datetime

_ANY_COMMON_YEAR = 2001  # A typical year has no 29 February.


def move_typical_year(stamps: Timestamps, column: Column, options: Options) -> Timestamps:
    """Return a typical year moved to the year of `origin`, or else of its first row. Other times are left alone."""
    if stamps.times_of_day is None or len(stamps.times_of_day) < 3:
        return stamps
    midnights = stamps.wall_times - stamps.times_of_day
    changes_year = abs(np.diff(midnights)) > TUNING.change_of_year
    if not changes_year.any():
        return stamps

    steps_within_year = np.diff(_in_year(midnights, _ANY_COMMON_YEAR))
    days_follow_on = np.isin(steps_within_year, (0, DAY)).all()
    enters_month = _is_first_of_month(midnights[1:]) & (steps_within_year == DAY)
    if not (days_follow_on and enters_month[changes_year].all()):
        _check_order_of_years(stamps.wall_times, steps_within_year, column, options)
        return stamps

    year = to_datetime(midnights[0]).year
    if options.origin is not None:
        year = read_origin(options).year
    elif calendar.isleap(year) and np.diff(_in_year(midnights, year)).max() > DAY:
        year -= 1  # In a leap year, 29 February would be missing.
    return attrs.evolve(stamps, wall_times=_in_year(midnights, year) + stamps.times_of_day)


def _in_year(midnights: Array, year: int) -> Array:
    """Return the same months and days in another year. Both arrays are microseconds since 1970."""
    dates = midnights.astype("datetime64[us]")
    months = dates.astype("datetime64[M]")
    months_since_january = months.astype(np.int64) % 12
    moved = np.datetime64(f"{year:04}-01") + months_since_january + (dates - months)
    return moved.astype(np.int64)


def _is_first_of_month(midnights: Array) -> Array:
    dates = midnights.astype("datetime64[us]")
    return dates == dates.astype("datetime64[M]")


def _check_order_of_years(wall_times: Array, steps_within_year: Array, column: Column, options: Options) -> None:
    """Raise if the rows are in order but for their years, as those of a typical year with days left out are.

    The usual error for rows out of order advises only to sort them, which here would shuffle the months.
    """
    steps = np.diff(wall_times)
    goes_back_a_year = steps < -TUNING.change_of_year
    if not options.sort and (steps_within_year >= 0).all() and goes_back_a_year.any() and (steps > 0).any():
        cure = "Give the rows of a typical year the same year, or pass sort=True if the years are meant."
        raise column.error_at(int(goes_back_a_year.argmax()) + 1, f"is out of order by its year alone. {cure}")
