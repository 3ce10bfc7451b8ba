"""The Jacobian of a method that is affine or quadratic in the states and controls.

At any one time, such a method has the Jacobian `slope + hessian @ x` at the point x `(inputs, paths)`. The coefficients
are found once by differences, and then serve every path with no further calls of the method. A `Term` uses this when
the polynomial fits at its sample points.
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.differences import Domain, jacobian
from socpkit.problems._method import Method


class ExpansionTuning(NamedTuple):
    """The tolerances of the fit, and the size of a batch.

    Attributes
    ----------
    fit_tolerance : float
        The relative error in the Jacobian below which the polynomial counts as exact.
    slope_rounding : float
        A smaller relative change in a slope is rounding. It is set to zero, which keeps the Hessian sparse.
    batch_floats : int
        The floats in one batch of products, so that they fit the cache.
    smallest_batch : int
        The fewest paths in a batch. With fewer, Python's overhead outweighs the arithmetic.
    """

    fit_tolerance: float = 1e-7
    slope_rounding: float = 1e-10
    batch_floats: int = 2**15
    smallest_batch: int = 64


TUNING = ExpansionTuning()


@attrs.frozen(eq=False)
class PolynomialJacobian:
    """The Jacobian `slope + hessian @ x` of a method at one time."""

    slope: Array  # (outputs, inputs)
    hessian: Array | None  # (outputs, inputs, inputs), or None for an affine method

    @classmethod
    def of(cls, method: Method, domain: Domain, t: float, centre: Array, degree: int) -> "PolynomialJacobian":
        """Fit a polynomial of degree 1 or 2 from differences near the point `centre` `(inputs, 1)`."""
        if degree == 1:
            return cls(jacobian(method, domain.for_polynomials, t, centre)[..., 0], None)

        # Each input moves to the side that has more room. It goes only halfway, since one-sided differences at a bound
        # would spoil the fit.
        up = domain.clip(centre + domain.scale) - centre
        down = domain.clip(centre - domain.scale) - centre
        moves = np.where(up >= -down, up, down)[:, 0] / 2
        slopes = jacobian(method, domain.for_polynomials, t, np.hstack([centre, centre + np.diag(moves)]))

        change = slopes[..., 1:] - slopes[..., :1]
        change[np.abs(change) < TUNING.slope_rounding * np.abs(slopes).max(axis=2, keepdims=True)] = 0
        hessian = change / np.where(moves == 0, 1, moves)
        return cls(slopes[..., 0] - hessian @ centre[:, 0], hessian)

    def reproduces(self, x: Array, slopes: Array, rounding: Array) -> bool:
        """Return whether this gives the Jacobians `(outputs, inputs, paths)` at x, within their relative `rounding`."""
        predicted = self.slope[..., None]
        if self.hessian is not None:
            predicted = predicted + self.hessian @ x
        allowed = np.maximum(TUNING.fit_tolerance, rounding) * np.abs(slopes).max(axis=2, keepdims=True)
        return bool(np.all(np.abs(predicted - slopes) <= allowed))

    def add_vjp(self, x: Array, weights: Array, out: Array, inputs: slice) -> None:
        """Add the products of `weights` `(r, outputs, paths or 1)` with the Jacobian at x to `out[:, inputs]`."""
        slope = self.slope[:, inputs].T
        if len(self.slope) == 1:  # one output, whose gradient is cheap to form
            gradient = slope if self.hessian is None else np.dot(self.hessian[0, inputs], x) + slope
            out[:, inputs] += weights * gradient
            return
        out[:, inputs] += slope @ weights
        if self.hessian is not None:
            self._add_hessian_part(x, weights, out, inputs)

    def _add_hessian_part(self, x: Array, weights: Array, out: Array, inputs: slice) -> None:
        """Add the products with `hessian @ x`, computing only the entries of it that are not always zero."""
        outputs, hessian_rows, to_inputs = self._varying_entries
        weights = np.broadcast_to(weights, (*weights.shape[:2], x.shape[1]))
        floats_per_path = max(len(weights) * len(hessian_rows), 1)
        batch_size = max(TUNING.smallest_batch, TUNING.batch_floats // floats_per_path)
        for first in range(0, x.shape[1], batch_size):
            paths = slice(first, first + batch_size)
            products = weights[..., paths].take(outputs, axis=1)
            products *= hessian_rows @ x[:, paths]
            out[:, inputs, paths] += to_inputs[inputs] @ products

    @functools.cached_property
    def _varying_entries(self) -> tuple[Array, Array, Array]:
        """For each entry of the Jacobian that depends on x: its output, its row of the Hessian, and a 1 at its input.

        The shapes are `(entries,)`, `(entries, inputs)` and `(inputs, entries)`.
        """
        assert self.hessian is not None
        outputs, inputs = np.nonzero(self.hessian.any(axis=2))
        return outputs, self.hessian[outputs, inputs], np.eye(self.slope.shape[1])[:, inputs]
