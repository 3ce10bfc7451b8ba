"""Rows that are split into cells already, as those of a workbook are.

A `CellGrid` is read in the same way as the text of a CSV file, so the steps that find the table serve both.
"""

from typing import Self, TypeAlias

import attrs

from socpkit._tables.files.decoding import FileText


@attrs.frozen(eq=False)
class CellGrid:
    """The cells of a sheet, as text.

    Attributes
    ----------
    name : str
        The file and the sheet, as messages name them.
    rows : list of list of str
        Every row from the first on. A row may lack the empty cells at its end.
    width : int
        The length of the longest row.
    advice_on_sheets : str
        A sentence that lists the sheets of the workbook, or nothing if it has only this one.
    """

    name: str
    rows: list[list[str]] = attrs.field(repr=False)
    width: int
    advice_on_sheets: str = ""

    def csv_reader(self, _delimiter: str) -> "_GridReader":
        """Return a new reader at the top of the grid."""
        return _GridReader(self)


@attrs.define
class _GridReader:
    """Yields rows of equal length, and counts them in `line_num` as a `csv.reader` counts lines."""

    grid: CellGrid
    line_num: int = 0

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> list[str]:
        if self.line_num == len(self.grid.rows):
            raise StopIteration
        row = self.grid.rows[self.line_num]
        self.line_num += 1
        return row + [""] * (self.grid.width - len(row))


# What the search for a table reads.
Contents: TypeAlias = FileText | CellGrid
