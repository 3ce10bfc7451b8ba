"""Refuse a file that may be one column of numbers with decimal commas.

The row "0,18" may be the time 0 and the value 18, or the single number 0.18. A header of two names would settle it, so
this check is made only when there is none and the comma was guessed to be the delimiter. The file is accepted as two
columns if the user's options imply that, or if the parts before the commas look like times.
"""

import re

from socpkit._core.errors import warn
from socpkit._tables.cells.datetimes import parse_date
from socpkit._tables.cells.numerals import parse_numeral
from socpkit._tables.column import Column
from socpkit._tables.options import Options
from socpkit._tables.tuning import TUNING

_ZERO_PADDED = re.compile(r"0\d")


def check_not_single_column(file_name: str, rows: list[list[str]], first_data: int, options: Options) -> None:
    """Raise if the `rows` from the index `first_data` on are likely to be one column. Warn if that is just possible."""
    pairs = [row for row in rows[first_data:] if any(row)]
    if not all(_may_be_one_number(row) for row in pairs):
        return

    row_above = rows[first_data - 1] if first_data > 0 else []
    has_one_name = len(row_above) == 1 and row_above[0][:1].isalpha()
    name = repr(row_above[0]) if has_one_name else "0"
    column = Column(name, [",".join(rows[first_data])], file_name, [first_data + 1])
    cure = 'Add a column of times if so, or pass delimiter="," if it is a time and a value.'
    error = column.error_at(0, f"may be one number with a decimal comma. {cure}")
    if has_one_name:
        raise error

    options_imply_times = any(option is not None for option in (options.time, options.values, options.dates))
    begins_with_date = bool(parse_date(pairs[0][0][: len("20260413")]))
    if options_imply_times or begins_with_date:
        return
    if not _count_from_zero(pairs):
        raise error
    if len(pairs) < TUNING.min_rising_pairs:
        warn(f"{error} It is read as a time and a value.", UserWarning)


def _may_be_one_number(row: list[str]) -> bool:
    if len(row) > 2:
        return False
    numeral = parse_numeral(",".join(row))
    return numeral is not None and "," in numeral.decimal_marks


def _count_from_zero(pairs: list[list[str]]) -> bool:
    """Return whether the first cells rise from 0 or fall to 0, and no second cell begins as the decimals of 1,05 do."""
    first_cells = [row[0] for row in pairs]
    if len(pairs) < 2 or not all(cell.isdecimal() for cell in first_cells):
        return False
    rising = sorted(set(first_cells), key=int)
    is_monotonic = first_cells in (rising, rising[::-1])
    has_padded_value = any(_ZERO_PADDED.match(row[-1]) for row in pairs)
    return rising[0] == "0" and is_monotonic and not has_padded_value
