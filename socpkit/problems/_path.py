"""A constraint at every time, as a problem declares it."""

import contextlib

import numpy as np

from socpkit._core.arguments import takes
from socpkit._core.errors import warn
from socpkit._core.types import Array
from socpkit.problems._base import Problem
from socpkit.problems._method import Method
from socpkit.problems._spelling import is_read, optional

_BOUNDS = ("path_lower", "path_upper")
_TRIED = 10.0 ** np.arange(-12, 13, 2)  # the sizes of the controls that may move a starting value


def has_path_constraint(problem: Problem) -> bool:
    """The names are ours only as a method with its bound. Half of that is warned of, unless the problem reads it."""
    cls, method = type(problem), optional(problem, "path_constraint")
    formed = callable(method) and takes(method, 3)
    bounds = [name for name in _BOUNDS if _is_bound(problem, name, formed)]
    if formed and bounds:
        return True
    if formed and not is_read(cls, "path_constraint"):
        warn(f"{cls.__name__}.path_constraint is ignored: it has no bound. Set path_lower or path_upper.", UserWarning)
    elif unread := [name for name in bounds if not is_read(cls, name)]:
        warn(
            f"{cls.__name__}.{unread[0]} is ignored: it bounds nothing. Define `def path_constraint(self, t, y, u)`.",
            UserWarning,
        )
    return False


def _is_bound(problem: Problem, name: str, formed: bool) -> bool:
    value = getattr(problem, name, None) if formed else optional(problem, name)
    return value is not None and not ((callable(value) or isinstance(value, str)) and is_read(type(problem), name))


def steered_at_start(method: Method, t: float) -> Array:
    """`(j,)`: the columns whose value at the start depends on the control."""
    settings, moved = method.settings, np.zeros(method.shape, dtype=bool)
    m, states = len(settings.controls), settings.start.examples if settings.start else settings.initial_state[:, None]
    controls = settings.controls.clip(np.multiply.outer(np.r_[0, _TRIED, -_TRIED], np.sqrt(1 + np.arange(m))))
    for state in states.T[:4]:
        found = []
        for control in controls:
            with contextlib.suppress(Exception):  # the controls are our own, and the model may refuse them
                found.append(method(t, np.r_[state, control][:, None].repeat(2, axis=1))[:, 0])
        moved |= np.fmax.reduce(found) > np.fmin.reduce(found) if found else True
    return moved
