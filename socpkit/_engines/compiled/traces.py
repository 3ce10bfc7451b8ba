"""All of a model's methods as graphs on one grid of times, and the tests that they are what the user wrote.

A method's `Trace` is a graph of its arithmetic on one path, with tables of the constants that the graph reads at each
step. `routines.py` builds the kernels from those. The compiled engine also learns from them which output depends on
which input, and tests them against the methods, both before a solve and on the paths of its iterates.

The inputs are n states and m controls, and for the `jump` method also the sizes of an arrival.
"""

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
from socpkit._engines.schemes.evaluation_times import evaluation_times
from socpkit._kernels import facts
from socpkit._kernels.graph import Function
from socpkit._kernels.primitives import Regularity
from socpkit.problems._checked import Model
from socpkit.problems._method import Method

START, STOP, MIDDLE = range(3)  # the moments of a step at which it reads the methods


class TracesTuning(NamedTuple):
    """The numbers of points at which the methods are traced and tested.

    Attributes
    ----------
    traced_paths : int
        The paths that a method is shown. They are few, and a number that data seldom have, since the axis of the paths
        is recognised by its length.
    checked_points : int
        The points, over all steps, at which values are compared.
    slope_points : int
        The most times, and points at each, at which derivatives are compared.
    """

    traced_paths: int = 19
    checked_points: int = 1024
    slope_points: int = 32


TUNING = TracesTuning()


class Trace(NamedTuple):
    """The graph of one method, and the constants that it reads."""

    function: Function
    tables: list[Array]  # for each moment, (steps, numbers); or one row, for a method that does not read t

    @property
    def steady(self) -> tuple[bool, ...]:
        """For each number, whether it is the same at all times."""
        return tuple((np.vstack(self.tables) == self.tables[0][0]).all(axis=0).tolist())


@attrs.frozen(eq=False, slots=False)
class Traces:
    """The traces of all the methods, for the steps of one clock."""

    model: Model
    clock: Clock
    points: Array  # (n + m, any), at which the methods are called
    recordings: dict[str, Recording]  # they keep what they have read, for other grids
    by_name: dict[str, Trace]

    @classmethod
    def of(cls, model: Model, clock: Clock, points: Array) -> "Traces":
        """Trace the model at these points, or raise a `Refusal`."""
        shown = traced_points(model, points, len(model.settings.jumps))
        recordings = {
            name: Recording(method, method.with_jump_sizes(shown)) for name, method in model.all_methods.items()
        }
        return cls(model, clock, points, recordings, {}).on(clock)

    def on(self, clock: Clock) -> "Traces":
        """Return the traces for another clock. Only times that are new are traced."""
        starts, stops, middles = evaluation_times(self.model, clock)
        by_name = {}
        for name, recording in self.recordings.items():
            moments = [starts, stops, middles] if name == "diffusion" else [starts, stops]
            recording.trace_at([t for times in moments for t in times])
            by_name[name] = Trace(recording.function, [recording.table(times) for times in moments])
        return Traces(self.model, clock, self.points, self.recordings, by_name)

    @functools.cached_property
    def shape(self) -> Regularity:
        """The smoothness of the least smooth method."""
        return max(facts.regularity(function, np.vstack(tables)) for function, tables in self.by_name.values())

    @functools.cached_property
    def finite(self) -> bool:
        """Whether all the model's constants are finite."""
        return all(np.isfinite(table).all() for _, tables in self.by_name.values() for table in tables)

    def reads(self, name: str) -> tuple[Array, bool]:
        """Return which output depends on which input `(outputs, n + m)`, and whether all outputs are always zero."""
        function, tables = self.by_name[name]
        bit_masks = facts.input_dependencies(function, np.vstack(tables))  # None for an output that is always zero
        pattern = np.zeros((len(bit_masks), function.inputs), dtype=bool)
        for output, bits in enumerate(bit_masks):
            if bits is not None:
                pattern[output] = [(bits >> position) & 1 for position in range(function.inputs)]
        return pattern, all(bits is None for bits in bit_masks)

    def check_start(self, points: Array, batch: int, slopes: bool) -> None:
        """Raise a `Refusal` if a graph differs from its method at the points `(n + m, any)`, at one time.

        The method is called on a `batch` of as many paths as the NumPy engine would give it, in case that matters.
        """
        self._check(START, [self.clock.steps // 2], points[:, None], slopes, batch)

    def check_paths(self, paths: Paths, slopes: bool) -> None:
        """Raise a `Refusal` if a graph differs from its method along a few paths. `slopes` tests derivatives too."""
        steps = self.clock.steps
        few = paths.first(max(2, TUNING.checked_points // steps))
        for moment, states in ((START, few.states[:-1]), (STOP, few.states[1:])):
            visited = np.concatenate([states, few.controls], axis=2).transpose(2, 0, 1)
            self._check(moment, range(steps), visited, slopes and moment == STOP)

    def _check(self, moment: int, steps: Sequence[int], visited: Array, slopes: bool, batch: int = 0) -> None:
        """Test every method at one moment of these steps, at the points `(n + m, steps, rows)`."""
        step_times = evaluation_times(self.model, self.clock)[moment]
        if batch <= visited.shape[2]:
            batch = 0
        for name, trace in self.by_name.items():
            method = self.recordings[name].method
            if method.reads_time:
                times = [step_times[step] for step in steps]
                table = trace.tables[moment][steps]
            elif moment == START and len(steps) > 1:
                continue  # the other ends of the steps say as much
            else:
                times = [0.0]
                table = trace.tables[moment]
            x = method.with_jump_sizes(visited)
            x = x.reshape(len(x), len(table), -1)
            numbers = table.T[..., None]

            if not values_agree(trace.function, numbers, x, method_values(method, times, x, batch)):
                raise Refusal(
                    f"{name} gives other values when it is called than when it is traced. Let it depend only on its "
                    f"arguments, and on settings that stay still during a solve.",
                    self.recordings[name].line,
                )
            if slopes:
                self._check_slopes(name, times, numbers, x)

    def _check_slopes(self, name: str, times: list[float], numbers: Array, x: Array) -> None:
        """Test one method's derivatives at an even selection of the points `(inputs, times, rows)`."""
        recording = self.recordings[name]
        some_times = slice(None, None, math.ceil(x.shape[1] / TUNING.slope_points))
        some_rows = slice(None, None, math.ceil(x.shape[2] / TUNING.slope_points))
        x = x[:, some_times, some_rows]
        method = functools.partial(method_values, recording.method, times[some_times])
        reach = input_reach(self.model, np.abs(self.points).mean(axis=1), x)
        if not slopes_agree(self.by_name[name].function, numbers[:, some_times], x, method, reach):
            raise Refusal(
                f"{name} has other slopes when it is called than when it is traced. Let it depend only on its "
                f"arguments, and keep infinities out of its arithmetic.",
                recording.line,
            )


def input_reach(model: Model, sizes: Array, x: Array) -> Array:
    """Return how far and which way each input may move from the points x. A jump's sizes or a shock stay still.

    `sizes` `(n + m,)` are the typical sizes of the states and the controls.
    """
    count = len(sizes)
    lower, upper = (end[..., None] for end in model.box)
    inputs = x[:count]
    size = np.abs(inputs) + sizes[:, None, None]
    # An input moves towards its further bound, or away from zero if it has none.
    upward = np.where(np.isinf(lower) & np.isinf(upper), inputs >= 0, upper - inputs >= inputs - lower)
    reach = np.zeros(x.shape)
    reach[:count] = np.where(upward, np.minimum(size, upper - inputs), -np.minimum(size, inputs - lower))
    return reach


def traced_points(model: Model, points: Array, width: int) -> Array:
    """Return some of the points, whose number is none of the model's sizes, nor the `width` of a fourth argument."""
    model_sizes = (model.n, model.m, model.d, model.k, width, len(model.path))
    rows = next(count for count in itertools.count(TUNING.traced_paths) if count not in model_sizes)
    return points[:, np.arange(rows) % points.shape[1]]


def method_values(method: Method, times: Sequence[float], x: Array, batch: int = 0) -> Array:
    """Return the values `(outputs, times, rows)` at points `(inputs, times, rows)`, repeated to fill any `batch`."""
    rows = x.shape[2]
    values = np.empty((math.prod(method.shape), len(times), rows))
    for index, t in enumerate(times):
        points = x[:, index, np.arange(batch) % rows] if batch else x[:, index]
        values[:, index] = method(t, points).reshape(len(values), -1)[:, :rows]
    return values
