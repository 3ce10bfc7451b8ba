"""The last touch: measure a policy on many new paths, and move it onto its constraints there."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from socpkit._core.types import Array
from socpkit.solvers._policy_search.judge import Judge, Trial
from socpkit.solvers._policy_search.layout import Layout
from socpkit.solvers._policy_search.limits import Limits
from socpkit.solvers._task.task import Task

_FEWEST, _MOST = 4, 16  # times the judge's paths. The fewest must show a rare ruin
_FEWEST_FOR_TAIL = 8  # whose error is then well below that of `evaluate`
_HELD_FLOATS = 2**23  # of outputs at once
_PROBE = 0.01  # the largest change of a parameter, by which a lever's effect is measured
_CORRECTIONS = 8
# The miss that is left: a share of the standard error, or else of the level. Rows outnumber the levers, so get more.
_OF_ERROR, _OF_LEVEL = (0.02, 0.25), (1e-6, 1e-4)
_SLACK = 0.03  # what a priced row's slack weighs beside a breach, since not all of them can be put on their bounds
_RIDGE = 1e-4  # of a lever's effect, so that two alike do not pull against each other


class Measured(NamedTuple):
    trial: Trial
    values: Array  # (1 + k + rows,), with no smoothing, on the paths that are not lost
    errors: Array
    lost: int


class Final:
    """Enough new paths to bring down an error on the judge's, which is `doubt` times what is wanted."""

    def __init__(self, task: Task, judge: Judge, doubt: float, keys: Iterator[int]) -> None:
        times = int(np.clip(np.ceil(doubt**2), _FEWEST if task.tail == 1 else _FEWEST_FOR_TAIL, _MOST))
        parts = min(-(-times * judge.task.path_count * (1 + len(judge.limits)) // _HELD_FLOATS), times)
        self._task, self._keys = task, [next(keys) for _ in range(parts)]
        self._each = times * judge.task.path_count // parts
        self.path_count = parts * self._each

    def measured(self, trial: Trial) -> Measured:
        values, errors, lost = zip(*(self._part(trial, key) for key in self._keys), strict=True)
        return Measured(trial, np.mean(values, axis=0), np.linalg.norm(errors, axis=0) / len(errors), sum(lost))

    def _part(self, trial: Trial, key: int) -> tuple[Array, Array, int]:
        outputs = (task := self._task.fresh(self._each, key)).outputs(trial.policy, exact=True)
        if (lost := ~np.isfinite(outputs).all(axis=1)).any():
            outputs[lost] = outputs[~lost].mean(axis=0)
        return outputs.mean(axis=0), task.standard_error(outputs), int(lost.sum())


def corrected(
    judge: Judge, layout: Layout, start: Measured, lever_for: Callable[[Array], list[Array]], multiplier: Array
) -> Measured | None:
    """By Broyden's method in the pull on a lever for each band. `None` if that does not reach the constraints.

    The moves are small, so the judge's paths show what they change, and the many paths are not run again.
    """
    progress, levels, limits = start.trial.progress, judge.levels, judge.limits
    assert progress is not None
    sizes = np.maximum(limits.by_column(np.abs(multiplier)), judge.scale / levels)
    allowed = np.maximum(
        np.where(limits.whole, *_OF_ERROR) * start.errors[1:], np.where(limits.whole, *_OF_LEVEL) * levels
    )
    levers: dict[int, list[Array]] = {}

    def pulled(pulls: Array) -> Measured:
        parts = zip(progress.parameters, *levers.values(), strict=True)
        moved = [own + np.tensordot(pulls, each, axes=1) for own, *each in parts]
        trial = judge.tried(layout, progress._replace(parameters=moved), start.trial.work)
        return start._replace(trial=trial, values=start.values + trial.values - start.trial.values)

    now, pulls, response = start, np.zeros(0), np.zeros((len(limits), 0))
    for _ in range(_CORRECTIONS):
        gaps = limits.misses(now.values[1:], multiplier * (limits.whole | (now is start)))
        if (np.abs(gaps) <= allowed).all():
            return now
        for band in sorted({*np.flatnonzero(((gaps != 0) | (multiplier != 0)) @ limits.bands).tolist()} - {*levers}):
            lever = lever_for(sizes * limits.bands[:, band] / limits.bands[:, band].sum())
            levers[band] = [_PROBE * part / (max(np.abs(each).max() for each in lever) or 1) for part in lever]
            effect = pulled(np.append(pulls, 1)).values - now.values
            pulls, response = np.append(pulls, 0), np.column_stack([response, effect[1:]])
        if not np.isfinite(response).all():
            break
        step = _best_pulls(limits, now.values[1:], response, multiplier, levels)
        if not step.any():
            break
        before, now = now, pulled(pulls := pulls + step)
        response += np.outer((now.values - before.values)[1:] - response @ step, step) / (step @ step)
    return None


def _best_pulls(limits: Limits, values: Array, response: Array, multiplier: Array, levels: Array) -> Array:
    """Those that leave the least squares of breaches and of priced slacks, if the values move by `response`."""
    firm, mass = multiplier * limits.whole, limits.by_column(np.abs(multiplier)) + 1e-300
    soft = _SLACK * np.sqrt(np.abs(multiplier) / mass) * ~limits.whole
    size = np.abs(limits.misses(values, multiplier) / levels).max()
    units, reach = levels * size, np.linalg.norm(response / levels[:, None], axis=0) + 1e-300
    slopes, count = response / levels[:, None] / reach, len(reach)

    def residuals(x: Array) -> Array:
        moved = values + units * (slopes @ x)
        return np.r_[limits.misses(moved, firm) / units, soft * limits.misses(moved, multiplier) / units, _RIDGE * x]

    def jacobian(x: Array) -> Array:
        felt = (residuals(x)[: len(values)] != 0) | (firm != 0)
        return np.vstack([felt[:, None] * slopes, soft[:, None] * slopes, _RIDGE * np.eye(count)])

    return optimize.least_squares(residuals, np.zeros(count), jacobian, gtol=1e-12).x * size / reach
