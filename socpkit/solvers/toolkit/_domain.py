"""Where a model ends: states that must not run out, and controls that must not reach zero or a bound."""

import contextlib
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Paths, Task

_TOWARDS_ZERO = np.array([1 / 4, 1 / 16, 0, -1e-3])  # shares of a state, at which the outputs show a pole
_STILL, _EXACT = 1e-3, 1e-9  # of a state's size: a move over the horizon that counts as none, and a floor's error
_WITNESSES, _CORRECTIONS = 4, 8
_NEAR_EDGE = np.array([1e-6, 2e-6, 1e-3, 2e-3])  # shares of the way from an edge to the usual control
_STEEPER = 1.5  # a smooth term has the same slope at both of those distances
_ROUNDING = 1e-14


class StateFloors(NamedTuple):
    """States that can run out for good, like wealth under power utility, and the controls that use them up.

    Unless those controls shrink along with what is left above the floor, some fresh path will be ruined.
    """

    states: Array  # (m,): for each control, the index of its state, or -1
    floors: Array  # (steps, n): the level from which a state, left alone, just reaches zero; -inf for the others

    def at(self, index: int) -> Array:
        """`(m,)`: the floor of each control's state."""
        return np.where(self.states < 0, 0.0, self.floors[index, self.states])

    def left(self, index: int, y: Array) -> Array:
        """`(rows, m)`: what each control's state has above its floor, or 1 for a control that has none."""
        return np.where(self.states < 0, 1.0, y[:, self.states] - self.at(index))


def state_floors(task: Task, paths: Paths) -> StateFloors:
    (steps, _, m), start = paths.controls.shape, paths.states[0, 0]
    found = StateFloors(np.full(m, -1), np.full((steps, len(start)), -np.inf))
    for state in np.flatnonzero((start > 0) & task.visible).tolist():
        with contextlib.suppress(Exception):  # a model may refuse such states, and then we know nothing
            ends = [name for name in ("terminal", "running", "drift") if _ends_at_zero(task, paths, state, name)]
            floor = _floor(task, paths, state) if ends else None
            if floor is None or floor[0] >= start[state] or (ends != ["terminal"] and floor.any()):
                continue
            if (spending := (found.states < 0) & _spends(task, start, state, floor[0])).any():
                found.states[spending], found.floors[:, state] = state, floor
    return found


def unguarded_poles(task: Task, paths: Paths) -> Array:
    """`(n,)`: the states that can run out, where the terminal cost is infinite at zero, and yet has values below."""
    found, start = np.zeros(paths.states.shape[2], dtype=bool), paths.states[0, 0]
    for state in set(state_floors(task, paths).states.tolist()) - {-1}:
        y = np.tile(start, (2, 1))
        y[:, state] *= 0, -1
        with contextlib.suppress(Exception):
            at_zero, below = task.term("terminal", len(paths.controls), y, control_nearest_zero(task))[:, 0]
            found[state] = at_zero == np.inf and np.isfinite(below)
    return found


def _ends_at_zero(task: Task, paths: Paths, state: int, term: str) -> bool:
    """Whether the term has a pole there, if only a guarded one, or is undefined below."""
    y = np.tile(paths.states[0, 0], (len(_TOWARDS_ZERO), 1))
    y[:, state] *= _TOWARDS_ZERO
    values = task.term(term, len(paths.controls), y, paths.controls[0, 0])
    earlier, later, _ = np.diff(values, axis=0)
    return bool(((np.abs(later) > np.abs(earlier)) & (later * earlier > 0)).any() or not np.isfinite(values).all())


def _floor(task: Task, paths: Paths, state: int) -> Array | None:
    """`(steps,)`: zero, but for an income or a fixed expense. `None` if it depends on the noise or the other states."""
    idle, size, floor = control_nearest_zero(task), paths.states[0, 0, state], [0.0]
    for index in reversed(range(len(paths.controls))):
        y, level = paths.states[index, :_WITNESSES].copy(), floor[-1]
        for _ in range(_CORRECTIONS):
            y[:, state] = level
            overshoots = task.step(index, y, idle, paths.increments[index, :_WITNESSES])[0][:, state] - floor[-1]
            if not np.abs(overshoots).max() > _EXACT * size:
                break
            level -= overshoots.mean()
        if not np.ptp(overshoots) < _STILL * size / len(paths.controls):
            return None
        floor.append(level)
    return np.array(floor[:0:-1]) * (np.abs(floor).max() > _STILL * size)


def _spends(task: Task, start: Array, state: int, floor: float) -> Array:
    """`(m,)`: the controls that lower or shake the state even on its floor."""
    size, horizon = task.sizes[1], task.times[-1]
    u = control_nearest_zero(task) + np.vstack([0 * size, np.diag(size), -np.diag(size)])
    y = np.tile(np.where(np.arange(len(start)) == state, floor, start), (len(u), 1))
    drift, shake = (task.term(name, 0, y, u)[:, state].reshape(len(u), -1) for name in ("drift", "diffusion"))
    harm = np.maximum((drift[0] - drift)[:, 0] * horizon, np.abs(shake).max(axis=1) * horizon**0.5)
    return (harm[1:] > _STILL * start[state]).reshape(2, -1).any(axis=0)


def control_nearest_zero(task: Task) -> Array:
    return np.zeros(len(task.sizes[1])).clip(*task.control_bounds)


def singular_bounds(task: Task, paths: Paths) -> Array:
    """`(m,)`: the bound, or zero, towards which a control grows ever dearer at an ever steeper rate. NaN for none."""
    middle, found = len(paths.controls) // 2, np.full(paths.controls.shape[2], np.nan)
    y, usual = paths.states[0, :1], np.median(np.nan_to_num(paths.controls[:, 0]), axis=0)
    for edge in (control_nearest_zero(task), *task.control_bounds):
        for at in np.flatnonzero(np.isnan(found) & np.isfinite(edge) & (edge != usual)).tolist():
            u = np.tile(usual, (len(_NEAR_EDGE), 1))
            u[:, at] = edge[at] + _NEAR_EDGE * (usual - edge)[at]
            with contextlib.suppress(Exception):
                cost = task.term("running", middle, y.repeat(len(u), axis=0), u)[:, 0]
                near, far = (cost[::2] - cost[1::2] - _ROUNDING * np.abs(cost[::2])) / _NEAR_EDGE[::2]
                if near > _STEEPER * far > 0:
                    found[at] = edge[at]
    return found
