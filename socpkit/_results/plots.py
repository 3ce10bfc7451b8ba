"""The panels of our pictures, each drawn from plain data. matplotlib is imported only to make a figure."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.errors import OptionError, SocpError
from socpkit._core.types import Array
from socpkit._results.report import value_text
from socpkit.problems._settings import Bounds

_MOST_CURVES = 8
_MOST_CONSTRAINTS = 12
_LONGEST_NAME = 32
_GREY = "0.4"
_LITERAL = {"parse_math": False, "usetex": False}  # or a name with dollar signs would be read as mathematics


class MissingExtraError(SocpError, ImportError):
    """An optional dependency is not installed."""


class Layout(NamedTuple):
    size: tuple[float, float]
    grid: tuple[int, int]

    def new_axes(self, managed: bool = True) -> Any:
        """In a figure that pyplot knows of; or in one that needs no display and can only be saved."""
        try:
            if managed:
                from matplotlib.pyplot import figure
            else:
                from matplotlib.figure import Figure as figure  # type: ignore[assignment]
        except ImportError as error:
            raise MissingExtraError(
                'Plots need matplotlib. Install the plot extra: in the folder of socpkit, run pip install ".[plot]".'
            ) from error
        return figure(figsize=self.size, layout="constrained").subplots(*self.grid)

    def panels(self, axes: Any) -> tuple[Any, list[Any]]:
        """The caller's axes or new ones, both as they are and in a list."""
        axes, count = self.new_axes() if axes is None else axes, math.prod(self.grid)
        listed = list(np.ravel(np.array(axes, dtype=object)))
        if len(listed) != count or not all(hasattr(ax, "loglog") for ax in listed):
            raise OptionError(
                f"This plot needs {count} matplotlib axes, as from plt.subplots({count}), or None for new ones."
            )
        return axes, listed


def control(ax: Any, times: Array, bounds: Bounds, schedule: Array | None, quantiles: Array | None) -> None:
    if schedule is not None:
        _label(ax, "Control", "time", _curves(ax, times, _held(schedule), held=True), bounds.names)
    elif quantiles is not None:
        lines = _fan(ax, times, _held(quantiles), held=True)
        _label(ax, "Policy along the paths: median, 50% and 90%", "time", lines, bounds.names)
    else:
        _blank(ax, "Policy", "No paths were kept")
        return
    low, high = ax.get_ylim()
    for bound in np.unique([bounds.lower[:_MOST_CURVES], bounds.upper[:_MOST_CURVES]]):
        if low - (high - low) / 4 <= bound <= high + (high - low) / 4:  # a far bound would flatten the curves
            ax.axhline(bound, color=_GREY, linestyle="--", linewidth=0.8, zorder=1)
            side = "top" if bound > (low + high) / 2 else "bottom"
            ax.text(0.01, bound, "bound", transform=ax.get_yaxis_transform(), va=side, color=_GREY, fontsize="small")


def states(ax: Any, times: Array, names: Sequence[str], quantiles: Array | None) -> None:
    if quantiles is None:
        _blank(ax, "States", "No paths were kept")
    else:
        _label(ax, "States: median, 50% and 90% of paths", "time", _fan(ax, times, quantiles, held=False), names)


def constraints(ax: Any, bounds: Bounds, values: Array, slack: Array, multiplier: Array) -> None:
    """A gauge for each constraint, with a scale of its own, since their units differ."""
    if not len(bounds):
        _blank(ax, "Constraints", "No constraints")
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
        ax.vlines([low, high], row - 0.22, row + 0.22, color=_GREY)
        ax.plot(place, row, "o", color="C3" if slack[at] < -1e-4 * scale[at] else "C0", zorder=3)
        text = f"at {value:.4g}, multiplier {multiplier[at] + 0:.4g}"
        side = "right" if high - place > place - low else "left"
        offset = (7 if side == "left" else -7, 0)
        ax.annotate(text, (place, row), offset, textcoords="offset points", ha=side, va="center", fontsize="small")
    ax.set_yticks(range(len(shown)), [_text(bounds.names[at]) for at in shown], **_LITERAL)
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
    _label(ax, f"History: {status}, at cost {cost:.6g}", "iteration", lines, list(curves))
    ax.set_xlim(0.5, max(len(iterations), 1) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def convergence(ax: Any, steps: Array, errors: Mapping[str, Array], order: int) -> None:
    """`errors` has the components `(steps, c)` of each curve, by its label. `order` is the slope to compare with."""
    lines, thin = [], []
    norms = {label: np.linalg.norm(parts, axis=1) for label, parts in errors.items() if (parts > 0).any()}
    for label, norm in norms.items():
        lines += ax.loglog(steps, _loggable(norm), marker="o")
        if errors[label].shape[1] > 1:
            parts = _loggable(errors[label][:, :_MOST_CURVES])
            thin += ax.loglog(steps, parts, color=lines[-1].get_color(), linewidth=0.7, alpha=0.4)
    lines, names = lines + thin[:1], [*norms, *["single components"] * bool(thin)]
    if norms:
        lines += ax.loglog(steps, 2 * np.max([*norms.values()]) * (steps[0] / steps) ** order, "--", color=_GREY)
        names.append(f"slope of order {order}")
    _label(ax, "Convergence in the time step", "steps", lines, names)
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
            _blank(ax, title, "No constraints")
            continue
        lines = ax.plot(places[order], columns[order, :_MOST_CURVES], marker="o", markersize=4)
        _label(ax, title, field, lines, labels, legend=False)
        ax.set_ylabel(quantity)
        marks = {}
        for place, status in zip(places, statuses, strict=True):
            if status != "converged":
                label, colour = ("infeasible", "C3") if status == "infeasible" else ("not converged", _GREY)
                marks[label] = ax.axvline(place, color=colour, linestyle=":")
        curves = lines if ax is right else []
        _legend(ax, [*curves, *marks.values()], [*labels[: len(curves)], *marks])
        if not numeric:
            ax.set_xticks(places, [_text(value_text(value)) for value in values], **_LITERAL)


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
