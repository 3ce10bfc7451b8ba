"""A polynomial in a few linear combinations of the states, which is what `ActiveSubspace` fits.

    coordinates  c = the states, perhaps in logarithms, perhaps sorted
    projections  s = directions @ c - offsets
    terms        1, the standardised states, s, and products of powers of s / sqrt(1 + s²)

The products are bounded, so beyond the sample the function grows no faster than the coordinates. Saved files fix the
names of the classes here and of their fields.
"""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._storage.tags import saved
from socpkit.regressors._functions import MAX_STANDARDISED, Fitted, Frame

_BATCH_FLOATS = 2**17  # of the terms that are held at once, so that they stay in the cache
_FEWEST_BATCH_ROWS = 256
MOST_SORTED_BY_ROWS = 16  # Up to this many, an insertion sort of whole rows is faster than `np.sort`.


@saved("coordinates")
@attrs.frozen(eq=False)
class Coordinates:
    """A map from n states to n coordinates, in three steps.

    Attributes
    ----------
    floors : ndarray, shape (n,)
        A state with a positive floor is raised to it, and replaced by its logarithm.
    frame : Frame
        It then shifts and scales each.
    is_sorted : ndarray of bool, shape (n,)
        Those coordinates are then put in rising order among themselves.
    """

    floors: Array
    frame: Frame
    is_sorted: Array

    @property
    def _consistent(self) -> bool:
        return self.floors.shape == self.frame.centre.shape == self.is_sorted.shape and self.is_sorted.dtype == bool

    def __call__(self, states: Array) -> Array:
        """Return the coordinates `(n, rows)` of `states` `(rows, n)`."""
        columns = np.array(states.T, order="C")
        for axis in np.flatnonzero(self.floors > 0):
            columns[axis] = np.log(np.maximum(columns[axis], self.floors[axis]))
        coordinates = self.frame(columns.T)
        _sort_rows(coordinates, np.flatnonzero(self.is_sorted).tolist())
        return coordinates


def _sort_rows(array: Array, rows: list[int]) -> None:
    """Sort each column of an array over some of its rows, in place."""
    if len(rows) > MOST_SORTED_BY_ROWS:
        array[rows] = np.sort(array[rows], axis=0)
        return
    for last in range(1, len(rows)):
        for position in range(last, 0, -1):
            lower = array[rows[position - 1]]
            upper = array[rows[position]]
            least = np.minimum(lower, upper)
            np.maximum(lower, upper, out=upper)
            lower[:] = least


@saved("ridge_basis")
@attrs.frozen(eq=False, slots=False)
class RidgeBasis:
    """The terms of the polynomial, in r projections of n states.

    Attributes
    ----------
    frame : Frame
        It standardises the states.
    coordinates : Coordinates
        The map to c.
    directions, offsets : ndarray, shape (r, n) and (r,)
        The map from c to the projections.
    factors : ndarray of int, shape (products, 2)
        Each product is an earlier one, or 1 for the index -1, times the squashed projection with the second index.
    """

    frame: Frame
    coordinates: Coordinates
    directions: Array
    offsets: Array
    factors: Array

    @property
    def _consistent(self) -> bool:
        has_directions = self.directions.shape == (*self.offsets.shape, *self.frame.centre.shape)
        return has_directions and self.factors.shape[1:] == (2,) and self.factors.dtype.kind == "i"

    @property
    def size(self) -> int:
        """The number of terms."""
        return self._first_product + len(self.factors)

    @property
    def _first_product(self) -> int:
        return 1 + len(self.frame.centre) + len(self.offsets)

    @functools.cached_property
    def _factor_list(self) -> list[list[int]]:
        return self.factors.tolist()  # type: ignore[no-any-return]

    def batches(self, states: Array) -> Iterator[tuple[slice, Array]]:
        """Yield runs of the rows of `states` `(rows, n)`, each with its terms `(size, rows)`."""
        batch_rows = max(_FEWEST_BATCH_ROWS, _BATCH_FLOATS // self.size)
        standardised = self.frame(states)
        projections = self.directions @ self.coordinates(states) - self.offsets[:, None]
        projections.clip(-MAX_STANDARDISED, MAX_STANDARDISED, out=projections)
        squashed = projections / np.sqrt(1 + projections**2)
        for start in range(0, len(states), batch_rows):
            batch = slice(start, start + batch_rows)
            yield batch, self._terms(standardised[:, batch], projections[:, batch], squashed[:, batch])

    def _terms(self, standardised: Array, projections: Array, squashed: Array) -> Array:
        terms = np.empty((self.size, standardised.shape[1]))
        terms[0] = 1
        terms[1 : 1 + len(standardised)] = standardised
        terms[1 + len(standardised) : self._first_product] = projections
        products = [*terms[self._first_product :], terms[0]]
        by_projection = list(squashed)
        for product, (earlier, projection) in zip(products, self._factor_list, strict=False):
            np.multiply(products[earlier], by_projection[projection], out=product)
        return terms


@saved("ridge_polynomial")
@attrs.frozen(eq=False)
class RidgePolynomial(Fitted):
    """The terms of a `basis`, times `coefficients` `(terms, outputs)`."""

    basis: RidgeBasis
    coefficients: Array

    def __call__(self, states: Array) -> Array:
        values = np.empty((self.coefficients.shape[1], len(states)))
        for batch, terms in self.basis.batches(states):
            values[:, batch] = self.coefficients.T @ terms
        return values.T

    def times_matrix(self, matrix: Array) -> "RidgePolynomial":
        return RidgePolynomial(self.basis, self.coefficients @ matrix)
