"""The panels of the pictures that `Solution`, `Study` and `Sweep` draw.

Each function here draws one panel from plain arrays, on matplotlib axes that it is given. matplotlib is optional, so
only `layout` imports it, and only to make a new figure.

`over_time` draws the controls and the states, with the help of `grouping`, `strips` and `fields`. `risk` draws path
constraints and tails, and `panels` draws the rest. `labels` writes the text that they all share.
"""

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
