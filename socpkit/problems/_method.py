"""One method of a user's problem, with its shape checked at every call.

From here inwards, paths run along the last axis, where NumPy is fastest. A point `x` stacks states over controls,
`(n + m, paths)`, and a value that is the same on all paths may keep a last axis of length 1.
"""

import dis
import functools
import inspect
import types
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import NumericalError, ProblemError
from socpkit._core.types import Array
from socpkit._storage.tags import with_defaults
from socpkit.problems._settings import Settings

EXPLODES = "The state explodes: tame the drift, or use more steps."

_ONE_AT_A_TIME = ("truth value of an array", "converted to Python scalars", "to a Python scalar")
_EXPLODED = 1e20  # times the initial state
_OTHERS = 10.0 ** np.arange(-12, 13, 2)[:, None]  # controls to try in place of one that fails


@with_defaults
@attrs.define(eq=False)
class Method:
    name: str
    function: Callable[..., Any]
    shape: tuple[int, ...]  # of one path's value; a cost has (1,)
    settings: Settings
    terminal: bool
    copies: bool = False  # the function writes to its arguments, or reuses its result
    strict: bool = False  # look for non-finite values, which is too slow to do always
    sizes: Array | None = None  # for the jump, whose points end in its sizes: examples of those, (sources, any)

    @functools.cached_property
    def state_dim(self) -> int:
        return len(self.settings.initial_state)

    @functools.cached_property
    def inputs(self) -> tuple[slice, ...]:
        """Where its arguments lie in a point."""
        n, end = self.state_dim, self.state_dim + len(self.settings.controls)
        return (slice(n), slice(n, None)) if self.sizes is None else (slice(n), slice(n, end), slice(end, None))

    def completed(self, x: Array) -> Array:
        """Points `(n + m, ..., rows)`, with whatever else this method takes."""
        if self.sizes is None:
            return x
        sizes = self.sizes.take(np.arange(x.shape[-1]), axis=1, mode="wrap")
        return np.concatenate([x, [np.broadcast_to(row, x.shape[1:]) for row in sizes]])

    @functools.cached_property
    def reads_time(self) -> bool:
        return self._reads(0)

    @functools.cached_property
    def reads_control(self) -> bool:
        return self._reads(2)

    def _reads(self, argument: int) -> bool:
        """False only if its code never touches it."""
        position = argument + inspect.ismethod(self.function)
        function = self.function.__func__ if inspect.ismethod(self.function) else self.function
        return not self.terminal and not (inspect.isfunction(function) and _ignores(function.__code__, position))

    def along(self, times: Sequence[float], x: Array) -> Array:
        """`(outputs, times, points)` at points `(n + m, times, points)`."""
        found = np.empty((*self.shape, *x.shape[1:]))
        if self.reads_time:
            for index, t in enumerate(times):
                found[:, index] = self(t, x[:, index])
        else:
            found.reshape(len(found), -1)[:] = self(0.0, x.reshape(len(x), -1))
        return found

    def __call__(self, t: float, x: Array, *adjoint: Array) -> Array:
        """`(*shape, paths)`."""
        result = self.call(t, x, *adjoint)
        if type(result) is np.ndarray and result.dtype == float and result.shape == (x.shape[1], *self.shape):
            value = result.T if result.ndim == 2 else result.transpose(1, 2, 0)
        else:
            value = self.conformed(result, x.shape[1])
        if self.strict and not np.isfinite(value).all():
            raise self._non_finite(t, x, value)
        return value.copy() if self.copies else value

    def call(self, t: float, x: Array, *adjoint: Array) -> Any:
        """Whatever the function returns. It cannot change our arrays."""
        rows = x.T
        rows.setflags(write=False)
        arguments: tuple[Any, ...] = (*[rows[:, part] for part in self.inputs], *adjoint)
        if self.copies:
            arguments = tuple(np.array(argument) for argument in arguments)
        try:
            return self.function(arguments[0], *arguments[2:]) if self.terminal else self.function(t, *arguments)
        except StopIteration as error:  # an optimiser or a loop would take it for its own signal to end
            raise RuntimeError(f"{self.name} raised StopIteration") from error
        except (TypeError, ValueError) as error:
            if any(phrase in str(error) for phrase in _ONE_AT_A_TIME):
                raise ProblemError(
                    f"{self.name} seems written for one state at a time, but y holds all paths at once, as (paths, n). "
                    f"Use NumPy: np.sqrt for math.sqrt, and np.where for `if`."
                ) from error
            if self.copies or "read-only" not in str(error):
                raise
        self.copies = True
        return self.call(t, x, *adjoint)

    def conformed(self, result: Any, paths: int) -> Array:
        """`(*shape, paths or 1)`, from any of the forms that a method may return."""
        value = as_numbers(self.name, result)
        if value.shape == (paths, *self.shape):
            return np.moveaxis(value, 0, -1)
        if value.shape == (paths,) and self.shape == (1,):
            return value[None]
        if value.ndim == 0 and len(self.shape) == 1:
            return np.full((*self.shape, 1), value)
        if value.shape == self.shape and not self.name.endswith(("cost", "constraint")):
            return value[..., None]
        wanted = (paths,) if self.name.endswith("cost") else (paths, *self.shape)
        raise ProblemError(
            f"{self.name} returned shape {value.shape} for {paths} paths, but must return shape {wanted}. "
            + self._hint(value.shape, paths)
        )

    def _hint(self, shape: tuple[int, ...], paths: int) -> str:
        if shape.count(paths) > 1:
            return "A (paths,) array such as y[:, 0] met a (paths, 1) array such as u: index both, as in u[:, 0]."
        if paths in shape[1:]:
            return "Paths go along the first axis: join columns with np.column_stack."
        if self.name == "diffusion" and len(self.shape) == 2:
            return "With noise_dim set, give a matrix (n, d), or one for each path."
        if self.name == "diffusion" and len(shape) - (paths in shape) == 2:
            return f"Noise is diagonal unless noise_dim is set: for a matrix, set noise_dim = {shape[-1]}."
        if paths not in shape:
            return "Give one row for each path: y[:, 0] is the first state, and y[0] is the first path."
        if self.sizes is not None:
            return "Give the change in each state, with zeros for those that do not jump. size is (paths, sources)."
        if self.name.endswith("cost"):
            return "Add up the columns with .sum(axis=1)."
        if self.name == "path_constraint":
            return "Give one column for each quantity that is bounded."
        if self.name.endswith("constraint"):
            return "Give constraint and terminal_constraint the same columns, with zeros where one has no part."
        return "Check the length of initial_state, and control_dim, which is 1 unless it is set."

    def _non_finite(self, t: float, x: Array, value: Array) -> NumericalError:
        flat = value.reshape(-1, value.shape[-1])
        entry, path = np.argwhere(~np.isfinite(flat))[0]
        where = f"{self.name} returned {flat[entry, path]} at {self.place(t, x[:, path])}."
        return NumericalError(f"{where} {self._cause(t, x[:, path], flat[entry, path])}")

    def _cause(self, t: float, point: Array, value: float) -> str:
        """Which input is at fault, found by trying the method with others in its place."""
        state, control, settings = point[self.inputs[0]], point[self.inputs[1]], self.settings
        if np.isfinite(state).all() and not np.isfinite(control).all():
            return "The control is not finite: make the policy return finite values at every state."
        if not np.abs(state).max() < _EXPLODED * (1 + np.abs(settings.initial_state).max()):
            return EXPLODES
        if self.sizes is not None:
            return "It must be defined for every size that its Jumps can give, at every state that a path can reach."
        others = settings.controls.clip(np.vstack([_OTHERS, -_OTHERS]) * np.ones(len(control)))
        others = np.vstack(
            [others, settings.controls.clip(control + _OTHERS), settings.controls.clip(control - _OTHERS)]
        )
        if self._finite_at(t, settings.initial_state, control[None]):
            guard = "np.sqrt(np.maximum(y, 0))" if np.isnan(value) else "np.log(np.clip(y, 1e-9, 1e9))"
            return f"The state has left the model's domain: guard it, as in {guard}."
        if self._finite_at(t, state, others):
            return "The model is not defined at that control: set control_lower or control_upper so as to exclude it."
        if any(self._finite_at(share * settings.horizon, state, control[None]) for share in (0.01, 0.37, 0.71)):
            return "The model is not defined at that time: check its data there for gaps."
        return "It does so at the initial state too, and under other controls: check its parameters and initial_state."

    def _finite_at(self, t: float, state: Array, controls: Array) -> bool:
        """Under any of the `controls` `(rows, m)`."""
        x = np.vstack([np.repeat(state[:, None], len(controls), axis=1), controls.T])
        try:
            value = attrs.evolve(self, strict=False)(t, x)
        except Exception:  # it is being asked outside its domain
            return False
        return bool(np.isfinite(value).reshape(-1, value.shape[-1]).all(axis=0).any())

    def place(self, t: float, point: Array) -> str:
        """A point `(n + m,)`, written out for an error message."""
        parts = zip(("y", "u", "size"), self.inputs[: 1 if self.terminal else None], strict=False)
        t = t if t > 1e-7 * self.settings.horizon else 0  # the first step reads just inside its start
        return f"t = {t:.6g}" + "".join(
            f", {name} = [{', '.join(f'{x:.6g}' for x in point[at])}]" for name, at in parts
        )


@functools.lru_cache(maxsize=256)
def _ignores(code: types.CodeType, position: int) -> bool:
    """Whether no instruction mentions the argument at that position, or could reach it by its name."""
    if position >= code.co_argcount:
        return False
    names = {code.co_varnames[position], "locals", "vars", "eval", "exec", "currentframe", "_getframe"}
    operands = (
        step.argval if isinstance(step.argval, tuple) else (step.argval,) for step in dis.get_instructions(code)
    )
    return not any(isinstance(name, str) and name in names for operand in operands for name in operand)


def as_numbers(name: str, result: Any) -> Array:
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
