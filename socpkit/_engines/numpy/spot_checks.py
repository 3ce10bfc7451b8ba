"""The few points of a run at which `audit.py` and `continuity.py` test a method.

Those tests call the method many times at each point, so they take only the first paths, at a few steps.
"""

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.numpy.term import Term
from socpkit._engines.sampled.paths import Paths

SPOT_PATHS = 32  # enough that a few paths on a kink are a small share of them


def spot_steps(steps: int, term: Term) -> list[int]:
    """Return the indices of the times at which to test a term, on a grid of so many steps."""
    if term.method.terminal:
        return [steps]
    return sorted({steps // 4, steps // 2, 3 * steps // 4, steps - 1})


def points_at(paths: Paths, step: int) -> Array:
    """Return the states and controls `(n + m, paths)` at a step's start. The last control holds at the final time."""
    controls = paths.controls[min(step, len(paths.controls) - 1)]
    return np.concatenate([paths.states[step].T, controls.T])


def output_sizes(term: Term, paths: Paths) -> Array:
    """Return a positive size for each output, so that one in small units is tested as closely as one in large units."""
    x = points_at(paths, len(paths.controls) // 2)[:, :SPOT_PATHS]
    beside = term.domain.clip(x + 0.1 * term.domain.scale)  # an output may happen to be zero on the paths
    sizes = np.abs(term.method(0.0, np.hstack([x, beside]))).reshape(term.outputs, -1).max(axis=1)
    return np.where(sizes > 0, sizes, 1.0)
