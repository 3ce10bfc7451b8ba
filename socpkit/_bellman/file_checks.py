"""Check that a value function from a file fits its solution, and holds numbers that its code can work with."""

from typing import Any

import numpy as np

from socpkit._bellman.fitted import FittedValues
from socpkit._bellman.lookahead import LookaheadPlan
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.table import Axis, ValueTable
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
    for function in {*policy.values, *policy.continuations}:
        fits = fits and len(function.axes) == n
        if isinstance(function, ValueTable):
            real_axes = sum(not axis.is_discrete for axis in function.axes)
            fits = fits and len(function.values) == outputs and real_axes <= _MOST_REAL_AXES
        else:
            fits = fits and isinstance(function, FittedValues) and function.outputs == outputs
    if not fits:
        raise ValueError("the sizes in its value function disagree")


def fits_in(policy: ValuePolicy | None) -> list[FittedValues]:
    """Return the value functions of a policy that an estimator has fitted."""
    functions = () if policy is None else (*policy.values, *policy.continuations)
    return [function for function in functions if isinstance(function, FittedValues)]


def in_range(part: Any) -> bool:
    """Return whether the numbers in one part of a file are safe to use, if it is a part of a value function."""
    if isinstance(part, Axis):
        nodes = part.coordinate(part.nodes)
        return bool(np.isfinite(nodes).all() and (np.diff(nodes) > 0).all() and part.log_scale >= 0)
    if isinstance(part, LookaheadPlan):
        levels_are_valid = 0 <= part.shock_level <= _HIGHEST_LEVEL and 0 <= part.search_level <= _HIGHEST_LEVEL
        return levels_are_valid and bool((part.control_scales >= 0).all())
    return True
