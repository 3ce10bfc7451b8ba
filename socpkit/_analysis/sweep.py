"""Trace the optimal cost and the multipliers along one field of a problem.

`sweep` builds a copy of the problem for each value. It solves one near the middle first, called the *anchor*, and then
all the others from the anchor's solution. They do not depend on each other, so they can run at once, and the answer
is the same for any number of workers. There are v values, k constraints on totals and j path constraints.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from socpkit._analysis.runs import AttemptedSolve, PlannedSolve, SolveAll, batch_solver, check_options, warn_unconverged
from socpkit._controls.rules import Feedback, Schedule
from socpkit._core.errors import OptionError, warn
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._results import plots
from socpkit._results.frames import data_frame
from socpkit._results.report import Cell, Report, Reported, counted, value_text
from socpkit._results.risk import cell_with_error
from socpkit._results.solution import Solution, Status
from socpkit._storage.tags import with_defaults
from socpkit.problems._checked import Model
from socpkit.problems._fields import with_fields

_MOST_LISTED_CONSTRAINTS = 3  # of each kind. Each takes two columns of the report.


@with_defaults
@attrs.frozen(eq=False, kw_only=True)
class Sweep(Reported):
    """The solutions of a problem at v values of one field, as `sweep` returns them. It prints as a table.

    Where a value is infeasible or its solve diverged, its numbers are NaN, its solution is None, and its message says
    why.

    Attributes
    ----------
    field : str
        The name of the field.
    values : tuple
        Its values, in the order in which they were given.
    costs : ndarray, shape (v,)
        The optimal cost at each value.
    constraints, multipliers : ndarray, shape (v, k)
        The k constraints and their multipliers.
    constraint_names : tuple of str
        Their names.
    path_constraints, path_multipliers : ndarray, shape (v, j)
        The worst value over time of each of the j path constraints, and its multiplier summed over time.
    path_names : tuple of str
        Their names.
    statuses : tuple of Status
        How each solve ended.
    messages : tuple of str
        The same in words.
    solutions : tuple of (Solution or None)
        The solution at each value.
    """

    field: str
    values: tuple[Any, ...]
    costs: Array
    constraints: Array
    multipliers: Array
    constraint_names: tuple[str, ...]
    path_constraints: Array = attrs.field(default=np.zeros((0, 0)))
    path_multipliers: Array = attrs.field(default=np.zeros((0, 0)))
    path_names: tuple[str, ...] = ()
    statuses: tuple[Status, ...]
    messages: tuple[str, ...]
    solutions: tuple[Solution | None, ...] = attrs.field(repr=False)

    _layout: ClassVar = plots.FigureLayout(size=(10, 3.8), grid=(1, 2))

    @property
    def converged(self) -> Array:
        """Whether each solve converged, with shape `(v,)`."""
        return np.array([status is Status.CONVERGED for status in self.statuses])

    @property
    def multiplier_errors(self) -> Array:
        """The standard errors of `multipliers`, with shape `(v, k)`. See `Solution.multiplier_error`."""
        return _tabulate(self.solutions, lambda solution: solution.multiplier_error, len(self.constraint_names))

    @property
    def path_multiplier_errors(self) -> Array:
        """The standard errors of `path_multipliers`, with shape `(v, j)`."""
        return _tabulate(self.solutions, lambda solution: solution.path_multiplier_error, len(self.path_names))

    def to_frame(self) -> Any:
        """Return a data frame with a row for each value. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            The field, the `status`, the `cost` and its `cost_error`, and for each constraint its value,
            `multiplier_<name>` and `multiplier_error_<name>`.
        """
        names, constraints, multipliers, errors = self._all_constraints()
        columns = [(self.field, list(self.values)), ("status", list(map(str, self.statuses))), ("cost", self.costs)]
        columns.append(("cost_error", [np.nan if each is None else each.cost_error for each in self.solutions]))
        for index, name in enumerate(names):
            columns.append((name, constraints[:, index]))
            columns.append((f"multiplier_{name}", multipliers[:, index]))
            columns.append((f"multiplier_error_{name}", errors[:, index]))
        return data_frame(columns)

    def plot(self, axes: Any = None) -> Any:
        """Draw the cost and the multipliers against the values. This needs the `plot` extra.

        Parameters
        ----------
        axes : array_like of two matplotlib axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        array_like of two matplotlib axes
            The axes that were drawn on.
        """
        axes, panels = self._layout.panels(axes)
        names, _, multipliers, _ = self._all_constraints()
        table = np.column_stack([self.costs, multipliers])
        plots.trade_off(panels, self.field, self.values, table, names, self.statuses)
        return axes

    def _all_constraints(self) -> tuple[tuple[str, ...], Array, Array, Array]:
        """Return the names, values, multipliers and multipliers' errors `(v, k + j)` of both kinds of constraint."""
        if not self.path_names:
            return self.constraint_names, self.constraints, self.multipliers, self.multiplier_errors
        values = np.hstack([self.constraints, self.path_constraints])
        multipliers = np.hstack([self.multipliers, self.path_multipliers])
        errors = np.hstack([self.multiplier_errors, self.path_multiplier_errors])
        return self.constraint_names + self.path_names, values, multipliers, errors

    def _report(self) -> Report:
        """Return the report, with a row for each value."""
        names, constraints, multipliers, errors = self._all_constraints()
        k = len(self.constraint_names)
        # Each kind has its own allowance, or a sweep of a path constraint's bound might not show that constraint.
        listed = [*range(k)[:_MOST_LISTED_CONSTRAINTS], *range(k, len(names))[:_MOST_LISTED_CONSTRAINTS]]
        header = [self.field, "status", "cost"]
        for column in listed:
            header += [names[column], "multiplier"]

        rows = []
        closing = []
        for index, (value, status) in enumerate(zip(self.values, self.statuses, strict=True)):
            row: list[Cell] = [value_text(value), str(status), self.costs[index]]
            for column in listed:
                row += [constraints[index, column], cell_with_error(multipliers[index, column], errors[index, column])]
            rows.append(row)
            if status is not Status.CONVERGED:
                closing.append(f"At {value_text(value)}: {self.messages[index]}")

        if self.path_names:
            closing.append("A path constraint is shown at its worst time, with its multiplier summed over time.")
        if len(listed) < len(names):
            closing.append(f"Not shown: {counted(len(names) - len(listed), 'more constraint')}.")
        return Report([f"Sweep of {self.field} over {counted(len(rows), 'value')}"], header, rows, closing)


def sweep(
    problem: Any,
    field: str,
    values: Iterable[Any],
    solver: Any = None,
    regressor: Any = None,
    *,
    progress: bool | None = None,
    n_jobs: int = 1,
    **options: Any,
) -> Sweep:
    """Solve a problem at each of several values of one field, such as a bound.

    The value nearest the middle of the list that can be solved comes first. All the others start from its solution, on
    the same noise, unless that is a policy which needs its own model. A value that is infeasible or diverges gets NaN,
    and the sweep goes on.

    Parameters
    ----------
    problem : Problem, type or str
        The problem, its class, or its registered name. It is not changed: a new one is built for each value.
    field : str
        The name of any constructor argument, attribute or setting, such as a bound or a measure. If the constructor
        takes or reads it, the constructor runs again, so an instance must have kept each argument under its own name.
    values : iterable
        The v values. Each is converted to the field's type, and a number for an array fills that array. A
        number for a `Discount` replaces its factor or its rate, whichever it has.
    solver, regressor : str, type or instance, optional
        As for `solve`.
    progress : bool, optional
        Whether to show a progress bar. By default long work shows one on a terminal.
    n_jobs : int, default 1
        The number of workers, or -1 for one on each core.
    **options
        Passed to `solve`, such as `steps`, `paths` and `seed`.

    Returns
    -------
    Sweep
        The `costs` `(v,)`, the `constraints` and `multipliers` `(v, k)`, and each value's status and solution.

    Raises
    ------
    OptionError
        If there are no values, or the field or an option is unknown.

    Warns
    -----
    ConvergenceWarning
        For each solve that does not converge, unless it is infeasible, and for each that converges with a caveat.

    Examples
    --------
    A multiplier is minus the slope of the optimal cost in its bound, which here is the field `delta`.

    >>> import socpkit
    >>> result = socpkit.sweep("wang_liu_3", "delta", [0.9, 1.0, 1.1], steps=5, paths=200, engine="numpy")
    >>> result.multipliers.shape
    (3, 1)
    >>> slope = (result.costs[2] - result.costs[0]) / 0.2
    >>> round(float(slope / result.multipliers[1, 0]), 2)
    -1.0
    """
    check_options(options)
    values = _read_values(field, values)
    problems = [with_fields(problem, {field: value}) for value in values]
    with reproducible():
        models = [Model.of(variant) for variant in problems]
    options |= {"solver": solver, "regressor": regressor}
    plans = [
        PlannedSolve(f"with {field} = {value_text(value)}", variant, options)
        for value, variant in zip(values, problems, strict=True)
    ]
    with batch_solver("sweep", len(values), progress, n_jobs) as solve_all:
        attempts = _solve_from_anchor(plans, models, solve_all)

    # To find a value infeasible is an answer, so that needs no warning.
    warn_unconverged([attempt for attempt in attempts if attempt.status is not Status.INFEASIBLE])
    for attempt in attempts:
        if attempt.status is Status.CONVERGED and attempt.has_caveat:
            warn(f"The solve {attempt.label} is in doubt. {attempt.message}")

    # The field may change the number of constraints, so the longest list of names sets the width.
    names = max((model.constraints.names for model in models), key=len)
    path_names = max((model.path.names for model in models), key=len)
    solutions = tuple(attempt.solution for attempt in attempts)
    return Sweep(
        field=field,
        values=values,
        costs=_tabulate(solutions, lambda solution: solution.cost, 1)[:, 0],
        constraints=_tabulate(solutions, lambda solution: solution.constraint, len(names)),
        multipliers=_tabulate(solutions, lambda solution: solution.multiplier, len(names)),
        constraint_names=names,
        path_constraints=_tabulate(solutions, _worst_path_values, len(path_names)),
        path_multipliers=_tabulate(solutions, lambda solution: solution.path_multiplier.sum(axis=0), len(path_names)),
        path_names=path_names,
        statuses=tuple(attempt.status for attempt in attempts),
        messages=tuple(attempt.message for attempt in attempts),
        solutions=solutions,
    )


def _read_values(field: Any, values: Any) -> tuple[Any, ...]:
    """Check the field's name, and return the values with NumPy's scalars made Python's."""
    if not isinstance(field, str):
        raise OptionError(f'field must be a name, as in sweep(problem, "constraint_upper", [1, 2]), not {field!r}.')
    listed = tuple(values) if np.iterable(values) and not isinstance(values, str) else ()
    if not listed:
        raise OptionError(f"values must list at least one value for {field}, as in [0.5, 1.0], not {values!r}.")
    return tuple(value.item() if isinstance(value, np.generic) else value for value in listed)


def _solve_from_anchor(plans: list[PlannedSolve], models: list[Model], solve_all: SolveAll) -> list[AttemptedSolve]:
    """Solve the plans from the middle outwards until one succeeds, and then the rest from that one's solution."""
    attempts: dict[int, AttemptedSolve] = {}
    indices = range(len(plans))
    for anchor in sorted(indices, key=lambda index: abs(index - len(plans) // 2)):
        attempts[anchor] = solve_all([plans[anchor]])[0]
        if attempts[anchor].solution is not None:
            break

    remaining = {index: plans[index] for index in indices if index not in attempts}
    start = attempts[anchor].solution
    warm_started = [index for index in remaining if _may_start_from(start, models[anchor], models[index])]
    for index in warm_started:
        options = plans[index].options | {"initial": start}
        remaining[index] = plans[index]._replace(options=options)
    attempts.update(zip(remaining, solve_all(list(remaining.values())), strict=True))

    # The anchor's control may be what made a solve diverge, so those are tried again without it.
    retried = [index for index in warm_started if attempts[index].status is Status.DIVERGED]
    attempts.update(zip(retried, solve_all([plans[index] for index in retried]), strict=True))
    return [attempts[index] for index in indices]


def _may_start_from(solution: Solution | None, solved: Model, other: Model) -> bool:
    """Return whether the solution of one model suits another. A policy that asks its model suits only that one."""
    if solution is None or not isinstance(solution._rule, Schedule | Feedback):
        return False
    return solved.n == other.n and solved.m == other.m and solved.settings.feedback == other.settings.feedback


def _worst_path_values(solution: Solution) -> Array:
    return solution._path.worst() if solution._path else np.zeros(0)


def _tabulate(solutions: Sequence[Solution | None], read: Callable[[Solution], Any], width: int) -> Array:
    """Return a table `(v, width)` with what `read` gives for each solution, and NaN wherever it gives nothing."""
    table = np.full((len(solutions), width), np.nan)
    for row, solution in zip(table, solutions, strict=True):
        if solution is not None:
            entries = np.atleast_1d(read(solution))
            row[: len(entries)] = entries
    return table
