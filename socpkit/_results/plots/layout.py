"""The axes of a picture: the caller's, or those of a new figure."""

import math
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.errors import OptionError, SocpError

_EXTRA_HEIGHT = 0.8  # of a usual row: an extra panel has no strips to make room for


class MissingExtraError(SocpError, ImportError):
    """An optional dependency is not installed."""


class FigureLayout(NamedTuple):
    size: tuple[float, float]
    grid: tuple[int, int]
    extra: int = 0  # panels in further rows, for which a caller's axes need have no room

    @property
    def _whole(self) -> tuple[int, int]:
        return self.grid[0] + math.ceil(self.extra / self.grid[1]), self.grid[1]

    def new_axes(self, managed: bool = True) -> Any:
        """In a figure that pyplot knows of; or in one that needs no display and can only be saved."""
        try:
            if managed:
                from matplotlib.pyplot import figure
            else:
                from matplotlib.figure import Figure as figure  # type: ignore[assignment]
        except ImportError as error:
            raise MissingExtraError(
                'Plots need matplotlib. Install the plot extra: in the folder of socpkit, run pip install ".[plot]".'
            ) from error
        size = self.size[0], self.size[1] * (1 + _EXTRA_HEIGHT * (self._whole[0] / self.grid[0] - 1))
        axes = figure(figsize=size, layout="constrained").subplots(*self._whole)
        if spare := -self.extra % self.grid[1]:  # the last panel takes the rest of its row, and stands in each place
            last = axes[-1, -1 - spare]
            for ax in axes[-1, -spare:]:
                ax.remove()
            last.set_subplotspec(last.get_gridspec()[-1, -1 - spare :])
            axes[-1, -spare:] = last
        return axes

    def panels(self, axes: Any) -> tuple[Any, list[Any]]:
        """The caller's axes or new ones, both as they are and in a list."""
        axes, count = self.new_axes() if axes is None else axes, math.prod(self.grid)
        listed = list(np.ravel(np.array(axes, dtype=object)))
        if not (count <= len(listed) <= math.prod(self._whole) and all(hasattr(ax, "loglog") for ax in listed)):
            more = f" With {count + self.extra} it also shows the path constraints and tails." * bool(self.extra)
            raise OptionError(
                f"This plot needs {count} matplotlib axes, as from plt.subplots({count}), or None for new ones.{more}"
            )
        return axes, listed
