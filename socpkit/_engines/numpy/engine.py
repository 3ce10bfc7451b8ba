"""The NumPy engine: passes that call the user's methods, and the upkeep of the guesses that make them cheap."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Schedule
from socpkit._core.errors import NumericalError
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._engines.base.paths import Paths, viewed
from socpkit._engines.base.pilot import Pilot, pilot
from socpkit._engines.base.sample import GLIMPSE, OUTPUTS, Draw, Pass, Quadrature, Review, Sample, Sampling
from socpkit._engines.base.schemes import Back
from socpkit._engines.numpy import audit
from socpkit._engines.numpy.differences import add_through_policy
from socpkit._engines.numpy.expected import through_frozen_noise, through_scheme
from socpkit._engines.numpy.survey import Survey, survey
from socpkit._engines.numpy.term import Term
from socpkit.problems._checked import Model

_LONGER = 5  # times the differences' steps: less would gain too few digits to repay a restart
_RESCALED = 2  # decades by which the states' sizes must differ from their scales, for a run to be repeated


def sample_to_solve(model: Model, sampling: Sampling, found: Pilot) -> Sample:
    return NumpySample.of(model, sampling, survey(model, found), set())


def sample_to_simulate(model: Model, sampling: Sampling, found: Pilot, rules: list[Rule]) -> Sample:
    guessed = survey(model, found, derivatives=False)
    if sampling.scheme == "platen" and not guessed.terms["diffusion"].dependence().all():
        few = NumpySample.of(model, attrs.evolve(sampling.rehearsal, scheme="euler"), guessed, set())
        for rule in rules:
            guessed = guessed.distrusting(audit.failed_shortcuts(few, few.terms, few.paths(rule)))
    return NumpySample.of(model, sampling, guessed, set())


class _Taped(NamedTuple):
    start: Array
    end: Array
    back: Back


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class NumpySample(Sample):
    engine = "numpy"

    terms: dict[str, Term]
    _distrusted: set[str]  # the terms whose shortcuts have failed, here or in an earlier sample

    @classmethod
    def of(cls, model: Model, sampling: Sampling, found: Survey, distrusted: set[str]) -> "NumpySample":
        terms, scale, noiseless = found.distrusting(distrusted)
        return cls(model, sampling, scale, terms["diffusion"].dependence(), noiseless, terms, set(distrusted))

    def forward(self, rule: Rule, draw: Draw, keep: tuple[Array, Array] | None = None) -> Array:
        totals, n = np.zeros((1 + self.model.k, draw[0].shape[-1])), self.model.n
        for index, (start, end, _) in enumerate(self._march(rule, draw, totals)):
            if keep:
                keep[0][index + 1], keep[1][index] = end[:n], end[n:, : keep[1].shape[-1]]
                if not index:
                    keep[0][0] = start[:n]
        return totals

    def _march(self, rule: Rule, draw: Draw, totals: Array) -> Iterator[_Taped]:
        """Each step in turn. The running terms go into `totals` by the trapezoid rule, with the control held."""
        model, n, times = self.model, self.model.n, self.times
        end = np.empty((n + model.m, totals.shape[1]))
        end[:n] = model.settings.initial_state[:, None]
        for index, dw in enumerate(draw[0]):
            start = end.copy()
            start[n:] = rule(times[index], start[:n].T).T
            end = start.copy()
            end[:n], back = self.scheme.step(self.spans[index], start, dw, None if draw[1] is None else draw[1][index])
            model.running.add(self.spans[index][0], start, totals)
            model.running.add(self.spans[index][1], end, totals)
            yield _Taped(start, end, back)
        totals *= self.clock.dt / 2
        model.terminal.add(times[-1], end, totals)
        totals[:, ~np.isfinite(end).all(axis=0)] = np.nan  # a lost path counts, even where no cost reads it

    def backward(self, rule: Rule, weights: Array, block: int) -> Pass:
        (increments, signs), n, shared = self.drawn(block), self.model.n, isinstance(rule, Schedule)
        totals = np.zeros((1 + self.model.k, increments.shape[-1]))
        tape = list(self._march(rule, (increments, signs), totals))
        x = np.array([tape[0].start[:, :GLIMPSE], *(taped.end[:, :GLIMPSE] for taped in tape)])
        glimpse = viewed(x[:, :n], x[1:, n:], increments[..., :GLIMPSE].copy(), totals[:, :GLIMPSE])
        gradients = np.full((len(weights), len(tape), self.model.m, 1 if shared else totals.shape[1]), np.nan)
        result = Pass(totals, gradients, glimpse)
        if shared and not np.isfinite(totals).all():
            return result
        adjoint = np.zeros((len(weights), *tape[-1].end.shape))  # of the state, over that of this step's control
        pull_running = self._puller("running", self.clock.dt / 2 * weights)
        self._pull("terminal", self.times[-1], tape[-1].end, weights, adjoint)
        for index in reversed(range(len(tape))):
            start, end, back = tape.pop()
            adjoint[:, n:] = 0
            pull_running(self.spans[index][1], end, adjoint)
            back(self._pull, adjoint[:, :n].copy(), adjoint)
            pull_running(self.spans[index][0], start, adjoint)
            gradients[:, index] = adjoint[:, n:].sum(axis=2, keepdims=True) if shared else adjoint[:, n:]
            if not shared:
                add_through_policy(rule, self.times[index], start, self.terms["drift"].domain, adjoint, n)
        return result

    def step(self, index: int, x: Array, increments: Array) -> tuple[Array, Array]:
        model, (start, stop), end = self.model, self.spans[index], x.copy()
        end[: model.n], _ = self.scheme.step((start, stop), x, increments, self.scheme.no_signs(increments))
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
                self._pull("terminal", stop, end, mix, slopes)
            if costate is not None:
                slopes[0, : self.model.n] += costate(end[: self.model.n].T).T
            return slopes

        through = through_frozen_noise if scheme.freezes(len(noise[1])) else through_scheme
        total = through(self, self._pull, index, x, noise, slopes_at)
        pull_running(start, x, total)
        return total[0]

    def pull(self, index: int, x: Array, weights: Mapping[str, Array]) -> Array:
        slopes = np.zeros((max(map(len, weights.values())), *x.shape))
        for term, own in weights.items():
            self._pull(term, self.readings[index], x, own, slopes)
        return slopes

    def _pull(self, term: str, t: float, x: Array, weights: Array, out: Array) -> None:
        if term in OUTPUTS:
            self._puller(term, weights)(t, x, out)
        else:
            self.terms[term].pull(t, x, weights, out)

    def _puller(self, outputs: str, weights: Array) -> Callable[[float, Array, Array], None]:
        """`pull` for the cost and the constraints, each of which skips the rows that give it no weight."""
        parts = []
        for name, own in zip(OUTPUTS[outputs], (weights[:, :1], weights[:, 1:]), strict=True):
            if name in self.terms and len(rows := np.flatnonzero(own.any(axis=(1, 2)))):
                parts.append((self.terms[name], used := slice(rows[0], rows[-1] + 1), own[used]))

        def pull(t: float, x: Array, out: Array) -> None:
            for term, used, own in parts:
                term.pull(t, x, own, out[used])

        return pull

    def review(self, rule: Rule, final: bool) -> Review:
        first, *others = self.over_blocks(functools.partial(audit.audit_block, self, self.terms, rule), rule)
        failed = first.failed.union(*(block.failed for block in others))
        mistaken = bool(failed) and not first.misscaled  # after a runaway, rounding alone can fail a guess
        if final or mistaken:
            self._distrusted |= failed
        if final:
            return Review(first.quantiles, mistaken, bool(failed) or (first.misscaled and self._rescaled(rule)))
        return Review(first.quantiles, mistaken, mistaken or self._drowned(rule))

    def _rescaled(self, rule: Rule) -> bool:
        """Whether the differences were tuned for states of quite another size."""
        ratio = pilot(self.model, self.clock, rule).scale / self.scale
        return bool(np.abs(np.log10(ratio[: self.model.n])).max() >= _RESCALED)

    def _drowned(self, rule: Rule) -> bool:
        """Whether differences need far longer steps here than at the start, to stand out from a constant."""
        fresh = survey(self.model, pilot(self.model, self.clock, rule)).terms
        return any((fresh[name].domain.fineness > _LONGER * self.terms[name].domain.fineness).any() for name in fresh)

    def around(self, clock: Clock, guess: Rule) -> Sample:
        found = survey(self.model, pilot(self.model, clock, guess, earlier=self.scale))
        return self.of(self.model, attrs.evolve(self.sampling, clock=clock), found, self._distrusted)

    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        return audit.derivative_misfits(self, self.terms, paths)

    def check_continuity(self, paths: Paths) -> None:
        audit.check_continuity(self, self.terms, paths)

    def failure(self, rule: Rule) -> NumericalError:
        try:
            attrs.evolve(self.resampled(n_jobs=1), model=self.model.strict()).means(rule)
        except NumericalError as error:
            return error
        return NumericalError("The cost or its derivatives overflowed. Rescale the problem, or shorten the horizon.")
