"""A panel cut into strips, one above another, each with its own scale under a heading that names it.

Strips are insets that share the panel's time axis. So they follow it through any layout, and the limits, labels and
marks of time that a caller gives the panel apply to them all.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from socpkit._results.plots.grouping import Group
from socpkit._results.plots.labels import LITERAL, add_legend, shortened

# Lengths are in lines of text, so that they suit any figure and font.
_LEAST_HEIGHT = 2.9  # of a strip: a heading and two tick labels
_LINE = 1.15  # in font sizes of the panel
_LETTER = 0.42  # the mean width of one
_HANDLE = 2.2  # a legend's sample of a curve, with its gaps
_FIELD_HEADING = 2.1  # a colour bar above its numbers
_FIELD_SHARE = 2  # a field needs the height of two strips of curves
_BAR = (0.52, 0.9)  # its ends across the panel, which leave room for a caption and for their numbers
_MOST_HEADED = 0.6  # the share of a low panel that headings may take
_LEGEND_WIDTH = 0.88  # of the panel: the rest is for the scale's power of ten


class _Place(NamedTuple):
    """Locates a strip, or the colour bar in its heading, at each draw. `bottom` and `top` are shares of the panel."""

    panel: Any
    bottom: float
    top: float
    heading: float
    bar: bool = False

    def __call__(self, _inset: Any, _renderer: Any) -> Any:
        box = self.panel.get_position()
        heading = min(self.heading / _extent(self.panel)[1], _MOST_HEADED * (self.top - self.bottom))
        if self.bar:
            corners = [(_BAR[0], self.top - 0.42 * heading), (_BAR[1], self.top - 0.15 * heading)]
        else:
            corners = [(0, self.bottom), (1, self.top - heading)]
        return type(box)(box.p0 + box.size * corners)


def room(ax: Any) -> int:
    """How many strips fit. Two always do, as that is better than a flat curve."""
    return max(2, int(_extent(ax)[1] / _LEAST_HEIGHT))


def existing(ax: Any, names: Sequence[str]) -> list[tuple[Group, Any]]:
    """The strips of an earlier plot of these quantities, so that two solutions can be compared on them."""
    return [(strip.socpkit_group, strip) for strip in ax.child_axes if getattr(strip, "socpkit_names", 0) == names]


def cut(ax: Any, groups: list[Group], names: Sequence[str]) -> list[tuple[Group, Any]]:
    headings = [
        _FIELD_HEADING if field else 0.2 + math.ceil(len(members) / _columns(ax, [names[at] for at in members]))
        for members, field in groups
    ]
    height, shares = _extent(ax)[1], [_FIELD_SHARE if group.field else 1 for group in groups]
    headed, top = min(sum(headings) / height, _MOST_HEADED), 1.0
    for group, heading, share in zip(groups, headings, shares, strict=True):
        bottom = top - headed * heading / sum(headings) - (1 - headed) * share / sum(shares)
        strip = ax.inset_axes((0, 0, 1, 1), sharex=ax, zorder=0)  # under whatever the caller adds to the panel
        strip.set_axes_locator(_Place(ax, max(bottom, 0), top, heading))
        strip.socpkit_group, strip.socpkit_names, top = group, names, bottom
        strip.spines["top"].set_visible(False)
        strip.tick_params(bottom=False, labelbottom=False, labelsize="small")
        strip.xaxis.offsetText.set_visible(False)
        strip.yaxis.offsetText.set(fontsize="small", x=0.01)
        strip.locator_params(axis="y", nbins="auto", steps=[1, 2, 5, 10])
    ax.set_yticks([])
    return existing(ax, names)


def name_curves(strip: Any, lines: list[Any], names: Sequence[str]) -> None:
    tight = {"borderpad": 0, "borderaxespad": 0.2, "labelspacing": 0.2, "columnspacing": 1, "handletextpad": 0.4}
    placing = {
        "loc": "lower right",
        "bbox_to_anchor": (0.99, 1),
        "ncols": _columns(strip.get_axes_locator().panel, names),
    }
    add_legend(strip, lines, names, frameon=False, handlelength=1.4, **placing, **tight)


def colour_bar(strip: Any, image: Any, marks: Sequence[float], caption: str) -> None:
    """A field hides any earlier one, so its bar and caption replace those too."""
    place = strip.get_axes_locator()
    for earlier in [child for child in place.panel.child_axes if child.get_axes_locator() == place._replace(bar=True)]:
        earlier.remove()
    bar = place.panel.inset_axes((0, 0, 1, 1))
    scale = strip.figure.colorbar(image, cax=bar, orientation="horizontal")
    bar.set_axes_locator(place._replace(bar=True))
    spread, size = max(marks) - min(marks), max(map(abs, marks))
    digits = 3 + max(0, int(math.log10(size / spread))) if spread else 6  # enough to tell the ends apart
    scale.set_ticks(marks, labels=[f"{mark + 0:.{digits}g}" for mark in marks])
    bar.tick_params(labelsize="small", length=2, pad=1)
    style = {"textcoords": "offset points", "va": "center", "fontsize": "small", "linespacing": 1}
    bar.annotate(caption, (0, 0), (5, -3), xycoords=(place.panel.transAxes, bar.transAxes), **style, **LITERAL)


def _columns(ax: Any, names: Sequence[str]) -> int:
    entry = _HANDLE + _LETTER * max(len(shortened(name)) for name in names)
    return max(1, int(_LEGEND_WIDTH * _extent(ax)[0] / entry))


def _extent(ax: Any) -> tuple[float, float]:
    """The width and height of a panel, in lines."""
    return tuple(ax.bbox.size * 72 / ax.figure.dpi / (_LINE * ax.xaxis.label.get_fontsize()))
