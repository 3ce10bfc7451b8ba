"""Where a solution's control can be trusted, and over what range each state is worth showing.

A value function knows the states of its own fit. A fitted policy has the `Region` of its paths. A schedule, and a
policy from the file of an earlier release, have only the quantiles of their fan chart. There are n states.
"""

import math
from typing import Any

import numpy as np

from socpkit._bellman.regressed import RegressedValues
from socpkit._core.errors import OptionError
from socpkit._core.types import Array

_BEYOND_QUANTILE = 1.2  # of the way from the median to a 5% quantile, which for a normal state makes 3.6 deviations
_SHOWN_BEYOND_QUANTILE = 0.6  # the same for a picture or a table, which makes 2.6
_ROUNDING = 1e-9  # of a state's greatest size


def covered_states(solution: Any, t: float, states: Array) -> Array:
    """Return whether the solution was fitted near each of the `states` `(rows, n)`."""
    t = solution._rule.checked_time(t)
    policy = solution._value_policy
    if policy is not None and solution.feedback:
        index = policy.stage_at(t, final_time=True)
        function = policy.values[index]
        covered = function.covers(states.T)
        if covered is not None:
            return np.asarray(covered & np.isfinite(function(states.T)))
    index = solution._rule.clock.step_at(t)
    if solution._region is not None:
        return np.asarray(solution._region.contains(index, states))
    lower, upper = _range_of_paths(solution, _BEYOND_QUANTILE)
    return np.asarray(((states >= lower[index]) & (states <= upper[index])).all(axis=1))


def _fan_states(solution: Any) -> Array:
    if solution._fan is None:
        raise OptionError("This solution kept none of its paths, as one in a callback does not. Use a finished one.")
    return np.asarray(solution._fan.states)


def _range_of_paths(solution: Any, beyond: float) -> tuple[Array, Array]:
    """Return the ends `(times, n)` of a range that reaches that far beyond the paths' outer quantiles."""
    quantiles = _fan_states(solution)
    low, median, high = (quantiles[..., column] for column in (0, 2, 4))
    rounding = _ROUNDING * np.abs(quantiles).max(axis=(0, 2))
    return low - beyond * (median - low) - rounding, high + beyond * (high - median) + rounding


def median_states(solution: Any, t: float) -> Array:
    """Return the median `(n,)` of each state over the paths, at one time."""
    quantiles = _fan_states(solution)
    clock = solution._rule.clock
    index = clock.step_at(solution._rule.checked_time(t))
    if solution._endless_policy is not None:  # The last period is nearest to the long run.
        index += max((len(quantiles) - 1 - index) // clock.steps, 0) * clock.steps
    return np.asarray(quantiles[min(index, len(quantiles) - 1), :, 2])


def shown_values(solution: Any, state: int, count: int) -> Array:
    """Return about that many values of one state: its members, or evenly spaced ones over where it may go."""
    lower, upper = (ends[:, state] for ends in _range_of_paths(solution, _SHOWN_BEYOND_QUANTILE))
    least = float(lower.min())
    greatest = float(upper.max())
    quantiles = _fan_states(solution)[:, state]
    if quantiles.min() >= 0:  # It may well be a quantity that cannot be negative.
        least = max(least, 0.0)

    policy = solution._value_policy
    if policy is not None:
        axes = [function.axes[state] for function in policy.values]
        if axes[0].is_discrete:
            members = axes[0].nodes
            stride = math.ceil(len(members) / (2 * count))
            return np.asarray(members[::stride])
        is_regressed = isinstance(policy.values[0], RegressedValues) and state in policy.values[0].regressed
        if not (is_regressed or state in policy.plan.exogenous or axes[0].log_scale):
            least = min(axis.nodes[0] for axis in axes)
            greatest = max(axis.nodes[-1] for axis in axes)
        least = max(least, min(axis.lower for axis in axes))
        greatest = min(greatest, max(axis.upper for axis in axes))

    if greatest - least <= 4 * _ROUNDING * np.abs(quantiles).max():  # The state never moves.
        half_width = abs(least) / 2 or 1.0
        return np.linspace(least - half_width, greatest + half_width, count)
    return np.linspace(least, greatest, count)
