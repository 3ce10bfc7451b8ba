"""The verdict's second question: does the answer, run on shorter steps, tell another story?"""

import math

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Schedule
from socpkit._core.types import Array
from socpkit._engines import drift_slopes
from socpkit._engines.base.flows import excess_rate
from socpkit._engines.base.paths import Paths
from socpkit._engines.base.sample import Sample
from socpkit._engines.steps import COARSE, MISREAD, READINGS, Data, explicit_steps, stiffness
from socpkit._engines.trapezoids import trapezoid_error
from socpkit._results.solution import Status
from socpkit.solvers._diagnostics.replay import Replay, falls_at
from socpkit.solvers._task.task import Iterate

# Errors are shares of the answer, as in `worth`.
_AIM = {1: 5e-3, 2: 1e-3}  # for steps of our choosing, by the scheme's order
_TOLERABLE = 5  # aims: where the steps cannot be split further, or the solver has not converged
_GROSS = 0.2  # for steps of the user's choosing
UNSTABLE, _SHAKY = 2.0, 1.3  # rate times step, at which explicit steps blow up, and lose all likeness to a decay
_MISSED = 0.4  # of the data's variation
_MOST_PARTS = 4  # into which steps are split at once: an answer on far too few says little of how many are needed


def rate_in_steps(sample: Sample, answer: Iterate, paths: Paths | None = None) -> float:
    """The drift's fastest rate along a path of the answer, as far as the steps take it explicitly, times the step."""
    points = (paths or sample.thinned(2).paths(answer.control)).points
    clock, linear = sample.clock, sample.sampling.linear
    # The longest step is the least stable, and may be anywhere.
    ticks = np.unique(np.r_[np.linspace(0, clock.steps, 5).astype(int), clock.lengths.argmax()])
    sizes, steps = np.fmax(sample.scale, np.abs(points).max(axis=(0, 1))), np.minimum(ticks, clock.steps - 1)
    slopes = drift_slopes(sample.model, [sample.readings[at] for at in ticks], points[ticks, 0].T, sizes)
    exact = map(linear.on(clock).__getitem__, steps) if linear else 0 * slopes
    return max(map(excess_rate, exact, slopes, clock.lengths[steps]))


def gross_gap(sample: Sample, answer: Iterate) -> str:
    """A sentence on how shorter steps change the story, if they do."""
    replay = Replay.of(sample, answer)
    cure = "Give increments for more steps." if sample.noise.kind == "given" else "Use more steps, or leave steps out."
    # Steps that are nearly unstable, or miss the data, hide better controls. A replay of this one shows only a trace.
    trace, rate = replay.caveat(_GROSS / 10, cure), rate_in_steps(sample, answer, replay.paths)
    if rate > (_SHAKY if trace else UNSTABLE):
        return _unstable(rate, cure)
    if trace and replay.data.misread(sample.clock) > _MISSED:
        return replay.caveat(_GROSS, cure) or _missed(replay.data, sample.clock, cure)
    if trace and (caveat := replay.caveat(_GROSS, cure)):
        return caveat
    return _flow_error(sample, replay)


def _flow_error(sample: Sample, replay: Replay) -> str:
    """A sentence, if the scheme lets a flow in the drift differ from the same flow in the cost, and that matters."""
    error = trapezoid_error(sample, replay.answer.control, replay.answer.multiplier)
    return f" {error}" if error else replay.spurious_saving()


def _unstable(rate: float, cure: str) -> str:
    return f" {COARSE}: each is {rate:.2g} times the time in which the drift's fastest mode acts. {cure}"


def _missed(data: Data, clock: Clock, cure: str) -> str:
    rows = f" The data jump at multiples of 1/{data.rows} of the horizon, so a multiple of {data.rows} suits them."
    return f" {COARSE}: the data change much within them. {cure}" + rows * (
        data.rows > 1 and clock.steps % data.rows > 0
    )


class Resolution:
    """Decides whether the steps of a solve will do. `most_steps` is `None` where the user chose them."""

    def __init__(self, most_steps: int | None) -> None:
        self._most = most_steps
        self._coarser: Iterate | None = None  # the converged answer on the steps before these

    def after_failure(self, steps: int) -> int | None:
        """Into how many parts to split the steps, in case explicit ones were unstable."""
        return self._split(steps, _MOST_PARTS)

    def can_follow(self, modes: Array, clock: Clock, closely: bool) -> bool:
        """Whether explicit steps are stable, or may be split until they are stable or, if `closely`, accurate."""
        needed = explicit_steps(modes, clock.horizon) if closely else 2 * stiffness(modes, clock) * clock.steps
        return stiffness(modes, clock) <= 1 or needed <= (self._most or 0)

    def _split(self, steps: int, parts: int) -> int | None:
        parts = min(parts, (self._most or 0) // steps)  # whole parts keep the data's jumps at the ends of steps
        return parts if parts > 1 else None

    def review(self, sample: Sample, answer: Iterate, status: Status) -> tuple[int | None, str]:
        """Into how many parts to split the steps for another solve, if any; or else what must be said of these."""
        if self._most is None:
            return None, gross_gap(sample, answer)
        replay, order, steps = Replay.of(sample, answer), sample.scheme.order, sample.clock.steps
        coarser, self._coarser = self._coarser, answer if status is Status.CONVERGED else None
        # Unstable dynamics magnify the replay's gap, though the best cost has settled.
        moved = abs(answer.values[0] - coarser.values[0]) if coarser and self._coarser else math.inf
        unresolved = replay.unresolved(_TOLERABLE * _AIM[order])
        settled = moved <= replay.yardstick(_AIM[order])[0] and unresolved <= 1
        aim = _AIM[order] * (1 if status in (Status.CONVERGED, Status.INFEASIBLE) else _TOLERABLE)
        held = aim if isinstance(answer.control, Schedule) else max(aim, _AIM[1])  # a held policy is of first order
        gap = max(replay.gaps(aim).max(), replay.gains.mean() / replay.yardstick(held)[0])
        rate = rate_in_steps(sample, answer, replay.paths)
        gap = math.inf if rate > UNSTABLE else 0.0 if settled else float(max(gap, unresolved))
        if gap > 1 and (parts := self._split(steps, math.ceil(min(gap ** (1 / falls_at(sample)), _MOST_PARTS)))):
            return parts, ""
        cure = f"Set steps above {steps:,}, or shorten the horizon."
        if (
            2 * steps > self._most
            and (data := Data.of(sample.model, READINGS)).misread(sample.clock) > _TOLERABLE * MISREAD
        ):
            return None, _missed(data, sample.clock, cure)
        if rate > UNSTABLE:
            return None, _unstable(rate, cure)
        caveat = "" if settled else replay.caveat(_TOLERABLE * _AIM[order], cure)
        return None, caveat or _flow_error(sample, replay)
