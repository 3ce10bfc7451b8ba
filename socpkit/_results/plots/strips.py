"""A panel cut into strips, one above another, each with its own scale under a heading that names it.

Strips are insets that share the panel's time axis. So they follow it through any layout, and the limits, labels and
marks of time that a caller gives the panel apply to them all.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from socpkit._results.plots.grouping import ScaleGroup
from socpkit._results.plots.labels import LITERAL, add_legend, shortened


class StripsTuning(NamedTuple):
    """The proportions of strips. Lengths are in lines of text, so that they suit any figure and font.

    Attributes
    ----------
    line_spacing : float
        The height of a line, in font sizes.
    least_height : float
        A strip needs room for a heading and two tick labels.
    letter_width, handle_width : float
        The mean width of a letter, and that of a legend's sample of a curve with its gaps.
    field_heading : float
        The height of a colour bar above its numbers.
    field_weight : int
        A field needs the height of this many strips of curves.
    bar_left, bar_right : float
        The ends of a colour bar, as shares of the panel. They leave room for a caption and for its numbers.
    most_for_headings : float
        The share of a low panel that headings may take.
    legend_width : float
        The share of the panel for a legend. The rest is for the scale's power of ten.
    """

    line_spacing: float = 1.15
    least_height: float = 2.9
    letter_width: float = 0.42
    handle_width: float = 2.2
    field_heading: float = 2.1
    field_weight: int = 2
    bar_left: float = 0.52
    bar_right: float = 0.9
    most_for_headings: float = 0.6
    legend_width: float = 0.88


TUNING = StripsTuning()


class _StripLocator(NamedTuple):
    """Gives matplotlib the box of a strip, or of the colour bar in its heading, each time that it draws."""

    panel: Any
    bottom: float  # This and `top` are shares of the panel's height, and include the heading.
    top: float
    heading: float  # in lines
    is_bar: bool = False

    def __call__(self, _inset: Any, _renderer: Any) -> Any:
        box = self.panel.get_position()
        _, panel_height = _size_in_lines(self.panel)
        heading = min(self.heading / panel_height, TUNING.most_for_headings * (self.top - self.bottom))
        if self.is_bar:
            corners = [(TUNING.bar_left, self.top - 0.42 * heading), (TUNING.bar_right, self.top - 0.15 * heading)]
        else:
            corners = [(0, self.bottom), (1, self.top - heading)]
        return type(box)(box.p0 + box.size * corners)


def most_strips(ax: Any) -> int:
    """Return how many strips fit in a panel. Two always do, as that is better than a flat curve."""
    _, height = _size_in_lines(ax)
    return max(2, int(height / TUNING.least_height))


def existing(ax: Any, names: Sequence[str]) -> list[tuple[ScaleGroup, Any]]:
    """Return the groups and strips of an earlier plot of these names, on which two solutions can be compared."""
    return [(strip.socpkit_group, strip) for strip in ax.child_axes if getattr(strip, "socpkit_names", None) == names]


def cut(ax: Any, groups: list[ScaleGroup], names: Sequence[str]) -> list[tuple[ScaleGroup, Any]]:
    """Cut a panel into a strip for each group, from the top down, and return each group with its strip."""
    _, height = _size_in_lines(ax)
    headings = [_heading_height(ax, group, names) for group in groups]
    weights = [TUNING.field_weight if group.is_field else 1 for group in groups]
    for_headings = min(sum(headings) / height, TUNING.most_for_headings)

    top = 1.0
    for group, heading, weight in zip(groups, headings, weights, strict=True):
        bottom = top - for_headings * heading / sum(headings) - (1 - for_headings) * weight / sum(weights)
        strip = _new_strip(ax, _StripLocator(ax, max(bottom, 0), top, heading))
        strip.socpkit_group = group  # These two marks let `existing` find the strip again.
        strip.socpkit_names = names
        top = bottom
    ax.set_yticks([])
    return existing(ax, names)


def name_curves(strip: Any, lines: list[Any], names: Sequence[str]) -> None:
    """Put a compact legend in a strip's heading."""
    columns = _legend_columns(strip.get_axes_locator().panel, names)
    placement = {"loc": "lower right", "bbox_to_anchor": (0.99, 1), "ncols": columns}
    spacing = {"borderpad": 0, "borderaxespad": 0.2, "labelspacing": 0.2, "columnspacing": 1, "handletextpad": 0.4}
    add_legend(strip, lines, names, frameon=False, handlelength=1.4, **placement, **spacing)


def colour_bar(strip: Any, image: Any, ticks: Sequence[float], caption: str) -> None:
    """Put a colour bar and a caption in a strip's heading. A field hides any earlier one, so that one's bar goes."""
    locator = strip.get_axes_locator()._replace(is_bar=True)
    panel = locator.panel
    for child in list(panel.child_axes):
        if child.get_axes_locator() == locator:
            child.remove()
    bar = panel.inset_axes((0, 0, 1, 1))
    scale = strip.figure.colorbar(image, cax=bar, orientation="horizontal")
    bar.set_axes_locator(locator)

    spread = max(ticks) - min(ticks)
    size = max(map(abs, ticks))
    digits = 3 + max(0, int(math.log10(size / spread))) if spread else 6  # enough to tell the ends apart
    scale.set_ticks(ticks, labels=[f"{tick + 0:.{digits}g}" for tick in ticks])
    bar.tick_params(labelsize="small", length=2, pad=1)
    style = {"textcoords": "offset points", "va": "center", "fontsize": "small", "linespacing": 1}
    bar.annotate(caption, (0, 0), (5, -3), xycoords=(panel.transAxes, bar.transAxes), **style, **LITERAL)


def _new_strip(ax: Any, locator: _StripLocator) -> Any:
    """Return an empty strip, which leaves the labels of time to its panel."""
    strip = ax.inset_axes((0, 0, 1, 1), sharex=ax, zorder=0)  # It lies under whatever the caller adds to the panel.
    strip.set_axes_locator(locator)
    strip.spines["top"].set_visible(False)
    strip.tick_params(bottom=False, labelbottom=False, labelsize="small")
    strip.xaxis.offsetText.set_visible(False)
    strip.yaxis.offsetText.set(fontsize="small", x=0.01)
    strip.locator_params(axis="y", nbins="auto", steps=[1, 2, 5, 10])
    return strip


def _heading_height(ax: Any, group: ScaleGroup, names: Sequence[str]) -> float:
    """Return the lines that a group's colour bar or legend needs."""
    if group.is_field:
        return TUNING.field_heading
    columns = _legend_columns(ax, [names[index] for index in group.members])
    return 0.2 + math.ceil(len(group.members) / columns)


def _legend_columns(ax: Any, names: Sequence[str]) -> int:
    width, _ = _size_in_lines(ax)
    entry_width = TUNING.handle_width + TUNING.letter_width * max(len(shortened(name)) for name in names)
    return max(1, int(TUNING.legend_width * width / entry_width))


def _size_in_lines(ax: Any) -> tuple[float, float]:
    """Return the width and the height of a panel, in lines of text."""
    size_in_points = ax.bbox.size * 72 / ax.figure.dpi
    return tuple(size_in_points / (TUNING.line_spacing * ax.xaxis.label.get_fontsize()))
