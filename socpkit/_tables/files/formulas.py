"""Refuse a table that needs a formula whose result is not in the workbook.

A spreadsheet program saves the result beside each formula, but the libraries that write workbooks do not calculate.
Such a formula is harmless in a total or in a column that is not used, so the check waits until the table is found.
"""

from collections.abc import Iterable, Iterator

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.typed import UNSAVED_RESULT
from socpkit._tables.files.data_rows import NumberedRow
from socpkit._tables.files.layout import FileLayout


def with_saved_results(
    rows: Iterable[NumberedRow], positions: list[int], layout: FileLayout, file_name: str
) -> Iterator[NumberedRow]:
    """Yield the rows, and raise at the first that has a formula without its result at one of the `positions`."""
    for line, row in rows:
        for position in positions:
            if row[position] is UNSAVED_RESULT:
                raise ProblemError(
                    f"{file_name}, row {line}, column {layout.column_name(position)}: the cell has a formula whose "
                    f"result was not saved. Open the workbook in a spreadsheet program, recalculate it and save it, "
                    f"or write values in place of the formulas."
                )
        yield line, row
