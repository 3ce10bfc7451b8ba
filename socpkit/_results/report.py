"""Short reports of results, as plain text for a terminal and as HTML for a notebook.

A result inherits from `Reported` and describes itself once, as a `Report`. Names in a report may come from a file that
somebody else wrote, so every piece of text is reduced to one printable line, and is escaped for HTML.
"""

import html
import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from socpkit._core.text import one_line

Cell: TypeAlias = str | float | None  # None and NaN are shown as a dash

_MAX_COLUMN_WIDTH = 200  # A longer cell juts out. Otherwise one long name would pad every row to its length.


def _printable_lines(lines: Sequence[str]) -> list[str]:
    return [one_line(line) for line in lines]


def _cell_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return " ".join(one_line(cell).split())
    if cell is None or math.isnan(cell):
        return "-"
    return f"{cell + 0:.6g}"  # Adding zero turns -0.0 into 0.0.


@attrs.frozen
class Report:
    """Some `opening` lines, a table with a `header` and `rows`, and some `closing` lines."""

    opening: Sequence[str] = attrs.field(converter=_printable_lines)
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    closing: Sequence[str] = attrs.field(default=(), converter=_printable_lines)

    def text(self) -> str:
        """Return the report as plain text. The first column is aligned left, and the others right."""
        table = self._table()
        widths = [min(max(map(len, column)), _MAX_COLUMN_WIDTH) for column in zip(*table, strict=True)]
        table_lines = []
        for row in table:
            label = row[0].ljust(widths[0])
            figures = map(str.rjust, row[1:], widths[1:])
            table_lines.append("  ".join([label, *figures]).rstrip())
        paragraphs = ["\n".join(lines) for lines in (self.opening, table_lines, self.closing) if lines]
        return "\n\n".join(paragraphs)

    def html(self) -> str:
        """Return the report as one HTML element."""
        rows = []
        for index, row in enumerate(self._table()):
            tag = "th" if index == 0 else "td"
            cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            rows.append(f"<tr>{cells}</tr>")
        opening = "<br>".join(map(html.escape, self.opening))
        closing = "<br>".join(map(html.escape, self.closing))
        return f"<div><p>{opening}</p><table>{''.join(rows)}</table><p>{closing}</p></div>"

    def _table(self) -> list[list[str]]:
        """Return the text of the header and the rows, or nothing if there are no rows."""
        if not self.rows:
            return []
        return [[_cell_text(cell) for cell in row] for row in (self.header, *self.rows)]


class Reported:
    """The base of a result that prints, and shows in a notebook, as the report that its `_report` returns."""

    __slots__ = ()

    def _report(self) -> Report:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 step" or "2,000 paths"."""
    plural = f"{noun[:-1]}ies" if noun.endswith("ry") else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}"


def error_text(error: float) -> str:
    """Return a standard error to two digits, as in "0.013" or "660"."""
    rounded = float(f"{error:.2g}")
    return f"{rounded:g}"  # The format .2g alone would write 660 as 6.6e+02.


def value_text(value: Any) -> str:
    """Return short text for the value of a problem's field, with numbers to six digits."""
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return f"{value:.6g}"
    return str(value)
