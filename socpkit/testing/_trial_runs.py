"""The small simulations on which a problem is checked.

`check_problem` and `check_derivatives` examine a problem at the states that it really visits. They simulate a few
paths with the NumPy engine, which calls the user's own methods, under two controls: the first guess, and a random
schedule near it. The guess alone would not do. It is mostly zero, and there many a wrong derivative is right.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from socpkit._controls.given import steps_in_guess
from socpkit._controls.rules import Schedule
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Rule
from socpkit._engines import sample_to_solve
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.outcomes import Outcomes
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.sizes import SamplingDefaults, read_sampling
from socpkit._results.as_rule import as_first_guess
from socpkit.problems._checked import Model


class TrialRunTuning(NamedTuple):
    """The sizes of the trial runs.

    Attributes
    ----------
    steps : int
        The least number of steps. A problem's tables or its fast dynamics may ask for more.
    paths : int
        The number of paths. They need only visit typical states, not give accurate means.
    shift_range : tuple of float
        The second control differs from the guess by a fraction in this range of the control's typical size. That is
        clearly apart from the guess, and yet unlikely to leave the model's domain.
    """

    steps: int = 50
    paths: int = 64
    shift_range: tuple[float, float] = (0.1, 0.4)


TUNING = TrialRunTuning()


class TrialRun(NamedTuple):
    """One simulation: its control, the points that it visited, and its costs and constraints on each path."""

    rule: Rule
    paths: Paths
    reading: Outcomes


def trial_sampling(model: Model, steps: int | None = None) -> Discretisation:
    """Return the time grid, the scheme and the noise of the trial runs. A first guess may fix the number of `steps`."""
    options = SimpleNamespace(
        steps=None, times=None, paths=None, seed=0, scheme=None, noise="plain", engine="numpy", n_jobs=1
    )
    defaults = SamplingDefaults(TUNING.steps, TUNING.paths, ("euler", "exponential"), rows=steps)
    return read_sampling(model, options, defaults)


def read_first_guess(model: Model, initial: Any) -> tuple[Discretisation, Rule]:
    """Return the sampling that suits the user's argument `initial`, and that guess as a function of (t, y)."""
    discretisation = trial_sampling(model, steps_in_guess(initial, model))
    return discretisation, as_first_guess(initial, model, discretisation.clock)


def simulate_trial_runs(
    model: Model, discretisation: Discretisation, guess: Rule
) -> tuple[SampledProblem, list[TrialRun]]:
    """Return the problem on fixed noise, and those of the two runs that stay finite.

    Raise a `NumericalError` if the run under the guess does not. That is excused only if the guess touches a bound,
    where a model may well be undefined, and the other run is finite.
    """
    sample = sample_to_solve(model, discretisation, guess)
    bounds = model.controls
    start = model.settings.initial_state[None]
    guessed = np.array([guess(t, start)[0] for t in discretisation.clock.times[:-1]])  # (steps, m)

    shift = sample.control_scale * generator(0, Stream.PROBE).uniform(*TUNING.shift_range, guessed.shape)
    shift = np.where(guessed < bounds.upper, shift, -shift)
    shifted = Schedule(discretisation.clock, bounds.clip(guessed + shift))

    runs = []
    for rule in (guess, shifted):
        reading = sample.outcomes(rule)
        if np.isfinite(reading.values).all() and np.isfinite(reading.gains).all():
            runs.append(TrialRun(rule, sample.paths(rule), reading))

    guess_is_finite = any(run.rule is guess for run in runs)
    guess_touches_bound = ((guessed <= bounds.lower) | (guessed >= bounds.upper)).any()
    if not runs or not (guess_is_finite or guess_touches_bound):
        raise sample.failure(guess)
    return sample, runs
