"""Decide whether a solution's constraints hold on new paths, for `assess`.

An active constraint sits on its bound, so on new paths it is outside about half of the time. It counts as holding if

    distance outside the bound <= z * standard error + tolerance * scale,

where the scale is usually the size of the bound. There are k constraints on totals and j path constraints. For the
first kind z is 3. The second kind is tested at many times, so z is raised to keep a false alarm just as rare.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from socpkit._analysis.tuning import TUNING
from socpkit._core.types import Array
from socpkit._results.simulation import Evaluation
from socpkit._results.solution import Solution
from socpkit.measures import Measure
from socpkit.problems._checked import Model
from socpkit.problems._risk import chance_factor
from socpkit.problems._settings import Bounds


def holds(fresh: Evaluation, model: Model, tolerance: float) -> Array:
    """Return whether each constraint on totals holds in the evaluation `fresh`, `(k,)`."""
    scales = _tolerance_scales(fresh.constraint, model.constraints, model.measures[1 : 1 + model.k], 1.0)
    allowed = TUNING.standard_errors * fresh.constraint_error + tolerance * scales
    return np.abs(model.constraints.excess(fresh.constraint)) <= allowed


def path_breaches(fresh: Evaluation, solution: Solution, model: Model, tolerance: float) -> Array:
    """Return where each path constraint is broken in the evaluation `fresh`, `(times, j)`."""
    # This is Bonferroni's bound, over both ends of every step.
    false_alarm = special.ndtr(-TUNING.standard_errors) / (2 * fresh.steps)
    standard_errors = -special.ndtri(false_alarm)

    # A bound of zero has no size, so the constraint's range over time stands in. If that is in question, use 1 or more.
    value_range = np.ptp(solution.path_constraint, axis=0)
    solver_error = np.abs(model.path.slack(solution.path_constraint).min(axis=0))
    range_is_clear = value_range > TUNING.clear_range * solver_error
    scale_at_zero = np.where(range_is_clear, value_range, np.maximum(value_range, 1))

    scales = _tolerance_scales(fresh.path_constraint, model.path, model.measures[1 + model.k :], scale_at_zero)
    allowed = standard_errors * fresh.path_constraint_error + tolerance * scales
    is_met = np.abs(model.path.excess(fresh.path_constraint)) <= allowed  # NaN is not met.
    return ~is_met


def _tolerance_scales(values: Array, bounds: Bounds, measures: Sequence[Measure], at_zero: Array | float) -> Array:
    """Return what the tolerance is a share of: the size of the broken bound, or `at_zero` if that is zero.

    For a chance with the bound p it is min(p, 1 - p). Otherwise a tolerance of 0.1% on a bound of 99.9% would allow
    twice the failures. `measures` is empty if all are means.
    """
    bound = np.abs(bounds.clip(values))
    scales = np.where(bound > 0, bound, at_zero)
    if not measures:
        return scales
    certainty = np.abs([chance_factor(measure) for measure in measures])  # 100 for a percentage, 0 if not a chance
    return np.where(certainty > 0, np.minimum(bound, np.abs(certainty - bound)), scales)
