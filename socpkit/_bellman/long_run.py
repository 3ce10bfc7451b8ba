"""Simulate a problem with no end, for as long as its cost takes to show.

Let w_t be the discount to time t, times the share of the paths that have not ended. A run keeps the sums

    S(t) = Σ_{s<t} β^s (terms_s - martingale_s) + β^t V(y_t).

Without a value function V, the martingale and the last term are zero. With a good one, S hardly changes over time.

A total is S(T) at a time T by which w_T is negligible. At a discount near 1 that time is out of reach. But once the
distribution of the states has settled, each further stage adds the same in proportion to its weight, so the rest is

    (S(T) - S(T/2)) w_T / (w_T/2 - w_T).

A long-run mean is (S(T) - S(T/2)) / (T/2), so the first half of the run is its burn-in. There are n states, m controls
and k constraints.
"""

import enum
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from socpkit._bellman.endless_policy import EndlessPolicy
from socpkit._bellman.interpolation import LARGEST_VALUE
from socpkit._bellman.martingale import StageMartingale
from socpkit._core.errors import NumericalError
from socpkit._core.seeds import generator
from socpkit._core.types import Array, Rule
from socpkit._engines.noise import brownian
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.failures import raise_for_nan
from socpkit.problems._endless import Criterion


class LongRunTuning(NamedTuple):
    """The tests by which a run ends.

    Attributes
    ----------
    growth : float
        The factor by which a run is lengthened between two tests.
    rest_factor : float
        The rest, at the latest rate of cost, may be this many times the share that is negligible. At a steady rate it
        is just that share.
    hopeless_discount : float
        Discounted costs that still grow once the discount has come to this have no finite total.
    settled_spread, settled_range : float
        A state has settled if its mean and its standard deviation differ between the last half of the run and the
        quarter before by less than these shares of that deviation and of its whole range. The deviation of a random
        walk differs by 0.3 of itself.
    steps_per_draw : int
        The steps whose noise is drawn at once. Another number would give a seed other noise.
    """

    growth: float = 1.2
    rest_factor: float = 2.0
    hopeless_discount: float = 1e-8
    settled_spread: float = 0.15
    settled_range: float = 1e-3
    steps_per_draw: int = 32


TUNING = LongRunTuning()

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


class _Checkpoint(NamedTuple):
    """The state of a run at the end of some period."""

    step: int
    weight: float  # w
    sums: Array  # (1 + k, paths): S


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
        self._martingales: dict[int, StageMartingale] = {}
        self._clock_times = stages.clock.times.tolist()
        self._idle = stages.limits.controls.nearest(model.neutral_control[:, None])

        first, last = sample.noise.edges[block : block + 2].tolist()
        paths = last - first
        self._normals = _normal_numbers(sample, block, paths)
        self._given = None if given is None else given[:, first:last].swapaxes(1, 2)
        self._states = self._feasible.confined(0, np.broadcast_to(sample.noise.draw(block).start, (model.n, paths)))
        self.starts = self._states.copy()
        self._alive = np.arange(paths)

        self.steps = 0
        self.has_overflowed = False
        self._sums = np.zeros((1 + model.k, paths))  # S without its last term
        self._sizes: list[Array] = []  # of each step: the mean absolute discounted terms, (1 + k,)
        self._moments: list[Array] = []  # of each step: the mean and the variance of the live states, (2, n)
        self._checkpoints: list[_Checkpoint] = []
        self._kept = kept
        self._records: list[tuple[Array, Array, Array]] = []  # the kept states, controls and normal numbers
        self._add_checkpoint()

    # Running

    def advance(self, steps: int) -> None:
        """Run on until that many steps have been taken in all."""
        while self.steps < steps and not self.has_overflowed:
            self._step()

    def run_for(self, steps: int) -> None:
        """Run for that many steps, and mark the last two periods that `estimates` needs."""
        period = self._stages.distinct
        for periods in sorted({steps // period // 2, steps // period} - {0}):
            self.advance(periods * period)
            self._add_checkpoint()
        self.advance(steps)

    def run_to_end(self, length: RunLength) -> RunEnding:
        """Run for whole periods, until more of them would add nothing or cannot be afforded."""
        period = self._stages.distinct
        while True:
            self.advance(period * math.ceil((TUNING.growth * self.steps + 1) / period))
            if self.has_overflowed:
                return RunEnding.DIVERGES
            self._add_checkpoint()
            if self._rest_is_negligible(length.negligible):
                return RunEnding.COMPLETE
            if len(self._checkpoints) < 3:
                continue
            if self._discount <= TUNING.hopeless_discount and self._costs_grow():
                return RunEnding.DIVERGES
            if self.steps >= min(length.fewest, length.most) and self._has_settled():
                return RunEnding.COMPLETE
            if self.steps >= length.most:
                return RunEnding.TOO_SHORT

    def _step(self) -> None:
        stages = self._stages
        index = self.steps % stages.distinct
        all_normals = next(self._normals)
        all_controls = self._idle.repeat(self._states.shape[1], axis=1)
        kept_states = self._states[:, : self._kept].copy()
        if len(self._alive):
            live = slice(None) if len(self._alive) == self._states.shape[1] else self._alive
            all_controls[:, live] = self._move(index, live, all_normals[:, live])
        if self._kept:
            self._records.append((kept_states, all_controls[:, : self._kept], all_normals[:, : self._kept].copy()))
        self.steps += 1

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
        self._sizes.append(discount * np.abs(terms).sum(axis=1) / self._states.shape[1])
        self._moments.append(np.stack([states.mean(axis=1), states.var(axis=1)]))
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

    def _add_checkpoint(self) -> None:
        sums = self._sums.copy()
        if self._values is not None and len(self._alive):
            states = self._states[:, self._alive]
            rest = np.array([self._values.values[0](states, output) for output in range(len(sums))])
            rest[0] -= self._values.weights[0, 1:] @ rest[1:]
            sums[:, self._alive] += self._discount * np.where(np.isfinite(rest), rest, 0.0)
        weight = self._discount * len(self._alive) / sums.shape[1]
        self._checkpoints.append(_Checkpoint(self.steps, weight, sums))

    # When to stop

    @property
    def _halfway(self) -> _Checkpoint:
        last = self._checkpoints[-1]
        return min(self._checkpoints[:-1], key=lambda checkpoint: abs(2 * checkpoint.step - last.step))

    def _rest_is_negligible(self, share: float) -> bool:
        before, last = self._checkpoints[-2:]
        if last.weight == 0 or last.weight > share:
            return last.weight == 0
        if self._model.criterion is not Criterion.DISCOUNTED:
            return True
        # Costs that grow nearly as fast as they are discounted leave far more than the discount tells.
        latest = np.sum(self._sizes[before.step :], axis=0)
        rest = latest * last.weight / (before.weight - last.weight)
        return bool((rest <= TUNING.rest_factor * share * np.sum(self._sizes, axis=0)).all())

    def _costs_grow(self) -> bool:
        costs = [sizes[0] for sizes in self._sizes]
        halfway = self._halfway.step
        return bool(np.mean(costs[halfway:]) >= np.mean(costs[halfway // 2 : halfway]) > 0)

    def _has_settled(self) -> bool:
        """Return whether the rest follows from the second half of the run."""
        halfway = self._halfway
        if self._model.may_end:  # How fast the paths end is known only roughly, which only a small rest can bear.
            all_go_on = len(self._alive) == self._states.shape[1]
            if halfway.weight == self._checkpoints[-1].weight or not (all_go_on or self._values is not None):
                return False
        period = self._stages.distinct
        moments = np.array(self._moments)
        early = _pooled(moments[halfway.step // period // 2 * period : halfway.step])
        late = _pooled(moments[halfway.step :])
        allowed = TUNING.settled_spread * late[1] + TUNING.settled_range * np.ptp(moments[:, 0], axis=0)
        return bool((np.abs(late - early) <= allowed + np.spacing(np.abs(late[0])) * self.steps).all())

    # Results

    @property
    def sums(self) -> Array:
        """Each path's discounted terms `(1 + k, paths)` so far, less any martingale."""
        return self._sums

    @property
    def extrapolated(self) -> Array:
        """What `estimates` takes from the second half of the run `(1 + k, paths)`: the rest, or a long-run mean."""
        if len(self._checkpoints) == 1:  # Not one period is complete.
            return self._sums / self.steps
        last = self._checkpoints[-1]
        halfway = self._halfway
        if self._model.criterion is Criterion.LONG_RUN_MEAN:
            return (last.sums - halfway.sums) / (last.step - halfway.step)
        decay = halfway.weight - last.weight
        return (last.sums - halfway.sums) * (last.weight / decay if decay > 0 else 0.0)

    @property
    def estimates(self) -> Array:
        """Each path's estimate `(1 + k, paths)` of the cost and the constraints, with no end."""
        if self._model.criterion is Criterion.LONG_RUN_MEAN:
            return self.extrapolated
        return self._checkpoints[-1].sums + self.extrapolated

    @property
    def sizes(self) -> Array:
        """The same `(1 + k,)` for the absolute values of the terms, over the steps so far."""
        if self._model.criterion is Criterion.LONG_RUN_MEAN:
            return np.mean(self._sizes, axis=0)
        return np.sum(self._sizes, axis=0)

    @property
    def paths(self) -> Paths:
        """The paths that were kept, with `sums` as their totals. Their increments are standard normal numbers."""
        states, controls, normals = (np.array(arrays).swapaxes(1, 2) for arrays in zip(*self._records, strict=True))
        states = np.concatenate([states, self._states[:, : self._kept].T[None]])
        return Paths(states, controls, normals, self._sums[:, : self._kept].T)


def _normal_numbers(sample: SampledProblem, block: int, paths: int) -> Iterator[Array]:
    """Yield the standard normal numbers `(d, paths)` of each step of one block, without end."""
    noise = sample.noise
    rng = generator(noise.seed, noise.stream, block, _NOISE_KEY)
    while True:
        yield from brownian.SAMPLERS[noise.kind](rng, TUNING.steps_per_draw, noise.dim, paths, 1.0)


def _pooled(moments: Array) -> Array:
    """Return the mean and the standard deviation `(2, n)` over some steps, from each one's mean and variance."""
    means, variances = moments.swapaxes(0, 1)
    return np.stack([means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))])


def folded(paths: Paths, steps: int) -> Paths:
    """Return long paths cut into runs of that many `steps` side by side, with those of one path first.

    The engines test their assumptions on the paths of one period. A run that is shorter than that is repeated.
    """
    length, count = paths.controls.shape[:2]
    cycles = max(length // steps, 1)
    times = (np.arange(steps + 1)[:, None] + steps * np.arange(cycles)) % (length + 1)

    def cut(array: Array, own_times: Array) -> Array:
        return array[own_times].swapaxes(1, 2).reshape(len(own_times), count * cycles, -1)

    starts = times[:-1] % length
    totals = paths.totals.repeat(cycles, axis=0)
    return Paths(cut(paths.states, times), cut(paths.controls, starts), cut(paths.increments, starts), totals)


def infinite_cost_error(criterion: Criterion | None, subject: str = "The cost") -> NumericalError:
    """Return the error for a cost that has no finite total."""
    if criterion is Criterion.UNTIL_END:
        cause = "some paths never end, and keep paying or gaining. Set a discount, or change ends"
    elif criterion is Criterion.DISCOUNTED:
        cause = "it grows or falls faster than it is discounted. Discount more, or bound the states or the cost"
    else:
        cause = "even its long-run mean grows or falls without limit. Set a discount, or bound the states or the cost"
    return NumericalError(f"{subject} has no finite total: {cause}.")
