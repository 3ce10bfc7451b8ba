"""The compiled engine's passes. Under a schedule, a whole pass is one call of a kernel."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Schedule, Schedules, Taped
from socpkit._core.errors import NumericalError, OptionError
from socpkit._core.seeds import Stream
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._engines.base.paths import FAN_PATHS, Paths, quantiles, viewed
from socpkit._engines.base.pilot import Pilot, pilot
from socpkit._engines.base.sample import GLIMPSE, Draw, Pass, Quadrature, Review, Sample, Sampling
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.routines import Routine, Routines
from socpkit._engines.compiled.traces import Traces
from socpkit._engines.numpy import audit
from socpkit._engines.numpy.differences import Domain, add_through_policy
from socpkit._engines.numpy.engine import NumpySample, sample_to_solve
from socpkit._engines.numpy.term import Term
from socpkit._kernels import machine
from socpkit._kernels.kernel import Scratch
from socpkit._kernels.primitives import Shape
from socpkit.problems._checked import Model

_HAIR = 1e-12  # of a control's size: enough to move a state off a kink, and too little to change a smooth slope
_DECIMALS = 6  # of a number that is round: a computed one hardly ever has so few
_SETS = 2  # of weights, that one pass takes back: a second adds a third to its time, and more would be slow to compile
_BATCH_FLOATS = 2**18  # for the points of a quadrature that are taken at once
_TAPE, _SLOPES = Scratch(), Scratch()


def compiled_sample(model: Model, sampling: Sampling, found: Pilot, rules: Sequence[Rule] = ()) -> Sample | None:
    """`None` where the NumPy engine is to run. The traces are checked near the pilot's paths, and on the rules'."""
    if sampling.engine == "numpy":
        return None
    try:
        if obstacle := machine.obstacle():
            raise Refusal(f"{obstacle}. Install llvmlite again.")
        points = np.hstack([x for _, x in found.samples])
        sample = CompiledSample.of(Traces.of(model, sampling.clock, points), sampling, found.scale)
        sample.traces.check_start(points, int(sample.noise.edges[1]))
        for rule in rules:
            sample.traces.check_paths(attrs.evolve(sample, sampling=sampling.rehearsal).paths(rule))
    except Refusal as refusal:
        _give_way(sampling, refusal)
        return None
    return sample


def _give_way(sampling: Sampling, refusal: Refusal) -> None:
    if sampling.engine == "compiled":
        raise OptionError(f'The model cannot be compiled: {refusal}\nOr use engine="numpy".') from None


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class CompiledSample(Sample):
    engine = "compiled"
    frees_interpreter = True

    _points: Array  # (n + m, any): where the methods were traced
    _built: Routines | None  # shared with the samples on other noise; None in a worker at first
    _doubted: bool = attrs.field(init=False, default=False)  # a review found that the traces are not the model

    @classmethod
    def of(cls, traces: Traces, sampling: Sampling, scale: Array) -> "CompiledSample":
        reads, zero = traces.reads("diffusion")
        noiseless = zero and sampling.stream is Stream.SOLVE  # a simulation gives as many paths as it was asked for
        sample = cls(traces.model, sampling, scale, reads, noiseless, traces.points, None)
        sample._built = Routines(traces, sample.scheme)
        sample._built.step()  # which finds out whether it is too large
        return sample

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_built": None}  # a worker traces, and compiles for its own processor

    @property
    def traces(self) -> Traces:
        return self._routines.traces

    @property
    def _routines(self) -> Routines:
        if self._built is None:
            for method in self.model.methods.values():
                method(self.readings[0], self._points)  # for its own errors
            try:
                (traces := Traces.of(self.model, self.clock, self._points)).check_start(self._points, 0)
            except Refusal as refusal:
                raise OptionError(f'The model cannot be compiled on a worker: {refusal}\nUse engine="numpy".') from None
            self._built = Routines(traces, self.scheme)
        return self._built

    # Whole paths

    def forward(self, rule: Rule, draw: Draw, keep: tuple[Array, Array] | None = None) -> Array:
        (kernel, table), noise, paths = self._routines.step(), _as_inputs(draw), draw[0].shape[-1]
        totals = np.zeros((1 + self.model.k, paths))
        before, after = (keep[0][:-1], keep[0][1:]) if keep else (np.empty((self.model.n, paths)),) * 2
        y = keep[0][0] if keep else before
        y[:] = self.model.settings.initial_state[:, None]
        if isinstance(rule, Schedule | Schedules):
            u = self._planned(rule)
            kernel(table[:-1], (before, u, *noise, totals), (after, totals))
            y, last = after[-1] if keep else after, u[-1]
            if keep:
                keep[1][:] = u
        else:
            for index, t in enumerate(self.times[:-1]):
                last, following = self._controls(rule, t, y), after[index] if keep else np.empty(y.shape)
                kernel(table[index], (y, last, *(part[index] for part in noise), totals), (following, totals))
                y = following
                if keep:
                    keep[1][index] = last
        totals *= self.clock.dt / 2
        self._add_terminal(y, last, totals)
        totals[:, ~np.isfinite(y).all(axis=0) | ~np.isfinite(last).all(axis=0)] = np.nan  # a lost path counts
        return totals

    def _planned(self, rule: Schedule | Schedules) -> Array:
        """`(steps, m, paths or 1)`."""
        values = rule.values if isinstance(rule, Schedules) else rule.values[..., None]
        return values if rule.clock.steps == self.clock.steps else values[[*map(rule.clock.step_at, self.times[:-1])]]

    def _controls(self, rule: Rule, t: float, y: Array) -> Array:
        u = np.asarray(rule(t, y.T), dtype=float).T
        return u if u.shape == (self.model.m, y.shape[1]) else np.broadcast_to(u.T, (y.shape[1], self.model.m)).T

    def _add_terminal(self, y: Array, u: Array, totals: Array) -> None:
        if self.model.terminal.defined:
            kernel, table = self._routines.terminal()
            totals += kernel.map(table[0], y, u)

    def backward(self, rule: Rule, weights: Array, block: int) -> Pass:
        draw, n, shared = self.drawn(block), self.model.n, isinstance(rule, Schedule)
        steps, _, count = draw[0].shape
        states = _TAPE.array((steps + 1, n, count)) if shared else np.empty((steps + 1, n, count))
        controls = self._planned(rule) if isinstance(rule, Schedule) else np.empty((steps, self.model.m, count))
        totals = self.forward(rule, draw, (states, controls.copy() if shared else controls))
        few = (states, np.broadcast_to(controls, (*controls.shape[:2], count)), draw[0], totals)
        glimpse = viewed(*(part[..., :GLIMPSE].copy() for part in few))
        if not shared:
            return Pass(totals, self._back_under_policy(rule, states, controls, weights, draw), glimpse)
        if not np.isfinite(totals).all():
            return Pass(totals, np.full((len(weights), *controls.shape), np.nan), glimpse)

        def gradients(u: Array) -> Array:
            if u is not controls:
                self.forward(Schedules(self.clock, u), draw, (states, u.copy()))
            return self._back_under_schedule(states, u, weights, draw)

        return Pass(totals, self._off_kinks(gradients, controls), glimpse)

    def _back_under_schedule(self, states: Array, u: Array, weights: Array, draw: Draw) -> Array:
        sets = min(len(weights), _SETS)
        (kernel, table), p = self._routines.adjoint(sets=sets), self._final_slopes(states[-1], u[-1], weights)
        inputs = [part[::-1] for part in (states[:-1], u, *_as_inputs(draw))]
        each, sums = _SLOPES.array((sets, *u.shape[:2], states.shape[-1])), np.empty((len(weights), *u.shape))
        for start in range(0, len(weights), sets):
            rows = [min(start + at, len(weights) - 1) for at in range(sets)]  # the last of an odd number goes twice
            own = p[rows]
            given = [part for pair in zip(own, weights[rows], strict=True) for part in pair]
            found = [part for pair in zip(own, each[:, ::-1], strict=True) for part in pair]
            kernel(table[-2::-1], (*inputs, *given), found)
            sums[rows] = each.sum(axis=3, keepdims=True)
        return sums

    def _back_under_policy(self, policy: Rule, states: Array, controls: Array, weights: Array, draw: Draw) -> Array:
        n, points, noise = self.model.n, np.concatenate([states[:-1], controls], axis=1), _as_inputs(draw)
        gradients, domain = np.empty((len(weights), *controls.shape)), Domain.of(self.model, self.scale)
        p = self._final_slopes(states[-1], controls[-1], weights)
        for index in reversed(range(self.clock.steps)):
            x, rest = points[index], [*(part[index] for part in noise), p, weights]
            slopes = self._slopes(self._routines.adjoint(), index, x, rest, len(weights), isinstance(policy, Taped))
            gradients[:, index], p = slopes[:, n:], slopes[:, :n]
            add_through_policy(policy, self.times[index], x, domain, slopes, n)
        return gradients

    def _final_slopes(self, y: Array, u: Array, weights: Array) -> Array:
        """Of the terminal outputs, `(r, n, rows)`."""
        slopes = np.zeros((len(weights), len(y) + len(u), y.shape[1]))
        if self.model.terminal.defined:
            kernel, table = self._routines.pull("terminal")
            kernel(table[0], (y, u, weights), (slopes,))
        return slopes[:, : len(y)]

    def _slopes(
        self, routine: Routine, index: int, x: Array, rest: Sequence[Array], count: int, rough: bool = False
    ) -> Array:
        """`(count, n + m, rows)`, from a kernel that takes x and then the rest. `rough` ones may lie on a kink."""

        def slopes(u: Array) -> Array:
            result = np.empty((count, *x.shape))
            routine.kernel(routine.table[index], (x[: self.model.n], u, *rest), (result,))
            return result

        return slopes(x[self.model.n :]) if rough else self._off_kinks(slopes, x[self.model.n :])

    def _off_kinks(self, slopes: Callable[[Array], Array], u: Array) -> Array:
        """The slopes at controls `(..., m, rows)`. Those at round numbers or on bounds move by a hair either way.

        Guesses put controls exactly there, and models their kinks. At such a point the chain rule alone may give the
        slope of neither side, or that from beyond the bound.
        """
        lower, upper = (end[self.model.n :] for end in self.model.box)
        if (
            self.traces.shape <= Shape.SMOOTH
            or not (marked := (u == u.round(_DECIMALS)) | (u == lower) | (u == upper)).any()
        ):
            return slopes(u)
        hair = _HAIR * marked * np.maximum(np.abs(u), self.control_scale[:, None])
        up, down = (np.where(u == end, -side, side) for end, side in ((upper, hair), (lower, -hair)))
        first = slopes((u + up).clip(lower, upper))
        second = first if np.array_equal(up, down) else slopes((u + down).clip(lower, upper))
        return np.where(np.isnan(first), second, np.where(np.isnan(second), first, (first + second) / 2))

    # One step, and one time

    def step(self, index: int, x: Array, increments: Array) -> tuple[Array, Array]:
        (kernel, table), n = self._routines.step(), self.model.n
        result = kernel.map(table[index], x, *self._without_areas(increments), np.zeros((1 + self.model.k, 1)))
        after, share = result[:n], result[n:] * (self.clock.dt / 2)
        if index == self.clock.steps - 1:
            self._add_terminal(after, x[n:], share)
        return after, share

    def _without_areas(self, increments: Array) -> list[Array]:
        return _as_inputs((np.asarray(increments, dtype=float), self.scheme.no_signs(increments)))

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

    def pull(self, index: int, x: Array, weights: Mapping[str, Array]) -> Array:
        flat = [own.reshape(len(own), -1, own.shape[-1]) for own in weights.values()]
        return self._slopes(self._routines.pull(*weights), index, x, flat, len(flat[0]))

    # What only the user's own methods can say

    @functools.cached_property
    def _direct(self) -> NumpySample:
        """The same sample on the NumPy engine, for its audits and its errors."""
        domain, terms = Domain.of(self.model, self.scale), {}
        for name in self.model.methods:
            terms[name] = attrs.evolve(Term.of(self.model, name, domain), pattern=self.traces.reads(name)[0])
        return NumpySample(self.model, self.sampling, self.scale, self.noise_reads, self.noiseless, terms, set())

    def review(self, rule: Rule, final: bool) -> Review:
        paths, broken = self.block_paths(rule, 0, FAN_PATHS), self.traces.shape is Shape.BROKEN
        if not np.isfinite(paths.totals).all():
            return Review()
        try:
            self.traces.check_paths(paths)
        except Refusal as refusal:
            _give_way(self.sampling, refusal)
            self._doubted = True
        if broken or self.model.derivatives:
            audit.audit_model(self, self._direct.terms, paths, continuity=broken)
        return Review(quantiles(paths) if final else None, self._doubted, self._doubted)

    def around(self, clock: Clock, guess: Rule) -> Sample:
        found, sampling = pilot(self.model, clock, guess, self.scale), attrs.evolve(self.sampling, clock=clock)
        return self._on(sampling, found.scale) or sample_to_solve(self.model, sampling, found)

    def resampled(self, **changes: Any) -> Sample:
        if "clock" not in changes:
            return super().resampled(**changes)
        return self._on(attrs.evolve(self.sampling, **changes), self.scale) or self._direct.resampled(**changes)

    def _on(self, sampling: Sampling, scale: Array) -> Sample | None:
        """On another grid, if the model can be traced at its times too."""
        try:
            return None if self._doubted else self.of(self.traces.on(sampling.clock), sampling, scale)
        except Refusal as refusal:
            _give_way(sampling, refusal)
            return None

    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        return self._direct.derivative_errors(paths)

    def check_continuity(self, paths: Paths) -> None:
        self._direct.check_continuity(paths)

    def failure(self, rule: Rule) -> NumericalError:
        return self._direct.failure(rule)


def _as_inputs(draw: Draw) -> list[Array]:
    return [draw[0]] if draw[1] is None else [draw[0], draw[1].astype(float)]
