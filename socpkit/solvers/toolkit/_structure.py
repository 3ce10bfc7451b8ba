"""Find out what kind of model a task holds, by evaluating its terms at a few points near a simulated path.

The answers choose between solvers, and between their options. They come from samples, so they are good guesses and not
proofs. There are n states and m controls.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit.solvers._task.task import Paths, Task


class StructureTuning(NamedTuple):
    """Where the model is probed.

    Attributes
    ----------
    offset : float
        The share of a typical size by which a probe lies off the path. On the path a factor may happen to be zero, and
        far from it the model may be undefined.
    relative_rounding : float
        A difference below this share of a term's value counts as zero.
    lines : int
        The number of random lines along which a term's degree is tested.
    line_length : float
        How far those lines run, in typical sizes. A smooth term looks like a polynomial on a short line.
    """

    offset: float = 0.01
    relative_rounding: float = 1e-9
    lines: int = 8
    line_length: float = 3.0


TUNING = StructureTuning()

_LINEAR_QUADRATIC_DEGREES = {"drift": 1, "diffusion": 1, "running": 2, "terminal": 2}
_POINTS_ON_LINE = 5  # which give two third differences


def controls_in_diffusion(task: Task, paths: Paths) -> Array:
    """Return which controls the diffusion depends on, as far as probes near the paths show.

    Parameters
    ----------
    task : Task
        The solver's task.
    paths : Paths
        A few paths from `Task.simulate`.

    Returns
    -------
    ndarray of bool, shape (m,)
    """
    state_sizes, control_sizes = task.sizes
    m = len(control_sizes)
    upper = task.control_bounds[1]
    matters = np.zeros(m, dtype=bool)
    for step in _probed_steps(paths):
        u = paths.controls[step, 0]
        inward_moves = np.where(u < upper, TUNING.offset, -TUNING.offset) * control_sizes
        moved_u = u + np.vstack([np.zeros(m), np.diag(inward_moves)])
        y = np.tile(paths.states[step, 0] + TUNING.offset * state_sizes, (1 + m, 1))
        sigma = task.term("diffusion", step, y, moved_u)
        changed = np.abs(sigma[1:] - sigma[0]) > TUNING.relative_rounding * np.abs(sigma[0])
        matters |= changed.reshape(m, -1).any(axis=1)
    return matters


def terms_over_time(task: Task, paths: Paths) -> Array:
    """Return the drift, the diffusion and the running terms at one fixed point and each step's time.

    The result is `(steps, entries)`, and shows how the model depends on time. It leaves out any entry that is not
    always finite.
    """
    steps = len(paths.controls)
    state_sizes, control_sizes = task.sizes
    y = paths.states[steps // 2, :1] + TUNING.offset * state_sizes
    u = paths.controls[steps // 2, :1] + TUNING.offset * control_sizes
    rows = []
    for index in range(steps):
        terms = [task.term(name, index, y, u) for name in ("drift", "diffusion", "running")]
        rows.append(np.concatenate(terms, axis=None))
    return np.array(rows)[:, np.isfinite(rows).all(axis=0)]


def is_linear_quadratic(task: Task, paths: Paths) -> bool:
    """Return whether the dynamics are affine, and the cost and the constraints quadratic, along some random lines."""
    rng = generator(0, Stream.PROBE)
    state_sizes, control_sizes = task.sizes
    for step in _probed_steps(paths):
        y = paths.states[step, 0]
        u = paths.controls[step, 0]
        far_y = y + TUNING.line_length * state_sizes * rng.uniform(-1, 1, (TUNING.lines, len(y)))
        far_u = u + TUNING.line_length * control_sizes * rng.uniform(-1, 1, (TUNING.lines, len(u)))
        y_on_lines = np.linspace(y, far_y, _POINTS_ON_LINE).reshape(-1, len(y))
        u_on_lines = np.linspace(u, far_u.clip(*task.control_bounds), _POINTS_ON_LINE).reshape(-1, len(u))
        for name, degree in _LINEAR_QUADRATIC_DEGREES.items():
            try:
                values = task.term(name, step, y_on_lines, u_on_lines)
            except Exception:  # no polynomial refuses a point
                return False
            if not _is_polynomial(values.reshape(_POINTS_ON_LINE, TUNING.lines, -1), degree):
                return False
    return True


def _is_polynomial(values: Array, degree: int) -> bool:
    """Return whether evenly spaced `values` `(points, lines, entries)` have at most that degree along every line."""
    differences = np.abs(np.diff(values, degree + 1, axis=0))
    return bool((differences <= TUNING.relative_rounding * np.abs(values).max(axis=(0, 1))).all())


def _probed_steps(paths: Paths) -> set[int]:
    """Return an early step and the last, since a coefficient may vanish for part of the horizon."""
    steps = len(paths.controls)
    return {steps // 3, steps - 1}
