"""The array operations of one call of a method, in order, with their numbers kept apart from their form.

A step is `(function, arguments, keywords, kind of result)`. An argument is a pair of a kind and its content, as
`Tape.encoded` writes it. Two calls that differ only in their numbers give equal steps, and so share their code.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.compiled.refusal import Line, Refusal, running_line

Program: TypeAlias = tuple[tuple[Any, ...], ...]

MOST_NODES = 40_000  # in the graph of a step and its adjoint: more would take seconds to compile
TOO_LARGE = (
    "is too large to compile promptly, as a product with a dense matrix of more than about fifty rows is. "
    "NumPy is quick at those."
)

_PLAIN = (bool, int, str, type, np.integer, np.bool_, np.dtype, range, type(None), type(...))


class Tape:
    """`rows` is the number of paths that the method is shown, and `file` is where it is written."""

    def __init__(self, rows: int, file: str | None) -> None:
        self.rows, self.file, self.open, self.results = rows, file, True, 0
        self.steps: list[tuple[Any, ...]] = []
        self.lines: list[Line | None] = []
        self.numbers: list[float] = []
        self.refusal: Refusal | None = None
        self.maybe_shared: list[Array] = []  # shadows of which some real arrays are views, and others copies

    def refuse(self, reason: str) -> Refusal:
        """It is remembered, since the method may catch the exception and carry on another way."""
        self.refusal = self.refusal or Refusal(reason, running_line(self.file))
        return self.refusal

    def encoded(self, value: Any, number: bool = False, sparse: bool = False) -> tuple[Any, ...]:
        """Floats go into `numbers`. So do integers and truths where a `number` is meant, and not an index or a size.

        The zeros of a `sparse` matrix are part of the form.
        """
        if isinstance(value, float) or (number and isinstance(value, int)):
            self.numbers.append(float(value))
            return "numbers", (), (), None
        if type(value) is np.ndarray or isinstance(value, np.number) or (number and isinstance(value, np.bool_)):
            if value.dtype.kind == "f" or (number and value.dtype.kind in "biu"):
                return self._numbers(np.asarray(value), sparse)
            if value.ndim and value.dtype.kind in "biu":
                return "array", value.dtype.str, value.shape, value.tobytes()
        if isinstance(value, slice):
            return "slice", *map(self.encoded, (value.start, value.stop, value.step))
        if isinstance(value, _PLAIN) and not number:
            return "plain", value, type(value)
        raise self.refuse(f"mixes the states with a {type(value).__name__}. Make that a NumPy array of floats first.")

    def _numbers(self, array: Array, sparse: bool) -> tuple[Any, ...]:
        shape = array.shape
        for axis, length in enumerate(shape):
            if length == self.rows and (array == (first := array.take([0], axis))).all():  # the same on every path
                array = first
        zeros = (array == 0).tobytes() if sparse and array.ndim > 1 and array.size > 1 else None
        self.numbers += array.ravel().tolist() if array.dtype.kind == "f" else map(float, array.ravel())
        return "numbers", array.shape, shape, zeros

    def require_room(self, *shapes: tuple[int, ...]) -> None:
        if math.prod(np.broadcast_shapes(*shapes)) > self.rows * MOST_NODES * 4:
            raise self.refuse(TOO_LARGE)
