"""Check that a value function from a file fits its solution, and holds numbers that its code can work with."""

from typing import Any, NamedTuple

import numpy as np

from socpkit._bellman.fitted import FittedValues
from socpkit._bellman.lookahead import LookaheadPlan
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.regressed import RegressedValues
from socpkit._bellman.table import Axis, ValueFunction, ValueTable
from socpkit._core.types import StateFunction
from socpkit._engines.sampled.discretisation import NO_SCHEME
from socpkit._engines.schemes import SCHEMES

_MOST_REAL_AXES = 8  # of a table. Its kernel doubles with each, and no grid of more fits in memory
_HIGHEST_LEVEL = 24  # of a rule or a search, each of which doubles the work


def check_sizes(policy: ValuePolicy, solution: Any) -> None:
    """Raise a `ValueError` unless the policy's shapes agree with each other and with the solution's."""
    n = len(solution.state_names)
    outputs = 1 + len(solution.constraint_names)
    plan = policy.plan
    fits = (
        policy.clock.steps == solution.steps
        and policy.weights.shape[1:] == (outputs,)
        and plan.control_scales.shape == (len(solution.control_names),)
        and all(each.centre.shape == each.radius.shape == plan.control_scales.shape for each in plan.tie_breaks)
        and all(0 <= state < n for state in plan.exogenous)
        and policy.scheme in (*SCHEMES, NO_SCHEME)
    )
    fits = fits and all(_has_sizes(function, n, outputs) for function in set(policy.values))
    for function in set(policy.continuations):
        if isinstance(function, RegressedValues):  # Only the control is chosen by it, so it has just the first output.
            inputs = len(function.gridded) + len(solution.control_names)
            fits = fits and _has_sizes(function, n, 1)
            fits = fits and (function.features is None or function.features.held.shape[1] == inputs)
        else:
            fits = fits and _has_sizes(function, n, outputs)
    needs_model = any(isinstance(function, RegressedValues) and function.features for function in policy.values)
    if needs_model or not fits or len({fit.inputs for fit in fits_in(policy)}) > 1:
        raise ValueError("the sizes in its value function disagree")


def _has_sizes(function: ValueFunction, n: int, outputs: int) -> bool:
    match function:
        case ValueTable():
            has_outputs = len(function.values) == outputs and _real_count(function.axes) <= _MOST_REAL_AXES
        case RegressedValues():
            has_outputs = len(function.functions) == outputs and _real_count(function.grid_axes) <= _MOST_REAL_AXES
        case FittedValues():
            has_outputs = function.outputs == outputs
        case _:
            has_outputs = False
    return has_outputs and len(function.axes) == n


def _real_count(axes: tuple[Axis, ...]) -> int:
    return sum(not axis.is_discrete for axis in axes)


class Fit(NamedTuple):
    """A function that an estimator has fitted, and the numbers of inputs and of outputs that it must have."""

    function: StateFunction
    inputs: int
    outputs: int


def fits_in(policy: ValuePolicy | None) -> list[Fit]:
    """Return all the fits in the value functions of a policy."""
    fits = []
    for values in () if policy is None else (*policy.values, *policy.continuations):
        if isinstance(values, FittedValues):
            fits.append(Fit(values.function, _real_count(values.axes), values.columns))
        elif isinstance(values, RegressedValues):
            fits += [Fit(function, len(values.regressed), len(values.is_forbidden)) for function in values.functions]
            if values.shock is not None:
                fits.append(Fit(values.shock.function, len(values.regressed), values.shock.outputs))
    return fits


def in_range(part: Any) -> bool:
    """Return whether the numbers in one part of a file are safe to use, if it is a part of a value function."""
    if isinstance(part, Axis):
        nodes = part.coordinate(part.nodes)
        return bool(np.isfinite(nodes).all() and (np.diff(nodes) > 0).all() and part.log_scale >= 0)
    if isinstance(part, LookaheadPlan):
        levels_are_valid = 0 <= part.shock_level <= _HIGHEST_LEVEL and 0 <= part.search_level <= _HIGHEST_LEVEL
        return levels_are_valid and bool((part.control_scales >= 0).all())
    return True
