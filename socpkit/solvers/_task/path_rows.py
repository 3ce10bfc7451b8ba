"""The rows of a path constraint, as `Task.path` shows them to a solver.

The engine's `PathGrid` holds their places and their bounds. This adds what only a solver has: their multipliers, and
the weights of any penalty on them.
"""

import attrs

from socpkit._core.types import Array
from socpkit._engines.sampled.path_grid import PathGrid
from socpkit.solvers._task.constraints import AugmentedLagrangian


@attrs.frozen(eq=False)
class PathRows(PathGrid):
    """A path constraint on the grid of times, where it is many ordinary constraints. Get it from `Task.path`.

    Each of the constraint's j columns is imposed at both ends of each step. Such an end is a *side*, and each pair of a
    side and a column is a *row*. The j rows of the first side come first. If the constraint reads neither t nor u, the
    end of each step also stands for the start of the next. ``len`` gives the number of rows.

    Attributes
    ----------
    sides : ndarray of int, shape (sides,)
        The sides in order: 2 i for the start of step i, and 2 i + 1 for its end.
    lower, upper : ndarray, shape (rows,)
        The bounds. A starting value that no control can move has infinite ones.
    shares : ndarray, shape (rows,)
        The share of the horizon that each row stands for.
    multiplier : ndarray, shape (rows,)
        The first guess of the multipliers, or those that were given to `Task.charged`.
    penalty : ndarray of shape (rows,), or None
        The penalty weights that were given to `Task.charged`. Other tasks have none.
    """

    multiplier: Array
    penalty: Array | None = None

    def gaps(self, values: Array) -> Array:
        """Return `AugmentedLagrangian.gaps` for the rows of a task from `Task.charged`.

        Parameters
        ----------
        values : ndarray, shape (rows,)
            The values of the rows.

        Returns
        -------
        ndarray, shape (rows,)
            How far each value is from its bound, as far as the penalty counts that.
        """
        return self._augmented_lagrangian().gaps(values)

    def prices(self, values: Array) -> Array:
        """Return `AugmentedLagrangian.next_multiplier` for the rows of a task from `Task.charged`.

        Parameters
        ----------
        values : ndarray, shape (rows,)
            The values of the rows.

        Returns
        -------
        ndarray, shape (rows,)
            The slope of the penalty in each row, which is the next estimate of its multiplier.
        """
        return self._augmented_lagrangian().next_multiplier(values)

    def _augmented_lagrangian(self) -> AugmentedLagrangian:
        assert self.penalty is not None, "Only a task from Task.charged has a penalty."
        return AugmentedLagrangian(self.lower, self.upper, self.multiplier, self.penalty)
