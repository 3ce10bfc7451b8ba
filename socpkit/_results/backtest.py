"""`backtest`: replay a policy on whole histories of the shock, and keep what each one cost.

There are k constraints on totals.
"""

from typing import Any

import attrs
import numpy as np

from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import quantiles_of
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.sampled.tally import Tally, tally_of_block
from socpkit._results import plots
from socpkit._results.endless import RequestedRun
from socpkit._results.frames import data_frame
from socpkit._results.fresh_sample import SimulationArguments, fresh_sample
from socpkit._results.paths import Simulation
from socpkit._results.report import Cell, Report, Reported, counted, error_text
from socpkit._results.simulation import as_evaluation, checked_replay, fitted_histories, simulation_of
from socpkit._results.solution import Solution
from socpkit.problems._scenario_input import label_text
from socpkit.problems._scenarios import Scenarios
from socpkit.problems._settings import Bounds

_CORRELATION_ERRORS = 3  # A smaller correlation between neighbouring histories is put down to chance.
_MOST_CORRELATION = 0.95  # Beyond this, its estimate says little of how many histories are independent.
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
        plots.control(panels[2], run.times, self._controls, None, quantiles_of(run.controls))
        plots.states(panels[3], run.times, run.state_names, quantiles_of(run.states))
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
        `initial_state`, or if that is random at a draw from it, which is the same in every back-test.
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
        covered=_covered_decisions(policy, simulation),
        constraint_bounds=model.constraints,
        controls=model.controls,
    )


def tally_of_outputs(sample: SampledProblem, outputs: Array) -> Tally:
    """Return the tally of the problem's measures, from the `outputs` `(1 + k + rows, histories)` of a replay."""
    return tally_of_block(sample, sample.outcomes_of(outputs, None).contributions(exact=True), None)


def serial_factor(costs: Array) -> float:
    """Return how many times larger the error of a mean is, since each of the `costs` resembles the one before.

    It is that of an autoregression of order 1, and it is 1 unless the correlation is clear.
    """
    deviations = costs - costs.mean()
    if not np.ptp(costs) > np.sqrt(np.finfo(float).eps) * np.abs(costs).max():
        return 1.0
    correlation = min(deviations[1:] @ deviations[:-1] / (deviations @ deviations), _MOST_CORRELATION)
    if correlation < _CORRELATION_ERRORS / np.sqrt(len(costs)):
        return 1.0
    return float(np.sqrt((1 + correlation) / (1 - correlation)))


def _covered_decisions(policy: Any, run: Simulation) -> Array:
    covered = np.ones(run.alive.shape, dtype=bool)
    if isinstance(policy, Solution) and policy.feedback:
        for index, alive in enumerate(run.alive):
            covered[index, alive] = policy.covers(run.times[index], run.states[index, alive])
    return covered
