"""What a sample's passes run on, whatever the engine: its steps, its scheme and its noise."""

import functools
import itertools
from collections.abc import Sequence
from typing import TypeVar

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.seeds import Stream
from socpkit._core.types import Array
from socpkit._engines.base.draw import Draw
from socpkit._engines.base.moments import moments
from socpkit._engines.base.noise import Noise
from socpkit._engines.base.path_rows import PathRows
from socpkit._engines.base.sampling import Sampling
from socpkit._engines.base.schemes import SCHEMES, EulerWithTrapezoids, Scheme, Span
from socpkit.measures import Measure
from socpkit.problems._checked import Model

T = TypeVar("T")

_CACHED_FLOATS = 2**26  # of noise that is kept between passes: a year of hours of three motions, on the usual paths


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class Setting:
    model: Model
    sampling: Sampling
    scale: Array  # (n + m,): the typical size of each state and control
    noise_reads: Array  # (entries of the diffusion, n + m): which of them depends on which input
    diffuses: bool
    _drawn: dict[int, Draw] = attrs.field(init=False, factory=dict)

    @property
    def clock(self) -> Clock:
        return self.sampling.clock

    @property
    def control_scale(self) -> Array:
        return self.scale[self.model.n :]

    @property
    def noiseless(self) -> bool:
        """Whether all paths are the same."""
        return not (self.diffuses or self.model.settings.start or self.model.jump)

    @functools.cached_property
    def scheme(self) -> Scheme:
        kernels = max(map(len, self.flows)) - 2 if self.flows and self.diffuses else 0
        kind = EulerWithTrapezoids if self.sampling.trapezoids else SCHEMES[self.sampling.scheme]
        return kind(self.model, self.noise_reads, not self.diffuses, kernels)

    @functools.cached_property
    def flows(self) -> list[Array]:
        return self.sampling.linear.flows(self.clock) if self.sampling.linear else []

    @functools.cached_property
    def balances(self) -> list[Array]:
        return self.sampling.linear.balances_on(self.clock) if self.sampling.linear else []

    @functools.cached_property
    def landings(self) -> list[Array] | None:
        return self.sampling.linear.landings(self.clock) if self.sampling.linear and self.model.jump else None

    @functools.cached_property
    def noise(self) -> Noise:
        model, how, scheme = self.model, self.sampling, self.scheme
        source, paths = ("plain", 1) if self.noiseless else (how.source, how.paths)
        width = max(model.n, model.m, model.d * (1 + scheme.inner)) * max(1, scheme.supports // 2)
        width *= 1 + int(sum(each.rate for each in model.settings.jumps) * self.clock.horizon / self.clock.steps)
        favour = how.favour and model.takes_weights
        needs = self.diffuses, scheme.needs_signs, scheme.inner, favour
        return Noise(model.settings, source, self.clock, paths, model.d, how.seed, how.stream, width, *needs)

    @functools.cached_property
    def times(self) -> list[float]:
        return self.clock.times.tolist()

    @functools.cached_property
    def spans(self) -> list[Span]:
        flows = self.flows or itertools.repeat(None)
        balances = self.balances or itertools.repeat(None)
        return list(map(Span, *moments(self.model, self.clock), self.clock.lengths.tolist(), flows, balances))

    @functools.cached_property
    def readings(self) -> list[float]:
        """The time at which the methods are read for each of `times`."""
        return [*(span.start for span in self.spans), self.spans[-1].stop]

    @functools.cached_property
    def _rows(self) -> PathRows:
        return PathRows._of(self.model, self.clock)

    @property
    def path(self) -> PathRows:
        return self.sampling.charge or self._rows

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Lower and upper, of the k constraints and the rows."""
        whole = self.model.constraints
        return np.concatenate([whole.lower, self._rows.lower]), np.concatenate([whole.upper, self._rows.upper])

    def for_outputs(self, columns: Sequence[T] | Array) -> list[T]:
        """One for each output, from one for the cost, each constraint and each column of the path constraint."""
        count = 1 + self.model.k
        return [*columns[:count], *list(columns[count:]) * len(self._rows.sides)]

    @functools.cached_property
    def measures(self) -> list[Measure]:
        return self.for_outputs([measure._smoothed() for measure in self.model.measures])

    def drawn(self, block: int) -> Draw:
        if block in self._drawn:
            return self._drawn[block]
        noise = self.noise
        drawn = noise.draw(block)
        floats = noise.steps * noise.paths * noise.dim * (1 + noise.inner)
        if noise.stream in (Stream.SOLVE, Stream.DRAWN) and (block == 0 or floats <= _CACHED_FLOATS):
            self._drawn[block] = drawn
        return drawn

    @functools.cached_property
    def _all_drawn(self) -> tuple[list[Draw], Array]:
        """Whoever holds all the paths has room for all their noise."""
        draws, edges = [self.drawn(block) for block in self.noise.blocks], self.noise.edges.tolist()
        whole = np.dstack([draw.increments for draw in draws])
        self._drawn = {
            block: attrs.evolve(draw, increments=whole[..., edges[block] : edges[block + 1]])
            for block, draw in enumerate(draws)
        }
        return list(self._drawn.values()), whole
