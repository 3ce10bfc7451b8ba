"""Affine functions of the states, one for each step, as a part of a compiled program.

The policy and the costate of a linear-quadratic problem are affine. With many states, NumPy would take longer to move
their arrays through memory than to do the arithmetic.
"""

import functools
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit._kernels.graph import Graph
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.programs import Buffer, Program
from socpkit.regressors._functions import MAX_STANDARDISED, Affine

_LEAST_STATES = 8  # With fewer, NumPy's arrays stay in the cache, and compiling would not pay.


@attrs.frozen(eq=False)
class AffineStack:
    """The arrays of an `Affine` for each step, along a leading axis of steps."""

    _frames: Array  # (steps, 2 n): the centres, and then the inverse scales
    _matrices: Array  # (steps, outputs, 1 + n)

    @classmethod
    def of(cls, functions: Sequence[StateFunction]) -> Self | None:
        """Return the stack of some functions, or None unless they are all affine, of one shape, and in many states."""
        affine = [function for function in functions if type(function) is Affine]
        if len(affine) != len(functions) or len({function.coefficients.shape for function in affine}) > 1:
            return None
        if len(affine[0].frame.centre) < _LEAST_STATES:
            return None
        frames = [np.concatenate([function.frame.centre, function.frame.inverse_scale]) for function in affine]
        return cls(np.array(frames, dtype=float), np.array([each.coefficients.T for each in affine], float, order="C"))

    @property
    def width(self) -> int:
        """About how many floats of a row the product touches."""
        return sum(self._matrices.shape[1:])

    def write_values(self, program: Program, states: Buffer) -> Buffer:
        """Add the operations that take one step's states to the values of its function."""
        one_and_z = program.apply(_standardising_kernel(states.entries), self._frames, states)
        return program.multiply(self._matrices, one_and_z, program.buffer(self._matrices.shape[1]))


@functools.lru_cache(maxsize=32)
def _standardising_kernel(n: int) -> Kernel:
    """Return the kernel from the states to 1 and the coordinates that `Frame` gives."""
    graph = Graph()
    coordinates = []
    for axis, state in enumerate(graph.inputs(n)):
        z = (state - graph.leaf("number", axis)) * graph.leaf("number", n + axis)
        coordinates.append(z.clip(-MAX_STANDARDISED, MAX_STANDARDISED))
    return Kernel(graph.function([1.0, *coordinates]))
