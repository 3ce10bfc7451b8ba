"""The panels that only some solutions have: a path constraint with its multiplier, and a tail."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots.labels import GREY, LITERAL, shortened
from socpkit._results.risk import AlongPath, Tail

_MOST_PANELS = 6  # of each kind: with more, the picture is taller than a page
_PRICE, _DANGER = "C1", "C3"
_FARTHEST = 3  # times the rest of the picture: a second bound beyond that would flatten the curve
_STEM_SHARE = 0.4  # of the panel, for the largest mass
_STEM_WIDTHS = 150, 0.8, 3.0  # points for all the stems together, and the least and most for one
_LONGEST_MEASURE = 44  # letters of a measure beside its value, or of a name with its time


def risk_panels(
    times: Array, path: AlongPath | None, measures: Sequence[str], tails: Sequence[Tail]
) -> list[Callable[[Any], None]]:
    """Each draws on the axes that it is given. `measures` are those of the path constraints, or none for means."""
    panels: list[Callable[[Any], None]] = []
    tightest = path.by_tightness() if path else []
    if path:
        for at, remark in _fitted(tightest, "path constraints"):
            measure = measures[at] if measures else "Mean()"
            panels.append(partial(_path_constraint, times=times, path=path, at=at, measure=measure, remark=remark))
    tails = [each for each in tails if each.shares.max() < 1]  # at a fixed start, all paths are the same
    # The tails of the cost and of the whole constraints come first.
    ranks = {path.bounds.names[at]: rank for rank, at in enumerate(tightest)} if path else {}
    order = sorted(range(len(tails)), key=lambda at: ranks.get(tails[at].name.rpartition(", at t = ")[0], -1))
    return panels + [partial(_tail, found=tails[at], remark=remark) for at, remark in _fitted(order, "tails")]


def _fitted(order: list[int], kind: str) -> list[tuple[int, str]]:
    """As many as there is room for, back in their own order. The first says if any are left out."""
    shown = sorted(order[:_MOST_PANELS])
    remark = f"{len(shown)} of {len(order)} {kind}, by tightness" * (len(shown) < len(order))
    return [(at, remark * (at == shown[0])) for at in shown]


def _path_constraint(ax: Any, times: Array, path: AlongPath, at: int, measure: str, remark: str) -> None:
    values, masses = path.values[:, at], path.multiplier[:, at]
    earlier = ax.get_ylim() if ax.lines else ()
    (line,) = ax.plot(times, values, zorder=3)
    low, high = _view(np.r_[values[np.isfinite(values)], earlier], path.bounds.lower[at], path.bounds.upper[at])
    for bound, edge in ((path.bounds.lower[at], low), (path.bounds.upper[at], high)):
        if low < bound < high:
            ax.axhline(bound, color=_DANGER, linestyle="--", linewidth=0.9)
            ax.axhspan(bound, edge, color=_DANGER, alpha=0.07, linewidth=0)
    ax.set(ylim=(low, high), xlabel="time")
    ax.set_ylabel(shortened(measure), color=line.get_color(), **LITERAL)
    ax.grid(alpha=0.25)
    bounds, state = path.bounds.text(at).replace("[", "in ["), "" if path.binds[:, at].any() else ": never binds"
    _title(ax, f"{shortened(path.bounds.names[at])} {bounds}{state}", remark)
    if (priced := path.binds[:, at] & np.isfinite(masses) & (masses != 0)).any():
        _stems(ax, times[priced], masses[priced], float(np.clip(_STEM_WIDTHS[0] / len(times), *_STEM_WIDTHS[1:])))


def _view(values: Array, lower: float, upper: float) -> tuple[float, float]:
    """The curve and its nearer bound, with the other if there is room."""
    ends = [end for end in (lower, upper) if np.isfinite(end)]
    ends.sort(key=lambda end: np.abs(values - end).min(initial=np.inf))
    seen = np.r_[values, ends[:1]] if len(values) or ends else np.zeros(1)
    flat = np.ptp(seen) <= 1e-5 * np.abs(seen).max()  # then all that moves is the solver's error
    if flat or np.ptp(np.r_[seen, ends]) <= _FARTHEST * np.ptp(seen):
        seen = np.r_[seen, ends]
    margin = 0.12 * np.ptp(seen) if np.ptp(seen) > 1e-5 * np.abs(seen).max() else 0.1 * np.abs(seen).max() or 1.0
    return seen.min() - margin, seen.max() + margin


def _stems(ax: Any, times: Array, masses: Array, width: float) -> None:
    """On a second scale. Masses at an upper bound rise from the floor, and the others hang, both clear of the curve."""
    if getattr(ax, "socpkit_twin", None) not in ax.figure.axes:  # two solutions on one panel share it
        ax.socpkit_twin = ax.twinx()
    twin = ax.socpkit_twin
    twin.tick_params(axis="y", colors=_PRICE)
    twin.set_ylabel(f"multiplier's mass\n{masses.sum():.4g} in all", color=_PRICE)
    twin.vlines(times, 0, masses, color=_PRICE, linewidth=width, alpha=0.8)
    low, high = twin.dataLim.intervaly
    twin.set_ylim(low / _STEM_SHARE, high / _STEM_SHARE)
    twin.locator_params(axis="y", nbins=5)


def _tail(ax: Any, found: Tail, remark: str) -> None:
    """A histogram, shaded beyond the threshold if there is one."""
    edges, percent = found.edges, 100 * found.shares
    _title(ax, f"{shortened(found.measure, _LONGEST_MEASURE)} = {found.value + 0:.4g}", remark)
    ax.set_xlabel(shortened(found.name, _LONGEST_MEASURE), **LITERAL)
    ax.stairs(percent, edges, fill=True, color="C0", alpha=0.45, linewidth=0)
    if (threshold := found.threshold) is not None:
        beyond = np.minimum(edges, threshold) if found.is_lower else np.maximum(edges, threshold)
        shade = ax.stairs(percent * (np.diff(beyond) > 0), beyond, fill=True, color=_DANGER, alpha=0.8, linewidth=0)
        mark = ax.axvline(threshold, color=GREY, linestyle="--", linewidth=0.9)
        ax.legend(
            [mark, shade], [f"threshold {threshold + 0:.4g}", "tail"], fontsize="small", loc="upper right", ncols=2
        )
    ax.margins(y=0.22)  # room for the legend
    ax.locator_params(axis="x", nbins=6)
    ax.set_ylabel("% of paths")
    ax.grid(alpha=0.25)


def _title(ax: Any, text: str, remark: str) -> None:
    ax.set_title(f"{remark}\n{text}".strip(), loc="left", fontsize="medium", **LITERAL)
