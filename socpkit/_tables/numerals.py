"""Numbers as people write them: with either decimal mark, thousands marks, and a currency or a unit."""

import contextlib
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.options import Options

UsualMark: TypeAlias = Callable[[Column], str | None]

_CURRENCIES = "$€£¥₹₩₽₺₪"
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>[A-Z]{{0,2}}[{_CURRENCIES}]|[A-Z]{{3}}(?= ))? ?(?P<inner>[-+]?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)(?P<power>[eE][-+]?[0-9]+)?(?P<trailing>-?)"
    rf" ?(?P<after>(?:[^\W\d_eE]|[eE](?=[^\W\d_])|[{_CURRENCIES}%°])[\w/.{_CURRENCIES}]*)?"
)
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200e": None, "\u200f": None})
_IN_THREES = r"\d*|[1-9]\d{0,2}([%s' ])(?:\d{3}\1)*\d{3}"
_IN_LAKHS = r"[1-9]\d?(?:,\d\d)+,\d{3}"
_WRITTEN_WITH = {
    ".": re.compile(rf"(?:{_IN_THREES % ','}|{_IN_LAKHS})(?:\.\d*)?"),
    ",": re.compile(rf"(?:{_IN_THREES % '.'})(?:,\d*)?"),
}
_AS_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
NO_VALUE = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n/e", "n.a.", "#n/a", "#nv", "nan", "null", "none", "<na>"}
_MULTIPLES = {"k", "M", "mn", "bn", "Mio", "Mio."}  # they change the number, unlike a unit
_SHAPE = str.maketrans("23456789", "1" * 8)  # the marks depend only on where digits and zeros are
_PLAIN = re.compile(r"[-+0-9.,eE\n]*")


class Numeral(NamedTuple):
    sign: str
    digits: str
    power: str
    label: str  # a currency or a unit
    marks: str  # the decimal marks with which the digits make sense

    def value(self, mark: str) -> float:
        number = float(self.sign + self.digits.translate(_AS_PYTHON[mark]) + self.power)
        return number / 100 if self.label == "%" else number

    @property
    def is_ambiguous(self) -> bool:
        return len(self.marks) == 2 and ("." in self.digits or "," in self.digits)


@functools.lru_cache(maxsize=4096)  # a column has few shapes
def _marks(shape: str) -> str:
    return "".join(mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(shape))


def numeral(cell: str) -> Numeral | None:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    owed = text.startswith("(") and text.endswith(")")  # as accountants write a negative number
    if not (match := _NUMBER.fullmatch(text[1:-1].strip() if owed else text)):
        return None
    sign, before, inner, digits, power, trailing, after = match.groups("")
    sign += inner + trailing + "-" * owed
    marks = _marks(digits.translate(_SHAPE))
    usable = marks and len(sign) < 2 and after not in _MULTIPLES
    return Numeral(sign, digits, power, before + after, marks) if usable else None


def is_words(cells: Iterable[str]) -> bool:
    """Whether a column holds remarks, and not one number."""
    texts = {cell for cell in cells if cell.casefold() not in NO_VALUE}
    return not any(map(numeral, texts)) and any(text[0].isalpha() for text in texts)


def shapes(cells: Iterable[str]) -> set[str]:
    """A few texts that are numbers, and prove a decimal mark, just where the cells are and do."""
    return set("\0".join(cells).translate(_SHAPE).split("\0"))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some cell proves to be in use."""
    found = (numeral(shape) for shape in shapes(cells) if "." in shape or "," in shape)
    return {each.marks for each in found if each and len(each.marks) == 1}


def read_numbers(column: Column, options: Options, usual_mark: UsualMark) -> Array:
    """`(rows,)`, with NaN for a gap. `usual_mark` is asked only if the column does not settle its own decimal mark."""
    if (plain := _plain_numbers(column, options, usual_mark)) is not None:
        return plain
    numerals: dict[str, Numeral] = {}
    for cell in dict.fromkeys(column.cells):
        if cell.casefold() in NO_VALUE or cell.casefold() in options.missing:
            continue
        if (found := numeral(cell)) is None:
            raise _text_fault(column, cell)
        numerals[cell] = found
    _check_labels(column, numerals)
    mark = _decimal_mark(column, numerals, options.decimal, usual_mark)
    values = {cell: found.value(mark) for cell, found in numerals.items()}
    return _without_codes(np.array([values.get(cell, math.nan) for cell in column.cells]), options)


def _plain_numbers(column: Column, options: Options, usual_mark: UsualMark) -> Array | None:
    """The usual column, read ten times faster: one kind of mark at most, which is known to be decimal."""
    cells = column.cells
    joined = "\n".join(cells)
    marks = [mark for mark in ".," if mark in joined]
    if len(marks) > 1 or not _PLAIN.fullmatch(joined):
        return None
    if marks and set(marks) != (set(options.decimal or "") or decimal_marks(cells) or {usual_mark(column) or ""}):
        return None
    with contextlib.suppress(ValueError):
        return _without_codes(np.array([float(cell.replace(",", ".") or "nan") for cell in cells]), options)
    return None


def _without_codes(values: Array, options: Options) -> Array:
    """A code for no value, such as -999, may be written with any number of decimals."""
    codes = [found.value(found.marks[0]) for code in options.missing if (found := numeral(code))]
    return np.where(np.isin(values, codes), math.nan, values)


def _text_fault(column: Column, cell: str) -> Exception:
    cure = f'Correct it, or if it stands for no value pass missing="{cell:.60}" and gaps="fill".'
    return column.fault_in(cell, f"is not a number. {cure}")


def _check_labels(column: Column, numerals: dict[str, Numeral]) -> None:
    """A unit may be dropped only if all the numbers have it. A currency sign is often typed on just a few."""
    labels = {found.label: cell for cell, found in reversed(numerals.items())}
    named = sorted(labels.keys() - {""}, key=lambda label: column.cells.index(labels[label]))
    if len(named) > 1:
        first = column.cells.index(labels[named[0]])
        raise column.fault_in(
            labels[named[1]], f"is not in the unit of {column.shown(first)} in {column.row(first)}. Use one unit."
        )
    if named and "" in labels and named[0] not in _CURRENCIES:
        raise _text_fault(column, labels[named[0]])


def _decimal_mark(column: Column, numerals: dict[str, Numeral], given: str | None, usual_mark: UsualMark) -> str:
    proofs = {found.marks: cell for cell, found in reversed(numerals.items()) if len(found.marks) == 1}
    if given:
        for mark in proofs.keys() - {given}:
            raise column.fault_in(
                proofs[mark], f'does not fit decimal="{given}". Correct it, or pass decimal="{mark}".'
            )
        return given
    if len(proofs) > 1:
        first, second = sorted(column.cells.index(cell) for cell in proofs.values())
        raise column.fault(
            second, f"has another decimal mark than {column.shown(first)} in {column.row(first)}. Use one mark."
        )
    doubtful = next((cell for cell, found in numerals.items() if found.is_ambiguous), None)
    if proofs or doubtful is None:
        return next(iter(proofs), ".")
    if usual := usual_mark(column):
        return usual
    point, comma = (numerals[doubtful].value(mark) for mark in ".,")
    raise column.fault_in(doubtful, f'is ambiguous. Pass decimal="." to read {point:g}, or decimal="," for {comma:g}.')
