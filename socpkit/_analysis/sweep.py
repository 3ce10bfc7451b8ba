"""The trade-off curve of cost and multipliers along one field of a problem."""

from collections.abc import Iterable, Sequence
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
from socpkit.problems._checked import Model
from socpkit.problems._fields import with_fields
from socpkit.solvers._verdict.replay import COARSE

_MOST_LISTED = 3


@attrs.frozen(eq=False, kw_only=True)
class Sweep(Reported):
    """For each of the v `values` of `field`: `costs` `(v,)`, `constraints` and `multipliers` `(v, k)`, and more.

    Where the status is infeasible or diverged, the numbers are NaN, the solution is `None` and the message says why.
    """

    field: str
    values: tuple[Any, ...]
    costs: Array
    constraints: Array
    multipliers: Array
    constraint_names: tuple[str, ...]
    statuses: tuple[Status, ...]
    messages: tuple[str, ...]
    solutions: tuple[Solution | None, ...] = attrs.field(repr=False)

    _layout: ClassVar = plots.Layout((10, 3.8), (1, 2))

    @property
    def converged(self) -> Array:
        """`(v,)`."""
        return np.array([status is Status.CONVERGED for status in self.statuses])

    def plot(self, axes: Any = None) -> Any:
        """Draw the cost and the multipliers against the values, on two matplotlib axes; return them."""
        axes, panels = self._layout.panels(axes)
        table = np.column_stack([self.costs, self.multipliers])
        plots.trade_off(panels, self.field, self.values, table, self.constraint_names, self.statuses)
        return axes

    def _report(self) -> Report:
        names = self.constraint_names[:_MOST_LISTED]
        header = [self.field, "status", "cost", *(cell for name in names for cell in (name, "multiplier"))]
        pairs = np.dstack([self.constraints, self.multipliers])[:, : len(names)].reshape(len(self.values), -1)
        rows = [
            (value_text(value), str(status), cost, *pair)
            for value, status, cost, pair in zip(self.values, self.statuses, self.costs, pairs, strict=True)
        ]
        closing = [
            f"At {value_text(self.values[at])}: {self.messages[at]}" for at in np.flatnonzero(~self.converged).tolist()
        ]
        if hidden := len(self.constraint_names) - len(names):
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
        if outcome.status is Status.CONVERGED and COARSE in outcome.message:
            warn(f"The solve {outcome.label} is in doubt. {outcome.message}")
    solutions = tuple(outcome.solution for outcome in outcomes)
    names = max((model.constraints.names for model in models), key=len)
    return Sweep(
        field=field,
        values=values,
        costs=_table(solutions, "cost", 1)[:, 0],
        constraints=_table(solutions, "constraint", len(names)),
        multipliers=_table(solutions, "multiplier", len(names)),
        constraint_names=names,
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


def _table(solutions: Sequence[Solution | None], name: str, width: int) -> Array:
    table = np.full((len(solutions), width), np.nan)
    for row, solution in zip(table, solutions, strict=True):
        if solution is not None:
            entries = np.atleast_1d(getattr(solution, name))
            row[: len(entries)] = entries
    return table
