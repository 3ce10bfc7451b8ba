"""The roles of the states along histories, and the nodes and the sweeps of each resolution.

Every state that no control reaches is regressed on, even if it shares a shock with one that a control does reach. The
histories cannot be added to, so only the grid, the search and the rule over the shock are refined.
"""

import functools

import attrs
import numpy as np

from socpkit._bellman.lookahead import LookaheadPlan
from socpkit._core.errors import OptionError
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.dependence import ENDS, NEXT_STATES, TERMS
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.regressors import ConditionalExpectation
from socpkit.regressors._choice import estimator_name
from socpkit.solvers._dynamic_programming.approximation import Resolution
from socpkit.solvers._dynamic_programming.histories.shocks import MEAN_LEVEL, mean_is_enough, point_count
from socpkit.solvers._dynamic_programming.histories.sweep import HistoryFits, HistorySweeper
from socpkit.solvers._dynamic_programming.monte_carlo.design import MonteCarloBuilder
from socpkit.solvers._dynamic_programming.partial_grid import MOST_GRIDDED, PartialGridBuilder
from socpkit.solvers._dynamic_programming.structure import ExogenousBlock, StateRoles
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._dynamic_programming.uncontrolled import needs_grid


def roles_along_histories(feasible: FeasibleSet) -> StateRoles:
    """Return the roles of the states, with all the regressed ones as one block."""
    is_gridded = needs_grid(feasible)
    on_shocks = feasible.dependence.on_shocks
    is_summed = on_shocks[NEXT_STATES][is_gridded].any(axis=0) | on_shocks[TERMS] | on_shocks[ENDS]
    regressed = ExogenousBlock(tuple(np.flatnonzero(~is_gridded).tolist()), ())
    summed = tuple(np.flatnonzero(is_summed).tolist())
    return StateRoles.of(feasible)._replace(blocks=(regressed,), summed_columns=summed)


def gridded_real_states(feasible: FeasibleSet) -> int:
    """Return how many real states need a grid."""
    is_real = ~feasible.stages.limits.states.is_discrete
    return int(np.count_nonzero(is_real & needs_grid(feasible)))


class HistoryBuilder(MonteCarloBuilder):
    """The sweeps of one `sample`, which has histories, under one `estimator`."""

    def __init__(self, sample: SampledProblem, estimator: ConditionalExpectation) -> None:
        if not estimator.on_paths:
            raise OptionError(
                f"Scenarios need an estimator that regresses on the histories, and {estimator_name(estimator)} has "
                f"nodes of its own. Leave regressor out."
            )
        real_states = gridded_real_states(sample.feasible)
        if real_states > MOST_GRIDDED:
            raise OptionError(
                f"The control reaches {real_states} real states, and dynamic_programming on Scenarios takes at most "
                f'{MOST_GRIDDED}. Use fewer, or if the model is smooth, solver="policy_search".'
            )
        self.estimator = estimator
        is_gridded = needs_grid(sample.feasible)
        gridded = tuple(np.flatnonzero(is_gridded).tolist())
        regressed = tuple(np.flatnonzero(~is_gridded).tolist())
        self._needs_rule = not mean_is_enough(sample.feasible, regressed)
        # The parent would choose the gridded states by the rule for simulated paths.
        PartialGridBuilder.__init__(self, sample, gridded)

    def _roles(self) -> StateRoles:
        return roles_along_histories(self._feasible)

    @property
    def directions(self) -> list[str]:
        others = [direction for direction in super().directions if direction not in ("paths", "shocks")]
        return [*others, "shocks"] if self._needs_rule else others

    def paths(self, resolution: Resolution) -> int:
        return self._sample.discretisation.paths

    def plan(self, resolution: Resolution) -> LookaheadPlan:
        tuning = TUNING.histories
        first_level = tuning.constrained_shock_level if self._stages.model.k else tuning.first_shock_level
        level = first_level + resolution.shocks if self._needs_rule else MEAN_LEVEL
        return attrs.evolve(super().plan(resolution), shock_level=level, exact_shocks=False)

    def follow(self, paths: Paths, may_shrink: bool) -> bool:
        """Also take up a rule over the shock, if the policy has gone to a kink that no probe had found."""
        has_changed = super().follow(paths, may_shrink)
        if self._needs_rule or mean_is_enough(self._feasible, self.structure.exogenous, paths):
            return has_changed
        self._needs_rule = True
        return True

    def work_per_state(self, resolution: Resolution) -> float:
        plan = self.plan(resolution)
        fitted_points = point_count(plan.shock_level, len(plan.columns))
        return super().work_per_state(resolution) * fitted_points / plan.shocks_per_q(self._feasible)

    @functools.cached_property
    def _shared_fits(self) -> HistoryFits:
        histories = self._sample.discretisation.histories
        assert histories is not None
        return HistoryFits(self._feasible, histories, self.structure.exogenous, self.estimator)

    def sweeper(
        self, resolution: Resolution, estimator: ConditionalExpectation | None = None, is_hopeful: bool = False
    ) -> HistorySweeper:
        assert estimator is None
        return HistorySweeper(
            self._sample, self.plan(resolution), self._shared_fits, self.free_axes(resolution), is_hopeful
        )
