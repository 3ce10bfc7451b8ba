"""Passes whose whole step is one kernel. Under a schedule with nothing between the steps, a pass is one call."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from socpkit._controls.rules import Schedule, Schedules, Taped
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._engines.base.arrivals import Leaps
from socpkit._engines.base.draw import Draw
from socpkit._engines.base.reading import Weights
from socpkit._engines.base.sample import Pass, Quadrature, Weigh, point_at
from socpkit._engines.compiled.routines import Routines
from socpkit._engines.compiled.sample import CompiledSample
from socpkit._engines.compiled.traces import Traces
from socpkit._engines.numpy.differences import add_through_policy
from socpkit._kernels.kernel import Scratch

_SETS = 2  # of weights, that one pass takes back: a second adds a third to its time, and more would be slow to compile
_BATCH_FLOATS = 2**18  # for the points of a quadrature that are taken at once
_TAPE, _SLOPES = Scratch(), Scratch()


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class FusedSample(CompiledSample):
    frees_interpreter = True

    def build(self, traces: Traces) -> None:
        self._built = Routines(traces, self.scheme, self.flows, self.balances)
        self._built.step()  # which finds out whether it is too large

    # Whole paths

    def forward(self, rule: Rule, draw: Draw, keep: tuple[Array, Array] | None = None) -> Array:
        return self._run(rule, draw, self.leaps(draw), keep)

    def _run(self, rule: Rule, draw: Draw, leaps: Leaps, keep: Sequence[Array] | None) -> Array:
        """After the states and the controls, `keep` may have room for the states that each step's first jumps leave."""
        (kernel, table), noise, paths = self._routines.step(), _as_inputs(draw.increments, draw.extras), draw.count
        totals, plan = np.zeros((1 + self.model.k, paths)), self._planned(rule)
        before, after = (keep[0][:-1], keep[0][1:]) if keep else (np.empty((self.model.n, paths)),) * 2
        y = keep[0][0] if keep else before
        y[:] = draw.start
        if plan is not None and not draw.arrivals:
            kernel(table[:-1], (before, plan, *noise, totals), (after, totals))
            y, last = after[-1] if keep else after, plan[-1]
            if keep:
                keep[1][:] = plan
        else:
            for index, t in enumerate(self.times[:-1]):
                last = self._controls(rule, t, y) if plan is None else plan[index]
                first, y = leaps.take(2 * index, y, last, totals), np.empty(y.shape)
                kernel(table[index], (first, last, *(part[index] for part in noise), totals), (y, totals))
                y = leaps.take(2 * index + 1, y, last, totals)
                if keep:
                    after[index], keep[1][index] = y, last
                    for room in keep[2:]:
                        room[index] = first
        self._add_terminal(y, last, totals)
        totals[:, ~np.isfinite(y).all(axis=0) | ~np.isfinite(last).all(axis=0)] = np.nan  # a lost path counts
        return totals

    def _planned(self, rule: Rule) -> Array | None:
        """`(steps, m, paths or 1)`, unless the rule reads the states."""
        if not isinstance(rule, Schedule | Schedules):
            return None
        values = rule.values if isinstance(rule, Schedules) else rule.values[..., None]
        return values if rule.clock.same_as(self.clock) else values[[*map(rule.clock.step_at, self.times[:-1])]]

    def _controls(self, rule: Rule, t: float, y: Array) -> Array:
        u = np.asarray(rule(t, y.T), dtype=float).T
        return u if u.shape == (self.model.m, y.shape[1]) else np.broadcast_to(u.T, (y.shape[1], self.model.m)).T

    def _add_terminal(self, y: Array, u: Array, totals: Array) -> None:
        if self.model.terminal.defined:
            kernel, table = self._routines.term("terminal")
            totals += kernel.map(table[0], y, u)

    def backward(self, rule: Rule, weigh: Weigh, draw: Draw) -> Pass:
        n, steps, shared = self.model.n, self.clock.steps, isinstance(rule, Schedule)
        states = _TAPE.array((steps + 1, n, draw.count)) if shared else np.empty((steps + 1, n, draw.count))
        controls, leaps = np.empty((steps, self.model.m, 1 if shared else draw.count)), self.leaps(draw)
        keep = [states, controls, *([np.empty(states.shape)] if draw.arrivals else [])]
        totals = self._run(rule, draw, leaps, keep)
        outputs = self.with_path(totals, draw, functools.partial(point_at, states, controls))
        given, glimpse = weigh(outputs), self.glimpse(states, controls, draw, totals)
        if draw.arrivals or given.sides or not shared:
            return Pass(outputs, self._back_by_steps(rule, keep, given, draw, leaps), glimpse)
        weights = draw.favoured(given.totals)
        if not np.isfinite(outputs).all():
            return Pass(outputs, np.full((len(weights), *controls.shape), np.nan), glimpse)

        def gradients(u: Array) -> Array:
            if u is not controls:
                self.forward(Schedules(self.clock, u), draw, (states, u.copy()))
            return self._back_under_schedule(states, u, weights, draw)

        return Pass(outputs, self._off_kinks(gradients, controls), glimpse)

    def _back_under_schedule(self, states: Array, u: Array, weights: Array, draw: Draw) -> Array:
        sets = min(len(weights), _SETS)
        (kernel, table), p = self._routines.adjoint(sets=sets), self._final_slopes(states[-1], u[-1], weights)
        inputs = [part[::-1] for part in (states[:-1], u, *_as_inputs(draw.increments, draw.extras))]
        each, sums = _SLOPES.array((sets, *u.shape[:2], states.shape[-1])), np.empty((len(weights), *u.shape))
        for start in range(0, len(weights), sets):
            rows = [min(start + at, len(weights) - 1) for at in range(sets)]  # the last of an odd number goes twice
            own = p[rows]
            given = [part for pair in zip(own, weights[rows], strict=True) for part in pair]
            found = [part for pair in zip(own, each[:, ::-1], strict=True) for part in pair]
            kernel(table[-2::-1], (*inputs, *given), found)
            sums[rows] = each.sum(axis=3, keepdims=True)
        return sums

    def _back_by_steps(self, rule: Rule, kept: Sequence[Array], given: Weights, draw: Draw, leaps: Leaps) -> Array:
        (states, controls, *jumped), n, shared = kept, self.model.n, isinstance(rule, Schedule)
        noise, rough = _as_inputs(draw.increments, draw.extras), isinstance(rule, Taped)
        weights = draw.favoured(given.totals)
        gradients, later = (
            np.empty((len(weights), *controls.shape)),
            np.zeros((len(weights), len(self.scale), draw.count)),
        )
        later[:, :n], x = self._final_slopes(states[-1], controls[-1], weights), np.empty(later.shape[1:])
        for index in reversed(range(self.clock.steps)):
            x[:n], x[n:], later[:, n:] = (jumped[0] if jumped else states)[index], controls[index], 0
            if (end := 2 * index + 1) in given.sides:
                self.pull_path(end, point_at(states, controls, end), given, draw, later)
            leaps.take_back(end, later, weights)
            rest = [*(part[index] for part in noise), later[:, :n], weights]
            slopes = self._slopes(self._routines.adjoint(), index, x, rest, len(weights), rough)
            slopes[:, n:] += later[:, n:]
            if jumped:
                leaps.take_back(2 * index, slopes, weights)
                x[:n] = states[index]
            self.pull_path(2 * index, x, given, draw, slopes)
            gradients[:, index], later = slopes[:, n:].sum(axis=2, keepdims=True) if shared else slopes[:, n:], slopes
            if not shared:
                add_through_policy(rule, self.times[index], x, self._domain, slopes, n)
        return gradients

    def _final_slopes(self, y: Array, u: Array, weights: Array) -> Array:
        """Of the terminal outputs, `(r, n, rows)`."""
        slopes = np.zeros((len(weights), len(y) + len(u), y.shape[1]))
        if self.model.terminal.defined:
            kernel, table = self._routines.pull("terminal")
            kernel(table[0], (y, u, weights), (slopes,))
        return slopes[:, : len(y)]

    # One step

    def step(self, index: int, x: Array, increments: Array) -> tuple[Array, Array]:
        (kernel, table), n = self._routines.step(), self.model.n
        result = kernel.map(table[index], x, *self._without_areas(increments), np.zeros((1 + self.model.k, 1)))
        after, share = result[:n], result[n:]
        if index == self.clock.steps - 1:
            self._add_terminal(after, x[n:], share)
        return after, share

    def _without_areas(self, increments: Array) -> list[Array]:
        return _as_inputs(np.asarray(increments, dtype=float), self.scheme.no_extras(increments))

    def step_back(
        self, index: int, x: Array, noise: Quadrature, costate: StateFunction | None, weights: Array
    ) -> Array:
        (increments, probabilities), n, mix = noise, self.model.n, weights[:, None]
        frozen, size, total = self.scheme.freezes(len(increments)), max(1, _BATCH_FLOATS // max(x.size, 1)), 0.0
        kernel, table = self._routines.step(frozen)
        for start in range(0, len(increments), size):
            dw = self._without_areas(increments[start : start + size])
            ends = np.empty((n + len(mix), len(dw[0]), x.shape[1]))
            kernel(table[index], (x, *dw, mix), (ends.swapaxes(0, 1),))
            after = ends[:n].reshape(n, -1)
            p = np.zeros(after.shape) if costate is None else np.asarray(costate(after.T), dtype=float).T
            if index == self.clock.steps - 1:
                p = p + self._final_slopes(after, x[n:, :1], mix[None])[0]
            rest = [*dw, p.reshape(ends[:n].shape).swapaxes(0, 1), mix]
            slopes = self._slopes(self._routines.adjoint(frozen), index, x, rest, len(dw[0]))
            total = total + np.dot(probabilities[start : start + size], slopes.reshape(len(slopes), -1))
        return np.reshape(total, x.shape)


def _as_inputs(increments: Array, extras: Array | None) -> list[Array]:
    return [increments] if extras is None else [increments, np.asarray(extras, dtype=float)]
