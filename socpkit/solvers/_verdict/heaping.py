"""Whether the price of a chance can be trusted, where the control is a policy.

The best policy under a bound on a chance rescues the paths that are cheap to rescue, and gives the others up. A search
by gradients may instead steer nearly all paths to just inside the limit. That is a local optimum, and its multiplier
can be many times too small. Where it does give paths up, it leaves a gap beside a heap, and the density at the limit,
on which the multiplier rests, is ill defined. Either way, that density is far from what it would be without feedback.
"""

import numpy as np
from scipy import special

from socpkit._controls.rules import Schedule
from socpkit._core.types import Array
from socpkit._engines.base.sample import Sample
from socpkit.measures._ranks import steepness
from socpkit.solvers._task.task import Iterate

ROUGH_PRICE = "is only a rough guide"

_HEAPED = 3  # the ratio of the two densities, from which the multiplier may be off by over a quarter
_NO_BELL = 1.3  # the ratio to a normal law's density, which sampling alone does not reach
_PATHS = 8192


def _heaping(steered: Array, blind: Array, level: float, saves_cost: bool) -> float:
    """The ratio, either way up, of the densities at that quantile with feedback and without."""
    slope, blind_slope = (steepness(np.sort(outcomes), level) for outcomes in (steered, blind))
    bell_slope = steered.std() * np.sqrt(2 * np.pi) * np.exp(special.ndtri(level) ** 2 / 2)
    # Feedback that is there to save cost may narrow the outcomes too, but leaves their shape.
    only_stabilises = saves_cost and _ratio(slope, bell_slope) <= _NO_BELL
    return 1.0 if only_stabilises else _ratio(slope, blind_slope)


def _ratio(one: float, other: float) -> float:
    return float(np.nan_to_num(np.divide(max(one, other), min(one, other))))


def rough_chance_price(sample: Sample, answer: Iterate) -> str:
    """A sentence on the priced chance whose paths are most heaped up at its limit, if that is by much."""
    model, stated = sample.model, sample.model.stated
    if stated is None or isinstance(answer.control, Schedule) or sample.noiseless:
        return ""
    priced = np.flatnonzero(np.array(sample.for_outputs(model.restated)) & (np.r_[0, answer.all_multipliers] != 0))
    if not len(priced):
        return ""
    few = sample.thinned(_PATHS)
    try:
        blind = few.read(Schedule(few.clock, few.paths(answer.control).controls.mean(axis=1)))
    except Exception:  # the schedule is our own, and the model may refuse it
        return ""
    steered = few.read(answer.control)
    saves_cost = bool(steered.values[0] < blind.values[0])
    ratios = np.zeros(len(priced))
    for place, at in enumerate(priced.tolist()):
        level = sample.measures[at].level  # type: ignore[attr-defined]
        ratios[place] = _heaping(steered.sound(at), blind.sound(at), level, saves_cost)
    if ratios.max() <= _HEAPED:
        return ""
    name = sample.for_outputs(["cost", *stated.constraints.names, *stated.path.names])[priced[ratios.argmax()]]
    return (
        f" The policy heaps paths up at the limit of {name!r}, so its multiplier {ROUGH_PRICE}, and may be several "
        f"times off. A policy that gives up other paths may also cost less. Bound a CVaR for a sound price."
    )
