"""What fast states do within the long steps of the exponential scheme, and what that is worth.

Halving a step that is a thousand times too long shows nothing. So each event is followed through its step by the
drift's linear part, at times that are graded towards the event. The events are a change of the data or the control at
the start of a step, and a jump. Fast noise is a third cause: the steps sample it as if each value lasted.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths, systematic_resample
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.transitions.base import Trajectory
from socpkit.measures import Measure
from socpkit.measures._weighted import takes_weights, weighted
from socpkit.problems._risk import MEAN, is_mean
from socpkit.solvers._task.iterate import Iterate

_PATHS = 64
_MOST_EVENTS = 256  # steps that are followed
_SLIGHT = 0.01  # of the largest transient: a smaller one is passed over
_JUMP_TIMES = 8
_LINEAR = 1e-3  # the share of a transient over which a method is taken as linear
_OTHER_CONTROL = 0.1  # of the control's size
_RARE = 0.5  # the total chance of some events, above which they shift every path and do not only make a tail


class TransientBias(NamedTuple):
    """An estimate of what the steps leave out."""

    cause: str  # a clause that follows the size of the error
    totals: Array  # (1 + k,): the errors of the cost and the constraints
    beyond: Array  # (j,): how much farther the path constraints lie beyond their bounds


def missed_transients(sample: SampledProblem, answer: Iterate, paths: Paths) -> list[TransientBias]:
    if sample.discretisation.linearisation is None:
        return []
    steps = _WithinSteps(sample, answer, paths)
    found: list[TransientBias] = []
    for estimates in (steps.after_changes, steps.after_jumps, steps.from_noise):
        with contextlib.suppress(Exception):  # the points are our own, and may lie outside the model's domain
            found.extend(estimates())
    return [TransientBias(cause, np.nan_to_num(totals), np.nan_to_num(beyond)) for cause, totals, beyond in found]


class _WithinSteps:
    def __init__(self, sample: SampledProblem, answer: Iterate, paths: Paths) -> None:
        assert sample.discretisation.linearisation is not None
        self._sample, self._model, self._answer = sample, sample.model, answer
        self._linear = sample.discretisation.linearisation
        self._matrices, self._landings = self._linear.on(sample.clock), self._linear.landings(sample.clock)
        few = paths.likely().first(_PATHS)
        self._states, self._controls = few.states.swapaxes(1, 2), few.controls.swapaxes(1, 2)
        self._count = 1 + sample.model.k
        self._measures = sample.measures[: self._count + len(sample.model.path)] or [MEAN] * (
            self._count + len(sample.model.path)
        )
        self._kept: dict[tuple[int, float], tuple[Array, Array, Array]] = {}

    def _responses(self, step: int, dt: float) -> tuple[Array, Array, Array]:
        matrix = self._matrices[step]
        if (key := (id(matrix), round(dt / self._sample.clock.horizon, 12))) not in self._kept:
            self._kept = {key: self._linear.responses(matrix, dt)}
        return self._kept[key]

    def _rows_within(self, step: int, shares: Array) -> Array:
        """`(shares, j)`: the answer's path constraints, on a straight line through the step."""
        path = self._sample.path_grid
        end = path.sides.searchsorted(2 * step + 1)
        before, after = path.by_side(self._answer.path_values)[end - 1 : end + 1]
        return before + shares[:, None] * (after - before)

    def _farther(self, rows: Array, changes: Array) -> Array:
        """`(j,)`: the most that those changes `(any, j)` take the rows beyond their bounds."""
        excess = self._model.path.excess
        return (np.abs(excess(rows + changes)) - np.abs(excess(rows))).max(axis=0)

    # A change of the data or the control

    def after_changes(self) -> Iterator[TransientBias]:
        """A step's path is the chord between its ends, plus a transient. The steps miss what the transient adds."""
        model, totals, beyond = self._model, np.zeros(self._count), np.zeros(len(self._model.path))
        drifts = self._transient_drifts()
        for step in self._most_curved_steps(drifts):
            span, u = self._sample.sde.time_steps[step], self._controls[step]
            times, _, integrals = self._responses(step, span.dt)
            fractions = times / span.dt
            response = integrals @ drifts[step]
            chord = self._states[step] + fractions[:, None, None] * (self._states[step + 1] - self._states[step])
            curved = chord + response - fractions[:, None, None] * response[-1]
            rates = (_on(model.running, span.start, curved, u) - _on(model.running, span.start, chord, u)).mean(axis=2)
            found_by_halving = span.dt * rates[np.abs(fractions - 0.5).argmin()]  # with Richardson's extrapolation
            totals += np.trapezoid(rates, times, axis=0) - found_by_halving
            if len(model.path):
                on_curve = self._measured(_on(model.path_constraint, span.start, curved, u))
                on_chord = self._measured(_on(model.path_constraint, span.start, chord, u))
                beyond = np.fmax(beyond, self._farther(self._rows_within(step, fractions), on_curve - on_chord))
        yield TransientBias("which fast states run up after the data or the control change", totals, beyond)

    def _transient_drifts(self) -> Array:
        """`(steps, n, paths)`: r[i] = exp(A dt) r[i - 1] + the jump of the drift b at the start of step i.

        With no noise, r is b itself. With noise it leaves out the part of b that only undoes earlier noise.
        """
        drift, found = self._model.drift, np.empty(self._states[:-1].shape)
        before = decayed = np.zeros((1, 1))
        for step, (span, matrix) in enumerate(zip(self._sample.sde.time_steps, self._matrices, strict=True)):
            u = self._controls[step]
            found[step] = decayed + drift(span.start, np.vstack([self._states[step], u])) - before
            decayed = found[step] + span.dt * matrix @ (span.flow[0] @ found[step])  # exp(Z) = 1 + Z φ₁(Z)
            before = drift(span.stop, np.vstack([self._states[step + 1], u]))
        return found

    def _most_curved_steps(self, drifts: Array) -> list[int]:
        """Those in which the states stray most from a straight line, in order."""
        strays = [
            span.dt * (span.flow[1] - span.flow[0] / 2) @ drift[:, 0]
            for span, drift in zip(self._sample.sde.time_steps, drifts, strict=True)
        ]
        sizes = np.abs(strays / self._sample.scale[: self._model.n]).max(axis=1)
        largest = np.argsort(-sizes, kind="stable")[:_MOST_EVENTS]
        return sorted(largest[sizes[largest] > _SLIGHT * sizes.max()].tolist())

    def _measured(self, rows: Array) -> Array:
        """`(times, j)` from the path constraints `(times, j, paths)`."""
        found = rows.mean(axis=2)
        for column, measure in enumerate(self._measures[self._count :]):
            if not is_mean(measure):
                found[:, column] = [measure.weigh(own)[0] for own in rows[:, column]]
        return found

    # Jumps

    def after_jumps(self) -> Iterator[TransientBias]:
        """A control of zero is tried too, since the answer may shun jumps that are charged wrongly."""
        if self._model.jump is None:
            return
        answer = self._controls[:, :, :1]
        for controls in (answer, np.broadcast_to(self._model.neutral_control[:, None], answer.shape)):
            yield self._after_jumps(controls, with_rows=controls is answer)

    def _after_jumps(self, controls: Array, with_rows: bool) -> TransientBias:
        model, clock, count = self._model, self._sample.clock, self._count
        outcomes = self._sample.outcomes(self._answer.control)
        totals, beyond = np.zeros(count), np.zeros(len(model.path))
        for t in (np.arange(_JUMP_TIMES) + 0.5) / _JUMP_TIMES * clock.horizon:
            step = clock.step_at(t)
            jumps = self._jumps(step, controls[step], self._sample.sde.time_steps[step].dt)
            _, nonlinear = jumps.changes(model.running)
            lumps = np.tensordot(jumps.lengths, nonlinear, axes=1)
            for at, measure in enumerate(self._measures[:count]):
                own = _effect(measure, outcomes.equally_likely(at), lumps[at], lumps[at], clock.horizon * jumps.rates)
                totals[at] += own / _JUMP_TIMES
            if with_rows and len(model.path):
                first = count + int(self._sample.path_grid.sides.searchsorted(2 * step + 1)) * len(model.path)
                changes = jumps.effects(model.path_constraint, self._measures[count:], outcomes.equally_likely, first)
                beyond = np.fmax(beyond, self._farther(self._rows_within(step, np.ones(1)), changes))
        # The last steps may be short enough to follow a jump, but then hardly any path meets one in them.
        last = self._jumps(clock.steps - 1, controls[-1], clock.longest)
        totals += last.effects(model.terminal, self._measures[:count], outcomes.equally_likely, 0)
        return TransientBias("which fast states run up after jumps", totals, beyond)

    def _jumps(self, step: int, u: Array, dt: float) -> "_Jumps":
        sizes = self._model.all_methods["jump"].sizes
        assert sizes is not None
        sources, examples = sizes.shape
        # Example i belongs to source i % sources, whose rate is shared among its examples.
        rates = np.resize([source.rate for source in self._model.settings.jumps], examples) * sources / examples
        y = self._states[step + 1, :, :1]
        jump = self._sample.evaluator.at_side(
            "jump", 2 * step, np.vstack([np.vstack([y, u]).repeat(examples, axis=1), sizes])
        )
        landed = self._linear.landing(self._matrices[step], dt) @ jump
        times, decays, _ = self._responses(step, dt)
        lengths = np.convolve(np.diff(times), [0.5, 0.5])
        settled = y + decays[-1] @ landed
        return _Jumps(self._sample.sde.time_steps[step].start, u, settled, decays @ (jump - landed), lengths, rates)

    # Noise

    def from_noise(self) -> Iterator[TransientBias]:
        """The false scatter of the running totals. Another control is tried too, since the answer may shun it."""
        sample, measures = self._sample, self._measures[: self._count]
        if not sample.diffuses or all(map(is_mean, measures)):
            return
        draw = attrs.evolve(sample.noise_block(0), arrivals=None)  # the scatter that jumps bring is real
        states = np.empty((sample.clock.steps + 1, self._model.n, draw.paths))
        controls = np.empty((sample.clock.steps, self._model.m, draw.paths))
        totals = sample.passes.forward(self._answer.control, draw, Trajectory(states, controls))
        own = self._false_scatter(states, controls)
        lower, upper = (end[self._model.n :] for end in self._model.box)
        move = _OTHER_CONTROL * sample.control_scale[:, None]
        other = np.where(controls + move <= upper, controls + move, controls - move).clip(lower, upper)
        for scatter in (own, self._false_scatter(states, other)):
            outputs = zip(measures, totals - own, scatter, strict=True)
            errors = [measure.weigh(real)[0] - measure.weigh(real + extra)[0] for measure, real, extra in outputs]
            yield TransientBias(
                "which is due to fast noise that should average out", np.array(errors), np.zeros(len(self._model.path))
            )

    def _false_scatter(self, states: Array, controls: Array) -> Array:
        """`(1 + k, paths)`: what the fast part of the states' noise adds to the running totals, less its mean."""
        model, found = self._model, np.zeros((self._count, states.shape[2]))
        for span, landing, y, u in zip(self._sample.sde.time_steps, self._landings, states, controls, strict=False):
            mean = y.mean(axis=1, keepdims=True)
            noisy, calm = np.vstack([y, u]), np.vstack([mean + landing @ (y - mean), u])
            found += span.dt * (model.running(span.start, noisy) - model.running(span.start, calm))
            if span.balance is not None:  # which the step integrates exactly
                found -= span.dt * span.balance @ (model.drift(span.start, noisy) - model.drift(span.start, calm))
        return found - found.mean(axis=1, keepdims=True)


class _Jumps(NamedTuple):
    """Examples of the jumps in one step, each as the fast states' way back to where they settle."""

    t: float
    u: Array  # (m, 1)
    settled: Array  # (n, examples)
    transients: Array  # (times, n, examples)
    lengths: Array  # (times,): the weights of the trapezoid rule
    rates: Array  # (examples,)

    def changes(self, method: Callable[[float, Array], Array]) -> tuple[Array, Array]:
        """`(times, outputs, examples)`: the method's change, and the part beyond the linear one that the steps get."""
        at = functools.partial(_on, method, self.t, u=self.u)
        base = at(self.settled[None])
        whole = at(self.settled + self.transients) - base
        return whole, whole - (at(self.settled + _LINEAR * self.transients) - base) / _LINEAR

    def effects(
        self,
        method: Callable[[float, Array], Array],
        measures: list[Measure],
        outcomes: Callable[[int], Array],
        first: int,
    ) -> Array:
        """On the measures of a method that is read at one time, whose `outcomes` begin at the output `first`."""
        whole, nonlinear = self.changes(method)
        chances = np.outer(self.lengths, self.rates).ravel()
        return np.array(
            [
                _effect(measure, outcomes(first + at), whole[:, at].ravel(), nonlinear[:, at].ravel(), chances)
                for at, measure in enumerate(measures)
            ]
        )


def _effect(measure: Measure, outcomes: Array, changes: Array, of_mean: Array, chances: Array) -> float:
    """The change in a measure of `outcomes`, if event i has the probability `chances[i]` and adds `changes[i]`.

    A mean has missed only the part `of_mean`. Frequent events shift every path; rare ones form a mixture.
    """
    if is_mean(measure):
        return float(chances @ of_mean)
    if chances.sum() > _RARE:
        return measure.weigh(outcomes + chances @ of_mean)[0] - measure.weigh(outcomes)[0]
    weights = np.r_[np.full(len(outcomes), (1 - chances.sum()) / len(outcomes)), chances]

    def measured(added: Array) -> float:
        mixture = np.r_[outcomes, np.median(outcomes) + added]
        if takes_weights(measure):
            return weighted(measure, weights).weigh(mixture)[0]
        return measure.weigh(mixture[systematic_resample(weights)])[0]

    return measured(changes) - measured(0 * changes)


def _on(method: Callable[[float, Array], Array], t: float, y: Array, u: Array) -> Array:
    """`(times, outputs, paths)`, at the states `(times, n, paths)` and the controls `(m, paths or 1)`."""
    times, n, paths = y.shape
    x = np.empty((n + len(u), times, paths))
    x[:n], x[n:] = y.swapaxes(0, 1), u[:, None]
    values = method(t, x.reshape(len(x), -1))
    return np.broadcast_to(values, (len(values), times * paths)).reshape(-1, times, paths).swapaxes(0, 1)
