"""Tell what the name of a column says about the times in it.

A heading such as "Hour Ending" or "SettlementPeriod" warns that the plain reading of the column would be wrong. Each
test here splits the name into words, and looks for one word from a short list. The lists cover the languages whose
months are read: English, German, French, Spanish, Italian, Dutch and Portuguese.
"""

import re
import unicodedata

_WORD = re.compile(r"[A-Z]?[a-zà-ÿ]+|[A-Z]+(?![a-z])")  # It finds both words of HourEnding and of hour_ending.
# In "time to expiry" the word "to" is a preposition. In "to (UTC)" or "to date" it names an end.
_TO_AS_PREPOSITION = re.compile(r" to (?!(?:utc|gmt|cet|local|date|time|hours?|h)\b)")

# A name in one case cannot be split into words, so these may be attached on either side, as in INTERVALENDTIME.
_ATTACHED_NOUN = r"(?:hour|hr|interval|period|time|date|datetime|week|month|zeit|tijd|datum)?"
_END = re.compile(
    rf"(?!weekends?$){_ATTACHED_NOUN}(?:end(?:s|e|ed|ing)?|eind){_ATTACHED_NOUN}"
    r"|stop|he|to|until|till|bis|tot|fine?|fim|hasta"
)
_START = re.compile(
    rf"{_ATTACHED_NOUN}(?:start(?:s|ing)?|begin(?:n|ning)?){_ATTACHED_NOUN}"
    r"|hb|from|von|ab|anfang|van|d[eé]but|desde|inizio|in[ií]cio"
)
_HOUR = re.compile(r"h|hrs?|hours?|stunden?|heures?|h?ora|horas|ore|uur")
_MINUTE = re.compile(r"mm|mn|mi|min\w*")
_PERIOD = re.compile(r"sp|(?:settlement|trading)?p[eé]riod[eo]?(?:id)?|interval")


def normalised_name(name: str) -> str:
    """Return a name without what people vary: case, spacing, underscores, and the # that NumPy puts before a header."""
    lower_case = unicodedata.normalize("NFKC", name).casefold()
    without_spaces = "".join(lower_case.replace("_", "").split())
    return without_spaces.lstrip("#\ufeff")


def names_a_start(name: str) -> bool:
    """Return whether the name has a word such as "from" or "beginning"."""
    return _has_word(_START, name)


def names_an_end(name: str) -> bool:
    """Return whether the name has a word such as "until" or "ending", and does not name both ends like "from - to"."""
    return _has_word(_END, name) and not names_a_start(name)


def names_an_hour(name: str) -> bool:
    """Return whether the name has a word for an hour."""
    return _has_word(_HOUR, name)


def names_a_minute(name: str) -> bool:
    """Return whether the name has a word for a minute."""
    return _has_word(_MINUTE, name)


def names_a_period(name: str) -> bool:
    """Return whether the name has a word for a numbered period of the day."""
    return _has_word(_PERIOD, name)


def _has_word(pattern: re.Pattern[str], name: str) -> bool:
    phrase = " ".join(_WORD.findall(name)).lower()
    words = _TO_AS_PREPOSITION.sub(" ", phrase).split()
    return any(pattern.fullmatch(word) for word in words)
