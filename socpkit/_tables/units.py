"""Units of time, and the whole microseconds in which dates are counted.

While a table is read, every date, clock time and duration is an integer number of microseconds, so that equal instants
stay exactly equal. Dates count from 1 January 1970. Only at the end are they divided by the unit of the model's time,
which is one of the keys of `SECONDS_PER_UNIT`.
"""

import datetime
from typing import Any

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

EPOCH = datetime.datetime(1970, 1, 1)
MICROSECOND = datetime.timedelta(microseconds=1)

# A year is 365.25 days.
SECONDS_PER_UNIT = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "week": 7 * 86_400, "year": 31_557_600}
_UNIT_SYNONYMS = {
    "sec": "s",
    "second": "s",
    "minute": "min",
    "hr": "h",
    "hour": "h",
    "day": "d",
    "w": "week",
    "y": "year",
}


def unit_named(word: str) -> str | None:
    """Return the standard name of the unit that a word such as "Hours" means, or `None` if it is no unit of time."""
    singular = word.lower()
    if singular != "s":
        singular = singular.removesuffix("s")
    if singular in SECONDS_PER_UNIT:
        return singular
    return _UNIT_SYNONYMS.get(singular)


def since_midnight(time: datetime.time | datetime.datetime) -> int:
    """Return the time of day in microseconds."""
    return time.hour * HOUR + time.minute * MINUTE + time.second * SECOND + time.microsecond


def to_datetime(wall_time: Any, utc_offset: Any = None) -> datetime.datetime:
    """Return the datetime at which a clock shows `wall_time`. Both arguments are in microseconds.

    The result has a fixed offset and never a named zone. In Python, a time in an hour that its zone repeats is unequal
    to every time in another zone, so two tables with the same origin could otherwise differ.
    """
    zone = None if utc_offset is None else datetime.timezone(int(utc_offset) * MICROSECOND)
    return (EPOCH + int(wall_time) * MICROSECOND).replace(tzinfo=zone)
