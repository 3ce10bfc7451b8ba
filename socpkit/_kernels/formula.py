"""A function of rows that is written once, on a graph's values, and compiled once for all its numbers."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from socpkit._core.types import Array
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import Kernel

_KEPT_FORMS = 128


class Sheet:
    """An array as a formula sees it: by a fixed index, or by a look-up from its `start`, in C order."""

    def __init__(self, graph: Graph, first: int, shape: tuple[int, ...]) -> None:
        self._graph, self._first, self.shape, self.start = graph, first, shape, graph.leaf("place", first)

    def __getitem__(self, index: int | tuple[int, ...]) -> Value:
        return self._graph.leaf("number", self._first + int(np.ravel_multi_index(np.atleast_1d(index), self.shape)))


class Formula:
    """From rows `(rows, inputs)` to `(rows, outputs)`, by `write(row, form, *sheets)`, with a sheet for each array."""

    def __init__(self, write: Callable[..., Iterable[Value]], inputs: int, form: Hashable, *arrays: Array) -> None:
        self._kernel = _kernel(write, inputs, form, tuple([array.shape for array in arrays]))
        self._table = np.concatenate(arrays, axis=None, dtype=float)

    def __call__(self, rows: Array) -> Array:
        return self._kernel.map(self._table, np.asarray(rows, dtype=float).T).T


@functools.lru_cache(maxsize=_KEPT_FORMS)
def _kernel(
    write: Callable[..., Iterable[Value]], inputs: int, form: Hashable, shapes: tuple[tuple[int, ...], ...]
) -> Kernel:
    graph, starts = Graph(), np.cumsum([0, *map(math.prod, shapes)]).tolist()
    sheets = [Sheet(graph, start, shape) for start, shape in zip(starts, shapes, strict=False)]
    return Kernel(graph.function(write(graph.inputs(inputs), form, *sheets)))
