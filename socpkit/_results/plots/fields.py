"""Draw a field: many states or controls of one kind, as colours over time and position.

`over_time` calls this for each field that `grouping` has found, with a strip of its panel. Time runs across, and each
component has a row. If their names hold positions, as in y(0.25), the rows lie at those.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots import strips
from socpkit._results.plots.grouping import common_name, mesh_points
from socpkit._results.plots.labels import LITERAL, shortened
from socpkit._results.plots.thinning import drawn_indices

_NAMED_ROWS = 4  # of a field whose names give no positions: as many as fit beside the lowest strip
_BOTH_SIGNS = 0.1  # A field is coloured by sign if it goes this share as far to one side of zero as to the other.


def draw_field(strip: Any, times: Array, names: Sequence[str], values: Array, bounds_text: str) -> None:
    """Colour a strip by the medians of `values`, which is `(times or steps, components, quantiles)`."""
    medians = np.ma.masked_invalid(values[..., values.shape[2] // 2])
    colour_map, ticks = _colour_scale(medians)

    is_held = len(values) < len(times)  # A control has a value for each step, and a state one for each time.
    edges = times if is_held else np.concatenate([times[:1], _midpoints(times), times[-1:]])
    cells = medians.filled(np.nan)
    drawn = drawn_indices(edges)
    if len(drawn) < len(edges):  # Each cell then shows its mean over time.
        integrals = np.add.reduceat(cells * np.diff(edges)[:, None], drawn[:-1])
        cells = integrals / np.diff(edges[drawn])[:, None]

    row_edges, name = _label_rows(strip, names)
    # It is drawn as an image, or a PDF would hold a shape for each cell.
    image = strip.pcolormesh(
        edges[drawn], row_edges, cells.T, cmap=colour_map, vmin=ticks[0], vmax=ticks[-1], rasterized=True
    )
    strips.colour_bar(strip, image, ticks, f"{shortened(name)}\n{bounds_text}".strip())


def _colour_scale(medians: Any) -> tuple[str, list[float]]:
    """Return the name of a colour map for a masked array, and the rising ticks of its bar."""
    if medians.count() == 0:
        return "viridis", [0]
    low = medians.min()
    high = medians.max()
    largest = max(-low, high)
    if min(-low, high) > _BOTH_SIGNS * largest:
        return "RdBu_r", [-largest, 0, largest]
    return "viridis", sorted({low, high})


def _label_rows(strip: Any, names: Sequence[str]) -> tuple[Array, str]:
    """Label a field's vertical axis. Return the edges of its rows, and one name for them all."""
    points = mesh_points(names)
    if points is None:
        points = np.arange(len(names), dtype=float)
        letter = "·"
        named_rows = np.linspace(0, len(names) - 1, _NAMED_ROWS).round().astype(int)
        strip.set_yticks(named_rows, [shortened(names[row]) for row in named_rows], **LITERAL)
    else:
        letter = "x" if (points % 1).any() else "i"
        strip.locator_params(axis="y", integer=letter == "i")
        strip.set_ylabel(letter, rotation=0, ha="right", va="center")
    inner_edges = _midpoints(points)
    first_edge = 2 * points[0] - inner_edges[0]
    last_edge = 2 * points[-1] - inner_edges[-1]
    return np.concatenate([[first_edge], inner_edges, [last_edge]]), common_name(names, letter)


def _midpoints(points: Array) -> Array:
    return (points[:-1] + points[1:]) / 2
