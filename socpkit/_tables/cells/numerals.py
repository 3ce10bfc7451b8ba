"""Parse a number as people write it: with either decimal mark, thousands marks, and a currency or a unit.

One cell does not always show its value, since 1,250 is 1250 in English and 1.25 in German. So `parse_numeral` returns
a `Numeral`, which lists the decimal marks with which its digits make sense. A cell that allows only one mark, such as
1,25, *proves* that mark, and can settle the rest of its column.

Whether a cell is a number, and which marks it allows, do not change if one digit from 1 to 9 replaces another. Writing
all of those as 1 gives the cell's *digit pattern*. A long column has few patterns, so they are much quicker to examine.
"""

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

# The texts, in lower case, that stand for a missing value without the user's saying so.
GAP_MARKS = {
    *("", "-", "--", "–", "—", ".", "?"),
    *("na", "n/a", "n/e", "n.a.", "#n/a", "#nv", "nan", "null", "none", "<na>"),
}
CURRENCY_SIGNS = "$€£¥₹₩₽₺₪"

_NUMBER = re.compile(
    r"(?P<leading_sign>[-+]?) ?"
    rf"(?P<prefix>[A-Z]{{0,2}}[{CURRENCY_SIGNS}]|[A-Z]{{3}}(?= ))? ?"  # $, US$ or EUR
    r"(?P<inner_sign>[-+]?)"  # as in $-5
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)"
    r"(?P<exponent>[eE][-+]?[0-9]+)?"
    r"(?P<trailing_sign>-?) ?"  # as in 5-
    # A unit such as kWh, €/MWh or %. It begins with e only if a letter follows, so a broken exponent is no unit.
    rf"(?P<suffix>(?:[^\W\d_eE]|[eE](?=[^\W\d_])|[{CURRENCY_SIGNS}%°])[\w/.{CURRENCY_SIGNS}]*)?"
)
# These suffixes multiply the number, so they cannot be dropped as a unit can.
_MULTIPLIERS = {"k", "M", "mn", "bn", "Mio", "Mio."}

# The whole part of a number: plain digits, or groups of three with the same thousands mark between all of them.
_GROUPS_OF_THREE = r"\d*|[1-9]\d{0,2}([%s' ])(?:\d{3}\1)*\d{3}"
_INDIAN_GROUPS = r"[1-9]\d?(?:,\d\d)+,\d{3}"  # 12,34,567
_DIGITS_BY_DECIMAL_MARK = {
    ".": re.compile(rf"(?:{_GROUPS_OF_THREE % ','}|{_INDIAN_GROUPS})(?:\.\d*)?"),
    ",": re.compile(rf"(?:{_GROUPS_OF_THREE % '.'})(?:,\d*)?"),
}

_TO_ASCII_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200e": None, "\u200f": None})
_TO_DIGIT_PATTERN = str.maketrans("23456789", "11111111")
# For each decimal mark, the translation that drops the thousands marks and leaves what `float` reads.
_TO_PYTHON_DIGITS = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


class Numeral(NamedTuple):
    """The parts of a written number.

    Attributes
    ----------
    sign : str
        "-", "+" or nothing.
    digits : str
        The digits, with their decimal and thousands marks.
    exponent : str
        Text such as "e-3", or nothing.
    unit : str
        The currency or the unit, or nothing.
    decimal_marks : str
        The marks with which the digits make sense: ".", "," or ".,".
    """

    sign: str
    digits: str
    exponent: str
    unit: str
    decimal_marks: str

    def value(self, decimal_mark: str) -> float:
        """Return the number as it reads with this decimal mark. A percentage becomes a fraction."""
        number = float(self.sign + self.digits.translate(_TO_PYTHON_DIGITS[decimal_mark]) + self.exponent)
        return number / 100 if self.unit == "%" else number

    def default_value(self) -> float:
        """Return the number as it reads with a decimal point, or with a comma if it allows only that."""
        return self.value(self.decimal_marks[0])

    @property
    def proves_mark(self) -> bool:
        """Whether only one decimal mark fits."""
        return len(self.decimal_marks) == 1

    @property
    def is_ambiguous(self) -> bool:
        """Whether both marks fit and give different values."""
        return len(self.decimal_marks) == 2 and ("." in self.digits or "," in self.digits)


def parse_numeral(cell: str) -> Numeral | None:
    """Return the parts of the number in a cell, or `None` if the cell is not a number."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TO_ASCII_SIGNS)
    bracket_sign = ""
    if text.startswith("(") and text.endswith(")"):  # This is how accountants write a negative number.
        bracket_sign = "-"
        text = text[1:-1].strip()
    match = _NUMBER.fullmatch(text)
    if match is None:
        return None

    leading_sign, prefix, inner_sign, digits, exponent, trailing_sign, suffix = match.groups("")
    sign = leading_sign + inner_sign + trailing_sign + bracket_sign
    decimal_marks = _fitting_decimal_marks(digits.translate(_TO_DIGIT_PATTERN))
    if not decimal_marks or len(sign) > 1 or suffix in _MULTIPLIERS:
        return None
    return Numeral(sign, digits, exponent, prefix + suffix, decimal_marks)


def is_words(cells: Iterable[str]) -> bool:
    """Return whether some cell begins with a letter and none is a number. Gaps are ignored."""
    texts = {cell for cell in cells if cell.casefold() not in GAP_MARKS}
    return not any(map(parse_numeral, texts)) and any(text[0].isalpha() for text in texts)


def digit_patterns(cells: Iterable[str]) -> set[str]:
    """Return the distinct digit patterns of the cells."""
    return set("\0".join(cells).translate(_TO_DIGIT_PATTERN).split("\0"))


def proven_decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves to be in use."""
    numerals = (parse_numeral(pattern) for pattern in digit_patterns(cells) if "." in pattern or "," in pattern)
    return {numeral.decimal_marks for numeral in numerals if numeral is not None and numeral.proves_mark}


@functools.lru_cache(maxsize=4096)
def _fitting_decimal_marks(digit_pattern: str) -> str:
    return "".join(mark for mark, form in _DIGITS_BY_DECIMAL_MARK.items() if form.fullmatch(digit_pattern))
