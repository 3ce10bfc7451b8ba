"""Recompute a table of Wang and Liu's paper, and set our figures beside the published ones.

The command `socpkit paper` calls `recompute`. Each series of a table, which is one estimator at several step counts,
is one `study` by the paper's gradient projection method, with the settings in `published`. The public attributes of the
classes here are the keys of that command's JSON.
"""

from typing import Any

import attrs
import numpy as np

from socpkit._analysis.published import TABLES, PublishedSeries
from socpkit._analysis.study import Study, neighbour_orders, order_text, study
from socpkit._core.registry import create
from socpkit._core.types import Array
from socpkit._results.report import Cell, Report, Reported
from socpkit.solvers import GradientProjection


@attrs.frozen(eq=False, kw_only=True)
class RecomputedSeries:
    """Our figures and the paper's for one estimator.

    `ours` and `published` map the name of a column to its figures, with a row for each of `steps`. Where the paper has
    only a plot, `published` is empty, and `ours` has the errors of each component, `(rows, components)`.
    """

    regressor: str
    fields: dict[str, float]
    paths: int
    steps: Array
    ours: dict[str, Array]
    published: dict[str, Array]
    _study: Study

    @property
    def converged(self) -> bool:
        """Whether all the solves converged."""
        return self._study.converged

    @property
    def orders(self) -> dict[str, Any]:
        """Our fitted order for each column of errors, or one for each component where there are several."""
        quantities = self._study._quantities()
        return {name: errors.component_order.squeeze() for name, errors in quantities.items() if name in self.ours}

    def _titled_columns(self) -> list[tuple[str, list[Cell]]]:
        """Return the columns of the report. The paper's follows each of ours, and a rate follows each error."""
        label = ", ".join([self.regressor, *(f"{name} = {value:g}" for name, value in self.fields.items())])
        columns: list[tuple[str, list[Cell]]] = [
            ("estimator", [label] * len(self.steps)),
            ("paths", [f"{self.paths:,}"] * len(self.steps)),
            ("steps", [str(count) for count in self.steps]),
        ]
        for name in self.ours:
            for title, figures in ((name, self.ours[name]), ("paper", self.published[name])):
                if name == "integral":
                    columns.append((title, [f"{figure:.6f}" for figure in figures]))
                else:
                    columns.append((title, [f"{figure:.3e}" for figure in figures]))
                    columns.append(("rate", ["", *map(order_text, neighbour_orders(self.steps, figures))]))
        return columns

    def _table_by_component(self) -> tuple[list[str], list[list[Cell]]]:
        """Return the header and the rows of a report that has a row for each component."""
        header = [f"error at {self.paths:,} paths", *(f"{count} steps" for count in self.steps), "order"]
        rows: list[list[Cell]] = []
        for name, table in self.ours.items():
            for component, errors in enumerate(table.T):
                cells = [f"{error:.3e}" for error in errors]
                rows.append([f"{name} {component + 1}", *cells, order_text(self.orders[name][component])])
        return header, rows


@attrs.frozen(eq=False)
class RecomputedTable(Reported):
    """All the series of one table. `table` is its key in `TABLES`."""

    table: str
    title: str
    problem: str
    series: tuple[RecomputedSeries, ...]

    @property
    def converged(self) -> bool:
        """Whether all the solves converged."""
        return all(series.converged for series in self.series)

    def _report(self) -> Report:
        """Return the report, with the rows of one series after another."""
        opening = [f"{self.title} ({self.problem})"]
        closing = [line for series in self.series for line in series._study.failures]
        note = TABLES[self.table].note
        if note:
            closing.append(note)
        if not self.series[0].published:
            return Report(opening, *self.series[0]._table_by_component(), closing)

        rows: list[tuple[Cell, ...]] = []
        for series in self.series:
            titles, columns = zip(*series._titled_columns(), strict=True)
            rows += zip(*columns, strict=True)
        return Report(opening, titles, rows, closing)


def recompute(name: str, rows: int | None, paths: int | None, **options: Any) -> RecomputedTable:
    """Recompute the table of that name. `options` go to `study`.

    `rows` keeps only the first step counts of each series, and `paths` replaces the paper's. Either may be None.
    """
    table = TABLES[name]
    recomputed = tuple(_recompute_series(table.problem, series, rows, paths, options) for series in table.series)
    return RecomputedTable(name, table.title, table.problem, recomputed)


def _harmonic_step_size(iteration: int) -> float:
    return 1 / iteration


def _recompute_series(
    problem_name: str, series: PublishedSeries, rows: int | None, paths: int | None, options: dict[str, Any]
) -> RecomputedSeries:
    """Run the study of one series, and pick from it the columns that the paper has."""
    if paths is None:
        paths = series.paths
    problem = create("problems", problem_name, **dict(series.fields))
    step_size = _harmonic_step_size if series.step_size is None else series.step_size
    solver = GradientProjection(step_size=step_size, tolerance=series.tolerance)
    result = study(problem, solver, series.regressor, steps=series.steps[:rows], paths=paths, **options)

    quantities = result._quantities()
    if series.figures:
        columns = {name: quantity.error for name, quantity in quantities.items()}
        columns["integral"] = np.array([solution.constraint[0] for solution in result.solutions])
        ours = {name: columns[name] for name in series.figures}
    else:
        ours = {name: quantities[name].component_error for name in ("control", "multiplier")}
    return RecomputedSeries(
        regressor=series.regressor,
        fields=dict(series.fields),
        paths=paths,
        steps=result.steps,
        ours=ours,
        published={name: np.array(figures[:rows]) for name, figures in series.figures.items()},
        study=result,
    )
