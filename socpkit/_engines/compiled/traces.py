"""All of a model's methods as graphs, on one grid of times; and the proof that they are what the user wrote."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.base.moments import moments
from socpkit._engines.base.paths import Paths
from socpkit._engines.compiled.recording import Recording
from socpkit._engines.compiled.refusal import Refusal
from socpkit._kernels import facts
from socpkit._kernels.graph import Function
from socpkit._kernels.kernel import evaluated
from socpkit._kernels.primitives import Shape
from socpkit.problems._checked import Model

START, STOP, MIDDLE = range(3)  # the moments of a step at which it reads the methods

_ROWS = 19  # that a method is shown: few, and a number that data seldom have
_CHECKED_POINTS = 1024
_AGREED = 1e-10  # the relative gap that is put down to rounding
_NUDGES = 4


class Trace(NamedTuple):
    function: Function
    tables: list[Array]  # for each moment, (steps, numbers); or one row, for a method that does not read t

    @property
    def steady(self) -> tuple[bool, ...]:
        """For each number, whether it is the same at all times."""
        return tuple((np.vstack(self.tables) == self.tables[0][0]).all(axis=0).tolist())


@attrs.frozen(eq=False, slots=False)
class Traces:
    model: Model
    clock: Clock
    points: Array  # (n + m, any), at which the methods are called
    recordings: dict[str, Recording]  # they keep what they have read, for other grids
    by_name: dict[str, Trace]

    @classmethod
    def of(cls, model: Model, clock: Clock, points: Array) -> "Traces":
        sizes = model.n, model.m, model.d, model.k, len(model.settings.jumps), len(model.path)
        rows = next(count for count in itertools.count(_ROWS) if count not in sizes)
        shown = points[:, np.arange(rows) % points.shape[1]]
        recordings = {name: Recording(method, method.completed(shown)) for name, method in model.all_methods.items()}
        return cls(model, clock, points, recordings, {}).on(clock)

    def on(self, clock: Clock) -> "Traces":
        by_name, all_moments = {}, moments(self.model, clock)
        for name, recording in self.recordings.items():
            own = all_moments[: 3 if name == "diffusion" else 2]
            recording.read([t for times in own for t in times])
            by_name[name] = Trace(recording.function, [recording.table(times) for times in own])
        return Traces(self.model, clock, self.points, self.recordings, by_name)

    @functools.cached_property
    def shape(self) -> Shape:
        return max(facts.shape(function, np.vstack(tables)) for function, tables in self.by_name.values())

    @functools.cached_property
    def finite(self) -> bool:
        """Whether all the model's numbers are."""
        return all(np.isfinite(table).all() for _, tables in self.by_name.values() for table in tables)

    def reads(self, name: str) -> tuple[Array, bool]:
        """Which output depends on which input, `(outputs, n + m)`; and whether all are zero at all times."""
        function, tables = self.by_name[name]
        found = facts.reads(function, np.vstack(tables))
        pattern = [[(bits or 0) >> at & 1 for at in range(function.inputs)] for bits in found]
        return np.array(pattern, dtype=bool), all(bits is None for bits in found)

    def check_start(self, points: Array, batch: int) -> None:
        """At points `(n + m, any)` in general position, in a `batch` as large as the other engine would use."""
        self._check(START, [self.clock.steps // 2], points[:, None], batch)

    def check_paths(self, paths: Paths) -> None:
        """At both ends of every step, on a few paths."""
        steps = self.clock.steps
        few = paths.first(max(2, _CHECKED_POINTS // steps))
        for moment, states in ((START, few.states[:-1]), (STOP, few.states[1:])):
            self._check(moment, range(steps), np.concatenate([states, few.controls], axis=2).transpose(2, 0, 1))

    def _check(self, moment: int, steps: Sequence[int], visited: Array, batch: int = 0) -> None:
        """At points `(n + m, steps, rows)`."""
        times = moments(self.model, self.clock)[moment]
        for name, (function, tables) in self.by_name.items():
            method = self.recordings[name].method
            x, rows = method.completed(visited), visited.shape[2]
            if len(steps) > 1 and moment == START and not method.reads_time:
                continue  # the other ends of the steps say as much
            if method.reads_time:
                groups = x.swapaxes(0, 1)
                calls, table = zip([times[step] for step in steps], groups, strict=True), tables[moment][steps]
            else:
                calls, table = zip([0.0], [x.reshape(len(x), -1)], strict=True), tables[moment]
            theirs = np.empty((len(function.outputs), len(table), x[0].size // len(table)))
            for at, (t, points) in enumerate(calls):
                padded = points[:, np.arange(batch) % rows] if batch > rows else points
                theirs[:, at] = method(t, padded).reshape(len(theirs), -1)[:, : theirs.shape[2]]
            if not _agrees(function, table.T[..., None], x.reshape(len(x), len(table), -1), theirs):
                raise Refusal(
                    f"{name} gives other values when it is called than when it is traced. Let it depend only on its "
                    f"arguments, and on settings that stay still during a solve.",
                    self.recordings[name].line,
                )


def _agrees(function: Function, table: Array, x: Array, theirs: Array) -> bool:
    def values(table: Array, x: Array) -> Array:
        return np.array(np.broadcast_arrays(theirs[0], *evaluated(function, table, x))[1:])

    ours = values(table, x)
    gap = np.where((ours == theirs) | (np.isnan(ours) & np.isnan(theirs)), 0, np.abs(ours - theirs))
    unsure = (gap != 0) & ~(gap < _AGREED * np.abs(ours))
    if not unsure.any():
        return True
    # Where large terms cancel, rounding is large too. Nudging the inputs shows by how much.
    rng = generator(0, Stream.PROBE)
    for _ in range(_NUDGES):
        nudged = values(*(part * (1 + _AGREED * rng.uniform(-1, 1, part.shape)) for part in (table, x)))
        unsure &= ~(gap <= np.abs(nudged - ours)) & (np.isfinite(nudged) == np.isfinite(ours))
    return not unsure.any()
