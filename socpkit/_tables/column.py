"""A column of cells that remembers where each came from.

Every stage of reading a table works on `Column` objects, so that any of them can raise an error that names the file,
the row and the cell. Such a message is a sentence whose subject is the cell, and the stage supplies only the rest::

    prices.csv, row 7, column 'price': 'abc' is not a number. Correct it, ...

An *index* is a position in `cells`. The *row* in a message is the line of the file, which titles and skipped rows make
different.
"""

from collections.abc import Sequence
from typing import Any

import attrs

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array


@attrs.frozen(eq=False)
class Column:
    """The cells of one column, with what is needed to point the user to any of them.

    Attributes
    ----------
    name : str
        The name as a message shows it: in quotes, or a bare number if the column has no name.
    cells : sequence
        For a file, a list of strings. For data given in code, a NumPy or pandas array.
    source : str
        The name of the file, or "Table" for data given in code.
    lines : sequence of int or None
        The line of each cell in the file, from 1. It is `None` for data given in code, whose rows count from 0.
    """

    name: str
    cells: Any
    source: str = "Table"
    lines: Sequence[int] | None = None

    def subset(self, indices: Sequence[int]) -> "Column":
        """Return the column with only these cells. They keep their row numbers."""
        lines = indices if self.lines is None else [self.lines[index] for index in indices]
        return attrs.evolve(self, cells=[self.cells[index] for index in indices], lines=lines)

    def with_cells(self, cells: list[str]) -> "Column":
        """Return the same column with each cell rewritten."""
        return attrs.evolve(self, cells=cells)

    def row_label(self, index: int) -> str:
        """Return words such as "row 7" for a message."""
        return f"row {index if self.lines is None else self.lines[index]}"

    def quoted(self, index: int) -> str:
        """Return a cell in quotes for a message, cut short if it is long."""
        return f"{str(self.cells[index])!r:.60}"

    def quoted_with_row(self, index: int) -> str:
        """Return words such as "'1,5' in row 7" for a message."""
        return f"{self.quoted(index)} in {self.row_label(index)}"

    def error_at(self, index: int, complaint: str) -> ProblemError:
        """Return an error about one cell. `complaint` goes on from the cell's text, as in "is not a number."."""
        place = f"{self.source}, {self.row_label(index)}, column {self.name}"
        return ProblemError(f"{place}: {self.quoted(index)} {complaint}")

    def error_at_first(self, is_faulty: Array, complaint: str) -> ProblemError:
        """Return an error about the first cell at which the mask `is_faulty` `(rows,)` is true."""
        return self.error_at(int(is_faulty.argmax()), complaint)

    def error_at_text(self, cell: str, complaint: str) -> ProblemError:
        """Return an error about the first cell that holds this text."""
        return self.error_at(self.cells.index(cell), complaint)
