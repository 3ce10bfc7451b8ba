"""The check of those numbers in a loaded function that index a table or set its size.

Most numbers in a file can at worst give wrong values. These few could make a call fail, or take far more time or memory
than the shapes of the arrays suggest. The check runs after that of the shapes, so no array here is empty.
"""

from typing import Any, NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.regressors._hermite import Basis
from socpkit.regressors._hypercube import Lattice
from socpkit.regressors._ridge_polynomial import RidgeBasis
from socpkit.regressors._splines import Spline
from socpkit.regressors._tapered import Tapered


class RangeCheckTuning(NamedTuple):
    """The limits on a loaded function's numbers. Each leaves ample room for what the estimators fit.

    Attributes
    ----------
    max_knot_unevenness : float
        The mean width of a spline's pieces, over the least. A grid's own nodes keep it below 2.
    max_degree : int
        The highest power in a polynomial. Hermite polynomials overflow long before.
    spare_table_rows : int
        A basis tabulates every power of every state. That table may have this many rows beyond one for each term, for
        the states that do not vary and so are in no term.
    """

    max_knot_unevenness: float = 16
    max_degree: int = 1000
    spare_table_rows: int = 2**16


TUNING = RangeCheckTuning()


def in_range(part: Any, n: int) -> bool:
    """Return whether the numbers in one part of a function of n states are safe to use."""
    match part:
        case Spline():
            has_distinct_axes = _all_within(part.axes, 0, n) and len(np.unique(part.axes)) == len(part.axes)
            return has_distinct_axes and all(_are_knots_valid(knots, part.degree) for knots in part.knots)
        case Basis():
            # A basis that has a power of a state has all its lower powers too, except perhaps the first.
            terms = len(part.powers)
            max_power = min(terms + 1, TUNING.max_degree, (terms + TUNING.spare_table_rows) // n)
            return _all_within(part.powers, 0, max_power + 1)
        case RidgeBasis():
            earlier, projections = part.factors.T
            is_in_order = (earlier >= -1) & (earlier < np.arange(len(earlier)))
            return bool((is_in_order & (projections >= 0) & (projections < len(part.offsets))).all())
        case Lattice():
            positions = part.occupied
            # A k-d tree cannot split positions that coincide, and would scan them all for each state.
            return positions.dtype.kind == "i" and _all_within(positions, 0, part.cells) and _rise_strictly(positions)
        case Tapered():
            return _all_within(part.gates, -n, n)
    return True


def _all_within(indices: Array, start: int, stop: int) -> bool:
    return start <= int(indices.min()) and int(indices.max()) < stop


def _rise_strictly(rows: Array) -> bool:
    """Return whether the rows are in lexicographic order, with none repeated."""
    differences = np.diff(rows, axis=0)
    first_changed_column = (differences != 0).argmax(axis=1)
    return bool((differences[np.arange(len(differences)), first_changed_column] > 0).all())


def _are_knots_valid(knots: Array, degree: int) -> bool:
    """Return whether the knots are finite, in order, and evenly enough spaced.

    The table that finds a point's piece has bins as narrow as the narrowest piece, so uneven knots would make it huge.
    """
    if knots.dtype != float or not np.isfinite(knots[-1] - knots[0]) or not (np.diff(knots) >= 0).all():
        return False
    widths = np.diff(knots[degree:-degree])
    narrowest = widths.min()
    return bool(narrowest >= np.finfo(float).tiny and widths.mean() <= TUNING.max_knot_unevenness * narrowest)
