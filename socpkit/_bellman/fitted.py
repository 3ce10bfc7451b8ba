"""A value function that an estimator has fitted over the real states.

An estimator knows nothing of discrete states or of forbidden ones. So it fits several outputs at once: for each
combination of the discrete states, the 1 + k values and an indicator of whether the state is forbidden. Saved files fix
the names of the class and its fields.
"""

import math

import attrs
import numpy as np

from socpkit._bellman.table import Continuation, ValueFunction
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved


@saved("fitted_values")
@attrs.frozen(eq=False)
class FittedValues(ValueFunction):
    """The fit of one time's values.

    Attributes
    ----------
    axes : tuple of Axis
        The members of each discrete state, and the limits of each real one, whose nodes serve only for slopes.
    function : callable
        From the real states `(rows, real)` to `(rows, combinations * (2 + k))`, with the indicator last in each group.
    outputs : int
        1 + k.
    """

    function: StateFunction
    outputs: int

    def continuation(self, output: int, exogenous: tuple[int, ...] = (), on_nodes: bool = False) -> Continuation:
        def values_at(next_states: Array, points: Array) -> Array:
            batch, n, rows = next_states.shape
            return self._values(next_states.swapaxes(0, 1).reshape(n, -1), output).reshape(batch, rows)

        return values_at

    def _values(self, states: Array, output: int) -> Array:
        is_allowed = np.ones(states.shape[1], dtype=bool)
        combination = np.zeros(states.shape[1], dtype=int)
        for axis, x in zip(self.axes, states, strict=True):
            is_allowed &= (x >= axis.lower - axis.tolerance) & (x <= axis.upper + axis.tolerance) & np.isfinite(x)
            if axis.is_discrete:
                position, is_member = axis.members_at(x)
                is_allowed &= is_member
                combination = combination * len(axis.nodes) + position

        values = np.full(states.shape[1], np.inf)
        rows = np.flatnonzero(is_allowed)
        if len(rows):
            real = [not axis.is_discrete for axis in self.axes]
            fits = self.function(states[real][:, rows].T)
            first_column = combination[rows] * (self.outputs + 1)
            own_rows = np.arange(len(rows))
            is_forbidden = fits[own_rows, first_column + self.outputs] > 0.5
            values[rows] = np.where(is_forbidden, np.inf, fits[own_rows, first_column + output])
        return values

    @property
    def columns(self) -> int:
        """The number of outputs that `function` must have."""
        return (self.outputs + 1) * math.prod(len(axis.nodes) for axis in self.axes if axis.is_discrete)
