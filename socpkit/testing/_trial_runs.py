"""The small simulations on which a problem is checked.

`check_problem` and `check_derivatives` examine a problem at the states that it really visits. They simulate a few
paths with the NumPy engine, which calls the user's own methods, under two controls: the first guess, and a random
schedule near it. The guess alone would not do. It is mostly zero, and there many a wrong derivative is right.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._controls.given import UserRule, steps_in_guess
from socpkit._controls.rules import Schedule
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, Rule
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
    return attrs.evolve(read_sampling(model, options, defaults), derivatives=_has_derivatives_to_test(model))


def may_jump(model: Model) -> bool:
    """Return whether the model may be meant for dynamic programming, and so need not be continuous."""
    return model.settings.discrete_time or model.settings.limits is not None


def _has_derivatives_to_test(model: Model) -> bool:
    """Return whether the model must be smooth, or supplies derivatives in inputs that are all real."""
    limits = model.settings.limits
    if model.settings.discrete_time or (limits is not None and limits.has_discrete_space):
        return False
    return not may_jump(model) or bool(model.derivatives)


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
    if may_jump(model):
        return sample, _runs_within_limits(sample, guess)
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


def _runs_within_limits(sample: SampledProblem, guess: Rule) -> list[TrialRun]:
    """Return the runs of a model that may have hard limits, discrete choices, or costs that forbid a choice.

    Each path has controls of its own, which the simulation moves to the nearest that are allowed.
    """
    model = sample.model
    widths = model.controls.upper - model.controls.lower
    # Twice the usual share of a bounded range reaches the other one of two choices too.
    sizes = np.where(np.isfinite(widths), 2 * widths, sample.control_scale)
    shifts = sizes * generator(0, Stream.PROBE).uniform(*TUNING.shift_range, (sample.clock.steps, model.m))

    def shifted(t: float, y: Array) -> Array:
        controls = guess(t, y)
        shift = shifts[sample.clock.step_at(t)]
        return controls + np.where(controls < model.controls.upper, shift, -shift)

    rules = [UserRule(rule, model.controls) for rule in (guess, shifted)]
    runs = []
    for rule in rules:
        reading = sample.outcomes(rule)
        is_forbidden = model.settings.discrete_time and np.isposinf(reading.outputs[0])
        if (np.isfinite(reading.outputs).all(axis=0) | is_forbidden).all():
            runs.append(TrialRun(rule, sample.paths(rule), reading))

    neutral = model.neutral_control
    may_touch_bound = model.restricts_paths or (neutral == [model.controls.lower, model.controls.upper]).any()
    if not runs or not (runs[0].rule is rules[0] or may_touch_bound):
        raise sample.failure(rules[0])
    return runs
