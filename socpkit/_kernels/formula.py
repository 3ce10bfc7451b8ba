"""A function of rows that is written once in Python, and compiled once for all the values of its coefficients.

The estimators use this to evaluate splines and to locate cells. A solve makes thousands of such functions, which differ
only in their arrays. So the arrays are joined into one flat *table* that the kernel reads when it runs, and functions
whose arrays have the same shapes share their machine code.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from socpkit._core.types import Array
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import Kernel

# A solve needs a few kernels for each shape of its fits, so this holds those of many solves.
_CACHED_KERNELS = 128


class TableArray:
    """One of a formula's arrays, as the code that writes the formula sees it.

    `array[i, j]` is the entry at a fixed index. For an index that depends on the row, add it to `start`, the array's
    address in the table, and call `lookup` on the sum. The entries are in C order.
    """

    def __init__(self, graph: Graph, offset: int, shape: tuple[int, ...]) -> None:
        self._graph = graph
        self._offset = offset
        self.shape = shape
        self.start = graph.leaf("place", offset)

    def __getitem__(self, index: int | tuple[int, ...]) -> Value:
        flat_index = int(np.ravel_multi_index(np.atleast_1d(index), self.shape))
        return self._graph.leaf("number", self._offset + flat_index)


class Formula:
    """A compiled function from `(rows, inputs)` to `(rows, outputs)`.

    `write(row, form, *table_arrays)` returns the outputs for one row, as arithmetic on the values of a graph. It gets a
    list of `inputs` values, and a `TableArray` for each of `arrays`. `form` holds whatever else decides the code, such
    as a degree. `write` is part of the cache's key, so it should be a function at the top level of a module.
    """

    def __init__(self, write: Callable[..., Iterable[Value]], inputs: int, form: Hashable, *arrays: Array) -> None:
        shapes = tuple([array.shape for array in arrays])
        self._kernel = _build_kernel(write, inputs, form, shapes)
        self._table = np.concatenate(arrays, axis=None, dtype=float)

    def __call__(self, rows: Array) -> Array:
        return self._kernel.map(self._table, np.asarray(rows, dtype=float).T).T


@functools.lru_cache(maxsize=_CACHED_KERNELS)
def _build_kernel(
    write: Callable[..., Iterable[Value]], inputs: int, form: Hashable, shapes: tuple[tuple[int, ...], ...]
) -> Kernel:
    """Lay arrays of these shapes end to end in a table, and record what `write` does with them."""
    graph = Graph()
    table_arrays = []
    offset = 0
    for shape in shapes:
        table_arrays.append(TableArray(graph, offset, shape))
        offset += math.prod(shape)
    outputs = write(graph.inputs(inputs), form, *table_arrays)
    return Kernel(graph.function(outputs))
