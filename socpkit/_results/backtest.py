"""`backtest`: replay a policy on whole histories of the shock, and keep what each one cost.

There are k constraints on totals.
"""

from typing import Any

import attrs
import numpy as np

from socpkit._controls.given import UserRule
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import quantiles_of
from socpkit._results import plots
from socpkit._results.endless import RequestedRun
from socpkit._results.frames import data_frame
from socpkit._results.fresh_sample import SimulationArguments, fresh_sample
from socpkit._results.history_errors import serial_factor, tally_of_outputs
from socpkit._results.paths import Simulation
from socpkit._results.report import Cell, Report, Reported, counted, error_text
from socpkit._results.simulation import as_evaluation, checked_replay, fitted_histories, simulation_of
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model
from socpkit.problems._scenario_input import label_text
from socpkit.problems._scenarios import Scenarios
from socpkit.problems._settings import Bounds

_MOVED_SHARE = 1e-9  # of the largest control: a smaller change of one is rounding
_LAYOUT = plots.FigureLayout(size=(10, 6.8), grid=(2, 2))


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Backtest(Reported):
    """What a policy would have cost on each of some histories, as `backtest` returns it. It prints as a short report.

    Attributes
    ----------
    costs : ndarray, shape (histories,)
        The total cost of each history, discounted to its start.
    cost, cost_error : float
        The problem's measure of those, which by default is their mean, and its standard error if the histories are
        independent. The report says if they are not. With one history the error is infinite.
    constraints : ndarray, shape (histories, k)
        The total of each constraint on each history.
    constraint, constraint_error : ndarray, shape (k,)
        The problem's measure of each constraint, and its standard error.
    simulation : Simulation
        The states, the controls and the `step_costs` of each history.
    fitted : ndarray of bool, shape (histories,)
        Whether the policy is a solution that was fitted to that history, so that its cost there flatters it.
    covered : ndarray of bool, shape (stages, histories)
        `Solution.covers` at each decision. It is true for a rule of your own, a schedule, and a path that has ended.
    moved : ndarray of bool, shape (stages, histories)
        Where a rule of your own asked for a control that the bounds or the hard limits did not allow.
    """

    costs: Array
    cost: float
    cost_error: float
    constraints: Array
    constraint: Array
    constraint_error: Array
    simulation: Simulation
    fitted: Array
    covered: Array
    moved: Array
    _constraint_bounds: Bounds
    _controls: Bounds

    @property
    def labels(self) -> Any:
        """The label of each history, as in its `Scenarios`."""
        return self.simulation.labels

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """The names of the k constraints."""
        return self._constraint_bounds.names

    def to_frame(self) -> Any:
        """Return a data frame with a row for each history, under its label. This needs pandas.

        For a row for each stage of each history, with its cash flow, use `simulation.to_frame()`.

        Returns
        -------
        pandas.DataFrame
            The history's `cost`, and a column for each constraint.
        """
        constraints = zip(self.constraint_names, self.constraints.T, strict=True)
        return data_frame([("cost", self.costs), *constraints], index=self.labels)

    def plot(self, axes: Any = None) -> Any:
        """Draw the running total of the cost, its spread, and the controls and states. This needs the `plot` extra.

        If any history ends early, the share of those that go on takes the place of the controls.

        Parameters
        ----------
        axes : array_like of matplotlib axes, optional
            Four axes. By default they are those of a new figure.

        Returns
        -------
        array_like of matplotlib axes
            The given axes, or new ones with shape `(2, 2)`. The figure is not shown.
        """
        axes, panels = _LAYOUT.panels(axes)
        run = self.simulation
        plots.running_total(panels[0], self.labels, self.costs, self.fitted)
        plots.spread_of_costs(panels[1], self.costs)
        alive = np.vstack([run.alive, run.alive[-1]])
        plots.states(panels[3], run.times, run.state_names, _quantiles_while_alive(run.states, alive))
        if run.alive.all():
            plots.control(panels[2], run.times, self._controls, None, quantiles_of(run.controls))
        else:
            plots.share_alive(panels[2], run.times, alive.mean(axis=1))
        return axes

    def __repr__(self) -> str:
        return (
            f"<Backtest on {counted(len(self.costs), 'history')}: cost={self.cost:.6g} ± {error_text(self.cost_error)}>"
        )

    def _report(self) -> Report:
        stages, histories = self.covered.shape
        first, last = (label_text(self.labels[index]) for index in (0, -1))
        opening = [
            f"Back-test on {counted(histories, 'history')} of {counted(stages, 'stage')}, from {first} to {last}"
        ]
        rows: list[tuple[Cell, ...]] = [
            ("cost", self.cost, error_text(self.cost_error), self.costs.min(), self.costs.max(), "")
        ]
        for index, name in enumerate(self.constraint_names):
            totals = self.constraints[:, index]
            error = error_text(self.constraint_error[index])
            bound = self._constraint_bounds.text(index)
            rows.append((name, self.constraint[index], error, totals.min(), totals.max(), bound))
        header = ("", "value", "standard error", "least", "greatest", "bound" if self.constraint_names else "")
        return Report(opening, header, rows, self._closing_lines())

    def _closing_lines(self) -> list[str]:
        worst = label_text(self.labels[self.costs.argmax()])
        lines = [f"The histories cost {self.costs.sum():.6g} in all, and the dearest is {worst}."]
        if self.fitted.any():
            lines.append(f"The policy was fitted to {np.count_nonzero(self.fitted):,} of them, which flatters it.")
        factor = serial_factor(self.costs)
        if factor > 1:
            lines.append(f"Neighbours have correlated costs, so the true error is about {factor:.1f} times as large.")
        if self.moved.any():
            lines.append(
                f"The limits changed {np.count_nonzero(self.moved):,} of the rule's "
                f"{np.count_nonzero(self.simulation.alive):,} decisions. Backtest.moved marks them."
            )
        if not self.covered.all():
            lines.append(
                f"The policy was not fitted near the states of {np.count_nonzero(~self.covered):,} of its "
                f"{np.count_nonzero(self.simulation.alive):,} decisions. Backtest.covered marks them."
            )
        return lines


def backtest(problem: Any, policy: Any, scenarios: Any, *, engine: str = "auto") -> Backtest:
    """Replay a policy on each of some histories, once and in order.

    At each stage the policy sees only the time and the state. Its control is moved to the nearest one that the bounds
    and the hard limits allow, and then the history's shock takes the place of the problem's own.

    Parameters
    ----------
    problem : DiscreteTimeProblem, type or str
        The problem, its class, or its registered name. Its own `shock` may be a distribution, or other scenarios. If it
        has no end, each history runs for as long as it lasts. For a `Problem`, the shocks are Brownian increments.
    policy : Solution or callable
        A solution, or a function `(t, y)` from states `(rows, n)` to controls `(rows, m)`.
    scenarios : Scenarios, DataFrame or array_like
        The histories, or what `Scenarios` takes. A state that they give no start begins at the problem's
        `initial_state`, or if that is random at a draw from it, with a fixed seed.
    engine : {"auto", "compiled", "numpy"}, default "auto"
        What runs the paths. "auto" compiles the problem if it can.

    Returns
    -------
    Backtest
        The `costs` `(histories,)`, their mean `cost` with its `cost_error`, and each history's paths.

    Raises
    ------
    ProblemError
        If the scenarios do not have the problem's stages, columns or states.
    OptionError
        If the policy does not fit the problem.
    NumericalError
        If a path is not finite. The message names the method, the time and the state.

    See Also
    --------
    evaluate : The cost under the problem's own noise.

    Examples
    --------
    This rule sells the one unit in store as soon as the price reaches 50.

    >>> import numpy as np
    >>> import socpkit
    >>> days = socpkit.Scenarios([[30, 55, 80], [35, 45, 70]]).seen_as("price")
    >>> class Sale(socpkit.DiscreteTimeProblem):
    ...     horizon = 3
    ...     state_names = ("stock", "price")
    ...     initial_state = (1.0, 0.0)
    ...     state_space = (socpkit.Interval(0, 1), None)
    ...     shock = days
    ...     def transition(self, t, y, u, shock):
    ...         return np.column_stack([y[:, 0] - u[:, 0], shock[:, 0]])
    ...     def stage_cost(self, t, y, u, shock):
    ...         return -y[:, 1] * u[:, 0]
    >>> result = socpkit.backtest(Sale(), lambda t, y: y[:, 1] >= 50, days)
    >>> result.costs.round(6).tolist()
    [-55.0, -70.0]
    """
    if not isinstance(scenarios, Scenarios):
        scenarios = Scenarios(scenarios)
    with reproducible():
        arguments = SimulationArguments(noise=scenarios.shocks.swapaxes(0, 1), scenarios=scenarios, engine=engine)
        sample, (rule,) = fresh_sample(problem, [policy], arguments, keep_paths=True)
        model = sample.model
        plan = RequestedRun.of(sample, None, arguments.noise) if model.settings.endless else None
        replay = checked_replay(sample, rule, plan)
        evaluation = as_evaluation(sample, tally_of_outputs(sample, replay.outputs))
        simulation = simulation_of(sample, replay)
        moved = _moved_decisions(policy, simulation, model)

    histories = sample.discretisation.histories
    assert histories is not None
    return Backtest(
        costs=replay.outputs[0],
        cost=evaluation.cost,
        cost_error=evaluation.cost_error,
        constraints=replay.outputs[1 : 1 + model.k].T,
        constraint=evaluation.constraint,
        constraint_error=evaluation.constraint_error,
        simulation=simulation,
        fitted=fitted_histories(policy, histories),
        moved=moved,
        covered=_covered_decisions(policy, simulation),
        constraint_bounds=model.constraints,
        controls=model.controls,
    )


def _quantiles_while_alive(values: Array, alive: Array) -> Array:
    """Return the quantiles for a fan chart of the paths that go on, or of all of them once none does."""
    by_time = [
        quantiles_of(each[None, rows] if rows.any() else each[None]) for each, rows in zip(values, alive, strict=True)
    ]
    return np.concatenate(by_time)


def _covered_decisions(policy: Any, run: Simulation) -> Array:
    covered = np.ones(run.alive.shape, dtype=bool)
    if isinstance(policy, Solution) and policy.feedback:
        for index, alive in enumerate(run.alive):
            covered[index, alive] = policy.covers(run.times[index], run.states[index, alive])
    return covered


def _moved_decisions(policy: Any, run: Simulation, model: Model) -> Array:
    """Ask a user's rule again at the states that it met, and return where the control that was taken differs."""
    moved = np.zeros(run.alive.shape, dtype=bool)
    if isinstance(policy, Solution):
        return moved
    free = np.full(model.m, np.inf)
    unclipped = UserRule(policy, Bounds(model.controls.names, -free, free), model.settings.discrete_time)
    tolerance = _MOVED_SHARE * np.abs(run.controls).max(axis=(0, 1))
    for index in np.flatnonzero(run.alive.any(axis=1)):
        alive = run.alive[index]
        wanted = unclipped(float(run.times[index]), run.states[index, alive])
        moved[index, alive] = (np.abs(wanted - run.controls[index, alive]) > tolerance).any(axis=1)
    return moved
