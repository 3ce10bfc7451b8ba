"""The trade-off curve of cost and multipliers along one field of a problem."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from socpkit._analysis.runs import Outcome, Run, check_options, runner, warn_unconverged
from socpkit._core.errors import OptionError, warn
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._results import plots
from socpkit._results.report import Report, Reported, counted, value_text
from socpkit._results.solution import Solution, Status
from socpkit._storage.tags import with_defaults
from socpkit.problems._checked import Model
from socpkit.problems._fields import with_fields

_MOST_LISTED = 3


@with_defaults
@attrs.frozen(eq=False, kw_only=True)
class Sweep(Reported):
    """For each of the v `values` of `field`: `costs` `(v,)`, `constraints` and `multipliers` `(v, k)`, and more.

    `path_constraints` and `path_multipliers` `(v, j)` hold each path constraint's worst value and its whole mass.
    Where the status is infeasible or diverged, the numbers are NaN, the solution is `None` and the message says why.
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

    _layout: ClassVar = plots.FigureLayout((10, 3.8), (1, 2))

    @property
    def converged(self) -> Array:
        """`(v,)`."""
        return np.array([status is Status.CONVERGED for status in self.statuses])

    def plot(self, axes: Any = None) -> Any:
        """Draw the cost and the multipliers against the values, on two matplotlib axes; return them."""
        axes, panels = self._layout.panels(axes)
        names, pairs = self._columns()
        table = np.column_stack([self.costs, pairs[..., 1]])
        plots.trade_off(panels, self.field, self.values, table, names, self.statuses)
        return axes

    def _columns(self) -> tuple[tuple[str, ...], Array]:
        """Of both kinds of constraint: the names, and the values beside the multipliers, `(v, k + j, 2)`."""
        pairs = np.dstack([self.constraints, self.multipliers])
        if self.path_names:
            pairs = np.hstack([pairs, np.dstack([self.path_constraints, self.path_multipliers])])
        return self.constraint_names + self.path_names, pairs

    def _report(self) -> Report:
        (every, pairs), k = self._columns(), len(self.constraint_names)
        # Path constraints have a list of their own, or a sweep of their bound might not show them.
        listed = [*range(k)[:_MOST_LISTED], *range(k, len(every))[:_MOST_LISTED]]
        names = [every[at] for at in listed]
        header = [self.field, "status", "cost", *(cell for name in names for cell in (name, "multiplier"))]
        pairs = pairs[:, listed].reshape(len(self.values), -1)
        rows = [
            (value_text(value), str(status), cost, *pair)
            for value, status, cost, pair in zip(self.values, self.statuses, self.costs, pairs, strict=True)
        ]
        closing = [
            f"At {value_text(self.values[at])}: {self.messages[at]}" for at in np.flatnonzero(~self.converged).tolist()
        ]
        if self.path_names:
            closing.append("A path constraint is shown at its worst time, with its multiplier's whole mass.")
        if hidden := len(every) - len(names):
            closing.append(f"Not shown: {counted(hidden, 'more constraint')}.")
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
    """Solve the problem with `field`, which may be any field, setting or bound, at each of `values`.

    The value nearest the middle of the list that can be solved comes first, and all the others start from it. The
    problem itself is not changed. `options`, such as `steps`, `paths` and `seed`, go to `solve`.
    """
    check_options(options)
    values = _read_values(field, values)
    problems = [with_fields(problem, {field: value}) for value in values]
    with reproducible():
        models = [Model.of(each) for each in problems]
    options |= {"solver": solver, "regressor": regressor}

    def run(at: int, **start: Any) -> Run:
        return Run(f"with {field} = {value_text(values[at])}", problems[at], options | start)

    found: dict[int, Outcome] = {}
    with runner("sweep", len(values), progress, n_jobs) as run_all:
        for anchor in sorted(range(len(values)), key=lambda at: abs(at - len(values) // 2)):
            (found[anchor],) = run_all([run(anchor)])
            if found[anchor].solution is not None:
                break
        rest = [at for at in range(len(values)) if at not in found]
        warm = [at for at in rest if _shape(models[at]) == _shape(models[anchor])]
        runs = [run(at, initial=found[anchor].solution) if at in warm else run(at) for at in rest]
        found.update(zip(rest, run_all(runs), strict=True))
        misled = [at for at in warm if found[at].status is Status.DIVERGED]  # the start may have been at fault
        found.update(zip(misled, run_all([run(at) for at in misled]), strict=True))

    outcomes = [found[at] for at in range(len(values))]
    warn_unconverged([outcome for outcome in outcomes if outcome.status is not Status.INFEASIBLE])
    for outcome in outcomes:
        if outcome.status is Status.CONVERGED and outcome.has_caveat:
            warn(f"The solve {outcome.label} is in doubt. {outcome.message}")
    solutions = tuple(outcome.solution for outcome in outcomes)
    names = max((model.constraints.names for model in models), key=len)
    path_names = max((model.path.names for model in models), key=len)
    return Sweep(
        field=field,
        values=values,
        costs=_table(solutions, lambda each: each.cost, 1)[:, 0],
        constraints=_table(solutions, lambda each: each.constraint, len(names)),
        multipliers=_table(solutions, lambda each: each.multiplier, len(names)),
        constraint_names=names,
        path_constraints=_table(solutions, lambda each: each._path.worst() if each._path else (), len(path_names)),
        path_multipliers=_table(solutions, lambda each: each.path_multiplier.sum(axis=0), len(path_names)),
        path_names=path_names,
        statuses=tuple(outcome.status for outcome in outcomes),
        messages=tuple(outcome.message for outcome in outcomes),
        solutions=solutions,
    )


def _read_values(field: Any, values: Any) -> tuple[Any, ...]:
    if not isinstance(field, str):
        raise OptionError(f'field must be a name, as in sweep(problem, "constraint_upper", [1, 2]), not {field!r}.')
    listed = tuple(values) if np.iterable(values) and not isinstance(values, str) else ()
    if not listed:
        raise OptionError(f"values must list at least one value for {field}, as in [0.5, 1.0], not {values!r}.")
    return tuple(value.item() if isinstance(value, np.generic) else value for value in listed)


def _shape(model: Model) -> tuple[int, int, bool]:
    return model.n, model.m, model.settings.feedback


def _table(solutions: Sequence[Solution | None], read: Callable[[Solution], Any], width: int) -> Array:
    table = np.full((len(solutions), width), np.nan)
    for row, solution in zip(table, solutions, strict=True):
        if solution is not None:
            entries = np.atleast_1d(read(solution))
            row[: len(entries)] = entries
    return table
