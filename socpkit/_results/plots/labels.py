"""Titles, legends and names, as every panel writes them.

Names come from users and from files, so they may be long, or hold anything. Each is cut to one short line, and is drawn
with the style `LITERAL`, so that matplotlib does not interpret it.
"""

from collections.abc import Sequence
from typing import Any

from socpkit._core.text import one_line

MOST_CURVES = 8  # a legend of more would cover them
GREY = "0.4"
LITERAL = {"parse_math": False, "usetex": False}  # or a name with dollar signs would be read as mathematics
_LONGEST_NAME = 32


def shortened(name: str, longest: int = _LONGEST_NAME) -> str:
    """Return a name as one line of at most that many characters."""
    name = " ".join(one_line(name).split())
    return name if len(name) <= longest else f"{name[: longest - 3]}..."


def set_title(ax: Any, title: str, **style: Any) -> None:
    """Give a panel its title, in the style of all our panels."""
    ax.set_title(title, loc="left", fontsize="medium", **style)


def label_panel(ax: Any, title: str, xlabel: str, lines: list[Any], names: Sequence[str], legend: bool = True) -> None:
    """Label a panel whose `lines` show the first of the `names`. A lone line is named on its axis."""
    if len(lines) < len(names):
        title += f" (the first {len(lines)} of {len(names)})"
    set_title(ax, title)
    ax.set_xlabel(shortened(xlabel), **LITERAL)
    ax.grid(alpha=0.25)
    if len(lines) == 1:
        ax.set_ylabel(shortened(names[0]), **LITERAL)
    elif legend:
        add_legend(ax, lines, names[: len(lines)])


def add_legend(ax: Any, lines: list[Any], names: Sequence[str], **placement: Any) -> None:
    """Name the lines in a legend. By default it goes where it hides least."""
    if not lines:
        return
    if not placement:
        placement = {"ncols": 2 if len(lines) > 4 else 1, "loc": "best"}
    # The names are set afterwards, since a legend drops any label that starts with an underscore.
    legend = ax.legend(lines, ["name"] * len(lines), fontsize="small", **placement)
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set(text=shortened(name), **LITERAL)


def blank(ax: Any, title: str, note: str) -> None:
    """Fill a panel that has nothing to show with a note that says why."""
    set_title(ax, title)
    ax.text(0.5, 0.5, note, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set(xticks=[], yticks=[])
