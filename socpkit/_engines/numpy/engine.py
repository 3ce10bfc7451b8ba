"""The NumPy engine: passes that call the user's methods, and the upkeep of the guesses that make them cheap."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Schedule
from socpkit._core.seeds import Stream
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._engines.base.paths import Paths, viewed
from socpkit._engines.base.sample import GLIMPSE, Draw, Pass, Quadrature, Review, Sample, Sampling, by_step
from socpkit._engines.base.schemes import Back
from socpkit._engines.numpy import audit
from socpkit._engines.numpy.expected import through_frozen_noise, through_scheme
from socpkit._engines.numpy.survey import Survey, survey
from socpkit._engines.numpy.term import Term
from socpkit.problems._checked import Model

_OUTPUTS = {"running": ("running_cost", "constraint"), "terminal": ("terminal_cost", "terminal_constraint")}
_PILOT_PATHS = 128
_LONGER = 5  # times the differences' steps: less would gain too few digits to repay a restart
_RESCALED = 2  # decades by which the states' sizes must differ from their scales, for a run to be repeated


def sample_to_solve(model: Model, sampling: Sampling, guess: Rule) -> Sample:
    return NumpySample.of(model, sampling, survey(model, sampling.clock, guess), set())


def sample_to_simulate(model: Model, sampling: Sampling, rules: list[Rule]) -> Sample:
    """For forward passes alone, under these rules, on noise that no solve has seen."""
    found = survey(model, sampling.clock, rules[0], derivatives=False)
    if sampling.scheme == "platen" and not found.terms["diffusion"].dependence().all():
        few = Sampling(sampling.clock, "euler", "antithetic", min(sampling.paths, _PILOT_PATHS), 0, 1, Stream.PROBE)
        pilot = NumpySample.of(model, few, found, set())
        for rule in rules:
            found = found.distrusting(audit.failed_shortcuts(pilot, pilot.terms, pilot.paths(rule)))
    return NumpySample.of(model, attrs.evolve(sampling, stream=Stream.FRESH), found, set())


class _Taped(NamedTuple):
    start: Array
    end: Array
    back: Back


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class NumpySample(Sample):
    terms: dict[str, Term]
    _distrusted: set[str]  # the terms whose shortcuts have failed, here or in an earlier sample

    @classmethod
    def of(cls, model: Model, sampling: Sampling, found: Survey, distrusted: set[str]) -> "NumpySample":
        terms, scale, noiseless = found.distrusting(distrusted)
        return cls(model, sampling, scale, terms["diffusion"].dependence(), noiseless, terms, set(distrusted))

    def forward(self, rule: Rule, draws: Iterable[Draw], paths: int, keep: tuple[Array, Array] | None = None) -> Array:
        totals, n = np.zeros((1 + self.model.k, paths)), self.model.n
        for index, (start, end, _) in enumerate(self._march(rule, draws, totals)):
            if keep:
                keep[0][index + 1], keep[1][index] = end[:n], end[n:]
                if not index:
                    keep[0][0] = start[:n]
        return totals

    def _march(self, rule: Rule, draws: Iterable[Draw], totals: Array) -> Iterator[_Taped]:
        """Each step in turn. The running terms go into `totals` by the trapezoid rule, with the control held."""
        model, n, times = self.model, self.model.n, self.times
        end = np.empty((n + model.m, totals.shape[1]))
        end[:n] = model.settings.initial_state[:, None]
        for index, (dw, signs) in enumerate(draws):
            start = end.copy()
            start[n:] = rule(times[index], start[:n].T).T
            end = start.copy()
            end[:n], back = self.scheme.step(times[index], start, dw, signs)
            model.running.add(self.spans[index][0], start, totals)
            model.running.add(self.spans[index][1], end, totals)
            yield _Taped(start, end, back)
        totals *= self.clock.dt / 2
        model.terminal.add(times[-1], end, totals)
        totals[:, ~np.isfinite(end).all(axis=0)] = np.nan  # a lost path counts, even where no cost reads it

    def backward(self, rule: Rule, weights: Array, block: int) -> Pass:
        (increments, signs), n, shared = self.drawn(block), self.model.n, isinstance(rule, Schedule)
        totals = np.zeros((1 + self.model.k, increments.shape[-1]))
        tape = list(self._march(rule, by_step(increments, signs), totals))
        x = np.array([tape[0].start[:, :GLIMPSE], *(taped.end[:, :GLIMPSE] for taped in tape)])
        glimpse = viewed(x[:, :n], x[1:, n:], increments[..., :GLIMPSE].copy(), totals[:, :GLIMPSE])
        gradients = np.full((len(weights), len(tape), self.model.m, 1 if shared else totals.shape[1]), np.nan)
        result = Pass(totals.sum(axis=1), gradients, glimpse)
        if not np.isfinite(result.sums).all():
            return result
        adjoint = np.zeros((len(weights), *tape[-1].end.shape))  # of the state, over that of this step's control
        pull_running = self._puller("running", self.clock.dt / 2 * weights)
        self.pull("terminal", self.times[-1], tape[-1].end, weights, adjoint)
        for index in reversed(range(len(tape))):
            start, end, back = tape.pop()
            adjoint[:, n:] = 0
            pull_running(self.spans[index][1], end, adjoint)
            back(self.pull, adjoint[:, :n].copy(), adjoint)
            pull_running(self.spans[index][0], start, adjoint)
            gradients[:, index] = adjoint[:, n:].sum(axis=2, keepdims=True) if shared else adjoint[:, n:]
            if index and not shared:
                self._pull_policy(rule, self.times[index], start, adjoint)
        return result

    def _pull_policy(self, rule: Rule, t: float, x: Array, adjoint: Array) -> None:
        """The state acts through the control too."""
        n, widths = self.model.n, self.terms["drift"].domain.step(x)
        for axis, unit in enumerate(np.eye(n)):
            shift = widths[axis, :, None] * unit
            change = rule(t, x[:n].T + shift) - rule(t, x[:n].T - shift)
            adjoint[:, axis] += (adjoint[:, n:] * change.T).sum(axis=1) / (2 * widths[axis])

    def step(self, index: int, x: Array, increments: Array) -> tuple[Array, Array]:
        model, (start, stop), end = self.model, self.spans[index], x.copy()
        end[: model.n], _ = self.scheme.step(self.times[index], x, increments, self.scheme.no_signs(increments))
        share = (model.running(start, x) + model.running(stop, end)) * self.clock.dt / 2
        if index == self.clock.steps - 1:
            model.terminal.add(stop, end, share)
        return end[: model.n], share

    def step_back(
        self, index: int, x: Array, noise: Quadrature, costate: StateFunction | None, weights: Array
    ) -> Array:
        (start, stop), scheme, mix = self.spans[index], self.scheme, weights[None, :, None]
        pull_running = self._puller("running", self.clock.dt / 2 * mix)

        def slopes_at(end: Array) -> Array:
            slopes = np.zeros((1, *end.shape))
            pull_running(stop, end, slopes)
            if index == self.clock.steps - 1:
                self.pull("terminal", stop, end, mix, slopes)
            if costate is not None:
                slopes[0, : self.model.n] += costate(end[: self.model.n].T).T
            return slopes

        affordable = len(noise[1]) == 1 or (scheme.supports == 2 and not scheme.needs_signs and self.model.d <= 2)
        total = (through_scheme if affordable else through_frozen_noise)(self, index, x, noise, slopes_at)
        pull_running(start, x, total)
        return total[0]

    def pull(self, term: str, t: float, x: Array, weights: Array, out: Array) -> None:
        if term in _OUTPUTS:
            self._puller(term, weights)(t, x, out)
        else:
            self.terms[term].pull(t, x, weights, out)

    def _puller(self, outputs: str, weights: Array) -> Callable[[float, Array, Array], None]:
        """`pull` for the cost and the constraints, each of which skips the rows that give it no weight."""
        parts = []
        for name, own in zip(_OUTPUTS[outputs], (weights[:, :1], weights[:, 1:]), strict=True):
            if name in self.terms and len(rows := np.flatnonzero(own.any(axis=(1, 2)))):
                parts.append((self.terms[name], used := slice(rows[0], rows[-1] + 1), own[used]))

        def pull(t: float, x: Array, out: Array) -> None:
            for term, used, own in parts:
                term.pull(t, x, own, out[used])

        return pull

    def review(self, rule: Rule, final: bool) -> Review:
        first, *others = self.over_blocks(functools.partial(audit.audit_block, self, self.terms, rule))
        failed = first.failed.union(*(block.failed for block in others))
        mistaken = bool(failed) and not first.misscaled  # after a runaway, rounding alone can fail a guess
        if final or mistaken:
            self._distrusted |= failed
        if final:
            return Review(first.quantiles, mistaken, bool(failed) or (first.misscaled and self._rescaled(rule)))
        return Review(first.quantiles, mistaken, mistaken or self._drowned(rule))

    def _rescaled(self, rule: Rule) -> bool:
        """Whether the differences were tuned for states of quite another size."""
        ratio = survey(self.model, self.clock, rule).scale / self.scale
        return bool(np.abs(np.log10(ratio[: self.model.n])).max() >= _RESCALED)

    def _drowned(self, rule: Rule) -> bool:
        """Whether differences need far longer steps here than at the start, to stand out from a constant."""
        fresh = survey(self.model, self.clock, rule).terms
        return any((fresh[name].domain.fineness > _LONGER * self.terms[name].domain.fineness).any() for name in fresh)

    def around(self, clock: Clock, guess: Rule) -> Sample:
        found = survey(self.model, clock, guess, earlier=self.scale)
        return self.of(self.model, attrs.evolve(self.sampling, clock=clock), found, self._distrusted)

    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        return audit.derivative_misfits(self, self.terms, paths)

    def check_continuity(self, paths: Paths) -> None:
        audit.check_continuity(self, self.terms, paths)
