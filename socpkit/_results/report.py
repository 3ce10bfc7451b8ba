"""Short reports, as plain text and as HTML."""

import html
import math
from collections.abc import Sequence
from typing import TypeAlias

import attrs

from socpkit._results.solution import Solution

Cell: TypeAlias = str | float | None


def _written(cell: Cell) -> str:
    if isinstance(cell, str):
        return " ".join(cell.split())
    return "-" if cell is None or math.isnan(cell) else f"{cell + 0:.6g}"


@attrs.frozen
class Report:
    """Lines of text, a table, and more lines."""

    opening: Sequence[str]
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    closing: Sequence[str] = ()

    def _table(self) -> list[list[str]]:
        return [[_written(cell) for cell in row] for row in (self.header, *self.rows)] if self.rows else []

    def text(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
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


def bound_text(lower: float, upper: float) -> str:
    if lower == upper:
        return f"= {upper:.6g}"
    if math.isinf(lower):
        return "free" if math.isinf(upper) else f"<= {upper:.6g}"
    return f">= {lower:.6g}" if math.isinf(upper) else f"[{lower:.6g}, {upper:.6g}]"


def _slack_text(slack: float, value: float) -> str:
    """Rounding error would read as a broken bound."""
    return "0" if abs(slack) <= 1e-9 * abs(value) else f"{slack:.3g}"


def solution_report(solution: Solution) -> Report:
    bounds = solution._constraints
    method = solution.solver + (f" with {solution.regressor}" if solution.regressor else "")
    opening = [
        f"status  {solution.status} after {counted(solution.iterations, 'iteration')}",
        f"method  {method}: a {'feedback policy' if solution.feedback else 'schedule'} on "
        f"{counted(solution.steps, 'step')} and {counted(solution.paths, 'path')}",
        f"cost    {solution.cost:.7g}",
    ]
    columns = (bounds.names, solution.constraint, bounds.lower, bounds.upper, solution.slack, solution.multiplier)
    rows = [
        (name, value, bound_text(lower, upper), _slack_text(slack, value), multiplier)
        for name, value, lower, upper, slack, multiplier in zip(*columns, strict=True)
    ]
    header = ("constraint", "value", "bound", "slack", "multiplier")
    return Report(opening, header, rows, () if solution.converged else [solution.message])
