"""Compare a measure's derivative with finite differences of its value.

A wrong derivative would lead a solver to a wrong answer that looks converged. So each measure that a user wrote is
tested before a solve, and also by the checks of `socpkit.testing`. A gradient has an entry for every path, so it is
tested along a few directions only.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.measures._base import Measure, checked_weigh

# A derivative is wrong if its relative error exceeds this. It is loose, because a measure may have kinks.
MEASURE_DERIVATIVE_TOLERANCE = 1e-3


class MeasureAuditTuning(NamedTuple):
    """The constants of the comparison. Steps and shifts are in standard deviations of the outcomes.

    Attributes
    ----------
    steps : tuple of float
        The steps of the differences, of which the better one counts. The first stands out from rounding, and the
        second stays clear of kinks.
    frequencies : tuple of float
        Each direction is a cosine of the standardised outcomes, with one of these frequencies. Being a function of the
        outcomes, it keeps equal ones equal, and so does not run into the kink that a tie makes.
    shifts : tuple of float
        A measure that claims no slope at all is wrong if each of these shifts changes it. A count of paths does that.
    min_relative_spread : float
        Outcomes whose standard deviation is below this fraction of their size count as equal, and are not tested.
    rounding_error : float
        The relative error that rounding may leave in the measure's value.
    """

    steps: tuple[float, ...] = (1e-4, 1e-6)
    frequencies: tuple[float, ...] = (0.0, 1.3, 37.0)
    shifts: tuple[float, ...] = (0.3, 0.3 / 2, 0.3 / 16)
    min_relative_spread: float = 1e-9
    rounding_error: float = 1e-14


TUNING = MeasureAuditTuning()


def measure_derivative_error(measure: Measure, values: Array) -> float:
    """Return the largest relative error of the derivative at the outcomes `(paths,)`, or 0 if all are equal."""
    value, slopes = checked_weigh(measure, values)
    spread = values.std()
    if not spread > TUNING.min_relative_spread * np.abs(values).max():
        return 0.0

    if not slopes.any():
        moves = all(_central_difference(measure, values, shift * spread) != 0 for shift in TUNING.shifts)
        return 1.0 if moves else 0.0

    rounding = TUNING.rounding_error * (abs(value) + np.abs(slopes) @ np.abs(values))
    standardised = (values - values.mean()) / spread
    worst = 0.0
    for frequency in TUNING.frequencies:
        direction = spread * np.cos(frequency * (standardised + 1))
        errors = []
        for step in TUNING.steps:
            actual = _central_difference(measure, values, step * direction)
            predicted = step * slopes @ direction
            scale = max(abs(actual), step * np.abs(slopes) @ np.abs(direction))
            errors.append(max(abs(actual - predicted) - rounding, 0) / scale)
        worst = max(worst, float(np.fmin.reduce(errors)))
    return worst


def _central_difference(measure: Measure, values: Array, move: Array | float) -> float:
    """Return half the change in the measure from `values - move` to `values + move`."""
    above, _ = checked_weigh(measure, values + move)
    below, _ = checked_weigh(measure, values - move)
    return (above - below) / 2
