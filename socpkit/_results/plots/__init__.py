"""The panels of our pictures, each drawn from plain data. matplotlib is imported only to make a figure."""

from socpkit._results.plots.layout import FigureLayout, MissingExtraError
from socpkit._results.plots.over_time import control, states
from socpkit._results.plots.panels import constraints, convergence, history, trade_off
from socpkit._results.plots.risk import risk_panels

__all__ = [
    "FigureLayout",
    "MissingExtraError",
    "constraints",
    "control",
    "convergence",
    "history",
    "risk_panels",
    "states",
    "trade_off",
]
