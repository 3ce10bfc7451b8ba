"""The verdict's second question: does the answer, run on shorter steps, tell another story?"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._noise import Stream, generator
from socpkit._policy import Clock, Control, Schedule
from socpkit._sample import Draw, Paths, Sample, tiled
from socpkit._solution import Status
from socpkit._steps import MISREAD, READINGS, Data, fastest_rate
from socpkit._types import Array
from socpkit.solvers._base import Iterate
from socpkit.solvers._nearby import standard_error
from socpkit.solvers._worth import worth

_PATHS = 64  # the two runs share their noise, so a few paths show the gap
_YARDSTICK_PATHS = 16
_READINGS = 500  # of the data between the grid's times
_STANDARD_ERRORS = 3
# Errors are shares of the answer, as in `worth`.
_AIM = {1: 5e-3, 2: 1e-3}  # for steps of our choosing, by the scheme's order
_TOLERABLE = 5  # aims: where the steps cannot be split further, or the solver has not converged
_GROSS = 0.2  # for steps of the user's choosing
UNSTABLE, _SHAKY = 2.0, 1.3  # rate times step, at which explicit steps blow up, and lose all likeness to a decay
_MISSED = 0.4  # of the data's variation
_WIDE = 0.1
_MOST_PARTS = 4  # into which steps are split at once: an answer on far too few says little of how many are needed

COARSE = "The time steps are too long"


def rate_in_steps(sample: Sample, answer: Iterate, paths: Paths | None = None) -> float:
    """The drift's fastest rate along a path of the answer, times the step."""
    paths = paths or sample.thinned(2).paths(answer.control)
    steps = np.unique(np.linspace(0, sample.clock.steps, 5).astype(int))
    model = sample.model.rescaled(np.fmax(sample.model.domain.scale[:, 0], np.abs(paths.points).max(axis=(1, 2))))
    return sample.clock.dt * max(fastest_rate(model, sample.readings[at], paths.point(at)[:, :1]) for at in steps)


def gross_gap(sample: Sample, answer: Iterate) -> str:
    """A sentence on how shorter steps change the story, if they do."""
    replay, cure = _Replay.of(sample, answer), "Use more steps, or leave steps out."
    # Steps that are nearly unstable, or miss the data, hide better controls. A replay of this one shows only a trace.
    trace, rate = replay.caveat(_GROSS / 10, cure), rate_in_steps(sample, answer, replay.paths)
    if rate > (_SHAKY if trace else UNSTABLE):
        return _unstable(rate, cure)
    if trace and replay.data.misread(sample.clock.steps) > _MISSED:
        return replay.caveat(_GROSS, cure) or _missed(replay.data, cure)
    return trace and replay.caveat(_GROSS, cure)


def _unstable(rate: float, cure: str) -> str:
    return f" {COARSE}: each is {rate:.2g} times the time in which the drift's fastest mode acts. {cure}"


def _missed(data: Data, cure: str) -> str:
    rows = f" The data jump at multiples of 1/{data.rows} of the horizon, so a multiple of {data.rows} suits them."
    return f" {COARSE}: the data change much within them. {cure}" + rows * (data.rows > 1)


class Resolution:
    """Decides whether the steps of a solve will do. `most_steps` is `None` where the user chose them."""

    def __init__(self, most_steps: int | None) -> None:
        self._most = most_steps
        self._coarser: Iterate | None = None  # the converged answer on the steps before these

    def after_failure(self, steps: int) -> int | None:
        """More steps, in case explicit ones were unstable."""
        return self._split(steps, _MOST_PARTS)

    def _split(self, steps: int, parts: int) -> int | None:
        parts = min(parts, (self._most or 0) // steps)  # whole parts keep the data's jumps at the ends of steps
        return parts * steps if parts > 1 else None

    def review(self, sample: Sample, answer: Iterate, status: Status) -> tuple[int | None, str]:
        """The steps to solve on next, if any; or else what must be said of these."""
        if self._most is None:
            return None, gross_gap(sample, answer)
        replay, order, steps = _Replay.of(sample, answer), sample.scheme.order, sample.clock.steps
        coarser, self._coarser = self._coarser, answer if status is Status.CONVERGED else None
        # Unstable dynamics magnify the replay's gap, though the best cost has settled.
        settled = (
            coarser and self._coarser and abs(answer.values[0] - coarser.values[0]) <= replay.yardstick(_AIM[order])[0]
        )
        aim = _AIM[order] * (1 if status in (Status.CONVERGED, Status.INFEASIBLE) else _TOLERABLE)
        held = aim if isinstance(answer.control, Schedule) else max(aim, _AIM[1])  # a held policy is of first order
        gap = max(replay.gaps(aim).max(), replay.gains.mean() / replay.yardstick(held)[0])
        rate = rate_in_steps(sample, answer, replay.paths)
        gap = math.inf if rate > UNSTABLE else 0.0 if settled else float(gap)
        if gap > 1 and (finer := self._split(steps, math.ceil(min(gap ** (1 / order), _MOST_PARTS)))):
            return finer, ""
        cure = f"Set steps above {steps:,}, or shorten the horizon."
        if 2 * steps > self._most and (data := Data.of(sample.model, READINGS)).misread(steps) > _TOLERABLE * MISREAD:
            return None, _missed(data, cure)
        return None, _unstable(rate, cure) if rate > UNSTABLE else replay.caveat(_TOLERABLE * _AIM[order], cure) * (
            gap > 1
        )


class _Replay(NamedTuple):
    """An answer on its own steps, and on shorter ones with the same noise and the control held as before."""

    sample: Sample
    answer: Iterate
    paths: Paths
    data: Data
    variation: Array  # (1 + k,): of the running terms over time, which is what the trapezoid rule errs on
    steps: int
    changes: Array  # (1 + k, paths): in the totals, in the limit of short steps
    gains: Array  # (paths,): what the Lagrangian falls by there, if the control may change within its steps

    @classmethod
    def of(cls, sample: Sample, answer: Iterate) -> "_Replay":
        few = sample.thinned(_PATHS)
        clock, paths = few.clock, few.block_paths(answer.control, 0)
        data = Data.of(few.model, _READINGS)
        parts = 2 * math.ceil(data.steps(clock.steps) / clock.steps)
        finer = Clock(clock.horizon, parts * clock.steps)
        fine = attrs.evolve(few, clock=finer, scheme=attrs.evolve(few.scheme, dt=finer.dt))
        count, control = paths.totals.shape[1], answer.control
        rules = _Held(control, finer, parts), _sloped(control, finer) if isinstance(control, Schedule) else control

        def both(t: float, y: Array) -> Array:
            u = np.empty((2, count, few.model.m))
            u[0], u[1] = rules[0](t, y[:count]), rules[1](t, y[count:])
            return u.reshape(2 * count, -1)

        totals = fine.march(both, tiled(_bridged(fine, paths, parts), 2), 2 * count)
        limit = 1 / (1 - float(parts) ** -few.scheme.order)
        gains = limit * np.r_[1.0, answer.multiplier] @ (totals[:, :count] - totals[:, count:])
        rates = few.model.running.along(few.readings, paths.points).mean(axis=2)
        variation = clock.horizon * np.abs(rates - np.median(rates, axis=1, keepdims=True)).mean(axis=1)
        changes = limit * (totals[:, :count] - paths.totals)
        return cls(
            few,
            answer,
            paths.first(_YARDSTICK_PATHS),
            data,
            variation,
            finer.steps,
            changes,
            np.nan_to_num(gains, posinf=0, neginf=0),
        )

    def gaps(self, share: float) -> Array:
        """`(1 + k,)`: the change in the Lagrangian, and each excess that has no price, over their `yardstick`.

        They are infinite if most paths fail on the shorter steps. A few that fail have only met other noise.
        """
        sound = np.isfinite(self.changes).all(axis=0)
        if sound.mean() <= 0.5:
            return np.r_[np.inf, np.zeros(len(self.changes) - 1)]
        bounds, values = self.sample.model.constraints, self.answer.values
        weights, changes = np.r_[1.0, self.answer.multiplier], np.where(sound, self.changes, 0)
        changes = np.vstack([weights @ changes, changes[1:]])
        mean, doubt = changes.mean(axis=1), _STANDARD_ERRORS * standard_error(self.sample, changes)
        sure = np.sign(mean) * np.maximum(np.abs(mean) - doubt, 0)
        excess = np.abs(bounds.excess(values[1:] + sure[1:]) - bounds.excess(values[1:])) * (weights[1:] == 0)
        return np.nan_to_num(np.r_[abs(sure[0]), excess] / self.yardstick(share), posinf=np.inf)

    def yardstick(self, share: float) -> Array:
        """`(1 + k,)`: for the Lagrangian, and for each constraint."""
        # At the bottom of the control's own cost a small error is worth nothing, so a larger one is shared out.
        wider = max(share, _WIDE)
        own = worth(self.sample, self.paths, wider, states=False) * share / wider
        each = worth(self.sample, self.paths, share, controls=False) + own + share * self.variation
        return np.r_[np.abs(np.r_[1.0, self.answer.multiplier]) @ each, each[1:]]

    def caveat(self, share: float, cure: str) -> str:
        """What the shorter steps change, if that is worth more than an error of `share`."""
        gaps, names = self.gaps(share), ("the cost", *map(repr, self.sample.model.constraints.names))
        if gaps.max() <= 1:
            return ""
        if np.isfinite(self.changes).all(axis=0).mean() <= 0.5:
            return f" {COARSE}: on {self.steps:,} of them, the same control makes the model fail. {cure}"
        priced = np.abs(np.r_[1.0, self.answer.multiplier] * np.nanmean(self.changes, axis=1))
        worst = int(priced.argmax() if gaps[0] > 1 else gaps.argmax())
        old = self.answer.values[worst]
        new = old + np.nanmean(self.changes[worst])
        return f" {COARSE}: on shorter ones, the same control takes {names[worst]} from {old:.4g} to {new:.4g}. {cure}"


@attrs.define(eq=False)
class _Held:
    """A control that reads the state only at the start of every `parts` steps."""

    control: Control
    clock: Clock
    parts: int
    _value: Array = attrs.field(init=False)

    def __call__(self, t: float, y: Array) -> Array:
        if self.clock.step_at(t) % self.parts == 0:
            self._value = self.control(t, y)
        return self._value


def _sloped(schedule: Schedule, finer: Clock) -> Schedule:
    """The same mean over each step, with the lesser of the slopes to its neighbours, and none at a peak."""
    values, parts = schedule.values, finer.steps // schedule.clock.steps
    rises = np.diff(values, axis=0, prepend=values[:1], append=values[-1:])
    before, after = rises[:-1], rises[1:]
    slopes = np.where(before * after > 0, np.where(np.abs(before) < np.abs(after), before, after), 0)
    offsets = ((np.arange(parts) + 0.5) / parts - 0.5)[:, None]
    return Schedule(finer, (values[:, None] + offsets * slopes[:, None]).reshape(finer.steps, -1))


def _bridged(fine: Sample, paths: Paths, parts: int) -> Iterator[Draw]:
    """Each increment in parts, by a Brownian bridge that mirrored paths share with opposite signs."""
    rng, (dim, count) = generator(fine.noise.seed, Stream.PROBE), paths.increments.shape[1:]
    for increment in paths.increments:
        half = math.sqrt(fine.clock.dt) * rng.standard_normal((parts, dim, count // 2))
        bridge = np.concatenate([half, -half, np.zeros((parts, dim, count % 2))], axis=2)
        for dw in increment / parts + bridge - bridge.mean(axis=0):
            yield dw, rng.choice([-1, 1], dw.shape) if fine.scheme.needs_signs else None
