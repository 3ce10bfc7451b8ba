"""Explain why a problem has no policy of finite cost, by a time and a state.

An infinite value at the start says only that every policy meets a dead end on some path. So we follow one such path:
at each stage take a control that is not forbidden in itself, and a shock that leads to an infinite value again. Where
no such control is left, that state is the dead end.

`has_pole` tells the dead end of a logarithm, which a policy can always avoid, and which the grid must leave out.
"""

import numpy as np

from socpkit._bellman.lookahead import Candidates
from socpkit._bellman.policy import ValuePolicy
from socpkit._core.errors import InfeasibleError, SolveError
from socpkit._core.types import Array
from socpkit._engines.stages.failures import raise_for_nan
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._engines.stages.quadrature import FIRST_EVEN_LEVEL, rule_size, shock_rule

_MOST_SHOCKS = 10_000  # that are tried at each stage
_LONGEST_WALK = 500  # stages of an endless problem, in search of a dead end
_BESIDE_POLE = 1e-9  # of a state's range


def dead_end_error(policy: ValuePolicy, start: Array) -> SolveError:
    """Return the error for a `start` `(n,)` whose value is infinite."""
    feasible = policy.feasible
    stages = feasible.stages
    state = start
    for index in stages.survey(_LONGEST_WALK):
        lower, upper = (ends[index] for ends in feasible.viable)
        controls = some_controls(feasible, index, state)
        if controls.shape[1] == 0 or (np.abs(state.clip(lower, upper) - state) > feasible.tolerance).any():
            return feasible.no_control_error(index, state)

        states = np.repeat(state[:, None], controls.shape[1], axis=1)
        shocks = _some_shocks(feasible, index)
        result = stages.step(index, states, controls, shocks[..., None])
        reached = result.next_states.swapaxes(0, 1)
        chances = stages.probabilities(index, states, controls)
        can_occur = np.ones(reached.shape[1:], dtype=bool) if chances is None else chances > 0
        goes_on = can_occur if result.ends is None else can_occur & ~result.ends

        space = stages.limits.terminal if index + 1 == stages.count else stages.limits.states
        misses = np.abs(space.nearest(reached) - reached) > feasible.tolerance[:, None, None]
        leaves = misses[feasible.is_enforced].any(axis=0) & goes_on
        is_undefined = ~(np.isfinite(result.terms).all(axis=1) & np.isfinite(reached).all(axis=0)) & can_occur
        is_open = ~(leaves | is_undefined).any(axis=0)
        if not is_open.any():
            for shock in shocks[is_undefined.any(axis=1)][:1]:
                raise_for_nan(feasible, index, states, controls, shock[:, None], anywhere=True)
            return _with_example(feasible, index, state, controls, reached, leaves)

        control = int(is_open.argmax())
        successors = reached[:, goes_on[:, control], control]
        if successors.size == 0:
            break
        state = successors[:, policy.values[index + 1](successors).argmax()]

    _raise_for_terminal_nan(feasible, state)
    return InfeasibleError(
        f"Every policy has an infinite cost on some path, such as one that comes to {stages.describe(index + 1, state)}"
        f". Widen terminal_space or the bounds of the controls, or replace an infinite cost by a penalty."
    )


def has_pole(feasible: FeasibleSet, state: int, end: float, width: float) -> bool:
    """Return whether the cost is infinite with a state at its lower `end` and finite just above, as a logarithm is."""
    stages = feasible.stages
    index = stages.count // 2
    finite_stage = []
    finite_terminal = []
    for value in (end, end + _BESIDE_POLE * width):
        point = stages.model.settings.initial_state.copy()
        point[state] = value
        costs = stage_costs_at(feasible, index, point)
        finite_stage.append(bool(np.isfinite(costs).any()))
        finite_terminal.append(bool(np.isfinite(stages.terminal(np.column_stack([point, point]))[0, 0])))
    return [False, True] in (finite_stage, finite_terminal)


def stage_costs_at(feasible: FeasibleSet, index: int, point: Array) -> Array:
    """Return the stage's cost at one state `(n,)` under each of `some_controls`, for the median shock."""
    stages = feasible.stages
    controls = some_controls(feasible, index, point)
    states = np.repeat(point[:, None], controls.shape[1], axis=1)
    return stages.step(index, states, controls, stages.shock(index).median[None, :, None]).terms[0, 0]


def _raise_for_terminal_nan(feasible: FeasibleSet, state: Array) -> None:
    model = feasible.stages.model
    x = model.point(np.array([state, state]), model.neutral_control)
    if np.isnan(model.terminal(model.settings.horizon, x)).any():
        model.strict().terminal(model.settings.horizon, x)


def some_controls(feasible: FeasibleSet, index: int, state: Array) -> Array:
    """Return each discrete choice that keeps its bounds, with each real control at its ends and its middle."""
    candidates = Candidates.of(feasible, index, state[:, None])
    if not feasible.real_controls or candidates.controls.size == 0:
        return candidates.controls
    trials = []
    for share in (0.5, 0.0, 1.0):
        controls = candidates.controls.copy()
        for control in feasible.real_controls:
            lower, upper = feasible.interval(index, candidates.points, controls, control, candidates.bounds)
            between = (1 - share) * lower + share * upper
            controls[control] = np.where(np.isfinite(between), between, np.clip(2 * share - 1, lower, upper))
        trials.append(controls)
    return np.hstack(trials)


def _some_shocks(feasible: FeasibleSet, index: int) -> Array:
    """Return shocks `(count, d)` from all over the distribution."""
    shock = feasible.stages.shock(index)
    if feasible.stages.has_varying_probabilities and shock.rows is not None:
        return shock.rows
    columns = tuple(range(shock.width))
    level = FIRST_EVEN_LEVEL if rule_size(shock, columns, FIRST_EVEN_LEVEL, exact=True) <= _MOST_SHOCKS else 0
    return shock_rule(shock, columns, level, exact=True).values


def _with_example(
    feasible: FeasibleSet, index: int, state: Array, controls: Array, reached: Array, leaves: Array
) -> InfeasibleError:
    """Return the error for a state with no control, and say where one of the controls would lead."""
    error = feasible.no_control_error(index, state)
    if not leaves.any():
        return error
    shock, control = np.argwhere(leaves)[0]
    destination = feasible.stages.describe(index + 1, reached[:, shock, control])
    return InfeasibleError(f"{error} For example, u = {controls[:, control].tolist()} can lead to {destination}.")
