"""Find the edges of a model's domain: states that must not run out, and controls that must not reach zero or a bound.

Wealth under power utility is the usual example. The cost has a pole at zero wealth, and another at zero consumption. A
fitted policy that ignores those edges ruins some fresh path, so the solvers for policies ask here where they lie. The
edges are found by evaluating the model's terms near them. There are n states and m controls.
"""

import contextlib
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Paths, Task


class DomainTuning(NamedTuple):
    """Where the edges are probed.

    Attributes
    ----------
    towards_zero : tuple of float
        Four shares of a state's starting value, at which a term shows a pole or is undefined.
    negligible_move : float
        A move over the whole horizon by less than this share of a state's starting value counts as none.
    floor_tolerance : float
        The share of the starting value to which a floor is found.
    floor_paths : int
        The number of paths that must agree on a floor.
    floor_iterations : int
        The most corrections of a floor at each step. Each gains about as many digits as the step is short.
    near_edge : tuple of float
        Two pairs of shares of the way from an edge to the usual control. Each pair gives a slope of the cost.
    steeper : float
        The ratio of those slopes that shows a singularity. A smooth cost has the same slope at both.
    cost_rounding : float
        The relative rounding in a difference of the running cost.
    """

    towards_zero: tuple[float, ...] = (1 / 4, 1 / 16, 0, -1e-3)
    negligible_move: float = 1e-3
    floor_tolerance: float = 1e-9
    floor_paths: int = 4
    floor_iterations: int = 8
    near_edge: tuple[float, ...] = (1e-6, 2e-6, 1e-3, 2e-3)
    steeper: float = 1.5
    cost_rounding: float = 1e-14


TUNING = DomainTuning()


@attrs.frozen(eq=False)
class StateFloors:
    """The states that can run out for good, and the controls that use them up.

    A state's *floor* is the level from which, left alone, it just reaches zero at the horizon. That is zero, unless
    there is an income or a fixed expense. The controls must shrink along with what is left above the floor.

    Attributes
    ----------
    states : ndarray of int, shape (m,)
        For each control, the index of the state that it uses up, or -1.
    floors : ndarray, shape (steps, n)
        The floor of each state at each step. It is minus infinity for a state that cannot run out.
    """

    states: Array
    floors: Array

    def at(self, index: int) -> Array:
        """Return the floor of each control's state at one step.

        Parameters
        ----------
        index : int
            The step, counted from 0.

        Returns
        -------
        ndarray, shape (m,)
            It is 0 for a control that uses up no state.
        """
        return np.where(self.states < 0, 0.0, self.floors[index, self.states])

    def above_floor(self, index: int, y: Array) -> Array:
        """Return what each control's state has left above its floor.

        Parameters
        ----------
        index : int
            The step, counted from 0.
        y : ndarray, shape (rows, n)
            The states.

        Returns
        -------
        ndarray, shape (rows, m)
            It is 1 for a control that uses up no state.
        """
        return np.where(self.states < 0, 1.0, y[:, self.states] - self.at(index))


def control_nearest_zero(task: Task) -> Array:
    """Return the control within the bounds that is nearest to doing nothing.

    Parameters
    ----------
    task : Task
        The solver's task.

    Returns
    -------
    ndarray, shape (m,)
    """
    return np.zeros(len(task.sizes[1])).clip(*task.control_bounds)


def state_floors(task: Task, paths: Paths) -> StateFloors:
    """Find the states that start positive, at whose zero the model ends, and that some control uses up.

    Wealth under a logarithmic utility is the usual example.

    Parameters
    ----------
    task : Task
        The solver's task.
    paths : Paths
        A few paths from `Task.simulate`.

    Returns
    -------
    StateFloors
    """
    steps, _, m = paths.controls.shape
    start = paths.states[0, 0]
    state_of_control = np.full(m, -1)
    floors = np.full((steps, len(start)), -np.inf)
    for state in np.flatnonzero((start > 0) & task.visible).tolist():
        with contextlib.suppress(Exception):  # a model may refuse such states, and then we know nothing
            floor = _usable_floor(task, paths, state)
            if floor is None:
                continue
            spending = (state_of_control < 0) & _controls_that_spend(task, start, state, floor[0])
            if spending.any():
                state_of_control[spending] = state
                floors[:, state] = floor
    return StateFloors(state_of_control, floors)


def _usable_floor(task: Task, paths: Paths, state: int) -> Array | None:
    """Return the state's floor `(steps,)`, or None if the model goes on past zero or no floor can protect it."""
    ending_terms = [name for name in ("terminal", "running", "drift") if _ends_at_zero(task, paths, state, name)]
    if not ending_terms:
        return None
    floor = _floor(task, paths, state)
    if floor is None or floor[0] >= paths.states[0, 0, state]:
        return None
    # A floor other than zero aims at the horizon alone, and so does not protect a term that is read on the way.
    if ending_terms != ["terminal"] and floor.any():
        return None
    return floor


def _ends_at_zero(task: Task, paths: Paths, state: int, term: str) -> bool:
    """Return whether the term has a pole where the state is zero, even a capped one, or is undefined below."""
    y = np.tile(paths.states[0, 0], (len(TUNING.towards_zero), 1))
    y[:, state] *= TUNING.towards_zero
    values = task.term(term, len(paths.controls), y, paths.controls[0, 0])
    far_change, near_change, _ = np.diff(values, axis=0)
    accelerates = (np.abs(near_change) > np.abs(far_change)) & (near_change * far_change > 0)
    return bool(accelerates.any() or not np.isfinite(values).all())


def _floor(task: Task, paths: Paths, state: int) -> Array | None:
    """Return the floor `(steps,)`, or None if it depends on the noise or on the other states.

    Going back from zero at the horizon, each level is corrected until an idle step leads from it to the next.
    """
    steps = len(paths.controls)
    idle = control_nearest_zero(task)
    size = paths.states[0, 0, state]
    levels = np.zeros(steps + 1)
    for index in reversed(range(steps)):
        y = paths.states[index, : TUNING.floor_paths].copy()
        increments = paths.increments[index, : TUNING.floor_paths]
        levels[index] = levels[index + 1]
        for _ in range(TUNING.floor_iterations):
            y[:, state] = levels[index]
            next_states, _ = task.step(index, y, idle, increments)
            overshoots = next_states[:, state] - levels[index + 1]
            if not np.abs(overshoots).max() > TUNING.floor_tolerance * size:
                break
            levels[index] -= overshoots.mean()
        if not np.ptp(overshoots) < TUNING.negligible_move * size / steps:
            return None
    if np.abs(levels).max() > TUNING.negligible_move * size:
        return levels[:-1]
    return np.zeros(steps)


def _controls_that_spend(task: Task, start: Array, state: int, floor: float) -> Array:
    """Return which controls `(m,)` lower the state, or add noise to it, even when it is on its floor."""
    sizes = task.sizes[1]
    horizon = task.times[-1]
    u = control_nearest_zero(task) + np.vstack([np.zeros(len(sizes)), np.diag(sizes), -np.diag(sizes)])
    y = np.tile(start, (len(u), 1))
    y[:, state] = floor
    drift = task.term("drift", 0, y, u)[:, state]
    diffusion = task.term("diffusion", 0, y, u)[:, state].reshape(len(u), -1)
    loss = np.maximum((drift[0] - drift) * horizon, np.abs(diffusion).max(axis=1) * horizon**0.5)
    spends_up_or_down = loss[1:] > TUNING.negligible_move * start[state]
    return spends_up_or_down.reshape(2, -1).any(axis=0)


def unguarded_poles(task: Task, paths: Paths) -> Array:
    """Return which states `(n,)` can run out, with a terminal cost that is infinite at zero and yet finite below.

    The utility -1 / y is such a cost. A path that steps over its pole would be rewarded for its ruin.
    """
    start = paths.states[0, 0]
    unguarded = np.zeros(len(start), dtype=bool)
    for state in set(state_floors(task, paths).states.tolist()) - {-1}:
        y = np.tile(start, (2, 1))
        y[:, state] *= [0, -1]
        with contextlib.suppress(Exception):  # a model that refuses these states guards its own pole
            at_zero, below_zero = task.term("terminal", len(paths.controls), y, control_nearest_zero(task))[:, 0]
            unguarded[state] = at_zero == np.inf and np.isfinite(below_zero)
    return unguarded


def singular_bounds(task: Task, paths: Paths) -> Array:
    """Return, for each control, the bound or the zero towards which its cost rises ever more steeply.

    The result is `(m,)`, with NaN for a control that has no such edge.
    """
    usual = np.median(np.nan_to_num(paths.controls[:, 0]), axis=0)
    singular_edges = np.full(len(usual), np.nan)
    for edges in (control_nearest_zero(task), *task.control_bounds):
        candidates = np.isnan(singular_edges) & np.isfinite(edges) & (edges != usual)
        for control in np.flatnonzero(candidates).tolist():
            with contextlib.suppress(Exception):  # a model may refuse controls so near the edge
                if _steepens_towards(task, paths, usual, control, edges[control]):
                    singular_edges[control] = edges[control]
    return singular_edges


def _steepens_towards(task: Task, paths: Paths, usual: Array, control: int, edge: float) -> bool:
    """Return whether the running cost rises towards that edge of one control, and more steeply close to it."""
    shares = np.array(TUNING.near_edge)
    u = np.tile(usual, (len(shares), 1))
    u[:, control] = edge + shares * (usual[control] - edge)
    y = paths.states[0, :1].repeat(len(u), axis=0)
    cost = task.term("running", len(paths.controls) // 2, y, u)[:, 0]
    rises = cost[::2] - cost[1::2] - TUNING.cost_rounding * np.abs(cost[::2])
    near_slope, far_slope = rises / shares[::2]
    return bool(near_slope > TUNING.steeper * far_slope > 0)
