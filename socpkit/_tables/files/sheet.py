"""Gather the cells of the wanted columns of a file.

`read_sheet` runs the steps of this package in order, and returns a `CsvSheet` with the time columns and the value
columns, still as text. Where the user left the choice of columns to the defaults, it also checks for signs that those
chose wrongly.

The sheet keeps the file, because two later questions need cells from other columns: which decimal mark the file uses,
and what tells two rows with the same time apart.
"""

import functools
from collections.abc import Iterator

import attrs

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.datetimes import parse_date, split_date_and_clock
from socpkit._tables.cells.kinds import BLANKS, looks_like_time
from socpkit._tables.cells.numerals import is_words, proven_decimal_marks
from socpkit._tables.cells.typed import text_cells
from socpkit._tables.column import Column
from socpkit._tables.files.data_rows import NumberedRow, read_data_rows
from socpkit._tables.files.formulas import with_saved_results
from socpkit._tables.files.grid import CellGrid, Contents
from socpkit._tables.files.header import find_layout
from socpkit._tables.files.layout import FileLayout
from socpkit._tables.files.selection import advice_on_repeated_time, default_value_positions, rows_matching_where
from socpkit._tables.files.swapped_dates import check_dates_not_swapped
from socpkit._tables.files.transposed import check_not_transposed, with_times_in_a_column
from socpkit._tables.options import Options


@attrs.frozen(slots=False, eq=False)
class CsvSheet:
    """The wanted columns of a file, with the file and its layout. All the columns have the same rows."""

    text: Contents
    layout: FileLayout
    time_columns: list[Column]
    value_columns: list[Column]

    def subset(self, indices: list[int]) -> "CsvSheet":
        """Return the sheet with only these rows."""
        time_columns = [column.subset(indices) for column in self.time_columns]
        value_columns = [column.subset(indices) for column in self.value_columns]
        return CsvSheet(self.text, self.layout, time_columns, value_columns)

    def advice_on_repeat(self, first_index: int, second_index: int) -> str:
        """Return sentences on the option that would tell these two rows apart, or nothing if none would."""
        lines = self.time_columns[0].lines
        assert lines is not None  # Only a column that is given in code has no lines.
        wanted_lines = (lines[first_index], lines[second_index])
        row, other_row = (row for line, row in read_data_rows(self.text, self.layout) if line in wanted_lines)
        return advice_on_repeated_time(self.layout, row, other_row)

    def decimal_mark_for(self, column: Column) -> str | None:
        """Return the decimal mark of a column that does not show its own, or `None` if the file does not settle it.

        The table's own columns are asked first, and the file's other columns only if those prove nothing.
        """
        marks = self._marks_in_table
        if not marks:
            marks = self._marks_in_file
            # Between commas, 1.250 is by convention 1.25. Other columns can put that in doubt, but not overrule it.
            if self.layout.delimiter == "," and not any("," in cell for cell in column.cells):
                marks = marks | {"."}
        return next(iter(marks)) if len(marks) == 1 else None

    @functools.cached_property
    def _marks_in_table(self) -> set[str]:
        columns = (*self.time_columns, *self.value_columns)
        return proven_decimal_marks(cell for column in columns for cell in text_cells(column.cells))

    @functools.cached_property
    def _marks_in_file(self) -> set[str]:
        rows = read_data_rows(self.text, self.layout)
        cells = {cell.strip(BLANKS) for _line, row in rows for cell in text_cells(row) if "." in cell or "," in cell}
        return proven_decimal_marks(cells)


def read_sheet(text: Contents, options: Options) -> CsvSheet:
    """Return the time columns and the value columns of a file. Each has at least one row."""
    name = text.name
    text = with_times_in_a_column(text, options)
    layout = _find_layout_or_advise(text, options)
    columns = _gather_columns(text, layout, options)

    time_columns = [columns[position] for position in layout.time_positions]
    has_rows = len(time_columns[0].cells) > 0
    value_positions = layout.value_positions
    if has_rows and options.values is None:
        value_positions = default_value_positions(layout, columns, options)
    if not has_rows or not value_positions:
        raise ProblemError(f"{name} has no rows of numbers below its header. Save it again, with a row for each time.")
    value_columns = [columns[position] for position in value_positions]

    if isinstance(text, CellGrid):
        for column in time_columns:
            check_dates_not_swapped(column)
    if options.time is None:
        _check_default_time_column(time_columns[0], layout)
        if options.values is None and not layout.header:
            check_not_transposed([*time_columns, *value_columns])
    beside_time = layout.time_positions[0] + 1
    is_left_out_on_purpose = options.time is not None and beside_time not in layout.value_positions
    if len(time_columns) == 1 and beside_time < layout.width and not is_left_out_on_purpose:
        _check_no_clock_beside_date(text, layout, beside_time)
    return CsvSheet(text, layout, time_columns, value_columns)


def _find_layout_or_advise(text: Contents, options: Options) -> FileLayout:
    """Return the layout. If a workbook's table is not found, the error lists the sheets on which it may be."""
    try:
        return find_layout(text, options)
    except ProblemError as error:
        if isinstance(text, CellGrid) and text.advice_on_sheets:
            raise ProblemError(f"{error} The table may be on another sheet. {text.advice_on_sheets}") from None
        raise


def _gather_columns(text: Contents, layout: FileLayout, options: Options) -> dict[int, Column]:
    """Return the column of stripped cells at each of the layout's positions of times and values."""
    cells_at: dict[int, list[str]] = {position: [] for position in (*layout.time_positions, *layout.value_positions)}
    lines = []
    for line, row in _wanted_rows(text, layout, options):
        lines.append(line)
        for position, cells in cells_at.items():
            cells.append(row[position].strip(BLANKS))
    return {
        position: Column(layout.column_name(position), cells, text.name, lines) for position, cells in cells_at.items()
    }


def _wanted_rows(text: Contents, layout: FileLayout, options: Options) -> Iterator[NumberedRow]:
    """Return the rows of data that `where` keeps. Raise at a formula without a result that they depend on."""
    rows = read_data_rows(text, layout)
    if not isinstance(text, CellGrid):
        return rows_matching_where(rows, layout, text.name)
    rows = with_saved_results(rows, list(layout.conditions), layout, text.name)
    rows = rows_matching_where(rows, layout, text.name)
    # A column with no name is left out of the default values if others have one, so it may hold anything.
    named = [position for position in layout.value_positions if layout.is_named(position)]
    value_positions = named if named and options.values is None else layout.value_positions
    return with_saved_results(rows, [*layout.time_positions, *value_positions], layout, text.name)


def _check_default_time_column(column: Column, layout: FileLayout) -> None:
    """Raise if the first column, which is taken for the times because none were named, seems to be something else."""
    has_empty_name = layout.header[:1] == [""]
    if has_empty_name and layout.width > 2 and column.cells[:2] == ["0", "1"]:
        cure = "Name the times, or confirm it with time=0."
        raise column.error_at(0, f"may be just a row number, as pandas saves one. {cure}")
    is_empty = not any(column.cells)  # as when only a title stands to the left of the table
    if is_empty or (not looks_like_time(column.cells[0]) and is_words(column.cells)):
        raise column.error_at(0, "is not a time. Put the times in the first column, or name their column with time=.")


def _check_no_clock_beside_date(text: Contents, layout: FileLayout, position: int) -> None:
    """Raise if the column at `position` has clock times, and the time column before it has only dates.

    They are not joined unasked, since the clock time may be a duration, or the time of sunrise.
    """
    line, row = next(read_data_rows(text, layout))
    time_cell = row[position - 1].strip(BLANKS)
    cell_beside = row[position].strip(BLANKS)
    date, clock = split_date_and_clock(time_cell)
    date_beside, clock_beside = split_date_and_clock(cell_beside)
    if parse_date(date) and not clock and clock_beside and not date_beside:
        both = layout.as_list_argument([position - 1, position])
        cure = f"Pass time={both} to join them, or name time= and values= to leave it out."
        column = Column(layout.column_name(position), [cell_beside], text.name, [line])
        raise column.error_at(0, f"is a clock time beside a date. {cure}")
