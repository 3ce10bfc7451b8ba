"""All of a model's methods as graphs, on one grid of times; and the proof that they are what the user wrote."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit._engines.compiled.agreement import slopes_agree, values_agree
from socpkit._engines.compiled.recording import Recording
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.schemes.moments import evaluation_times
from socpkit._kernels import facts
from socpkit._kernels.graph import Function
from socpkit._kernels.primitives import Shape
from socpkit.problems._checked import Model
from socpkit.problems._method import Method

START, STOP, MIDDLE = range(3)  # the moments of a step at which it reads the methods

_ROWS = 19  # that a method is shown: few, and a number that data seldom have
_CHECKED_POINTS = 1024
_SLOPE_POINTS = 32  # times, and points at each, at which derivatives are compared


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
        by_name, all_moments = {}, evaluation_times(self.model, clock)
        for name, recording in self.recordings.items():
            own = all_moments[: 3 if name == "diffusion" else 2]
            recording.trace_at([t for times in own for t in times])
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

    def check_start(self, points: Array, batch: int, slopes: bool) -> None:
        """At points `(n + m, any)` in general position, in a `batch` as large as the other engine would use."""
        self._check(START, [self.clock.steps // 2], points[:, None], slopes, batch)

    def check_paths(self, paths: Paths, slopes: bool) -> None:
        """At both ends of every step, on a few paths. With `slopes`, some derivatives are compared too."""
        steps = self.clock.steps
        few = paths.first(max(2, _CHECKED_POINTS // steps))
        for moment, states in ((START, few.states[:-1]), (STOP, few.states[1:])):
            visited = np.concatenate([states, few.controls], axis=2).transpose(2, 0, 1)
            self._check(moment, range(steps), visited, slopes and moment == STOP)

    def _check(self, moment: int, steps: Sequence[int], visited: Array, slopes: bool, batch: int = 0) -> None:
        """At points `(n + m, steps, rows)`."""
        times = evaluation_times(self.model, self.clock)[moment]
        for name, (function, tables) in self.by_name.items():
            method = self.recordings[name].method
            x, rows = method.completed(visited), visited.shape[2]
            if len(steps) > 1 and moment == START and not method.reads_time:
                continue  # the other ends of the steps say as much
            if method.reads_time:
                own_times, table = [times[step] for step in steps], tables[moment][steps]
            else:
                own_times, table = [0.0], tables[moment]
            x, numbers = x.reshape(len(x), len(table), -1), table.T[..., None]
            if not values_agree(function, numbers, x, _called(method, own_times, x, batch if batch > rows else 0)):
                raise Refusal(
                    f"{name} gives other values when it is called than when it is traced. Let it depend only on its "
                    f"arguments, and on settings that stay still during a solve.",
                    self.recordings[name].line,
                )
            if not slopes:
                continue
            some_times, some_rows = (slice(None, None, -(-count // _SLOPE_POINTS)) for count in x.shape[1:])
            few, call = x[:, some_times, some_rows], functools.partial(_called, method, own_times[some_times])
            if not slopes_agree(function, numbers[:, some_times], few, call, self._reach(few)):
                raise Refusal(
                    f"{name} has other slopes when it is called than when it is traced. Let it depend only on its "
                    f"arguments, and keep infinities out of its arithmetic.",
                    self.recordings[name].line,
                )

    def _reach(self, x: Array) -> Array:
        """How far and which way each input may move from points `(inputs, times, rows)`. A jump's sizes stay still."""
        count = len(self.points)
        lower, upper = (end[..., None] for end in self.model.box)
        inputs, reach = x[:count], np.zeros(x.shape)
        size = np.abs(inputs) + np.abs(self.points).mean(axis=1)[:, None, None]
        upward = np.where(np.isinf(lower) & np.isinf(upper), inputs >= 0, upper - inputs >= inputs - lower)
        reach[:count] = np.where(upward, np.minimum(size, upper - inputs), -np.minimum(size, inputs - lower))
        return reach


def _called(method: Method, times: Sequence[float], x: Array, batch: int = 0) -> Array:
    """`(outputs, times, rows)` at points `(inputs, times, rows)`, which are repeated to fill any `batch`."""
    rows = x.shape[2]
    values = np.empty((math.prod(method.shape), len(times), rows))
    for at, t in enumerate(times):
        points = x[:, at, np.arange(batch) % rows] if batch else x[:, at]
        values[:, at] = method(t, points).reshape(len(values), -1)[:, :rows]
    return values
