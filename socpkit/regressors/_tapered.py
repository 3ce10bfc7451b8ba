"""A policy's last stage, which keeps it off the edges at which a model ends."""

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved


@saved("tapered")
@attrs.frozen(eq=False)
class Tapered:
    """The controls `origin` + gate · bend(`function`(y)), `(rows, m)`. The other fields are `(m,)`.

    A control's gate is what the state whose index is in `gates` has above `floors`, or 1 for an index of -1. So what is
    spent from a state runs out with it. Where `knee` is not zero, bend(x) is the u of its sign with x = u - knee² / u,
    which is x itself far beyond the knee, and never reaches zero.
    """

    function: StateFunction
    gates: Array
    floors: Array
    origin: Array
    knee: Array

    @property
    def _consistent(self) -> bool:
        return self.gates.shape == self.floors.shape == self.origin.shape == self.knee.shape

    def __call__(self, states: Array) -> Array:
        return self.finish(states, self.function(states).T).T

    def finish(self, states: Array, x: Array) -> Array:
        """The controls `(m, rows)`, from the function's values `(m, rows)`."""
        return self.origin[:, None] + self.gate(states) * self.bend(x)

    def gate(self, states: Array) -> Array:
        """`(m, rows)`."""
        return np.where(self.gates[:, None] < 0, 1.0, np.maximum(states.T[self.gates] - self.floors[:, None], 0))

    def bend(self, x: Array) -> Array:
        """Of `(m, rows)`."""
        if not self.knee.any():
            return x
        knee = self.knee[:, None]
        return np.where(knee == 0, x, knee * np.exp(np.arcsinh(x / np.where(knee == 0, 1, 2 * knee))))
