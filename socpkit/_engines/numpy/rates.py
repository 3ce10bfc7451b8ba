"""How fast the drift acts."""

import contextlib
from collections.abc import Sequence

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.numpy.differences import Domain, jacobian
from socpkit.problems._checked import Model


def fastest_rate(model: Model, times: Sequence[float], x: Array, sizes: Array) -> float:
    """Of the drift's modes at points `(n + m, times)`, among inputs of those `sizes` `(n + m,)`."""

    def jacobians(domain: Domain) -> Array:
        calls = zip(times, x.T[..., None], strict=True) if model.drift.reads_time else [(times[0], x)]
        return np.concatenate([jacobian(model.drift, domain, t, points)[:, : model.n].T for t, points in calls])

    near = Domain.of(model, sizes)
    slopes = jacobians(near)
    # A slope that fades over a twentieth of the state's size, as that of sqrt(y) does at 0, cannot make it blow up.
    with contextlib.suppress(Exception):  # the model need not be defined that far away
        far = attrs.evolve(near, scale=10 * near.scale).stretched(1e4)
        wide = jacobians(far)
        slopes = np.where(np.abs(wide) < np.abs(slopes) / 2, wide, slopes)
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max())
