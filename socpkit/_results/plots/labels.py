"""Titles, legends and names, as every panel writes them."""

from collections.abc import Sequence
from typing import Any

from socpkit._core.text import one_line

MOST_CURVES = 8  # a legend of more would cover them
GREY = "0.4"
LITERAL = {"parse_math": False, "usetex": False}  # or a name with dollar signs would be read as mathematics
_LONGEST_NAME = 32


def shortened(name: str, longest: int = _LONGEST_NAME) -> str:
    name = " ".join(one_line(name).split())
    return name if len(name) <= longest else f"{name[: longest - 3]}..."


def label_panel(ax: Any, title: str, xlabel: str, lines: list[Any], names: Sequence[str], legend: bool = True) -> None:
    count = f" (the first {len(lines)} of {len(names)})" if len(lines) < len(names) else ""
    ax.set_title(title + count, loc="left", fontsize="medium")
    ax.set_xlabel(shortened(xlabel), **LITERAL)
    ax.grid(alpha=0.25)
    if len(lines) == 1:
        ax.set_ylabel(shortened(names[0]), **LITERAL)
    elif legend:
        add_legend(ax, lines, names[: len(lines)])


def add_legend(ax: Any, lines: list[Any], names: Sequence[str], **placing: Any) -> None:
    if not lines:
        return
    placing = placing or {"ncols": 1 + (len(lines) > 4), "loc": "best"}
    # Labels are set afterwards, since a legend drops any that starts with an underscore.
    legend = ax.legend(lines, ["name"] * len(lines), fontsize="small", **placing)
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set(text=shortened(name), **LITERAL)


def blank(ax: Any, title: str, note: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium")
    ax.text(0.5, 0.5, note, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set(xticks=[], yticks=[])
