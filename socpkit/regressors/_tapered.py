"""The last stage of a policy, which keeps it away from the edges at which a model ends.

Under power or log utility the model ends at zero wealth, so any fixed error in consumption ruins the poorest paths. The
policy solvers therefore fit such a control as a share of what is left, and `Tapered` turns that share into the control.
"""

from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit._kernels import arithmetic
from socpkit._storage.tags import saved


@saved("tapered")
@attrs.frozen(eq=False)
class Tapered:
    r"""A policy for one step, whose controls run out with a state, or stay clear of a bound.

    It maps states `(rows, n)` to controls `(rows, m)`. With :math:`x` the value of `function`, control :math:`j` is

    .. math:: u_j(y) = \text{origin}_j + \text{gate}_j(y)\; \text{bend}_j(x_j(y)).

    The *gate* is what one state has left above its floor, so that what is spent from that state runs out with it. The
    *bend* is a smooth map onto a half line, like a softplus, so that the control never reaches `origin`. Either can be
    turned off for each control.

    Parameters
    ----------
    function : callable
        The inner function, from states `(rows, n)` to `(rows, m)`.
    gates : ndarray of int, shape (m,)
        For each control, the index of the state that gates it, or -1 for a gate of 1.
    floors : ndarray, shape (m,)
        The value of that state at which the gate closes.
    origin : ndarray, shape (m,)
        The control when its gate is closed, or the bound that it stays clear of.
    knee : ndarray, shape (m,)
        The value of the bend at x = 0, whose sign is that of the half line. Zero means no bend.

    Examples
    --------
    This policy consumes a tenth of the wealth above 2.

    >>> import numpy as np
    >>> from socpkit.regressors import Tapered, combine
    >>> share = combine(constant=0.1)
    >>> policy = Tapered(share, gates=np.array([0]), floors=np.array([2.0]), origin=np.zeros(1), knee=np.zeros(1))
    >>> policy(np.array([[12.0], [1.0]])).tolist()
    [[1.0], [0.0]]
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
        """Return the controls `(rows, m)` at `states` `(rows, n)`."""
        return self.finish(states, self.function(states).T).T

    def finish(self, states: Array, x: Array) -> Array:
        """Return the controls, given the values of the inner function.

        Parameters
        ----------
        states : ndarray, shape (rows, n)
            The states.
        x : ndarray, shape (m, rows)
            The values of `function` there, transposed.

        Returns
        -------
        ndarray, shape (m, rows)
            The controls, transposed.
        """
        return self.origin[:, None] + self.gate(states) * self.bend(x)

    def gate(self, states: Array) -> Array:
        """Return each control's gate: ``max(y[gates] - floors, 0)``, or 1 where it has none.

        Parameters
        ----------
        states : ndarray, shape (rows, n)
            The states y.

        Returns
        -------
        ndarray, shape (m, rows)
            The gates.
        """
        return np.where(self.gates[:, None] < 0, 1.0, amount_left(states.T[self.gates], self.floors[:, None]))

    def bend(self, x: Array) -> Array:
        """Return the v that has the sign of `knee` and solves x = v - knee² / v, or x itself where `knee` is zero.

        Far out on the side of `knee`, v is close to x. On the other side it tends to zero, and never reaches it.

        Parameters
        ----------
        x : ndarray, shape (m, rows)
            The values of `function`, transposed.

        Returns
        -------
        ndarray, shape (m, rows)
            The values v.
        """
        return bent(x, self.knee[:, None]) if np.count_nonzero(self.knee) else x


# Each of these takes arrays, or the symbolic values of a graph.


def amount_left(state: Any, floor: Any) -> Any:
    """Return what a state has above its floor."""
    return arithmetic.apply("maximum", state - floor, 0)


def bent(x: Any, knee: Any) -> Any:
    """Return what `Tapered.bend` describes."""
    is_bent = abs(knee) > 0
    ratio = x / arithmetic.where(is_bent, 2 * knee, 1)
    # v / knee is ratio + √(ratio² + 1). For a negative ratio that would cancel, and equals 1 / (√(ratio² + 1) - ratio).
    is_negative = ratio < 0
    larger_root = arithmetic.apply("sqrt", ratio * ratio + 1) + arithmetic.where(is_negative, -ratio, ratio)
    return arithmetic.where(is_bent, knee * arithmetic.where(is_negative, 1 / larger_root, larger_root), x)
