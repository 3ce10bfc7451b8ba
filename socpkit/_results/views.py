"""Draw a solution's policy, value or marginal value as a curve over one variable, or as a map over two.

A *variable* is a state or the time. This module reads the user's arguments and computes the numbers, and
`plots/maps.py` draws them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._results import plots
from socpkit._results.coverage import median_states, shown_values
from socpkit._results.tabulation import controls_or_nan, index_of, states_on_grid, values_by_state

_TIME = -1  # stands for the time among the indices of the states
_CURVE_POINTS = 201
_MAP_POINTS = 61  # along each side
_MOST_TIMES = 200
_MOST_PANELS = 6
_MOST_LISTED_STATES = 3  # of those that are held, in a title
_PANEL_SIZE = (6.0, 4.3)  # in inches


class PlotArguments(NamedTuple):
    """What the three plotting methods of `Solution` share, unchecked."""

    t: Any
    x: Any
    y: Any
    at: Any
    axes: Any


def draw_policy(solution: Any, arguments: PlotArguments, control: Any) -> Any:
    """Draw one control, or by default the first few."""
    names = solution.control_names
    if control is None:
        shown = list(range(min(len(names), _MOST_PANELS)))
    else:
        shown = [index_of(control, names, "control", kind="control")]

    def controls(t: float, states: Array) -> Array:
        return controls_or_nan(solution, t, states)[:, shown]

    return _StatePlot(solution, arguments).draw("Policy", [names[index] for index in shown], controls)


def draw_value(solution: Any, arguments: PlotArguments) -> Any:
    """Draw the expected cost that is still to come."""
    return _StatePlot(solution, arguments).draw("Value", ["cost to come"], lambda t, y: solution.value(t, y)[:, None])


def draw_marginal_value(solution: Any, arguments: PlotArguments, state: Any) -> Any:
    """Draw the marginal value of one state, which by default is the first one on an axis."""
    plot = _StatePlot(solution, arguments)
    if state is None:
        state = next((variable for variable in plot.variables if variable != _TIME), 0)
    index = index_of(state, solution.state_names, "state")
    label = f"marginal value of {solution.state_names[index]}"
    return plot.draw("Marginal value", [label], lambda t, y: solution.marginal_value(t, y)[:, [index]])


class _StatePlot:
    """The one or two `variables` on the axes of a picture, and what all the others are held at."""

    def __init__(self, solution: Any, arguments: PlotArguments) -> None:
        self._solution = solution
        self._axes = arguments.axes
        self._given = values_by_state({} if arguments.at is None else arguments.at, solution.state_names, "at")
        self.variables = self._read_variables(arguments.x, arguments.y)
        if _TIME in self.variables and arguments.t is not None:
            raise OptionError("The time is on an axis, so leave t out.")
        self._t = 0.0 if arguments.t is None else arguments.t
        for state, values in self._given.items():
            if len(values) > 1 and state not in self.variables:
                name = solution.state_names[state]
                raise OptionError(f"at gives {name!r} several values, but it is on no axis. Give it one number.")

    def _read_variables(self, x: Any, y: Any) -> list[int]:
        """Return the variables on the axes. By default they are the first states that `at` does not hold still."""
        names = self._solution.state_names
        free = [state for state in range(len(names)) if len(self._given.get(state, ())) != 1] or [0]
        if x is None and y is None:
            return free[:2]
        chosen = [
            _TIME if name == "t" and name not in names else index_of(name, names, argument)
            for argument, name in (("x", x), ("y", y))
            if name is not None
        ]
        if x is None:
            chosen.insert(0, next((state for state in free if state not in chosen), _TIME))
        if len(set(chosen)) < len(chosen):
            raise OptionError(f"x and y are both {y!r}. Name two different ones, or leave y out for a curve.")
        return chosen

    def _values_of(self, variable: int) -> Array:
        if variable == _TIME:
            times = self._solution.times[:-1]
            return np.asarray(times[:: math.ceil(len(times) / _MOST_TIMES)])
        if len(self._given.get(variable, ())) > 1:
            return np.unique(self._given[variable])
        return shown_values(self._solution, variable, _CURVE_POINTS if len(self.variables) == 1 else _MAP_POINTS)

    def draw(self, heading: str, labels: Sequence[str], function: Callable[[float, Array], Array]) -> Any:
        """Draw a panel for each column of `function(t, states)`, and return the axes."""
        solution = self._solution
        ticks = {variable: self._values_of(variable) for variable in self.variables}
        on_axes = {state: values for state, values in ticks.items() if state != _TIME}
        by_state = {state: values for state, values in self._given.items() if state not in ticks} | on_axes
        results = []
        covered = []
        for t in ticks[_TIME].tolist() if _TIME in ticks else [self._t]:
            states = states_on_grid(solution, t, by_state)
            results.append(function(t, states))
            covered.append(solution.covers(t, states))

        shape = [len(values) for values in ticks.values()]

        def on_grid(rows: Array) -> Array:
            """Give values that run over the times and then the states one axis for each variable, in their order."""
            if self.variables[-1] == _TIME:
                by_time = rows.reshape(len(results), -1)
                return by_time.T.reshape(shape)
            return rows.reshape(shape)

        columns = min(len(labels), 2)
        rows = math.ceil(len(labels) / columns)
        size = (_PANEL_SIZE[0] * columns, _PANEL_SIZE[1] * rows)
        layout = plots.FigureLayout(size, (1, len(labels)))
        axes, panels = layout.panels(self._axes_or_new(size, rows, len(labels)))
        names = ["time" if variable == _TIME else solution.state_names[variable] for variable in self.variables]
        for panel, label, values in zip(panels, labels, np.vstack(results).T, strict=True):
            surface = plots.Surface(names, list(ticks.values()), label, on_grid(values), on_grid(np.hstack(covered)))
            plots.curve_or_map(panel, self._title(heading), surface)
        return axes

    def _axes_or_new(self, size: tuple[float, float], rows: int, panels: int) -> Any:
        if self._axes is not None:
            return self._axes
        axes = plots.FigureLayout(size, (rows, min(panels, 2))).new_axes()
        if panels == 1:
            return axes
        for spare in axes.ravel()[panels:]:
            spare.remove()
        return axes.ravel()[:panels]

    def _title(self, heading: str) -> str:
        """Return the heading with the time, and with the values of the states that are held."""
        solution = self._solution
        policy = solution._endless_policy
        if _TIME not in self.variables and not (policy is not None and policy.stationary):
            heading += f" at t = {float(self._t):g}"
        held = [state for state in range(len(solution.state_names)) if state not in self.variables]
        texts = []
        for state in sorted(held, key=lambda state: state not in self._given)[:_MOST_LISTED_STATES]:
            name = solution.state_names[state]
            if state in self._given:
                texts.append(f"{name} = {self._given[state][0]:.4g}")
            elif _TIME in self.variables:
                texts.append(f"{name} at its median")
            else:
                texts.append(f"{name} = {median_states(solution, self._t)[state]:.4g}")
        if len(held) > _MOST_LISTED_STATES:
            texts.append("...")
        return f"{heading}, with {', '.join(texts)}" if texts else heading
