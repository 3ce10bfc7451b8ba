"""The optimiser of one layer: SOAP, by Vyas and others (2024), which is Adam along the gradients' principal axes.

For a matrix of parameters with gradients G, it keeps decaying sums of G Gᵀ and Gᵀ G, whose eigenvectors are the axes L
and R. With M the running mean of G, and V that of the squared entries of Lᵀ G R, the direction is

    -L (Lᵀ M R / √V) Rᵀ.

So it is not slowed by inputs or outputs that are strongly correlated. The trainer multiplies it by the learning rate.
"""

import numpy as np
from scipy import linalg

from socpkit._core.types import Array
from socpkit.solvers._policy_search.tuning import TUNING


class Soap:
    """The optimiser's memory for one matrix of parameters, of the given shape."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        rows, columns = shape
        self._updates = 0
        self._mean = np.zeros(shape)
        self._mean_squares = np.zeros(shape)
        self._left_products = np.zeros((rows, rows))
        self._right_products = np.zeros((columns, columns))
        self._left_axes = np.eye(rows)
        self._right_axes = np.eye(columns)

    def direction(self, gradient: Array) -> Array:
        """Take in a new gradient, and return the direction of descent. Its entries are near 1 where gradients agree."""
        if not gradient.any():
            return gradient
        tuning = TUNING.soap
        self._left_products *= tuning.axes_memory
        self._left_products += gradient @ gradient.T
        self._right_products *= tuning.axes_memory
        self._right_products += gradient.T @ gradient
        if self._updates < tuning.axes_interval / 2 or self._updates % tuning.axes_interval == 0:
            self._update_axes()

        self._updates += 1
        self._mean += (1 - tuning.momentum) * (gradient - self._mean)
        self._mean_squares += (1 - tuning.square_memory) * (self._rotated(gradient) ** 2 - self._mean_squares)
        bias_correction = 1 - tuning.momentum**self._updates
        return self.steady_direction(self._mean) / bias_correction

    def steady_direction(self, gradient: Array) -> Array:
        """Return the direction for a gradient that never changes, under the present axes and sizes. Record nothing."""
        if self._updates == 0:
            return np.zeros(gradient.shape)
        bias_correction = 1 - TUNING.soap.square_memory**self._updates
        sizes = np.sqrt(self._mean_squares / bias_correction)
        normalised = self._rotated(gradient) / (sizes + TUNING.soap.size_floor * sizes.mean())
        return -self._left_axes @ normalised @ self._right_axes.T

    def _update_axes(self) -> None:
        """Find the eigenvectors again, and carry the mean squares over to them as if the entries were uncorrelated."""
        left = _principal_axes(self._left_products)
        right = _principal_axes(self._right_products)
        self._mean_squares = (left.T @ self._left_axes) ** 2 @ self._mean_squares @ (self._right_axes.T @ right) ** 2
        self._left_axes = left
        self._right_axes = right

    def _rotated(self, matrix: Array) -> Array:
        return self._left_axes.T @ matrix @ self._right_axes


def _principal_axes(products: Array) -> Array:
    """Return the eigenvectors as columns. Single precision is faster.

    It blurs only the axes along which gradients are below 3e-4 of the largest, where `size_floor` sets the step anyway.
    """
    largest = products.diagonal().max() + np.finfo(float).tiny
    _, axes = linalg.eigh((products / largest).astype(np.float32), driver="evd", check_finite=False)
    return np.asarray(axes, dtype=float)
