"""The times of a column once they are parsed, and before they become model time.

Every reader of a time column returns `Timestamps`, whether the cells were text, numbers or Python objects. They hold
*wall times*, which are what a local clock shows, in whole microseconds. Subtracting a row's offset from UTC gives the
*instant*. The two must be kept apart, because a wall time comes twice when the clocks go back.
"""

import datetime
import enum

import attrs

from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.units import EPOCH, MICROSECOND

# The years 1 and 9999 are left out, so that an offset from UTC cannot take a date beyond what `datetime` holds.
FIRST_DATE = (datetime.datetime(2, 1, 1) - EPOCH) // MICROSECOND
LAST_DATE = (datetime.datetime(9999, 1, 1) - EPOCH) // MICROSECOND


class TimeForm(enum.StrEnum):
    """What a column of times holds. The values are the words that messages use."""

    DATE = "date"  # microseconds since 1970, with or without a time of day
    CLOCK = "clock"  # microseconds since midnight
    DURATION = "duration"  # microseconds since t = 0
    NUMBER = "number"  # model time already, as floats


@attrs.frozen(eq=False)
class Timestamps:
    """The times of a column, in the order of its rows.

    Attributes
    ----------
    form : TimeForm
        What `wall_times` count, and from when.
    wall_times : array (rows,)
        The times as they are written.
    utc_offsets : array (rows,) or None
        How far each is ahead of UTC, with NaN where a row does not say.
    zone : tzinfo or None
        The time zone that the data themselves carry, as a pandas index may.
    times_of_day : array (rows,) or None
        For dates in text, the time since the midnight that begins the written date. It is a whole day for 24:00, which
        `wall_times` cannot tell from 00:00 of the next date.
    are_starts : bool
        Whether the cells show that these are the starts of their rows, as spans and numbered periods do. The option
        `label` is then ignored.
    """

    form: TimeForm
    wall_times: Array
    utc_offsets: Array | None = None
    zone: datetime.tzinfo | None = None
    times_of_day: Array | None = None
    are_starts: bool = False

    def subset(self, indices: Array) -> "Timestamps":
        """Return the times of only these rows."""
        return attrs.evolve(
            self,
            wall_times=self.wall_times[indices],
            utc_offsets=None if self.utc_offsets is None else self.utc_offsets[indices],
            times_of_day=None if self.times_of_day is None else self.times_of_day[indices],
        )


def check_within_calendar(dates: Array, column: Column) -> None:
    """Raise if any of the `dates` `(rows,)`, in microseconds, is too early or too late for `datetime`."""
    is_outside = (dates < FIRST_DATE) | (dates > LAST_DATE)
    if is_outside.any():
        raise column.error_at_first(is_outside, "is outside the calendar. Correct it, or check dates=.")
