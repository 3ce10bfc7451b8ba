"""A column of cells that knows where each came from, for the sake of error messages."""

from collections.abc import Sequence
from typing import Any

import attrs

from socpkit._core.errors import ProblemError


@attrs.frozen(eq=False)
class Column:
    """`lines` holds the line of each cell in the file named `source`. Rows given in code count from 0."""

    name: str
    cells: Any
    source: str = "Table"
    lines: Sequence[int] | None = None

    def subset(self, rows: Sequence[int]) -> "Column":
        lines = rows if self.lines is None else [self.lines[at] for at in rows]
        return attrs.evolve(self, cells=[self.cells[at] for at in rows], lines=lines)

    def row(self, at: int) -> str:
        return f"row {at if self.lines is None else self.lines[at]}"

    def shown(self, at: int) -> str:
        return f"{str(self.cells[at])!r:.60}"

    def fault(self, at: int, message: str) -> ProblemError:
        return ProblemError(f"{self.source}, {self.row(at)}, column {self.name}: {self.shown(at)} {message}")

    def fault_in(self, cell: str, message: str) -> ProblemError:
        """At the first row that holds this text."""
        return self.fault(self.cells.index(cell), message)
