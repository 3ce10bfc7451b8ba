"""What kind of model a task holds, from its terms at a few points."""

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit.solvers._task.task import Paths, Task

_ASIDE = 0.01  # of a size: near enough to a path that the model is defined there
_ROUNDING = 1e-9
_LINES, _REACH = 8, 3.0  # along which a term's degree is read, and how far they run, in typical sizes


def controls_in_diffusion(task: Task, paths: Paths) -> Array:
    """`(m,)`: which controls the diffusion depends on."""
    (state_size, size), upper, steps = task.sizes, task.control_bounds[1], len(paths.controls)
    found = np.zeros(len(size), dtype=bool)
    for step in {steps // 3, steps - 1}:
        u = paths.controls[step, 0]
        moved = u + np.vstack([0 * size, np.diag(np.where(u < upper, _ASIDE, -_ASIDE) * size)])
        sigma = task.term(
            "diffusion", step, np.tile(paths.states[step, 0] + _ASIDE * state_size, (len(moved), 1)), moved
        )
        found |= (np.abs(sigma[1:] - sigma[0]) > _ROUNDING * np.abs(sigma[0])).reshape(len(size), -1).any(axis=1)
    return found


def terms_over_time(task: Task, paths: Paths) -> Array:
    """`(steps, any)`: the finite entries of the terms, at one point that lies a little off a path."""
    middle, (states, controls) = len(paths.controls) // 2, task.sizes
    y, u = paths.states[middle, :1] + _ASIDE * states, paths.controls[middle, :1] + _ASIDE * controls
    rows = [
        np.concatenate([task.term(name, index, y, u) for name in ("drift", "diffusion", "running")], axis=None)
        for index in range(len(paths.controls))
    ]
    return np.array(rows)[:, np.isfinite(rows).all(axis=0)]


def is_linear_quadratic(task: Task, paths: Paths) -> bool:
    """Whether the dynamics are affine and the outputs quadratic, along random lines from points of a path."""
    rng, (states, controls), steps = generator(0, Stream.PROBE), task.sizes, len(paths.controls)
    for step in {steps // 3, steps - 1}:
        y, u = paths.states[step, 0], paths.controls[step, 0]
        far_y = y + _REACH * states * rng.uniform(-1, 1, (_LINES, len(y)))
        far_u = (u + _REACH * controls * rng.uniform(-1, 1, (_LINES, len(u)))).clip(*task.control_bounds)
        lines = [np.linspace(near, far, 5).reshape(-1, len(near)) for near, far in ((y, far_y), (u, far_u))]
        for name, degree in (("drift", 1), ("diffusion", 1), ("running", 2), ("terminal", 2)):
            try:
                values = task.term(name, step, *lines).reshape(5, _LINES, -1)
            except Exception:  # no polynomial refuses a point
                return False
            if not (np.abs(np.diff(values, degree + 1, axis=0)) <= _ROUNDING * np.abs(values).max(axis=(0, 1))).all():
                return False
    return True
