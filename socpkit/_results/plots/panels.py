"""The panels that have no time axis.

A solution draws its `constraints` and its `history`, a study its `convergence`, and a sweep its `trade_off`.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots.labels import (
    GREY,
    LITERAL,
    MOST_CURVES,
    add_legend,
    blank,
    label_panel,
    set_title,
    shortened,
)
from socpkit._results.report import value_text
from socpkit.problems._settings import Bounds

_MOST_CONSTRAINTS = 12  # as many rows as fit in a panel
_BROKEN_SLACK = 1e-4  # A constraint that is outside its bound by more than this share is drawn in red.


def constraints(ax: Any, bounds: Bounds, values: Array, slack: Array, multiplier: Array) -> None:
    """Draw the tightest constraints as dots in their allowed ranges. Their units differ, so each has its own scale."""
    if not len(bounds):
        blank(ax, "Constraints", "No constraints")
        return
    ends = np.column_stack([bounds.lower, bounds.upper])
    bound_sizes = np.abs(np.where(np.isfinite(ends), ends, 0)).max(axis=1)
    scales = np.maximum(np.where(bound_sizes > 0, bound_sizes, 1), np.abs(values))
    shown = np.sort(np.argsort(slack / scales, kind="stable")[:_MOST_CONSTRAINTS])
    for row, index in enumerate(shown):
        colour = "C3" if slack[index] < -_BROKEN_SLACK * scales[index] else "C0"
        text = f"at {values[index]:.4g}, multiplier {multiplier[index] + 0:.4g}"
        _draw_constraint(ax, row, ends[index], values[index], scales[index], colour, text)

    ax.set_yticks(range(len(shown)), [shortened(bounds.names[index]) for index in shown], **LITERAL)
    margin = max(0.6, (4 - len(shown)) / 2)
    ax.set(xlim=(-2.1, 2.1), ylim=(len(shown) - 1 + margin, -margin), xlabel="distance from the bound, relative")
    count = f" (the tightest {len(shown)} of {len(bounds)})" if len(shown) < len(bounds) else ""
    set_title(ax, f"Constraints in their allowed ranges{count}")


def _draw_constraint(ax: Any, row: int, ends: Array, value: float, scale: float, colour: str, text: str) -> None:
    """Draw one constraint between its two `ends`, with the nearer of them at zero."""
    nearer = ends[np.abs(ends - value).argmin()]
    origin = nearer if np.isfinite(nearer) else value
    low, high, place = np.clip((np.append(ends, value) - origin) / scale, -3, 3)  # A far end lies just out of view.
    ax.barh(row, high - low, 0.3, low, color="C0", alpha=0.2, linewidth=0)
    ax.vlines([low, high], row - 0.22, row + 0.22, color=GREY)
    ax.plot(place, row, "o", color=colour, zorder=3)
    alignment = "right" if place > 1 or high - place > place - low else "left"
    offset = (7 if alignment == "left" else -7, 0)
    ax.annotate(text, (place, row), offset, textcoords="offset points", ha=alignment, va="center", fontsize="small")


def history(ax: Any, rows: Array, status: str, cost: float) -> None:
    """Draw how a solve converged to `cost`. `rows` is `(iterations, 3)`: each one's number, cost and residual."""
    iterations, costs, residuals = rows.T
    gaps = np.abs(costs - cost) / (abs(cost) if cost else 1)
    candidates = {"residual": _positive_or_nan(residuals), "relative gap to the last cost": _positive_or_nan(gaps)}
    curves = {name: values for name, values in candidates.items() if np.isfinite(values).any()}
    if not curves:
        curves = {"residual, which is zero throughout": np.full(len(iterations), np.finfo(float).eps)}

    marker = "o" if len(iterations) <= 40 else ""
    lines = [ax.semilogy(iterations, values, marker=marker, markersize=3.5)[0] for values in curves.values()]
    label_panel(ax, f"History: {status}, at cost {cost:.6g}", "iteration", lines, list(curves))
    ax.set_xlim(0.5, max(len(iterations), 1) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def convergence(ax: Any, steps: Array, errors: Mapping[str, Array], order: int) -> None:
    """Draw errors against step counts, beside a slope of that `order`. Each is `(counts, components)`, by its label."""
    norms = {label: np.linalg.norm(error, axis=1) for label, error in errors.items() if (error > 0).any()}
    names = list(norms)
    lines = []
    component_lines = []
    for label, norm in norms.items():
        lines += ax.loglog(steps, _positive_or_nan(norm), marker="o")
        if errors[label].shape[1] > 1:
            components = _positive_or_nan(errors[label][:, :MOST_CURVES])
            component_lines += ax.loglog(steps, components, color=lines[-1].get_color(), linewidth=0.7, alpha=0.4)

    if component_lines:  # One entry of the legend stands for them all.
        lines.append(component_lines[0])
        names.append("single components")
    if norms:
        above_all = 2 * np.max(list(norms.values()))
        lines += ax.loglog(steps, above_all * (steps[0] / steps) ** order, "--", color=GREY)
        names.append(f"slope of order {order}")
    label_panel(ax, "Convergence in the time step", "steps", lines, names)
    ax.set_ylabel("error")
    ax.set_xticks(steps, [str(count) for count in steps])
    ax.set_xticks([], minor=True)


def trade_off(
    panels: list[Any], field: str, values: Sequence[Any], table: Array, names: Sequence[str], statuses: Sequence[str]
) -> None:
    """Draw a sweep on two panels. `table` is `(values, 1 + names)`: the cost, and the named multipliers."""
    cost_panel, multiplier_panel = panels
    are_numbers = all(map(_is_finite_number, values))
    places = np.array(values if are_numbers else range(len(values)), dtype=float)
    order = np.argsort(places)

    def draw(ax: Any, title: str, quantity: str, columns: Array, labels: Sequence[str]) -> None:
        """Draw some columns of the table. Only curves that have `labels` are named in the legend."""
        lines = ax.plot(places[order], columns[order, :MOST_CURVES], marker="o", markersize=4)
        label_panel(ax, title, field, lines, labels if labels else [quantity], legend=False)
        ax.set_ylabel(quantity)
        named_lines = lines[: len(labels)]
        marks = _mark_failures(ax, places, statuses)
        add_legend(ax, [*named_lines, *marks.values()], [*labels[: len(named_lines)], *marks])
        if not are_numbers:
            ax.set_xticks(places, [shortened(value_text(value)) for value in values], **LITERAL)

    draw(cost_panel, "Optimal cost", "cost", table[:, :1], [])
    if names:
        draw(multiplier_panel, "Multipliers", "multiplier", table[:, 1:], names)
    else:
        blank(multiplier_panel, "Multipliers", "No constraints")


def _mark_failures(ax: Any, places: Array, statuses: Sequence[str]) -> dict[str, Any]:
    """Draw a vertical line where a solve did not converge. Return one line of each kind, by its label."""
    marks = {}
    for place, status in zip(places, statuses, strict=True):
        if status == "infeasible":
            marks["infeasible"] = ax.axvline(place, color="C3", linestyle=":")
        elif status != "converged":
            marks["not converged"] = ax.axvline(place, color=GREY, linestyle=":")
    return marks


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _positive_or_nan(values: Array) -> Array:
    """Return the values with NaN for those that a logarithmic axis cannot show."""
    return np.where((values > 0) & np.isfinite(values), values, np.nan)
