"""The panels that only some solutions have: one for each path constraint, and one for each tail measure.

A path constraint is drawn over time against its bound, with its multiplier as stems on a second scale. A tail is a
histogram of the outcomes, shaded beyond the measure's threshold. If there are too many, the tightest are drawn.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots.labels import GREY, LITERAL, set_title, shortened
from socpkit._results.risk import AlongPath, Tail

_MULTIPLIER_COLOUR = "C1"
_DANGER_COLOUR = "C3"


class RiskPanelsTuning(NamedTuple):
    """The proportions of these panels.

    Attributes
    ----------
    most_panels : int
        The most of each kind. With more, the picture would be taller than a page.
    most_stretch : float
        A second bound is left out if it would stretch the axis by more than this factor, and so flatten the curve.
    flat_range : float
        A curve that moves by less than this share of its size shows only the solver's error.
    stem_height : float
        The share of the panel that the largest multiplier takes, which keeps it clear of the curve.
    total_stem_width, least_stem_width, most_stem_width : float
        The width in points of all the stems together, and the limits on that of one.
    longest_label : int
        The letters of a measure beside its value, or of a name with its time, that fit across a panel.
    """

    most_panels: int = 6
    most_stretch: float = 3
    flat_range: float = 1e-5
    stem_height: float = 0.4
    total_stem_width: float = 150
    least_stem_width: float = 0.8
    most_stem_width: float = 3.0
    longest_label: int = 44


TUNING = RiskPanelsTuning()


def risk_panels(
    times: Array, path: AlongPath | None, measures: Sequence[str], tails: Sequence[Tail]
) -> list[Callable[[Any], None]]:
    """Return a function for each panel, which draws it on given axes.

    `measures` has the text of each path constraint's measure, or is empty if all are means.
    """
    panels: list[Callable[[Any], None]] = []
    ranks = {}
    if path:
        tightest = path.by_tightness()
        ranks = {path.bounds.names[column]: rank for rank, column in enumerate(tightest)}
        for column, remark in _select(tightest, "path constraints"):
            measure = measures[column] if measures else "Mean()"
            panels.append(partial(_draw_path, times=times, path=path, column=column, measure=measure, remark=remark))

    tails = [tail for tail in tails if tail.shares.max() < 1]  # At a fixed start, all the paths are the same.
    # The tail of a path constraint is named after it and a time. Those of the cost and the other constraints go first.
    tail_ranks = [ranks.get(tail.name.rpartition(", at t = ")[0], -1) for tail in tails]
    order = sorted(range(len(tails)), key=lambda index: tail_ranks[index])
    for index, remark in _select(order, "tails"):
        panels.append(partial(_draw_tail, tail=tails[index], remark=remark))
    return panels


def _select(by_priority: list[int], kind: str) -> list[tuple[int, str]]:
    """Return the indices that there is room for, in rising order. The first has a remark if any are left out."""
    shown = sorted(by_priority[: TUNING.most_panels])
    remarks = [""] * len(shown)
    if len(shown) < len(by_priority):
        remarks[0] = f"{len(shown)} of {len(by_priority)} {kind}, by tightness"
    return list(zip(shown, remarks, strict=True))


def _draw_path(ax: Any, times: Array, path: AlongPath, column: int, measure: str, remark: str) -> None:
    """Draw one path constraint, with the forbidden side of each bound shaded."""
    values = path.values[:, column]
    lower = path.bounds.lower[column]
    upper = path.bounds.upper[column]
    earlier_limits = ax.get_ylim() if ax.lines else ()  # Another solution on this panel stays in view.
    (line,) = ax.plot(times, values, zorder=3)
    bottom, top = _axis_limits(np.concatenate([values[np.isfinite(values)], earlier_limits]), lower, upper)
    for bound, edge in ((lower, bottom), (upper, top)):
        if bottom < bound < top:
            ax.axhline(bound, color=_DANGER_COLOUR, linestyle="--", linewidth=0.9)
            ax.axhspan(bound, edge, color=_DANGER_COLOUR, alpha=0.07, linewidth=0)
    ax.set(ylim=(bottom, top), xlabel="time")
    ax.set_ylabel(shortened(measure), color=line.get_color(), **LITERAL)
    ax.grid(alpha=0.25)

    binds = path.binds[:, column]
    bounds_text = path.bounds.text(column).replace("[", "in [")
    title = f"{shortened(path.bounds.names[column])} {bounds_text}"
    if not binds.any():
        title += ": never binds"
    _title_with_remark(ax, title, remark)

    multipliers = path.multiplier[:, column]
    has_stem = binds & np.isfinite(multipliers) & (multipliers != 0)
    if has_stem.any():
        width = np.clip(TUNING.total_stem_width / len(times), TUNING.least_stem_width, TUNING.most_stem_width)
        _draw_stems(ax, times[has_stem], multipliers[has_stem], float(width))


def _axis_limits(values: Array, lower: float, upper: float) -> tuple[float, float]:
    """Return limits that hold the values and their nearer bound, and the other bound if there is room."""
    bounds = [bound for bound in (lower, upper) if np.isfinite(bound)]
    bounds.sort(key=lambda bound: np.abs(values - bound).min(initial=np.inf))
    in_view = np.concatenate([values, bounds[:1]])
    if len(in_view) == 0:
        in_view = np.zeros(1)
    with_both = np.concatenate([in_view, bounds])
    if _is_flat(in_view) or np.ptp(with_both) <= TUNING.most_stretch * np.ptp(in_view):
        in_view = with_both

    margin = 0.1 * np.abs(in_view).max() if _is_flat(in_view) else 0.12 * np.ptp(in_view)
    if margin == 0:
        margin = 1.0
    return in_view.min() - margin, in_view.max() + margin


def _is_flat(values: Array) -> bool:
    return bool(np.ptp(values) <= TUNING.flat_range * np.abs(values).max())


def _draw_stems(ax: Any, times: Array, multipliers: Array, width: float) -> None:
    """Draw multipliers on a second scale. Those at an upper bound rise from the floor, and the others hang."""
    if getattr(ax, "socpkit_twin", None) not in ax.figure.axes:  # Two solutions on one panel share that scale.
        ax.socpkit_twin = ax.twinx()
    twin = ax.socpkit_twin
    twin.tick_params(axis="y", colors=_MULTIPLIER_COLOUR)
    twin.set_ylabel(f"multiplier\n{multipliers.sum():.4g} in all", color=_MULTIPLIER_COLOUR)
    twin.vlines(times, 0, multipliers, color=_MULTIPLIER_COLOUR, linewidth=width, alpha=0.8)
    low, high = twin.dataLim.intervaly
    twin.set_ylim(low / TUNING.stem_height, high / TUNING.stem_height)
    twin.locator_params(axis="y", nbins=5)


def _draw_tail(ax: Any, tail: Tail, remark: str) -> None:
    """Draw a histogram, shaded beyond the threshold if there is one."""
    percentages = 100 * tail.shares
    _title_with_remark(ax, f"{shortened(tail.measure, TUNING.longest_label)} = {tail.value + 0:.4g}", remark)
    ax.set_xlabel(shortened(tail.name, TUNING.longest_label), **LITERAL)
    ax.stairs(percentages, tail.edges, fill=True, color="C0", alpha=0.45, linewidth=0)

    threshold = tail.threshold
    if threshold is not None:
        # The bins outside the tail shrink to no width, and the one that holds the threshold is cut there.
        edges = np.minimum(tail.edges, threshold) if tail.is_lower else np.maximum(tail.edges, threshold)
        heights = np.where(np.diff(edges) > 0, percentages, 0)
        shade = ax.stairs(heights, edges, fill=True, color=_DANGER_COLOUR, alpha=0.8, linewidth=0)
        mark = ax.axvline(threshold, color=GREY, linestyle="--", linewidth=0.9)
        labels = [f"threshold {threshold + 0:.4g}", "tail"]
        ax.legend([mark, shade], labels, fontsize="small", loc="upper right", ncols=2)
    ax.margins(y=0.22)  # room for the legend
    ax.locator_params(axis="x", nbins=6)
    ax.set_ylabel("% of paths")
    ax.grid(alpha=0.25)


def _title_with_remark(ax: Any, title: str, remark: str) -> None:
    set_title(ax, f"{remark}\n{title}".strip(), **LITERAL)
