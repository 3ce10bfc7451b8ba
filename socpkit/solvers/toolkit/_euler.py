"""An Euler step in its two parts, for solvers that treat the mean and the noise apart."""

import math

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Task


def mean_and_diffusion(task: Task, index: int, y: Array, u: Array) -> tuple[Array, Array]:
    """The mean of the next states `(rows, n)`, and σ: `(rows, n)` if it is diagonal, or else `(rows, n, d)`."""
    return y + task.lengths[index] * task.term("drift", index, y, u), task.term("diffusion", index, y, u)


def next_step_is_as_long(task: Task, index: int) -> bool:
    """Whether the next step is as long. An estimator need not expect to start from one for another length."""
    return index + 1 < len(task.lengths) and math.isclose(task.lengths[index], task.lengths[index + 1])


def diffusion_increment(sigma: Array, dw: Array, diagonal: bool) -> Array:
    """σ ΔW, `(..., rows, n)`."""
    return sigma * dw if diagonal else np.einsum("...rnd,rd->...rn", sigma, dw)
