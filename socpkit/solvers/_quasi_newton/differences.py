"""The points at which the stagewise model takes its finite differences, for many steps at a time.

Each path is repeated in several *copies*, and each copy moves the inputs x = (y, u) in its own way. There are n states
and m controls.
"""

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.tuning import TUNING
from socpkit.solvers._task.task import Paths


def step_batches(steps: int, floats_per_step: int) -> list[Array]:
    """Return the indices of the steps, in batches whose arrays stay in the cache."""
    size = max(1, TUNING.stagewise.batch_floats // floats_per_step)
    return np.split(np.arange(steps), np.arange(size, steps, size))


def input_moves(widths: Array) -> Array:
    """Return moves `(steps, n + m, 1 + n + m)`: none, and then each input in turn by its width `(steps, n + m)`."""
    inputs = widths.shape[1]
    return widths[..., None] * np.eye(inputs, 1 + inputs, 1)


def moved_copies(paths: Paths, ticks: Array, steps: Array, moves: Array) -> Array:
    """Return points `(steps, copies * paths, n + m)` from the states at the `ticks` and the controls of the `steps`.

    `moves` `(steps, n + m, copies)` are added to them.
    """
    x = np.concatenate([paths.states[ticks].mT, paths.controls[steps].mT], axis=1)
    copies = x[:, :, None] + moves[..., None]
    return copies.reshape(*x.shape[:2], -1).mT
