"""List all the values that a real state can reach, if discrete controls and finite shocks alone move it.

The weight in a knapsack is such a state. Its value jumps wherever one more item just fits, so no interpolation is
right, and two grids can agree on a wrong answer. With a node on every value that a path can reach, none is needed.
"""

import itertools

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._engines.stages.quadrature import rule_size, shock_rule
from socpkit.solvers._dynamic_programming.structure import StateRoles
from socpkit.solvers._dynamic_programming.sweep import start_is_finite, start_rule

_MOST_MOVES = 2**22  # that are tried at one stage
_MOST_CLOSING_STAGES = 500  # within which an endless problem must have reached all its values


def moves_in_jumps(feasible: FeasibleSet, structure: StateRoles, state: int) -> bool:
    """Return whether a state's next value reads nothing real but the state itself."""
    dependence = feasible.dependence
    other_real_states = ~feasible.stages.limits.states.is_discrete
    other_real_states[state] = False
    return not (
        dependence.on_states[state, other_real_states].any()
        or dependence.on_controls[state, feasible.real_controls].any()
        or structure.diffuses[state]
    )


def reachable_values(feasible: FeasibleSet, state: int, most: int) -> Array | None:
    """Return in order the values that such a state can reach, or None if there are over `most`."""
    stages = feasible.stages
    if not start_is_finite(feasible):
        return None
    space = stages.limits.states
    tolerance = feasible.tolerance[state]
    columns = tuple(np.flatnonzero(feasible.dependence.on_shocks[state]).tolist())
    others = _other_states(feasible, state)
    choices = feasible.discrete_choices

    current = _distinct(start_rule(feasible).values[:, state], tolerance)
    seen = current
    is_endless = stages.model.settings.endless
    idle_stages = 0  # that have added no value
    for index in stages.survey(_MOST_CLOSING_STAGES):
        shock = stages.shock(index)
        moves = len(current) * others.shape[1] * choices.shape[1] * rule_size(shock, columns, 0, exact=True)
        if len(seen) > most or moves > _MOST_MOVES:
            return None
        states = np.tile(others, len(current)).repeat(choices.shape[1], axis=1)
        states[state] = current.repeat(others.shape[1] * choices.shape[1])
        controls = stages.limits.controls.nearest(np.tile(choices, len(current) * others.shape[1]))
        if np.count_nonzero(~space.is_discrete) == 1:  # Otherwise the bounds may be wider at other real states.
            is_allowed = feasible.within_bounds(controls, *stages.control_bounds(index, states))
            states = states[:, is_allowed]
            controls = controls[:, is_allowed]

        has_varying_chances = stages.has_varying_probabilities and shock.rows is not None
        shocks = shock.rows if has_varying_chances else shock_rule(shock, columns, 0, exact=True).values
        moved = stages.step(index, states, controls, np.asarray(shocks)[..., None]).next_states[:, state].ravel()
        inside = moved.clip(space.lower[state], space.upper[state])
        current = _distinct(inside[np.abs(inside - moved) <= tolerance], tolerance)
        if len(current) == 0:
            break
        known = len(seen)
        seen = _distinct(np.concatenate([seen, current]), tolerance)
        if is_endless:  # The set must be closed under every stage of the period.
            current = seen
            idle_stages = idle_stages + 1 if len(seen) == known else 0
            if idle_stages == stages.distinct:
                break
    else:
        if is_endless:
            return None
    return seen if len(seen) <= most else None


def _other_states(feasible: FeasibleSet, state: int) -> Array:
    """Return the combinations `(n, count)` of the discrete states that can matter. The others stay at their starts."""
    stages = feasible.stages
    choices = []
    for other, members in enumerate(stages.limits.states.members):
        matters = feasible.dependence.on_states[state, other] or stages.limits.bounds_read_state
        choices.append(members if matters and members is not None else [stages.model.settings.initial_state[other]])
    return np.array(list(itertools.product(*choices))).T


def _distinct(values: Array, tolerance: float) -> Array:
    ordered = np.unique(values)
    return ordered[np.diff(ordered, prepend=-np.inf) > tolerance]
