"""A schedule to start from: the best of many constant ones, of all sizes, inside the bounds."""

import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.types import Array
from socpkit._engines.base.sample import Sample
from socpkit.solvers._task.task import Iterate

_RUNGS = 10.0 ** np.arange(-24, 24.1, 0.5)  # times a control's scale, which is a poor guess where the model fails
_MODEST = 0.1  # of the scale: the distance from a bound where the constants show no best size
_PATHS = 16
_MOST_TUNED = 8  # controls that are then sized one at a time
_CAUTIOUS = 1 / 3  # of the best constant: one rung down
_TIE = 1e-9  # a relative difference that is only rounding


def fails_everywhere(sample: Sample, schedule: Schedule) -> bool:
    """Whether the control is to blame. Where only some paths fail, the noise has left the model's domain."""
    return not np.isfinite(sample.thinned(_PATHS).schedules(schedule.values[None])).all(axis=0).any()


def on_edge(sample: Sample) -> Array:
    """`(m,)`: the controls for which zero is no place to start, as it lies on a bound or where the model ends."""
    model, bounds = sample.model, sample.model.controls
    rest, nudges = model.rest, _TIE * np.diag(sample.control_scale)
    x = model.point(np.tile(model.settings.initial_state, (2 * model.m, 1)), rest + np.vstack([nudges, -nudges]))
    finite = model.defined(model.settings.horizon / 2, x)
    return (rest == bounds.lower) | (rest == bounds.upper) | ~finite.reshape(2, -1).all(axis=0)


def first_guess(sample: Sample) -> Schedule | None:
    """Zero for the controls that it leaves inside their bounds, if the model allows. `None` if it allows nothing."""
    bounds, few = sample.model.controls, sample.thinned(sample.enough(_PATHS))
    rest, held = sample.model.rest, on_edge(sample)
    for moving in (held, np.ones(len(bounds), dtype=bool))[not held.any() : 2 - held.all()]:
        if (best := _best_rung(few, rest, moving)) is None:
            continue
        candidates = [best]
        for alone in np.eye(len(bounds), dtype=bool)[moving] if 1 < moving.sum() <= _MOST_TUNED else ():
            tuned = _best_rung(few, candidates[0], alone)
            candidates = [candidates[0] if tuned is None else tuned, best]
        for level in (*candidates, _ladder(sample, rest, moving, np.array([_MODEST]))[0, 0]):
            schedule = Schedule(sample.clock, np.tile(level, (sample.clock.steps, 1)))
            if np.isfinite(sample.means(schedule)).all():
                return schedule
    return None


def policy_start(sample: Sample, guess: Schedule, best: Iterate, ours: bool) -> Schedule:
    """The schedule that is `best` on a few paths, or the way to it, as far as it beats the guess on all of them.

    If it ruins some of them, a guess of `ours` lies next to ruin too, where no regression works. So that is backed off.
    """
    assert isinstance(best.control, Schedule)
    model = sample.model

    def merit(schedule: Schedule) -> float:
        values = sample.read(schedule).values
        total = values[0] + 2 * np.abs(best.all_multipliers) @ np.abs(values[1:] - values[1:].clip(*sample.bounds))
        return float(total) if np.isfinite(total) else np.inf

    if ours and merit(best.control) == np.inf:
        cautious = Schedule(guess.clock, model.rest + _CAUTIOUS * (guess.values - model.rest))
        return cautious if merit(cautious) < np.inf else guess
    return min(best.control, Schedule(guess.clock, (guess.values + best.control.values) / 2), guess, key=merit)


def _ladder(sample: Sample, others: Array, moving: Array, rungs: Array) -> Array:
    """Levels `(2, rungs, m)` for the moving controls: away from zero or the bound nearest to it, and the other way."""
    bounds, rest = sample.model.controls, sample.model.rest
    way = np.where(rest < bounds.upper, 1.0, -1.0)
    ahead, behind = np.where(way > 0, (bounds.upper, bounds.lower), (bounds.lower, bounds.upper))
    distance = rungs[:, None] * np.minimum(sample.control_scale, bounds.upper - bounds.lower)

    def towards(end: Array) -> Array:
        """Ever nearer to an end."""
        return rest + np.sign(end - rest) * np.nan_to_num(distance / (1 + distance / np.abs(end - rest)))

    return bounds.clip(np.where(moving, [towards(ahead), towards(np.where(behind == rest, ahead, behind))], others))


def _best_rung(few: Sample, others: Array, moving: Array) -> Array | None:
    """The cheapest of the levels that come nearest to the constraints; a modest one, if that lies at an extreme."""
    ladder, bounds = _ladder(few, others, moving, _RUNGS), few.model.constraints
    levels = ladder[: 1 + (not np.array_equal(*ladder))].reshape(-1, len(others))
    values = few.schedules(np.broadcast_to(levels[:, None], (len(levels), few.clock.steps, len(others)))).mean(axis=2).T
    finite = np.abs(values).max(axis=1) < 1e150
    if not finite.any():
        return None
    oddness = np.resize(np.abs(np.log(_RUNGS / _MODEST)), len(levels))
    modest = np.flatnonzero(finite)[oddness[finite].argmin()]
    sizes = np.abs(values[modest, 1:]) + np.abs(bounds.clip(values[modest, 1:]))
    violation = np.abs(bounds.excess(values[:, 1:]) / np.where(sizes > 0, sizes, 1)).sum(axis=1)
    nearest = finite & (violation <= violation[finite].min() * (1 + _TIE))
    cost = np.where(nearest, values[:, 0], np.inf)
    best = cost <= cost.min() + 1e-14 * abs(cost.min())
    extreme = best.reshape(-1, len(_RUNGS))[:, [0, -1]].any()
    choices = np.flatnonzero((nearest if violation[finite].min() == 0 else finite) if extreme else best)
    return levels[choices[oddness[choices].argmin()]]
