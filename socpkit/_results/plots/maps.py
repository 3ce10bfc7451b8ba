"""A function of one or two variables, as a curve or as a coloured map.

Where a solution was not fitted, its function is still drawn, but under grey hatching. Where it is not finite, as at a
forbidden state, nothing is drawn.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots.labels import GREY, LITERAL, add_legend, set_title, shortened

_HATCHING = {"hatch": "///", "facecolor": "none", "edgecolor": "0.55", "linewidth": 0}
_NOT_FITTED = "not fitted here"
_LONGEST_TITLE = 70
_LONGEST_LABEL = 50
_MOST_MARKED_VALUES = 12  # So few values of a variable each get a tick, and on a curve a marker.
_BOTH_SIGNS = 0.2  # of the greatest size: with values beyond this on both sides, the colours are centred on zero


class Surface(NamedTuple):
    """The `values` of a quantity, with an axis for each variable, and whether each lies where the fit was made."""

    variable_names: Sequence[str]
    ticks: Sequence[Array]
    name: str
    values: Array
    covered: Array


def curve_or_map(ax: Any, title: str, surface: Surface) -> None:
    """Draw a surface on one panel."""
    surface = surface._replace(values=np.where(np.isfinite(surface.values), surface.values, np.nan))
    is_extrapolated = ~surface.covered & ~np.isnan(surface.values)
    draw = _draw_curve if len(surface.ticks) == 1 else _draw_map
    draw(ax, surface, is_extrapolated)
    set_title(ax, shortened(title, _LONGEST_TITLE), **LITERAL)
    for axis, name, ticks in zip((ax.xaxis, ax.yaxis), surface.variable_names, surface.ticks, strict=False):
        axis.set_label_text(shortened(name), **LITERAL)
        if len(ticks) <= _MOST_MARKED_VALUES:
            axis.set_ticks(ticks)
    if is_extrapolated.any():
        (swatch,) = ax.fill([], [], **_HATCHING)
        add_legend(ax, [swatch], [_NOT_FITTED], loc="upper right")


def _cell_edges(ticks: Array) -> Array:
    """Return the edges of the cells around some rising values."""
    if len(ticks) == 1:
        return ticks[0] + np.array([-0.5, 0.5])
    middles = (ticks[:-1] + ticks[1:]) / 2
    return np.concatenate([[2 * ticks[0] - middles[0]], middles, [2 * ticks[-1] - middles[-1]]])


def _draw_curve(ax: Any, surface: Surface, is_extrapolated: Array) -> None:
    (ticks,) = surface.ticks
    ax.plot(ticks, surface.values, marker="o" if len(ticks) <= _MOST_MARKED_VALUES else None)
    ax.set_ylabel(shortened(surface.name, _LONGEST_LABEL), **LITERAL)
    ax.grid(alpha=0.25)
    changes = np.flatnonzero(np.diff(is_extrapolated, prepend=False, append=False))
    for start, stop in _cell_edges(ticks)[changes].reshape(-1, 2):
        ax.axvspan(start, stop, **_HATCHING)


def _draw_map(ax: Any, surface: Surface, is_extrapolated: Array) -> None:
    edges = [_cell_edges(ticks) for ticks in surface.ticks]
    is_finite = ~np.isnan(surface.values)
    if not is_finite.any():
        ax.text(0.5, 0.5, "No control is allowed here", transform=ax.transAxes, ha="center", color=GREY)
        return
    # An extrapolation may be wild, so it has no say in the colours.
    is_fitted = is_finite & ~is_extrapolated
    trusted = surface.values[is_fitted if is_fitted.any() else is_finite]
    size = np.abs(trusted).max()
    colours = {"cmap": "viridis", "vmin": trusted.min(), "vmax": trusted.max()}
    if min(-trusted.min(), trusted.max()) > _BOTH_SIGNS * size:
        colours = {"cmap": "coolwarm", "vmin": -size, "vmax": size}
    mesh = ax.pcolormesh(*edges, surface.values.T, rasterized=True, **colours)
    colour_bar = ax.figure.colorbar(mesh, ax=ax, ticks=_discrete_levels(trusted))
    colour_bar.set_label(shortened(surface.name, _LONGEST_LABEL), **LITERAL)
    if is_extrapolated.any():
        ax.pcolor(*edges, np.ma.masked_array(is_extrapolated.T, ~is_extrapolated.T), **_HATCHING)


def _discrete_levels(values: Array) -> Array | None:
    """Return the distinct values if they are few and evenly spaced, as those of a choice are, and otherwise None."""
    levels = np.unique(values)
    if not 1 < len(levels) <= _MOST_MARKED_VALUES:
        return None
    steps = np.diff(levels)
    return levels if np.allclose(steps, steps[0], atol=0) else None
