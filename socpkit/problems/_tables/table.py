"""A function of time, from rows of data."""

import bisect
import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.arguments import choice

_READ: contextvars.ContextVar[dict[int, "Table"] | None] = contextvars.ContextVar("tables", default=None)


class Table:
    """A function of t, from `times` `(rows,)` and `values` `(rows,)` or `(rows, columns)`."""

    def __init__(self, times: ArrayLike, values: ArrayLike, kind: str = "step") -> None:
        self.times, self.values = np.array(times, dtype=float), np.array(values, dtype=float)
        self.kind, self.origin = choice("kind", kind, ("step", "linear")), None
        self._listed = self.times.tolist()

    def __call__(self, t: float) -> Any:
        if (read := _READ.get()) is not None:
            read[id(self)] = self
        row = max(bisect.bisect_right(self._listed, t) - 1, 0)
        value = self.values[row]
        if self.kind == "linear" and row + 1 < len(self._listed):
            start, stop = self._listed[row : row + 2]
            value = value + (t - start) / (stop - start) * (self.values[row + 1] - value)
        return value if value.ndim else float(value)


@contextlib.contextmanager
def tables_read() -> Iterator[dict[int, Table]]:
    """Collects the tables that are called, by their ids."""
    token = _READ.set(read := {})
    try:
        yield read
    finally:
        _READ.reset(token)
