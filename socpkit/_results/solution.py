"""The result of a solve."""

import enum
import os
import types
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._controls.rules import Adjoint, Control, Schedule
from socpkit._core.errors import OptionError, StorageError
from socpkit._core.labels import array_by_name
from socpkit._core.text import one_line
from socpkit._core.types import Array
from socpkit._results import plots, vetting
from socpkit._results.report import Cell, Report, Reported, counted
from socpkit._results.risk import AlongPath, Tail, written_slack
from socpkit._storage import archive
from socpkit._storage.table import write_csv
from socpkit._storage.tags import saved
from socpkit.problems._risk import MEAN
from socpkit.problems._settings import Bounds

States: TypeAlias = ArrayLike | Mapping[str, ArrayLike]

MET = "The solver met its tolerance."


class Status(enum.StrEnum):
    """Why a solve ended."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    STOPPED = "stopped"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    RUNNING = "running"


def _frozen_array(value: ArrayLike) -> Array:
    array = np.array(value, dtype=float)
    array.setflags(write=False)
    return array


@saved("iteration")
@attrs.frozen(eq=False)
class Iteration:
    """One entry of `Solution.history`. `constraint` and `multiplier` are `(k,)`; `residual` is the solver's own."""

    iteration: int
    cost: float
    constraint: Array = attrs.field(converter=_frozen_array)
    multiplier: Array = attrs.field(converter=_frozen_array)
    residual: float


@saved("fan")
@attrs.frozen(eq=False)
class Fan:
    """The 5, 25, 50, 75 and 95% quantiles over paths, kept so that a solution can be drawn without its problem."""

    states: Array  # (steps + 1, n, 5)
    controls: Array  # (steps, m, 5)


@saved("solution")
@attrs.frozen(eq=False, repr=False, kw_only=True)
class Solution(Reported):
    """A control, its cost and its multipliers, on the paths of the solve. `solve` and `load` make one.

    `constraint` and `multiplier` are `(k,)`. A multiplier is positive at an upper bound, negative at a lower one and
    zero where slack: it is minus the slope of the optimal cost in the bound. The cost and the constraints are the
    problem's measures of them.
    """

    cost: float
    constraint: Array = attrs.field(converter=_frozen_array)
    multiplier: Array = attrs.field(converter=_frozen_array)
    status: Status = attrs.field(converter=Status)
    message: str = attrs.field(converter=one_line)
    history: tuple[Iteration, ...]
    solver: str
    regressor: str | None
    scheme: str
    noise: str
    engine: str = "numpy"  # the only one when the first files were saved
    paths: int
    seed: int
    state_names: tuple[str, ...]
    _residuals: dict[str, float]
    _controls: Bounds
    _constraints: Bounds
    _rule: Control
    _adjoint: Adjoint | None = None
    _fan: Fan | None = None
    _path: AlongPath | None = None
    _measures: tuple[str, ...] = ()  # of the cost, the constraints and the path constraints, unless all are means
    _tails: tuple[Tail, ...] = ()

    @property
    def _consistent(self) -> bool:
        steps, n, m, fan = self.steps, len(self.state_names), len(self._controls), self._fan
        return (
            self.constraint.shape == self.multiplier.shape == (len(self._constraints),)
            and (not isinstance(self._rule, Schedule) or self._rule.values.shape == (steps, m))
            and (self._path is None or len(self._path.values) == steps + 1)
            and len(self._measures) in (0, 1 + len(self._constraints) + len(self.path_names))
            and (fan is None or (fan.states.shape[:2], fan.controls.shape[:2]) == ((steps + 1, n), (steps, m)))
        )

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def residuals(self) -> Mapping[str, float]:
        """How far the optimality conditions are from holding, by name. They have no units."""
        return types.MappingProxyType(self._residuals)

    @property
    def steps(self) -> int:
        return self._rule.clock.steps

    @property
    def times(self) -> Array:
        """`(steps + 1,)`."""
        return _frozen_array(self._rule.clock.times)

    @property
    def feedback(self) -> bool:
        return not isinstance(self._rule, Schedule)

    @property
    def control(self) -> Array | None:
        """The schedule `(steps, m)`, whose row n holds on [t_n, t_n+1). `None` for a feedback policy."""
        return _frozen_array(self._rule.values) if isinstance(self._rule, Schedule) else None

    @property
    def control_names(self) -> tuple[str, ...]:
        return self._controls.names

    @property
    def constraint_names(self) -> tuple[str, ...]:
        return self._constraints.names

    @property
    def slack(self) -> Array:
        """The distance `(k,)` from each constraint to its nearer bound: negative where the bound is broken."""
        return self._constraints.slack(self.constraint)

    @property
    def path_names(self) -> tuple[str, ...]:
        return self._path.bounds.names if self._path else ()

    @property
    def path_constraint(self) -> Array:
        """`(steps + 1, j)`: at each of `times`, the worse of its values for the steps on either side."""
        return _frozen_array(self._path.values if self._path else np.zeros((self.steps + 1, 0)))

    @property
    def path_multiplier(self) -> Array:
        """`(steps + 1, j)`: the multiplier's mass at each of `times`, signed like `multiplier`.

        A column's sum is minus the slope of the optimal cost in its bound.
        """
        return _frozen_array(self._path.multiplier if self._path else np.zeros((self.steps + 1, 0)))

    def policy(self, t: float, y: States) -> Array:
        """The control `(rows, m)` at a time in [0, T], for states `(rows, n)` or one state `(n,)`.

        The labels of a data frame, a series or a dict are matched to `state_names`.
        """
        states = _read_states(y, self.state_names)
        with np.errstate(all="ignore"):
            control = self._rule(self._rule.clock.check(t), states)
        return np.array(np.broadcast_to(control, (len(states), len(self._controls))), order="C")

    def adjoint(self, t: float, y: States) -> tuple[Array, Any]:
        """The Lagrangian's adjoint: p `(rows, n)`, and q shaped like the diffusion, for states `(rows, n)`.

        q is `None` where the solver reported p alone.
        """
        if self._adjoint is None:
            raise OptionError(
                f'{self.solver} does not estimate the adjoint as a function. Solve with solver="gradient_projection".'
            )
        with np.errstate(all="ignore"):
            return self._adjoint(self._rule.clock.check(t), _read_states(y, self.state_names))

    def save(self, path: str | os.PathLike[str], *, allow_pickle: bool = False) -> None:
        """Write an `.npz` file for `socpkit.load`. Functions fitted by a foreign estimator need `allow_pickle`."""
        archive.write(self, path, None if allow_pickle else self._needs_pickle)

    def _needs_pickle(self, kinds: str) -> str:
        cure = "Save and load it with allow_pickle=True, or solve with a built-in estimator and solver."
        what = f"holds functions that only pickle can store ({kinds})"
        if self.feedback:
            return f"The policy {what}. {cure} A solver of your own can join fits with socpkit.regressors.combine."
        return f"The solution's adjoint {what}. {cure} To keep the schedule alone, use to_csv."

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a schedule, one row for each step: its start, its end, and the m controls."""
        if self.control is None:
            raise StorageError(
                "A feedback policy is a function of the state, and CSV holds only schedules. "
                "Use solution.save, or tabulate solution.policy(t, y) at states of your choice."
            )
        rows = np.column_stack([self.times[:-1], self.times[1:], self.control])
        write_csv(["t_start", "t_end", *self.control_names], rows, path)

    def plot(self, axes: Any = None) -> Any:
        """Draw the control, the states, the constraints and the convergence on four matplotlib axes; return them.

        Any further axes show each path constraint with its multiplier, and then each tail, up to six of a kind. New
        axes are `(rows, 2)`, with room for those. An odd last panel spans its row, and stands in both places.
        """
        axes, (first, second, third, fourth, *further) = self._layout.panels(axes)
        fan, rows = self._fan, [(entry.iteration, entry.cost, entry.residual) for entry in self.history]
        plots.control(first, self.times, self._controls, self.control, fan.controls if fan else None)
        plots.states(second, self.times, self.state_names, fan.states if fan else None)
        plots.constraints(third, *self._all_constraints())
        plots.history(fourth, np.reshape(rows, (-1, 3)), self.status, self.cost)
        for ax, draw in zip(further, self._extra_panels(), strict=False):
            draw(ax)
        return axes

    @property
    def _layout(self) -> plots.Layout:
        width = 11.5 if self._path else 10  # a multiplier's scale needs room
        return plots.Layout((width, 6.8), (2, 2), len(self._extra_panels()))

    def _extra_panels(self) -> list[Callable[[Any], None]]:
        return plots.extra_panels(self.times, self._path, self._measures[1 + len(self.constraint) :], self._tails)

    def _all_constraints(self) -> tuple[Bounds, Array, Array, Array]:
        """Bounds, values, slack and multipliers, with each path constraint's worst value and whole mass."""
        if not self._path:
            return self._constraints, self.constraint, self.slack, self.multiplier
        whole, path, values = self._constraints, self._path.bounds, np.r_[self.constraint, self._path.worst()]
        bounds = Bounds(whole.names + path.names, np.r_[whole.lower, path.lower], np.r_[whole.upper, path.upper])
        return bounds, values, bounds.slack(values), np.r_[self.multiplier, self.path_multiplier.sum(axis=0)]

    @property
    def _method(self) -> str:
        return self.solver + (f" with {self.regressor}" if self.regressor else "")

    def _report(self) -> Report:
        remarks = ", by the exponential scheme" * (self.scheme == "exponential") + ", not compiled" * (
            self.engine == "numpy"
        )
        opening = [
            f"status  {self.status} after {counted(self.iterations, 'iteration')}",
            f"method  {self._method}: a {'feedback policy' if self.feedback else 'schedule'} on "
            f"{counted(self.steps, 'step')} and {counted(self.paths, 'path')}{remarks}",
            f"cost    {self.cost:.7g}",
        ]
        slack = self.slack
        rows: list[tuple[Cell, ...]] = [
            (name, value, self._constraints.text(at), written_slack(slack[at], value), self.multiplier[at])
            for at, (name, value) in enumerate(zip(self.constraint_names, self.constraint, strict=True))
        ]
        header, closing = ("constraint", "value", "bound", "slack", "multiplier"), list[str]()
        if self._path:
            rows += self._path.rows(self.times)
            closing += [
                *self._path.lines(self.times),
                "Each is shown at its worst time, with its multiplier's whole mass.",
            ]
        named = zip(("cost", *self.constraint_names, *self.path_names), self._measures, strict=False)
        opening += [f"risk    {name}: {measure}" for name, measure in named if measure != repr(MEAN)]
        return Report(opening, header, rows, closing + [self.message] * (self.message != MET))

    def __repr__(self) -> str:
        return f"<Solution {self.status}: cost={self.cost:.6g}, multiplier={self.multiplier}>"


def load(path: str | os.PathLike[str], *, allow_pickle: bool = False) -> Solution:
    """The `Solution` that `solution.save(path)` wrote. It needs neither the problem's class nor pickle.

    A file that was saved with `allow_pickle`, and needed it, needs it here too. Unpickling can run any code, so allow
    it only for files that you trust. A file that is damaged, is not ours or is too new raises a `StorageError`, as
    does one that asks for far more time or memory than its size can justify.
    """
    return archive.read(
        path, allow_pickle, archive.ExpectedContents(Solution, vetting.check_sizes, vetting.check_values)
    )


def _read_states(y: States, names: tuple[str, ...]) -> Array:
    """`(rows, n)` from that, from one state `(n,)`, or from `(rows,)` where n = 1."""
    n = len(names)
    states = np.asarray(array_by_name(y, names, "y"), dtype=float)
    if states.ndim < 2 and (n == 1 or states.size == n):
        states = states.reshape(-1, n)
    if states.ndim != 2 or states.shape[1] != n:
        raise OptionError(f"y has shape {states.shape}, but must be (rows, {n}), or one state ({n},).")
    if not np.isfinite(states).all():
        raise OptionError("y holds NaN or infinity. Pass finite states.")
    return states
