"""The panels of the pictures that `Solution`, `Backtest`, `Study` and `Sweep` draw.

Each function here draws one panel from plain arrays, on matplotlib axes that it is given. matplotlib is optional, so
it is imported only to make a new figure or to label dates.

`over_time` draws the controls and the states, with the help of `grouping`, `strips` and `fields`. `risk` draws path
constraints and tails. `maps` draws a policy or a value over the states, `histories` draws the costs of a back-test, and
`panels` draws the rest. `labels` writes the text that they all share.
"""

from socpkit._results.plots.histories import running_total, share_alive, spread_of_costs
from socpkit._results.plots.layout import FigureLayout
from socpkit._results.plots.maps import Surface, curve_or_map
from socpkit._results.plots.over_time import control, states
from socpkit._results.plots.panels import constraints, convergence, history, trade_off
from socpkit._results.plots.risk import risk_panels

__all__ = [
    "FigureLayout",
    "Surface",
    "constraints",
    "control",
    "convergence",
    "curve_or_map",
    "history",
    "risk_panels",
    "running_total",
    "share_alive",
    "spread_of_costs",
    "states",
    "trade_off",
]
