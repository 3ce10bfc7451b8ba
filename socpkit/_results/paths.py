"""`Simulation`: the paths that `simulate` and `backtest` return. There are n states and m controls."""

from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._results.frames import data_frame, unused_name
from socpkit._results.report import Cell, Report, Reported, counted
from socpkit._storage.tags import with_defaults

_SUMMARY_LEVELS = (0.05, 0.5, 0.95)


@with_defaults
@attrs.frozen(eq=False)
class Simulation(Reported):
    """Equally likely paths under a control, as `simulate` returns them. It prints as a short summary.

    Attributes
    ----------
    times : ndarray, shape (steps + 1,)
        The ends of the steps.
    states : ndarray, shape (steps + 1, paths, n)
        The n states of each path at those times.
    controls : ndarray, shape (steps, paths, m)
        The m controls that each path holds over each step. A path that has ended keeps its last state, and has the
        controls nearest to zero.
    step_costs : ndarray, shape (steps, paths)
        The cost of each step, discounted to time 0. It is zero once a path has ended.
    terminal_costs : ndarray, shape (paths,)
        The terminal cost, discounted to time 0. With the step costs it adds up to the path's whole cost.
    alive : ndarray of bool, shape (steps, paths)
        Whether the path had not yet ended when the step began.
    state_names, control_names : tuple of str
        The problem's names.
    labels : pandas.Index or ndarray of shape (paths,), or None
        If the paths follow `Scenarios`, the label of each one's history.
    """

    times: Array
    states: Array
    controls: Array
    step_costs: Array = attrs.field(default=None, kw_only=True, repr=False)
    terminal_costs: Array = attrs.field(default=None, kw_only=True, repr=False)
    alive: Array = attrs.field(default=None, kw_only=True, repr=False)
    state_names: tuple[str, ...] = attrs.field(default=(), kw_only=True, repr=False)
    control_names: tuple[str, ...] = attrs.field(default=(), kw_only=True, repr=False)
    labels: Any = attrs.field(default=None, kw_only=True, repr=False)

    def to_frame(self) -> Any:
        """Return the paths as a tidy data frame, with a row for each path and time. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            The columns are `path`, `t`, each state, each control, `cost` and `alive`. Under `Scenarios` the first is
            `history`, and holds the labels. At the final time the controls are NaN and the cost is the terminal one, so
            that a path's costs add up to its total. If a state or a control has one of those names, ours gains a
            trailing underscore.
        """
        times, paths, _ = self.states.shape
        state_names, control_names = self._names
        taken = (*state_names, *control_names)
        controls = np.pad(self.controls, ((0, 1), (0, 0), (0, 0)), constant_values=np.nan)
        labels = np.arange(paths) if self.labels is None else self.labels

        columns = [
            (unused_name("path" if self.labels is None else "history", taken), labels.repeat(times)),
            (unused_name("t", taken), np.tile(self.times, paths)),
            *zip(state_names, self.states.T.reshape(len(state_names), -1), strict=True),
            *zip(control_names, controls.T.reshape(len(control_names), -1), strict=True),
        ]
        if self.step_costs is not None:  # A simulation that a program built from three arrays has neither.
            columns.append(("cost", np.vstack([self.step_costs, self.terminal_costs]).T.ravel()))
            columns.append(("alive", np.vstack([self.alive, self.alive[-1]]).T.ravel()))
        return data_frame(columns)

    @property
    def _names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of the states and of the controls, or else their indices."""
        states = self.state_names or tuple(f"y[{index}]" for index in range(self.states.shape[2]))
        return states, self.control_names or tuple(f"u[{index}]" for index in range(self.controls.shape[2]))

    def _report(self) -> Report:
        steps, paths, _ = self.controls.shape
        state_names, control_names = self._names
        taken_controls = self.controls if self.alive is None else self.controls[self.alive]
        summaries = [(f"{name}, at the end", self.states[-1, :, index]) for index, name in enumerate(state_names)]
        summaries += [(f"{name}, at any step", taken_controls[..., index]) for index, name in enumerate(control_names)]
        if self.step_costs is not None:
            summaries.append(("cost, in all", self.step_costs.sum(axis=0) + self.terminal_costs))
        rows: list[tuple[Cell, ...]] = [
            (name, values.mean(), *np.quantile(values, _SUMMARY_LEVELS)) for name, values in summaries
        ]
        noun = "path" if self.labels is None else "history"
        opening = [f"{counted(paths, noun)} of {counted(steps, 'step')}, until t = {self.times[-1]:g}"]
        return Report(opening, ("", "mean", "5%", "median", "95%"), rows)
