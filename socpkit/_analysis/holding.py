"""Whether constraints hold on fresh paths, within their standard errors and a tolerance."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from socpkit._core.types import Array
from socpkit._results.simulation import Evaluation
from socpkit._results.solution import Solution
from socpkit.measures import Measure
from socpkit.problems._checked import Model
from socpkit.problems._risk import chance_factor
from socpkit.problems._settings import Bounds

STANDARD_ERRORS = 3
_CLEAR_SWING = 1000  # times the solve's own distance from a bound: a smaller movement may be the solver's error alone


def holds(fresh: Evaluation, model: Model, tolerance: float) -> Array:
    """`(k,)`."""
    sizes = _sizes(fresh.constraint, model.constraints, model.measures[1 : 1 + model.k], 1.0)
    allowed = STANDARD_ERRORS * fresh.constraint_error + tolerance * sizes
    return np.abs(model.constraints.excess(fresh.constraint)) <= allowed


def path_breaches(fresh: Evaluation, solution: Solution, model: Model, tolerance: float) -> Array:
    """`(times, j)`: where each is broken. A false alarm at any of a column's times is as rare as one in `holds`."""
    values, own = fresh.path_constraint, solution.path_constraint
    errors = -special.ndtri(special.ndtr(-STANDARD_ERRORS) / (2 * fresh.steps))  # each step has two sides
    swing, distance = np.ptp(own, axis=0), np.abs(model.path.slack(own).min(axis=0))
    unit = np.where(swing > _CLEAR_SWING * distance, swing, np.maximum(swing, 1))
    sizes = _sizes(values, model.path, model.measures[1 + model.k :], unit)
    return ~(np.abs(model.path.excess(values)) <= errors * fresh.path_constraint_error + tolerance * sizes)


def _sizes(values: Array, bounds: Bounds, measures: Sequence[Measure], unit: Array | float) -> Array:
    """What the tolerance is a share of: the bound, or `unit` if that is zero.

    For a chance it is the rarer outcome, or a tolerance of 0.1% on a bound of 99.9% would double the failures.
    """
    bound = np.abs(bounds.clip(values))
    certain = np.abs([chance_factor(measure) for measure in measures] or 0.0)
    return np.where(certain > 0, np.minimum(bound, np.abs(certain - bound)), np.where(bound > 0, bound, unit))
