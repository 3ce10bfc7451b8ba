"""The last touch: measure a policy on many new paths, and move it onto its constraints there."""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.judge import Judge, Trial
from socpkit.solvers._policy_search.layout import Layout
from socpkit.solvers._shared.projection import misses
from socpkit.solvers._task.task import Task

_FEWEST, _MOST = 4, 16  # times the judge's paths. The fewest must show a rare ruin
_PROBE = 0.01  # the largest change of a parameter, by which a lever's effect is measured
_CORRECTIONS = 8
_OF_ERROR, _OF_LEVEL = 0.02, 1e-6  # the miss that is left: a share of the standard error, or else rounding


class Measured(NamedTuple):
    trial: Trial
    values: Array  # (1 + k,), on the paths that are not lost
    errors: Array  # (1 + k,)
    lost: int


def final_paths(task: Task, judge: Judge, doubt: float, key: int) -> Task:
    """Enough to bring down an error on the judge's paths, which is `doubt` times what is wanted."""
    return task.fresh(int(np.clip(np.ceil(doubt**2), _FEWEST, _MOST)) * judge.task.path_count, key)


def measured(final: Task, trial: Trial) -> Measured:
    totals = final.totals(trial.policy)
    lost = ~np.isfinite(totals).all(axis=1)
    totals[lost] = totals[~lost].mean(axis=0)
    return Measured(trial, totals.mean(axis=0), final.standard_error(totals), int(lost.sum()))


def corrected(
    judge: Judge, layout: Layout, start: Measured, levers: list[list[Array]], multiplier: Array
) -> Measured | None:
    """By Broyden's method in the pull on each lever. `None` if that does not reach the constraints.

    The moves are small, so the judge's paths show what they change, and the many paths are not run again.
    """
    progress, levels, bounds = start.trial.progress, judge.levels, judge.task.constraint_bounds
    assert progress is not None
    levers = [[_PROBE * part / (max(np.abs(each).max() for each in lever) or 1) for part in lever] for lever in levers]

    def pulled(pulls: Array) -> Measured:
        moved = [
            own + np.tensordot(pulls, parts, axes=1) for own, *parts in zip(progress.parameters, *levers, strict=True)
        ]
        trial = judge.tried(layout, progress._replace(parameters=moved), start.trial.work)
        return start._replace(trial=trial, values=start.values + trial.values - start.trial.values)

    now, pulls, held = start, np.zeros(len(levers)), multiplier != 0
    response = (
        np.transpose([pulled(one).values[1:] - start.values[1:] for one in np.eye(len(levers))]) / levels[:, None]
    )
    for _ in range(_CORRECTIONS):
        gaps = misses(now.values[1:], multiplier, *bounds)
        if not np.isfinite(response).all():
            break
        if (np.abs(gaps) <= np.maximum(_OF_ERROR * start.errors[1:], _OF_LEVEL * levels)).all():
            return now
        held, step = held | (gaps != 0), np.zeros(len(pulls))
        step[held] = np.linalg.lstsq(response[np.ix_(held, held)], -(gaps / levels)[held], rcond=1e-4)[0]
        before, pulls = now, pulls + step
        now = pulled(pulls)
        response += np.outer((now.values - before.values)[1:] / levels - response @ step, step) / (step @ step)
    return None
