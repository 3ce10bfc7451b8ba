"""The main loop of dynamic programming: sweep, simulate, and refine whatever is too coarse.

    warm up on a coarse grid, until the nodes stop following the paths
    repeat:
        sweep, with a search for the multipliers if there are constraints
        simulate the policy on new paths
        sweep once more with everything twice as coarse
        if both agree with the value, report that it has converged
        otherwise find the directions that are at fault, and refine those

Errors are measured in units of what the tolerance allows, so that 1 is the most that passes.
"""

from typing import NamedTuple

import numpy as np

from socpkit._controls.rules import Control, Schedule
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.design import ApproximationBuilder
from socpkit.solvers._dynamic_programming.diagnosis import dead_end_error
from socpkit.solvers._dynamic_programming.dual import DualEnd, DualResult, DualSearch
from socpkit.solvers._dynamic_programming.multiplier_errors import multiplier_errors
from socpkit.solvers._dynamic_programming.sweep import Sweep, start_rule
from socpkit.solvers._dynamic_programming.ties import find_tie_break
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._dynamic_programming.verification import Verification, start_values
from socpkit.solvers._task.bellman import BellmanTask
from socpkit.solvers._task.constraints import complementarity_gaps
from socpkit.solvers._task.iterate import Iterate

_EXACT_TOLERANCE = 1e-9  # of the search for multipliers, where the sweep has no error but rounding
_WARM_UP_TOLERANCE = 1e-2  # of that search on the coarse grid
_GROSS_ERROR = 10  # in units of what is allowed: beyond this, differences say little of their own size
SPARE_PATHS = 1.3  # times the paths that the standard error calls for, since that is itself an estimate
_MOST_PATH_GROWTH = 16  # at once, since a few more paths may already show that the grid is at fault
_ROUNDING_SHARE = 1e-11  # of a cost: a smaller gap to the dual is no gap


class ScaledErrors(NamedTuple):
    """How far an answer is from each test, in units of what is allowed."""

    grid: float  # against a coarser sweep
    simulation: float  # against the paths
    sampling: float  # the standard error of those


class SweepDifference(NamedTuple):
    """How a coarser sweep differs: in units of what is allowed, and in each constraint."""

    size: float
    constraints: Array


class RefinementLoop:
    """One run of the solver on a task."""

    _builder_type: type[ApproximationBuilder] = ApproximationBuilder
    _continuous_factor = TUNING.accuracy.continuous_factor
    _dual_share = TUNING.accuracy.dual_share
    _grid_share = TUNING.accuracy.grid_share
    _simulation_share = TUNING.accuracy.simulation_share
    _sampling_share = TUNING.accuracy.sampling_share

    def __init__(self, task: BellmanTask, tolerance: float) -> None:
        self._task = task
        self._sample: SampledProblem = task.sample
        self._model = self._sample.model
        is_discrete = self._model.settings.discrete_time
        self._tolerance = tolerance * (1 if is_discrete else self._continuous_factor)
        self._multiplier = task.initial_multiplier
        self._paths = self._sample.discretisation.paths
        self._simulations = 0
        self._placements = 0
        self._scale = 0.0
        self._is_at_kink = False
        self._kink_multiplier = self._multiplier  # from before any tie-break, which shifts the multipliers a little
        self._constraint_spreads = np.zeros(self._model.k)
        self._searches: list[tuple[Array, Array]] = []  # the trials of each search for the multipliers
        self._design = self._new_design()
        self._resolution = self._design.first_resolution()

    def _new_design(self) -> ApproximationBuilder:
        assert self._task.regressor is not None
        feasible = self._sample.feasible
        starts = start_rule(feasible).values
        lower, upper = (ends[0] for ends in feasible.viable)
        is_lost = (np.abs(starts.clip(lower, upper) - starts) > feasible.tolerance).any(axis=1)
        if is_lost.any():
            raise feasible.no_control_error(0, starts[is_lost.argmax()])
        return self._builder_type(self._sample, self._task.regressor)

    def run(self) -> str:
        """Refine until `Task.report` ends the run, or return why no more can be done."""
        self._warm_up()
        while True:
            result = self._solve()
            verification = self._simulate(result.sweep)
            self._measure_scales(result.sweep, verification)
            if self._adapt_design(verification, may_shrink=result.end is not DualEnd.INFEASIBLE):
                continue
            if self._add_tie_break(result):
                continue

            coarser = self._coarser_error(result.sweep, self._design.directions)
            if coarser.size <= 1 and result.end is not DualEnd.INFEASIBLE:
                verification = self._with_enough_paths(result.sweep, verification)
                if self._adapt_design(verification, may_shrink=False):
                    continue
            errors = ScaledErrors(coarser.size, *self._simulation_errors(result.sweep, verification))
            is_accurate = errors.grid <= 1 and errors.simulation <= 1
            obstacle = self._obstacle(result, errors) if is_accurate else None
            # If the answer has converged, the report raises, and that ends the run.
            self._report(result, verification, coarser, errors, converged=is_accurate and obstacle is None)

            if result.end is DualEnd.INFEASIBLE:
                is_certain = is_accurate or self._miss_is_clear(result.sweep, coarser, verification)
                if is_certain or not self._refine(self._design.directions):
                    raise self._task.infeasible(result.sweep.totals)
            elif obstacle is not None:
                return obstacle
            elif not self._refine(self._directions_at_fault(result.sweep, errors)):
                return self._too_coarse_message(errors)

    # Sweeps

    def _warm_up(self) -> None:
        """Find rough multipliers, ranges and scales on a coarse grid, if any are still unknown."""
        design = self._design
        needs_multipliers = self._model.k > 0 and not self._multiplier.any()
        if not design.directions or not (design.is_provisional or needs_multipliers):
            return
        while True:
            coarse = self._resolution.moved(self._design.directions, -1)
            search = DualSearch(self._design.sweeper(coarse), self._model.constraints, _WARM_UP_TOLERANCE)
            result = search.run(self._multiplier)
            self._searches.append(search.trials)
            if result.sweep.forbidden_start is not None or result.sweep.failure or result.end is DualEnd.INFEASIBLE:
                return
            self._multiplier = result.multiplier
            if not (design.is_provisional and self._adapt_design(self._simulate(result.sweep), may_shrink=True)):
                return

    def _solve(self) -> DualResult:
        """Return the best policy at this resolution, or at a finer one if the start has an infinite value there."""
        design = self._design
        tolerance = self._dual_share * self._tolerance if design.directions else _EXACT_TOLERANCE
        for _ in range(1 + TUNING.effort.infeasible_refinements):
            search = DualSearch(design.sweeper(self._resolution), self._model.constraints, tolerance)
            result = search.run(self._multiplier)
            self._searches.append(search.trials)
            start = result.sweep.forbidden_start
            if start is None or result.sweep.failure:
                if result.end is not DualEnd.INFEASIBLE:
                    self._multiplier = result.multiplier
                return result
            # A cell with one forbidden corner is all forbidden, so a coarse grid may lose a narrow way through.
            finer = self._resolution.moved(design.directions, 1)
            if design.work(finer) > TUNING.effort.first_sweep or not self._refine(design.directions):
                break
        assert start is not None
        raise dead_end_error(result.sweep.policy, start)

    def _coarser_error(self, sweep: Sweep, directions: list[str]) -> SweepDifference:
        """Return the difference from a sweep that is one level coarser in those directions."""
        if not directions:
            return SweepDifference(0.0, np.zeros(self._model.k))
        resolution = self._design.compared_resolution(self._resolution, directions)
        coarser = self._design.sweeper(resolution)(sweep.multipliers)
        if coarser.forbidden_start is not None or coarser.failure:
            return SweepDifference(np.inf, np.zeros(self._model.k))

        changes = coarser.totals - sweep.totals
        lagrangian_change = abs(changes[0] + sweep.multiplier @ changes[1:])
        # At a kink, any change tips the constraints to one side or the other. Only the paths can test them there.
        constraint_changes = np.zeros(self._model.k) if self._is_at_kink else np.abs(changes[1:])
        cost_error = lagrangian_change + np.abs(sweep.multiplier) @ constraint_changes
        size = cost_error / (self._grid_share * self._allowed_cost_error)
        return SweepDifference(
            max(size, *(constraint_changes / self._allowed_constraint_errors(sweep)), 0), constraint_changes
        )

    def _directions_at_fault(self, sweep: Sweep, errors: ScaledErrors) -> list[str]:
        """Return the directions in which a coarser sweep differs most, or all if none explains the errors."""
        directions = self._design.directions
        if len(directions) < 2 or not self._design.has_grid:
            return directions
        sizes = np.array([self._coarser_error(sweep, [direction]).size for direction in directions])
        if sizes.sum() < TUNING.accuracy.least_explained * min(max(errors.grid, errors.simulation), _GROSS_ERROR):
            return directions
        threshold = min(sizes.max(), 1) / 2
        return [direction for direction, size in zip(directions, sizes, strict=True) if size >= threshold]

    def _refine(self, directions: list[str]) -> bool:
        """Go one level finer in as many of those directions as can be afforded. Return whether there was any."""
        start = self._resolution
        if not all(self._design.can_refine(start, direction) for direction in directions):
            return False  # The others would not mend what the estimator has fixed.
        for direction in directions:
            finer = self._resolution.moved([direction], 1)
            if self._design.is_affordable(finer):
                self._resolution = finer
        return self._resolution != start

    # Simulations

    def _simulate(self, sweep: Sweep, paths: int | None = None) -> Verification:
        """Return the policy's results on new paths."""
        self._simulations += 1
        verification = self._verify(sweep, paths or self._paths, self._simulations)
        self._sample.confirm_values(self._paths_of_one_horizon(verification.paths))
        return verification

    def _verify(self, sweep: Sweep, paths: int, key: int) -> Verification:
        return Verification.of(self._sample, sweep, paths, key)

    def _paths_of_one_horizon(self, paths: Paths) -> Paths:
        """Return simulated paths with one step for each of the clock's, as the engines' own tests need them."""
        return paths

    def _measure_scales(self, sweep: Sweep, verification: Verification) -> None:
        """Set the sizes of the cost and of the constraints, of which the tolerance is a share."""
        tuning = TUNING.accuracy
        paths = verification.paths
        values = np.abs(sweep.policy.values[0](paths.states[:, 0].T))
        typical_value = float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
        totals = sweep.policy.feasible.stages.with_indicators(paths.totals.T.copy())
        spreads = tuning.spread_share * totals.std(axis=1)
        self._constraint_spreads = spreads[1:]
        self._scale = max(abs(sweep.totals[0]), spreads[0], tuning.table_share * typical_value)

    def _adapt_design(self, verification: Verification, may_shrink: bool) -> bool:
        """Adapt the design to the policy's paths, and return whether it has changed."""
        paths = verification.paths
        feasible = self._sample.feasible
        tested = self._paths_of_one_horizon(paths)
        dependence = feasible.dependence.extended(feasible.stages, tested.states, tested.controls)
        if dependence is not None:
            self._sample.feasible = FeasibleSet(feasible.stages, dependence)
            self._design = self._new_design()
            return True
        if self._placements == TUNING.effort.most_placements or not self._design.follow(paths, may_shrink):
            return False
        self._placements += 1
        return True

    def _add_tie_break(self, result: DualResult) -> bool:
        """Note whether the dual's maximum is a kink, and return whether a tie of real controls has been broken."""
        tuning = TUNING.accuracy
        design = self._design
        has_kink = result.end is DualEnd.ONLY_MIXTURES or result.gap > self._dual_share * self._allowed_cost_error
        self._is_at_kink = has_kink or bool(design.tie_breaks)
        if not (has_kink and self._sample.feasible.real_controls) or len(design.tie_breaks) == tuning.most_tie_breaks:
            return False
        depth = tuning.tie_break_share * max(self._allowed_cost_error, self._tolerance * result.gap)
        sweeper = design.sweeper(self._resolution)
        tie_break = find_tie_break(
            self._sample.feasible.stages,
            lambda multiplier, paths: self._controls_on_paths(sweeper(multiplier), paths),
            result.multiplier,
            lambda stage: depth / self._weight_of_stage(stage),
        )
        if tie_break is not None:
            if not design.tie_breaks:
                self._kink_multiplier = result.multiplier
            design.tie_breaks = (*design.tie_breaks, tie_break)
        return tie_break is not None

    def _controls_on_paths(self, sweep: Sweep, paths: int) -> Array:
        return self._sample.fresh(paths, 0).paths(sweep.policy).controls

    def _weight_of_stage(self, stage: int) -> float:
        """Return how much a stage's terms count in the cost."""
        return float(self._sample.feasible.stages.discounts[stage])

    def _with_enough_paths(self, sweep: Sweep, verification: Verification) -> Verification:
        """Return a simulation whose standard error is small beside the tolerance, as far as that can be afforded."""
        most = self._most_paths(len(verification.paths.controls))
        while True:
            disagreement, sampling = self._simulation_errors(sweep, verification)
            count = verification.path_count
            if sampling <= 1 or disagreement > 1 or 2 * count > most:
                return verification
            growth = np.clip(SPARE_PATHS * sampling**2, 2, _MOST_PATH_GROWTH)
            verification = verification.joined(self._simulate(sweep, min(int(growth * count), most) - count))

    def _most_paths(self, steps: int) -> int:
        """Return how many fresh paths of that many steps can be afforded."""
        return min(TUNING.effort.most_paths, int(TUNING.effort.largest_simulation / self._work_per_path(steps)))

    def _work_per_path(self, steps: int) -> float:
        return self._design.work_per_state(self._resolution) * steps

    def _simulation_errors(self, sweep: Sweep, verification: Verification) -> tuple[float, float]:
        """Return by how much the paths disagree with the sweep beyond their noise, and the size of that noise."""
        tuning = TUNING.accuracy
        differences = np.abs(verification.means - sweep.lagrangian_totals)
        beyond_noise = differences[0] - tuning.standard_errors * verification.errors[0]
        cost_difference = max(beyond_noise, self._start_value_error(sweep))
        constraint_differences = differences[1:] - tuning.constraint_errors * verification.errors[1:]
        cost_difference = max(cost_difference, np.abs(sweep.multiplier) @ constraint_differences.clip(0))
        disagreement = max(
            cost_difference / (self._simulation_share * self._allowed_cost_error),
            *(constraint_differences / self._allowed_constraint_errors(sweep)),
            0,
        )
        return float(disagreement), float(verification.errors[0] / (self._sampling_share * self._allowed_cost_error))

    def _start_value_error(self, sweep: Sweep) -> float:
        """Return how far the first value function is off at the start, where `Solution.value` will read it."""
        starts, probabilities = start_rule(sweep.policy.feasible)
        return float(abs(start_values(sweep.policy, starts.T)[0] @ probabilities - sweep.lagrangian_totals[0]))

    @property
    def _allowed_cost_error(self) -> float:
        return self._tolerance * self._scale or np.finfo(float).tiny

    def _allowed_constraint_errors(self, sweep: Sweep) -> Array:
        """Return the error `(k,)` that each constraint may have. One that is far from its bounds may have more."""
        values = sweep.totals[1:]
        sizes = np.fmax(np.abs(values), self._constraint_spreads)
        allowed = TUNING.accuracy.constraint_factor * self._tolerance * sizes
        return np.maximum(
            np.maximum(allowed, TUNING.accuracy.slack_share * self._model.constraints.slack(values)),
            np.finfo(float).tiny,
        )

    # The answer

    def _miss_is_clear(self, sweep: Sweep, coarser: SweepDifference, verification: Verification) -> bool:
        """Return whether the policy that comes nearest to the constraints misses them by far more than its errors."""
        miss = sweep.multiplier @ complementarity_gaps(
            sweep.totals[1:], sweep.multiplier, *self._task.constraint_bounds
        )
        errors = coarser.constraints + np.abs(verification.means[1:] - sweep.totals[1:])
        return bool(miss > TUNING.accuracy.constraint_errors * np.abs(sweep.multiplier) @ errors)

    def _obstacle(self, result: DualResult, errors: ScaledErrors) -> str | None:
        """Return why an accurate sweep is still no converged answer, or None if it is one."""
        if result.sweep.error > self._simulation_share * self._allowed_cost_error:
            return (
                "Policy iteration has not brought its bound on the error within the tolerance. The cost shown is the "
                "policy's own. Discount more, or make the model smaller."
            )
        if result.end is not DualEnd.FEASIBLE:
            return (
                "A random mixture of policies meets the constraints, but no deterministic policy that was found does. "
                "Widen an equality into a range, or make a choice real-valued."
            )
        if self._sample.feasible.real_controls and result.gap > self._allowed_cost_error:
            return (
                f"The policy is feasible, but a mixture of policies would save {result.gap:.3g}, and a control between "
                f'theirs may do so too. Add up the constraint in a state with a limit, or try solver="policy_search".'
            )
        if errors.sampling > TUNING.accuracy.most_sampling_excess:
            error = errors.sampling * self._sampling_share * self._tolerance
            return (
                f"The simulated cost has a standard error of {error:.2%}, which is too large to confirm the value. "
                f"Raise paths, or the tolerance."
            )
        return None

    def _too_coarse_message(self, errors: ScaledErrors) -> str:
        return (
            f"The value has not settled, and no finer approximation is allowed or affordable. A coarser one differs by "
            f"{errors.grid * self._grid_share * self._tolerance:.2%} of the cost, and the simulation by "
            f"{errors.simulation * self._simulation_share * self._tolerance:.2%}. The cost shown is the policy's own. "
            f"Raise the tolerance, use the grid with its own choice of nodes, or make the model smaller."
            f"{self._design.note_on_endogenous_states()}"
        )

    def _report(
        self,
        result: DualResult,
        verification: Verification,
        coarser: SweepDifference,
        errors: ScaledErrors,
        converged: bool,
    ) -> None:
        sweep = result.sweep
        constraints, constraint_errors = self._constraint_estimates(sweep, verification, coarser, converged)
        values = np.concatenate([[verification.means[0] - sweep.multiplier @ constraints], constraints])
        cost_error = np.hypot(verification.errors[0], np.abs(sweep.multiplier) @ constraint_errors)
        cost_error += self._truncation_error(sweep, verification)

        residuals = {
            "refinement": min(errors.grid * self._grid_share * self._tolerance, 1.0),
            "simulation": min(errors.simulation * self._simulation_share * self._tolerance, 1.0),
        }
        iterate = Iterate(
            control=self._control(sweep, verification),
            all_values=values,
            all_multipliers=self._kink_multiplier if self._design.tie_breaks else result.multiplier,
            k=self._model.k,
            residuals=residuals,
            converged=converged,
            remark=" ".join(self._remarks(result)),
            cost_error=float(cost_error),
            multiplier_errors=multiplier_errors(self._task, result, self._searches, coarser.constraints),
            simulation=self._shown_paths(verification.paths),
            simulated_paths=verification.path_count,
            memory=self,
            cost_scale=self._scale,
            values_behind=None if self._model.settings.feedback else sweep.policy,
        )
        self._task.publish(iterate)

    def _constraint_estimates(
        self, sweep: Sweep, verification: Verification, coarser: SweepDifference, converged: bool
    ) -> tuple[Array, Array]:
        """Return the constraints `(k,)` to report, and their errors.

        Those of the sweep are more exact than those of the paths, but only once they have been confirmed.
        """
        if not converged:
            return verification.means[1:], verification.errors[1:]
        if self._is_at_kink:
            return sweep.totals[1:], verification.errors[1:]
        return sweep.totals[1:], coarser.constraints / 2  # The finer of two sweeps has at most half their difference.

    def _remarks(self, result: DualResult) -> list[str]:
        """Return the sentences that follow the message of convergence."""
        remarks = []
        is_exact = not self._design.directions
        negligible = _ROUNDING_SHARE if is_exact else self._dual_share * self._tolerance
        if result.gap > negligible * self._scale:
            remarks.append(
                f"The policy is deterministic, and a random mixture of policies would save {result.gap:.6g}."
            )
        if result.sweep.met_nan:
            remarks.append("The model gave NaN for some choices, which were taken as forbidden.")
        return remarks

    def _truncation_error(self, sweep: Sweep, verification: Verification) -> float:
        """Return the error of the cost from whatever has been cut short. On a finite horizon nothing is."""
        return 0.0

    def _shown_paths(self, paths: Paths) -> Paths:
        """Return the paths from which the solution's fan charts are drawn."""
        return paths

    def _control(self, sweep: Sweep, verification: Verification) -> Control:
        """Return the policy, or for a problem that asks for a schedule and has no noise, the policy's own path."""
        if self._model.settings.feedback:
            return sweep.policy
        return Schedule(self._sample.clock, verification.paths.controls[:, 0].copy())
