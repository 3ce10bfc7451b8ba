"""Check what a solver passes to its `Task`, and put it in the form that the engines take.

A plug-in's author meets these errors first, so each says which shape was wanted. Solvers put the paths on the first
axis of an array, and the engines put them on the last. There are n states, m controls, d Brownian motions and k
constraints on totals.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Adjoint, Control, Feedback, Schedule
from socpkit._core.arguments import choice, takes
from socpkit._core.errors import OptionError
from socpkit._core.types import Array, StateFunction
from socpkit.problems._checked import Model
from socpkit.regressors._functions import Affine
from socpkit.solvers._task.constraints import lagrangian_weights

TERMS = ("drift", "diffusion", "running", "terminal")


@attrs.frozen(eq=False)
class TaskArguments:
    """Each method checks one kind of argument, and raises an `OptionError` if it does not suit the model and grid."""

    model: Model
    clock: Clock

    def control(self, control: Any) -> Control:
        """Return a schedule from an array, or a policy from a list of functions."""
        is_policy = isinstance(control, list | tuple) and len(control) > 0 and callable(control[0])
        if not is_policy:
            return self.schedule(control)
        if not self.model.settings.feedback:
            raise OptionError("The problem is open loop, so a control must be a schedule (steps, m), and not a policy.")
        return Feedback(self.clock, self._one_for_each_step("A policy", control, self.model.m), self.model.controls)

    def schedule(self, control: Any) -> Schedule:
        """Return a copy of the array, clipped to the bounds of the controls."""
        if callable(control):
            raise OptionError("A policy is a list with a function of the states for each step, and not one function.")
        values = np.array(control, dtype=float)
        shape = (self.clock.steps, self.model.m)
        if values.shape != shape:
            raise OptionError(f"A schedule must have shape (steps, m) = {shape}, not {values.shape}.")
        return Schedule(self.clock, self.model.controls.clip(values))

    def adjoint(self, pair: Any) -> Adjoint:
        """Return the adjoint processes from a pair (p, q) of lists of functions."""
        if len(pair) != 2 or callable(pair[0]):
            raise OptionError("adjoint must be a pair (p, q), of a list of functions each. q may be None.")
        p, q = pair
        if q is not None:
            q = self._one_for_each_step("q", q, math.prod(self.model.diffusion.shape))
        p = self._one_for_each_step("p", p, self.model.n)
        return Adjoint(self.clock, p, q, self.model.settings.noise_dim)

    def multiplier_errors(self, errors: Any) -> Array:
        """Return a copy of the standard errors `(k + j,)` of the multipliers."""
        shape = (self.model.k + len(self.model.path),)
        wanted = f"multiplier_error must have shape (k + j,) = {shape}, with one entry for each path constraint"
        try:
            values = np.array(errors, dtype=float)
        except (TypeError, ValueError):
            raise OptionError(f"{wanted}, and hold numbers.") from None
        if values.shape != shape:
            raise OptionError(f"{wanted}, not {values.shape}.")
        if (values < 0).any():
            raise OptionError("multiplier_error holds a negative number. Give standard errors, or NaN if unknown.")
        return values

    def index(self, index: Any, final_time: bool = False) -> int:
        """Return the index of a step, or perhaps of the `final_time`. A negative one counts from the end."""
        count = self.clock.steps + 1 if final_time else self.clock.steps
        if not (isinstance(index, int | np.integer) and -count <= index < count):
            raise OptionError(f"index must be a whole number from 0 to {count - 1}, not {index!r}.")
        return int(index) % count

    def indices(self, indices: Any) -> Array:
        """Return the indices of several steps, as `index` does for one."""
        indices = np.asarray(indices)
        if indices.ndim != 1 or len(indices) == 0:
            raise OptionError(f"index must be one step or a flat array of steps, not shape {indices.shape}.")
        for extreme in (indices.min(), indices.max()):
            self.index(extreme)
        return indices % self.clock.steps

    def point(self, y: Array, u: Array) -> Array:
        """Return points `(n + m, rows)` from states `(rows, n)` and controls, of which one row may serve all."""
        n = self.model.n
        m = self.model.m
        y = np.asarray(y)
        u = np.asarray(u)
        if y.shape[1:] != (n,) or u.shape not in ((len(y), m), (1, m), (m,)):
            raise OptionError(f"y and u must be (rows, {n}) and (rows, {m}), not {y.shape} and {u.shape}.")
        return self.model.point(y, u.reshape(-1, m))

    def points(self, count: int, y: Array, u: Array) -> Array:
        """Return points `(count, n + m, rows)`, from states and controls that have a leading axis of that length."""
        n = self.model.n
        m = self.model.m
        y = np.asarray(y)
        u = np.asarray(u)
        if y.ndim != 3 or y.shape[::2] != (count, n) or u.shape not in ((count, y.shape[1], m), (count, 1, m)):
            wanted = f"({count}, rows, {n}) and ({count}, rows, {m})"
            raise OptionError(f"For {count} steps, y and u must be {wanted}, not {y.shape} and {u.shape}.")
        x = np.empty((count, n + m, y.shape[1]))
        x[:, :n] = y.mT
        x[:, n:] = u.mT
        return x

    def increments(self, increments: Array, rows: int) -> Array:
        """Return Brownian increments as `(d, rows)`."""
        d = self.model.d
        if np.shape(increments) not in ((rows, d), (1, d), (rows, 1)):
            raise OptionError(f"increments must be (rows, d) = {(rows, d)}, not {np.shape(increments)}.")
        return np.broadcast_to(increments, (rows, d)).T

    def weights(self, multiplier: ArrayLike, rows: int = 0) -> Array:
        """Return the weights of the Lagrangian, from the multipliers of the k constraints and of that many rows."""
        shape = (self.model.k + rows,)
        if np.shape(multiplier) != shape:
            raise OptionError(
                f"multiplier must have shape {shape}, one for each constraint, not {np.shape(multiplier)}."
            )
        return lagrangian_weights(multiplier)

    def term_weights(self, name: str, weights: ArrayLike, sets: int, rows: int) -> Array:
        """Return the weights of a term as `(sets, *the term's shape, rows or 1)`."""
        weights = np.asarray(weights, dtype=float)
        if choice("term", name, TERMS) in ("running", "terminal"):
            shape = (1 + self.model.k,)
        else:
            shape = getattr(self.model, name).shape
        if weights.shape not in ((sets, rows, *shape), (sets, 1, *shape)):
            wanted = ", ".join(map(str, ("r", rows, *shape)))
            raise OptionError(
                f"The weights of {name} must be ({wanted}), with one r for all terms, not {weights.shape}."
            )
        return weights.transpose(0, *range(2, weights.ndim), 1)

    def costate(self, function: StateFunction | None) -> StateFunction | None:
        """Return the function, wrapped so that the shape of its result is checked at every call."""
        if function is None:
            return None
        if not callable(function):
            raise OptionError("costate must be a function of the next states, or None at the last step.")
        if type(function) is Affine and function.coefficients.shape == (1 + self.model.n, self.model.n):
            return function  # Its shape is known, and the compiled engine can use it only if it is not wrapped.

        def checked(y: Array) -> Array:
            gradients = function(y)
            if np.shape(gradients) != y.shape:
                raise OptionError(f"The costate must be (rows, n), but is {np.shape(gradients)} for states {y.shape}.")
            return gradients

        return checked

    def _one_for_each_step(
        self, what: str, functions: Sequence[StateFunction], outputs: int
    ) -> tuple[StateFunction, ...]:
        """Check that there is a function of the states for each step, and that the first gives that many outputs."""
        count = sum(map(callable, functions))
        if count != len(functions) or count != self.clock.steps:
            raise OptionError(f"{what} needs {self.clock.steps} functions, one a step, not {count}.")
        if not takes(functions[0], 1):
            raise OptionError(f"{what} needs functions of the states alone, as in `lambda y: -y`, one for each step.")
        width: tuple[int, ...] = ()
        with contextlib.suppress(Exception):  # a function may be made for all the paths at once, and refuse one state
            width = np.shape(functions[0](self.model.settings.initial_state[None].copy()))[1:]
        if width not in ((), (1,), (outputs,)):
            raise OptionError(f"{what} needs functions that give (rows, {outputs}), not (rows, {width[-1]}).")
        return tuple(functions)
