"""Simulate a problem with no end, for as long as its cost takes to show.

A run repeats the stages of one period, and draws its noise as it goes. `run_history.py` turns its sums into estimates,
and says when it is long enough. There are n states, m controls and k constraints.
"""

import enum
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from socpkit._bellman.endless_policy import EndlessPolicy
from socpkit._bellman.interpolation import LARGEST_VALUE
from socpkit._bellman.martingale import StageMartingale
from socpkit._bellman.run_history import Checkpoint, RunHistory
from socpkit._core.errors import NumericalError
from socpkit._core.seeds import generator
from socpkit._core.types import Array, Rule
from socpkit._engines.noise import brownian
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.failures import raise_for_nan
from socpkit.problems._endless import Criterion

_LENGTHENING = 1.2  # of a run between two tests of whether it is long enough
_DIVERGENCE_DISCOUNT = 1e-8  # Discounted costs that still grow once the discount has come to this have no finite total.
_STEPS_PER_DRAW = 32  # whose noise is drawn at once. Another number would give a seed other noise
_MARKED_SHARES = (0.25, 0.375, 0.5, 0.75, 1.0)  # of a run of a given length, at which its estimates need checkpoints
_NOISE_KEY = 4  # of a block's generator, beside those of `NoiseSource`


class RunLength(NamedTuple):
    """How long a run lasts, in steps."""

    negligible: float  # the share of a total that may be left to extrapolation in any case
    fewest: int  # before a rest may be extrapolated because the states have settled
    most: int


class RunEnding(enum.Enum):
    """Why a run ended."""

    COMPLETE = enum.auto()  # The rest is negligible, or follows from states that have settled.
    TOO_SHORT = enum.auto()  # It has reached its limit before that.
    DIVERGES = enum.auto()  # The discounted costs or the states keep growing.


class LongRun:
    """One block of paths under a `rule`, with any `values` as a control variate. It keeps its first `kept` paths.

    `given` `(steps, paths, d)` holds the user's own shocks or increments, for all the blocks.
    """

    def __init__(
        self,
        sample: SampledProblem,
        block: int,
        rule: Rule,
        values: EndlessPolicy | None = None,
        kept: int = 0,
        given: Array | None = None,
    ) -> None:
        self._feasible = sample.feasible
        self._stages = stages = sample.feasible.stages
        self._model = model = stages.model
        self._rule = rule
        self._values = values
        self._value_outputs = [] if values is None else list(map(values.values[0].continuation, range(1 + model.k)))
        self._martingales: dict[int, StageMartingale] = {}
        self._clock_times = stages.clock.times.tolist()
        self._idle = stages.limits.controls.nearest(model.neutral_control[:, None])

        first, last = sample.noise.edges[block : block + 2].tolist()
        paths = last - first
        self._normals = _normal_numbers(sample, block, paths)
        self._given = None if given is None else given[:, first:last].swapaxes(1, 2)
        self._states = self._feasible.confined(0, np.broadcast_to(sample.noise.starts(block), (model.n, paths)))
        self.starts = self._states.copy()
        self._alive = np.arange(paths)

        self.steps = 0
        self.has_overflowed = False
        self._sums = np.zeros((1 + model.k, paths))
        self._summed_sums = np.zeros(self._sums.shape)  # Only a long-run mean needs these.
        self.history = RunHistory(model.criterion, stages.distinct, sample.noise.mirror_averaged)
        self._kept = kept
        self._records: list[tuple[Array, Array, Array]] = []  # the kept states, controls and normal numbers
        self._kept_costs: list[Array] = []
        self._kept_alive: list[Array] = []
        self._add_checkpoint()

    # Running

    def advance(self, steps: int) -> None:
        """Run on until that many steps have been taken in all."""
        while self.steps < steps and not self.has_overflowed:
            self._step()

    def run_for(self, steps: int) -> None:
        """Run for that many steps."""
        period = self._stages.distinct
        for periods in sorted({int(share * (steps // period)) for share in _MARKED_SHARES} - {0}):
            self.advance(periods * period)
            self._add_checkpoint()
        self.advance(steps)

    def run_to_end(self, length: RunLength) -> RunEnding:
        """Run for whole periods, until more of them would add nothing or cannot be afforded."""
        period = self._stages.distinct
        history = self.history
        while True:
            self.advance(period * math.ceil((_LENGTHENING * self.steps + 1) / period))
            if self.has_overflowed:
                return RunEnding.DIVERGES
            self._add_checkpoint()
            if history.rest_is_negligible(length.negligible):
                return RunEnding.COMPLETE
            if len(history.checkpoints) < 3:
                continue
            if self._discount <= _DIVERGENCE_DISCOUNT and history.costs_grow:
                return RunEnding.DIVERGES
            # How fast paths end is known only roughly, which only the small rest under a value function can bear.
            may_extrapolate = len(self._alive) == self._states.shape[1] or self._values is not None
            if may_extrapolate and self.steps >= min(length.fewest, length.most) and history.has_settled:
                return RunEnding.COMPLETE
            if self.steps >= length.most:
                return RunEnding.TOO_SHORT

    def _step(self) -> None:
        stages = self._stages
        index = self.steps % stages.distinct
        all_normals = next(self._normals)
        all_controls = self._idle.repeat(self._states.shape[1], axis=1)
        kept_states = self._states[:, : self._kept].copy()
        earlier_costs = self._sums[0, : self._kept].copy()
        alive = self._alive
        if len(self._alive):
            live = slice(None) if len(self._alive) == self._states.shape[1] else self._alive
            all_controls[:, live] = self._move(index, live, all_normals[:, live])
        if self._kept:
            self._records.append((kept_states, all_controls[:, : self._kept], all_normals[:, : self._kept].copy()))
            self._kept_costs.append(self._sums[0, : self._kept] - earlier_costs)
            self._kept_alive.append(np.isin(np.arange(self._kept), alive))
        self.steps += 1
        if self._model.criterion is Criterion.LONG_RUN_MEAN and self.steps % stages.distinct == 0:
            self._summed_sums = self._summed_sums + self._sums_with_values()

    def _move(self, index: int, live: Array | slice, normals: Array) -> Array:
        """Take one stage on the `live` paths, and return their controls."""
        stages = self._stages
        states = self._states[:, live]
        controls = self._controls(index, states)
        if self._given is None:
            shocks = stages.realised_shocks(index, states, controls, normals)
        else:
            shocks = self._given[self.steps][:, live]
        result = stages.step(index, states, controls, shocks[None])
        next_states = result.next_states[0]
        terms = result.terms[0]
        goes_on = np.ones(states.shape[1], dtype=bool) if result.ends is None else ~result.ends[0]
        if not (np.abs(terms).max() < LARGEST_VALUE and np.abs(next_states[:, goes_on]).max(initial=0) < LARGEST_VALUE):
            self._explain_failure(index, states, controls, shocks, terms)
            self.has_overflowed = True
            return controls

        discount = self._discount
        self.history.add_step(discount * np.abs(terms).sum(axis=1) / self._states.shape[1], states)
        if self._values is not None:
            if index not in self._martingales:
                self._martingales[index] = StageMartingale(stages, self._values, index)
            terms = terms - self._martingales[index].differences(states, controls, normals)[0]
        self._sums[:, live] += discount * terms
        self._alive = self._alive[goes_on]
        self._states[:, self._alive] = self._feasible.confined(index + 1, next_states[:, goes_on])
        return controls

    def _controls(self, index: int, states: Array) -> Array:
        wanted = np.broadcast_to(self._rule(self.time_of(self.steps), states.T), (states.shape[1], self._model.m)).T
        keeps_limits = getattr(self._rule, "feasible", None) is self._feasible
        if keeps_limits or self._model.settings.limits is None:
            return wanted
        return self._feasible.project(index, states, wanted)

    def _explain_failure(self, index: int, states: Array, controls: Array, shocks: Array, terms: Array) -> None:
        """Raise an error for a stage whose results are not finite, unless the states have simply exploded."""
        if np.abs(states).max() > math.sqrt(LARGEST_VALUE):
            return
        raise_for_nan(self._feasible, index, states, controls, shocks, anywhere=True)
        is_forbidden = terms[0] == np.inf
        if is_forbidden.any():
            path = int(is_forbidden.argmax())
            raise NumericalError(
                f"The cost is infinite at {self._stages.describe(index, states[:, path])}, under the control "
                f"{controls[:, path].tolist()}. Let the policy avoid that choice, as dynamic_programming does."
            )

    def time_of(self, step: int) -> float:
        """Return the time at which a step starts."""
        cycles, index = divmod(step, self._stages.count)
        return cycles * self._clock_times[-1] + self._clock_times[index]

    @property
    def _discount(self) -> float:
        return math.exp(-self._model.settings.discount_rate * self.time_of(self.steps))

    def _sums_with_values(self) -> Array:
        """Return S `(1 + k, paths)`, at the end of a period."""
        sums = self._sums.copy()
        if self._values is not None and len(self._alive):
            states = self._states[:, self._alive]
            rest = np.array([value(states[None], states)[0] for value in self._value_outputs])
            rest[0] -= self._values.weights[0, 1:] @ rest[1:]
            sums[:, self._alive] += self._discount * np.where(np.isfinite(rest), rest, 0.0)
        return sums

    def _add_checkpoint(self) -> None:
        weight = self._discount * len(self._alive) / self._states.shape[1]
        self.history.checkpoints.append(Checkpoint(self.steps, weight, self._sums_with_values(), self._summed_sums))

    # Results

    @property
    def sums(self) -> Array:
        """Each path's discounted terms `(1 + k, paths)` so far, less any martingale."""
        return self._sums

    @property
    def estimates(self) -> Array:
        """Each path's estimate `(1 + k, paths)` with no end. Within the first period it is the mean so far."""
        return self.history.estimates if len(self.history.checkpoints) > 1 else self._sums / max(self.steps, 1)

    @property
    def paths(self) -> Paths:
        """The paths that were kept, with `sums` as their totals. Their increments are standard normal numbers."""
        states, controls, normals = (np.array(arrays).swapaxes(1, 2) for arrays in zip(*self._records, strict=True))
        states = np.concatenate([states, self._states[:, : self._kept].T[None]])
        return Paths(states, controls, normals, self._sums[:, : self._kept].T)

    @property
    def kept_steps(self) -> tuple[Array, Array]:
        """What each step added to the cost `(steps, paths)` of each kept path, and whether the path took that step."""
        return np.array(self._kept_costs), np.array(self._kept_alive)


def _normal_numbers(sample: SampledProblem, block: int, paths: int) -> Iterator[Array]:
    """Yield the standard normal numbers `(d, paths)` of each step of one block, without end."""
    noise = sample.noise
    rng = generator(noise.seed, noise.stream, block, _NOISE_KEY)
    assert isinstance(noise.source, str)
    while True:
        yield from brownian.SAMPLERS[noise.source](rng, _STEPS_PER_DRAW, noise.dim, paths, 1.0)
