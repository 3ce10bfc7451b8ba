"""A control variate for the slopes of controls that enter the noise.

Such a slope holds the costate times the step's own increment. That has mean zero, and is far larger than the rest.
"""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.layout import SINGLE

_MOST_TERMS = 200  # increments times inputs; with more, the fit would cost more than it saves
_MEMORY = 0.8  # for each batch
_RIDGE = 1e-3


@attrs.frozen(eq=False)
class Baseline:
    """At each step, the regression of the slopes on the increments times (z, 1). It is fitted to earlier batches."""

    lengths: Array  # of the steps
    inputs: int  # how many of (z, 1) it reads, from the end
    moments: tuple[Array, Array] | None = None  # of the inputs, and of the slopes with the terms

    @classmethod
    def of(cls, lengths: Array, n: int, d: int) -> "Baseline":
        return cls(lengths, n + 1 if d * (n + 1) <= _MOST_TERMS else 1)

    def updated(self, moments: list[Array]) -> "Baseline":
        squares, products = self.moments or np.zeros(2)
        return attrs.evolve(self, moments=(_MEMORY * squares + moments[0], _MEMORY * products + moments[1]))

    def on(self, increments: Array, z: Array) -> "Variate":
        """For a block's increments `(steps, rows, d)`, and the place `(steps, n + 1, rows)` of its inputs."""
        coefficients = None
        if self.moments is not None:
            squares, products = self.moments
            inverse = np.linalg.inv(squares + _RIDGE * squares[:, -1:, -1:] * np.eye(self.inputs)).astype(SINGLE)
            coefficients = (products.reshape(len(z), -1, self.inputs) @ inverse).reshape(products.shape)
        normals = (increments.swapaxes(1, 2) / np.sqrt(self.lengths)[:, None, None]).astype(SINGLE)
        return Variate(normals, z[:, -self.inputs :], coefficients)


@attrs.frozen(eq=False)
class Variate:
    _normals: Array
    _inputs: Array
    _coefficients: Array | None
    _products: list[Array] = attrs.field(factory=list)

    def subtract(self, index: int, slopes: Array) -> None:
        """In place, from `(m, rows)`, for each step from the last."""
        terms = (self._normals[index][:, None] * self._inputs[index]).reshape(-1, slopes.shape[1])
        self._products.append(np.dot(slopes, terms.T))
        if self._coefficients is not None:
            slopes -= np.dot(self._coefficients[index], terms)

    @property
    def moments(self) -> tuple[Array, Array]:
        return self._inputs @ self._inputs.swapaxes(1, 2), np.array(self._products[::-1])
