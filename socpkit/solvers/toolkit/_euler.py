"""An Euler step in its two parts, for solvers that treat the mean and the noise apart.

The step is y' = (y + b Δt) + σ ΔW, with the drift b and the diffusion σ from `Task.term`. There are n states and d
Brownian motions. A diagonal σ is held as `(rows, n)`, and a full one as `(rows, n, d)`.
"""

import math

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Task


def mean_and_diffusion(task: Task, index: int, y: Array, u: Array) -> tuple[Array, Array]:
    """Return the two parts of Euler's step from the given states.

    Parameters
    ----------
    task : Task
        The solver's task.
    index : int
        The step, counted from 0.
    y : ndarray, shape (rows, n)
        The states.
    u : ndarray, shape (rows, m)
        The controls.

    Returns
    -------
    mean : ndarray, shape (rows, n)
        The mean of the next states.
    sigma : ndarray, shape (rows, n) or (rows, n, d)
        The diffusion.
    """
    mean = y + task.lengths[index] * task.term("drift", index, y, u)
    return mean, task.term("diffusion", index, y, u)


def diffusion_increment(sigma: Array, dw: Array, diagonal: bool) -> Array:
    """Return the noise σ ΔW of a step.

    Parameters
    ----------
    sigma : ndarray, shape (..., rows, n) or (..., rows, n, d)
        The diffusion.
    dw : ndarray, shape (rows, d)
        The Brownian increments.
    diagonal : bool
        Whether `sigma` has the first of its two shapes.

    Returns
    -------
    ndarray, shape (..., rows, n)
    """
    if diagonal:
        return sigma * dw
    return np.einsum("...rnd,rd->...rn", sigma, dw)


def next_step_is_as_long(task: Task, index: int) -> bool:
    """Return whether another step follows this one, and has the same length.

    Only then may a backward sweep start a step's estimator from that of the next step.

    Parameters
    ----------
    task : Task
        The solver's task.
    index : int
        The step, counted from 0.

    Returns
    -------
    bool
    """
    return index + 1 < len(task.lengths) and math.isclose(task.lengths[index], task.lengths[index + 1])
