"""Tables of figures, and of targets with whether each was met."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Target(NamedTuple):
    name: str
    measured: Any
    wanted: str
    met: bool


def at_least(name: str, measured: float, bound: float) -> Target:
    return Target(name, measured, f"≥ {bound:g}", measured >= bound)


def at_most(name: str, measured: float, bound: float) -> Target:
    return Target(name, measured, f"≤ {bound:g}", measured <= bound)


def holds(name: str, true: bool) -> Target:
    return Target(name, "yes" if true else "no", "yes", true)


def targets(rows: Iterable[Target]) -> str:
    results = [(*row[:3], "met" if row.met else "**not met**") for row in rows]
    return table(("target", "measured", "wanted", "result"), results)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1e}" if 0 < abs(value) < 1e-2 else f"{value:.3g}"
    if isinstance(value, int):
        return f"{value:,}"
    return "–" if value is None else str(value)
