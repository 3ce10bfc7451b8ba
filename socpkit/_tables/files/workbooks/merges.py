"""Give each row the cells that are merged over it.

A workbook holds the value of a merged range in its first cell alone. That value holds for each row that the range
covers, as a date does for its 24 hours. Across columns only a number within a row is repeated: a title that filled its
row would pass for a header, or for data.
"""

from socpkit._tables.cells.typed import TypedNumber, UnsavedResult
from socpkit._tables.files.workbooks.markup import CellPosition


def fill_merged_cells(rows: list[list[str]], merges: list[tuple[CellPosition, CellPosition]]) -> None:
    """Copy the first cell of each range into those that it covers."""
    width = max(map(len, rows), default=0)
    for first, last in merges:
        if first.row >= len(rows) or first.column >= len(rows[first.row]):
            continue
        first_row = rows[first.row]
        value = first_row[first.column]
        is_number_within_row = isinstance(value, TypedNumber | UnsavedResult) and any(first_row[: first.column])
        value_beside = value if is_number_within_row else ""
        for row in rows[first.row : last.row + 1]:
            if not any(row):  # The merges only make the row above it taller.
                continue
            put_cell(row, first.column, value)
            for position in range(first.column + 1, min(last.column + 1, width)):
                put_cell(row, position, value_beside)


def put_cell(row: list[str], position: int, cell: str) -> None:
    """Set a cell of a row, which is lengthened if it ends before that."""
    row.extend([""] * (position + 1 - len(row)))
    row[position] = cell
