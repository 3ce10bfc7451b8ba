"""The panels that have no time axis: constraints, history, convergence and trade-offs."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots.labels import GREY, LITERAL, MOST_CURVES, add_legend, blank, label_panel, shortened
from socpkit._results.report import value_text
from socpkit.problems._settings import Bounds

_MOST_CONSTRAINTS = 12


def constraints(ax: Any, bounds: Bounds, values: Array, slack: Array, multiplier: Array) -> None:
    """A gauge for each constraint, with a scale of its own, since their units differ."""
    if not len(bounds):
        blank(ax, "Constraints", "No constraints")
        return
    ends = np.column_stack([bounds.lower, bounds.upper])
    size = np.abs(np.where(np.isfinite(ends), ends, 0)).max(axis=1)
    scale = np.maximum(np.where(size > 0, size, 1), np.abs(values))
    shown = np.sort(np.argsort(slack / scale, kind="stable")[:_MOST_CONSTRAINTS])
    for row, at in enumerate(shown):
        value = values[at]
        nearer = ends[at, np.abs(ends[at] - value).argmin()]
        origin = nearer if np.isfinite(nearer) else value
        low, high, place = np.clip((np.r_[ends[at], value] - origin) / scale[at], -3, 3)
        ax.barh(row, high - low, 0.3, low, color="C0", alpha=0.2, linewidth=0)
        ax.vlines([low, high], row - 0.22, row + 0.22, color=GREY)
        ax.plot(place, row, "o", color="C3" if slack[at] < -1e-4 * scale[at] else "C0", zorder=3)
        text = f"at {value:.4g}, multiplier {multiplier[at] + 0:.4g}"
        side = "right" if place > 1 or high - place > place - low else "left"
        offset = (7 if side == "left" else -7, 0)
        ax.annotate(text, (place, row), offset, textcoords="offset points", ha=side, va="center", fontsize="small")
    ax.set_yticks(range(len(shown)), [shortened(bounds.names[at]) for at in shown], **LITERAL)
    margin = max(0.6, (4 - len(shown)) / 2)
    ax.set(xlim=(-2.1, 2.1), ylim=(len(shown) - 1 + margin, -margin), xlabel="distance from the bound, relative")
    count = f" (the tightest {len(shown)} of {len(bounds)})" if len(shown) < len(bounds) else ""
    ax.set_title(f"Constraints in their allowed ranges{count}", loc="left", fontsize="medium")


def history(ax: Any, rows: Array, status: str, cost: float) -> None:
    """`rows` holds each iteration's number, cost and residual."""
    iterations, costs, residuals = rows.T
    gap = np.abs(costs - cost) / (abs(cost) or 1)
    curves = {"residual": residuals, "relative gap to the last cost": gap}
    curves = {name: _loggable(values) for name, values in curves.items() if np.isfinite(_loggable(values)).any()}
    curves = curves or {"residual, which is zero throughout": np.full(len(iterations), np.finfo(float).eps)}
    marker = "o" if len(iterations) <= 40 else ""
    lines = [ax.semilogy(iterations, values, marker=marker, markersize=3.5)[0] for values in curves.values()]
    label_panel(ax, f"History: {status}, at cost {cost:.6g}", "iteration", lines, list(curves))
    ax.set_xlim(0.5, max(len(iterations), 1) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def convergence(ax: Any, steps: Array, errors: Mapping[str, Array], order: int) -> None:
    """`errors` has the components `(steps, c)` of each curve, by its label. `order` is the slope to compare with."""
    lines, thin = [], []
    norms = {label: np.linalg.norm(parts, axis=1) for label, parts in errors.items() if (parts > 0).any()}
    for label, norm in norms.items():
        lines += ax.loglog(steps, _loggable(norm), marker="o")
        if errors[label].shape[1] > 1:
            parts = _loggable(errors[label][:, :MOST_CURVES])
            thin += ax.loglog(steps, parts, color=lines[-1].get_color(), linewidth=0.7, alpha=0.4)
    lines, names = lines + thin[:1], [*norms, *["single components"] * bool(thin)]
    if norms:
        lines += ax.loglog(steps, 2 * np.max([*norms.values()]) * (steps[0] / steps) ** order, "--", color=GREY)
        names.append(f"slope of order {order}")
    label_panel(ax, "Convergence in the time step", "steps", lines, names)
    ax.set_ylabel("error")
    ax.set_xticks(steps, [*map(str, steps)])
    ax.set_xticks([], minor=True)


def trade_off(
    panels: list[Any], field: str, values: Sequence[Any], table: Array, names: Sequence[str], statuses: Sequence[str]
) -> None:
    """`table` `(values, 1 + k)` holds the cost, and the multipliers of the named constraints."""
    numeric = all(isinstance(x, numbers.Real) and not isinstance(x, bool) and math.isfinite(x) for x in values)
    places = np.array(values if numeric else range(len(values)), dtype=float)
    order, (left, right) = np.argsort(places), panels
    for ax, title, quantity, columns, labels in (
        (left, "Optimal cost", "cost", table[:, :1], ["cost"]),
        (right, "Multipliers", "multiplier", table[:, 1:], names),
    ):
        if not labels:
            blank(ax, title, "No constraints")
            continue
        lines = ax.plot(places[order], columns[order, :MOST_CURVES], marker="o", markersize=4)
        label_panel(ax, title, field, lines, labels, legend=False)
        ax.set_ylabel(quantity)
        marks = {}
        for place, status in zip(places, statuses, strict=True):
            if status != "converged":
                label, colour = ("infeasible", "C3") if status == "infeasible" else ("not converged", GREY)
                marks[label] = ax.axvline(place, color=colour, linestyle=":")
        curves = lines if ax is right else []
        add_legend(ax, [*curves, *marks.values()], [*labels[: len(curves)], *marks])
        if not numeric:
            ax.set_xticks(places, [shortened(value_text(value)) for value in values], **LITERAL)


def _loggable(values: Array) -> Array:
    return np.where((values > 0) & np.isfinite(values), values, np.nan)
