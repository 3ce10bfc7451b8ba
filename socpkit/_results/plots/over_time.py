"""The panels of the controls and of the states, over a time grid that may be uneven.

A schedule is drawn as steps. Whatever differs between paths is a fan chart: its median, within bands that hold 50% and
90% of the paths. Components that cannot share one scale are split into groups by `grouping`, and each group gets a
horizontal strip of the panel, with curves or a coloured field.

Here `values` is `(times, components, quantiles)`, with 5 quantiles, or 1 for a schedule. Controls are *held* over each
step, so they have one row fewer than there are times.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots import strips
from socpkit._results.plots.fields import draw_field
from socpkit._results.plots.grouping import ScaleGroup, group_components
from socpkit._results.plots.labels import GREY, LITERAL, MOST_CURVES, blank, label_panel, set_title, shortened
from socpkit._results.plots.thinning import drawn_indices
from socpkit.problems._settings import Bounds

_LABEL_ALIGNMENTS = {0.01: "left", 0.99: "right", 0.5: "center"}  # by place across the panel. The first is preferred.
_HIDING_GAP = 0.02  # A curve that stays within this share of the scale from another would hide it.


def control(ax: Any, times: Array, bounds: Bounds, schedule: Array | None, quantiles: Array | None) -> None:
    """Draw a schedule `(steps, m)`, or else the quantiles `(steps, m, 5)` of a policy along the paths."""
    if schedule is not None:
        _draw_panel(ax, "Control", "", times, bounds.names, schedule[..., None], bounds)
    elif quantiles is not None:
        _draw_panel(ax, "Policy along the paths: median", ", 50% and 90%", times, bounds.names, quantiles, bounds)
    else:
        blank(ax, "Policy", "No paths were kept")


def states(ax: Any, times: Array, names: Sequence[str], quantiles: Array | None) -> None:
    """Draw the quantiles `(steps + 1, n, 5)` of the states."""
    if quantiles is None:
        blank(ax, "States", "No paths were kept")
    else:
        _draw_panel(ax, "States: median", ", 50% and 90% of paths", times, names, quantiles)


def _draw_panel(
    ax: Any, title: str, on_bands: str, times: Array, names: Sequence[str], values: Array, bounds: Bounds | None = None
) -> None:
    """Draw each group of components. `on_bands` is added to the title if any are drawn as curves."""
    placed = _place_groups(ax, tuple(names), values)
    for group, target in placed:
        members = group.members
        member_names = [names[index] for index in members]
        if group.is_field:
            draw_field(target, times, member_names, values[:, members], _common_bounds_text(bounds, members))
            continue
        lines = _draw_curves(target, times, values[:, members])
        if bounds is not None:
            _mark_bounds(target, lines, member_names, np.column_stack([bounds.lower, bounds.upper])[members])
        if target is ax:  # There are no strips.
            label_panel(ax, title + on_bands, "time", lines, names)
            return
        strips.name_curves(target, lines, member_names)
        target.grid(alpha=0.25)
        target.margins(y=0.1)

    if not all(group.is_field for group, _ in placed):
        title += on_bands
    shown = sorted(index for group, _ in placed for index in group.members)
    if len(shown) < len(names):
        which = "the first " if shown == list(range(len(shown))) else ""
        title += f" ({which}{len(shown)} of {len(names)})"
    set_title(ax, title)
    ax.set_xlabel("time")


def _place_groups(ax: Any, names: tuple[str, ...], values: Array) -> list[tuple[ScaleGroup, Any]]:
    """Return each group with its axes: a strip, or the panel itself if one scale will do or it already has curves."""
    earlier = strips.existing(ax, names)
    if earlier:
        return earlier
    groups = group_components(names, values, strips.most_strips(ax))
    first_curves = ScaleGroup(list(range(min(len(names), MOST_CURVES))))
    has_curves = any(line.get_transform() is ax.transData for line in ax.lines)
    if groups == [first_curves] or has_curves:
        return [(first_curves, ax)]
    return strips.cut(ax, groups, names)


def _draw_curves(ax: Any, times: Array, values: Array) -> list[Any]:
    """Draw and return a line for each component, within its bands. One that would hide an earlier one is dashed."""
    is_held = len(values) < len(times)
    if is_held:  # The last step is drawn up to the final time.
        values = np.concatenate([values, values[-1:]])
    values = np.where(np.isfinite(values), values, np.nan)
    medians = values[..., values.shape[2] // 2].T
    lines = ax.plot(times, medians.T, drawstyle="steps-post" if is_held else "default")
    opacity = 0.18 if len(lines) < 3 else 0.1
    for index, line in enumerate(lines):
        gaps_to_earlier = np.abs(medians[:index] - medians[index]).max(axis=1)
        if (gaps_to_earlier <= _HIDING_GAP * np.abs(medians).max()).any():
            line.set_linestyle("--")
        if values.shape[2] > 1:
            q5, q25, _, q75, q95 = values[:, index].T
            style = {"color": line.get_color(), "alpha": opacity, "linewidth": 0, "step": "post" if is_held else None}
            _draw_band(ax, times, q5, q95, style)
            _draw_band(ax, times, q25, q75, style)
    return lines


def _draw_band(ax: Any, times: Array, low: Array, high: Array, style: dict[str, Any]) -> None:
    """Shade between two curves. Of very many steps it draws the envelope, which loses no peak."""
    drawn = drawn_indices(times)
    ax.fill_between(times[drawn], np.fmin.reduceat(low, drawn), np.fmax.reduceat(high, drawn), **style)


def _mark_bounds(ax: Any, lines: list[Any], names: Sequence[str], bounds: Array) -> None:
    """Draw the `bounds`, `(lines, 2)`. One that is not common to all has its curve's colour, or names its curves."""
    low, high = ax.get_ylim()
    margin = (high - low) / 4
    for bound in np.unique(bounds):
        if not low - margin <= bound <= high + margin:  # A far bound would flatten the curves.
            continue
        owners = np.flatnonzero((bounds == bound).any(axis=1)).tolist()
        colour = GREY
        label = "bound"
        if len(owners) == 1 and len(lines) > 1:
            colour = lines[owners[0]].get_color()
        elif len(owners) < len(lines):
            label += f" of {', '.join(names[index] for index in owners)}"
        ax.axhline(bound, color=colour, linestyle="--", linewidth=0.8, zorder=1)

        place = _clearest_place(lines, bound)
        side = "top" if bound > (low + high) / 2 else "bottom"
        style = {"ha": _LABEL_ALIGNMENTS[place], "va": side, "color": colour, "fontsize": "small", **LITERAL}
        ax.text(place, bound, shortened(label), transform=ax.get_yaxis_transform(), **style)


def _clearest_place(lines: list[Any], level: float) -> float:
    """Return the place across the panel where the curves keep farthest from a label at this level."""
    times = lines[0].get_xdata()
    places = (times - times[0]) / np.ptp(times)
    gaps = np.min([abs(line.get_ydata() - level) for line in lines], axis=0)
    across_label = np.linspace(-0.1, 0.1, 9)
    return max(_LABEL_ALIGNMENTS, key=lambda place: np.interp(place + across_label, places, gaps).min())


def _common_bounds_text(bounds: Bounds | None, members: list[int]) -> str:
    """Return a caption for the bounds that all these components share, which is empty if there are none."""
    if bounds is None or not np.isfinite([bounds.lower[members], bounds.upper[members]]).any():
        return ""
    texts = {bounds.text(index) for index in members}
    return f"bounds: {texts.pop()}" if len(texts) == 1 else ""
