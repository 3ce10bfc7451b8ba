"""The bias of the time step in Wang and Liu's paper, whose method the gradient projection solver follows.

That step moves the state by Euler's rule, which reads the drift at the step's start. But it sums the running cost and
constraints by the trapezoid rule, which reads them at both ends. Where a running term holds a flow that also moves the
state, as a store's purchases do, the two rules book different amounts, and a solver can exploit the difference.

For a term in the state alone, the differences cancel from step to step. So what counts is the part that an idle control
would not have, unless the whole difference makes up nearly all of the cost. `evaluate` and the checks of a solve both
ask `trapezoid_bias_message` whether it matters.
"""

from typing import NamedTuple

import numpy as np

from socpkit._controls.given import idle_schedule
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.steps import STEPS_TOO_LONG


class TrapezoidsTuning(NamedTuple):
    """The thresholds from which the bias is reported.

    Attributes
    ----------
    paths : int
        The paths on which it is measured. A bias that matters shows on a few.
    tolerated_bias : float
        A share of what the control saves. A first-order method is off by a few percent on any problem.
    least_unbiased_share : float
        If Euler's own rule leaves less than this share of the cost, the cost is nearly all error.
    value_rounding : float
        A bias below this share of the values is rounding, even if the control saves nothing.
    """

    paths: int = 32
    tolerated_bias: float = 0.1
    least_unbiased_share: float = 0.1
    value_rounding: float = 1e-12


TUNING = TrapezoidsTuning()


def trapezoid_bias_message(sample: SampledProblem, rule: Rule, multiplier: Array) -> str:
    """Return a message on the bias under this control if it matters, and otherwise an empty string.

    The bias is measured in the Lagrangian, with the `multiplier` `(k,)` on the constraints.
    """
    if not sample.discretisation.trapezoids:
        return ""
    few = sample.thinned(TUNING.paths)
    weights = np.append(1.0, multiplier)
    paths = few.paths(rule)
    cost = paths.values[0]
    bias = _trapezoids_less_euler(few, paths, paths.controls)

    idle = idle_schedule(sample.model, few.clock)
    try:
        idle_controls = np.broadcast_to(idle.values[:, None], paths.controls.shape)
        bias_of_control = weights @ (bias - _trapezoids_less_euler(few, paths, idle_controls))
        saving = weights @ (few.means(idle) - paths.values)
    except Exception:  # a model may refuse a control of zero
        bias_of_control = np.nan
        saving = np.nan

    rounding = TUNING.value_rounding * np.abs(weights * paths.values).sum()
    if abs(bias_of_control) > TUNING.tolerated_bias * abs(saving) + rounding:
        size = f"{abs(bias_of_control):.3g}, where the control saves {abs(saving):.3g} in all"
    elif abs(cost - bias[0]) < TUNING.least_unbiased_share * abs(cost):
        size = f"{bias[0]:.3g}, of a cost of {cost:.3g}"
    else:
        return ""
    return (
        f"{STEPS_TOO_LONG}: the paper's method moves the state by Euler's rule but sums the running terms by the "
        f"trapezoid rule. That difference is worth {size}. Use more steps, or another solver."
    )


def _trapezoids_less_euler(sample: SampledProblem, paths: Paths, controls: Array) -> Array:
    """Return the difference `(1 + k,)` between the two rules, at the paths' states and `controls` `(steps, paths, m)`.

    Both ends of a step are read at the same time, so that only the move of the states counts.
    """
    times = [time_step.stop for time_step in sample.sde.time_steps]

    def running_terms(states: Array) -> Array:
        points = np.concatenate([states, controls], axis=2).transpose(2, 0, 1)
        return sample.model.running.along(times, points)

    at_starts = running_terms(paths.states[:-1])
    at_ends = running_terms(paths.states[1:])
    return (at_ends - at_starts).mean(axis=2) @ sample.clock.lengths / 2
