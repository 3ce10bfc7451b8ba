"""What a solver passes to its task: checked, and put in the engine's form."""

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

TERMS = ("drift", "diffusion", "running", "terminal")


@attrs.frozen(eq=False)
class Reader:
    model: Model
    clock: Clock

    def control(self, control: Any) -> Control:
        if not (isinstance(control, list | tuple) and control and callable(control[0])):
            return self.schedule(control)
        if not self.model.settings.feedback:
            raise OptionError("The problem is open loop, so a control must be a schedule (steps, m), and not a policy.")
        return Feedback(self.clock, self._by_step("A policy", control, self.model.m), self.model.controls)

    def schedule(self, control: Any) -> Schedule:
        if callable(control):
            raise OptionError("A policy is a list with a function of the states for each step, and not one function.")
        values, shape = np.array(control, dtype=float), (self.clock.steps, self.model.m)
        if values.shape != shape:
            raise OptionError(f"A schedule must have shape (steps, m) = {shape}, not {values.shape}.")
        return Schedule(self.clock, self.model.controls.clip(values))

    def adjoint(self, pair: Any) -> Adjoint:
        if len(pair) != 2 or callable(pair[0]):
            raise OptionError("adjoint must be a pair (p, q), of a list of functions each. q may be None.")
        q = None if pair[1] is None else self._by_step("q", pair[1], math.prod(self.model.diffusion.shape))
        return Adjoint(self.clock, self._by_step("p", pair[0], self.model.n), q, self.model.settings.noise_dim)

    def _by_step(self, what: str, functions: Sequence[StateFunction], outputs: int) -> tuple[StateFunction, ...]:
        if (count := sum(map(callable, functions))) != len(functions) or count != self.clock.steps:
            raise OptionError(f"{what} needs {self.clock.steps} functions, one a step, not {count}.")
        if not takes(functions[0], 1):
            raise OptionError(f"{what} needs functions of the states alone, as in `lambda y: -y`, one for each step.")
        width: tuple[int, ...] = ()
        with contextlib.suppress(Exception):  # a function may be made for all the paths at once
            width = np.shape(functions[0](self.model.settings.initial_state[None].copy()))[1:]
        if width not in ((), (1,), (outputs,)):
            raise OptionError(f"{what} needs functions that give (rows, {outputs}), not (rows, {width[-1]}).")
        return tuple(functions)

    def index(self, index: Any, beyond: int = 0) -> int:
        count = self.clock.steps + beyond
        if not (isinstance(index, int | np.integer) and -count <= index < count):
            raise OptionError(f"index must be a whole number from 0 to {count - 1}, not {index!r}.")
        return int(index) % count

    def point(self, y: Array, u: Array) -> Array:
        model, y, u = self.model, np.asarray(y), np.asarray(u)
        if y.shape[1:] != (model.n,) or u.shape not in ((len(y), model.m), (1, model.m), (model.m,)):
            raise OptionError(f"y and u must be (rows, {model.n}) and (rows, {model.m}), not {y.shape} and {u.shape}.")
        return model.point(y, u.reshape(-1, model.m))

    def increments(self, increments: Array, rows: int) -> Array:
        if np.shape(increments) not in ((rows, d := self.model.d), (1, d), (rows, 1)):
            raise OptionError(f"increments must be (rows, d) = {(rows, d)}, not {np.shape(increments)}.")
        return np.broadcast_to(increments, (rows, d)).T

    def weights(self, multiplier: ArrayLike, rows: int = 0) -> Array:
        if np.shape(multiplier) != (k := self.model.k + rows,):
            raise OptionError(
                f"multiplier must have shape {(k,)}, one for each constraint, not {np.shape(multiplier)}."
            )
        return np.concatenate([[1.0], np.asarray(multiplier)])

    def term_weights(self, name: str, weights: ArrayLike, count: int, rows: int) -> Array:
        weights, term = np.asarray(weights, dtype=float), getattr(self.model, choice("term", name, TERMS))
        shape = getattr(term, "shape", (1 + self.model.k,))
        if weights.shape not in ((count, rows, *shape), (count, 1, *shape)):
            wanted = ", ".join(map(str, ("r", rows, *shape)))
            raise OptionError(
                f"The weights of {name} must be ({wanted}), with one r for all terms, not {weights.shape}."
            )
        return weights.transpose(0, *range(2, weights.ndim), 1)

    @staticmethod
    def costate(function: StateFunction | None) -> StateFunction | None:
        if function is not None and not callable(function):
            raise OptionError("costate must be a function of the next states, or None at the last step.")

        def checked(y: Array) -> Array:
            assert function is not None
            if np.shape(slopes := function(y)) != y.shape:
                raise OptionError(f"The costate must be (rows, n), but is {np.shape(slopes)} for states {y.shape}.")
            return slopes

        return None if function is None else checked
