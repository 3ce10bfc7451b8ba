"""Estimate what the exponential scheme misses while fast states settle, after the data or the control change.

The data and the control change at the start of a step. A fast state then moves quickly to its new equilibrium, so its
path is the chord between the step's ends plus a transient. The scheme sums the running terms as if only the chord were
there. We compute the transient from the drift's linear part A, and add up what it changes.

`missed_transients` also gathers the other such biases for `Replay`: those after jumps, and that of fast noise. There
are n states, k constraints on totals and j columns in the path constraint.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.problems._risk import is_mean
from socpkit.solvers._diagnostics.fast_noise import biases_from_noise
from socpkit.solvers._diagnostics.fast_states import FastStates, TransientBias, term_along
from socpkit.solvers._diagnostics.jump_transients import biases_after_jumps
from socpkit.solvers._task.iterate import Iterate

_MOST_STEPS = 256  # that are followed, since each costs many calls of the model
_NEGLIGIBLE_SHARE = 0.01  # of the largest transient: a smaller one is passed over


def missed_transients(sample: SampledProblem, answer: Iterate, paths: Paths) -> list[TransientBias]:
    """Return the estimate of each kind of bias, or none unless the scheme is the exponential one."""
    if sample.discretisation.linearisation is None:
        return []
    fast = FastStates(sample, answer, paths)
    biases = []
    for estimate in (_biases_after_changes, biases_after_jumps, biases_from_noise):
        with contextlib.suppress(Exception):  # the points are our own, and may lie outside the model's domain
            for cause, totals, overshoots in estimate(fast):
                biases.append(TransientBias(cause, np.nan_to_num(totals), np.nan_to_num(overshoots)))
    return biases


def _biases_after_changes(fast: FastStates) -> Iterator[TransientBias]:
    """Yield the one bias from all the steps that have a transient."""
    model = fast.model
    totals = np.zeros(1 + model.k)
    overshoots = np.zeros(len(model.path))
    drifts = _transient_drifts(fast)
    for step in _most_curved_steps(fast, drifts):
        time = fast.sample.sde.time_steps[step]
        controls = fast.controls[step]
        response = fast.response(step, time.dt)
        fractions = response.times / time.dt
        moves = response.integrals @ drifts[step]
        chord = fast.states[step] + fractions[:, None, None] * (fast.states[step + 1] - fast.states[step])
        curve = chord + moves - fractions[:, None, None] * moves[-1]

        rates_on_curve = term_along(model.running, time.start, curve, controls)
        rates_on_chord = term_along(model.running, time.start, chord, controls)
        missed_rates = (rates_on_curve - rates_on_chord).mean(axis=2)
        # A replay on halved steps, with Richardson extrapolation, already counts the value in mid-step.
        seen_by_replay = time.dt * missed_rates[np.abs(fractions - 0.5).argmin()]
        totals += np.trapezoid(missed_rates, response.times, axis=0) - seen_by_replay

        if len(model.path):
            on_curve = _measured(fast, term_along(model.path_constraint, time.start, curve, controls))
            on_chord = _measured(fast, term_along(model.path_constraint, time.start, chord, controls))
            overshoots = np.fmax(overshoots, fast.overshoots(step, fractions, on_curve - on_chord))
    yield TransientBias("which fast states run up after the data or the control change", totals, overshoots)


def _transient_drifts(fast: FastStates) -> Array:
    """Return r `(steps, n, paths)`, where r[i] = exp(A dt) r[i - 1] + the drift's jump at the start of step i.

    With no noise, r is the drift itself. With noise, it leaves out the part of the drift that only undoes earlier
    noise.
    """
    drift = fast.model.drift
    drifts = np.empty(fast.states[:-1].shape)
    decayed = np.zeros((1, 1))
    drift_before = np.zeros((1, 1))
    for step, (time, matrix) in enumerate(zip(fast.sample.sde.time_steps, fast.matrices, strict=True)):
        controls = fast.controls[step]
        drifts[step] = decayed + drift(time.start, np.vstack([fast.states[step], controls])) - drift_before
        phi1 = time.flow[0]
        decayed = drifts[step] + time.dt * matrix @ (phi1 @ drifts[step])  # exp(Z) = 1 + Z φ₁(Z)
        drift_before = drift(time.stop, np.vstack([fast.states[step + 1], controls]))
    return drifts


def _most_curved_steps(fast: FastStates, drifts: Array) -> list[int]:
    """Return, in order of time, the steps in which the first path's mean distance from its chord is largest."""
    distances = []
    for time, drift in zip(fast.sample.sde.time_steps, drifts, strict=True):
        phi1, phi2 = time.flow[:2]
        distances.append(time.dt * (phi2 - phi1 / 2) @ drift[:, 0])
    sizes = np.abs(distances / fast.sample.scale[: fast.model.n]).max(axis=1)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_STEPS]
    return sorted(largest[sizes[largest] > _NEGLIGIBLE_SHARE * sizes.max()].tolist())


def _measured(fast: FastStates, values: Array) -> Array:
    """Return the measures `(times, j)` of the path constraints' values `(times, j, paths)`."""
    measured = values.mean(axis=2)
    for column, measure in enumerate(fast.path_measures):
        if not is_mean(measure):
            measured[:, column] = [measure.weigh(at_time)[0] for at_time in values[:, column]]
    return measured
