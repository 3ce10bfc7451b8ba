"""The record of one call of a method: its array operations in order, with their numbers kept apart from their form.

Traced arrays write the tape, and `expansion.py` replays it. The *form* is the sequence of operations with their shapes
and indices. The *numbers* are all the constants, such as a model's parameters or the time. Two calls that differ only
in their numbers give equal operations, and so share their machine code.

An argument is encoded as a hashable tuple, whose first item is its kind:

    ("result", index)                        the method's argument or the earlier result with that index
    ("numbers", stored shape, shape, zeros)  the next numbers of the tape, broadcast to the shape
    ("array", dtype, shape, bytes)           an array of indices, or a fixed mask
    ("plain", value, type)                   an axis, a size, a name and the like
    ("slice", start, stop, step)             with each part encoded
    (tuple or list, *items)                  with each item encoded
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.compiled.refusal import Line, Refusal, running_line

MOST_NODES = 40_000  # in the graph of a step and its adjoint: more would take seconds to compile
_ENTRIES_PER_NODE = 4  # that an intermediate array may have on one path, since zeros and repeats need no nodes

TOO_LARGE = (
    "is too large to compile promptly, as a product with a dense matrix of more than about fifty rows is. "
    "NumPy is quick at those."
)

_PLAIN_TYPES = (bool, int, str, type, np.integer, np.bool_, np.dtype, range, type(None), type(...))

Encoded: TypeAlias = tuple[Any, ...]


class ArrayOperation(NamedTuple):
    """One call of a function on arrays."""

    function: Any
    arguments: tuple[Encoded, ...]
    keywords: tuple[tuple[str, Encoded], ...]
    gives_booleans: bool


Form: TypeAlias = tuple[ArrayOperation, ...]


class OperationTape:
    """The operations and the numbers of one call of a method."""

    def __init__(self, rows: int, file: str | None) -> None:
        self.rows = rows  # the number of paths that the method is shown
        self.file = file  # in which the method is written
        self.open = True  # until the call has ended
        self.result_count = 0
        self.operations: list[ArrayOperation] = []
        self.lines: list[Line | None] = []  # the user's line for each operation
        self.numbers: list[float] = []
        self.refusal: Refusal | None = None
        # For a call at many times: where each run of numbers that differ starts, and its values `(numbers, times)`.
        self.numbers_by_time: list[tuple[int, Array]] = []
        self.branch_by_time: Array | None = None  # (times,): which way an `if` went, if it could not go one way
        # Reshaped arrays and their sources. In a real call they may be views of each other, or copies.
        self.maybe_shared: list[Array] = []

    def refuse(self, reason: str) -> Refusal:
        """Return a refusal to raise. The first is remembered, since the method may catch it and go on another way."""
        if self.refusal is None:
            self.refusal = Refusal(reason, running_line(self.file))
        return self.refusal

    def require_room(self, *shapes: tuple[int, ...]) -> None:
        """Refuse a product of arrays of these shapes if it is too large, before it takes up the memory."""
        if math.prod(np.broadcast_shapes(*shapes)) > self.rows * MOST_NODES * _ENTRIES_PER_NODE:
            raise self.refuse(TOO_LARGE)

    def encode_constant(self, value: Any, is_number: bool = False, sparse: bool = False) -> Encoded:
        """Return the encoding of an argument that is not traced, and append any numbers in it to the tape.

        Floats are always numbers. Integers and booleans are so only with `is_number`, and otherwise are indices or
        sizes. The zeros of a `sparse` matrix are part of the form, so that products with them can be left out.
        """
        if isinstance(value, float) or (is_number and isinstance(value, int)):
            self.numbers.append(float(value))
            return "numbers", (), (), None
        if type(value) is np.ndarray or isinstance(value, np.number) or (is_number and isinstance(value, np.bool_)):
            is_integral = value.dtype.kind in "biu"
            if value.dtype.kind == "f" or (is_number and is_integral):
                return self._encode_numbers(np.asarray(value), sparse)
            if is_integral and value.ndim > 0:
                return "array", value.dtype.str, value.shape, value.tobytes()
        if isinstance(value, slice):
            return "slice", *map(self.encode_constant, (value.start, value.stop, value.step))
        if isinstance(value, _PLAIN_TYPES) and not is_number:
            return "plain", value, type(value)
        raise self.refuse(f"mixes the states with a {type(value).__name__}. Make that a NumPy array of floats first.")

    def _encode_numbers(self, array: Array, sparse: bool) -> Encoded:
        """Append an array's numbers to the tape. If it repeats them for every path, they are stored only once."""
        shape = array.shape
        for axis, length in enumerate(shape):
            if length == self.rows:
                first = array.take([0], axis)
                if (array == first).all():
                    array = first
        zeros = (array == 0).tobytes() if sparse and array.ndim > 1 and array.size > 1 else None
        self.numbers += array.ravel().tolist() if array.dtype.kind == "f" else map(float, array.ravel())
        return "numbers", array.shape, shape, zeros
