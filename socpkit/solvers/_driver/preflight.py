"""What can be said of a problem's measures and path constraints before any solving."""

import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.errors import InfeasibleError, ProblemError, warn
from socpkit._core.types import Array, Rule
from socpkit._engines.base.sample import FEW_PATHS, Sample
from socpkit._engines.sizes import question_tail
from socpkit.measures import CVaR
from socpkit.measures._audit import MISFIT, misfit
from socpkit.measures._base import outside_parts, terms, weighs_finite
from socpkit.problems._risk import chance_factor
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import path_constraint_sizes

_STANDARD_ERRORS = 3
_START_TOLERANCE = 1e-4  # of a constraint's size: the start may be the end of an earlier solve's path
_AUDITED = 3  # times at which a path constraint's measure is audited
_CONFIDENCE = 0.95  # a tail as wide as this was surely meant as a level
_CLIPPED = 0.2  # the share of the paths at exactly zero, from which that is no accident


def preflight(sample: Sample, guess: Rule) -> None:
    if sample.streams:
        return
    if not sample.noiseless:
        question_tail(sample.model, sample.noise.paths)
    _question_levels(sample)
    _check_ties(sample, guess)
    audit_measures(sample, guess)
    _question_clipping(sample, guess)
    check_start(sample, guess, solved=False)


def audit_measures(sample: Sample, rule: Rule) -> None:
    """Raise where the derivative of a measure from outside is wrong, on the outcomes of this rule."""
    if not any(map(outside_parts, sample.model.measures)):
        return
    reading, count, path = sample.read(rule), 1 + sample.model.k, sample.path
    rows = path.by_side(np.arange(len(path)))[:: -max(len(path.sides) // _AUDITED, 1)]
    for at in reading.others.keys() & {*range(count), *(count + rows).ravel().tolist()}:
        for part in outside_parts(reading.others[at]):
            if (error := misfit(part, reading.sound(at))) > MISFIT:
                raise ProblemError(
                    f"The derivative from {type(part).__name__}.weigh disagrees with differences of its value, by "
                    f"{error:.1e} of its size. Give the slope in each path's value, which for a mean is 1 / paths, "
                    f"and smooth a measure that moves in steps. socpkit.testing.check_measure tests that."
                )


def _question_levels(sample: Sample) -> None:
    for _, part in (term for measure in sample.model.measures for term in terms(measure)):
        if isinstance(part, CVaR) and _CONFIDENCE <= part.tail < 1:
            return warn(
                f"{part!r} is nearly the mean: tail is the share of the worst paths, not a confidence level. "
                f"For the worst {100 * (1 - part.tail):.3g}%, write CVaR(tail={1 - part.tail:.3g}).",
                UserWarning,
            )


def _check_ties(sample: Sample, rule: Rule) -> None:
    """Equal outcomes are common, as at t = 0, and a spread's slope is then 0 / 0."""
    reading = sample.read(rule)
    for at, measure in reading.others.items():
        if np.ptp(values := reading.sound(at)):
            continue
        parted = values + (abs(values[0]) or 1) * np.linspace(0, 1e-3, len(values))
        for part in outside_parts(measure):
            tied, apart = (weighs_finite(part, each) for each in (values, parted))
            if not tied and (apart or len(values) == 1):
                raise ProblemError(
                    f"{type(part).__name__}.weigh is not finite when all outcomes are equal, as they are here. Guard "
                    f"its division, as in `slopes / spread if spread > 0 else slopes`."
                )


def _question_clipping(sample: Sample, rule: Rule) -> None:
    stated, reading = sample.model.stated or sample.model, sample.read(rule)
    names = sample.for_outputs(["cost", *stated.constraints.names, *stated.path.names])
    for at, measure in enumerate(sample.for_outputs(stated.measures) if reading.others else ()):
        values = reading.sound(at)
        if chance_factor(measure) and values.min() == 0 and _CLIPPED < (values == 0).mean() < 1:
            return warn(
                f"{names[at]!r} is exactly zero on many paths and never below, so no slope shows how near they are. "
                f"The answer will be too cautious. Let it be negative where all is well, as y - limit is.",
                UserWarning,
            )


def _reach_of_controls(sample: Sample, values: Array) -> Array:
    """`(j,)`: how far the path constraints move from their starting `values`, under controls on their bounds."""
    controls, reach = sample.model.controls, np.zeros(len(values))
    if not np.isfinite([controls.lower, controls.upper]).all():
        return reach + np.inf
    few = sample.thinned(FEW_PATHS)
    for extreme in (controls.lower, controls.upper):
        try:
            rows = few.read(Schedule(few.clock, np.tile(extreme, (few.clock.steps, 1)))).values[1 + few.model.k :]
        except Exception:  # the control is our own, and the model may refuse it
            return reach + np.inf
        reach = np.maximum(reach, np.abs(few.path.by_side(rows) - values).max(axis=0))
    return np.nan_to_num(reach, nan=np.inf)


def check_start(sample: Sample, rule: Rule, solved: bool) -> None:
    """Raise where a value at t = 0, which no control moves, breaks its bound by more than a solve may leave.

    The tolerance is relative to the constraint's scale. A bound of zero gives no scale, so before the solve we use the
    range that the controls can reach. That may be infinite, so the check is made again once the problem is `solved`.
    """
    model, stated = sample.model, sample.model.stated or sample.model
    if not len(model.path):
        return
    reading, first = sample.read(rule), slice(1 + model.k, 1 + model.k + len(model.path))
    start = reading.only(first)
    values, nearest = start.values, model.path.clip(start.values)
    errors = 0 if sample.noise.paths == 1 else sample.noise.standard_error(start.shares())
    misses = (np.abs(values - nearest) - _STANDARD_ERRORS * errors) * ~model.steered_at_start
    if not (misses > 0).any():
        return
    paths = sample.gauged(sample.paths(rule, FEW_PATHS), rule)
    sizes = np.fmax(
        np.abs(nearest), path_constraint_sizes(Task(sample), paths, reading.values[first.start :])[: len(values)]
    )
    if not solved:
        sizes = np.fmax(sizes, np.where(nearest == 0, _reach_of_controls(sample, values), 0))
    for at in np.flatnonzero(misses > _START_TOLERANCE * sizes).tolist():
        value = stated.measures[first][at](start.sound(at)) if stated.measures else values[at]
        raise InfeasibleError(
            f"The constraints cannot be met: {stated.path.names[at]!r} must be {stated.path.text(at)} at every time, "
            f"but starts at {value:.6g}, which no control can change. Start within the bound, or let the limit close "
            f"in over time, as in `y - self.limit(t)` for a linear Table."
        )
