"""A solution's control and value at many states, as the numbers behind `Solution.to_frame` and its maps.

Users name the states that should vary. Each other state is held at its median over the solve's paths at that time.
There are n states and m controls.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from socpkit._core.errors import InfeasibleError, OptionError
from socpkit._core.labels import labels_of
from socpkit._core.memory import require_memory
from socpkit._core.types import Array
from socpkit._results.coverage import median_states, shown_values
from socpkit._results.frames import data_frame, import_pandas, unused_name

_DEFAULT_VALUES = 11  # of each real state in a frame
_DEFAULT_VARIED_STATES = 2  # More would make the frame too long to read.
_FLOATS_PER_CELL = 4  # for the copies as a frame is put together


def index_of(name: Any, names: Sequence[str], argument: str, kind: str = "state") -> int:
    """Return the position of a state or a control that a user gave by its name or its index."""
    if isinstance(name, str) and name in names:
        return names.index(name)
    if isinstance(name, int | np.integer) and not isinstance(name, bool) and 0 <= name < len(names):
        return int(name)
    raise _unknown_name_error(name, names, argument, kind)


def _unknown_name_error(name: Any, names: Sequence[str], argument: str, kind: str) -> OptionError:
    return OptionError(f"{argument} has the unknown {kind} {name!r:.60}. Use one of {list(names)!s:.300}.")


def values_by_state(given: Any, names: Sequence[str], argument: str) -> dict[int, Array]:
    """Return a user's dict of numbers or lists with the states' indices as its keys, and flat arrays as its values."""
    if not isinstance(given, Mapping):
        raise OptionError(f"{argument} must be a dict by the states' names, as in {{{names[0]!r}: 1.0}}.")
    by_state = {}
    for name, values in given.items():
        try:
            array = np.array(values, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            array = np.zeros(0)
        if array.ndim != 1 or array.size == 0 or not np.isfinite(array).all():
            raise OptionError(f"{argument}[{name!r}] must be a finite number or a list of them, not {values!r:.60}.")
        by_state[index_of(name, names, argument)] = array
    return by_state


def states_on_grid(solution: Any, t: float, by_state: Mapping[int, Array]) -> Array:
    """Return all combinations `(rows, n)` of those values. The last entry of the dict changes fastest."""
    n = len(solution.state_names)
    mesh = np.meshgrid(*by_state.values(), indexing="ij")
    held = median_states(solution, t) if len(by_state) < n else np.zeros(n)
    states = np.tile(held, (mesh[0].size if mesh else 1, 1))
    for state, values in zip(by_state, mesh, strict=True):
        states[:, state] = values.ravel()
    return states


def controls_or_nan(solution: Any, t: float, states: Array) -> Array:
    """Return the controls `(rows, m)`, which are NaN at each state where none is allowed."""
    controls = np.full((len(states), len(solution.control_names)), np.nan)
    pending = [np.arange(len(states))]
    if solution.feedback and solution._value_policy is not None:  # This spares most of the search below.
        is_finite = np.isfinite(solution.value(t, states))
        pending = [np.flatnonzero(is_finite)]
    while pending:
        rows = pending.pop()
        try:
            controls[rows] = solution.policy(t, states[rows])
        except InfeasibleError:  # It names only one of the states at fault.
            if len(rows) > 1:
                pending += np.array_split(rows, 2)
    return controls


def solution_frame(solution: Any, t: Any, states: Any) -> Any:
    """Return the frame of `Solution.to_frame`."""
    if not solution.feedback and t is None and states is None:
        ends = (("t_start", solution.times[:-1]), ("t_end", solution.times[1:]))
        own_columns = [(unused_name(name, solution.control_names), times) for name, times in ends]
        return data_frame([*own_columns, *zip(solution.control_names, solution.control.T, strict=True)])

    import_pandas()  # If pandas is missing, this says so before any work is done.
    times = solution.times[:-1].tolist() if t is None else np.ravel(t).tolist()
    if not times:
        raise OptionError("t is empty. Give a time or a list of them, or leave it out for all the steps.")
    by_time = [_columns_at(solution, time, _states_to_tabulate(solution, time, states, len(times))) for time in times]
    columns = []
    for same_column in zip(*by_time, strict=True):
        names, parts = zip(*same_column, strict=True)
        columns.append((names[0], np.concatenate(parts)))
    return data_frame(columns)


def _states_to_tabulate(solution: Any, t: float, given: Any, times: int) -> Any:
    """Return the states `(rows, n)` of one of that many times, for the argument `states`."""
    names = solution.state_names
    if given is None:
        varied = range(min(len(names), _DEFAULT_VARIED_STATES))
        by_state = {state: shown_values(solution, state, _DEFAULT_VALUES) for state in varied}
    elif isinstance(given, Mapping):
        by_state = values_by_state(given, names, "states")
    else:
        labels = list(labels_of(given) or ())
        if labels and all(isinstance(label, str) and label not in names for label in labels):
            raise _unknown_name_error(labels[0], names, "states", "state")
        return solution._read_states(given)
    rows = times * np.prod([len(values) for values in by_state.values()], dtype=float)
    floats = _FLOATS_PER_CELL * rows * (2 * len(names) + len(solution.control_names))
    require_memory(floats, f"A frame of {rows:,.0f} rows", "Pass fewer times or states.")
    return states_on_grid(solution, t, by_state)


def _columns_at(solution: Any, t: float, states: Array) -> list[tuple[str, Array]]:
    names = solution.state_names
    columns = [
        (unused_name("t", (*names, *solution.control_names)), np.full(len(states), t)),
        *zip(names, states.T, strict=True),
        *zip(solution.control_names, controls_or_nan(solution, t, states).T, strict=True),
    ]
    if solution._value_policy is not None:
        columns.append(("value", solution.value(t, states)))
        marginal_names = (f"marginal_value_{name}" for name in names)
        columns += zip(marginal_names, solution.marginal_value(t, states).T, strict=True)
    return [*columns, ("covered", solution.covers(t, states))]
