"""Whether a measure's derivative is that of its value."""

import numpy as np

from socpkit._core.types import Array
from socpkit.measures._base import Measure, weighed

MISFIT = 1e-3  # the relative error above which a derivative is wrong
_STEPS = 1e-4, 1e-6  # of the spread: the first stands out from rounding, and the second stays clear of kinks
_STRIDE = 0.3  # of the spread, over which a measure that moves in steps shows it
_WAVES = 0.0, 1.3, 37.0  # each direction is a function of the values, so that equal ones stay equal
_ROUNDING = 1e-14


def misfit(measure: Measure, values: Array) -> float:
    """The worst relative gap between the derivative and differences, along a few directions. 0 if values are equal."""
    (value, slopes), spread, worst = weighed(measure, values), values.std(), 0.0
    if not spread > 1e-9 * np.abs(values).max():
        return 0.0

    def change(move: Array) -> float:
        return (weighed(measure, values + move)[0] - weighed(measure, values - move)[0]) / 2

    if not slopes.any():  # a count of paths has no slope, and yet does not stay still
        halves = change(_STRIDE * spread + 0 * values), change(_STRIDE / 2 * spread + 0 * values)
        return float(bool(halves[0] and halves[1] and change(_STRIDE / 16 * spread + 0 * values)))
    rounding = _ROUNDING * (abs(value) + np.abs(slopes) @ np.abs(values))
    for wave in _WAVES:
        way, gaps = spread * np.cos(wave * ((values - values.mean()) / spread + 1)), []
        for step in _STEPS:
            found, claimed = change(step * way), step * slopes @ way
            size = max(abs(found), step * np.abs(slopes) @ np.abs(way))
            gaps.append(max(abs(found - claimed) - rounding, 0) / size)
        worst = max(worst, float(np.fmin.reduce(gaps)))
    return worst
