"""Which problems suit regression Monte Carlo, and the nodes and the paths of its sweeps.

Each level of `Resolution.paths` has four times as many paths as the one before. That halves the noise of the fits, and
lets an estimator take more features or cells.
"""

import math
from typing import NamedTuple

import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.memory import require_memory
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.regressors import ConditionalExpectation
from socpkit.solvers._dynamic_programming.approximation import Resolution
from socpkit.solvers._dynamic_programming.monte_carlo.exogenous_paths import ExogenousPaths
from socpkit.solvers._dynamic_programming.monte_carlo.sweep import MonteCarloSweeper
from socpkit.solvers._dynamic_programming.partial_grid import (
    BASIS_WORK,
    MOST_GRIDDED,
    PartialGridBuilder,
    roles_along_paths,
)
from socpkit.solvers._dynamic_programming.tuning import TUNING


class RealStates(NamedTuple):
    """How many of a problem's real states are of each kind."""

    endogenous: int
    exogenous: int

    @classmethod
    def of(cls, feasible: FeasibleSet) -> "RealStates":
        """Count them."""
        is_real = ~feasible.stages.limits.states.is_discrete
        exogenous = np.count_nonzero(is_real[list(roles_along_paths(feasible).exogenous)])
        return cls(int(np.count_nonzero(is_real) - exogenous), int(exogenous))

    @property
    def allow_regression(self) -> bool:
        """Whether there is something to regress on, and the rest fits on a grid."""
        return self.exogenous > 0 and self.endogenous <= MOST_GRIDDED

    @property
    def call_for_regression(self) -> bool:
        """Whether it also suits them better than a grid over all the states."""
        tuning = TUNING.monte_carlo
        is_large = self.exogenous > tuning.most_exogenous_on_grid or sum(self) > tuning.most_states_on_grid
        return is_large and self.allow_regression


class MonteCarloBuilder(PartialGridBuilder):
    """The sweeps of one `sample` under one `estimator`."""

    def __init__(self, sample: SampledProblem, estimator: ConditionalExpectation) -> None:
        self.estimator = estimator
        exogenous = roles_along_paths(sample.feasible).exogenous
        super().__init__(sample, tuple(state for state in range(sample.model.n) if state not in exogenous))

    def _first_cells(self, state: int) -> int:
        return super()._first_cells(state) // 2  # Each node is visited on every path, so they are dear.

    @property
    def directions(self) -> list[str]:
        return ["paths", *super().directions]

    def first_resolution(self) -> Resolution:
        resolution = Resolution()
        if self.work(resolution) > TUNING.monte_carlo.coarse_start:
            return resolution.moved(["states"], -1)
        return resolution

    def paths(self, resolution: Resolution) -> int:
        """Return the number of paths of the regressions. At first they are as many as a quick sweep allows."""
        tuning = TUNING.monte_carlo
        affordable = tuning.first_sweep / self._work_per_path(Resolution())
        first = np.clip(2 ** round(math.log2(affordable)), *tuning.first_paths)
        return int(first * 4.0**resolution.paths)

    def _work_per_path(self, resolution: Resolution) -> float:
        return super().work(resolution) + TUNING.monte_carlo.fit_work * self._stages.count

    def work_per_value(self, resolution: Resolution) -> float:
        """Return the work of reading a value function at one state, for which it makes a whole table."""
        return (BASIS_WORK + self._points(resolution)) * (1 + self._stages.model.k)

    def work(self, resolution: Resolution) -> float:
        return self._work_per_path(resolution) * self.paths(resolution)

    def require_affordable(self, resolution: Resolution) -> None:
        stages = self._stages
        model = stages.model
        tuning = TUNING.monte_carlo
        nodes = self._points(resolution)
        paths = self.paths(resolution)
        subject = (
            f"Regression on {paths:,} paths of {stages.count:,} stages, at {nodes:,.0f} values of the other states,"
        )
        cure = 'Use fewer stages or choices, or fewer states that the control moves, or solver="policy_search".'
        floats = paths * (stages.count * (model.n + model.d) + tuning.tables_held * nodes * (1 + model.k))
        require_memory(floats, subject, cure)
        is_first = resolution.paths <= 0
        if self.work(resolution) > TUNING.effort.largest_sweep or (floats > tuning.most_floats and not is_first):
            raise OptionError(f"{subject} would take {self.work(resolution):.0e} values of the model. {cure}")
        self.estimator.check_size(len(self.structure.exogenous), model.d, stages.count, paths)

    def sweeper(
        self, resolution: Resolution, estimator: ConditionalExpectation | None = None, is_hopeful: bool = False
    ) -> MonteCarloSweeper:
        """Return the sweeps at a resolution, perhaps under another estimator. `is_hopeful` is as for the sweeper."""
        seed = self._sample.discretisation.seed
        paths = ExogenousPaths.of(self._feasible, self.structure.exogenous, self.paths(resolution), seed)
        estimator = estimator or self.estimator
        return MonteCarloSweeper(
            self._sample, self.plan(resolution), estimator, paths, self.free_axes(resolution), is_hopeful
        )
