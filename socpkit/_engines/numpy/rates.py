"""How fast the drift acts."""

import contextlib

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.numpy.differences import Domain, jacobian
from socpkit.problems._checked import Model


def fastest_rate(model: Model, t: float, x: Array, sizes: Array) -> float:
    """Of the drift's modes at one point `(n + m, 1)`, among inputs of those `sizes` `(n + m,)`."""
    near = Domain.of(model, sizes)
    slopes = jacobian(model.drift, near, t, x)[:, : model.n, 0]
    # A slope that fades over a twentieth of the state's size, as that of sqrt(y) does at 0, cannot make it blow up.
    with contextlib.suppress(Exception):  # the model need not be defined that far away
        far = attrs.evolve(near, scale=10 * near.scale).stretched(1e4)
        wide = jacobian(model.drift, far, t, x)[:, : model.n, 0]
        slopes = np.where(np.abs(wide) < np.abs(slopes) / 2, wide, slopes)
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max())
