"""Functions that take either arrays or the symbolic values of a graph, so that one formula can serve both.

Python's operators and `abs` already do that.
"""

from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit._kernels.graph import Value
from socpkit._kernels.primitives import PRIMITIVES


def apply(name: str, first: Any, *others: Any) -> Any:
    """Apply the primitive of that name, such as "sqrt". If any argument is symbolic, the first must be."""
    if isinstance(first, Value):
        return first.apply(name, *others)
    return PRIMITIVES[name].compute(first, *others)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Select between two values. If any argument is symbolic, the condition must be."""
    if isinstance(condition, Value):
        return condition.where(if_true, if_false)
    return np.where(condition, if_true, if_false)


def matrix_times_vector(matrices: Array, vectors: Array) -> Array:
    """Return the products `(n, rows)` of `matrices` `(n, d, rows)` and `vectors` `(d, rows)`.

    Symbolic ones have a single row, and become fused multiply-adds, which halves their instructions.
    """
    if vectors.dtype != object:
        return np.einsum("nd...,d...->n...", matrices, vectors)
    graph = next(entry.graph for entry in (*matrices.flat, *vectors.flat) if isinstance(entry, Value))
    vector = [graph.index(entry) for entry in vectors.flat]
    products = [graph.inner_product(list(zip(map(graph.index, row.flat), vector, strict=True))) for row in matrices]
    return np.array([[Value(graph, product)] for product in products], dtype=object)
