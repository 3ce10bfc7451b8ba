"""Passes that run the scheme in NumPy, on the user's own methods. An engine supplies their derivatives."""

import abc
import functools
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._engines.base.arrivals import Leaps
from socpkit._engines.base.draw import Draw
from socpkit._engines.base.flows import excess_rate
from socpkit._engines.base.sample import FEW_PATHS, Pass, Quadrature, Sample, Weigh
from socpkit._engines.base.schemes import Back
from socpkit._engines.numpy.differences import Domain, add_through_policy
from socpkit._engines.numpy.expected import through_frozen_noise, through_scheme
from socpkit._engines.numpy.rates import linearise

_STALE = 0.6  # the excess rate at which a linearisation is made anew: a fast mode's rate is then off by 30%


class _Taped(NamedTuple):
    """A step's points before its first jumps and after its last ones, and its adjoint."""

    start: Array
    end: Array
    back: Back


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class Stepwise(Sample):
    @abc.abstractmethod
    def _pull(self, term: str, t: float, x: Array, weights: Array, out: Array) -> None:
        """Add a term's gradients, under `weights` `(r, *shape, rows or 1)`, to `out` `(r, n + m, rows)`."""

    @functools.cached_property
    def _domain(self) -> Domain:
        return Domain.of(self.model, self.scale)

    def _stale(self, rule: Rule) -> bool:
        """Whether the drift was linearised along a path on which it is quite another."""
        if (old := self.sampling.linear) is None:
            return False
        steps = zip(old.on(self.clock), linearise(self.model, self.clock, rule).matrices, self.spans, strict=True)
        distinct = {
            (id(was), id(now), round(span.dt / self.clock.horizon, 6)): (was, now, span.dt) for was, now, span in steps
        }
        return any(excess_rate(*step) > _STALE for step in distinct.values())

    def forward(self, rule: Rule, draw: Draw, keep: tuple[Array, Array] | None = None) -> Array:
        totals, n = np.zeros((1 + self.model.k, draw.count)), self.model.n
        for index, (start, end, _) in enumerate(self._march(rule, draw, self.leaps(draw), totals)):
            if keep:
                keep[0][index + 1], keep[1][index] = end[:n], end[n:, : keep[1].shape[-1]]
                if not index:
                    keep[0][0] = start[:n]
        return totals

    def _march(self, rule: Rule, draw: Draw, leaps: Leaps, totals: Array) -> Iterator[_Taped]:
        """Each step in turn. The running terms go into `totals`, with the control held."""
        model, n, times, extras = self.model, self.model.n, self.times, draw.extras
        end = np.empty((n + model.m, draw.count))
        end[:n] = draw.start
        for index, (span, dw) in enumerate(zip(self.spans, draw.increments, strict=True)):
            start = end.copy()
            start[n:] = rule(times[index], start[:n].T).T
            first = leaps.take(2 * index, start, start[n:], totals)
            last = first.copy()
            last[:n], back = self.scheme.step(span, first, dw, None if extras is None else extras[index], totals)
            end = leaps.take(2 * index + 1, last, last[n:], totals)
            yield _Taped(start, end, back)
        model.terminal.add(times[-1], end, totals)
        totals[:, ~np.isfinite(end).all(axis=0)] = np.nan  # a lost path counts, even where no cost reads it

    def backward(self, rule: Rule, weigh: Weigh, draw: Draw) -> Pass:
        n, shared = self.model.n, isinstance(rule, Schedule)
        totals, leaps = np.zeros((1 + self.model.k, draw.count)), self.leaps(draw)
        tape = list(self._march(rule, draw, leaps, totals))
        outputs = self.with_path(totals, draw, lambda side: tape[side // 2].end if side % 2 else tape[side // 2].start)
        weights = draw.favoured((given := weigh(outputs)).totals)
        x = np.array([tape[0].start[:, :FEW_PATHS], *(taped.end[:, :FEW_PATHS] for taped in tape)])
        gradients = np.full((len(weights), len(tape), self.model.m, 1 if shared else draw.count), np.nan)
        result = Pass(outputs, gradients, self.glimpse(x[:, :n], x[1:, n:], draw, totals))
        if shared and not np.isfinite(outputs).all():
            return result
        adjoint = np.zeros((len(weights), *tape[-1].end.shape))  # of the state, over that of this step's control
        self._pull("terminal", self.readings[-1], tape[-1].end, weights, adjoint)
        for index in reversed(range(len(tape))):
            start, end, back = tape.pop()
            adjoint[:, n:] = 0
            self.pull_path(2 * index + 1, end, given, draw, adjoint)
            leaps.take_back(2 * index + 1, adjoint, weights)
            back(self._pull, adjoint[:, :n].copy(), weights, adjoint)
            leaps.take_back(2 * index, adjoint, weights)
            self.pull_path(2 * index, start, given, draw, adjoint)
            gradients[:, index] = adjoint[:, n:].sum(axis=2, keepdims=True) if shared else adjoint[:, n:]
            if not shared:
                add_through_policy(rule, self.times[index], start, self._domain, adjoint, n)
        return result

    def step(self, index: int, x: Array, increments: Array) -> tuple[Array, Array]:
        model, span, end = self.model, self.spans[index], x.copy()
        share = np.zeros((1 + model.k, x.shape[1]))
        end[: model.n], _ = self.scheme.step(span, x, increments, self.scheme.no_extras(increments), share)
        if index == self.clock.steps - 1:
            model.terminal.add(span.stop, end, share)
        return end[: model.n], share

    def step_back(
        self, index: int, x: Array, noise: Quadrature, costate: StateFunction | None, weights: Array
    ) -> Array:
        span, scheme, mix = self.spans[index], self.scheme, weights[None, :, None]

        def slopes_at(end: Array) -> Array:
            slopes = np.zeros((1, *end.shape))
            if index == self.clock.steps - 1:
                self._pull("terminal", span.stop, end, mix, slopes)
            if costate is not None:
                slopes[0, : self.model.n] += costate(end[: self.model.n].T).T
            return slopes

        through = through_frozen_noise if scheme.freezes(len(noise[1])) else through_scheme
        return through(self, self._pull, index, x, noise, slopes_at, mix)[0]
