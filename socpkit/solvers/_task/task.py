"""The interface of solvers, and the task that each one is handed."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._controls.rules import Adjoint, Control, Feedback, Schedule
from socpkit._core.arguments import positive_number
from socpkit._core.errors import OptionError
from socpkit._core.registry import declare
from socpkit._core.types import Array, Rule
from socpkit._engines.base.sample import Sample
from socpkit.regressors import ConditionalExpectation


class Iterate(NamedTuple):
    control: Control
    values: Array
    multiplier: Array
    residuals: Mapping[str, float]
    converged: bool
    adjoint: Callable[[], Adjoint] | None = None
    remark: str = ""  # qualifies the message of convergence
    check: float | None = None  # the relative error that the verdict allows; None lets the solver's word stand


@attrs.frozen(eq=False)
class Task:
    """A problem as a solver sees it: checked, on fixed noise, and with neither its name nor its known answer.

    Wherever a method takes `control`, that is a schedule `(steps, m)`; or, for feedback, a list with one function for
    each step, from states `(rows, n)` to `(rows, m)`.
    """

    _sample: Sample
    _guess: Rule
    _multiplier: Array
    _publish: Callable[[Iterate], None]
    regressor: ConditionalExpectation | None

    @property
    def times(self) -> Array:
        """`(steps + 1,)`."""
        return self._sample.clock.times

    @property
    def feedback(self) -> bool:
        return self._sample.model.settings.feedback

    @property
    def control_bounds(self) -> tuple[Array, Array]:
        """Lower and upper, each `(m,)`, and infinite where free."""
        return self._sample.model.controls.lower.copy(), self._sample.model.controls.upper.copy()

    @property
    def constraint_bounds(self) -> tuple[Array, Array]:
        """Lower and upper, each `(k,)`, and infinite where free."""
        return self._sample.model.constraints.lower.copy(), self._sample.model.constraints.upper.copy()

    @property
    def initial(self) -> Any:
        """The first guess, as a `control`."""
        if isinstance(self._guess, Schedule):
            return self._guess.values.copy()
        return [lambda y, t=t: self._guess(t, y) for t in self._sample.times[:-1]]

    def values(self, control: Any) -> Array:
        """The cost followed by the constraints, `(1 + k,)`. NaN if the simulation fails."""
        return self._sample.means(self._as_control(control))

    def gradients(self, control: ArrayLike) -> tuple[Array, Array]:
        """For a schedule: `values`, and their exact derivatives `(1 + k, steps, m)` in its entries."""
        point = self._sample.point(self._as_schedule(control).values)
        return point.values.copy(), point.gradients.copy()

    def paths(self, control: Any) -> tuple[Array, Array]:
        """The states `(steps + 1, paths, n)` and the Brownian increments `(steps, paths, d)`."""
        paths = self._sample.paths(self._as_control(control))
        return paths.states.transpose(0, 2, 1), paths.increments.transpose(0, 2, 1).copy()

    def step(self, index: int, y: Array, u: Array, increments: Array) -> tuple[Array, Array]:
        """One step from `times[index]`: the next states `(rows, n)`, and its share `(rows, 1 + k)` of `values`.

        The last step's share includes the terminal cost and constraints.
        """
        model, (start, stop) = self._sample.model, self._sample.spans[index]
        x = np.vstack([y.T, model.controls.clip(u).T])
        signs = np.zeros(increments.T.shape) if self._sample.scheme.needs_signs else None
        end = np.vstack([self._sample.scheme.step(self._sample.times[index], x, increments.T, signs)[0], x[model.n :]])
        share = (model.running(start, x) + model.running(stop, end)) * self._sample.clock.dt / 2
        if index == self._sample.clock.steps - 1:
            model.terminal.add(stop, end, share)
        return end[: model.n].T, share.T

    def report(
        self,
        control: Any,
        multiplier: ArrayLike,
        *,
        residual: float,
        converged: bool,
        values: ArrayLike | None = None,
        check: float | None = None,
    ) -> None:
        """Hand over an iterate, with its `multiplier` `(k,)`. Pass `values` if they are at hand, to save a simulation.

        With `check`, such as 1e-3, the answer must pass the verdict that the built-in solvers face, to that relative
        error. If it fails, `run` is called again with a better `initial` or with more steps.

        When the solve should end, this raises an exception that the solver must let through.
        """
        rule, k = self._as_control(control), self._sample.model.k
        totals = self._sample.means(rule) if values is None else np.asarray(values, dtype=float)
        if np.shape(multiplier) != (k,) or totals.shape != (1 + k,):
            raise OptionError(f"report needs a multiplier of shape {(k,)} and values of shape {(1 + k,)}.")
        check = None if check is None else positive_number("check", check)
        residuals = {"residual": float(residual)}
        self._publish(Iterate(rule, totals, np.asarray(multiplier), residuals, bool(converged), check=check))

    def _as_control(self, control: Any) -> Control:
        if not (self.feedback and isinstance(control, list | tuple) and callable(control[0])):
            return self._as_schedule(control)
        if len(control) != self._sample.clock.steps:
            raise OptionError(f"A policy needs {self._sample.clock.steps} functions, one a step, not {len(control)}.")
        return Feedback(self._sample.clock, tuple(control), self._sample.model.controls)

    def _as_schedule(self, control: Any) -> Schedule:
        values, shape = np.array(control, dtype=float), (self._sample.clock.steps, self._sample.model.m)
        if values.shape != shape:
            raise OptionError(f"A schedule must have shape (steps, m) = {shape}, not {values.shape}.")
        return Schedule(self._sample.clock, self._sample.model.controls.clip(values))


class Solver(abc.ABC):
    """An algorithm. It is a configuration: solving never changes it.

    The driver owns the history, the callback, the progress bar and the limit `max_iterations`, an attribute that a
    subclass may set. The class attributes say what `solve` may ask of it.
    """

    __slots__ = ()

    finds_schedules: ClassVar[bool] = True
    finds_policies: ClassVar[bool] = False
    uses_regressor: ClassVar[bool] = False
    uses_workers: ClassVar[bool] = True
    starts_from_schedule: ClassVar[bool] = False  # for feedback, `task.initial` is then the best schedule
    schemes: ClassVar[tuple[str, ...]] = ("platen", "euler")  # the first is its default

    @abc.abstractmethod
    def run(self, task: Task) -> str | None:
        """Improve the control, and call `task.report` after each iteration. Return, with the reason, only if stuck."""


declare("solvers", Solver)
