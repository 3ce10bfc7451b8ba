"""The panels of the control and the states: curves and fields over time, on a grid that may be uneven."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots import strips
from socpkit._results.plots.grouping import Group, grouped, mesh, pattern
from socpkit._results.plots.labels import GREY, LITERAL, MOST_CURVES, blank, label_panel, shortened
from socpkit.problems._settings import Bounds

_MOST_STEPS = 500  # about the pixels across a panel: a field or a band of more would only be slower
_NAMED_ROWS = 4  # of a field whose names give no mesh: as many as fit beside the lowest strip
_LABEL_PLACES = {0.01: "left", 0.99: "right", 0.5: "center"}  # for a bound, across the panel: the first is preferred
_BOTH_SIGNS = 0.1  # a field is coloured by sign if it goes this share as far to one side of zero as to the other


def control(ax: Any, times: Array, bounds: Bounds, schedule: Array | None, quantiles: Array | None) -> None:
    if schedule is not None:
        _panel(ax, "Control", "", times, bounds.names, schedule[..., None], bounds)
    elif quantiles is not None:
        _panel(ax, "Policy along the paths: median", ", 50% and 90%", times, bounds.names, quantiles, bounds)
    else:
        blank(ax, "Policy", "No paths were kept")


def states(ax: Any, times: Array, names: Sequence[str], quantiles: Array | None) -> None:
    if quantiles is None:
        blank(ax, "States", "No paths were kept")
    else:
        _panel(ax, "States: median", ", 50% and 90% of paths", times, names, quantiles)


def _panel(
    ax: Any, title: str, bands: str, times: Array, names: Sequence[str], values: Array, bounds: Bounds | None = None
) -> None:
    """`values` is `(times, components, 1 or 5 quantiles)`, with a row fewer if each is held over a step."""
    parts = _parts(ax, tuple(names), values)
    for (members, field), part in parts:
        own = [names[at] for at in members]
        if field:
            _field(part, times, own, values[:, members], _common_bounds(bounds, members))
            continue
        lines = _fan(part, times, values[:, members])
        if bounds is not None:
            _mark_bounds(part, lines, own, np.column_stack([bounds.lower, bounds.upper])[members])
        if part is ax:
            label_panel(ax, title + bands, "time", lines, names)
            return
        strips.name_curves(part, lines, own)
        part.grid(alpha=0.25)
        part.margins(y=0.1)
    shown = sorted(at for group, _ in parts for at in group.members)
    first = "the first " * (shown[-1] < len(shown))
    count = f" ({first}{len(shown)} of {len(names)})" * (len(shown) < len(names))
    ax.set_title(title + bands * any(not group.field for group, _ in parts) + count, loc="left", fontsize="medium")
    ax.set_xlabel("time")


def _parts(ax: Any, names: tuple[str, ...], values: Array) -> list[tuple[Group, Any]]:
    """Each group with its axes: the panel itself if one scale will do, or if curves on it have set a scale already."""
    if earlier := strips.existing(ax, names):
        return earlier
    groups, plain = grouped(names, values, strips.room(ax)), Group(list(range(min(len(names), MOST_CURVES))))
    drawn_on = any(line.get_transform() is ax.transData for line in ax.lines)
    return [(plain, ax)] if groups == [plain] or drawn_on else strips.cut(ax, groups, names)


def _fan(ax: Any, times: Array, values: Array) -> list[Any]:
    """A line for each component, within its bands if it has quantiles. One that would hide an earlier one is dashed."""
    held = len(values) < len(times)
    values = np.concatenate([values, values[-1:]]) if held else values  # to draw the last step up to the final time
    values = np.where(np.isfinite(values), values, np.nan)
    middles = values[..., values.shape[2] // 2].T
    lines = ax.plot(times, middles.T, drawstyle="steps-post" if held else "default")
    for at, line in enumerate(lines):
        if (np.abs(middles[:at] - middles[at]).max(axis=1) <= 0.02 * np.abs(middles).max()).any():
            line.set_linestyle("--")
        if values.shape[2] > 1:
            for low, high in ((0, 4), (1, 3)):
                style = {"color": line.get_color(), "alpha": 0.18 if len(lines) < 3 else 0.1, "linewidth": 0}
                _band(ax, times, values[:, at, low], values[:, at, high], held, **style)
    return lines


def _band(ax: Any, times: Array, low: Array, high: Array, held: bool, **style: Any) -> None:
    """Of very many steps, the envelope, which loses no peak."""
    kept = _kept(times)
    lowest, highest = np.fmin.reduceat(low, kept), np.fmax.reduceat(high, kept)
    ax.fill_between(times[kept], lowest, highest, step="post" if held else None, **style)


def _mark_bounds(ax: Any, lines: list[Any], names: Sequence[str], ends: Array) -> None:
    """`ends` is `(lines, 2)`. A bound that is not common to all has the colour of its curve, or names its curves."""
    low, high = ax.get_ylim()
    for bound in np.unique(ends):
        if low - (high - low) / 4 <= bound <= high + (high - low) / 4:  # a far bound would flatten the curves
            (owners,) = (ends == bound).any(axis=1).nonzero()
            colour = lines[owners[0]].get_color() if len(owners) == 1 < len(lines) else GREY
            whose = f" of {', '.join(names[at] for at in owners)}" * (1 < len(owners) < len(lines))
            ax.axhline(bound, color=colour, linestyle="--", linewidth=0.8, zorder=1)
            place, side = _clearest(lines, bound), "top" if bound > (low + high) / 2 else "bottom"
            style = {"ha": _LABEL_PLACES[place], "va": side, "color": colour, "fontsize": "small", **LITERAL}
            ax.text(place, bound, shortened(f"bound{whose}"), transform=ax.get_yaxis_transform(), **style)


def _clearest(lines: list[Any], level: float) -> float:
    """The place for a label at this level that the curves keep farthest from."""
    times = lines[0].get_xdata()
    shares, gaps = (times - times[0]) / np.ptp(times), np.min([abs(line.get_ydata() - level) for line in lines], axis=0)
    return max(_LABEL_PLACES, key=lambda place: np.interp(place + np.linspace(-0.1, 0.1, 9), shares, gaps).min())


def _common_bounds(bounds: Bounds | None, members: list[int]) -> str:
    texts = {bounds.text(at) for at in members} if bounds is not None else set()
    return f"bounds: {texts.pop()}" if len(texts) == 1 and texts != {"free"} else ""


def _field(strip: Any, times: Array, names: Sequence[str], values: Array, bounds: str) -> None:
    """Colour by the median, over time and the mesh. Of very many steps, a cell shows its mean over time."""
    middles = np.ma.masked_invalid(values[..., values.shape[2] // 2])
    low, high = (middles.min(), middles.max()) if middles.count() else (0, 0)
    reach = max(-low, high)
    signed = min(-low, high) > _BOTH_SIGNS * reach
    colours, marks = ("RdBu_r", [-reach, 0, reach]) if signed else ("viridis", sorted({low, high}))
    edges = times if len(values) < len(times) else np.r_[times[0], _midpoints(times), times[-1]]
    kept, cells = _kept(edges), middles.filled(np.nan)
    if len(kept) < len(edges):
        cells = np.add.reduceat(cells * np.diff(edges)[:, None], kept[:-1]) / np.diff(edges[kept])[:, None]
    sides, name = _rows(strip, names)
    # As an image, or a PDF would hold a shape for each cell.
    image = strip.pcolormesh(edges[kept], sides, cells.T, cmap=colours, vmin=marks[0], vmax=marks[-1], rasterized=True)
    strips.colour_bar(strip, image, marks, f"{shortened(name)}\n{bounds}".strip())


def _rows(strip: Any, names: Sequence[str]) -> tuple[Array, str]:
    """Label a field's upright axis. Return the edges of its rows, and one name for them all."""
    if (points := mesh(names)) is None:
        points, letter = np.arange(len(names), dtype=float), "·"
        rows = np.linspace(0, len(names) - 1, _NAMED_ROWS).round().astype(int)
        strip.set_yticks(rows, [shortened(names[at]) for at in rows], **LITERAL)
    else:
        letter = "x" if (points % 1).any() else "i"
        strip.locator_params(axis="y", integer=letter == "i")
        strip.set_ylabel(letter, rotation=0, ha="right", va="center")
    between = _midpoints(points)
    return np.r_[2 * points[0] - between[0], between, 2 * points[-1] - between[-1]], pattern(names, letter)


def _kept(times: Array) -> Any:
    """The indices of the times to draw. They are spread by both time and count, so a finely graded end keeps detail."""
    if len(times) <= _MOST_STEPS + 2:
        return np.arange(len(times))
    progress = (times - times[0]) / (times[-1] - times[0]) + np.linspace(0, 1, len(times))
    return np.unique(np.searchsorted(progress, np.linspace(0, 2, _MOST_STEPS + 1)))


def _midpoints(points: Array) -> Array:
    return (points[:-1] + points[1:]) / 2
