"""Catch common mistakes in a problem's measures of risk and its path constraint, before any solving.

These need simulated outcomes, so they cannot be caught when the problem is first read. `drive` calls `preflight` on the
first guess. Two of the tests are made again on the answer, whose outcomes may be quite different.

An *output* is the cost, one of the k constraints on totals, or one row of the path constraint, in that order. The first
j rows are the j columns of the path constraint at t = 0.
"""

import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.errors import InfeasibleError, ProblemError, warn
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.paths import FEW_PATHS
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.sizes import warn_of_too_few_paths
from socpkit.measures import CVaR
from socpkit.measures._audit import MEASURE_DERIVATIVE_TOLERANCE, measure_derivative_error
from socpkit.measures._base import terms, user_written_terms, weighs_finite
from socpkit.problems._risk import chance_factor
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import path_constraint_sizes

_START_STANDARD_ERRORS = 3  # by which a random start may seem to break a bound
_START_TOLERANCE = 1e-4  # of a constraint's size: the start may be the end of an earlier solve's path
_AUDITED_TIMES = 3  # at which the measure of a path constraint is audited, since each costs many evaluations
_CONFIDENCE_LEVEL = 0.95  # a tail as wide as this was surely meant as a level
_CLIPPED_SHARE = 0.2  # of the paths at exactly zero, from which that is no accident
_TIE_BREAK = 1e-3  # of their value, by which equal outcomes are spread to see whether the tie is at fault


def preflight(sample: SampledProblem, guess: Rule) -> None:
    """Raise or warn for each mistake that the outcomes of the first guess show."""
    if sample.only_mean_totals:
        return
    if not sample.noiseless:
        warn_of_too_few_paths(sample.model, sample.noise.paths)
    _warn_of_confidence_level(sample)
    _check_equal_outcomes(sample, guess)
    audit_measures(sample, guess)
    _warn_of_clipped_chance(sample, guess)
    check_starting_values(sample, guess, solved=False)


def audit_measures(sample: SampledProblem, rule: Rule) -> None:
    """Raise if the derivative of a user's own measure is wrong on the outcomes of this rule."""
    if not any(user_written_terms(measure) for measure in sample.model.measures):
        return
    grid = sample.path_grid
    total_count = 1 + sample.model.k
    stride = max(len(grid.sides) // _AUDITED_TIMES, 1)
    audited_rows = grid.by_side(np.arange(len(grid)))[::-stride].ravel()
    outcomes = sample.outcomes(rule)
    for output in [*range(total_count), *(total_count + audited_rows).tolist()]:
        if output not in outcomes.risk_measures:
            continue
        for part in user_written_terms(outcomes.risk_measures[output]):
            error = measure_derivative_error(part, outcomes.finite(output))
            if error > MEASURE_DERIVATIVE_TOLERANCE:
                raise ProblemError(
                    f"The derivative from {type(part).__name__}.weigh disagrees with differences of its value, by "
                    f"{error:.1e} of its size. Give the slope in each path's value, which for a mean is 1 / paths, "
                    f"and smooth a measure that moves in steps. socpkit.testing.check_measure tests that."
                )


def check_starting_values(sample: SampledProblem, rule: Rule, solved: bool) -> None:
    """Raise if a path constraint breaks its bound at t = 0, where no control moves it, by more than a solve may leave.

    The tolerance is relative to the constraint's size. A bound of zero gives no size, so before the solve we use the
    range that the controls can reach. That may be infinite, so the test is made again once the problem is `solved`.
    """
    model = sample.model
    if len(model.path) == 0:
        return
    outcomes = sample.outcomes(rule)
    first_rows = slice(1 + model.k, 1 + model.k + len(model.path))
    at_start = outcomes.select(first_rows)
    values = at_start.values
    nearest = model.path.clip(values)
    errors = 0 if sample.noise.paths == 1 else sample.noise.standard_error(at_start.contributions())
    misses = np.where(model.steered_at_start, 0, np.abs(values - nearest) - _START_STANDARD_ERRORS * errors)
    if not (misses > 0).any():
        return

    paths = sample.with_gains(sample.paths(rule, FEW_PATHS), rule)
    row_sizes = path_constraint_sizes(Task(sample), paths, outcomes.values[first_rows.start :])
    sizes = np.fmax(np.abs(nearest), row_sizes[: len(values)])
    if not solved:
        sizes = np.fmax(sizes, np.where(nearest == 0, _reach_of_controls(sample, values), 0))
    is_broken = misses > _START_TOLERANCE * sizes
    if not is_broken.any():
        return

    stated = model.as_stated
    column = int(is_broken.argmax())
    value = stated.measures[first_rows][column](at_start.finite(column)) if stated.measures else values[column]
    raise InfeasibleError(
        f"The constraints cannot be met: {stated.path.names[column]!r} must be {stated.path.text(column)} at every "
        f"time, but starts at {value:.6g}, which no control can change. Start within the bound, or let the limit close "
        f"in over time, as in `y - self.limit(t)` for a linear Table."
    )


def _reach_of_controls(sample: SampledProblem, starting_values: Array) -> Array:
    """Return how far each path constraint moves from its starting value, with all the controls on their bounds."""
    bounds = sample.model.controls
    unlimited = np.full(len(starting_values), np.inf)
    if not np.isfinite([bounds.lower, bounds.upper]).all():
        return unlimited
    thinned = sample.thinned(FEW_PATHS)
    reach = np.zeros(len(starting_values))
    for controls in (bounds.lower, bounds.upper):
        schedule = Schedule(sample.clock, np.tile(controls, (sample.clock.steps, 1)))
        try:
            rows = thinned.outcomes(schedule).values[1 + sample.model.k :]
        except Exception:  # the control is our own, and the model may refuse it
            return unlimited
        reach = np.maximum(reach, np.abs(thinned.path_grid.by_side(rows) - starting_values).max(axis=0))
    return np.nan_to_num(reach, nan=np.inf)


def _warn_of_confidence_level(sample: SampledProblem) -> None:
    """Warn once of a CVaR whose `tail` looks like a confidence level."""
    parts = [part for measure in sample.model.measures for _, part in terms(measure)]
    for part in parts:
        if isinstance(part, CVaR) and _CONFIDENCE_LEVEL <= part.tail < 1:
            warn(
                f"{part!r} is nearly the mean: tail is the share of the worst paths, not a confidence level. "
                f"For the worst {100 * (1 - part.tail):.3g}%, write CVaR(tail={1 - part.tail:.3g}).",
                UserWarning,
            )
            return


def _check_equal_outcomes(sample: SampledProblem, rule: Rule) -> None:
    """Raise if a user's own measure fails on equal outcomes. They are common, and a spread's slope is then 0 / 0."""
    outcomes = sample.outcomes(rule)
    for output, measure in outcomes.risk_measures.items():
        values = outcomes.finite(output)
        if np.ptp(values):
            continue
        size = abs(values[0]) if values[0] else 1
        spread_out = values + size * np.linspace(0, _TIE_BREAK, len(values))
        for part in user_written_terms(measure):
            if not weighs_finite(part, values) and (weighs_finite(part, spread_out) or len(values) == 1):
                raise ProblemError(
                    f"{type(part).__name__}.weigh is not finite when all outcomes are equal, as they are here. Guard "
                    f"its division, as in `slopes / spread if spread > 0 else slopes`."
                )


def _warn_of_clipped_chance(sample: SampledProblem, rule: Rule) -> None:
    """Warn once of a chance of an outcome such as max(y - limit, 0), which hides how near the safe paths are."""
    stated = sample.model.as_stated
    outcomes = sample.outcomes(rule)
    if not outcomes.risk_measures:
        return
    names = sample.per_output(["cost", *stated.constraints.names, *stated.path.names])
    for output, measure in enumerate(sample.per_output(stated.measures)):
        if not chance_factor(measure):
            continue
        values = outcomes.finite(output)
        if values.min() == 0 and _CLIPPED_SHARE < (values == 0).mean() < 1:
            warn(
                f"{names[output]!r} is exactly zero on many paths and never below, so no slope shows how near they "
                f"are. The answer will be too cautious. Let it be negative where all is well, as y - limit is.",
                UserWarning,
            )
            return
