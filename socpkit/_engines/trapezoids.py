"""The bias of the paper's time step, which takes Euler's rule for the state and trapezoids for the running terms."""

import numpy as np

from socpkit._controls.given import idle_schedule
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.steps import COARSE

_PATHS = 32
_MOST_BIAS = 0.1  # of what the control saves: a first-order method is off by a few percent on any problem
_LEAST_UNBIASED = 0.1  # of the cost: where Euler's own rule leaves less than this, the cost is nearly all error
_ROUNDING = 1e-12


def trapezoid_error(sample: SampledProblem, rule: Rule, multiplier: Array) -> str:
    """A sentence on the share of the control's saving that is due to the trapezoid rule, if that matters.

    Euler's step reads a flow at its start, and the trapezoid rule reads it at both ends. For a term in the state
    alone the differences cancel from step to step. So what counts is the part that a control of zero would not have,
    unless the whole difference makes up nearly all of the cost.
    """
    if not sample.discretisation.trapezoids:
        return ""
    few, model, weights = sample.thinned(_PATHS), sample.model, np.r_[1.0, multiplier]
    paths, stops = few.paths(rule), [span.stop for span in few.sde.time_steps]
    idle = idle_schedule(model, few.clock)

    def differences(controls: Array) -> Array:
        before, after = (
            model.running.along(stops, np.concatenate([states, controls], axis=2).transpose(2, 0, 1))
            for states in (paths.states[:-1], paths.states[1:])
        )
        return (after - before).mean(axis=2) @ few.clock.lengths / 2

    whole, cost = differences(paths.controls), paths.values[0]
    try:
        by_control = weights @ (whole - differences(np.broadcast_to(idle.values[:, None], paths.controls.shape)))
        saving = weights @ (few.means(idle) - paths.values)
    except Exception:  # a model may refuse a control of zero
        by_control = saving = np.nan
    if abs(by_control) > _MOST_BIAS * abs(saving) + _ROUNDING * np.abs(weights * paths.values).sum():
        size = f"{abs(by_control):.3g}, where the control saves {abs(saving):.3g} in all"
    elif abs(cost - whole[0]) < _LEAST_UNBIASED * abs(cost):
        size = f"{whole[0]:.3g}, of a cost of {cost:.3g}"
    else:
        return ""
    return (
        f"{COARSE}: the paper's method moves the state by Euler's rule but sums the running terms by the trapezoid "
        f"rule. That difference is worth {size}. Use more steps, or another solver."
    )
