"""The panels of our pictures, each drawn from plain data. matplotlib is imported only to make a figure."""

from socpkit._results.plots.layout import Layout, MissingExtraError
from socpkit._results.plots.over_time import control, states
from socpkit._results.plots.panels import constraints, convergence, history, trade_off
from socpkit._results.plots.risk import extra_panels

__all__ = [
    "Layout",
    "MissingExtraError",
    "constraints",
    "control",
    "convergence",
    "extra_panels",
    "history",
    "states",
    "trade_off",
]
