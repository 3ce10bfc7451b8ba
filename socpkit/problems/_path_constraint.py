"""Recognise a problem's path constraint, and find out whether the control can move its starting value.

A path constraint bounds some quantities at every time: path_lower ≤ E[path_constraint(t, y, u)] ≤ path_upper. The
method returns j columns. These three names may also be a user's own, so they count as a path constraint only when the
method and at least one bound are both there.
"""

import contextlib

import numpy as np

from socpkit._core.arguments import takes
from socpkit._core.errors import warn
from socpkit._core.types import Array
from socpkit.problems._base import BaseProblem
from socpkit.problems._introspection import is_read
from socpkit.problems._method import TRIAL_MAGNITUDES, Method
from socpkit.problems._spelling import optional_attribute

# A random initial state is represented by this many draws: its median and a few others.
_TRIAL_STARTS = 4
# Matrix products round differently in different rows, by up to this share.
_ROUNDING = 1e-12


def has_path_constraint(problem: BaseProblem) -> bool:
    """Return whether the problem has both the method `path_constraint` and a bound for it.

    One without the other is ignored. That brings a warning, unless the problem's own code reads it.
    """
    cls = type(problem)
    method = optional_attribute(problem, "path_constraint")
    has_method = callable(method) and takes(method, 3)
    bounds = [name for name in ("path_lower", "path_upper") if _is_bound(problem, name, has_method)]
    if has_method and bounds:
        return True

    if has_method and not is_read(cls, "path_constraint"):
        warn(f"{cls.__name__}.path_constraint is ignored: it has no bound. Set path_lower or path_upper.", UserWarning)
    unread_bounds = [name for name in bounds if not is_read(cls, name)]
    if unread_bounds:
        warn(
            f"{cls.__name__}.{unread_bounds[0]} is ignored: it bounds nothing. "
            f"Define `def path_constraint(self, t, y, u)`.",
            UserWarning,
        )
    return False


def _is_bound(problem: BaseProblem, name: str, has_method: bool) -> bool:
    """Return whether the attribute is set, and is not a function or a file name that the problem uses for itself."""
    # Beside the method it is surely meant as a bound, so an error in reading it must not be hidden.
    value = getattr(problem, name, None) if has_method else optional_attribute(problem, name)
    if callable(value) or isinstance(value, str):
        return not is_read(type(problem), name)
    return value is not None


def depends_on_control_at_start(method: Method, t: float) -> Array:
    """Return a mask `(j,)` of the path constraint's columns that depend on the control at the initial state.

    No control can mend any other column that breaks its bound at the start. The dependence is found by calling the
    method at time t, under controls of both signs and of very different magnitudes.
    """
    settings = method.settings
    starts = settings.initial_state[:, None] if settings.start is None else settings.start.examples

    controls = _trial_controls(method)

    is_steered = np.zeros(method.shape, dtype=bool)
    for state in starts.T[:_TRIAL_STARTS]:
        values = _values_under_controls(method, t, state, controls)
        if not values:  # Nothing can be ruled out.
            return np.ones(method.shape, dtype=bool)
        is_steered |= np.fmax.reduce(values) > np.fmin.reduce(values)
    return is_steered


def depends_on_control(method: Method, t: float, x: Array) -> bool:
    """Return whether any column may depend on the control, at time t and the states of the points x."""
    controls = _trial_controls(method)
    states = x[: method.state_dim]
    try:
        values = method(t, np.vstack([np.tile(states, len(controls)), controls.T.repeat(x.shape[1], axis=1)]))
    except Exception:  # These controls are made up. A method that refuses one has read it.
        return True
    values = np.broadcast_to(values, (len(values), len(controls) * x.shape[1])).reshape(len(values), len(controls), -1)
    return not np.allclose(values[:, 1:], values[:, :-1], rtol=_ROUNDING, atol=0, equal_nan=True)


def _trial_controls(method: Method) -> Array:
    """Return controls `(rows, m)` of both signs and of very different magnitudes."""
    bounds = method.settings.controls
    magnitudes = np.concatenate([[0], TRIAL_MAGNITUDES, -TRIAL_MAGNITUDES])
    direction = np.sqrt(1 + np.arange(len(bounds)))  # Unequal entries, so that u[0] - u[1] moves too.
    return bounds.clip(np.multiply.outer(magnitudes, direction))


def _values_under_controls(method: Method, t: float, state: Array, controls: Array) -> list[Array]:
    """Return the method's value `(j,)` at a state `(n,)`, for each of the controls `(rows, m)` that it accepts."""
    values = []
    for control in controls:
        point = np.concatenate([state, control])
        two_paths = point[:, None].repeat(2, axis=1)  # A method that squeezes its arrays would fail on one.
        with contextlib.suppress(Exception):  # These controls are made up, and the model may refuse them.
            values.append(method(t, two_paths)[:, 0])
    return values
