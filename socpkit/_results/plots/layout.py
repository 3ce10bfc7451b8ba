"""The axes of a picture: the caller's, or those of a new figure."""

import math
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.errors import OptionError, SocpError


class MissingExtraError(SocpError, ImportError):
    """An optional dependency is not installed."""


class Layout(NamedTuple):
    size: tuple[float, float]
    grid: tuple[int, int]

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
        return figure(figsize=self.size, layout="constrained").subplots(*self.grid)

    def panels(self, axes: Any) -> tuple[Any, list[Any]]:
        """The caller's axes or new ones, both as they are and in a list."""
        axes, count = self.new_axes() if axes is None else axes, math.prod(self.grid)
        listed = list(np.ravel(np.array(axes, dtype=object)))
        if len(listed) != count or not all(hasattr(ax, "loglog") for ax in listed):
            raise OptionError(
                f"This plot needs {count} matplotlib axes, as from plt.subplots({count}), or None for new ones."
            )
        return axes, listed
