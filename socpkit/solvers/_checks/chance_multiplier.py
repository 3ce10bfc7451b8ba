"""Check whether the multiplier of a chance constraint can be trusted, when the control is a policy.

The best policy under a bound on a chance rescues the paths that are cheap to rescue, and gives the others up. A search
by gradients may instead steer nearly all paths to just inside the limit. That is a local optimum, and its multiplier
can be many times too small. Where it does give paths up, it leaves a gap beside a cluster, and the density at the
limit is ill defined. The multiplier rests on that density.

In both cases the density at the limit is far from what it would be without feedback. So we compare the policy with the
schedule of its mean controls, and add a caveat if the two densities differ much. Solvers meet a chance as a quantile,
and the slope of a quantile in its level is 1 over the density there.
"""

import numpy as np
from scipy import special

from socpkit._controls.rules import Schedule
from socpkit._core.types import Array
from socpkit.measures._chance_quantile import ChanceQuantile
from socpkit.measures._ranks import quantile_slope
from socpkit.solvers._checks.base import Accept, Check, CheckResult, FinishedRun
from socpkit.solvers._runs.outcome import Reason

_SUSPECT_RATIO = 3  # of the two densities, from which the multiplier may be off by over a quarter
_NORMAL_RATIO = 1.3  # to the density of a normal law: sampling alone does not reach this
_PATHS = 8192  # enough to estimate a density at a level of 1%


class ChanceMultiplierReason(Reason):
    """Why the multiplier of a chance is in doubt."""

    PATHS_CLUSTER_AT_LIMIT = (
        "The policy heaps paths up at the limit of {name!r}, so its multiplier is only a rough guide, and may be "
        "several times off. A policy that gives up other paths may also cost less. Bound a CVaR for a sound price."
    )


class ChanceMultiplierCheck(Check):
    """Adds a caveat on the active chance constraint whose density the policy has changed most."""

    def examine(self, run: FinishedRun) -> CheckResult:
        sample = run.sample
        policy = run.answer.control
        if sample.model.stated is None or isinstance(policy, Schedule) or sample.noiseless:
            return Accept()
        is_chance = np.array(sample.per_output(sample.model.is_restated))[1:]
        active_outputs = 1 + np.flatnonzero(is_chance & (run.answer.all_multipliers != 0))  # the cost is output 0
        if len(active_outputs) == 0:
            return Accept()

        thinned = sample.thinned(_PATHS)
        try:
            mean_controls = thinned.paths(policy).controls.mean(axis=1)
            open_loop = thinned.outcomes(Schedule(thinned.clock, mean_controls))
        except Exception:  # the schedule is our own, and the model may refuse it
            return Accept()
        closed_loop = thinned.outcomes(policy)
        saves_cost = bool(closed_loop.values[0] < open_loop.values[0])

        ratios = []
        for output in active_outputs.tolist():
            quantile = sample.measures[output]
            assert isinstance(quantile, ChanceQuantile)
            ratio = _density_ratio(closed_loop.finite(output), open_loop.finite(output), quantile.level, saves_cost)
            ratios.append(ratio)
        if max(ratios) <= _SUSPECT_RATIO:
            return Accept()

        stated = sample.model.stated
        names = sample.per_output(["cost", *stated.constraints.names, *stated.path.names])
        name = names[active_outputs[np.argmax(ratios)]]
        return Accept(ChanceMultiplierReason.PATHS_CLUSTER_AT_LIMIT.found(name=name))


def _density_ratio(closed_loop: Array, open_loop: Array, level: float, saves_cost: bool) -> float:
    """Return the ratio, of at least 1, between the densities of two samples at their quantiles of that level."""
    slope = quantile_slope(np.sort(closed_loop), level)
    normal_slope = closed_loop.std() * np.sqrt(2 * np.pi) * np.exp(special.ndtri(level) ** 2 / 2)
    # Feedback that is there to save cost may narrow the outcomes too, but it leaves their shape.
    if saves_cost and _larger_over_smaller(slope, normal_slope) <= _NORMAL_RATIO:
        return 1.0
    return _larger_over_smaller(slope, quantile_slope(np.sort(open_loop), level))


def _larger_over_smaller(one: float, other: float) -> float:
    return float(np.nan_to_num(np.divide(max(one, other), min(one, other))))
