"""What an engine must supply about the single terms of an SDE: some of their values, and all of their derivatives.

The terms are "drift", "diffusion", "jump" and "path_constraint", and the two that stack the cost over the k
constraints, "running" and "terminal". The NumPy engine calls the user's methods and takes finite differences. The
compiled engine runs kernels that it has differentiated exactly.

A point x is `(n + m, rows)`, with states over controls. For the jump it has further rows, with the size from each
source. All derivatives are vector-Jacobian products under r sets of weights, and are `(r, n + m, rows)`.
"""

import abc
from collections.abc import Mapping

from socpkit._core.types import Array
from socpkit._engines.differences import Domain
from socpkit._engines.transitions.discretised import DiscretisedSde

# The user's methods that give the first row of each stacked term, and its other k rows.
STACKED_TERMS = {
    "running": ("running_cost", "constraint"),
    "terminal": ("terminal_cost", "terminal_constraint"),
}


class TermEvaluator(abc.ABC):
    """The terms of one discretised SDE. `domain` holds the typical sizes and the bounds of the states and controls."""

    def __init__(self, sde: DiscretisedSde, domain: Domain) -> None:
        self.sde = sde
        self.domain = domain

    def along(self, term: str, indices: Array, x: Array) -> Array:
        """Return the running terms or the path constraint `(outputs, times, rows)`, at several of the grid's times.

        Each of those `indices` has its own points, in x `(n + m, times, rows)`.
        """
        times = self.sde.evaluation_times
        return getattr(self.sde.model, term).along([times[index] for index in indices.tolist()], x)

    @abc.abstractmethod
    def at_side(self, term: str, side: int, x: Array) -> Array:
        """Return the jump or the path constraint, at side 2 i (the start of step i) or 2 i + 1 (its end)."""

    @abc.abstractmethod
    def at_side_vjp(self, term: str, side: int, x: Array, weights: Array) -> Array:
        """Return the gradients of `at_side` under `weights` `(r, outputs, rows or 1)`."""

    @abc.abstractmethod
    def add_vjp(self, term: str, t: float, x: Array, weights: Array, out: Array) -> None:
        """Add to `out` the gradients of any other term, under `weights` `(r, *the term's shape, rows or 1)`.

        t must be the start, the middle or the stop of one of the time steps.
        """

    @abc.abstractmethod
    def summed_vjp(self, index: int, x: Array, weights: Mapping[str, Array]) -> Array:
        """Return the sum of `add_vjp` over several terms, by name, at the grid's time of that index."""
