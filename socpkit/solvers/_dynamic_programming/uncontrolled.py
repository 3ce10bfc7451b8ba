"""Simulate the states that no control reaches, with no policy at all.

Such a state is *uncontrolled*. It is also exogenous, unless it shares a shock with a state that a control does reach.
"""

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.stages.failures import raise_for_nan
from socpkit._engines.stages.feasible import FeasibleSet

_PROBED_PATHS = 512  # on which a state may show that it leaves its space


def idle_controls(feasible: FeasibleSet, rows: int) -> Array:
    """Return controls `(m, rows)` that the model can be called with, where their values do not matter."""
    stages = feasible.stages
    return stages.limits.controls.nearest(stages.model.neutral_control[:, None]).repeat(rows, axis=1)


def random_starts(feasible: FeasibleSet, rng: np.random.Generator, paths: int) -> Array:
    """Return initial states `(n, paths)`."""
    settings = feasible.stages.model.settings
    if settings.start_as_shock is None:
        return feasible.confined(0, settings.initial_state[:, None]).repeat(paths, axis=1)
    start = settings.start_as_shock.at(0)
    return feasible.confined(0, start.from_normals(rng.standard_normal((start.dim, paths))))


def uncontrolled_paths(feasible: FeasibleSet, uncontrolled: tuple[int, ...], starts: Array, normals: Array) -> Array:
    """Return those states `(steps + 1, uncontrolled, paths)` from `starts`, for as many steps as `normals` has.

    These paths never end, so a state that leaves its space is no fault of the model's, and is put back.
    """
    values = np.empty((len(normals) + 1, len(uncontrolled), starts.shape[1]))
    values[0] = starts[list(uncontrolled)]
    states = starts
    for index, stage_normals in enumerate(normals):
        states = feasible.stages.limits.states.nearest(_moved(feasible, index, uncontrolled, states, stage_normals))
        values[index + 1] = states[list(uncontrolled)]
    return values


def forces_an_end(feasible: FeasibleSet) -> Array:
    """Return for each state whether it is uncontrolled, and leaves its limits unless the path is ended first.

    An age with a limit is an example. It forbids going on, which only a grid over it can represent.
    """
    stages = feasible.stages
    is_uncontrolled = ~feasible.dependence.is_reached
    leaves = np.zeros(stages.model.n, dtype=bool)
    if not (stages.model.may_end and (feasible.is_enforced & is_uncontrolled).any()):
        return leaves
    rng = generator(0, Stream.PROBE)
    uncontrolled = tuple(np.flatnonzero(is_uncontrolled).tolist())
    states = random_starts(feasible, rng, _PROBED_PATHS)
    for index in range(stages.count):
        moved = _moved(feasible, index, uncontrolled, states, rng.standard_normal((stages.model.d, _PROBED_PATHS)))
        space = stages.limits.terminal if index + 1 == stages.count else stages.limits.states
        states = space.nearest(moved)
        leaves |= (np.abs(states - moved) > feasible.tolerance[:, None]).any(axis=1)
    return leaves & feasible.is_enforced & is_uncontrolled


def needs_grid(feasible: FeasibleSet) -> Array:
    """Return for each state whether a control reaches it, it forces an end, or it reads such a state."""
    dependence = feasible.dependence
    return dependence.with_dependents(dependence.is_reached | forces_an_end(feasible))


def _moved(feasible: FeasibleSet, index: int, uncontrolled: tuple[int, ...], states: Array, normals: Array) -> Array:
    return moved_by_shocks(feasible, index, uncontrolled, states, feasible.stages.shock(index).from_normals(normals))


def moved_by_shocks(
    feasible: FeasibleSet, index: int, uncontrolled: tuple[int, ...], states: Array, shocks: Array
) -> Array:
    """Return the `states` with the `uncontrolled` ones one stage on. One that would overflow stays."""
    stages = feasible.stages
    rows = list(uncontrolled)
    controls = idle_controls(feasible, states.shape[1])
    reached = stages.step(index, states, controls, shocks[None]).next_states[0, rows]
    if np.isnan(reached).any():
        raise_for_nan(feasible, index, states, controls, shocks)
    moved = states.copy()
    moved[rows] = np.where(np.isfinite(reached), reached, states[rows])
    return moved
