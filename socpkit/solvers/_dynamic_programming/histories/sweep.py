"""Solve Bellman's equation backward along the histories, by the method of Longstaff and Schwartz.

With x on a grid, and z_t,i and w_t,i the regressed states and the shock of history i, each stage takes three steps:

    continuation  W_t = the regression on z_t,i of Q_t+1(x, i), plus that of Y_t+1(x, i) - Q_t+1(x, i)
    control       Q_t(x, i) = min over u of E[ terms + β W_t(x', z_t,i) ],  by the shock's fitted distribution
    outcome       Y_t(x, i) = terms + β Y_t+1(x', i),  under that u and the history's own shock

So a decision reads a history's future only through fits that all the histories share. The first part of W is a step of
value iteration, and has only one stage's noise. The second has all the later noise, and its mean is zero if the states
are Markov. The default estimator then shrinks it away, and otherwise keeps it, which corrects the first. Under a linear
estimator the sum is just the regression of Y.
"""

import attrs
import numpy as np

from socpkit._bellman.fitted_shocks import FittedShock
from socpkit._bellman.lookahead import LookaheadPlan
from socpkit._bellman.regressed import RegressedValues
from socpkit._bellman.table import Axis, RowShocks
from socpkit._core.types import Array
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.problems._histories import Histories
from socpkit.regressors import ConditionalExpectation, combine
from socpkit.solvers._dynamic_programming.histories.shocks import ShockRegression
from socpkit.solvers._dynamic_programming.monte_carlo.exogenous_paths import ExogenousPaths
from socpkit.solvers._dynamic_programming.monte_carlo.fits import StageRegression
from socpkit.solvers._dynamic_programming.monte_carlo.sweep import MonteCarloSweeper, PathValues
from socpkit.solvers._dynamic_programming.sweep import Map
from socpkit.solvers._dynamic_programming.uncontrolled import moved_by_shocks


class HistoryFits:
    """What all the sweeps along some `histories` share: their regressed states, and the fits that need no values."""

    def __init__(
        self, feasible: FeasibleSet, histories: Histories, regressed: tuple[int, ...], estimator: ConditionalExpectation
    ) -> None:
        self.histories = histories
        self.estimator = estimator
        self.paths = _regressed_paths(feasible, histories, regressed)
        self._feasible = feasible
        self._regressions: dict[int, StageRegression] = {}
        self._shocks: dict[int, list[FittedShock]] = {}

    def regression(self, index: int) -> StageRegression:
        """Return the estimator as it is prepared on the states of one time."""
        if index not in self._regressions:
            # A fit to so few paths is rough even just beyond them, so it covers no more than they do.
            regression = StageRegression(self._feasible, self.estimator, self.paths, index, box_margin=0.0)
            self._regressions[index] = regression
        return self._regressions[index]

    def shock(self, plan: LookaheadPlan, index: int) -> FittedShock | None:
        """Return the distribution of one stage's shock, or None if no choice of a control depends on it."""
        if not plan.columns:
            return None
        if plan.shock_level not in self._shocks:
            regression = ShockRegression(self._feasible, plan)
            by_stage = enumerate(self.histories.shocks.swapaxes(0, 1))
            fits = [regression.fit(stage, self.paths.values[stage].T, shocks) for stage, shocks in by_stage]
            self._shocks[plan.shock_level] = fits
        return self._shocks[plan.shock_level][index]


def _regressed_paths(feasible: FeasibleSet, histories: Histories, regressed: tuple[int, ...]) -> ExogenousPaths:
    """Follow the states that no control reaches along each history."""
    stages = feasible.stages
    starts = feasible.confined(0, histories.starts.T)
    values = [starts[list(regressed)]]
    states = starts
    for index in range(stages.count):
        moved = moved_by_shocks(feasible, index, regressed, states, histories.shocks[:, index].T)
        states = stages.limits.states.nearest(moved)
        values.append(states[list(regressed)])
    no_normals = np.zeros((stages.count, 1, len(histories)))
    return ExogenousPaths(regressed, starts, np.array(values), no_normals, len(histories))


class HistorySweeper(MonteCarloSweeper):
    """Sweeps along the histories of some `fits`, as often as the search for multipliers asks."""

    def __init__(
        self,
        sample: SampledProblem,
        plan: LookaheadPlan,
        fits: HistoryFits,
        free_axes: tuple[Axis, ...],
        is_hopeful: bool,
    ) -> None:
        super().__init__(sample, plan, fits.estimator, fits.paths, free_axes, is_hopeful)
        self._fits = fits

    def _regression(self, index: int) -> StageRegression:
        return self._fits.regression(index)

    def _targets(
        self, index: int, outcomes: PathValues, next_values: RegressedValues, final_weights: Array, map_runs: Map
    ) -> PathValues:
        """Return Y as it is. No mean of the next shock is known, so there is no control variate to take off."""
        return outcomes

    def _continuation(self, index: int, regression: StageRegression, targets: PathValues) -> RegressedValues:
        """Return W. The model's costs are no features here, since their coefficients would be mostly noise."""
        axes = self._axes(index + 1)
        surprises = targets.values[0] - targets.expected
        of_expected = regression.values(axes, targets.expected[None], targets.is_forbidden)
        of_surprises = regression.values(axes, surprises[None], targets.is_forbidden)
        function = combine((of_expected.functions[0], 1.0), (of_surprises.functions[0], 1.0))
        return attrs.evolve(of_expected, functions=(function,), region=None, shock=self._fits.shock(self._plan, index))

    def _values(self, index: int, regression: StageRegression, outcomes: PathValues) -> RegressedValues:
        """Return V, whose first output is fitted to the least Q, since that has no noise."""
        targets = np.concatenate([outcomes.expected[None], outcomes.values[1:]])
        return regression.values(self._axes(index), targets, outcomes.is_forbidden)

    def _carried_shocks(self, index: int, run: slice) -> RowShocks | None:
        if not self._plan.columns:
            return None
        return RowShocks(self._fits.histories.shocks[run, index].T[None], np.ones((1, 1)), moves_states=True)
