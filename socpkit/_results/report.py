"""Short reports, as plain text and as HTML."""

import html
import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from socpkit._core.text import one_line

Cell: TypeAlias = str | float | None

_WIDEST_COLUMN = 200  # a longer cell juts out, or one long name would pad every row to its length


def _lines(lines: Sequence[str]) -> list[str]:
    return [one_line(line) for line in lines]


def _written(cell: Cell) -> str:
    if isinstance(cell, str):
        return " ".join(one_line(cell).split())
    return "-" if cell is None or math.isnan(cell) else f"{cell + 0:.6g}"


@attrs.frozen
class Report:
    """Lines of text, a table, and more lines."""

    opening: Sequence[str] = attrs.field(converter=_lines)
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    closing: Sequence[str] = attrs.field(default=(), converter=_lines)

    def _table(self) -> list[list[str]]:
        return [[_written(cell) for cell in row] for row in (self.header, *self.rows)] if self.rows else []

    def text(self) -> str:
        table = self._table()
        widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*table, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table]
        return "\n\n".join("\n".join(part) for part in (self.opening, lines, self.closing) if part)

    def html(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(["th"] + ["td"] * len(self.rows), self._table(), strict=False)
        )
        opening, closing = ("<br>".join(map(html.escape, lines)) for lines in (self.opening, self.closing))
        return f"<div><p>{opening}</p><table>{rows}</table><p>{closing}</p></div>"


class Reported:
    """Prints, and shows in a notebook, as its report."""

    __slots__ = ()

    def _report(self) -> Report:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def value_text(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return f"[{', '.join(map(value_text, value))}]"
    return f"{value:.6g}" if isinstance(value, numbers.Real) and not isinstance(value, bool) else str(value)
