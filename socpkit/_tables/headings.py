"""What the name of a column says about the times in it, in the languages whose months are read."""

import re

_WORD = re.compile(r"[A-Z]?[a-zà-ÿ]+|[A-Z]+(?![a-z])")  # also within HourEnding and hour_ending
_SUBJECTS = r"(?:hour|hr|interval|period|time|date|datetime|week|month|zeit|tijd|datum)?"  # as in INTERVALENDTIME
_END = re.compile(
    rf"(?!weekends?$){_SUBJECTS}(?:end(?:s|e|ed|ing)?|eind){_SUBJECTS}|stop|he|to|until|till|bis|tot|fine?|fim|hasta"
)
_START = re.compile(
    rf"{_SUBJECTS}(?:start(?:s|ing)?|begin(?:n|ning)?){_SUBJECTS}"
    r"|hb|from|von|ab|anfang|van|d[eé]but|desde|inizio|in[ií]cio"
)
_TO_AS_A_LINK = re.compile(r" to (?!(?:utc|gmt|cet|local|date|time|hours?|h)\b)")  # "time to expiry" is no end
_HOUR = re.compile(r"h|hrs?|hours?|stunden?|heures?|h?ora|horas|ore|uur")
_MINUTE = re.compile(r"mm|mn|mi|min\w*")
_PERIOD = re.compile(r"sp|(?:settlement|trading)?p[eé]riod[eo]?(?:id)?|interval")


def _has(pattern: re.Pattern[str], name: str) -> bool:
    words = " ".join(_WORD.findall(name)).lower()
    return any(map(pattern.fullmatch, _TO_AS_A_LINK.sub(" ", words).split()))


def names_a_start(name: str) -> bool:
    return _has(_START, name)


def names_an_end(name: str) -> bool:
    """But not both ends, as in "from - to"."""
    return _has(_END, name) and not names_a_start(name)


def names_an_hour(name: str) -> bool:
    return _has(_HOUR, name)


def names_a_minute(name: str) -> bool:
    return _has(_MINUTE, name)


def names_a_period(name: str) -> bool:
    return _has(_PERIOD, name)
