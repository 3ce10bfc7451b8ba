"""The stages of a problem in discrete time as one kernel, made from traces of the user's methods.

The kernel takes a row of states, controls and shocks to the outputs of all the methods. Its table holds the numbers
that they read at one stage. The terminal methods run once for each sweep or path, so they are not compiled.
"""

import functools
import math

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit._engines.compiled.agreement import values_agree
from socpkit._engines.compiled.recording import Recording
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.traces import traced_points
from socpkit._engines.stages.discrete import DiscreteStages
from socpkit._kernels import facts, machine
from socpkit._kernels.graph import Function, Graph, Value
from socpkit._kernels.kernel import Kernel
from socpkit.problems._checked import Model
from socpkit.problems._probe import make_batch

_CHECKED_STAGES = 48  # at most, at which the kernel is compared with the methods
_CHECKED_PATHS = 32

_kernel_of = functools.lru_cache(maxsize=32)(Kernel)  # so that models of one form share their machine code


class TracedStages(DiscreteStages):
    """Compiled stages. The constructor raises a `Refusal` if the model cannot be traced."""

    def __init__(self, model: Model, clock: Clock) -> None:
        super().__init__(model, clock)
        obstacle = machine.why_unavailable()
        if obstacle:
            raise Refusal(f"{obstacle}. Install llvmlite again.")
        width = self.shock(0).width
        points = traced_points(model, make_batch(model.settings, avoid=()), width)
        times = clock.times[:-1].tolist()

        graph = Graph()
        inputs = graph.inputs(model.n + model.m + width)
        outputs: list[Value | float] = [0.0] * self.output_count
        tables: list[Array] = []
        self._points = points
        self._recordings: dict[str, Recording] = {}
        for name, method in self.stated.methods.items():
            recording = Recording(method, method.with_jump_sizes(points))
            recording.trace_at(times)
            self._recordings[name] = recording
            start = sum(table.shape[1] for table in tables)
            outputs[self.rows_of[name]] = recording.function.inlined(graph, inputs, start)
            table = recording.table(times)
            tables.append(np.broadcast_to(table, (self.count, table.shape[1])))
        self.function: Function = graph.function(outputs)
        self.table = np.hstack([*tables, np.zeros((self.count, 1))])  # A kernel's table may not be empty.
        self._kernel = _kernel_of(self.function)
        self._check(self.count // 2, self.stated.methods["transition"].with_jump_sizes(points))

    def outputs(self, index: int, states: Array, controls: Array, shocks: Array) -> Array:
        outputs = np.empty((len(shocks), self.output_count, states.shape[1]))
        self._kernel(self.table[index], (states, controls, shocks), (outputs,))
        return outputs

    def recording(self, name: str) -> Recording:
        """Return the recording of a method. That of a terminal method or a path constraint starts empty."""
        if name not in self._recordings:
            self._recordings[name] = Recording(self.model.methods[name], self._points)
        return self._recordings[name]

    def traced_dependence(self) -> Array:
        masks = [mask or 0 for mask in facts.input_dependencies(self.function, self.table)]
        pattern = np.array([[(mask >> bit) & 1 for bit in range(self.function.inputs)] for mask in masks], dtype=bool)
        n = self.model.n
        terms = pattern[n : n + 1 + self.model.k].any(axis=0)
        return np.vstack([pattern[:n], terms, pattern[self.rows_of["ends"]].any(axis=0)])

    def check_paths(self, states: Array, controls: Array, normals: Array) -> None:
        """Raise a `Refusal` if the kernel differs from the methods on some paths, whose arrays are those of `Paths`."""
        for index in range(0, self.count, math.ceil(self.count / _CHECKED_STAGES)):
            y, u, z = (array[index, :_CHECKED_PATHS].T for array in (states, controls, normals))
            self._check(index, np.vstack([y, u, self.realised_shocks(index, y, u, z)]))

    def _check(self, index: int, points: Array) -> None:
        n = self.model.n
        y, u, shocks = np.split(points, [n, n + self.model.m])
        expected = super().outputs(index, y, u, shocks[None])[0]
        if np.allclose(self.outputs(index, y, u, shocks[None])[0], expected, rtol=1e-12, atol=0, equal_nan=True):
            return
        if not values_agree(self.function, self.table[index, :, None, None], points[:, None], expected[:, None]):
            raise Refusal(
                "A method gives other values when it is called than when it is traced. Let it depend only on its "
                "arguments, and on settings that stay still during a solve."
            )
