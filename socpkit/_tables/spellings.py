"""The parts of one date or clock time, as text spells them."""

import datetime
import functools
import re
import unicodedata

SECOND = 1_000_000  # times are counted in whole microseconds, so that equal instants stay equal
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND
EPOCH = datetime.datetime(1970, 1, 1)
LONGEST_STEP_BACK = 6 * HOUR  # a longer one, as from 18:00 to 07:00, is more likely a night than a row out of order
_WIDEST_OFFSET = 14 * HOUR  # of any place on Earth
_CENTURY_PIVOT = 69  # as in POSIX: 68 is 2068, and 69 is 1969

# English, German, French, Spanish, Italian, Dutch and Portuguese. Three letters or more of a name will do.
_MONTHS = (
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
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}
_FILLERS = {"st", "nd", "rd", "th", "er", "of", "de", "at", "um", "t", "年", "月", "日"}
# Only the abbreviations with one common meaning: CST and IST have several.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONE_HOURS |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

BAND = re.compile(r"(\d{1,3}(?:[.,]\d+)?) ?[-–] ?(\d{1,3}(?:[.,]\d+)?)( ?h)?")  # 7-22; four digits would be a year
SHORT_MONTH = re.compile(
    rf"(?:{'|'.join(_MONTH_OF)}|mär|märz|f[eé]vr?|août|déc)\.?[-/ ']+\d\d", re.IGNORECASE
)  # Jan-26
_QUARTER = re.compile(r"(?<![a-z])q([1-4])(?!\d)")
_DATE_FIRST = re.compile(r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?!\d)|\d{8})\.?(?:[T_,: ]+(?:- |at )?|(?=[-+Z\d]|$))(.*)")
_CLOCK_START = re.compile(r"(?<![\d:])\d{1,3}(?::\d|h\d\d| ?[ap]\.?m\b)", re.IGNORECASE)
_ISO_SPAN = re.compile(r"(\d{4}-\d\d-\d\d[^/]*)/(?:\d{4}-\d\d-\d\d|\d\d:\d\d|P[T\d]).*")
_CLOCK_SPAN = re.compile(r"(\d{1,3}(?::\d|h\d\d| ?[ap]\.?m\b)[^-]*)-.*", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(.*) (\d{4})")
_CLOCK = re.compile(
    r"(?:(\d{3}(?=:)|\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d)([.,]\d+)?)?)?)? ?(?:([ap])\.? ?m\b\.?|h\b|uhr\b)?"
    r" ?([a-z]{1,5})? ?(?:([-+])(\d\d?)(?::?(\d\d))?)?(?: ?[(\[][\w/ ]+[)\]])?"
)


def span_start(cell: str) -> str | None:
    """The start of a span such as 07:00 - 08:00, 07:00-08:00 or ISO 8601's start/end. `None` for a single time."""
    cell = _in_ascii(cell)
    start, dash, end = cell.partition(" - ")
    if dash and (":" in start) == (":" in end):
        return start
    match = _ISO_SPAN.fullmatch(cell) or _CLOCK_SPAN.fullmatch(cell)
    return match[1] if match else None


def _in_ascii(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("–", "-").replace("−", "-")


def parts(cell: str) -> tuple[str, str]:
    """The date and the clock time, either of which may be empty. A span gives its start."""
    cell = span_start(cell) or _in_ascii(cell)
    if match := _DATE_FIRST.fullmatch(cell):
        return match[1], match[2]
    if not (match := _CLOCK_START.search(cell)):
        return cell, ""
    date, clock = cell[: match.start()], cell[match.start() :]
    if date and (match := _YEAR_LAST.fullmatch(clock)):  # Wed Mar 4 07:30:00 2026
        return date + match[2], match[1]
    return date, clock


def clock_time(text: str) -> tuple[int, int | None, str] | None:
    """The time since midnight, the offset from UTC if there is one, and the name of a zone that is not known."""
    if not (match := _CLOCK.fullmatch(" ".join(text.lower().split()))):
        return None
    hours, minutes, seconds, fraction, half, name, sign, *shift = match.groups("")
    hour, minute, second, shift_hours, shift_minutes = (int(part or 0) for part in (hours, minutes, seconds, *shift))
    shifted = (-1 if sign == "-" else 1) * (shift_hours * 60 + shift_minutes) * 60 * SECOND
    if max(minute, second, shift_minutes) > 59 or (half and hour > 12) or abs(shifted) > _WIDEST_OFFSET:
        return None
    hour = hour % 12 + 12 * (half == "p") if half else hour
    elapsed = (hour * 3600 + minute * 60 + second) * SECOND + round(float("0." + fraction[1:]) * SECOND)
    if sign or name in _ZONE_HOURS:
        return elapsed, shifted if sign else _ZONE_HOURS[name] * HOUR, ""
    return elapsed, None, name


@functools.lru_cache(maxsize=64)  # row after row has the same day
def readings(text: str) -> dict[str, int]:
    """The midnight that a date stands for, in each of the orders "dmy", "mdy" and "ymd" that makes a date of it."""
    found = {}
    for order, (year, month, day) in _fields(text).items():
        if len(year) in (2, 4) and max(len(month), len(day)) <= 2:
            century = 0 if len(year) == 4 else 2000 if int(year) < _CENTURY_PIVOT else 1900
            try:
                found[order] = (datetime.datetime(century + int(year), int(month), int(day)) - EPOCH).days * DAY
            except ValueError:
                continue
    return found


def _fields(text: str) -> dict[str, tuple[str, ...]]:
    """The year, month and day in each order. A date that shows its own order is the same in all."""
    bare = "".join(char for char in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(char))
    bare = _QUARTER.sub(lambda match: f" {_MONTHS[3 * int(match[1]) - 3][:3]} ", bare)  # its first month
    tokens = [token for token in re.findall(r"[0-9]+|[^\W\d_]+|[^-\w\s/.,]", bare) if token not in _FILLERS]
    if len(tokens) == 4 and tokens[0].isalpha():  # the day of the week
        del tokens[0]
    if len(tokens) == 1 and len(digits := tokens[0]) == 8:
        tokens = [digits[:4], digits[4:6], digits[6:]]
    named = [str(_MONTH_OF[token]) for token in tokens if token in _MONTH_OF]
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    if len(named) + len(numbers) < len(tokens):
        return {}
    match named, numbers:
        case ([month], [year]) | ([], [year, month]) if len(year) == 4:
            fields = year, month, "1"
        case [], [month, year] if len(year) == 4:
            fields = year, month, "1"
        case ([month], [year, day]) | ([], [year, month, day]) if len(year) == 4:
            fields = year, month, day
        case [month], [day, year] if len(year) == 4:
            fields = year, month, day
        case [month], [first, last]:
            return {"dmy": (last, month, first), "mdy": (last, month, first), "ymd": (first, month, last)}
        case [], [first, middle, last]:
            return {"dmy": (last, middle, first), "mdy": (last, first, middle), "ymd": (first, middle, last)}
        case _:
            return {}
    return dict.fromkeys(("dmy", "mdy", "ymd"), fields)
