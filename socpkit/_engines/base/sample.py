"""The sampled problem: fixed noise, worked through in blocks of paths."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import attrs
import numpy as np

from socpkit._controls.rules import Clock, Schedule
from socpkit._core.errors import NumericalError
from socpkit._core.resources import spread
from socpkit._core.types import Array, Rule
from socpkit._engines.base.noise import Noise, Stream
from socpkit._engines.base.schemes import SCHEMES, Euler, Platen, Pull
from socpkit.problems._checked import Model

T = TypeVar("T")
Draw: TypeAlias = tuple[Array, Array | None]  # a step's increments and coin flips, each (d, paths)

_CACHED_FLOATS = 2**24
_SIDE_BY_SIDE_FLOATS = 2**17  # at each step, so that trials take no more memory than a block does
_GLIMPSE = 4  # paths that stand for all, where only the rough size of things is wanted


class Paths(NamedTuple):
    states: Array  # (steps + 1, n, paths)
    controls: Array  # (steps, m, paths)
    increments: Array  # (steps, d, paths)
    totals: Array  # (1 + k, paths): each path's cost and constraints

    @property
    def witness(self) -> Array:
        """The first path, `(steps, n + m)`."""
        return np.hstack([self.states[:-1, :, 0], self.controls[..., 0]])

    @property
    def points(self) -> Array:
        """Each `point`, `(n + m, steps + 1, paths)`."""
        return np.hstack([self.states, np.vstack([self.controls, self.controls[-1:]])]).swapaxes(0, 1)

    def first(self, count: int) -> "Paths":
        return Paths(*(part[..., :count] for part in self))

    def point(self, step: int) -> Array:
        """`(n + m, paths)`. The last control still holds at the final time."""
        return np.concatenate([self.states[step], self.controls[min(step, len(self.controls) - 1)]])


class Point(NamedTuple):
    """A schedule, with what the sampled problem says of it."""

    control: Array  # (steps, m)
    values: Array  # (1 + k,): the cost, then the constraints
    gradients: Array  # (1 + k, steps, m)
    glimpse: Paths  # the first few

    @property
    def finite(self) -> bool:
        return bool(np.abs(self.values).max() < 1e150 and np.abs(self.gradients).max() < 1e150)


def tiled(draws: Iterable[Draw], count: int) -> Iterator[Draw]:
    """The same noise for so many runs side by side."""
    return ((np.tile(dw, count), None if signs is None else np.tile(signs, count)) for dw, signs in draws)


class _Record(NamedTuple):
    start: Array
    end: Array
    pull: Pull


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class Sample:
    model: Model
    clock: Clock
    scheme: Euler | Platen
    noise: Noise
    n_jobs: int = 1
    _drawn: dict[int, tuple[Array, Array | None]] = attrs.field(init=False, factory=dict)
    _last: Point | None = attrs.field(init=False, default=None)

    @classmethod
    def of(
        cls,
        model: Model,
        clock: Clock,
        scheme: str,
        source: str | Array,
        paths: int,
        seed: int,
        stream: Stream = Stream.SOLVE,
        n_jobs: int = 1,
    ) -> "Sample":
        step = SCHEMES[scheme](model, clock.dt)
        width = max(model.n, model.m, model.d) * max(1, step.supports // 2)
        if model.noiseless:
            source, paths = "plain", 1
        return cls(
            model, clock, step, Noise(source, clock.steps, paths, model.d, clock.dt, seed, stream, width), n_jobs
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_drawn": {}, "_last": None}  # workers make their own noise

    @functools.cached_property
    def times(self) -> list[float]:
        return self.clock.times.tolist()

    @functools.cached_property
    def spans(self) -> list[tuple[float, float]]:
        """For each step, the two times at which it reads the methods."""
        return [self.model.within(t, self.clock.dt) for t in self.times[:-1]]

    @functools.cached_property
    def readings(self) -> list[float]:
        """The time at which the methods are read for each `Paths.point`."""
        return [*(start for start, _ in self.spans), self.spans[-1][1]]

    def thinned(self, paths: int) -> "Sample":
        """The same problem on at most so many paths."""
        noise = self.noise
        if noise.paths <= paths:
            return self
        source = "matched" if isinstance(noise.source, str) else noise.source[:, :paths]
        return attrs.evolve(self, noise=attrs.evolve(noise, source=source, paths=paths), n_jobs=1)

    def over_blocks(self, work: Callable[..., T], *arguments: Any) -> Iterator[T]:
        """`work(self, *arguments, block)` for each block, in order."""
        return spread(functools.partial(work, self, *arguments), self.noise.blocks, self.n_jobs, batched=True)

    def means(self, rule: Rule) -> Array:
        """The cost and the constraints, `(1 + k,)`."""
        return np.sum(list(self.over_blocks(Sample._block_sums, rule)), axis=0) / self.noise.paths

    def point(self, control: Array) -> Point:
        """The means for a schedule `(steps, m)`, and their exact gradients by the pathwise adjoint."""
        if self._last is not None and np.array_equal(control, self._last.control):
            return self._last
        blocks = self.over_blocks(Sample._block_point, control)
        _, sums, gradients, glimpse = next(blocks)
        for block in blocks:
            sums, gradients = sums + block.values, gradients + block.gradients
        self._last = Point(control.copy(), sums / self.noise.paths, gradients / self.noise.paths, glimpse)
        return self._last

    def paths(self, rule: Rule) -> Paths:
        blocks = [self.block_paths(rule, block) for block in self.noise.blocks]
        if len(blocks) == 1:
            return blocks[0]
        return Paths(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))

    def sound_paths(self, rule: Rule) -> Paths:
        """`paths`, or a `NumericalError` that says where the model fails."""
        paths = self.paths(rule)
        if not np.isfinite(paths.totals).all():
            raise self.failure(rule)
        return paths

    def block_paths(self, rule: Rule, block: int) -> Paths:
        n, increments = self.model.n, self._noise_of(block)[0]
        states = np.empty((self.clock.steps + 1, n, increments.shape[-1]))
        controls = np.empty((self.clock.steps, self.model.m, increments.shape[-1]))
        states[0] = self.model.settings.initial_state[:, None]

        def keep(step: int, record: _Record) -> None:
            states[step + 1], controls[step] = record.end[:n], record.end[n:]

        return Paths(states, controls, increments, self.block_totals(rule, block, keep))

    def block_totals(self, rule: Rule, block: int, keep: Callable[[int, _Record], Any] | None = None) -> Array:
        increments = self._noise_of(block)[0]
        return self.march(rule, self.draws(block), increments.shape[-1], keep)

    def draws(self, block: int) -> Iterator[Draw]:
        increments, signs = self._noise_of(block)
        return zip(increments, itertools.repeat(None) if signs is None else signs, strict=False)

    def march(
        self, rule: Rule, draws: Iterable[Draw], paths: int, keep: Callable[[int, _Record], Any] | None = None
    ) -> Array:
        """Each path's cost and constraints. Running terms are summed by the trapezoid rule, with the control held."""
        model, n, times = self.model, self.model.n, self.times
        totals, end = np.zeros((1 + model.k, paths)), np.empty((n + model.m, paths))
        end[:n] = model.settings.initial_state[:, None]
        for step, (dw, signs) in enumerate(draws):
            start = end.copy()
            start[n:] = rule(times[step], start[:n].T).T
            end = start.copy()
            end[:n], pull = self.scheme.step(times[step], start, dw, signs)
            model.running.add(self.spans[step][0], start, totals)
            model.running.add(self.spans[step][1], end, totals)
            if keep:
                keep(step, _Record(start, end, pull))
        totals *= self.clock.dt / 2
        model.terminal.add(times[-1], end, totals)
        totals[:, ~np.isfinite(end).all(axis=0)] = np.nan  # a lost path counts, even where no cost reads it
        return totals

    def side_by_side(self, rule_of: Callable[[Array, int], Rule], options: Array) -> Array:
        """The totals `(1 + k, options, paths)` of many controls in one pass, on the paths of the first block.

        `rule_of(options, paths)` is a rule that gives each option its own run of `paths` rows. An option that the
        model refuses with an exception gets NaN: these are our guesses, and may lie outside its domain.
        """
        count, paths = len(options), int(self.noise.edges[1])
        if count == 1 or count * paths * self.noise.width <= _SIDE_BY_SIDE_FLOATS:
            with contextlib.suppress(Exception):
                return self.march(rule_of(options, paths), tiled(self.draws(0), count), count * paths).reshape(
                    -1, count, paths
                )
        if count == 1:
            return np.full((1 + self.model.k, 1, paths), np.nan)
        return np.hstack([self.side_by_side(rule_of, half) for half in np.array_split(options, 2)])

    def schedules(self, controls: Array) -> Array:
        """`side_by_side` for schedules `(options, steps, m)`."""

        def rule_of(some: Array, paths: int) -> Rule:
            return lambda t, y: np.repeat(some[:, self.clock.step_at(t)], paths, axis=0)

        return self.side_by_side(rule_of, controls)

    def failure(self, rule: Rule) -> NumericalError:
        """Replay a run that gave non-finite values, to name the method, the time and the state at fault."""
        careful = self.model.strict()
        try:
            attrs.evolve(self, model=careful, scheme=attrs.evolve(self.scheme, model=careful), n_jobs=1).means(rule)
        except NumericalError as error:
            return error
        return NumericalError("The cost or its derivatives overflowed. Rescale the problem, or shorten the horizon.")

    def _noise_of(self, block: int) -> tuple[Array, Array | None]:
        if block in self._drawn:
            return self._drawn[block]
        noise = self.noise
        drawn = noise.increments(block), noise.signs(block) if self.scheme.needs_signs else None
        if noise.stream is Stream.SOLVE and (block == 0 or noise.steps * noise.paths * noise.dim <= _CACHED_FLOATS):
            self._drawn[block] = drawn
        return drawn

    def _block_sums(self, rule: Rule, block: int) -> Array:
        return self.block_totals(rule, block).sum(axis=1)

    def _block_point(self, control: Array, block: int) -> Point:
        model, n, times, half = self.model, self.model.n, self.times, self.clock.dt / 2
        tape: list[_Record] = []
        totals = self.block_totals(Schedule(self.clock, control), block, lambda _, record: tape.append(record))
        sums, gradients = totals.sum(axis=1), np.full((1 + model.k, *control.shape), np.nan)
        x = np.array([tape[0].start[:, :_GLIMPSE], *(record.end[:, :_GLIMPSE] for record in tape)])
        glimpse = Paths(x[:, :n], x[1:, n:], self._noise_of(block)[0][..., :_GLIMPSE].copy(), totals[:, :_GLIMPSE])
        point = Point(control, sums, gradients, glimpse)
        if not np.isfinite(sums).all():
            return point
        adjoint = np.zeros((1 + model.k, *tape[-1].end.shape))  # of the state, over that of this step's control
        model.terminal.pull_each(times[-1], tape[-1].end, 1.0, adjoint)
        for step in reversed(range(self.clock.steps)):
            start, end, pull = tape.pop()
            adjoint[:, n:] = 0
            model.running.pull_each(self.spans[step][1], end, half, adjoint)
            pull(adjoint[:, :n].copy(), adjoint)
            model.running.pull_each(self.spans[step][0], start, half, adjoint)
            gradients[:, step] = adjoint[:, n:].sum(axis=2)
        return point
