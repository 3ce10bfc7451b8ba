"""Tell whether the time steps are so long that an answer on them is grossly wrong.

There are three ways for that to happen. Explicit steps may be unstable, which `explicit_rate` measures. The steps may
miss how the problem's data change within them. Or the same control may give other values on shorter steps, which a
`Replay` measures. The check of the time steps uses these, and so does the driver, to explain a solve that runs away.
"""

from typing import NamedTuple

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._engines import drift_slopes
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.schemes.flows import excess_rate
from socpkit._engines.steps import TimeDependence
from socpkit._engines.trapezoids import trapezoid_bias_message
from socpkit.solvers._diagnostics.replay import Replay
from socpkit.solvers._diagnostics.step_reasons import LongSteps
from socpkit.solvers._runs.outcome import Finding
from socpkit.solvers._task.iterate import Iterate


class StepErrorTuning(NamedTuple):
    """The thresholds of a gross error.

    Attributes
    ----------
    unstable_rate : float
        The drift's fastest rate times the step, from which explicit steps blow up.
    marginal_rate : float
        The same, from which they lose all likeness to a decay.
    gross_error : float
        The relative error in the answer that is worth a warning, even on steps that the user chose.
    suspect_error : float
        A smaller one, which counts if the steps are also marginal or miss the data. Such steps hide better controls,
        of which a replay of this control shows only a trace.
    missed_data : float
        The share of the data's variation that the steps may miss.
    sampled_times : int
        The number of evenly spaced times at which the drift's rate is measured.
    """

    unstable_rate: float = 2.0
    marginal_rate: float = 1.3
    gross_error: float = 0.2
    suspect_error: float = 0.02
    missed_data: float = 0.4
    sampled_times: int = 5


TUNING = StepErrorTuning()


def explicit_rate(sample: SampledProblem, answer: Iterate, paths: Paths | None = None) -> float:
    """Return the drift's fastest rate along a path of the answer, times the step.

    What the exponential scheme integrates exactly does not count. `paths` are the answer's, if they are at hand.
    """
    if sample.model.settings.discrete_time:  # Its stages are the model itself.
        return 0.0
    if paths is None:
        paths = sample.thinned(2).paths(answer.control)
    points = paths.points
    clock = sample.clock
    evenly_spaced = np.linspace(0, clock.steps, TUNING.sampled_times).astype(int)
    ticks = np.union1d(evenly_spaced, clock.lengths.argmax())  # the longest step is the least stable
    steps = np.minimum(ticks, clock.steps - 1)

    times = [sample.sde.evaluation_times[tick] for tick in ticks]
    sizes = np.fmax(sample.scale, np.abs(points).max(axis=(0, 1)))
    jacobians = drift_slopes(sample.model, times, points[ticks, 0].T, sizes)
    linearisation = sample.discretisation.linearisation
    if linearisation is None:
        exact_parts = list(np.zeros(jacobians.shape))
    else:
        matrices = linearisation.on(clock)
        exact_parts = [matrices[step] for step in steps]
    return max(map(excess_rate, exact_parts, jacobians, clock.lengths[steps]))


def gross_step_error(sample: SampledProblem, answer: Iterate) -> Finding | None:
    """Return what is grossly wrong with the steps of this answer, if anything is."""
    if sample.model.settings.discrete_time:
        return None
    cure = "Give increments for more steps." if sample.noise.kind == "given" else "Use more steps, or leave steps out."
    replay = Replay.of(sample, answer)
    is_suspect = replay.caveat(TUNING.suspect_error, cure) is not None
    rate = explicit_rate(sample, answer, replay.paths)
    if rate > (TUNING.marginal_rate if is_suspect else TUNING.unstable_rate):
        return LongSteps.UNSTABLE.found(rate=rate, cure=cure)
    if is_suspect:
        caveat = replay.caveat(TUNING.gross_error, cure)
        if caveat is not None:
            return caveat
        if replay.data.interpolation_error(sample.clock) > TUNING.missed_data:
            return missed_data(replay.data, sample.clock, cure)
    return flow_error(sample, replay)


def flow_error(sample: SampledProblem, replay: Replay) -> Finding | None:
    """Return a finding if the answer profits from a flow that the drift and the cost count differently."""
    explanation = trapezoid_bias_message(sample, replay.answer.control, replay.answer.multiplier)
    if explanation:
        return LongSteps.TRAPEZOID_BIAS.found(explanation=explanation)
    return replay.spurious_saving()


def missed_data(data: TimeDependence, clock: Clock, cure: str) -> Finding:
    """Return the finding that the data change within the steps, with the number of steps that would suit them."""
    if data.rows > 1 and clock.steps % data.rows > 0:
        return LongSteps.MISALIGNED_WITH_DATA.found(cure=cure, rows=data.rows)
    return LongSteps.MISS_DATA.found(cure=cure)
