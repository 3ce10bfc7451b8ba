"""Adam's steps, taken along the principal axes of a matrix's gradients: SOAP, by Vyas and others (2024)."""

import numpy as np

from socpkit._core.types import Array

_MOMENTUM = 0.5  # little, as each gradient is already a mean over many paths, and a multiplier must not overshoot
_SIZE_MEMORY, _AXES_MEMORY = 0.92, 0.95  # short, since gradients shrink by decades from a poor start
_RENEWAL = 10  # steps between searches for the axes
_LEAST_SIZE = 0.03  # of the mean: a direction that the paths hardly feel must not wander


class Soap:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._mean, self._squares, self._count = np.zeros(shape), np.zeros(shape), 0
        self._spreads, self._axes = [np.zeros((size, size)) for size in shape], [np.eye(size) for size in shape]

    def direction(self, gradient: Array) -> Array:
        """The step against a new gradient, with entries of about 1 where the gradients agree."""
        if not gradient.any():
            return gradient
        for spread, side in zip(self._spreads, (gradient, gradient.T), strict=True):
            spread *= _AXES_MEMORY
            spread += side @ side.T
        if self._count < _RENEWAL / 2 or not self._count % _RENEWAL:
            axes = [np.linalg.eigh(spread)[1] for spread in self._spreads]
            self._squares = (axes[0].T @ self._axes[0]) ** 2 @ self._squares @ (self._axes[1].T @ axes[1]) ** 2
            self._axes = axes
        self._count += 1
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._squares += (1 - _SIZE_MEMORY) * (self._turned(gradient) ** 2 - self._squares)
        return self.scaled(self._mean) / (1 - _MOMENTUM**self._count)

    def scaled(self, gradient: Array) -> Array:
        """The step that it would take against a steady gradient."""
        if not self._count:
            return np.zeros(gradient.shape)
        sizes = np.sqrt(self._squares / (1 - _SIZE_MEMORY**self._count))
        return -self._axes[0] @ (self._turned(gradient) / (sizes + _LEAST_SIZE * sizes.mean())) @ self._axes[1].T

    def _turned(self, matrix: Array) -> Array:
        return self._axes[0].T @ matrix @ self._axes[1]
