"""An Euler step in its two parts, for solvers that treat the mean and the noise apart.

The step is y' = (y + b Δt) + σ ΔW, with the drift b and the diffusion σ from `Task.term`. There are n states and d
Brownian motions. A diagonal σ is held as `(rows, n)`, and a full one as `(rows, n, d)`.
"""

import math

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Task


def mean_and_diffusion(task: Task, index: int, y: Array, u: Array) -> tuple[Array, Array]:
    """Return the mean `(rows, n)` of the next states, and σ, for the step that starts at `times[index]`."""
    mean = y + task.lengths[index] * task.term("drift", index, y, u)
    return mean, task.term("diffusion", index, y, u)


def diffusion_increment(sigma: Array, dw: Array, diagonal: bool) -> Array:
    """Return σ ΔW as `(..., rows, n)`, for increments `(rows, d)`. σ may have leading axes."""
    if diagonal:
        return sigma * dw
    return np.einsum("...rnd,rd->...rn", sigma, dw)


def next_step_is_as_long(task: Task, index: int) -> bool:
    """Return whether another step follows this one, and has the same length.

    A backward sweep may start a step's estimator from that of the next step only if so.
    """
    return index + 1 < len(task.lengths) and math.isclose(task.lengths[index], task.lengths[index + 1])
