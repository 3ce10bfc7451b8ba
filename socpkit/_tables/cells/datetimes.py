"""Parse one date or clock time from text.

A cell is read in two steps. `split_date_and_clock` cuts "13/04/2026 07:30+02:00" into its date and its clock time.
Then `parse_clock` reads the clock time with its offset from UTC, and `parse_date` reads the date. A date such as
03/04/2026 does not show whether the day or the month comes first, so `parse_date` returns a reading for each order that
fits, and leaves the choice to whoever sees the whole column.

A *span* is a cell that gives both ends of its row, such as "07:00 - 08:00". It is read as its start. A *band* is a span
of plain numbers, such as "7-22". All results are in microseconds, and dates count from 1 January 1970.
"""

import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

from socpkit._tables.options import DATE_ORDERS
from socpkit._tables.units import DAY, EPOCH, HOUR, MINUTE, SECOND

_WIDEST_UTC_OFFSET = 14 * HOUR  # of any place on Earth
_CENTURY_PIVOT = 69  # As in POSIX, the year 68 is 2068, and 69 is 1969.

# The names in English, German, French, Spanish, Italian, Dutch and Portuguese, without their accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
# The first three letters or more of a name will do, except for "jui", which may be juin or juillet.
_MONTH_NUMBERS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FIRST_MONTH_OF_QUARTER = {"1": "jan", "2": "apr", "3": "jul", "4": "oct"}
_FILLER_WORDS = {"st", "nd", "rd", "th", "er", "of", "de", "at", "um", "t", "年", "月", "日"}

# Hours ahead of UTC. Only abbreviations with one common meaning are listed: CST and IST have several.
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0},
    **{"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}

# 7-22 or 7.5-22 h. Each end has three digits at most, since four would be a year.
BAND = re.compile(r"(?P<start>\d{1,3}(?:[.,]\d+)?) ?[-–] ?(?P<end>\d{1,3}(?:[.,]\d+)?)(?P<unit> ?h)?")
# Jan-26, whose number may be a year or a day.
MONTH_AND_TWO_DIGITS = re.compile(
    rf"(?:{'|'.join(_MONTH_NUMBERS)}|mär|märz|f[eé]vr?|août|déc)\.?[-/ ']+\d\d", re.IGNORECASE
)

_CLOCK_OPENING = r"\d{1,3}(?::\d|h\d\d| ?[ap]\.?m\b)"  # 7:3, 7h30 or 7 am
_CLOCK_WITHIN_TEXT = re.compile(rf"(?<![\d:]){_CLOCK_OPENING}", re.IGNORECASE)
_CLOCK_SPAN = re.compile(rf"(?P<start>{_CLOCK_OPENING}[^-]*)-.*", re.IGNORECASE)
_ISO_SPAN = re.compile(r"(?P<start>\d{4}-\d\d-\d\d[^/]*)/(?:\d{4}-\d\d-\d\d|\d\d:\d\d|P[T\d]).*")
_NUMERIC_DATE_THEN_CLOCK = re.compile(
    r"(?P<date>\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?!\d)|\d{8})\.?"
    r"(?:[T_,: ]+(?:- |at )?|(?=[-+Z\d]|$))"  # a separator, which an offset or more digits can do without
    r"(?P<clock>.*)"
)
_CLOCK_THEN_YEAR = re.compile(r"(?P<clock>.*) (?P<year>\d{4})")
_CLOCK = re.compile(
    r"(?:(\d{3}(?=:)|\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d)([.,]\d+)?)?)?)?"  # hours, minutes, seconds and their fraction
    r" ?(?:([ap])\.? ?m\b\.?|h\b|uhr\b)?"  # the a or p of am or pm
    r" ?([a-z]{1,5})?"  # the abbreviation of a zone
    r" ?(?:([-+])(\d\d?)(?::?(\d\d))?)?"  # the sign, hours and minutes of an offset from UTC
    r"(?: ?[(\[][\w/ ]+[)\]])?"  # a remark such as [Europe/Berlin], which is ignored
)
_QUARTER = re.compile(r"(?<![a-z])q([1-4])(?!\d)")
_DATE_TOKEN = re.compile(r"[0-9]+|[^\W\d_]+|[^-\w\s/.,]")  # a number, a word, or a sign that is no usual separator


class ClockTime(NamedTuple):
    """A parsed clock time.

    Attributes
    ----------
    since_midnight : int
        The time of day. It may be more than a day, as for 25:00.
    utc_offset : int or None
        How far the clock is ahead of UTC, if the text says so.
    unknown_zone : str
        An abbreviation that follows the time and has no known offset, or nothing.
    """

    since_midnight: int
    utc_offset: int | None
    unknown_zone: str


def span_start(cell: str) -> str | None:
    """Return the start of a span such as 07:00 - 08:00, 07:00-08:00 or ISO 8601's start/end, or else `None`."""
    cell = _in_ascii(cell)
    start, dash, end = cell.partition(" - ")
    # In "13.04.2026 - 07:30" the dash only parts a date from its clock time.
    if dash and (":" in start) == (":" in end):
        return start
    for form in (_ISO_SPAN, _CLOCK_SPAN):
        match = form.fullmatch(cell)
        if match:
            return match["start"]
    return None


def split_date_and_clock(cell: str) -> tuple[str, str]:
    """Return the texts of the date and of the clock time. Either may be empty, and neither is checked."""
    start = span_start(cell)
    text = start if start else _in_ascii(cell)
    match = _NUMERIC_DATE_THEN_CLOCK.fullmatch(text)
    if match:
        return match["date"], match["clock"]

    match = _CLOCK_WITHIN_TEXT.search(text)
    if match is None:
        return text, ""
    date = text[: match.start()]
    clock = text[match.start() :]
    match = _CLOCK_THEN_YEAR.fullmatch(clock) if date else None
    if match:  # as in Wed Mar 4 07:30:00 2026
        return date + match["year"], match["clock"]
    return date, clock


def parse_clock(text: str) -> ClockTime | None:
    """Return the clock time in `text`, or `None` if it is not one. Empty text is midnight."""
    match = _CLOCK.fullmatch(" ".join(text.lower().split()))
    if match is None:
        return None
    hours, minutes, seconds, fraction, half_of_day, zone, offset_sign, offset_hours, offset_minutes = match.groups("")
    hour = _int_or_zero(hours)
    minute = _int_or_zero(minutes)
    second = _int_or_zero(seconds)
    offset_minute = _int_or_zero(offset_minutes)
    offset = _int_or_zero(offset_hours) * HOUR + offset_minute * MINUTE
    if max(minute, second, offset_minute) > 59 or (half_of_day and hour > 12) or offset > _WIDEST_UTC_OFFSET:
        return None

    if half_of_day == "a":
        hour = hour % 12
    elif half_of_day == "p":
        hour = hour % 12 + 12
    microsecond = round(float("0." + fraction[1:]) * SECOND)
    time_of_day = hour * HOUR + minute * MINUTE + second * SECOND + microsecond

    if offset_sign:
        return ClockTime(time_of_day, -offset if offset_sign == "-" else offset, "")
    if zone in _ZONE_HOURS:
        return ClockTime(time_of_day, _ZONE_HOURS[zone] * HOUR, "")
    return ClockTime(time_of_day, None, zone)


@functools.lru_cache(maxsize=64)  # Row after row has the same day.
def parse_date(text: str) -> dict[str, int]:
    """Return the midnight that begins a date, under each of the orders "dmy", "mdy" and "ymd" that makes a date of it.

    The result is empty if the text is no date. It is cached, so do not change it.
    """
    midnights = {}
    for order, (year, month, day) in _date_fields(text).items():
        if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
            continue
        try:
            date = datetime.datetime(_full_year(year), int(month), int(day))
        except ValueError:
            continue
        midnights[order] = (date - EPOCH).days * DAY
    return midnights


def _date_fields(text: str) -> dict[str, tuple[str, str, str]]:
    """Return the digits of the year, month and day under each order. A month without a day stands for its first."""
    tokens = _date_tokens(text)
    named_months = [str(_MONTH_NUMBERS[token]) for token in tokens if token in _MONTH_NUMBERS]
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    if len(named_months) + len(numbers) < len(tokens):
        return {}

    match named_months, numbers:
        case ([month], [year]) | ([], [year, month]) if len(year) == 4:  # Apr 2026, or 2026-04
            return _in_every_order(year, month, "1")
        case [], [month, year] if len(year) == 4:  # 04/2026
            return _in_every_order(year, month, "1")
        case ([month], [year, day]) | ([], [year, month, day]) if len(year) == 4:  # 2026 Apr 13, or 2026-04-13
            return _in_every_order(year, month, day)
        case [month], [day, year] if len(year) == 4:  # 13 Apr 2026, or Apr 13 2026
            return _in_every_order(year, month, day)
        case [month], [first, last]:  # 13-Apr-26
            return {"dmy": (last, month, first), "mdy": (last, month, first), "ymd": (first, month, last)}
        case [], [first, middle, last]:  # 03/04/2026, or 03/04/26
            return {"dmy": (last, middle, first), "mdy": (last, first, middle), "ymd": (first, middle, last)}
        case _:
            return {}


def _date_tokens(text: str) -> list[str]:
    """Return the numbers and words of a date in lower case, without accents, fillers or the day of the week."""
    decomposed = unicodedata.normalize("NFKD", text.lower())
    plain = "".join(character for character in decomposed if not unicodedata.combining(character))
    plain = _QUARTER.sub(lambda quarter: f" {_FIRST_MONTH_OF_QUARTER[quarter[1]]} ", plain)
    tokens = [token for token in _DATE_TOKEN.findall(plain) if token not in _FILLER_WORDS]
    begins_with_weekday = len(tokens) == 4 and tokens[0].isalpha()
    if begins_with_weekday:
        return tokens[1:]
    if len(tokens) == 1 and len(tokens[0]) == len("20260413"):
        digits = tokens[0]
        return [digits[:4], digits[4:6], digits[6:]]
    return tokens


def _in_every_order(year: str, month: str, day: str) -> dict[str, tuple[str, str, str]]:
    """Return the fields of a date that shows its own order, and so reads the same whichever the column has."""
    return dict.fromkeys(DATE_ORDERS, (year, month, day))


def _full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 4:
        return year
    return 2000 + year if year < _CENTURY_PIVOT else 1900 + year


def _int_or_zero(digits: str) -> int:
    return int(digits) if digits else 0


def _in_ascii(cell: str) -> str:
    """Return the cell with wide digits, special spaces and long dashes replaced by the plain ones."""
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("–", "-").replace("−", "-")
