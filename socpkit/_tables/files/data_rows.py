"""Walk down a file below its header, and yield the rows that hold data.

Passing over a row that was meant as data would silently change the table. So a row is dropped only if it clearly is
something else, and a doubtful one is yielded, to be refused by the stage that cannot read it. There are two kinds of
rows that are not data:

- An *aside* is a comment, a total, or the header again. It is dropped wherever it stands.
- A *note* has no number among its values and nothing like a time. It is dropped above the first row of data and below
  the last. Between rows of data it is dropped only if it has no digit and does not look like a second header.
"""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import TypeAlias

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.headings import normalised_name
from socpkit._tables.cells.kinds import BLANKS, looks_like_time, stripped
from socpkit._tables.cells.numerals import is_words, parse_numeral
from socpkit._tables.column import Column
from socpkit._tables.files.grid import Contents
from socpkit._tables.files.header import is_format_row
from socpkit._tables.files.layout import FileLayout

# The line at which a row begins in its file, from 1, and the row's cells.
NumberedRow: TypeAlias = tuple[int, list[str]]

_WORD_FOR_A_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|average|avg|mean|mittelwert|min|max)\b",
    re.IGNORECASE,
)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]*[!?]?|#+")  # #N/A, #DIV/0! or #####, which are no comments
_YEAR = re.compile(r"\d{4}")
_YEAR_AND_MONTH = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])")
# A cell that begins with a digit may be a mistyped time, unless it is a count and words, as in "24 rows exported".
_MISTYPED_TIME = re.compile(r"\d(?!\d* [^\W\d]{4,} ?[^\W\d]*$)")
_DIGIT = re.compile(r"\d")


def read_data_rows(text: Contents, layout: FileLayout) -> Iterator[NumberedRow]:
    """Yield each row of data with its line. It is at least as wide as the table, and its cells are not stripped."""
    time_position = layout.time_positions[0]
    value_position = layout.value_positions[0]
    page_headings = _page_headings(text, layout)
    previous_time = None  # the time cell of the last row of data
    is_after_repeated_header = False
    # These two matter only if more data follow. At the end of the file they are closing notes.
    pending_notes: list[NumberedRow] = []
    second_table_error = None

    for line, row in _read_padded_rows(text, layout):
        if previous_time is None and is_format_row(row):
            continue
        is_plainly_data = row[time_position][:1].isdigit() and row[value_position]  # a quick test for most rows
        if is_plainly_data or not _is_aside_or_note(stripped(row), layout):
            if is_after_repeated_header and _is_year_after_month(row[time_position], previous_time):
                return  # Yearly figures below monthly ones are totals.
            if second_table_error is not None:
                raise second_table_error
            if pending_notes:
                yield from pending_notes
                pending_notes.clear()
            previous_time = row[time_position]
            is_after_repeated_header = False
            yield line, row
            continue

        cells = stripped(row)
        if previous_time is None:
            page_headings.add(_wording(cells))
        elif _wording(cells) in page_headings or _is_aside(cells, layout):
            if cells == layout.header:
                is_after_repeated_header = True
        elif is_words([cells[value_position]]) and not _MISTYPED_TIME.match(cells[time_position]):
            if second_table_error is None:
                second_table_error = _second_table_error(text.name, line, cells, layout)
        elif _DIGIT.search("".join(cells)):
            pending_notes.append((line, row))


def _page_headings(text: Contents, layout: FileLayout) -> set[tuple[str, ...]]:
    """Return the wording of the last two skipped rows. Each page of an export may repeat its header and its units."""
    skipped = list(itertools.islice(text.csv_reader(layout.delimiter), layout.skipped_rows))
    return {_wording(row) for row in skipped[-2:]}


def _wording(row: list[str]) -> tuple[str, ...]:
    """Return a row in a form that ignores case, spacing and empty cells."""
    return tuple(normalised_name(cell) for cell in row if cell.strip(BLANKS))


def _is_year_after_month(time: str, previous_time: str | None) -> bool:
    if previous_time is None:
        return False
    return bool(_YEAR.fullmatch(time.strip(BLANKS)) and _YEAR_AND_MONTH.fullmatch(previous_time.strip(BLANKS)))


def _second_table_error(file_name: str, line: int, cells: list[str], layout: FileLayout) -> ProblemError:
    position = layout.value_positions[0]
    column = Column(layout.column_name(position), [cells[position]], file_name, [line])
    cure = "Keep one table in the file, or begin the row with # if the same table goes on below it."
    return column.error_at(0, f"seems to head a second table. {cure}")


def _is_aside(cells: list[str], layout: FileLayout) -> bool:
    """Return whether a stripped row is a comment, a total, or the header again."""
    is_comment = cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])
    time = cells[layout.time_positions[0]]
    label = time if time else cells[0]
    # "min,3" is a total, but "min,load" is a header.
    is_total = bool(_WORD_FOR_A_TOTAL.match(label)) and not is_words([cells[layout.value_positions[0]]])
    return is_comment or is_total or cells == layout.header


def _is_aside_or_note(cells: list[str], layout: FileLayout) -> bool:
    """Return whether a stripped row is not data."""
    if _is_aside(cells, layout):
        return True
    time = cells[layout.time_positions[0]]
    has_number = any(parse_numeral(cells[position]) for position in layout.value_positions)
    return not (has_number or looks_like_time(time) or _MISTYPED_TIME.match(time))


def _read_padded_rows(text: Contents, layout: FileLayout) -> Iterator[NumberedRow]:
    """Yield the rows below the header, padded to the table's width. Raise at one whose cells are wrongly split."""
    reader = text.csv_reader(layout.delimiter)
    for _ in itertools.islice(reader, layout.skipped_rows):
        pass
    width = layout.width
    line = reader.line_num + 1
    first_row_width = None
    try:
        for row in reader:
            has_several_lines = reader.line_num > line
            if has_several_lines and _has_rows_within_a_cell(row, layout):
                raise _open_quote_error(text.name, line)
            if row:
                if first_row_width is None:
                    first_row_width = max(len(row), width)
                if len(row) > width:
                    _check_extra_cells(row, first_row_width, layout, f"{text.name}, row {line}")
                else:
                    row += [""] * (width - len(row))
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise _open_quote_error(text.name, line) from None


def _open_quote_error(file_name: str, line: int) -> ProblemError:
    return ProblemError(f'{file_name}, row {line}: a quote (") opens a cell and does not close it. Remove it.')


def _has_rows_within_a_cell(row: list[str], layout: FileLayout) -> bool:
    """Return whether a cell of several lines holds what should have been rows, as after a stray quote."""
    time_position = layout.time_positions[0]
    for cell in row:
        for inner_line in cell.split("\n")[1:]:
            inner_cells = inner_line.split(layout.delimiter)
            if len(inner_cells) >= layout.width and looks_like_time(inner_cells[time_position].strip(BLANKS + '"')):
                return True
    return False


def _check_extra_cells(row: list[str], first_row_width: int, layout: FileLayout, place: str) -> None:
    """Raise if a row that is wider than the table may have had its cells moved.

    The extra cells may be a harmless remark. They may also show that a comma split a number, or a cell before it.
    """
    last_used = max(*layout.time_positions, *layout.value_positions)
    next_cell = row[last_used + 1].strip(BLANKS)
    has_extra_text = any(cell.strip(BLANKS) for cell in row[layout.width :])
    is_remark = last_used == layout.width - 1 and not next_cell[:1].isdigit()
    has_split_number = len(row) > first_row_width and next_cell.isdigit()
    may_have_moved = (has_extra_text and not is_remark) or has_split_number
    if may_have_moved and not _is_aside_or_note(stripped(row), layout):
        raise ProblemError(
            f"{place}, column {layout.column_name(last_used)}: the row has {len(row)} cells where the table has "
            f"{layout.width}. Name every column, and put quotes around a cell that holds {layout.delimiter!r}, or pass "
            f"delimiter=."
        )
