"""Choose which times to draw when a grid has more steps than a panel has pixels.

A band or a field with many thousands of steps would look no different, and would be slow to draw and large to save.
"""

from typing import Any

import numpy as np

from socpkit._core.types import Array

_MOST_STEPS = 500  # about the pixels across a panel


def drawn_indices(times: Array) -> Any:
    """Return the indices of the times to draw. They are spread by time and by count, so a graded end keeps detail."""
    if len(times) <= _MOST_STEPS + 2:
        return np.arange(len(times))
    by_time = (times - times[0]) / (times[-1] - times[0])
    by_count = np.linspace(0, 1, len(times))
    return np.unique(np.searchsorted(by_time + by_count, np.linspace(0, 2, _MOST_STEPS + 1)))
