"""Yardsticks of the cost and the constraints: their typical sizes, and what a small error in the answer is worth."""

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Paths, Task

_ROUNDING = 2e-15  # of a total: a few units in the last place, from its sum over the steps
STAKE_PATHS, _STAKE_SHARE = 32, 0.1  # a rough size needs few paths, and a share that stands out from rounding
_STILL = 0.5  # of a control's effect in one step: a state that travels less in all is being held


def rms(values: Array, axis: int | tuple[int, ...] | None = 0) -> Array:
    sums = np.square(values).sum(axis=axis)
    return np.sqrt(sums * (sums.size / max(values.size, 1)))


def constraint_violation(task: Task, values: Array) -> Array:
    """How far the constraints in `values` `(..., 1 + k)` lie above their upper bounds, or below their lower ones."""
    return values[..., 1:] - values[..., 1:].clip(*task.constraint_bounds)


def constraint_sizes(task: Task, paths: Paths, values: Array) -> Array:
    """Typical sizes `(1 + k,)` of the cost and the constraints: value, bound, and swing along the first path."""
    stride, middle = 1 + len(paths.controls) // 16, len(paths.controls) // 2
    visited = paths.states[:-1:stride, 0], paths.controls[::stride, 0]
    y, u = (np.vstack([part, part + 0.1 * size]) for part, size in zip(visited, task.sizes, strict=True))
    total = np.abs(values) + np.abs(np.r_[0, values[1:].clip(*task.constraint_bounds)])
    for name, weight in (("running", task.times[-1]), ("terminal", 1.0)):
        swing = np.nan_to_num(np.abs(task.term(name, middle, y, u)), posinf=0).mean(axis=0)
        total = total + weight * swing * measure_gains(task, paths)[: len(values)]
    return np.where(total > 0, total, 1.0)


def measure_gains(task: Task, paths: Paths) -> Array:
    """`(1 + k + rows,)`: what turns the units of the model's terms into those of their measures."""
    return np.ones(paths.totals.shape[1] + len(task.path)) if paths.gains is None else paths.gains


def path_constraint_sizes(task: Task, paths: Paths, values: Array) -> Array:
    """`(rows,)`: how far each path constraint swings, as the states travel or over its rows' `values`."""
    path = task.path
    if not len(path):
        return np.zeros(0)
    swing = output_tolerances(task, paths.first(STAKE_PATHS), _STAKE_SHARE)[-path.columns :] / _STAKE_SHARE
    misses = np.abs(path.by_side(values - values.clip(path.lower, path.upper))).max(axis=0)
    sizes, swing = np.abs(path.by_side(values)).max(axis=0), np.maximum(swing, misses)
    return np.resize(np.where(swing > 1e-6 * sizes, swing, np.where(sizes > 0, sizes, 1)), len(path))


def _travel(task: Task, paths: Paths) -> Array:
    """`(steps + 1, paths, n)`: how far the states have been from their start.

    A state that the control holds still counts as moving as far as it would in one step, if it were let go.
    """
    travel = np.maximum.accumulate(np.abs(paths.states - paths.states[:1]))
    controls = paths.controls[:, 0]
    step = int(np.nan_to_num(np.abs(controls) / task.sizes[1]).max(axis=1).argmax())
    y, u = paths.states[step, :1].repeat(2, axis=0), np.array([controls[step], 0 * controls[step]])
    try:
        (held, let_go), _ = task.step(step, y, u, 0 * paths.increments[step, :1])
    except Exception:  # a model may refuse a control of zero
        return travel
    effect = np.nan_to_num(np.abs(let_go - held), posinf=0)
    return np.where(travel[-1].max(axis=0) < _STILL * effect, effect, travel)


def total_tolerances(task: Task, paths: Paths, share: float, **parts: bool) -> Array:
    """`worths` `(1 + k,)`, with the path constraints in the cost, at their prices."""
    found, count = output_tolerances(task, paths, share, **parts), paths.totals.shape[1]
    found[0] += np.abs(task.path.multiplier) @ found[count:]
    return found[:count]


def output_tolerances(
    task: Task, paths: Paths, share: float, states: bool = True, controls: bool = True, lag: bool = False
) -> Array:
    """`(1 + k + rows,)`: what it is worth that the controls, and the distances that states travel, are off by `share`.

    It is read off the paths alone, so no guessed scale, no choice of units and no constant in the cost affects it.
    With `lag` the controls are also off by one step in time, as those of a first-order method may be. The rows of a
    path constraint all get the most that it is worth at any time.
    """
    path, factors = task.path, measure_gains(task, paths)
    x, n, size = paths.points, paths.states.shape[2], np.abs(paths.totals).mean(axis=0)
    moves = np.zeros((2, *x.shape))
    moves[0, ..., :n] = _travel(task, paths) if states else 0
    moves[1, ..., n:] = controls * np.abs(x[..., n:])
    moves[1, :-1, :, n:] += lag * np.abs(np.diff(x[..., n:], axis=0)) / share
    moved = np.hstack([x, *(x + side * move for side in (share, -share) for move in moves)])
    y, u = moved[..., :n], moved[..., n:]
    try:
        spans = np.r_[task.lengths, task.lengths[-1]]
        running = task.times[-1] / spans.sum() * spans @ _change(task.term("running", np.arange(len(x)), y, u), paths)
        terminal = _change(task.term("terminal", len(x) - 1, y[-1], u[-1])[None], paths)[0]
        rows = (
            _change(task.term("path_constraint", path.ticks, y[path.ticks], u[path.ticks]), paths)
            if len(path)
            else np.zeros((1, 0))
        )
    except Exception:  # a model may refuse states beyond those that it visits
        return np.r_[(share + _ROUNDING) * size, np.zeros(len(path))] * factors
    rows = (rows * factors[len(size) :].reshape(rows.shape)).max(axis=0)
    return np.concatenate([(running + terminal + _ROUNDING * size) * factors[: len(size)], np.resize(rows, len(path))])


def cost_scale(task: Task, paths: Paths, multiplier: Array) -> float:
    """The size of the cost; or what the control can change of the Lagrangian, if a constant makes up the rest."""
    size, each = (
        float(np.abs(paths.totals[:, 0]).mean() * measure_gains(task, paths)[0]),
        total_tolerances(task, paths.first(STAKE_PATHS), _STAKE_SHARE),
    )
    less, more = sorted([size, float(np.abs(np.r_[1.0, multiplier]) @ each) / _STAKE_SHARE])
    return less if less > 100 * _ROUNDING * size / _STAKE_SHARE else more


def _change(values: Array, paths: Paths) -> Array:
    """The mean change `(times, 1 + k)` on the gentler side, since the other may hold a singularity or a bound."""
    values = values.reshape(len(values), 5, -1, values.shape[-1])
    changes = np.abs(values[:, 1:] - values[:, :1]).reshape(len(values), 2, 2, *values.shape[2:])
    least = np.where(changes > 0, changes, np.inf).min(axis=1)
    each = np.where(least < np.inf, least, 0).sum(axis=1)
    return (each if paths.weights is None else each * paths.weights[:, None]).mean(axis=1)
