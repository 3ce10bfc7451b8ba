"""Find the delimiter and the header of a file.

The top of the file is split once with each possible delimiter, which gives the *heads*. `find_layout` then tries four
searches on them, in order:

1. If the user named columns, the header is a row that has all those names.
2. Otherwise the delimiter is the one that gives the most *rows of data*, which have a time in the time column and a
   number in another. The header is sought just above the first of them.
3. A row that has some of the names is taken for the header.
4. A row that stands above some number is taken for the header.

The last two mostly find a faulty table. They are there so that the error can say which name is missing or which cell is
no time, and not merely that no table was found.
"""

import contextlib
import csv
import itertools
import re
from collections.abc import Sequence
from typing import TypeAlias

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.headings import normalised_name
from socpkit._tables.cells.kinds import BLANKS, looks_like_date_or_clock, looks_like_time, stripped
from socpkit._tables.cells.numerals import parse_numeral
from socpkit._tables.files.grid import CellGrid, Contents
from socpkit._tables.files.layout import FileLayout, make_layout
from socpkit._tables.files.single_column import check_not_single_column
from socpkit._tables.options import Options, as_tuple
from socpkit._tables.tuning import TUNING

# For each delimiter that is tried, the first rows of the file as it splits them.
Heads: TypeAlias = dict[str, list[list[str]]]

# A tie goes to the first, so those that may also stand inside a number or a date come last.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_COLUMN_FORMAT = re.compile(r"\d+[sdn]")  # a width, and a letter for text, a date or a number
# What a row of units has in the time column: nothing, a dash, a unit, something in brackets, or a format like hh:mm.
_UNIT_OF_TIME_COLUMN = re.compile(r"-?|h|hr|min|s|d|[(\[].*[)\]]|(yy|dd|mm|hh)\W*[ymdhs].*", re.IGNORECASE)


def find_layout(text: Contents, options: Options) -> FileLayout:
    """Return where the table is in a file, or raise if there seems to be none."""
    heads = read_heads(text, options)
    for search in (_search_by_all_names, _search_by_data, _search_by_some_names, _search_by_numbers):
        layout = search(text, heads, options)
        if layout is not None:
            return layout

    first_row = next((row for rows in heads.values() for row in rows if any(row)), None)
    if first_row is None:
        raise ProblemError(f"{text.name} is empty. Save it again, with a row for each time.")
    advice_on_form = "" if isinstance(text, CellGrid) else ', and its form, as in delimiter=";" or encoding="cp1250"'
    raise ProblemError(
        f"{text.name} begins {' '.join(first_row)!r:.60}, and no row has a time and then a number. Check that it holds "
        f"data, or name its columns with time= and values={advice_on_form}."
    )


def read_heads(text: Contents, options: Options) -> Heads:
    """Return the top of the file as the user's delimiter splits it, or else as each possible one does."""
    if isinstance(text, CellGrid):  # Its cells are split already. A tab has no rules of its own, as a comma has.
        return {"\t": _read_head(text, "\t")}
    delimiters = _DELIMITERS if options.delimiter is None else (options.delimiter,)
    return {delimiter: _read_head(text, delimiter) for delimiter in delimiters}


def is_format_row(row: list[str]) -> bool:
    """Return whether a row gives the formats of the columns, as "5s 15s 20d 14n" does in a USGS file.

    It must have three cells and two different letters, or else it could be durations such as 5s and 15s.
    """
    cells = [cell.strip(BLANKS) for cell in row if cell]
    return len(cells) > 2 and all(map(_COLUMN_FORMAT.fullmatch, cells)) and len({cell[-1] for cell in cells}) > 1


def _read_head(text: Contents, delimiter: str) -> list[list[str]]:
    """Return the first rows, stripped. A row of formats is emptied, since its cells would pass for data."""
    rows: list[list[str]] = []
    with contextlib.suppress(csv.Error):  # With the wrong delimiter, a quote may never close.
        for row in itertools.islice(text.csv_reader(delimiter), TUNING.head_rows):
            if is_format_row(row):
                rows.append([])
            elif delimiter == " " and row[:1] == ["#"]:  # In "# hour price", the # is no column.
                rows.append(stripped(row[1:]))
            else:
                rows.append(stripped(row))
    return rows


def _search_by_all_names(text: Contents, heads: Heads, options: Options) -> FileLayout | None:
    """Take for the header a row that has all the names that the user gave."""
    names = _wanted_names(options)
    if not names:
        return None
    for delimiter, rows in heads.items():
        index = _last_row_with_names(rows, names)
        if index is not None:
            return _layout_below_row(text, delimiter, rows, index, options)
    return None


def _search_by_data(text: Contents, heads: Heads, options: Options) -> FileLayout | None:
    """Find the delimiter that gives the most rows of data, and take the header from above them."""
    time_positions: Sequence[int] = [_presumed_time_position(options)]
    if options.column_names():
        # No row has the names, so the time may be anywhere. The header is sought only to tell the user what it holds.
        widest = max((len(row) for rows in heads.values() for row in rows), default=0)
        time_positions = range(widest)

    for time_position in time_positions:
        delimiter, data_indices = _delimiter_with_most_data(heads, time_position)
        if not data_indices:
            continue
        rows = heads[delimiter]
        first_data = _first_row_of_table(rows, data_indices, time_position)
        skipped_rows, header = _header_above(rows, first_data, time_position)

        numbered = [column for column in (*as_tuple(options.time), *as_tuple(options.values)) if type(column) is int]
        if len(header) <= max(numbered, default=0) < len(rows[first_data]):
            header = []  # It is too narrow to head the columns that were asked for, so it is a title.
        if not header and options.delimiter is None and delimiter == ",":
            check_not_single_column(text.name, rows, skipped_rows, options)
        width = len(header) if header else len(rows[first_data])
        return make_layout(text.name, delimiter, skipped_rows, header, width, options)
    return None


def _search_by_some_names(text: Contents, heads: Heads, options: Options) -> FileLayout | None:
    """Take for the header the first row that has any of the user's names."""
    names = _wanted_names(options)
    for delimiter, rows in heads.items():
        for index, row in enumerate(rows):
            if not names.isdisjoint(map(normalised_name, row)):
                return _layout_below_row(text, delimiter, rows, index, options)
    return None


def _search_by_numbers(text: Contents, heads: Heads, options: Options) -> FileLayout | None:
    """Take for the header the first row that is wide enough and has a number below it."""
    time_position = _presumed_time_position(options)
    for delimiter, rows in heads.items():
        if delimiter == " ":  # Spaces would make a table of any prose.
            continue
        for index, (row, row_below) in enumerate(itertools.pairwise(rows)):
            if _filled_width(row) > max(time_position, 1) and _has_number(row_below, time_position):
                return _layout_below_row(text, delimiter, rows, index, options)
    return None


def _layout_below_row(
    text: Contents, delimiter: str, rows: list[list[str]], header_index: int, options: Options
) -> FileLayout:
    header = rows[header_index]
    return make_layout(text.name, delimiter, header_index + 1, header, len(header), options)


def _wanted_names(options: Options) -> set[str]:
    return {normalised_name(name) for name in options.column_names()}


def _presumed_time_position(options: Options) -> int:
    """Return the first time column that the user gave by number, or else 0."""
    return next((column for column in as_tuple(options.time) if isinstance(column, int)), 0)


def _last_row_with_names(rows: list[list[str]], names: set[str]) -> int | None:
    """Return the index of the last row above the data that has all the names.

    It is the last and not the first, because the details at the top of an export may mention the columns too.
    """
    header_index = None
    for index, row in enumerate(rows):
        if _filled_width(row) > 1 and names.issubset(map(normalised_name, row)):
            header_index = index
        elif header_index is not None:
            data_cells = [cell for cell in row if parse_numeral(cell) or looks_like_time(cell)]
            if len(data_cells) > 1:
                break
    return header_index


def _delimiter_with_most_data(heads: Heads, time_position: int) -> tuple[str, list[int]]:
    """Return the delimiter that gives the most rows of data, and their indices. A tie goes to the earliest data."""
    data_indices = {
        delimiter: [index for index, row in enumerate(rows) if _is_data(row, time_position)]
        for delimiter, rows in heads.items()
    }
    best = min(data_indices, key=lambda delimiter: (-len(data_indices[delimiter]), data_indices[delimiter][:1]))
    return best, data_indices[best]


def _first_row_of_table(rows: list[list[str]], data_indices: list[int], time_position: int) -> int:
    """Return the index of the table's first row, among the rows that look like data.

    A file of dated rows may begin with details that are numbers, such as those of a weather station. They are passed
    over if a row of words lies between them and the first date, and if they are fewer than the rows from there on.
    """
    dated = (index for index in data_indices if looks_like_date_or_clock(rows[index][time_position]))
    first_dated = next(dated, data_indices[0])
    details = [index for index in data_indices if index < first_dated]
    if not details:
        return first_dated
    rows_between = rows[details[-1] : first_dated]
    has_header = any(_filled_width(row) > 1 and not _has_number(row, time_position) for row in rows_between)
    are_fewer = len(details) < len(data_indices) - len(details)
    return first_dated if has_header and are_fewer else data_indices[0]


def _header_above(rows: list[list[str]], first_data: int, time_position: int) -> tuple[int, list[str]]:
    """Return the number of rows to skip and the header, which is empty if no row above the data can be one."""
    candidates = [
        index
        for index, row in enumerate(rows[:first_data])
        if _filled_width(row) > 1 and not _has_time(row, time_position)
    ]
    if not candidates:
        # The table begins at its first time, which is above `first_data` if its first values are gaps.
        first_time = next(index for index, row in enumerate(rows) if len(row) > 1 and _has_time(row, time_position))
        return first_time, []

    full_width = [index for index in candidates if _filled_width(rows[index]) >= _filled_width(rows[first_data])]
    without_numbers = [index for index in full_width if not _has_number(rows[index], time_position)]
    # Years may name columns, but a row with numbers below a row of words is data whose time is mistyped.
    if without_numbers:
        index = without_numbers[-1]
    elif full_width:
        index = full_width[0]
    else:
        index = candidates[-1]

    row = rows[index]
    is_below_names = index - 1 in without_numbers and _filled_width(rows[index - 1]) == _filled_width(row)
    time_cell = row[time_position] if time_position < len(row) else ""
    is_row_of_units = is_below_names and _UNIT_OF_TIME_COLUMN.fullmatch(time_cell)
    header = rows[index - 1] if is_row_of_units else row
    return index + 1, header


def _filled_width(row: list[str]) -> int:
    """Return the length of a row without the empty cells at its end."""
    return max((position + 1 for position, cell in enumerate(row) if cell), default=0)


def _has_time(row: list[str], time_position: int) -> bool:
    return time_position < len(row) and looks_like_time(row[time_position])


def _has_number(row: list[str], time_position: int) -> bool:
    """Return whether a row has a number outside the time column."""
    return any(parse_numeral(cell) for position, cell in enumerate(row) if position != time_position)


def _is_data(row: list[str], time_position: int) -> bool:
    return _has_number(row, time_position) and _has_time(row, time_position)
