"""Series in products of Hermite polynomials, which are what the polynomial estimator fits.

A state y is warped, standardised and perhaps squashed, which gives n coordinates z. A term with the powers
(p₁, …, pₙ) is the product He_p₁(z₁) ⋯ He_pₙ(zₙ). The probabilists' Hermite polynomials follow from He₀ = 1, He₁ = z and
Heₚ₊₁ = z Heₚ - p Heₚ₋₁. They are orthogonal for normal states, which keeps the least-squares problem well conditioned.
"""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._storage.tags import saved
from socpkit.regressors._functions import Fitted, Frame
from socpkit.regressors._warp import Warp

# Rows are taken in batches of about this many numbers, which stay in the cache. A batch also has a least number of
# rows, or the overhead of NumPy's calls would dominate.
_BATCH_FLOATS = 2**16
_MIN_BATCH_ROWS = 256


@saved("basis")
@attrs.frozen(eq=False)
class Basis:
    """A list of terms, with the coordinates in which they are polynomials.

    `squash` says how the standardised coordinates are drawn into a bounded region, where the terms level off:

    - "none" leaves them as they are.
    - "axes" maps each coordinate to 2 tanh(z / 2).
    - "radius" maps the vector to 1.5 z / √(1 + mean(z²)), which keeps its direction.

    The numbers in those formulas are part of the meaning of a saved basis.
    """

    warp: Warp
    frame: Frame  # which standardises the warped states
    powers: Array  # (terms, n)
    squash: str = "none"

    @property
    def _consistent(self) -> bool:
        return self.powers.shape[1:] == self.frame.centre.shape == self.warp.bend.shape

    def batches(self, states: Array) -> Iterator[tuple[slice, Array]]:
        """Yield successive slices of the rows of `states` `(rows, n)`, each with its terms `(terms, rows in it)`."""
        z = self._coordinates(states)
        degree = self.powers.max(initial=1)
        floats_per_row = max(len(self.powers), (degree + 1) * len(z))
        batch_rows = max(_MIN_BATCH_ROWS, _BATCH_FLOATS // floats_per_row)
        for start in range(0, len(states), batch_rows):
            batch = slice(start, start + batch_rows)
            table = _hermite_table(z[:, batch], degree)
            terms = table[self._factor_rows[0]]
            for rows in self._factor_rows[1:]:
                terms *= table[rows]
            yield batch, terms

    def _coordinates(self, states: Array) -> Array:
        """Return the warped, standardised and squashed states `(n, rows)`."""
        z = self.frame(self.warp(states))
        if self.squash == "axes":
            return 2 * np.tanh(z / 2)
        if self.squash == "radius":
            z *= 1.5 / np.sqrt(1 + (z**2).mean(axis=0))
        return z

    @functools.cached_property
    def _factor_rows(self) -> Array:
        """The rows `(factors, terms)` of `_hermite_table` whose product is each term.

        A term with fewer factors than the others is padded with row 0, which holds ones.
        """
        n = self.powers.shape[1]
        rows = np.where(self.powers > 0, self.powers * n + np.arange(n), 0)
        padding_last = -np.sort(-rows, axis=1)
        factors = np.count_nonzero(self.powers, axis=1).max(initial=1)
        return padding_last[:, :factors].T


def _hermite_table(z: Array, degree: int) -> Array:
    """Return a table `((degree + 1) n, rows)` for `z` `(n, rows)`, whose row p n + i is Heₚ of coordinate i."""
    table = np.empty((degree + 1, *z.shape))
    table[0] = 1
    table[1] = z
    for power in range(1, degree):
        np.multiply(table[1], table[power], out=table[power + 1])
        table[power + 1] -= power * table[power - 1]
    return table.reshape(-1, z.shape[1])


@saved("series")
@attrs.frozen(eq=False)
class Series(Fitted):
    """A linear combination of the terms of a basis."""

    basis: Basis
    coefficients: Array  # (terms, outputs)

    def __call__(self, states: Array) -> Array:
        values = np.empty((self.coefficients.shape[1], len(states)))
        for batch, terms in self.basis.batches(states):
            values[:, batch] = self.coefficients.T @ terms
        return values.T

    def times_matrix(self, matrix: Array) -> "Series":
        return Series(self.basis, self.coefficients @ matrix)
