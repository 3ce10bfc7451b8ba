"""An answer run again on shorter steps, with the same noise."""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.given import idle_schedule, sloped
from socpkit._controls.rules import Control, Schedule, Schedules
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, Rule
from socpkit._engines.noise.block import NoiseBlock
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.steps import Data
from socpkit.solvers._diagnostics.step_reasons import LongSteps
from socpkit.solvers._diagnostics.transients import TransientBias, missed_transients
from socpkit.solvers._diagnostics.within import false_spreads, overshoots
from socpkit.solvers._runs.outcome import Finding
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import path_constraint_sizes, total_tolerances

_PATHS = 64  # the two runs share their noise, so a few paths show the gap
_MOST_WORTH = 5  # times a total: a share of the answer is worth no more than that share of this
_YARDSTICK_PATHS = 16
_READINGS = 500  # of the data between the grid's times; more would slow a small solve
_STANDARD_ERRORS = 3
_WIDE = 0.1  # an error in the control that is large enough to be worth something
_MOSTLY = 0.5  # of a saving
_MUCH = 0.2  # of both the saving and the cost
_SLIGHT = 1e-3  # an error in the answer that is too small to speak of


class Saving(NamedTuple):
    """What an answer saves over a control of zero."""

    apparent: float
    spurious: float  # the part that surely vanishes on shorter steps


class Replay(NamedTuple):
    """An answer on its own steps, and on shorter ones with the same noise and the control held as before."""

    sample: SampledProblem
    answer: Iterate
    paths: Paths
    data: Data
    variation: Array  # (1 + k,): of the running terms over time, which is what the trapezoid rule errs on
    steps: int
    changes: Array  # (1 + k, paths): in the totals, in the limit of short steps
    gains: Array  # (paths,): what the Lagrangian falls by there, if the control may change within its steps
    spreads: Array  # (n,): see `false_spreads`
    transients: list[TransientBias]
    overshoots: Array  # (j,): see `overshoots`
    saving: Saving | None  # where the shorter steps raise the cost much, or the scheme may not conserve every flow

    @classmethod
    def of(cls, sample: SampledProblem, answer: Iterate) -> "Replay":
        few = sample.thinned(sample.paths_for_measures(_PATHS))
        few = few if few.discretisation.offsets is None else few.resampled(offsets=None)
        clock, paths = few.clock, few.with_gains(few.block_paths(answer.control, 0), answer.control)
        data = Data.of(few.model, _READINGS)
        parts = 2 * data.parts(clock)
        finer = clock.split(parts)
        fine = few.resampled(clock=finer)
        count = len(paths.totals)
        try:
            both = _held_and_free(answer.control, finer, parts, count)
            outputs = fine.passes.outputs(both, _bridged(fine, few.noise_block(0), parts).tiled(2))
        except Exception:  # a model may refuse a state between the grid's; the answer must not be lost for that
            outputs = np.full((1 + few.model.k + len(fine.path_grid), 2 * count), np.nan)
        limit = _to_limit(few, parts)
        draw = few.noise_block(0)
        coarse = few.outcomes_of(few.passes.outputs(answer.control, draw), draw.weights).contributions()
        held, free = (fine.outcomes_of(half, draw.weights).contributions() for half in np.hsplit(outputs, 2))
        before, after, freed = (
            _priced(coarse, answer),
            *(_priced(each[_same_rows(few, fine, parts)], answer) for each in (held, free)),
        )
        gains = limit * np.r_[1.0, answer.multiplier] @ (after - freed)
        rates = few.model.running.along(few.sde.evaluation_times, paths.points.transpose(2, 0, 1))
        rates = np.average(rates, axis=2, weights=paths.weights)
        # A value counts for the shorter step beside it, or a spike after a long step would seem to last.
        lengths = clock.lengths
        spans = np.r_[lengths[0] / 2, np.minimum(lengths[:-1], lengths[1:]), lengths[-1] / 2]
        variation = np.abs(rates - np.median(rates, axis=1, keepdims=True)) @ spans
        variation *= 1 if paths.gains is None else paths.gains[: len(variation)]
        changes = limit * (after - before)
        gains = np.nan_to_num(gains, posinf=0, neginf=0)
        rises_much = changes[0].mean() > _MUCH * abs(answer.values[0])
        saving = (
            _saving(few, fine, answer, before, changes) if rises_much or not few.sde.scheme.conserves_flows else None
        )
        return cls(
            few,
            answer,
            paths.first(_YARDSTICK_PATHS),
            data,
            variation,
            finer.steps,
            changes,
            gains,
            spreads=false_spreads(few, paths),
            transients=missed_transients(few, answer, paths),
            overshoots=overshoots(few, fine, answer, paths, coarse, held),
            saving=saving,
        )

    def unresolved(self, share: float) -> float:
        """The worst that the steps miss within themselves, divided by what a relative error of `share` allows."""
        return max(
            self.spreads.max() / share,
            self.overshoots.max(initial=0) / share,
            *(self._worth(missed, share).max() for missed in self.transients),
        )

    def _worth(self, missed: TransientBias, share: float) -> Array:
        """`(1 + k + j,)`: `_relative` errors, and then those of the path constraints."""
        totals = np.zeros(len(missed.totals))
        if missed.totals.any():
            totals = self._relative(np.r_[1.0, self.answer.multiplier] @ missed.totals, missed.totals[1:], share)
        swings = path_constraint_sizes(Task(self.sample), self.paths, self.answer.path_values)[: len(missed.beyond)]
        return np.r_[totals, missed.beyond / swings / share]

    def _relative(self, in_lagrangian: float, in_constraints: Array, share: float) -> Array:
        """`(1 + k,)`: the error in the Lagrangian and in each unpriced constraint's excess, over the `yardstick`."""
        bounds, values = self.sample.model.constraints, self.answer.values[1:]
        excess = np.abs(bounds.excess(values + in_constraints) - bounds.excess(values)) * (self.answer.multiplier == 0)
        return np.nan_to_num(np.r_[abs(in_lagrangian), excess] / self.yardstick(share), posinf=np.inf)

    def spurious_saving(self) -> Finding | None:
        """A sentence, if much of what the control saves is the error of the steps.

        The `yardstick` grows with all that a trader buys and sells, and such an error may be small beside that.
        """
        if (saving := self.saving) is None:
            return None
        least = min(_MOSTLY * abs(saving.apparent), _MUCH * max(abs(saving.apparent), abs(self.answer.values[0])))
        if not saving.spurious > max(least, self.yardstick(_SLIGHT)[0]):
            return None
        return LongSteps.SPURIOUS_SAVING.found(apparent=saving.apparent, spurious=saving.spurious)

    def gaps(self, share: float) -> Array:
        """`(1 + k,)`: the change in the Lagrangian, and each excess that has no price, over their `yardstick`.

        They are infinite if most paths fail on the shorter steps. A few that fail have only met other noise.
        """
        sound = np.isfinite(self.changes).all(axis=0)
        if sound.mean() <= 0.5:
            return np.r_[np.inf, np.zeros(len(self.changes) - 1)]
        weights, changes = np.r_[1.0, self.answer.multiplier], np.where(sound, self.changes, 0)
        changes = np.vstack([weights @ changes, changes[1:]])
        mean, doubt = changes.mean(axis=1), _STANDARD_ERRORS * self.sample.noise.standard_error(changes)
        sure = np.sign(mean) * np.maximum(np.abs(mean) - doubt, 0)
        return self._relative(sure[0], sure[1:], share)

    def yardstick(self, share: float) -> Array:
        """`(1 + k,)`: for the Lagrangian, and for each constraint."""
        # At the bottom of the control's own cost a small error is worth nothing, so a larger one is shared out.
        wider = max(share, _WIDE)
        task = Task(self.sample, multiplier=self.answer.all_multipliers)
        own = total_tolerances(task, self.paths, wider, states=False) * share / wider
        each = total_tolerances(task, self.paths, share, controls=False) + own + share * self.variation
        if self.sample.discretisation.linearisation:  # a fast state may travel far, in no time and at no cost
            each = np.minimum(each, share * (_MOST_WORTH * np.abs(self.paths.totals).mean(axis=0) + self.variation))
        return np.r_[np.abs(np.r_[1.0, self.answer.multiplier]) @ each, each[1:]]

    def caveat(self, share: float, cure: str) -> Finding | None:
        """What the shorter steps change, if that is worth more than an error of `share`."""
        if self.unresolved(share) > 1:
            return self._within(share, cure)
        gaps, names = self.gaps(share), ("the cost", *map(repr, self.sample.model.constraints.names))
        if gaps.max() <= 1:
            return None
        if np.isfinite(self.changes).all(axis=0).mean() <= 0.5:
            return LongSteps.MODEL_FAILS.found(steps=self.steps, cure=cure)
        priced = np.abs(np.r_[1.0, self.answer.multiplier] * np.nanmean(self.changes, axis=1))
        worst = int(priced.argmax() if gaps[0] > 1 else gaps.argmax())
        old = self.answer.values[worst]
        new = old + np.nanmean(self.changes[worst])
        return LongSteps.VALUE_MOVES.found(name=names[worst], old=old, new=new, cure=cure)

    def _within(self, share: float, cure: str) -> Finding | None:
        if self.overshoots.max(initial=0) > share:
            name, most = self.sample.model.path.names[self.overshoots.argmax()], self.overshoots.max()
            return LongSteps.BOUND_PASSED.found(name=name, excess=most, cure=cure)
        model, linear = self.sample.model, self.sample.discretisation.linearisation
        assert linear is not None
        cure = (
            f"It takes steps of about {1 / linear.fastest_rate:.2g} to follow the fastest state. If that is out of "
            f"reach, replace that state by its mean effect."
        )
        if self.spreads.max() > share:
            name = model.settings.state_names[self.spreads.argmax()]
            return LongSteps.FAST_NOISE.found(name=name, cure=cure)
        missed = max(self.transients, key=lambda each: self._worth(each, share).max())
        at = int(self._worth(missed, share).argmax())
        name = ("the cost", *map(repr, model.constraints.names + model.path.names))[at]
        size = np.r_[np.r_[1.0, self.answer.multiplier] @ missed.totals, missed.totals[1:], missed.beyond][at]
        return LongSteps.FAST_STATE_MISJUDGED.found(name=name, size=abs(size), cause=missed.cause, cure=cure)


def _saving(few: SampledProblem, fine: SampledProblem, answer: Iterate, before: Array, changes: Array) -> Saving | None:
    parts, draw, weights = fine.clock.steps // few.clock.steps, few.noise_block(0), np.r_[1.0, answer.multiplier]

    def idle(sample: SampledProblem, noise: NoiseBlock) -> Array:
        rule = idle_schedule(few.model, sample.clock)
        return sample.outcomes_of(sample.passes.outputs(rule, noise), draw.weights).contributions()

    try:
        coarse = _priced(idle(few, draw), answer)
        split = _priced(idle(fine, _bridged(fine, draw, parts))[_same_rows(few, fine, parts)], answer)
    except Exception:  # a model may refuse a control of zero
        return None
    # The answer is at fault only for as much as its own cost rises.
    own, beyond_idle = weights @ changes, weights @ (changes - _to_limit(few, parts) * (split - coarse))
    spurious = min(each.mean() - _STANDARD_ERRORS * few.noise.standard_error(each) for each in (own, beyond_idle))
    return Saving(float((weights @ (coarse - before)).mean()), float(spurious))


def _to_limit(sample: SampledProblem, parts: int) -> float:
    """Richardson's factor, from the change on split steps to that in the limit of short ones."""
    return 1 / (1 - float(parts) ** -falls_at(sample))


def _same_rows(few: SampledProblem, fine: SampledProblem, parts: int) -> Array:
    """The places, among the outputs on split steps, of those on whole ones."""
    count, sides = 1 + few.model.k, few.path_grid.sides
    rows = fine.path_grid.by_side(np.arange(len(fine.path_grid)))[
        fine.path_grid.sides.searchsorted(2 * parts * few.path_grid.ticks - sides % 2)
    ]
    return np.r_[:count, count + rows.ravel()]


def _priced(shares: Array, answer: Iterate) -> Array:
    """`(1 + k, paths)`, with the path constraints in the cost."""
    found = shares[: len(answer.values)].copy()
    found[0] += answer.path_multiplier @ shares[len(found) :]
    return found


def falls_at(sample: SampledProblem) -> int:
    """The order of its steps' errors. Where an exponential step errs much, that is mostly the first."""
    return 1 if sample.discretisation.linearisation else sample.sde.scheme.order


def _held_and_free(control: Control, finer: Clock, parts: int, count: int) -> Rule:
    """For `count` paths the control changes only every `parts` steps, and for as many more at every step."""
    if isinstance(control, Schedule):
        both = np.stack([control.values.repeat(parts, axis=0), sloped(control, finer)], axis=2)
        return Schedules(finer, both.repeat(count, axis=2))
    held: list[Array] = []

    def rule(t: float, y: Array) -> Array:
        free = control(t, y if finer.step_at(t) % parts == 0 else y[count:])
        free = np.broadcast_to(free, (max(len(free), count), free.shape[1]))
        held[:] = held if finer.step_at(t) % parts else [free[:count]]
        return np.vstack([*held, free[-count:]])

    return rule


def _bridged(fine: SampledProblem, draw: NoiseBlock, parts: int) -> NoiseBlock:
    """Each increment in parts, by a Brownian bridge that mirrored paths share with opposite signs."""
    rng, (steps, dim, count), scheme = (
        generator(fine.discretisation.seed, Stream.PROBE),
        draw.increments.shape,
        fine.sde.scheme,
    )
    half = rng.standard_normal((steps, parts, dim * (1 + scheme.inner_sets), count // 2))
    half[:, :, :dim] -= half[:, :, :dim].mean(axis=1, keepdims=True)
    half *= np.sqrt(fine.clock.lengths).reshape(steps, parts, 1, 1)
    bridge = np.concatenate([half, -half, np.zeros((*half.shape[:3], count % 2))], axis=3)
    bridge[:, :, :dim] += draw.increments[:, None] / parts
    dw, inner = np.split(bridge.reshape(steps * parts, -1, count), [dim], axis=1)
    signs = 2 * rng.integers(2, size=dw.shape, dtype=np.int8) - 1 if scheme.needs_signs else None
    arrivals = draw.arrivals and attrs.evolve(draw.arrivals, clock=fine.clock)
    return attrs.evolve(draw, increments=dw, extras=inner if scheme.inner_sets else signs, arrivals=arrivals)
