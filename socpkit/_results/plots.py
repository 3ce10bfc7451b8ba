"""Pictures of solutions, studies and sweeps. matplotlib is imported only to make a figure."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from socpkit._analysis.comparison import order_in_time
from socpkit._analysis.study import Study
from socpkit._analysis.sweep import Sweep, value_text
from socpkit._core.errors import OptionError, SocpError
from socpkit._core.types import Array
from socpkit._results.solution import Solution, Status

_MOST_CURVES = 8
_MOST_CONSTRAINTS = 12
_LONGEST_NAME = 32
_GREY = "0.4"
_LAYOUTS = {Solution: ((10, 6.8), (2, 2)), Study: ((6, 4.5), (1, 1)), Sweep: ((10, 3.8), (1, 2))}
_LITERAL = {"parse_math": False, "usetex": False}  # or a name with dollar signs would be read as mathematics


class MissingExtraError(SocpError, ImportError):
    """An optional dependency is not installed."""


def new_figure(size: tuple[float, float], managed: bool = True) -> Any:
    """A figure that pyplot knows of; or one that needs no display and can only be saved."""
    try:
        if managed:
            from matplotlib.pyplot import figure
        else:
            from matplotlib.figure import Figure as figure  # type: ignore[assignment]
    except ImportError as error:
        raise MissingExtraError(
            'Plots need matplotlib. Install the plot extra: in the folder of socpkit, run pip install ".[plot]".'
        ) from error
    return figure(figsize=size, layout="constrained")


def new_axes(kind: type, managed: bool = True) -> Any:
    size, grid = _LAYOUTS[kind]
    return new_figure(size, managed).subplots(*grid)


def plot_solution(solution: Solution, axes: Any = None) -> Any:
    axes = new_axes(Solution) if axes is None else axes
    for draw, ax in zip((_control, _states, _constraints, _history), _listed(axes, 4), strict=True):
        draw(ax, solution)
    return axes


def _control(ax: Any, solution: Solution) -> None:
    times, names, bounds = solution.times, solution.control_names, solution._controls
    if solution.control is not None:
        lines = _curves(ax, times, _held(solution.control), held=True)
        _label(ax, "Control", "time", lines, names)
    elif solution._fan is not None:
        lines = _fan(ax, times, _held(solution._fan.controls), held=True)
        _label(ax, "Policy along the paths: median, 50% and 90%", "time", lines, names)
    else:
        _blank(ax, "Policy", "No paths were kept")
        return
    low, high = ax.get_ylim()
    for bound in np.unique([bounds.lower[:_MOST_CURVES], bounds.upper[:_MOST_CURVES]]):
        if low - (high - low) / 4 <= bound <= high + (high - low) / 4:  # a far bound would flatten the curves
            ax.axhline(bound, color=_GREY, linestyle="--", linewidth=0.8, zorder=1)
            side = "top" if bound > (low + high) / 2 else "bottom"
            ax.text(0.01, bound, "bound", transform=ax.get_yaxis_transform(), va=side, color=_GREY, fontsize="small")


def _states(ax: Any, solution: Solution) -> None:
    if solution._fan is None:
        _blank(ax, "States", "No paths were kept")
        return
    lines = _fan(ax, solution.times, solution._fan.states, held=False)
    _label(ax, "States: median, 50% and 90% of paths", "time", lines, solution.state_names)


def _constraints(ax: Any, solution: Solution) -> None:
    """A gauge for each constraint, with a scale of its own, since their units differ."""
    bounds = solution._constraints
    if not len(bounds):
        _blank(ax, "Constraints", "No constraints")
        return
    ends = np.column_stack([bounds.lower, bounds.upper])
    size = np.abs(np.where(np.isfinite(ends), ends, 0)).max(axis=1)
    scale = np.maximum(np.where(size > 0, size, 1), np.abs(solution.constraint))
    shown = np.sort(np.argsort(solution.slack / scale, kind="stable")[:_MOST_CONSTRAINTS])
    for row, at in enumerate(shown):
        value = solution.constraint[at]
        nearer = ends[at, np.abs(ends[at] - value).argmin()]
        origin = nearer if np.isfinite(nearer) else value
        low, high, place = np.clip((np.r_[ends[at], value] - origin) / scale[at], -3, 3)
        ax.barh(row, high - low, 0.3, low, color="C0", alpha=0.2, linewidth=0)
        ax.vlines([low, high], row - 0.22, row + 0.22, color=_GREY)
        ax.plot(place, row, "o", color="C3" if solution.slack[at] < -1e-4 * scale[at] else "C0", zorder=3)
        text = f"at {value:.4g}, multiplier {solution.multiplier[at] + 0:.4g}"
        side = "right" if high - place > place - low else "left"
        offset = (7 if side == "left" else -7, 0)
        ax.annotate(text, (place, row), offset, textcoords="offset points", ha=side, va="center", fontsize="small")
    ax.set_yticks(range(len(shown)), [_text(bounds.names[at]) for at in shown], **_LITERAL)
    margin = max(0.6, (4 - len(shown)) / 2)
    ax.set(xlim=(-2.1, 2.1), ylim=(len(shown) - 1 + margin, -margin), xlabel="distance from the bound, relative")
    count = f" (the tightest {len(shown)} of {len(bounds)})" if len(shown) < len(bounds) else ""
    ax.set_title(f"Constraints in their allowed ranges{count}", loc="left", fontsize="medium")


def _history(ax: Any, solution: Solution) -> None:
    iterations = np.array([entry.iteration for entry in solution.history])
    costs, residuals = np.array([(entry.cost, entry.residual) for entry in solution.history]).reshape(-1, 2).T
    gap = np.abs(costs - solution.cost) / (abs(solution.cost) or 1)
    curves = {"residual": residuals, "relative gap to the last cost": gap}
    curves = {name: _loggable(values) for name, values in curves.items() if np.isfinite(_loggable(values)).any()}
    curves = curves or {"residual, which is zero throughout": np.full(len(iterations), np.finfo(float).eps)}
    marker = "o" if len(iterations) <= 40 else ""
    lines = [ax.semilogy(iterations, values, marker=marker, markersize=3.5)[0] for values in curves.values()]
    _label(ax, f"History: {solution.status}, at cost {solution.cost:.6g}", "iteration", lines, list(curves))
    ax.set_xlim(0.5, max(len(iterations), 1) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def plot_study(study: Study, ax: Any = None) -> Any:
    (ax,) = _listed(new_axes(Study) if ax is None else ax, 1)
    lines, names, thin = [], [], []
    drawn = {name: each for name, each in study._quantities().items() if (each.error > 0).any()}
    for name, each in drawn.items():
        lines += ax.loglog(study.steps, _loggable(each.error), marker="o")
        names.append(name if np.isnan(each.order) else f"{name}: order {each.order:.2f}")
        if len(each.names) > 1:
            parts = _loggable(each.component_error[:, :_MOST_CURVES])
            thin += ax.loglog(study.steps, parts, color=lines[-1].get_color(), linewidth=0.7, alpha=0.4)
    if thin:
        lines.append(thin[0])
        names.append("single components")
    if drawn:
        order, top = order_in_time(study.solutions[0]), max(each.error.max() for each in drawn.values())
        lines += ax.loglog(study.steps, 2 * top * (study.steps[0] / study.steps) ** order, "--", color=_GREY)
        names.append(f"slope of order {order}")
    _label(ax, "Convergence in the time step", "steps", lines, names)
    ax.set_ylabel("error")
    ax.set_xticks(study.steps, [*map(str, study.steps)])
    ax.set_xticks([], minor=True)
    return ax


def plot_sweep(sweep: Sweep, axes: Any = None) -> Any:
    axes = new_axes(Sweep) if axes is None else axes
    left, right = _listed(axes, 2)
    numeric = all(isinstance(x, numbers.Real) and not isinstance(x, bool) and math.isfinite(x) for x in sweep.values)
    places = np.array(sweep.values if numeric else range(len(sweep.values)), dtype=float)
    order = np.argsort(places)
    for ax, title, quantity, columns, names in (
        (left, "Optimal cost", "cost", sweep.costs[:, None], ["cost"]),
        (right, "Multipliers", "multiplier", sweep.multipliers, list(sweep.constraint_names)),
    ):
        if not names:
            _blank(ax, title, "No constraints")
            continue
        lines = ax.plot(places[order], columns[order, :_MOST_CURVES], marker="o", markersize=4)
        _label(ax, title, sweep.field, lines, names, legend=False)
        ax.set_ylabel(quantity)
        marks = {}
        for place, status in zip(places, sweep.statuses, strict=True):
            if status is not Status.CONVERGED:
                infeasible = status is Status.INFEASIBLE
                line = ax.axvline(place, color="C3" if infeasible else _GREY, linestyle=":")
                marks["infeasible" if infeasible else "not converged"] = line
        curves = dict(enumerate(lines)) if ax is right else {}
        _legend(ax, [*curves.values(), *marks.values()], [*(names[at] for at in curves), *marks])
        if not numeric:
            ax.set_xticks(places, [_text(value_text(value)) for value in sweep.values], **_LITERAL)
    return axes


def _text(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."


def _label(ax: Any, title: str, xlabel: str, lines: list[Any], names: Sequence[str], legend: bool = True) -> None:
    count = f" (the first {len(lines)} of {len(names)})" if len(lines) < len(names) else ""
    ax.set_title(title + count, loc="left", fontsize="medium")
    ax.set_xlabel(_text(xlabel), **_LITERAL)
    ax.grid(alpha=0.25)
    if len(lines) == 1:
        ax.set_ylabel(_text(names[0]), **_LITERAL)
    elif legend:
        _legend(ax, lines, names[: len(lines)])


def _legend(ax: Any, lines: list[Any], names: Sequence[str]) -> None:
    if not lines:
        return
    # Labels are set afterwards, since a legend drops any that starts with an underscore.
    legend = ax.legend(lines, ["name"] * len(lines), fontsize="small", ncols=1 + (len(lines) > 4), loc="best")
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set(text=_text(name), **_LITERAL)


def _curves(ax: Any, times: Array, values: Array, held: bool) -> list[Any]:
    """A line for each column. One that would hide an earlier one is dashed."""
    columns = values.T[:_MOST_CURVES]
    lines = ax.plot(times, columns.T, drawstyle="steps-post" if held else "default")
    for at, line in enumerate(lines):
        if (np.abs(columns[:at] - columns[at]).max(axis=1) <= 0.02 * np.abs(columns).max()).any():
            line.set_linestyle("--")
    return lines


def _fan(ax: Any, times: Array, quantiles: Array, held: bool) -> list[Any]:
    """Medians and bands from `quantiles` `(times, components, 5)`."""
    lines = _curves(ax, times, quantiles[..., 2], held)
    for line, (low, lower, _, upper, high) in zip(lines, quantiles.transpose(1, 2, 0), strict=False):
        style = {"color": line.get_color(), "linewidth": 0, "step": "post" if held else None}
        for band in ((low, high), (lower, upper)):
            ax.fill_between(times, *band, alpha=0.18 if quantiles.shape[1] < 3 else 0.1, **style)
    return lines


def _blank(ax: Any, title: str, note: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium")
    ax.text(0.5, 0.5, note, transform=ax.transAxes, ha="center", va="center", color=_GREY)
    ax.set(xticks=[], yticks=[])


def _held(values: Array) -> Array:
    """Repeat the last step's value, so that it is drawn up to the final time."""
    return np.concatenate([values, values[-1:]])


def _loggable(values: Array) -> Array:
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _listed(axes: Any, count: int) -> list[Any]:
    listed = list(np.ravel(np.array(axes, dtype=object)))
    if len(listed) != count or not all(hasattr(ax, "loglog") for ax in listed):
        raise OptionError(
            f"This plot needs {count} matplotlib axes, as from plt.subplots({count}), or None for new ones."
        )
    return listed
