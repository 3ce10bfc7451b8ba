"""The standard errors of a final answer's multipliers, where its solver gave none. Only a schedule's can be found here.

On fixed paths, the optimal cost differs from the true one by the sampling error of the Lagrangian L at the optimum. A
multiplier is minus the slope of that cost in a bound b. So a path's *influence* on it is minus the slope in b of the
path's own Lagrangian, as the schedule and the multipliers follow the bound:

    influence = -(∇L · du/db + c · dμ/db),

where c holds the path's constraints. The multiplier's standard error is that of the mean of these numbers.
`sensitivity.py` finds the slopes. This file decides which constraints take part, and adds up the errors.

A path constraint has too many rows to treat each alone. Its active rows are joined into a few *bands* of time, each of
which is their mean under the weights of their multipliers. A constraint on a total is a band by itself. A *column* is
one of the k constraints on totals, or one of the j path constraints. An *entry* is a place in the whole vector of
constraints, which has the k on totals and then the rows.
"""

import functools
import logging
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.types import Array
from socpkit._engines.noise.source import NoiseSource
from socpkit._engines.sampled.paths import FEW_PATHS
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._results.solution import Status
from socpkit.solvers._checks.base import FRESH_KEY
from socpkit.solvers._checks.tails import TUNING as TAILS_TUNING
from socpkit.solvers._driver.sensitivity import LinearisedOptimum
from socpkit.solvers._driver.summaries import FEWEST_PATHS, INACTIVE_SHARE
from socpkit.solvers._runs.request import Request
from socpkit.solvers._task.constraints import Constraints
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import may_bind

_LOG = logging.getLogger("socpkit")


class MultiplierErrorTuning(NamedTuple):
    """How much work the standard errors get.

    Attributes
    ----------
    path_divisor : int
        They are measured on the solve's paths over this, and scaled to all of them.
    least_paths : int
        But on at least this many, or more for a tail. That gives a standard deviation to about a tenth.
    most_paths : int
        And on at most this many, or more for a tail. That is enough even for a skewed outcome.
    bands : int
        The most bands for one bound of a path constraint. Each costs a backward pass.
    doubt_of_few_paths : float
        A standard deviation from `FEW_PATHS` is raised by this factor, since it is often that much too small.
    rounding : float
        A standard error below this share of the values is only rounding, as where mirrored paths cancel exactly.
    """

    path_divisor: int = 4
    least_paths: int = 500
    most_paths: int = 8000
    bands: int = 3
    doubt_of_few_paths: float = 2
    rounding: float = 1e-12


TUNING = MultiplierErrorTuning()

# An iterate with one of these is no answer, so it is not worth any work.
_UNFINISHED = (Status.RUNNING, Status.INFEASIBLE, Status.DIVERGED)


def with_multiplier_errors(request: Request, sample: SampledProblem, iterate: Iterate, status: Status) -> Iterate:
    """Return an iterate of the rewritten problem with its `multiplier_errors`, as far as they can be known."""
    column_count = sample.model.k + len(sample.model.path)
    if sample.noiseless or column_count == 0:
        return attrs.evolve(iterate, multiplier_errors=np.zeros(column_count))
    if status in _UNFINISHED:
        return attrs.evolve(iterate, multiplier_errors=None)
    if iterate.multiplier_errors is not None:
        return iterate

    constraints = Task(sample).constraints
    is_met = constraints.violation(iterate.all_values[1:]) == 0
    tight_entries_by_column = np.bincount(constraints.columns, (iterate.all_multipliers != 0) | ~is_met)
    is_slack = tight_entries_by_column == 0
    errors = np.where(is_slack, 0.0, np.nan)
    if not request.seeks_policy and sample.noise.paths >= FEWEST_PATHS:
        try:
            errors = _errors_of_schedule(sample, constraints, iterate)
        except Exception:  # The schedules that are probed are our own, and the model may refuse them.
            _LOG.debug("The standard errors of the multipliers are unknown.", exc_info=True)
    return attrs.evolve(iterate, multiplier_errors=errors)


def _errors_of_schedule(sample: SampledProblem, constraints: Constraints, answer: Iterate) -> Array:
    """Return the standard errors `(k + j,)` for a schedule. Those of columns that stand for hard limits are zero."""
    assert isinstance(answer.control, Schedule)
    model = sample.model
    errors = np.zeros(model.k + len(model.path))
    bands, entries = _bands(constraints, answer.all_multipliers, _nearly_active(sample, constraints, answer))
    own_path = model.path if model.limit_columns is None else model.limit_columns.without.path
    is_wanted = constraints.columns[entries] < model.k + len(own_path)
    if not is_wanted.any():
        return errors

    optimum = _linearised(sample, answer, bands)
    standard_error = functools.partial(_standard_error, optimum.sample.noise, sample.noise.paths)
    value_errors = np.zeros(len(constraints))
    value_errors[entries] = standard_error(optimum.band_values)
    binds = may_bind(constraints, answer.all_values[1:], answer.all_multipliers, value_errors)[entries]
    columns = np.unique(constraints.columns[entries[binds & is_wanted]])
    if len(columns) == 0:
        return errors
    band_columns = constraints.columns[entries[binds]]
    band_values = optimum.band_values[binds]
    slopes = optimum.slopes(binds, band_columns == columns[:, None])

    # A shifted measure takes its value from other and more paths, so that part of the error is independent and smaller.
    is_shifted = _shifted_columns(sample)[band_columns]
    on_own_paths = slopes.lagrangian + (slopes.multipliers * ~is_shifted) @ band_values
    on_other_paths = (slopes.multipliers * is_shifted) @ band_values / TAILS_TUNING.paths_to_shift**0.5
    errors[columns] = np.hypot(standard_error(on_own_paths), standard_error(on_other_paths))
    return np.where(np.isfinite(errors), errors, np.nan)


def _standard_error(noise: NoiseSource, paths: int, values: Array) -> Array:
    """Return the standard errors that the means of `values` `(r, paths of the noise)` would have on that many paths."""
    errors = noise.standard_error(values) * np.sqrt(noise.paths / paths)
    return np.where(errors <= TUNING.rounding * np.abs(values).mean(axis=1), 0.0, errors)


def _linearised(sample: SampledProblem, answer: Iterate, bands: Array) -> LinearisedOptimum:
    """Linearise the answer on fewer paths. If the model fails on one of those, use the solve's own."""
    task = Task(sample)
    least = sample.paths_for_measures(TUNING.least_paths)
    most = sample.paths_for_measures(TUNING.most_paths)
    paths = min(max(sample.noise.paths // TUNING.path_divisor, least), most)
    paths += paths % 2
    if paths < sample.noise.paths:
        fewer = sample.fresh(paths, FRESH_KEY).resampled(n_jobs=1) if sample.has_other_paths else sample.thinned(paths)
        optimum = LinearisedOptimum(task, fewer, answer, bands)
        if optimum.is_finite:
            return optimum
    return LinearisedOptimum(task, sample, answer, bands)


def _nearly_active(sample: SampledProblem, constraints: Constraints, answer: Iterate) -> Array:
    """Return the tightest entry of each column that has no multiplier, if that might bind on other paths.

    The standard errors come from what the solver's last pass has left in the sample.
    """
    values = answer.all_values[1:]
    slack = np.minimum(constraints.upper - values, values - constraints.lower)
    is_idle = (constraints.column_sums(np.abs(answer.all_multipliers)) == 0) & np.isfinite(slack)
    by_slack = np.flatnonzero(is_idle)[slack[is_idle].argsort()]
    _, first_of_column = np.unique(constraints.columns[by_slack], return_index=True)
    entries = by_slack[first_of_column]
    if len(entries) == 0:
        return entries

    errors = np.zeros(len(constraints))
    if sample.only_mean_totals:
        deviations = sample.paths(answer.control, FEW_PATHS).totals[:, 1 + entries].std(axis=0, ddof=1)
        errors[entries] = TUNING.doubt_of_few_paths * deviations / np.sqrt(sample.noise.paths)
    else:
        errors[entries] = sample.noise.standard_error(sample.outcomes(answer.control).contributions(among=1 + entries))
    return entries[may_bind(constraints, values, answer.all_multipliers, errors)[entries]]


def _bands(constraints: Constraints, multipliers: Array, nearly_active: Array) -> tuple[Array, Array]:
    """Return each band's weights `(bands, k + rows)`, which add up to 1, and the index of its first entry."""
    sizes = np.abs(multipliers)
    is_active = sizes > INACTIVE_SHARE * constraints.column_sums(sizes)
    groups = list(nearly_active[:, None])
    for column in np.unique(constraints.columns[is_active]):
        for at_bound in (multipliers > 0, multipliers < 0):
            entries = np.flatnonzero(is_active & at_bound & (constraints.columns == column))
            groups += [group for group in np.array_split(entries, TUNING.bands) if len(group)]

    bands = np.zeros((len(groups), len(constraints)))
    for band, group in zip(bands, groups, strict=True):
        band[group] = sizes[group] / sizes[group].sum() if len(group) > 1 else 1
    return bands, np.array([group[0] for group in groups], dtype=int)


def _shifted_columns(sample: SampledProblem) -> Array:
    """Return which columns `(k + j,)` the check of the tails has shifted to their values on new paths."""
    model = sample.model
    if sample.discretisation.offsets is None or not (model.measures and sample.has_other_paths):
        return np.zeros(model.k + len(model.path), dtype=bool)
    return model.tail_shares[1:] < 1
