"""All of a problem's constraints as one vector, and the augmented Lagrangian of such a vector.

A problem has k constraints on totals, and perhaps path constraints, which the time grid turns into many rows. Solvers
treat both alike, as one vector c of length k + rows with lower <= c <= upper. The Lagrangian is cost + multiplier @ c,
so a multiplier is positive where an upper bound is active and negative where a lower bound is.

`Task.constraints` gives the vector's bounds. Every method of multipliers in the package uses `AugmentedLagrangian`.
"""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.errors import OptionError
from socpkit._core.types import Array


def lagrangian_weights(multiplier: ArrayLike) -> Array:
    """Return the weights that turn the cost followed by the constraints into the Lagrangian.

    Parameters
    ----------
    multiplier : array_like, shape (c,)
        One multiplier for each constraint.

    Returns
    -------
    ndarray, shape (1 + c,)
        The cost's weight of 1, followed by the multipliers.
    """
    return np.concatenate([[1.0], np.asarray(multiplier)])


def complementarity_gaps(values: Array, multiplier: Array, lower: Array, upper: Array) -> Array:
    """Return how far each constraint is from feasibility and complementary slackness.

    A positive multiplier requires the value to lie on its upper bound, and a negative one on its lower bound. Under a
    multiplier of zero, the value may lie anywhere between them.

    Parameters
    ----------
    values, multiplier, lower, upper : ndarray, shape (c,)
        The constraints' values, multipliers and bounds.

    Returns
    -------
    ndarray, shape (c,)
        Each value minus the nearest one that its multiplier allows.
    """
    nearest_feasible = values.clip(lower, upper)
    required = np.where(multiplier > 0, upper, np.where(multiplier < 0, lower, nearest_feasible))
    return values - required


@attrs.frozen(eq=False)
class Constraints:
    """All the constraints of a task as one vector: the k on totals, then the rows of the path constraints.

    Get it from `Task.constraints`. `Task.all_values(control)[1:]` gives the vector's values, and `Task.report` takes
    its multipliers.

    Attributes
    ----------
    k : int
        The number of constraints on totals, which come first.
    lower, upper : ndarray, shape (k + rows,)
        The bounds, which are infinite on a side that is free.
    initial_multiplier : ndarray, shape (k + rows,)
        Zero, or the multipliers of the solution that the first guess comes from.
    shares : ndarray, shape (k + rows,)
        The share of the horizon that each entry covers. It is 1 for a constraint on a total.
    columns : ndarray of int, shape (k + rows,)
        Which of the user's constraints each entry belongs to. The j path constraints are numbered from k.
    """

    k: int
    lower: Array
    upper: Array
    initial_multiplier: Array
    shares: Array
    columns: Array

    def __len__(self) -> int:
        return len(self.lower)

    def violation(self, values: Array) -> Array:
        """Return how far each value lies outside its bounds: positive above them, and negative below.

        Parameters
        ----------
        values : ndarray, shape (..., k + rows)
            The constraints' values, without the cost.

        Returns
        -------
        ndarray, shape (..., k + rows)
        """
        return values - values.clip(self.lower, self.upper)

    def complementarity_gaps(self, values: Array, multiplier: Array) -> Array:
        """Return how far each value is from the bound that its multiplier makes active, or else from its interval.

        Parameters
        ----------
        values, multiplier : ndarray, shape (k + rows,)
            The constraints' values and multipliers.

        Returns
        -------
        ndarray, shape (k + rows,)
        """
        return complementarity_gaps(values, multiplier, self.lower, self.upper)

    def column_sums(self, values: Array) -> Array:
        """Return, for each entry, the sum of `values` over all the entries in its column.

        Parameters
        ----------
        values : ndarray, shape (k + rows,)
            One number for each entry.

        Returns
        -------
        ndarray, shape (k + rows,)
        """
        return np.bincount(self.columns, values)[self.columns]


@attrs.frozen(eq=False)
class AugmentedLagrangian:
    """The term that the method of multipliers adds to the cost, for constraints lower <= c <= upper.

    It is the least value of multiplier * g + penalty * g**2 / 2 over g = c - s, with s any point within the bounds
    (Rockafellar, 1974). Its slope in c is also the method's next estimate of the multiplier.

    Parameters
    ----------
    lower, upper : ndarray, shape (c,)
        The bounds, which may be infinite.
    multiplier : ndarray, shape (c,)
        The current estimate of the multipliers.
    penalty : float or ndarray, shape (c,)
        The positive weight of the quadratic term.

    Examples
    --------
    >>> import numpy as np
    >>> from socpkit.solvers import AugmentedLagrangian
    >>> term = AugmentedLagrangian(np.array([-np.inf]), np.array([1.0]), np.array([2.0]), penalty=10.0)
    >>> term.value(np.array([1.5]))
    2.25
    >>> term.next_multiplier(np.array([1.5])).tolist()
    [7.0]
    """

    lower: Array
    upper: Array
    multiplier: Array
    penalty: Array | float

    def gaps(self, values: Array) -> Array:
        """Return g, the distance of each value from its best point s. It is zero at a solution.

        Parameters
        ----------
        values : ndarray, shape (c,)
            The constraints' values.

        Returns
        -------
        ndarray, shape (c,)
        """
        self._check_shape(values)
        return np.clip(-self.multiplier / self.penalty, values - self.upper, values - self.lower)

    def value(self, values: Array) -> float:
        """Return the term itself, summed over the constraints.

        Parameters
        ----------
        values : ndarray, shape (c,)
            The constraints' values.

        Returns
        -------
        float
        """
        gaps = self.gaps(values)
        return float(gaps @ (self.multiplier + self.penalty * gaps / 2))

    def next_multiplier(self, values: Array) -> Array:
        """Return the term's slope in each value. It is exactly zero for an inactive constraint.

        Parameters
        ----------
        values : ndarray, shape (c,)
            The constraints' values.

        Returns
        -------
        ndarray, shape (c,)
        """
        self._check_shape(values)
        at_upper = self.multiplier + self.penalty * (values - self.upper)
        at_lower = self.multiplier + self.penalty * (values - self.lower)
        return np.maximum(at_upper, 0) + np.minimum(at_lower, 0)

    def _check_shape(self, values: Array) -> None:
        if np.shape(values) != np.shape(self.multiplier):
            raise OptionError(
                f"The values must have shape {np.shape(self.multiplier)}, like the multiplier, not {np.shape(values)}. "
                f"Leave the cost out, as in values[1:]."
            )
