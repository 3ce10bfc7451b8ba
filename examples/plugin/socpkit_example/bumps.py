"""An estimator: least squares on radial basis functions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import socpkit


@dataclass(frozen=True)
class Bumps(socpkit.Regression):
    """A constant plus `count` Gaussian bumps, each `width` standard deviations wide."""

    count: int = 16
    width: float = 1.5

    def fit(self, states: np.ndarray, targets: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the ridge regression of the targets `(paths, outputs)` on bumps in the states `(paths, n)`."""
        spread = states.std(axis=0)
        scale = self.width * np.where(spread > 1e-9 * np.abs(states).max(axis=0), spread, np.inf)
        centres = states[: self.count] / scale  # paths come in no order, so the first few are a fair sample

        def features(y: np.ndarray) -> np.ndarray:
            offsets = (y / scale)[:, None] - centres
            return np.exp(-(offsets**2).sum(axis=2) / 2)

        design = features(states)
        level = targets.mean(axis=0)
        offset = design.mean(axis=0)
        design -= offset
        ridge = 1e-4 * len(states) * np.eye(len(centres))
        weights = np.linalg.solve(design.T @ design + ridge, design.T @ (targets - level))
        return lambda y: level + (features(y) - offset) @ weights
