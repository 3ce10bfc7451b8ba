"""The sampled problem: fixed noise, worked through in blocks of paths."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from socpkit._errors import NumericalError
from socpkit._noise import Noise, Stream
from socpkit._policy import Clock, Schedule
from socpkit._resources import spread
from socpkit._schemes import SCHEMES, Euler, Platen, Pull
from socpkit._types import Array, Rule
from socpkit.problems._model import Model

T = TypeVar("T")

_CACHED_FLOATS = 2**24


class Paths(NamedTuple):
    states: Array  # (steps + 1, n, paths)
    controls: Array  # (steps, m, paths)
    increments: Array  # (steps, d, paths)
    totals: Array  # (1 + k, paths): each path's cost and constraints

    @property
    def witness(self) -> Array:
        """The first path, `(steps, n + m)`."""
        return np.hstack([self.states[:-1, :, 0], self.controls[..., 0]])

    def point(self, step: int) -> Array:
        """`(n + m, paths)`. The last control still holds at the final time."""
        return np.concatenate([self.states[step], self.controls[min(step, len(self.controls) - 1)]])


class Point(NamedTuple):
    """A schedule, with what the sampled problem says of it."""

    control: Array  # (steps, m)
    values: Array  # (1 + k,): the cost, then the constraints
    gradients: Array  # (1 + k, steps, m)
    witness: Array  # (steps, n + m): one of its paths

    @property
    def finite(self) -> bool:
        return bool(np.abs(self.values).max() < 1e150 and np.abs(self.gradients).max() < 1e150)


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
        return {**vars(self), "_drawn": {}}  # workers make their own noise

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

    def over_blocks(self, work: Callable[..., T], *arguments: Any) -> Iterator[T]:
        """`work(self, *arguments, block)` for each block, in order."""
        return spread(functools.partial(work, self, *arguments), self.noise.blocks, self.n_jobs, batched=True)

    def means(self, rule: Rule) -> Array:
        """The cost and the constraints, `(1 + k,)`."""
        return np.sum(list(self.over_blocks(Sample._block_sums, rule)), axis=0) / self.noise.paths

    def point(self, control: Array) -> Point:
        """The means for a schedule `(steps, m)`, and their exact gradients by the pathwise adjoint."""
        blocks = self.over_blocks(Sample._block_point, control)
        _, sums, gradients, witness = next(blocks)
        for block in blocks:
            sums, gradients = sums + block.values, gradients + block.gradients
        return Point(control, sums / self.noise.paths, gradients / self.noise.paths, witness)

    def paths(self, rule: Rule) -> Paths:
        blocks = [self.block_paths(rule, block) for block in self.noise.blocks]
        if len(blocks) == 1:
            return blocks[0]
        return Paths(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))

    def block_paths(self, rule: Rule, block: int) -> Paths:
        n, increments = self.model.n, self._noise_of(block)[0]
        states = np.empty((self.clock.steps + 1, n, increments.shape[-1]))
        controls = np.empty((self.clock.steps, self.model.m, increments.shape[-1]))
        states[0] = self.model.settings.initial_state[:, None]

        def keep(step: int, record: _Record) -> None:
            states[step + 1], controls[step] = record.end[:n], record.end[n:]

        return Paths(states, controls, increments, self.block_totals(rule, block, keep))

    def block_totals(self, rule: Rule, block: int, keep: Callable[[int, _Record], Any] | None = None) -> Array:
        """Simulate one block. Running terms are summed by the trapezoid rule, with each step's control held."""
        model, n, times = self.model, self.model.n, self.times
        increments, signs = self._noise_of(block)
        totals = np.zeros((1 + model.k, increments.shape[-1]))
        end = np.empty((n + model.m, increments.shape[-1]))
        end[:n] = model.settings.initial_state[:, None]
        for step, dw in enumerate(increments):
            start = end.copy()
            start[n:] = rule(times[step], start[:n].T).T
            end = start.copy()
            end[:n], pull = self.scheme.step(times[step], start, dw, None if signs is None else signs[step])
            model.running.add(self.spans[step][0], start, totals)
            model.running.add(self.spans[step][1], end, totals)
            if keep:
                keep(step, _Record(start, end, pull))
        totals *= self.clock.dt / 2
        model.terminal.add(times[-1], end, totals)
        totals[:, ~np.isfinite(end).all(axis=0)] = np.nan  # a lost path counts, even where no cost reads it
        return totals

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
        sums = self.block_totals(Schedule(self.clock, control), block, lambda _, record: tape.append(record)).sum(
            axis=1
        )
        gradients = np.full((1 + model.k, *control.shape), np.nan)
        point = Point(control, sums, gradients, np.array([record.start[:, 0] for record in tape]))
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
