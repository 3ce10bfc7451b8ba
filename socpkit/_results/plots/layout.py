"""The axes of a picture: the caller's own, or those of a new figure.

Each result that can be drawn has a `FigureLayout`, which says how many panels it needs. matplotlib is imported only
when a new figure is wanted.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.errors import MissingExtraError, OptionError

_EXTRA_HEIGHT = 0.8  # of a usual row: an extra panel has no strips to make room for


class FigureLayout(NamedTuple):
    """A grid of panels that every picture of its kind has, and some optional ones in further rows."""

    size: tuple[float, float]  # the width and height of the grid, in inches
    grid: tuple[int, int]  # its rows and columns
    extra: int = 0  # the optional panels, for which a caller's axes need have no room

    def new_axes(self, managed: bool = True) -> Any:
        """Return the axes of a new figure. Unless it is `managed` by pyplot, it needs no display and is only saved."""
        make_figure = _figure_maker(managed)
        width, height = self.size
        rows, columns = self._full_grid
        height *= 1 + _EXTRA_HEIGHT * (rows / self.grid[0] - 1)
        axes = make_figure(figsize=(width, height), layout="constrained").subplots(rows, columns)

        spare = -self.extra % columns
        if spare:  # The last panel takes the rest of its row, and stands in each of those places.
            last = axes[-1, -1 - spare]
            for ax in axes[-1, -spare:]:
                ax.remove()
            last.set_subplotspec(last.get_gridspec()[-1, -1 - spare :])
            axes[-1, -spare:] = last
        return axes

    def panels(self, axes: Any) -> tuple[Any, list[Any]]:
        """Return the caller's axes, or new ones for None, both as they are and as a flat list."""
        if axes is None:
            axes = self.new_axes()
        panels = list(np.ravel(np.array(axes, dtype=object)))
        needed = math.prod(self.grid)
        are_axes = all(hasattr(ax, "loglog") for ax in panels)
        if are_axes and needed <= len(panels) <= math.prod(self._full_grid):
            return axes, panels

        message = f"This plot needs {needed} matplotlib axes, as from plt.subplots({needed}), or None for new ones."
        if self.extra:
            message += f" With {needed + self.extra} it also shows the path constraints and tails."
        raise OptionError(message)

    @property
    def _full_grid(self) -> tuple[int, int]:
        rows, columns = self.grid
        return rows + math.ceil(self.extra / columns), columns


def _figure_maker(managed: bool) -> Any:
    """Import and return what makes a figure, with or without pyplot."""
    try:
        if managed:
            from matplotlib.pyplot import figure

            return figure
        from matplotlib.figure import Figure
    except ImportError as error:
        raise MissingExtraError(
            'Plots need matplotlib. Install the plot extra: in the folder of socpkit, run pip install ".[plot]".'
        ) from error
    return Figure
