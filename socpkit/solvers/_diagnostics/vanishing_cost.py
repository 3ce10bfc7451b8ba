"""Recognise a policy whose cost is all the error of its time steps, as that of a perfect hedge is.

Such a cost falls in proportion to the step, towards zero. No number of steps then makes their error a small share of
the cost, so splitting them would go on until memory or patience ran out.
"""

from typing import NamedTuple

from socpkit._controls.rules import Schedule
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._diagnostics.replay import Replay
from socpkit.solvers._diagnostics.split_steps import SplitSteps


class VanishingCostTuning(NamedTuple):
    """When a cost counts as vanishing.

    Attributes
    ----------
    trial_error, least_sensitivity : float
        Only a cost that moves by this many times that relative error in the answer is tested. It is then a small
        remainder of large terms. An ordinary quadratic cost moves by about twice the error.
    paths : int
        On which it is tested. They tell the share that the steps make up to within about a tenth.
    least_share : float
        The steps must make up this share of the cost.
    """

    trial_error: float = 5e-3
    least_sensitivity: float = 4
    paths: int = 1024
    least_share: float = 0.7


TUNING = VanishingCostTuning()


def cost_on_half_steps(sample: SampledProblem, replay: Replay) -> float | None:
    """Return the share of a policy's cost that is left if it acts twice as often, or None unless the cost vanishes."""
    answer = replay.answer
    has_plain_cost = sample.only_mean_totals and not answer.multiplier.any()
    if isinstance(answer.control, Schedule) or not has_plain_cost or not sample.has_other_paths:
        return None
    cost = answer.values[0]
    if not 0 < TUNING.least_sensitivity * TUNING.trial_error * cost < replay.tolerances(TUNING.trial_error)[0]:
        return None

    # Matching the moments of a few paths would hide much of this error, which lies in the squares of the increments.
    unmatched = sample.resampled(source="antithetic", paths=TUNING.paths, n_jobs=1)
    held, free = (outputs[0] for outputs in SplitSteps.of(unmatched, parts=2).held_and_free(answer.control))
    if not (held >= 0).all():  # Then the cost may be near zero only because gains and losses cancel.
        return None
    share_left = float(free.mean() / held.mean())
    share_of_steps = 2 * (1 - share_left)  # The error is of first order, so halving the steps removes half of it.
    return share_left if share_of_steps >= TUNING.least_share else None
