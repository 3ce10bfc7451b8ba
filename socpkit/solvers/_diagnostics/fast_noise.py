"""Estimate the false scatter that the exponential scheme makes out of the noise in fast states.

A fast state's noise changes many times within a long step, so its effects should average out. The scheme samples that
noise once at each end of the step, and treats each value as if it lasted. Means stay right, but two things scatter too
much: slow states whose drift reads the fast noise other than linearly, and the running totals. The second matters only
to a measure of risk. `Replay` uses both estimates.

There are n states, m controls and k constraints on totals. A is the linear part of the drift. A step's *landing* matrix
keeps the slow part of a disturbance, and scales down the part that dies away within the step.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.transitions.base import Trajectory
from socpkit.problems._risk import is_mean
from socpkit.solvers._diagnostics.fast_states import FastStates, TransientBias

_CONTROL_SHIFT = 0.1  # of a control's size, for a second control near the answer


def false_variances(sample: SampledProblem, paths: Paths) -> Array:
    """Return the largest false variance of each state over time, relative to the mean square of how far it moves."""
    model = sample.model
    linearisation = sample.discretisation.linearisation
    if linearisation is None or sample.noiseless:
        return np.zeros(model.n)
    matrices = linearisation.on(sample.clock)
    landings = linearisation.landings(sample.clock)
    states = paths.states.swapaxes(1, 2)
    rng = generator(0, Stream.PROBE)

    errors = np.zeros(states.shape[1:])
    largest = np.zeros(model.n)
    for step, time in enumerate(sample.sde.time_steps):
        phi1, phi2 = time.flow[:2]
        controls = paths.controls[step].T
        drift_at_start = model.drift(time.start, np.vstack([states[step], controls]))
        drift_at_end = model.drift(time.stop, np.vstack([states[step + 1], controls]))
        nonlinear_change = drift_at_end - drift_at_start - matrices[step] @ (states[step + 1] - states[step])
        kicks = time.dt * landings[step] @ (phi2 @ nonlinear_change)
        # Neighbouring steps share an end, so their changes would cancel. With random signs they add up.
        kicks = (kicks - kicks.mean(axis=1, keepdims=True)) * rng.choice([-(2**0.5), 2**0.5], kicks.shape[1])
        errors += time.dt * phi1 @ (matrices[step] @ errors) + kicks  # earlier errors decay by exp(A dt)
        largest = np.fmax(largest, np.square(errors).mean(axis=1))
    mean_square_moves = np.square(states - states[:1]).mean(axis=2).max(axis=0)
    return np.nan_to_num(largest / mean_square_moves, posinf=0)


def biases_from_noise(fast: FastStates) -> Iterator[TransientBias]:
    """Yield the bias of the totals' measures under the answer, and under a control nearby.

    The answer may avoid the false scatter, and pay for that.
    """
    sample = fast.sample
    model = fast.model
    if not sample.diffuses or all(map(is_mean, fast.total_measures)):
        return
    noise = attrs.evolve(sample.noise_block(0), arrivals=None)  # the scatter that jumps bring is real
    states = np.empty((sample.clock.steps + 1, model.n, noise.paths))
    controls = np.empty((sample.clock.steps, model.m, noise.paths))
    totals = sample.passes.forward(fast.answer.control, noise, Trajectory(states, controls))
    own_scatter = _false_scatter(fast, states, controls)
    true_totals = totals - own_scatter

    lower = model.controls.lower[:, None]
    upper = model.controls.upper[:, None]
    shift = _CONTROL_SHIFT * sample.control_scale[:, None]
    other_controls = np.where(controls + shift <= upper, controls + shift, controls - shift).clip(lower, upper)

    for scatter in (own_scatter, _false_scatter(fast, states, other_controls)):
        errors = np.empty(len(totals))
        for output, measure in enumerate(fast.total_measures):
            true_value, _ = measure.weigh(true_totals[output])
            scattered_value, _ = measure.weigh(true_totals[output] + scatter[output])
            errors[output] = true_value - scattered_value
        yield TransientBias("which is due to fast noise that should average out", errors, np.zeros(len(model.path)))


def _false_scatter(fast: FastStates, states: Array, controls: Array) -> Array:
    """Return what the fast part of the states' noise adds to the running totals `(1 + k, paths)`, less its mean."""
    model = fast.model
    landings = fast.linearisation.landings(fast.sample.clock)
    scatter = np.zeros((1 + model.k, states.shape[2]))
    for step, time in enumerate(fast.sample.sde.time_steps):
        mean = states[step].mean(axis=1, keepdims=True)
        noisy = np.vstack([states[step], controls[step]])
        slow_only = np.vstack([mean + landings[step] @ (states[step] - mean), controls[step]])
        scatter += time.dt * (model.running(time.start, noisy) - model.running(time.start, slow_only))
        if time.balance is not None:  # the step integrates these multiples of the drift exactly
            scatter -= time.dt * time.balance @ (model.drift(time.start, noisy) - model.drift(time.start, slow_only))
    return scatter - scatter.mean(axis=1, keepdims=True)
