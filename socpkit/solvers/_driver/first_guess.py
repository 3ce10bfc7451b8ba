"""Find a schedule to start from, when zero will not do.

A solve starts from the control nearest to zero. That fails if the model is undefined there, as under a cost of log u,
and it is a poor start on a bound. `constant_guess` then tries constant controls of all sizes inside the bounds, on a
few paths. It takes the cheapest of those that come nearest to the constraints.

`policy_start` picks the schedule from which a solver of policies begins. There are m controls.
"""

from typing import NamedTuple

import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.types import Array
from socpkit._engines.sampled.batches import totals_of_schedules
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._task.iterate import Iterate


class FirstGuessTuning(NamedTuple):
    """The constants that are tried, and how they are compared.

    Attributes
    ----------
    distances : ndarray
        From zero, in units of a control's scale. They span 48 decades, since a scale is a poor guess where the model
        fails.
    modest_distance : float
        The distance that is taken if the cost shows no best one.
    paths : int
        On which the constants are compared.
    most_sized_alone : int
        Up to this many controls are then sized again one at a time. The work grows with their number.
    cautious_share : float
        The share of a guess that is kept when it lies next to ruin. It is about one of the distances down.
    rounding : float
        A relative difference that counts as a tie between violations, and the relative step that tests whether the
        model ends at zero.
    cost_rounding : float
        A relative difference that counts as a tie between costs.
    largest_value : float
        A value beyond this counts as a failure, since its square would overflow.
    """

    distances: Array = 10.0 ** np.arange(-24, 24.1, 0.5)
    modest_distance: float = 0.1
    paths: int = 16
    most_sized_alone: int = 8
    cautious_share: float = 1 / 3
    rounding: float = 1e-9
    cost_rounding: float = 1e-14
    largest_value: float = 1e150


TUNING = FirstGuessTuning()


def fails_on_all_paths(sample: SampledProblem, schedule: Schedule) -> bool:
    """Return whether the schedule is to blame for a failure. If only some paths fail, the noise is."""
    totals = totals_of_schedules(sample.thinned(TUNING.paths), schedule.values[None])
    return not np.isfinite(totals).all(axis=0).any()


def zero_is_on_edge(sample: SampledProblem) -> Array:
    """Return, for each control, whether the value nearest to zero lies on a bound or where the model ends."""
    model = sample.sde.model
    neutral = model.neutral_control
    nudges = TUNING.rounding * np.diag(sample.control_scale)
    states = np.tile(model.settings.initial_state, (2 * model.m, 1))
    x = model.point(states, neutral + np.vstack([nudges, -nudges]))
    defined_on_both_sides = model.defined(model.settings.horizon / 2, x).reshape(2, model.m).all(axis=0)
    return (neutral == model.controls.lower) | (neutral == model.controls.upper) | ~defined_on_both_sides


def constant_guess(sample: SampledProblem) -> Schedule | None:
    """Return a constant schedule under which the model is finite on all the paths, or `None` if none was found.

    We first move only the controls that are on an edge, and leave the others at zero. If that fails, we move them all.
    """
    on_edge = zero_is_on_edge(sample)
    choices_of_moving = []
    if on_edge.any():
        choices_of_moving.append(on_edge)
    if not on_edge.all():
        choices_of_moving.append(np.ones(sample.model.m, dtype=bool))

    thinned = sample.thinned(sample.paths_for_measures(TUNING.paths))
    for moving in choices_of_moving:
        for controls in _candidates(thinned, moving):
            schedule = Schedule(sample.clock, np.tile(controls, (sample.clock.steps, 1)))
            if np.isfinite(sample.means(schedule)).all():
                return schedule
    return None


def policy_start(sample: SampledProblem, guess: Schedule, best: Iterate, guess_is_ours: bool) -> Schedule:
    """Return the `best` schedule of a few paths, the guess, or their mean: whichever does best on all the paths.

    If the best one makes the model fail on some of them, a guess of our own lies next to ruin too, where no regression
    works. So such a guess is moved towards zero.
    """
    assert isinstance(best.control, Schedule)

    def merit(schedule: Schedule) -> float:
        """Return an exact penalty function, for which twice the multipliers are enough."""
        values = sample.outcomes(schedule).values
        violations = np.abs(values[1:] - values[1:].clip(*sample.bounds))
        total = values[0] + 2 * np.abs(best.all_multipliers) @ violations
        return float(total) if np.isfinite(total) else np.inf

    if guess_is_ours and merit(best.control) == np.inf:
        neutral = sample.model.neutral_control
        cautious = Schedule(guess.clock, neutral + TUNING.cautious_share * (guess.values - neutral))
        return cautious if merit(cautious) < np.inf else guess
    halfway = Schedule(guess.clock, (guess.values + best.control.values) / 2)
    return min(best.control, halfway, guess, key=merit)


def _candidates(thinned: SampledProblem, moving: Array) -> list[Array]:
    """Return constant controls `(m,)` that move only those in `moving`, from the most promising to the safest."""
    neutral = thinned.model.neutral_control
    together = _best_constant(thinned, neutral, moving)
    if together is None:
        return []
    modest = _constants(thinned, neutral, moving, np.array([TUNING.modest_distance]))[0, 0]
    if not 1 < moving.sum() <= TUNING.most_sized_alone:
        return [together, modest]

    sized_alone = together
    for alone in np.eye(len(moving), dtype=bool)[moving]:
        improved = _best_constant(thinned, sized_alone, alone)
        if improved is not None:
            sized_alone = improved
    return [sized_alone, together, modest]


def _constants(sample: SampledProblem, others: Array, moving: Array, distances: Array) -> Array:
    """Return constant controls `(2, distances, m)`, in which the `moving` ones leave zero and the rest are `others`.

    They go upwards first and then downwards. A control that starts on a bound goes the only way that it can both times.
    """
    bounds = sample.model.controls
    neutral = sample.model.neutral_control
    can_rise = neutral < bounds.upper
    first_end = np.where(can_rise, bounds.upper, bounds.lower)
    other_end = np.where(can_rise, bounds.lower, bounds.upper)
    second_end = np.where(other_end == neutral, first_end, other_end)
    lengths = distances[:, None] * np.minimum(sample.control_scale, bounds.upper - bounds.lower)

    def towards(end: Array) -> Array:
        """Go those lengths towards a bound, squeezed so as to come ever nearer to it without reaching it."""
        squeezed = np.nan_to_num(lengths / (1 + lengths / np.abs(end - neutral)))
        return neutral + np.sign(end - neutral) * squeezed

    return bounds.clip(np.where(moving, [towards(first_end), towards(second_end)], others))


def _best_constant(thinned: SampledProblem, others: Array, moving: Array) -> Array | None:
    """Return the cheapest of the constants that come nearest to the constraints, or `None` if the model fails on all.

    If the cheapest lies at the shortest or the longest distance, the cost shows no best size, and a modest one is
    taken.
    """
    one_way, other_way = _constants(thinned, others, moving, TUNING.distances)
    trials = one_way if np.array_equal(one_way, other_way) else np.vstack([one_way, other_way])
    schedules = np.broadcast_to(trials[:, None], (len(trials), thinned.clock.steps, len(others)))
    values = totals_of_schedules(thinned, schedules).mean(axis=2).T
    is_finite = np.abs(values).max(axis=1) < TUNING.largest_value
    if not is_finite.any():
        return None

    immodesty = np.resize(np.abs(np.log(TUNING.distances / TUNING.modest_distance)), len(trials))

    def most_modest(is_allowed: Array) -> int:
        allowed = np.flatnonzero(is_allowed)
        return allowed[immodesty[allowed].argmin()]

    # The constraints' sizes at a modest control put their violations in common units.
    bounds = thinned.model.constraints
    typical = values[most_modest(is_finite), 1:]
    sizes = np.abs(typical) + np.abs(bounds.clip(typical))
    violations = np.abs(bounds.excess(values[:, 1:]) / np.where(sizes > 0, sizes, 1)).sum(axis=1)
    least_violation = violations[is_finite].min()
    is_nearest = is_finite & (violations <= least_violation * (1 + TUNING.rounding))

    costs = np.where(is_nearest, values[:, 0], np.inf)
    is_cheapest = costs <= costs.min() + TUNING.cost_rounding * abs(costs.min())
    cheapest_is_extreme = is_cheapest.reshape(-1, len(TUNING.distances))[:, [0, -1]].any()
    if not cheapest_is_extreme:
        return trials[most_modest(is_cheapest)]
    return trials[most_modest(is_nearest if least_violation == 0 else is_finite)]
