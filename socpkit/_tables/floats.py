"""Stage 2: turn a column of cells into floats, with NaN for each gap.

`read_numbers` reads a column of a file, be it values or times that are plain numbers. Its main task is to choose the
decimal mark, since a cell such as 1,250 fits both. The first of these that applies decides:

1. the option `decimal`;
2. a cell of the column that fits only one mark, such as 1,25;
3. the rest of the file, which is asked through a callback because it may have to be read again.

If none does, and the mark matters, the column is refused. A workbook's typed numbers are first rewritten without a
mark, so that they neither depend on this choice nor sway it. `convert_to_floats` does the simpler job for values that
are given in code, where text must be in Python's own form.
"""

import math
import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._tables.cells.numerals import CURRENCY_SIGNS, GAP_MARKS, Numeral, parse_numeral, proven_decimal_marks
from socpkit._tables.cells.typed import TypedNumber
from socpkit._tables.column import Column
from socpkit._tables.options import Options

# Given a column that does not show its decimal mark, this returns the mark of its file, or `None` if that is unknown.
DecimalMarkFallback: TypeAlias = Callable[[Column], str | None]

_PLAIN_CHARACTERS = re.compile(r"[-+0-9.,eE\n]*")
_GAPS_IN_ARRAYS = ("None", "<NA>", "")


def read_numbers(column: Column, options: Options, fallback_mark: DecimalMarkFallback) -> Array:
    """Return the numbers `(rows,)` in a column of text, with NaN for each gap."""
    if TypedNumber in map(type, column.cells):
        column = column.with_cells(
            [cell.without_mark() if type(cell) is TypedNumber else cell for cell in column.cells]
        )
    values = _read_plain_numbers(column, options, fallback_mark)
    if values is None:
        values = _read_formatted_numbers(column, options, fallback_mark)
    # A code for a gap, such as -999, is compared as a number, since the file may write it with any number of decimals.
    codes = [numeral.default_value() for numeral in map(parse_numeral, options.missing) if numeral is not None]
    return np.where(np.isin(values, codes), math.nan, values)


def convert_to_floats(column: Column) -> Array:
    """Return the numbers `(rows,)` in a column that is a NumPy array of any dtype, with NaN for each gap."""
    if column.cells.dtype.kind in "biuf":
        return column.cells.astype(float)
    values = np.empty(len(column.cells))
    for index, cell in enumerate(column.cells):
        # A NumPy scalar goes by way of its text, because `float` would accept even one that is a date.
        convertible = str(cell) if isinstance(cell, np.generic) else cell
        try:
            values[index] = math.nan if str(cell) in _GAPS_IN_ARRAYS else float(convertible)
        except (TypeError, ValueError):
            raise column.error_at(index, 'is not a number. Correct it, or make it NaN and pass gaps="fill".') from None
    return values


def _read_plain_numbers(column: Column, options: Options, fallback_mark: DecimalMarkFallback) -> Array | None:
    """Read the usual column ten times faster than the general way, or return `None` if this is not such a column.

    It has no units, and at most one of the two marks, which is known to be the decimal mark.
    """
    all_text = "\n".join(column.cells)
    marks_present = [mark for mark in ".," if mark in all_text]
    if len(marks_present) > 1 or not _PLAIN_CHARACTERS.fullmatch(all_text):
        return None
    if marks_present and not _is_decimal_mark(marks_present[0], column, options, fallback_mark):
        return None
    try:
        return np.array([float(cell.replace(",", ".")) if cell else math.nan for cell in column.cells])
    except ValueError:
        return None


def _is_decimal_mark(mark: str, column: Column, options: Options, fallback_mark: DecimalMarkFallback) -> bool:
    """Return whether `mark` is known to be the decimal mark of the column."""
    if options.decimal is not None:
        return mark == options.decimal
    proven_marks = proven_decimal_marks(column.cells)
    if proven_marks:
        return proven_marks == {mark}
    return mark == fallback_mark(column)


def _read_formatted_numbers(column: Column, options: Options, fallback_mark: DecimalMarkFallback) -> Array:
    """Read a column that may have units, thousands marks and words for gaps. Each distinct cell is parsed once."""
    numerals: dict[str, Numeral] = {}  # in order of first appearance
    for cell in dict.fromkeys(column.cells):
        if cell.casefold() in GAP_MARKS or cell.casefold() in options.missing:
            continue
        numeral = parse_numeral(cell)
        if numeral is None:
            raise _not_a_number_error(column, cell)
        numerals[cell] = numeral

    _check_one_unit(column, numerals)
    mark = _choose_decimal_mark(column, numerals, options.decimal, fallback_mark)
    value_of_cell = {cell: numeral.value(mark) for cell, numeral in numerals.items()}
    return np.array([value_of_cell.get(cell, math.nan) for cell in column.cells])


def _check_one_unit(column: Column, numerals: dict[str, Numeral]) -> None:
    """Raise unless all the numbers have the same unit, so that it can be dropped.

    A currency sign may be absent from some, since people often type it on just a few.
    """
    first_cell_with_unit: dict[str, str] = {}
    for cell, numeral in numerals.items():
        first_cell_with_unit.setdefault(numeral.unit, cell)
    units = [unit for unit in first_cell_with_unit if unit]
    if len(units) > 1:
        first_index = column.cells.index(first_cell_with_unit[units[0]])
        complaint = f"is not in the unit of {column.quoted_with_row(first_index)}. Use one unit."
        raise column.error_at_text(first_cell_with_unit[units[1]], complaint)
    has_bare_numbers = "" in first_cell_with_unit
    if units and has_bare_numbers and units[0] not in CURRENCY_SIGNS:
        raise _not_a_number_error(column, first_cell_with_unit[units[0]])


def _choose_decimal_mark(
    column: Column, numerals: dict[str, Numeral], given_mark: str | None, fallback_mark: DecimalMarkFallback
) -> str:
    """Return the column's decimal mark, or raise if the evidence conflicts or is lacking."""
    first_cell_proving: dict[str, str] = {}
    for cell, numeral in numerals.items():
        if numeral.proves_mark:
            first_cell_proving.setdefault(numeral.decimal_marks, cell)

    if given_mark is not None:
        for mark, cell in first_cell_proving.items():
            if mark != given_mark:
                complaint = f'does not fit decimal="{given_mark}". Correct it, or pass decimal="{mark}".'
                raise column.error_at_text(cell, complaint)
        return given_mark
    if len(first_cell_proving) > 1:
        first, second = (column.cells.index(cell) for cell in first_cell_proving.values())
        raise column.error_at(second, f"has another decimal mark than {column.quoted_with_row(first)}. Use one mark.")
    if first_cell_proving:
        return next(iter(first_cell_proving))

    ambiguous_cell = next((cell for cell, numeral in numerals.items() if numeral.is_ambiguous), None)
    if ambiguous_cell is None:
        return "."  # Either mark gives the same values.
    mark_of_file = fallback_mark(column)
    if mark_of_file is not None:
        return mark_of_file
    with_point = numerals[ambiguous_cell].value(".")
    with_comma = numerals[ambiguous_cell].value(",")
    complaint = f'is ambiguous. Pass decimal="." to read {with_point:g}, or decimal="," for {with_comma:g}.'
    raise column.error_at_text(ambiguous_cell, complaint)


def _not_a_number_error(column: Column, cell: str) -> ProblemError:
    cure = f'Correct it, or if it stands for no value pass missing="{cell:.60}" and gaps="fill".'
    return column.error_at_text(cell, f"is not a number. {cure}")
