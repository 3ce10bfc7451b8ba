"""The result of a solve.

A `Solution` holds only data: the control, the figures of the solve, and summaries of its paths. It does not hold the
problem, so it can be saved, and later printed, drawn or used as a policy where the problem's class is not to be had.
The driver of a solve builds one for each call of the user's callback, and one at the end.

The classes marked `@saved` are written to files field by field, so neither they nor their fields may be renamed.
There are n states, m controls, k constraints on totals and j path constraints.
"""

import enum
import os
import types
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._bellman.endless_policy import EndlessPolicy
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.region import Region
from socpkit._bellman.table import ValueFunction
from socpkit._controls.rules import Adjoint, Control, Schedule
from socpkit._core.errors import OptionError, StorageError
from socpkit._core.labels import array_by_name
from socpkit._core.text import one_line
from socpkit._core.types import Array
from socpkit._engines.sampled.discretisation import NO_SCHEME
from socpkit._results import plots, views
from socpkit._results.coverage import covered_states
from socpkit._results.report import Cell, Report, Reported, counted, error_text
from socpkit._results.risk import AlongPath, Tail, cell_with_error, slack_text
from socpkit._results.tabulation import solution_frame
from socpkit._storage import archive
from socpkit._storage.table import write_csv
from socpkit._storage.tags import saved
from socpkit.problems._risk import MEAN
from socpkit.problems._settings import Bounds

States: TypeAlias = ArrayLike | Mapping[str, ArrayLike]

CONVERGED_MESSAGE = "The solver met its tolerance."  # the message of a solve that converged with nothing to add
_SHOWN_ERROR = 1e-9  # of the cost: a smaller sampling error is only rounding


class Status(enum.StrEnum):
    """Why a solve ended. Each member is also a string, which is its name in lower case.

    Attributes
    ----------
    CONVERGED
        The solver met its tolerance, and its answer passed the checks that follow.
    MAX_ITERATIONS
        The solver ran out of iterations. `solve` gives a `ConvergenceWarning`.
    STALLED
        The solver could make no more progress, or its answer failed a check. `solve` gives a `ConvergenceWarning`.
    STOPPED
        The callback ended the solve.
    INFEASIBLE
        The constraints could not be met. `solve` raises an `InfeasibleError`, whose `solution` may have this status.
    DIVERGED
        The numbers grew without bound. `solve` raises a `NumericalError`, whose `solution` may have this status.
    RUNNING
        The solve has not ended. A callback sees this status.
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    STOPPED = "stopped"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    RUNNING = "running"


def _read_only_copy(value: ArrayLike) -> Array:
    array = np.array(value, dtype=float)
    array.setflags(write=False)
    return array


@saved("iteration")
@attrs.frozen(eq=False)
class Iteration:
    """One entry of `Solution.history`.

    Attributes
    ----------
    iteration : int
        Its number, from 1.
    cost : float
        The cost of that iterate.
    constraint, multiplier : ndarray, shape (k,)
        The values of its k constraints, and their multipliers.
    residual : float
        The largest of the residuals that the solver reported.
    """

    iteration: int
    cost: float
    constraint: Array = attrs.field(converter=_read_only_copy)
    multiplier: Array = attrs.field(converter=_read_only_copy)
    residual: float


@saved("fan")
@attrs.frozen(eq=False)
class Fan:
    """The 5, 25, 50, 75 and 95% quantiles over the paths, from which `Solution.plot` draws its fan charts."""

    states: Array  # (steps + 1, n, 5)
    controls: Array  # (steps, m, 5)


@saved("solution")
@attrs.frozen(eq=False, repr=False, kw_only=True)
class Solution(Reported):
    """A control with its cost and its multipliers, as `solve` and `load` return it.

    The control is a *schedule*, which depends on time alone, or a *feedback policy*, which also reads the state. The
    figures are those of the solve's own paths and time steps: `evaluate` gives them on new paths, and `assess`
    estimates their errors. On `Scenarios`, the cost and the constraints on totals are cross-validated instead.
    A solution cannot be changed. It prints as a short report.

    Shapes use n states, m controls, k constraints and j path constraints.

    Attributes
    ----------
    cost : float
        The problem's measure of the cost, which by default is its mean. With no end and neither a discount nor `ends`,
        it is the long-run mean of a stage, and so is each constraint.
    constraint : ndarray, shape (k,)
        The problem's measure of each constraint.
    multiplier : ndarray, shape (k,)
        The Lagrange multipliers. Each is minus the slope of the optimal cost in its constraint's bound. So it is
        positive at an upper bound, negative at a lower one, and zero where the constraint is slack.
    status : Status
        Why the solve ended.
    message : str
        The same in words, with any caveats and what to do about them.
    history : tuple of Iteration
        One entry for each iteration.
    solver : str
        The name of the solver that gave the answer.
    regressor : str or None
        The name of its estimator of conditional expectations, if it used one.
    scheme : str
        The name of the time-stepping scheme, such as "platen".
    noise : str
        The kind of noise, such as "matched", or "given" for the user's own increments.
    engine : str
        The engine that ran the paths: "compiled" or "numpy".
    paths : int
        The number of simulated paths, which is 1 for a problem with no noise.
    seed : int
        The seed of the noise.
    state_names : tuple of str
        The names of the n states.

    Examples
    --------
    >>> import socpkit
    >>> problem = socpkit.create("problems", "wang_liu_3", delta=1.0)
    >>> solution = socpkit.solve(problem, steps=10, paths=400, engine="numpy")
    >>> solution.converged
    True
    >>> solution.control.shape
    (10, 1)

    The constraint is at its upper bound of 1, so its multiplier is positive.

    >>> round(float(solution.constraint[0]), 3)
    1.0
    >>> bool(solution.multiplier[0] > 0)
    True

    `policy` gives the control at any time, with a row for each state.

    >>> solution.policy(0.5, [[0.9], [1.1]]).shape
    (2, 1)
    """

    cost: float
    constraint: Array = attrs.field(converter=_read_only_copy)
    multiplier: Array = attrs.field(converter=_read_only_copy)
    status: Status = attrs.field(converter=Status)
    message: str = attrs.field(converter=one_line)
    history: tuple[Iteration, ...]
    solver: str
    regressor: str | None
    scheme: str
    noise: str
    engine: str = "numpy"  # Files of the first release name no engine, since it had only this one.
    paths: int
    seed: int
    state_names: tuple[str, ...]
    _residuals: dict[str, float]
    _controls: Bounds  # the names and the bounds of the controls
    _constraints: Bounds  # and those of the constraints
    _rule: Control  # the schedule or the policy, with its time grid
    _adjoint: Adjoint | None = None
    _fan: Fan | None = None
    _path: AlongPath | None = None  # the path constraints
    _measures: tuple[str, ...] = ()  # 1 + k + j reprs, from the cost's on. It is empty if all are means
    _tails: tuple[Tail, ...] = ()
    _cost_error: float | None = None
    _multiplier_error: Array | None = None  # (k,)
    _values: ValuePolicy | None = None  # the value function behind a schedule from dynamic programming
    _history_checksums: Array | None = None  # (histories,): of those that it was fitted to, if its shock was Scenarios
    _constraint_error: Array | None = None  # (k,): known only if it has been cross-validated on those
    _region: Region | None = None  # of the states on which a fitted policy was trained

    @property
    def cost_error(self) -> float:
        """The standard error of `cost` from sampling, which is 0 for a problem with no noise.

        It leaves out the error of the time step, and whatever the control gained by fitting the solve's own paths. It
        takes no credit for matched or Sobol noise, so it may be too large under those. It is NaN if it is not known,
        as in a callback or in the file of an earlier release. On `Scenarios` it is that of the histories' costs out of
        sample, and is widened if neighbouring histories are correlated.
        """
        return float("nan") if self._cost_error is None else self._cost_error

    @property
    def constraint_error(self) -> Array:
        """On `Scenarios`, the standard error of each `constraint`, with shape `(k,)`.

        The fit puts the constraints on their bounds, so this is by how much they may miss those on new histories. For
        any other problem it is NaN, and `evaluate` gives the errors on new paths.
        """
        errors = self._constraint_error
        return _read_only_copy(np.full(len(self.constraint), np.nan) if errors is None else errors)

    @property
    def multiplier_error(self) -> Array:
        """The standard error of each `multiplier` from sampling, with shape `(k,)`.

        It is 0 for a constraint that is clearly slack, and where nothing is sampled: with no noise, or under dynamic
        programming on a grid. It is an estimate, good to a factor of about two, and it leaves out any bias from the
        time step or the estimator. It takes no credit for matched or Sobol noise, so it may be too large under those.
        It is NaN if it is not known, as in a callback or in the file of an earlier release.
        """
        errors = self._multiplier_error
        return _read_only_copy(np.full(len(self.multiplier), np.nan) if errors is None else errors)

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance, and its answer passed the checks."""
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        """The number of iterations."""
        return len(self.history)

    @property
    def residuals(self) -> Mapping[str, float]:
        """How far the optimality conditions are from holding, by name. They have no units."""
        return types.MappingProxyType(self._residuals)

    @property
    def steps(self) -> int:
        """The number of time steps. For a problem with no end, it is that of the steps in `times`."""
        return self._rule.clock.steps

    @property
    def times(self) -> Array:
        """The ends of the steps, from 0 to the horizon, with shape `(steps + 1,)`.

        For a problem with no end, they cover one period and then repeat. Without a period they cover one stage, or one
        unit of time if `steps` was given, or else the one step that the solver chose.
        """
        return _read_only_copy(self._rule.clock.times)

    @property
    def feedback(self) -> bool:
        """Whether the control is a feedback policy, and not a schedule."""
        return not isinstance(self._rule, Schedule)

    @property
    def control(self) -> Array | None:
        """The schedule, with shape `(steps, m)`, or None for a feedback policy.

        Row i holds from `times[i]` until `times[i + 1]`.
        """
        return _read_only_copy(self._rule.values) if isinstance(self._rule, Schedule) else None

    @property
    def control_names(self) -> tuple[str, ...]:
        """The names of the m controls."""
        return self._controls.names

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """The names of the k constraints."""
        return self._constraints.names

    @property
    def slack(self) -> Array:
        """The distance from each constraint to its nearer bound, with shape `(k,)`. It is negative for a broken one."""
        return self._constraints.slack(self.constraint)

    @property
    def path_names(self) -> tuple[str, ...]:
        """The names of the j path constraints."""
        return self._path.bounds.names if self._path else ()

    @property
    def path_constraint(self) -> Array:
        """The measure of each path constraint at each of `times`, with shape `(steps + 1, j)`.

        The control jumps between two steps, so a constraint can have two values there. This is the worse of them.
        """
        return _read_only_copy(self._path.values if self._path else np.zeros((self.steps + 1, 0)))

    @property
    def path_multiplier(self) -> Array:
        """The multiplier of each path constraint at each of `times`, with shape `(steps + 1, j)`.

        The signs are those of `multiplier`. A column's sum, which reports show, is minus the slope of
        the optimal cost in its bound. The single entries depend on the time grid.
        """
        return _read_only_copy(self._path.multiplier if self._path else np.zeros((self.steps + 1, 0)))

    @property
    def path_multiplier_error(self) -> Array:
        """The standard error of each column's sum in `path_multiplier`, with shape `(j,)`. See `multiplier_error`."""
        return _read_only_copy(self._path.sum_errors() if self._path else np.zeros(0))

    def policy(self, t: float, y: States) -> Array:
        """Return the control at a time and some states. A schedule gives the same control for every state.

        Parameters
        ----------
        t : float
            A time from 0 to the horizon. In discrete time it is a stage. With no end, it is any time from 0, and is
            taken modulo the period.
        y : array_like, shape (rows, n) or (n,)
            The states, or one state. With n = 1 it may also be `(rows,)`. The labels of a data frame, a series or a
            dict are matched to `state_names`.

        Returns
        -------
        ndarray, shape (rows, m)
            The controls, within their bounds.

        Raises
        ------
        OptionError
            If the time is outside the horizon, or the states have the wrong shape or are not finite. Also if the policy
            needs the problem's methods, and the solution was loaded without `problem`.
        InfeasibleError
            If no control is allowed at one of the states.
        """
        states = self._read_states(y)
        controls = np.empty((len(states), len(self._controls)))
        with np.errstate(all="ignore"):
            controls[:] = self._rule(self._rule.checked_time(t), states)  # A schedule gives one row for all the states.
        return controls

    def value(self, t: float, y: States) -> Array:
        """Return the expected cost from a time on, discounted to that time, under the best policy.

        With constraints, it adds each multiplier times what is still to come of that constraint. Constraints are not
        discounted, so under a `Discount` a multiplier is taken in the money of time t.

        With no end, the constraints are discounted like the cost. Under a long-run mean the value is relative: it is
        how much more is paid in all from these states than from the initial state at t = 0.

        Parameters
        ----------
        t : float
            A time from 0 to the horizon. In discrete time it is a whole number.
        y : array_like, shape (rows, n) or (n,)
            The states, as for `policy`.

        Returns
        -------
        ndarray, shape (rows,)
            The values, which are infinite where no control is allowed.

        Raises
        ------
        OptionError
            If the solver keeps no value function. "dynamic_programming" does.
        """
        states = self._read_states(y).T
        with np.errstate(all="ignore"):
            return np.sum([weight * function(states) for weight, function in self._value_functions(t)], axis=0)

    def marginal_value(self, t: float, y: States) -> Array:
        """Return what one more unit of each state is worth, which is minus the slope of `value`.

        For a reservoir this is the value of water. At a kink it is the mean of the two slopes, and for a discrete state
        it is the slope between the neighbouring members.

        Parameters
        ----------
        t : float
            A time from 0 to the horizon. In discrete time it is a whole number.
        y : array_like, shape (rows, n) or (n,)
            The states, as for `policy`.

        Returns
        -------
        ndarray, shape (rows, n)
            The marginal values. They are NaN where the value is infinite, or is so on both sides.

        Raises
        ------
        OptionError
            If the solver keeps no value function. "dynamic_programming" does.
        """
        states = self._read_states(y).T
        with np.errstate(all="ignore"):
            slopes = np.sum([weight * function.slopes(states) for weight, function in self._value_functions(t)], axis=0)
        return np.ascontiguousarray(0.0 - slopes.T)

    def covers(self, t: float, y: States) -> Array:
        """Return whether the control was fitted near some states. Elsewhere it is extrapolated, and may be poor.

        A grid covers all the states between its nodes at which a control is allowed. A regression or a network covers
        the region that its paths fill at that time, with a margin. A schedule covers the bulk of its own paths.

        Parameters
        ----------
        t : float
            A time, as for `policy`.
        y : array_like, shape (rows, n) or (n,)
            The states, as for `policy`.

        Returns
        -------
        ndarray of bool, shape (rows,)
        """
        with np.errstate(all="ignore"):
            return covered_states(self, t, self._read_states(y))

    def _read_states(self, y: States) -> Array:
        """Return states `(rows, n)` from that shape, from one state `(n,)`, or from `(rows,)` where n = 1."""
        n = len(self.state_names)
        states = np.asarray(array_by_name(y, self.state_names, "y"), dtype=float)
        if states.ndim < 2 and (n == 1 or states.size == n):
            states = states.reshape(-1, n)
        if states.ndim != 2 or states.shape[1] != n:
            raise OptionError(f"y has shape {states.shape}, but must be (rows, {n}), or one state ({n},).")
        if np.count_nonzero(np.isfinite(states)) < states.size:  # For one state this is far faster than `all`.
            raise OptionError("y holds NaN or infinity. Pass finite states.")
        return states

    @property
    def _value_policy(self) -> ValuePolicy | None:
        """The policy with its value function, if the solver keeps one."""
        return self._rule if isinstance(self._rule, ValuePolicy) else self._values

    @property
    def _endless_policy(self) -> EndlessPolicy | None:
        """The policy, if the problem has no end."""
        return self._rule if isinstance(self._rule, EndlessPolicy) else None

    def _value_functions(self, t: float) -> list[tuple[float, ValueFunction]]:
        policy = self._value_policy
        if policy is None:
            raise OptionError(f'{self.solver} keeps no value function. Solve with solver="dynamic_programming".')
        return policy.functions_at(policy.checked_time(t))

    def adjoint(self, t: float, y: States) -> tuple[Array, Any]:
        """Return the adjoint pair (p, q) of the stochastic maximum principle, for the Lagrangian.

        Parameters
        ----------
        t : float
            A time from 0 to the horizon.
        y : array_like, shape (rows, n) or (n,)
            The states, as for `policy`.

        Returns
        -------
        p : ndarray, shape (rows, n)
            The costate.
        q : ndarray or None
            Its coefficient of the noise, shaped like the diffusion. It is None if the solver reported p alone.

        Raises
        ------
        OptionError
            If the solver does not estimate the adjoint as a function. "gradient_projection" does.
        """
        if self._adjoint is None:
            raise OptionError(
                f'{self.solver} does not estimate the adjoint as a function. Solve with solver="gradient_projection".'
            )
        with np.errstate(all="ignore"):
            return self._adjoint(self._rule.clock.check(t), self._read_states(y))

    def save(self, path: str | os.PathLike[str], *, allow_pickle: bool = False) -> None:
        """Write the solution to an `.npz` file, which `socpkit.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        allow_pickle : bool, default False
            Whether to pickle the functions that an estimator or a solver from outside socpkit has fitted.

        Raises
        ------
        StorageError
            If the file cannot be written, or it needs pickle and that is not allowed.
        """
        archive.write(self, path, None if allow_pickle else self._pickle_refusal)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a schedule as CSV, with a row for each step: `t_start`, `t_end` and the m controls.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Raises
        ------
        StorageError
            If the control is a feedback policy, or the file cannot be written.
        """
        if self.control is None:
            raise StorageError(
                "A feedback policy is a function of the state, and CSV holds only schedules. "
                "Use solution.save, or tabulate solution.policy(t, y) with solution.to_frame().to_csv(path)."
            )
        rows = np.column_stack([self.times[:-1], self.times[1:], self.control])
        write_csv(["t_start", "t_end", *self.control_names], rows, path)

    def to_frame(self, t: ArrayLike | None = None, states: States | None = None) -> Any:
        """Return a schedule, or a policy and its value on a grid of states, as a data frame. This needs pandas.

        Parameters
        ----------
        t : float or array_like, optional
            The times. By default they are the starts of all the steps.
        states : dict, DataFrame or array_like of shape (rows, n), optional
            A dict gives a number or a list for some of the states, by name, and the frame has every combination. Any
            other state is held at its median over the paths at that time. A table gives the states row by row. By
            default the first two states each take 11 values, or their members if they are discrete.

        Returns
        -------
        pandas.DataFrame
            A schedule with neither argument has the columns of `to_csv`. Otherwise there is a row for each time and
            state, with `t`, the states, the controls and `covered`. A solution with a value function also has `value`,
            and `marginal_value_<name>` for each state. A control is NaN where none is allowed.
        """
        return solution_frame(self, t, states)

    def plot_policy(
        self,
        t: float | None = None,
        x: str | None = None,
        y: str | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        control: str | None = None,
        axes: Any = None,
    ) -> Any:
        """Draw the control as a curve over one state, or as a map over two. This needs the `plot` extra.

        The states that `covers` rejects are hatched, and those at which no control is allowed are left blank.

        Parameters
        ----------
        t : float, optional
            The time, which by default is 0. Leave it out if it is on an axis.
        x, y : str, optional
            The names of the states on the axes, or "t" for the time. `x` alone gives a curve. With neither, the axes
            are the first two states.
        at : dict, optional
            A number at which to hold each of the other states, by name. The default is its median over the paths at
            that time. For a state on an axis, a list gives the values to draw.
        control : str, optional
            The one control to draw. By default each of the first six gets a panel.
        axes : matplotlib axes or array_like of them, optional
            One for each panel. By default they are those of a new figure.

        Returns
        -------
        matplotlib axes or array_like of them
            The given axes, or else new ones, which for one panel are in no array. The figure is not shown.
        """
        return views.draw_policy(self, views.PlotArguments(t, x, y, at, axes), control)

    def plot_value(
        self,
        t: float | None = None,
        x: str | None = None,
        y: str | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        axes: Any = None,
    ) -> Any:
        """Draw `value` as a curve over one state, or as a map over two. This needs the `plot` extra.

        Parameters
        ----------
        t, x, y, at, axes : optional
            As for `plot_policy`.

        Returns
        -------
        matplotlib axes
        """
        return views.draw_value(self, views.PlotArguments(t, x, y, at, axes))

    def plot_marginal_value(
        self,
        t: float | None = None,
        x: str | None = None,
        y: str | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        state: str | None = None,
        axes: Any = None,
    ) -> Any:
        """Draw `marginal_value`, such as the value of water, as a curve or a map. This needs the `plot` extra.

        Parameters
        ----------
        t, x, y, at : optional
            As for `plot_policy`.
        state : str, optional
            The state of which one more unit is valued. By default it is the first one on an axis.
        axes : matplotlib axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib axes
        """
        return views.draw_marginal_value(self, views.PlotArguments(t, x, y, at, axes), state)

    def plot(self, axes: Any = None) -> Any:
        """Draw the control, the states, the constraints and the iterations. This needs the `plot` extra.

        Parameters
        ----------
        axes : array_like of matplotlib axes, optional
            At least four axes. Any further ones show up to six path constraints with their multipliers, and then the
            outcomes behind up to six tail measures. By default a new figure has room for all of those.

        Returns
        -------
        array_like of matplotlib axes
            The given axes, or new ones with shape `(rows, 2)`. An odd last panel spans its row, and stands in both of
            its places. The figure is not shown.
        """
        axes, panels = self._layout.panels(axes)
        fan = self._fan
        history = [(entry.iteration, entry.cost, entry.residual) for entry in self.history]
        times = self._rule.clock.repeated_times(len(fan.controls)) if fan else self.times
        plots.control(panels[0], times, self._controls, self.control, fan.controls if fan else None)
        plots.states(panels[1], times, self.state_names, fan.states if fan else None)
        plots.constraints(panels[2], *self._all_constraints())
        plots.history(panels[3], np.reshape(history, (-1, 3)), self.status, self.cost)
        for panel, draw in zip(panels[4:], self._risk_panels(), strict=False):
            draw(panel)
        return axes

    def __repr__(self) -> str:
        return f"<Solution {self.status}: cost={self.cost:.6g}, multiplier={self.multiplier}>"

    # Files

    @property
    def _consistent(self) -> bool:
        """Whether the shapes of the fields agree, which the reader of files asks."""
        steps = self.steps
        n = len(self.state_names)
        m = len(self._controls)
        k = len(self._constraints)
        fan = self._fan
        shown = len(fan.controls) if fan and self._endless_policy else steps
        return (
            self.constraint.shape == self.multiplier.shape == (k,)
            and (self._multiplier_error is None or self._multiplier_error.shape == (k,))
            and (not isinstance(self._rule, Schedule) or self._rule.values.shape == (steps, m))
            and (self._path is None or len(self._path.values) == steps + 1)
            and len(self._measures) in (0, 1 + k + len(self.path_names))
            and (self._constraint_error is None or self._constraint_error.shape == (k,))
            and (self._region is None or self._region.lower.shape == (steps, n))
            and (fan is None or (fan.states.shape[:2] == (shown + 1, n) and fan.controls.shape[:2] == (shown, m)))
        )

    def _pickle_refusal(self, kinds: str) -> str:
        """Return the message for a solution that holds those kinds of function, and may not be pickled."""
        cause = f"holds functions that only pickle can store ({kinds})"
        cure = "Save and load it with allow_pickle=True, or solve with a built-in estimator and solver."
        if self.feedback:
            return f"The policy {cause}. {cure} A solver of your own can join fits with socpkit.regressors.combine."
        return f"The solution's adjoint {cause}. {cure} To keep the schedule alone, use to_csv."

    # Pictures

    @property
    def _layout(self) -> plots.FigureLayout:
        width = 11.5 if self._path else 10  # The scale of a path multiplier needs room.
        return plots.FigureLayout(size=(width, 6.8), grid=(2, 2), extra=len(self._risk_panels()))

    def _risk_panels(self) -> list[Callable[[Any], None]]:
        path_measures = self._measures[1 + len(self.constraint) :]
        return plots.risk_panels(self.times, self._path, path_measures, self._tails)

    def _all_constraints(self) -> tuple[Bounds, Array, Array, Array]:
        """Return the bounds, values, slacks and multipliers of all k + j constraints.

        A path constraint has its worst value, and its multiplier summed over time.
        """
        if not self._path:
            return self._constraints, self.constraint, self.slack, self.multiplier
        bounds = Bounds(
            self.constraint_names + self.path_names,
            np.concatenate([self._constraints.lower, self._path.bounds.lower]),
            np.concatenate([self._constraints.upper, self._path.bounds.upper]),
        )
        values = np.concatenate([self.constraint, self._path.worst()])
        multipliers = np.concatenate([self.multiplier, self.path_multiplier.sum(axis=0)])
        return bounds, values, bounds.slack(values), multipliers

    # The report

    @property
    def _method_name(self) -> str:
        return f"{self.solver} with {self.regressor}" if self.regressor else self.solver

    def _report(self) -> Report:
        """Return the report, whose table has a row for each constraint."""
        rows: list[tuple[Cell, ...]] = []
        slacks = self.slack
        errors = self.multiplier_error
        for index, name in enumerate(self.constraint_names):
            value = self.constraint[index]
            slack = slack_text(slacks[index], value)
            multiplier = cell_with_error(self.multiplier[index], errors[index])
            shown_value = cell_with_error(value, self.constraint_error[index])
            rows.append((name, shown_value, self._constraints.text(index), slack, multiplier))

        closing = []
        if self._path:
            rows += self._path.report_rows(self.times)
            closing += self._path.report_lines(self.times)
            closing.append("Each is shown at its worst time, with its multiplier summed over time.")
        if self.message != CONVERGED_MESSAGE:  # This decides only what is shown: that message would repeat the status.
            closing.append(self.message)
        return Report(self._opening_lines(), ("constraint", "value", "bound", "slack", "multiplier"), rows, closing)

    def _kind_of_control(self) -> str:
        """Return the words for the control and its steps, which the number of paths follows."""
        steps = counted(self.steps, "stage" if self.scheme == NO_SCHEME else "step")
        policy = self._endless_policy
        if policy is None:
            return f"a {'feedback policy' if self.feedback else 'schedule'} on {steps} and"
        if not policy.stationary:
            return f"a policy with a period of {steps}, tested on"
        length = "" if policy.discrete_time else f" on steps of {policy.clock.longest:.3g}"
        return f"a stationary policy{length}, tested on"

    def _opening_lines(self) -> list[str]:
        """Return the lines on the status, the method, the cost and each measure other than a mean."""
        on_histories = self._history_checksums is not None
        paths = counted(self.paths, "history" if on_histories else "path")
        method = f"{self._method_name}: {self._kind_of_control()} {paths}"
        if self.scheme == "exponential":
            method += ", by the exponential scheme"
        if self.engine == "numpy":
            method += ", not compiled"
        lines = [
            f"status  {self.status} after {counted(self.iterations, 'iteration')}",
            f"method  {method}",
            f"cost    {self.cost:.7g}",
        ]
        is_cross_validated = self._constraint_error is not None
        is_out_of_sample = is_cross_validated or self._value_policy is not None
        if is_out_of_sample and self.cost_error > _SHOWN_ERROR * abs(self.cost):
            lines[-1] += f" ± {error_text(self.cost_error)}"
        if is_cross_validated:
            lines[-1] += ", cross-validated"
        if self._endless_policy is not None:
            lines[-1] += f", as a {self._endless_policy.criterion}"
        names = ("cost", *self.constraint_names, *self.path_names)
        for name, measure in zip(names, self._measures, strict=False):
            if measure != repr(MEAN):
                lines.append(f"risk    {name}: {measure}")
        return lines
