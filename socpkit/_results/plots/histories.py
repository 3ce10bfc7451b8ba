"""The panels of a back-test that show the cost of each history, and when it ended."""

from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots.labels import GREY, add_legend, set_title

_MOST_BINS = 40
_MOST_MARKED_HISTORIES = 30  # So few each get a marker.
_DATE_TICKS = 6
_COST_TICKS = 5  # More would overlap if the costs have many digits.


def running_total(ax: Any, labels: Any, costs: Array, fitted: Array) -> None:
    """Draw the sum of the `costs` so far, against their dates if the `labels` are rising dates."""
    dates = _as_dates(labels)
    places = np.arange(1, len(costs) + 1) if dates is None else dates
    totals = costs.cumsum()
    ax.plot(places, totals, marker="o" if len(costs) <= _MOST_MARKED_HISTORIES else None)
    ax.axhline(0, color=GREY, linewidth=0.8)
    if fitted.any():
        style = {"color": GREY, "alpha": 0.15, "linewidth": 0, "transform": ax.get_xaxis_transform()}
        add_legend(ax, [ax.fill_between(places, 0, 1, where=fitted, **style)], ["the policy was fitted to these"])
    if dates is None:
        ax.set_xlabel("histories")
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        from matplotlib import dates as date_ticks  # It is installed, since there are axes.

        locator = date_ticks.AutoDateLocator(minticks=_DATE_TICKS // 2, maxticks=_DATE_TICKS + 2)
        ax.xaxis.set(major_locator=locator, major_formatter=date_ticks.ConciseDateFormatter(locator))
    set_title(ax, "Running total")
    ax.set_ylabel("cost")
    ax.grid(alpha=0.25)


def _as_dates(labels: Any) -> Array | None:
    dates = np.asarray(labels.tz_localize(None) if getattr(labels, "tz", None) else labels)
    return dates if dates.dtype.kind == "M" and len(dates) > 1 and (dates[1:] > dates[:-1]).all() else None


def spread_of_costs(ax: Any, costs: Array) -> None:
    """Draw a histogram of the costs, and their mean."""
    is_constant = np.ptp(costs) <= np.sqrt(np.finfo(float).eps) * np.abs(costs).max()
    bins = min(int(2 * np.sqrt(len(costs))), _MOST_BINS)
    half_width = abs(costs[0]) / 2 or 1.0
    ax.hist(costs, bins, range=(costs[0] - half_width, costs[0] + half_width) if is_constant else None, alpha=0.7)
    mean = ax.axvline(costs.mean(), color="black", linewidth=1)
    add_legend(ax, [mean], [f"mean {costs.mean():.4g}"])
    set_title(ax, "Cost of each history")
    ax.set(xlabel="cost", ylabel="histories")
    ax.xaxis.get_major_locator().set_params(nbins=_COST_TICKS)
    ax.yaxis.get_major_locator().set_params(integer=True)


def share_alive(ax: Any, times: Array, shares: Array) -> None:
    """Draw the share of the histories that have not ended, at each of the `times`."""
    ax.plot(times, 100 * shares, drawstyle="steps-post")
    set_title(ax, "Histories that have not ended")
    ax.set(xlabel="time", ylabel="%", ylim=(0, 105))
    ax.grid(alpha=0.25)
