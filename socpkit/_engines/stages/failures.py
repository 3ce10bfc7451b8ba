"""Name the method of a problem that gives NaN at some stage."""

import attrs
import numpy as np

from socpkit._core.errors import NumericalError
from socpkit._core.types import Array
from socpkit._engines.stages.feasible import FeasibleSet


def raise_for_nan(
    feasible: FeasibleSet, index: int, states: Array, controls: Array, shocks: Array, anywhere: bool = False
) -> None:
    """Raise a `NumericalError` that names the method, if one gives NaN for a choice that keeps the limits.

    Unless `anywhere` is set, a real state or control on its limit is excused, since 0 log 0 and the like occur there.
    """
    stages = feasible.stages
    limits = stages.limits
    result = stages.step(index, states, controls, shocks[None])
    moved = result.next_states[0]
    is_suspect = np.isnan(moved).any(axis=0) | np.isnan(result.terms[0]).any(axis=0)
    is_suspect &= ~(np.abs(limits.states.nearest(moved) - moved) > feasible.tolerance[:, None]).any(axis=0)
    lower, upper = stages.control_bounds(index, states)
    is_suspect &= feasible.within_bounds(controls, lower, upper)
    if not anywhere:
        on_limit = (states == limits.states.lower[:, None]) | (states == limits.states.upper[:, None])
        on_bound = (controls == lower) | (controls == upper)
        is_suspect &= ~on_limit[~limits.states.is_discrete].any(axis=0) & ~on_bound[feasible.real_controls].any(axis=0)
    if not is_suspect.any():
        return

    row = [int(is_suspect.argmax())]
    point = np.vstack([states[:, row], controls[:, row]])
    model = stages.model
    methods = model.methods if model.stages is None else model.stages.methods
    for method in methods.values():
        x = point if method.sizes is None else np.vstack([point, shocks.take(row, axis=1, mode="clip")])
        x = x.repeat(2, axis=1)  # A method that squeezes its arrays would fail on one path.
        if not method.terminal and np.isnan(method(stages.time(index), x)).any():
            attrs.evolve(method, strict=True)(stages.time(index), x)
    raise NumericalError(
        f"The step from {stages.describe(index, states[:, row[0]])} gives NaN. Guard the model beyond its domain, as "
        f"in np.sqrt(np.maximum(y, 0))."
    )
