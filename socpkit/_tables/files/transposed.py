"""Recognise a file whose times run along a row, and not down a column.

Such a file has a row of times, and below it a row for each series::

    time,  07:00, 08:00, 09:00
    price, 0.18,  0.32,  0.25

`with_times_in_a_column` writes it out again with rows and columns swapped, so that no later step needs to know. Plain
numbers that rise along a row are weaker evidence than dates, since they could be the names of columns. Such a file is
swapped only if the user names that row in `time`, or if the row's first cell is empty.
"""

import csv
import io
import itertools

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.headings import normalised_name
from socpkit._tables.cells.kinds import BLANKS, looks_like_date_or_clock, looks_like_time
from socpkit._tables.cells.numerals import parse_numeral
from socpkit._tables.column import Column
from socpkit._tables.files.decoding import FileText
from socpkit._tables.files.grid import CellGrid, Contents
from socpkit._tables.files.header import read_heads
from socpkit._tables.options import Options, as_tuple


def with_times_in_a_column(text: Contents, options: Options) -> Contents:
    """Return the file with rows and columns swapped if its times run along a row, or else the file as it is."""
    wanted_time = [normalised_name(column) if isinstance(column, str) else column for column in as_tuple(options.time)]
    for delimiter, rows in read_heads(text, options).items():
        if delimiter == " ":
            continue
        index = next((index for index, row in enumerate(rows) if _is_row_of_times(row, rows[index + 1 :])), None)
        if index is None:
            continue

        row_name, first_time = rows[index][:2]
        is_named_by_user = wanted_time == [normalised_name(row_name)]
        is_evident = not row_name or looks_like_date_or_clock(first_time)
        if is_named_by_user or (wanted_time in ([], [0]) and is_evident):
            return _swap_rows_and_columns(text, delimiter, index)
        if not wanted_time:
            cure = f'Pass time="{row_name}" if so. Otherwise give time= the column that holds the times.'
            raise ProblemError(f"{text.name}, row {index + 1}: {row_name!r} seems to begin a row of times. {cure}")
    return text


def check_not_transposed(columns: list[Column]) -> None:
    """Raise if a file of bare numbers is wider than it is long and its first row rises, as times would.

    `columns` are the presumed times and then the values, of a file that has no header.
    """
    first_row = [column.cells[0] for column in columns]
    times = columns[0].cells
    # Three numbers often rise by chance, so a first column that counts the rows outweighs them.
    counts_the_rows = len(columns) == 3 and times == ["0", "1"]
    if 1 < len(times) < len(columns) and _are_rising_numbers(first_row) and not counts_the_rows:
        cure = 'Pass time=0 if they run down the first column. If not, begin each row with a name, as in "time".'
        raise columns[0].error_at(0, f"begins a row that rises, so the times may run along it. {cure}")


def _is_row_of_times(row: list[str], rows_below: list[list[str]]) -> bool:
    """Return whether a row holds times, the rows below it hold numbers, and the first column holds no times."""
    times = [cell for cell in row[1:] if cell]
    if len(times) < 2:
        return False
    are_dates_or_clocks = all(map(looks_like_date_or_clock, times))
    if not (are_dates_or_clocks or _are_rising_numbers(times)):
        return False
    series = [below for below in rows_below if any(below[1:])]
    if not series or sum(parse_numeral(cell) is not None for cell in series[0][1:]) < 2:
        return False

    first_cells = [below[0] for below in series]
    if looks_like_time(row[0]):
        # The rows have no names, so only dates or clock times above plain numbers can show the direction.
        is_dated_row = are_dates_or_clocks and looks_like_date_or_clock(row[0])
        return is_dated_row and not any(map(looks_like_date_or_clock, first_cells))
    are_distinct = len({row[0], *first_cells}) == 1 + len(first_cells)
    return are_distinct and all(name and not looks_like_time(name) for name in first_cells)


def _are_rising_numbers(cells: list[str]) -> bool:
    """Return whether all the cells are numbers, and each is larger than the one before."""
    values = []
    for cell in cells:
        numeral = parse_numeral(cell)
        if numeral is None:
            return False
        values.append(numeral.default_value())
    return all(earlier < later for earlier, later in itertools.pairwise(values))


def _swap_rows_and_columns(text: Contents, delimiter: str, skipped_rows: int) -> Contents:
    """Return the transpose of the file below its titles. Rows with only a first cell, such as notes, are left out."""
    try:
        rows = list(itertools.islice(text.csv_reader(delimiter), skipped_rows, None))
    except csv.Error:
        return text  # Reading it in the usual way reports the fault.
    series = [row for row in rows if any(cell.strip(BLANKS) for cell in row[1:])]
    name = f"{text.name} (with rows and columns swapped)"
    swapped = itertools.zip_longest(*series, fillvalue="")
    if isinstance(text, CellGrid):  # As text, its numbers would lose their type.
        return CellGrid(name, [list(row) for row in swapped], len(series))
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows(swapped)
    return FileText(name, buffer.getvalue().encode(), "utf-8")
