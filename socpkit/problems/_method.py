"""One method of a user's problem, wrapped so that its result is checked at every call.

Users write methods on states y `(paths, n)` and controls u `(paths, m)`. From this wrapper inwards the paths run along
the *last* axis instead, where NumPy is fastest. The engines hold *points* x `(n + m, paths)`, which stack the states
over the controls, and get values `(*shape, paths)`. A value that is the same on all paths may have a last axis of
length 1. `Method` converts between the two layouts without copying.

When a method misbehaves, the functions at the end of this module work out the likely cause for the error message.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import NumericalError, ProblemError
from socpkit._core.types import Array
from socpkit._storage.tags import with_defaults
from socpkit.problems._breakpoints import MIN_STEP_FRACTION
from socpkit.problems._introspection import may_read_argument
from socpkit.problems._settings import ProblemSettings
from socpkit.problems._spaces import Space

# The sizes of made-up controls at which a method is tried. They span any units that a problem is likely to use.
TRIAL_MAGNITUDES = 10.0 ** np.arange(-12, 13, 2)
# A method that fails at some time is tried at these fractions of the horizon, which no table's rows are likely to hit.
_TRIAL_TIME_FRACTIONS = (0.01, 0.37, 0.71)
# A state has exploded if it is this many times the size of the initial state, plus one.
_EXPLOSION_RATIO = 1e20

# NumPy raises a plain TypeError or ValueError for each of these two mistakes, so only its words tell them apart.
_NUMPY_SAYS_ARRAY_IS_NO_SCALAR = ("truth value of an array", "converted to Python scalars", "to a Python scalar")
_NUMPY_SAYS_ARRAY_IS_READ_ONLY = "read-only"


class StateExplosion(NumericalError):
    """A method failed because the state had grown without bound, which an unstable time step may explain."""


@with_defaults
@attrs.define(eq=False)
class Method:
    """A method of a problem, as a function of a time and points. Users' pickles fix the names of the fields.

    Attributes
    ----------
    name : str
        The name of the method, such as "drift" or "running_cost_du".
    function : callable
        The user's method.
    shape : tuple of int
        The shape of its value on one path. That of a cost is `(1,)`.
    settings : ProblemSettings
        The settings of the problem.
    terminal : bool
        Whether the function takes y alone, rather than (t, y, u).
    copies : bool
        Whether its arguments and its result must be copied. This is switched on when the function is found to write to
        an argument, or to reuse the array that it returns.
    strict : bool
        Whether a NaN or an infinity raises a `NumericalError`. That test is too slow to make always, so a failed
        simulation is repeated with it.
    sizes : ndarray of shape (sources, examples), or None
        Typical values of a fourth argument: the `size` of a jump, or the `shock` of a stage. The points of such a
        method have rows for that argument below the controls.
    """

    name: str
    function: Callable[..., Any]
    shape: tuple[int, ...]
    settings: ProblemSettings
    terminal: bool
    copies: bool = False
    strict: bool = False
    sizes: Array | None = None

    @functools.cached_property
    def state_dim(self) -> int:
        """The number n of states."""
        return len(self.settings.initial_state)

    @functools.cached_property
    def inputs(self) -> tuple[slice, ...]:
        """The rows of a point that hold y and u, and those that hold any fourth argument."""
        n = self.state_dim
        if self.sizes is None:
            return slice(n), slice(n, None)
        m = len(self.settings.controls)
        return slice(n), slice(n, n + m), slice(n + m, None)

    @functools.cached_property
    def reads_time(self) -> bool:
        """Whether the value may depend on t. It is false only where that is certain."""
        return not self.terminal and may_read_argument(self.function, position=0)

    @functools.cached_property
    def reads_control(self) -> bool:
        """Whether the value may depend on u. It is false only where that is certain."""
        return not self.terminal and may_read_argument(self.function, position=2)

    @functools.cached_property
    def _discrete_inputs(self) -> Space | None:
        """The spaces of the discrete inputs, or None if all are real. A method sees only their members."""
        limits = self.settings.limits
        if limits is None or not limits.has_discrete_space:
            return None
        members = limits.states.members if self.terminal else limits.states.members + limits.controls.members
        lower = np.array([-np.inf if listed is None else listed[0] for listed in members])
        upper = np.array([np.inf if listed is None else listed[-1] for listed in members])
        return Space(lower, upper, members)

    def with_jump_sizes(self, x: Array) -> Array:
        """Return points `(n + m, ..., rows)` as this method takes them. That adds examples of any fourth argument."""
        if self.sizes is None:
            return x
        sizes = self.sizes.take(np.arange(x.shape[-1]), axis=1, mode="wrap")
        return np.concatenate([x, [np.broadcast_to(row, x.shape[1:]) for row in sizes]])

    def __call__(self, t: float, x: Array, *adjoint: Array) -> Array:
        """Return the values `(*shape, paths or 1)` at the points x. A supplied derivative also takes its weights."""
        result = self.call(t, x, *adjoint)
        # Most results have exactly the documented form, and are only transposed.
        if type(result) is np.ndarray and result.dtype == float and result.shape == (x.shape[1], *self.shape):
            value = result.T if result.ndim == 2 else result.transpose(1, 2, 0)
        else:
            value = self.conformed(result, x.shape[1])
        if self.strict and not np.isfinite(value).all():
            raise _non_finite_error(self, t, x, value)
        return value.copy() if self.copies else value

    def along(self, times: Sequence[float], x: Array) -> Array:
        """Return the values `(outputs, times, points)` at several times, for points `(n + m, times, points)`."""
        values = np.empty((*self.shape, *x.shape[1:]))
        if self.reads_time:
            for index, t in enumerate(times):
                values[:, index] = self(t, x[:, index])
        else:  # One call serves all the times.
            values.reshape(len(values), -1)[:] = self(0.0, x.reshape(len(x), -1))
        return values

    def call(self, t: float, x: Array, *adjoint: Array) -> Any:
        """Call the function in the user's layout, and return its result unchecked.

        It gets read-only views of x. If it tries to write to one, it gets copies from then on.
        """
        if self._discrete_inputs is not None:
            x = self._discrete_inputs.nearest(x)
        rows = x.T
        rows.setflags(write=False)
        arguments: tuple[Any, ...] = (*[rows[:, columns] for columns in self.inputs], *adjoint)
        if self.copies:
            arguments = tuple(np.array(argument) for argument in arguments)

        try:
            if self.terminal:
                return self.function(arguments[0], *arguments[2:])
            return self.function(self.settings.model_time(t), *arguments)
        except StopIteration as error:  # An optimiser or a loop would take it for its own signal to end.
            raise RuntimeError(f"{self.name} raised StopIteration") from error
        except (TypeError, ValueError) as error:
            if any(phrase in str(error) for phrase in _NUMPY_SAYS_ARRAY_IS_NO_SCALAR):
                raise ProblemError(
                    f"{self.name} seems written for one state at a time, but y holds all paths at once, as (paths, n). "
                    f"Use NumPy: np.sqrt for math.sqrt, and np.where for `if`."
                ) from error
            if self.copies or _NUMPY_SAYS_ARRAY_IS_READ_ONLY not in str(error):
                raise

        self.copies = True
        return self.call(t, x, *adjoint)

    def conformed(self, result: Any, paths: int) -> Array:
        """Return a result in any permitted form as an array `(*shape, paths or 1)`, or raise a `ProblemError`."""
        value = as_numbers(self.name, result)
        if value.shape == (paths, *self.shape):
            return np.moveaxis(value, 0, -1)
        if value.shape == (paths,) and self.shape == (1,):
            return value[None]
        if value.ndim == 0 and len(self.shape) == 1:
            return np.full((*self.shape, 1), value)
        # One row may stand for all paths. But in a cost or a constraint it is more likely a mistake, such as y[0].
        if value.shape == self.shape and not self.name.endswith(("cost", "constraint")):
            return value[..., None]

        expected = (paths,) if self.name.endswith("cost") else (paths, *self.shape)
        raise ProblemError(
            f"{self.name} returned shape {value.shape} for {paths} paths, but must return shape {expected}. "
            + _advice_on_shape(self, value.shape, paths)
        )

    def describe_point(self, t: float, point: Array) -> str:
        """Write out a time and one point `(n + m,)` for an error message, as in "t = 0.5, y = [1, 2], u = [0]"."""
        if t <= MIN_STEP_FRACTION * self.settings.horizon:  # The first step reads the methods just after t = 0.
            t = 0
        names = ("y",) if self.terminal else ("y", "u", "shock" if self.settings.discrete_time else "size")
        parts = [f"t = {t if self.terminal else self.settings.model_time(t):.6g}"]
        for name, rows in zip(names, self.inputs, strict=False):
            entries = ", ".join(f"{entry:.6g}" for entry in point[rows])
            parts.append(f"{name} = [{entries}]")
        return ", ".join(parts)


def as_numbers(name: str, result: Any) -> Array:
    """Return the result of the method `name` as an array of floats of any shape, or raise a `ProblemError`."""
    if result is None:
        raise ProblemError(f"{name} returned None. Is its `return` missing?")
    try:
        value = np.asarray(result)
    except ValueError:
        raise ProblemError(
            f"{name} returned a list whose parts differ in shape. Give each column one entry for each path, "
            f"and join them with np.column_stack."
        ) from None
    if value.dtype.kind not in "biuf":
        raise ProblemError(
            f"{name} returned {type(result).__name__} of type {value.dtype}, but must return real numbers."
        )
    return value.astype(float, copy=False)


def _advice_on_shape(method: Method, shape: tuple[int, ...], paths: int) -> str:
    """Return the cure for the likeliest mistake that would give a result of this wrong shape."""
    if shape.count(paths) > 1:
        return "A (paths,) array such as y[:, 0] met a (paths, 1) array such as u: index both, as in u[:, 0]."
    if paths in shape[1:]:
        return "Paths go along the first axis: join columns with np.column_stack."

    if method.name == "diffusion":
        if len(method.shape) == 2:
            return "With noise_dim set, give a matrix (n, d), or one for each path."
        axes_per_path = len(shape) - shape.count(paths)
        if axes_per_path == 2:
            return f"Noise is diagonal unless noise_dim is set: for a matrix, set noise_dim = {shape[-1]}."

    if paths not in shape:
        return "Give one row for each path: y[:, 0] is the first state, and y[0] is the first path."
    if method.name == "shock_probabilities":
        return "Give one column for each row of the shock's Samples."
    if method.name == "jump":
        return "Give the change in each state, with zeros for those that do not jump. size is (paths, sources)."
    if method.name.endswith("cost"):
        return "Add up the columns with .sum(axis=1)."
    if method.name == "path_constraint":
        return "Give one column for each quantity that is bounded."
    if method.name.endswith("constraint"):
        running = "stage_constraint" if method.settings.discrete_time else "constraint"
        return f"Give {running} and terminal_constraint the same columns, with zeros where one has no part."
    return "Check the length of initial_state, and control_dim, which is 1 unless it is set."


def _non_finite_error(method: Method, t: float, x: Array, values: Array) -> NumericalError:
    """Return the error that says where the method first returned NaN or infinity among the `values`, and why."""
    flat = values.reshape(-1, values.shape[-1])
    entry, path = np.argwhere(~np.isfinite(flat))[0]
    value = flat[entry, path]
    point = x[:, path]
    facts = f"{method.name} returned {value} at {method.describe_point(t, point)}."
    state = point[method.inputs[0]]
    control = point[method.inputs[1]]

    if np.isfinite(state).all() and not np.isfinite(control).all():
        return NumericalError(
            f"{facts} The control is not finite: make the policy return finite values at every state."
        )
    explosion_size = _EXPLOSION_RATIO * (1 + np.abs(method.settings.initial_state).max())
    if not np.abs(state).max() < explosion_size:  # Written so, the test holds for NaN too.
        return StateExplosion(f"{facts} The state explodes: tame the drift, or use more steps.")
    return NumericalError(f"{facts} {_advice_on_non_finite(method, t, point, value)}")


def _advice_on_non_finite(method: Method, t: float, point: Array, value: float) -> str:
    """Say whether the state, the control or the time is at fault, by trying the method with others in its place."""
    settings = method.settings
    state = point[method.inputs[0]]
    control = point[method.inputs[1]]

    if method.settings.discrete_time and value == np.inf and method.name.endswith("cost"):
        return "An infinite cost forbids that choice. Let the policy avoid it, as dynamic_programming does."
    if method.settings.discrete_time and method.sizes is not None:
        return (
            "Guard it, as in np.sqrt(np.maximum(y, 0)), or bound the state and the control so as to exclude that point."
        )
    if method.sizes is not None:
        return "It must be defined for every size that its Jumps can give, at every state that a path can reach."

    if _is_finite_under_any(method, t, settings.initial_state, control[None]):
        guard = "np.sqrt(np.maximum(y, 0))" if np.isnan(value) else "np.log(np.clip(y, 1e-9, 1e9))"
        return f"The state has left the model's domain: guard it, as in {guard}."

    shifts = TRIAL_MAGNITUDES[:, None] * np.ones(len(control))
    other_controls = settings.controls.clip(np.vstack([shifts, -shifts, control + shifts, control - shifts]))
    if _is_finite_under_any(method, t, state, other_controls):
        return "The model is not defined at that control: set control_lower or control_upper so as to exclude it."

    for fraction in _TRIAL_TIME_FRACTIONS:
        if _is_finite_under_any(method, fraction * settings.horizon, state, control[None]):
            return "The model is not defined at that time: check its data there for gaps."
    return "It does so at the initial state too, and under other controls: check its parameters and initial_state."


def _is_finite_under_any(method: Method, t: float, state: Array, controls: Array) -> bool:
    """Return whether the method is finite at the state `(n,)` under at least one of the controls `(rows, m)`."""
    x = np.vstack([np.repeat(state[:, None], len(controls), axis=1), controls.T])
    try:
        values = attrs.evolve(method, strict=False)(t, x)
    except Exception:  # It is being asked outside its domain.
        return False
    is_finite = np.isfinite(values).reshape(-1, values.shape[-1]).all(axis=0)
    return bool(is_finite.any())
