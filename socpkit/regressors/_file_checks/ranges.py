"""Whether the numbers of a fitted function from a file are in range, where they index a table or set its size."""

from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit.regressors._hypercube import Lattice
from socpkit.regressors._polynomial import Basis
from socpkit.regressors._splines import Spline
from socpkit.regressors._tapered import Tapered

_MOST_UNEVEN = 16  # the mean width of a spline's pieces over the least. A grid's own nodes keep it below 2
_HIGHEST_DEGREE = 1000  # Hermite polynomials overflow long before
_SPARE_ROWS = 2**16  # in the table of a basis, beyond one for each term: those of the states that do not vary


def in_range(part: Any, n: int) -> bool:
    match part:
        case Spline():
            has_axes = _within(part.axes, 0, n) and len(np.unique(part.axes)) == len(part.axes)
            return has_axes and all(_are_even_enough(knots, part.degree) for knots in part.knots)
        case Basis():
            # A basis has every lower power of a state too, but for the first.
            terms = len(part.powers)
            degree = min(terms + 1, _HIGHEST_DEGREE, (terms + _SPARE_ROWS) // n)
            return _within(part.powers, 0, degree + 1)
        case Lattice():
            cells = part.occupied
            return cells.dtype.kind == "i" and _within(cells, 0, part.cells) and _rise_strictly(cells)
        case Tapered():
            return _within(part.gates, -n, n)
    return True


def _within(indices: Array, start: int, stop: int) -> bool:
    return start <= int(indices.min()) and int(indices.max()) < stop


def _rise_strictly(rows: Array) -> bool:
    """In lexicographic order, so that none repeats. A tree cannot split cells that coincide, and would scan them."""
    steps = np.diff(rows, axis=0)
    first_change = (steps != 0).argmax(axis=1)
    return bool((steps[np.arange(len(steps)), first_change] > 0).all())


def _are_even_enough(knots: Array, degree: int) -> bool:
    """The table that finds a point's piece has a bin for each multiple of the narrowest one."""
    if knots.dtype != float or not np.isfinite(knots[-1] - knots[0]) or not (np.diff(knots) >= 0).all():
        return False
    widths = np.diff(knots[degree:-degree])
    return bool(widths.min() >= np.finfo(float).tiny and widths.mean() <= _MOST_UNEVEN * widths.min())
