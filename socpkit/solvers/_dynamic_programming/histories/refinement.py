"""The main loop along histories, which differs from the others in how it tells that it has converged.

There are no fresh paths. So the loop only makes sure that its own discretisation is no longer at fault: a coarser grid,
search and rule give a policy with the same cost on the histories, and the policy's cost on them is that of the sweep.
An error far below the sampling error of so few histories is allowed, since no further work could make it count.
"""

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._dynamic_programming.dual import DualEnd, DualResult
from socpkit.solvers._dynamic_programming.histories.design import HistoryBuilder
from socpkit.solvers._dynamic_programming.monte_carlo.refinement import RefinementAlongPaths
from socpkit.solvers._dynamic_programming.refinement import ScaledErrors, SweepDifference
from socpkit.solvers._dynamic_programming.sweep import Sweep
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._dynamic_programming.verification import Verification
from socpkit.solvers._task.bellman import BellmanTask


class HistoryRefinement(RefinementAlongPaths):
    """One run of the solver on a task whose paths are histories."""

    _builder_type = HistoryBuilder
    _dual_share = TUNING.histories.dual_share
    _simulation_share = TUNING.histories.interpolation_error

    def __init__(self, task: BellmanTask, tolerance: float) -> None:
        super().__init__(task, tolerance)
        self._verified_sweep: Sweep | None = None  # the latest one
        self._verified_outputs = np.zeros((1 + self._model.k, 0))  # its `_outputs`
        # The driver hands the run on all the histories to each fold of a cross-validation. A fold keeps that run's
        # resolution, and does not test it again. It finds its own multipliers, or their jackknife would show nothing.
        self._is_fold = isinstance(task.memory, HistoryRefinement)
        if isinstance(task.memory, HistoryRefinement):
            self._resolution = task.memory._resolution

    def _verify(self, sweep: Sweep, paths: int, key: int) -> Verification:
        """Return the policy's results on the histories of its own fit."""
        simulated = self._sample.paths(sweep.policy)
        if not np.isfinite(simulated.totals).all():
            raise self._sample.failure(sweep.policy)
        outputs = self._outputs(sweep, simulated.totals)
        self._verified_sweep = sweep
        self._verified_outputs = outputs
        errors = self._sample.noise.standard_error(outputs)
        return Verification(outputs.mean(axis=1), errors, outputs.shape[1], simulated)

    def _outputs(self, sweep: Sweep, totals: Array) -> Array:
        """Return the Lagrangian and then the constraints, `(1 + k, histories)`, from `totals` `(histories, 1 + k)`."""
        outputs = self._sample.feasible.stages.with_indicators(totals.T.copy())
        outputs[0] += sweep.multiplier @ outputs[1:]
        return outputs

    def _measure_scales(self, sweep: Sweep, verification: Verification) -> None:
        super()._measure_scales(sweep, verification)
        negligible = TUNING.histories.negligible_share * verification.errors / (self._grid_share * self._tolerance)
        self._scale = max(self._scale, negligible[0])
        self._constraint_spreads = np.maximum(self._constraint_spreads, negligible[1:])

    def _with_enough_paths(self, sweep: Sweep, verification: Verification) -> Verification:
        return verification

    def _coarser_error(self, sweep: Sweep, directions: list[str]) -> SweepDifference:
        """Return how the totals on the histories differ, beyond their noise, under a coarser policy."""
        no_changes = np.zeros(self._model.k)
        if self._is_fold or not directions:
            return SweepDifference(0.0, no_changes)
        resolution = self._design.compared_resolution(self._resolution, directions)
        coarser = self._design.sweeper(resolution)(sweep.multipliers)
        if coarser.forbidden_start is not None:
            return SweepDifference(np.inf, no_changes)
        assert sweep is self._verified_sweep
        changes = self._outputs(sweep, self._sample.paths(coarser.policy).totals) - self._verified_outputs
        errors = self._sample.noise.standard_error(changes)
        beyond_noise = np.abs(changes.mean(axis=1)) - errors
        allowed = [self._grid_share * self._allowed_cost_error, *self._allowed_misses(sweep)]
        size = np.nan_to_num(beyond_noise / allowed, nan=np.inf).max(initial=0.0)
        return SweepDifference(float(size), np.abs(changes[1:].mean(axis=1)))

    def _allowed_misses(self, sweep: Sweep) -> Array:
        """Return the error `(k,)` that the discretisation may leave in each constraint of the verified sweep."""
        sampling_errors = self._sample.noise.standard_error(self._verified_outputs[1:])
        return np.maximum(self._allowed_constraint_errors(sweep), TUNING.histories.constraint_error * sampling_errors)

    def _simulation_errors(self, sweep: Sweep, verification: Verification) -> tuple[float, float]:
        """Return by how much the policy's totals differ from the sweep's, which interpolates between its nodes."""
        if self._is_fold:
            return 0.0, 0.0
        differences = np.abs(verification.means - sweep.lagrangian_totals)
        of_cost = differences[0] / (self._simulation_share * self._allowed_cost_error)
        of_constraints = differences[1:] / self._allowed_misses(sweep)
        return float(max(of_cost, *of_constraints, 0)), 0.0

    def _obstacle(self, result: DualResult, errors: ScaledErrors) -> str | None:
        # No policy minimises the Lagrangian on these histories exactly, so the gap to the dual is only noise.
        if result.end is not DualEnd.FEASIBLE:
            return super()._obstacle(result, errors)
        return self._costly_caution(result.sweep)

    def _remarks(self, result: DualResult) -> list[str]:
        return super()._remarks(result._replace(gap=0.0))

    def _too_coarse_message(self, errors: ScaledErrors) -> str:
        change = errors.grid * self._grid_share * self._tolerance
        disagreement = errors.simulation * self._simulation_share * self._tolerance
        return (
            f"The policy has not settled, and no finer grid can be afforded. The last refinement changed its cost by "
            f"{change:.2%}, and its replay differs from the sweep by {disagreement:.2%}. Raise the tolerance, or make "
            f"the model smaller."
        )
