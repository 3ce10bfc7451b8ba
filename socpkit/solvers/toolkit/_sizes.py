"""The typical sizes of the cost and the constraints, and how much a small error in the answer changes them.

Solvers and checks divide by these, so that their tolerances do not depend on the problem's units. Everything is read
off a few simulated paths, and off the model's terms at points near them.

There are n states, m controls and k constraints on totals. The *totals* are the cost and those k constraints. The
*outputs* are the totals followed by the rows of the path constraint, which has j columns.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.constraints import Constraints, lagrangian_weights
from socpkit.solvers._task.task import Paths, Task


class TypicalSizesTuning(NamedTuple):
    """How sizes are probed.

    Attributes
    ----------
    paths : int
        The number of paths that is enough for a rough size.
    probe_share : float
        The relative change of the states and the controls by which a size is probed. It stands out from rounding.
    probed_times : int
        The most times along a path at which `constraint_sizes` reads the terms.
    total_rounding : float
        The relative rounding of a total: a few units in the last place, from its sum over the steps.
    clear_of_rounding : float
        How many times that rounding a size must be, to be believed.
    least_variation : float
        A path constraint that varies by less than this share of its value counts as constant.
    held_travel : float
        A state is being held still if it travels less, in all, than this share of the control's effect in one step.
    """

    paths: int = 32
    probe_share: float = 0.1
    probed_times: int = 16
    total_rounding: float = 2e-15
    clear_of_rounding: float = 100
    least_variation: float = 1e-6
    held_travel: float = 0.5


TUNING = TypicalSizesTuning()

PATHS_FOR_SIZES = TUNING.paths  # for callers, which need to simulate no more than `cost_scale` reads


def rms(values: Array, axis: int | tuple[int, ...] | None = 0) -> Array:
    """Return the root mean square along an axis.

    Parameters
    ----------
    values : ndarray
        Of any shape.
    axis : int, tuple of int or None, default 0
        The axes to reduce. `None` means all.

    Returns
    -------
    ndarray
        It is zero where the axis is empty.
    """
    sums = np.square(values).sum(axis=axis)
    return np.sqrt(sums * (sums.size / max(values.size, 1)))


def constraints_on_totals(task: Task) -> Constraints:
    """Return the first k entries of `task.constraints`, which are those that `Task.values` gives."""
    whole = task.constraints
    k = whole.k
    return Constraints(
        k, whole.lower[:k], whole.upper[:k], whole.initial_multiplier[:k], whole.shares[:k], whole.columns[:k]
    )


def measure_gains(task: Task, paths: Paths) -> Array:
    """Return the factors from the units of the model's terms to those of their measures of risk.

    Parameters
    ----------
    task : Task
        The solver's task.
    paths : Paths
        A few paths from `Task.simulate`.

    Returns
    -------
    ndarray, shape (1 + k + rows,)
        `Paths.gains`, or ones if all the measures are means.
    """
    if paths.gains is None:
        return np.ones(paths.totals.shape[1] + len(task.path))
    return paths.gains


def constraint_sizes(task: Task, paths: Paths, values: Array) -> Array:
    """Return the typical sizes of the cost and of the constraints on totals.

    A value alone would not do, since it may be zero by cancellation. So each size is the sum of the absolute value,
    of the nearest feasible value, and of the running and terminal terms' mean magnitudes near the first path.

    Parameters
    ----------
    task : Task
        The problem.
    paths : Paths
        Paths under the current control. One is enough.
    values : ndarray, shape (1 + k,)
        The cost and the constraints under that control.

    Returns
    -------
    ndarray, shape (1 + k,)
        Positive sizes, with the cost's first. A size that would be zero is 1.
    """
    steps = len(paths.controls)
    stride = 1 + steps // TUNING.probed_times
    state_sizes, control_sizes = task.sizes
    visited_y = paths.states[:-1:stride, 0]
    visited_u = paths.controls[::stride, 0]
    y = np.vstack([visited_y, visited_y + TUNING.probe_share * state_sizes])
    u = np.vstack([visited_u, visited_u + TUNING.probe_share * control_sizes])

    sizes = np.abs(values)
    sizes[1:] += np.abs(values[1:].clip(*task.constraint_bounds))
    gains = measure_gains(task, paths)[: len(values)]
    for name, duration in (("running", task.times[-1]), ("terminal", 1.0)):
        magnitudes = np.nan_to_num(np.abs(task.term(name, steps // 2, y, u)), posinf=0)
        sizes = sizes + duration * magnitudes.mean(axis=0) * gains
    return np.where(sizes > 0, sizes, 1.0)


def path_constraint_sizes(task: Task, paths: Paths, values: Array) -> Array:
    """Return the typical size of each row of the path constraint. The rows of one column share a size.

    The size is how much the column varies as the states and the controls move, or its largest violation if that is
    more. A column that does not vary gets its largest absolute value, or 1 if that is zero.

    Parameters
    ----------
    task : Task
        The problem.
    paths : Paths
        Paths under the current control. Only the first 32 are read.
    values : ndarray, shape (rows,)
        The values of the rows under that control.

    Returns
    -------
    ndarray, shape (rows,)
        Positive sizes.
    """
    path = task.path
    if not len(path):
        return np.zeros(0)
    tolerances = output_tolerances(task, paths.first(TUNING.paths), TUNING.probe_share)
    violations = np.abs(path.by_side(values - values.clip(path.lower, path.upper))).max(axis=0)
    variations = np.maximum(tolerances[-path.columns :] / TUNING.probe_share, violations)
    magnitudes = np.abs(path.by_side(values)).max(axis=0)
    sizes_if_constant = np.where(magnitudes > 0, magnitudes, 1)
    sizes = np.where(variations > TUNING.least_variation * magnitudes, variations, sizes_if_constant)
    return np.resize(sizes, len(path))


def cost_scale(task: Task, paths: Paths, multiplier: Array) -> float:
    """Return the size of the cost, without any large constant in it.

    That is the smaller of the cost's mean magnitude and of how much the Lagrangian varies with the states and the
    controls. If the smaller is no more than rounding, it is the larger.

    Parameters
    ----------
    task : Task
        The problem.
    paths : Paths
        Paths under the current control.
    multiplier : ndarray, shape (k,)
        The multipliers of the constraints on totals. Those of the rows are taken from `Task.path`.

    Returns
    -------
    float
        It is zero only if the cost is zero and nothing changes it.
    """
    magnitude = float(np.abs(paths.totals[:, 0]).mean() * measure_gains(task, paths)[0])
    tolerances = total_tolerances(task, paths.first(TUNING.paths), TUNING.probe_share)
    variation = float(np.abs(lagrangian_weights(multiplier)) @ tolerances) / TUNING.probe_share
    smaller, larger = sorted([magnitude, variation])
    rounding = TUNING.clear_of_rounding * TUNING.total_rounding * magnitude / TUNING.probe_share
    return smaller if smaller > rounding else larger


def total_tolerances(
    task: Task, paths: Paths, share: float, states: bool = True, controls: bool = True, lag: bool = False
) -> Array:
    """Return `output_tolerances` for the totals `(1 + k,)`. The cost's includes the rows', times their multipliers."""
    tolerances = output_tolerances(task, paths, share, states, controls, lag)
    total_count = paths.totals.shape[1]
    tolerances[0] += np.abs(task.path.multiplier) @ tolerances[total_count:]
    return tolerances[:total_count]


def output_tolerances(
    task: Task, paths: Paths, share: float, states: bool = True, controls: bool = True, lag: bool = False
) -> Array:
    """Return how much the cost and each constraint change if the answer has a small relative error.

    The controls are changed by `share` of their values, and the states by `share` of the distance that they have
    travelled. The absolute changes of the model's terms are added up along the paths. So the result rests on no
    guessed scale, and a constant in the cost adds only its rounding.

    Parameters
    ----------
    task : Task
        The problem.
    paths : Paths
        Paths under the current control. A few dozen are enough.
    share : float
        The relative error, such as 1e-3.
    states : bool, default True
        Whether to count the error in the states.
    controls : bool, default True
        Whether to count the error in the controls.
    lag : bool, default False
        Whether the controls may also be one step late, as those of a first-order method are.

    Returns
    -------
    ndarray, shape (1 + k + rows,)
        The changes. All the rows of one column of the path constraint get its largest change at any time.
    """
    path = task.path
    gains = measure_gains(task, paths)
    magnitudes = np.abs(paths.totals).mean(axis=0)
    total_count = len(magnitudes)
    y, u = _perturbed_points(task, paths, share, states, controls, lag)
    durations = np.append(task.lengths, task.lengths[-1])
    time_weights = task.times[-1] / durations.sum() * durations
    try:
        running = time_weights @ _mean_change(task.term("running", np.arange(len(y)), y, u), paths)
        terminal = _mean_change(task.term("terminal", len(y) - 1, y[-1], u[-1])[None], paths)[0]
        by_side = np.zeros((1, 0))
        if len(path):
            by_side = _mean_change(task.term("path_constraint", path.ticks, y[path.ticks], u[path.ticks]), paths)
    except Exception:  # a model may refuse states beyond those that it visits
        return np.concatenate([(share + TUNING.total_rounding) * magnitudes, np.zeros(len(path))]) * gains

    of_totals = (running + terminal + TUNING.total_rounding * magnitudes) * gains[:total_count]
    of_columns = (by_side * gains[total_count:].reshape(by_side.shape)).max(axis=0)
    return np.concatenate([of_totals, np.resize(of_columns, len(path))])


def _perturbed_points(
    task: Task, paths: Paths, share: float, states: bool, controls: bool, lag: bool
) -> tuple[Array, Array]:
    """Return the states `(steps + 1, 5 paths, n)` and the controls `(steps + 1, 5 paths, m)` of five sets of paths.

    In order, those are: unchanged, states up, controls up, states down, and controls down.
    """
    x = paths.points
    n = paths.states.shape[2]
    state_move = np.zeros(x.shape)
    control_move = np.zeros(x.shape)
    if states:
        state_move[..., :n] = _distance_travelled(task, paths)
    if controls:
        control_move[..., n:] = np.abs(x[..., n:])
    if lag:
        control_move[:-1, :, n:] += np.abs(np.diff(x[..., n:], axis=0)) / share
    state_move *= share
    control_move *= share
    points = np.hstack([x, x + state_move, x + control_move, x - state_move, x - control_move])
    return points[..., :n], points[..., n:]


def _mean_change(values: Array, paths: Paths) -> Array:
    """Return the mean absolute change `(times, entries)` of a term, from its values at the `_perturbed_points`.

    The changes due to the states and to the controls are added. Each is the smaller of those up and down, since the
    other side may hold a singularity. A side with no change, as at a bound, or with an undefined one is passed over.
    """
    times, _, entries = values.shape
    values = values.reshape(times, 5, -1, entries)
    changes = np.abs(values[:, 1:] - values[:, :1]).reshape(times, 2, 2, *values.shape[2:])
    smaller_side = np.where(changes > 0, changes, np.inf).min(axis=1)
    by_path = np.where(smaller_side < np.inf, smaller_side, 0).sum(axis=1)
    if paths.weights is not None:
        by_path = by_path * paths.weights[:, None]
    return by_path.mean(axis=1)


def _distance_travelled(task: Task, paths: Paths) -> Array:
    """Return the farthest `(steps + 1, paths, n)` that the states have been from their start, up to each time.

    A state that the control holds still counts as moving as far as it would in one step without the control.
    """
    distance = np.maximum.accumulate(np.abs(paths.states - paths.states[:1]))
    controls = paths.controls[:, 0]
    strongest_step = int(np.nan_to_num(np.abs(controls) / task.sizes[1]).max(axis=1).argmax())
    y = paths.states[strongest_step, :1].repeat(2, axis=0)
    u = np.array([controls[strongest_step], np.zeros(controls.shape[1])])
    no_noise = np.zeros_like(paths.increments[strongest_step, :1])
    try:
        (controlled, uncontrolled), _ = task.step(strongest_step, y, u, no_noise)
    except Exception:  # a model may refuse a control of zero
        return distance
    effect = np.nan_to_num(np.abs(uncontrolled - controlled), posinf=0)
    return np.where(distance[-1].max(axis=0) < TUNING.held_travel * effect, effect, distance)
