"""Recompute a table of the paper, and set our figures beside the published ones."""

from typing import Any

import attrs
import numpy as np

from socpkit._analysis.published import TABLES, Series
from socpkit._analysis.study import Study, neighbour_orders, order_cell, study
from socpkit._core.registry import create
from socpkit._core.types import Array
from socpkit._results.report import Cell, Report, Reported
from socpkit.solvers import GradientProjection

_NOTES = {
    "3": "Our errors are against the exact solution; the paper's are against a solve on 600 steps.",
    "example1": "The paper plots these errors, and finds order 1 in every component.",
}
_NOTES["4"] = _NOTES["3"]


@attrs.frozen(eq=False, kw_only=True)
class Recomputed:
    """One series. `ours` and `published` hold errors and integrals by name, with a row for each of `steps`."""

    regressor: str
    fields: dict[str, float]
    paths: int
    steps: Array
    ours: dict[str, Array]
    published: dict[str, Array]
    _study: Study

    @property
    def converged(self) -> bool:
        return self._study.converged

    @property
    def orders(self) -> dict[str, Any]:
        """Our fitted orders: one for each component where there are several."""
        measured = self._study._quantities().items()
        return {name: each.component_order.squeeze() for name, each in measured if name in self.ours}

    def _columns(self) -> list[tuple[str, list[Cell]]]:
        label = ", ".join([self.regressor, *(f"{name} = {value:g}" for name, value in self.fields.items())])
        columns: list[tuple[str, list[Cell]]] = [
            ("estimator", [label] * len(self.steps)),
            ("paths", [f"{self.paths:,}"] * len(self.steps)),
            ("steps", [*map(str, self.steps)]),
        ]
        for name in self.ours:
            for title, figures in ((name, self.ours[name]), ("paper", self.published[name])):
                if name == "integral":
                    columns.append((title, [f"{figure:.6f}" for figure in figures]))
                else:
                    columns.append((title, [f"{figure:.3e}" for figure in figures]))
                    columns.append(("rate", ["", *map(order_cell, neighbour_orders(self.steps, figures))]))
        return columns

    def _by_component(self) -> tuple[list[str], list[list[Cell]]]:
        rows: list[list[Cell]] = [
            [f"{name} {component + 1}", *(f"{error:.3e}" for error in errors), order_cell(self.orders[name][component])]
            for name in self.ours
            for component, errors in enumerate(self.ours[name].T)
        ]
        return [f"error at {self.paths:,} paths", *(f"{count} steps" for count in self.steps), "order"], rows


@attrs.frozen(eq=False)
class Comparison(Reported):
    table: str
    title: str
    problem: str
    series: tuple[Recomputed, ...]

    @property
    def converged(self) -> bool:
        return all(series.converged for series in self.series)

    def _report(self) -> Report:
        opening = [f"{self.title} ({self.problem})"]
        closing = [line for series in self.series for line in series._study.failures]
        closing += [_NOTES[self.table]] if self.table in _NOTES else []
        if not self.series[0].published:
            return Report(opening, *self.series[0]._by_component(), closing)
        blocks = [series._columns() for series in self.series]
        rows = [row for block in blocks for row in zip(*(cells for _, cells in block), strict=True)]
        return Report(opening, [title for title, _ in blocks[0]], rows, closing)


def recompute(name: str, rows: int | None, paths: int | None, **options: Any) -> Comparison:
    """The table of that name, or the first `rows` rows of each of its series. `options` go to `study`."""
    table = TABLES[name]
    series = tuple(_recompute(table.problem, each, rows, paths or each.paths, **options) for each in table.series)
    return Comparison(name, table.title, table.problem, series)


def _harmonic(iteration: int) -> float:
    return 1 / iteration


def _recompute(problem: str, series: Series, rows: int | None, paths: int, **options: Any) -> Recomputed:
    result = study(
        create("problems", problem, **dict(series.fields)),
        GradientProjection(step_size=series.step_size or _harmonic, tolerance=series.tolerance),
        series.regressor,
        steps=series.steps[:rows],
        paths=paths,
        **options,
    )
    quantities = result._quantities()
    if series.figures:
        ours = {name: each.error for name, each in quantities.items()}
        ours["integral"] = np.array([solution.constraint[0] for solution in result.solutions])
    else:
        ours = {name: quantities[name].component_error for name in ("control", "multiplier")}
    return Recomputed(
        regressor=series.regressor,
        fields=dict(series.fields),
        paths=paths,
        steps=result.steps,
        ours={name: ours[name] for name in series.figures or ours},
        published={name: np.array(figures[:rows]) for name, figures in series.figures.items()},
        study=result,
    )
