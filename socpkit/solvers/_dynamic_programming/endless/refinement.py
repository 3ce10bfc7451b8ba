"""The main loop for a problem with no end, which tests each answer by a long run of its policy.

It also tells a grid that is too small from a cost that is infinite. In the second case the paths keep exploding on
every grid, or each widening of the grid moves the cost by more than the one before.
"""

import math

import attrs
import numpy as np

from socpkit._bellman.endless_policy import EndlessPolicy
from socpkit._bellman.long_run import LongRun, RunEnding, RunLength
from socpkit._core.errors import NumericalError
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit.problems._endless import Criterion, infinite_cost_error
from socpkit.solvers._dynamic_programming.dual import DualResult
from socpkit.solvers._dynamic_programming.endless.design import EndlessBuilder
from socpkit.solvers._dynamic_programming.endless.sweep import SeveralMeansError
from socpkit.solvers._dynamic_programming.refinement import RefinementLoop
from socpkit.solvers._dynamic_programming.sweep import Sweep
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._dynamic_programming.verification import (
    KEPT_POINTS,
    Verification,
    mean_start_values,
    start_deviations,
)
from socpkit.solvers._task.bellman import BellmanTask


class EndlessRefinement(RefinementLoop):
    """One run of the solver on an endless problem."""

    _design: EndlessBuilder
    _builder_type = EndlessBuilder
    _continuous_factor = TUNING.endless.continuous_factor

    def __init__(self, task: BellmanTask, tolerance: float) -> None:
        super().__init__(task, tolerance)
        self._is_mean = self._model.criterion is Criterion.LONG_RUN_MEAN
        self._sizes = np.zeros(1 + self._model.k)  # the absolute cost and constraints of the latest run
        self._has_diverged = False  # in the latest run
        self._is_cut_short = False  # whether that ended before the rest was negligible or its states had settled
        self._divergences = 0
        self._costs_by_reach: dict[int, float] = {}
        cheap_paths = TUNING.endless.cheap_step / self._design.work_per_state(self._resolution)
        self._paths = max(self._paths, int(min(cheap_paths, TUNING.endless.most_cheap_paths)))
        self._is_warm = isinstance(task.memory, EndlessRefinement) and self._continue_from(task.memory)

    def _continue_from(self, earlier: "EndlessRefinement") -> bool:
        """Start from the grid of a run on longer time steps, if the states have the same roles. Return whether so."""
        if earlier._design.structure.exogenous != self._design.structure.exogenous:
            return False
        self._design.continue_from(earlier._design)
        if self._design.is_affordable(earlier._resolution):
            self._resolution = earlier._resolution
        return True

    def _warm_up(self) -> None:
        """Warm up as usual, on the few paths that a rough range needs."""
        if self._is_warm:
            return
        paths = self._paths
        self._paths = min(paths, TUNING.endless.warm_up_paths)
        super()._warm_up()
        self._paths = paths

    def _solve(self) -> DualResult:
        result = super()._solve()
        failure = result.sweep.failure
        if isinstance(failure, SeveralMeansError) and self._design.forbid_origin(failure.worst):
            return self._solve()
        if self._interpolation_is_suspect(result.sweep) and self._design.interpolate_linearly():
            return self._solve()
        if failure is not None:
            raise failure
        self._check_reach_settles(result.sweep)
        return result

    def _interpolation_is_suspect(self, sweep: Sweep) -> bool:
        """Return whether policy iteration has failed, and a coarse search cannot explain that.

        Parabolas have negative weights, under which it need not converge. Under lines it must.
        """
        if sweep.failure is not None:
            return isinstance(sweep.failure, NumericalError)
        search_is_fine = (
            not self._sample.feasible.real_controls or self._resolution.controls > TUNING.endless.finest_first_search
        )
        return search_is_fine and sweep.error > self._tolerance * abs(sweep.totals[0])

    def _check_reach_settles(self, sweep: Sweep) -> None:
        """Raise if the cost has moved ever faster as the grid was widened, and is now far from where it began."""
        self._costs_by_reach[self._resolution.reach] = sweep.totals[0]
        costs = list(self._costs_by_reach.values())
        changes = np.abs(np.diff(costs))
        if len(changes) < 2 or changes[-1] <= abs(costs[0]):
            return
        is_widest = self._resolution.reach == TUNING.endless.widest_reach
        if (changes[1:] > (1 if is_widest else TUNING.endless.runaway_growth) * changes[:-1]).all():
            raise infinite_cost_error(self._model.criterion)

    # Simulations

    def _verify(self, sweep: Sweep, paths: int, key: int) -> Verification:
        assert isinstance(sweep.policy, EndlessPolicy)
        fresh = self._sample.fresh(paths, key).resampled(source="plain")
        outputs = []
        kept = None
        self._is_cut_short = False
        for block in fresh.noise.blocks:
            run = LongRun(fresh, block, sweep.policy, sweep.policy, kept=paths)
            ending = self._run_to_end(run, sweep, paths)
            self._has_diverged |= ending is RunEnding.DIVERGES
            self._is_cut_short |= ending is RunEnding.TOO_SHORT
            outputs.append(self._lagrangian_estimates(run, sweep))
            if kept is None:
                kept = run.paths.first(max(1, KEPT_POINTS // run.steps))
                self._sizes = run.history.sizes

        assert kept is not None
        joined = np.hstack(outputs)
        verification = Verification(joined.mean(axis=1), fresh.noise.standard_error(joined), joined.shape[1], kept)
        return self._exact_if_confirmed(sweep, verification)

    def _run_to_end(self, run: LongRun, sweep: Sweep, paths: int) -> RunEnding:
        """Run for as long as the answer needs, or as can be afforded."""
        tuning = TUNING.endless
        length = RunLength(tuning.negligible, tuning.fewest_steps, tuning.fewest_steps)
        if not self._design.directions:  # An exact answer needs a run only to test the engine, and to be drawn.
            period = self._sample.feasible.stages.distinct
            run.run_for(period * math.ceil(tuning.exact_steps / period))
            return RunEnding.DIVERGES if run.has_overflowed else RunEnding.COMPLETE

        if self._is_warm:  # This grid has passed on longer steps, so a short run that finds no error is enough.
            ending = run.run_to_end(length._replace(most=tuning.confirming_steps))
            lagrangian = sweep.lagrangian_totals[0]
            discrepancy = abs(self._lagrangian_estimates(run, sweep)[0].mean() - lagrangian)
            allowed = tuning.confirming_share * self._tolerance * abs(lagrangian)
            if ending is not RunEnding.TOO_SHORT or discrepancy <= allowed:
                return ending
        affordable = TUNING.effort.largest_simulation / (self._design.work_per_state(self._resolution) * paths)
        most_steps = int(np.clip(affordable, length.fewest, tuning.most_simulated_steps))
        return run.run_to_end(length._replace(most=most_steps))

    def _lagrangian_estimates(self, run: LongRun, sweep: Sweep) -> Array:
        """Return each path's estimates `(1 + k, paths)` of the Lagrangian and the constraints."""
        estimates = run.estimates
        estimates[0] += sweep.multiplier @ estimates[1:]
        if self._is_mean:
            return estimates
        means = mean_start_values(sweep.policy, sweep.policy.feasible, self._simulations)
        return estimates - start_deviations(sweep.policy, run.starts, means)

    def _exact_if_confirmed(self, sweep: Sweep, verification: Verification) -> Verification:
        """Return the sweep's own figures in place of the run's, if the sweep is exact and the run agrees with it."""
        allowed = TUNING.accuracy.constraint_errors * verification.errors + TUNING.endless.grid_tolerance * self._sizes
        if self._design.directions or (np.abs(verification.means - sweep.lagrangian_totals) > allowed).any():
            return verification
        return verification._replace(means=sweep.lagrangian_totals, errors=np.zeros(len(allowed)))

    def _paths_of_one_horizon(self, paths: Paths) -> Paths:
        return _folded(paths, self._sample.clock.steps)

    def _measure_scales(self, sweep: Sweep, verification: Verification) -> None:
        sizes = TUNING.accuracy.spread_share * self._sizes
        self._constraint_spreads = sizes[1:]
        self._scale = max(abs(sweep.totals[0]), sizes[0])

    def _start_value_error(self, sweep: Sweep) -> float:
        return 0.0 if self._is_mean else super()._start_value_error(sweep)  # A relative value says nothing of the mean.

    def _adapt_design(self, verification: Verification, may_shrink: bool) -> bool:
        """Adapt the design as usual. If the paths have exploded, follow their first steps, and refine."""
        if not self._has_diverged:
            return super()._adapt_design(verification, may_shrink)
        self._has_diverged = False
        self._divergences += 1
        if self._divergences > TUNING.endless.most_divergences:
            raise infinite_cost_error(self._model.criterion)
        paths = verification.paths
        sizes = np.abs(paths.states / self._sample.feasible.sizes).max(axis=(1, 2))
        is_early = np.maximum.accumulate(sizes) < TUNING.endless.explosion**self._divergences
        steps = max(1, int(is_early.sum()) - 1)
        if not self._design.follow(_first_steps(paths, steps), may_shrink=False):
            self._refine(self._design.directions)
        return True

    # Ties and reports

    def _controls_on_paths(self, sweep: Sweep, paths: int) -> Array:
        run = LongRun(self._sample.fresh(paths, 0), 0, sweep.policy, kept=paths)
        run.advance(len(self._sample.feasible.stages.survey()))
        return run.paths.controls

    def _weight_of_stage(self, stage: int) -> float:
        """Return at most how often a stage counts in the cost, over all the periods."""
        stages = self._sample.feasible.stages
        if self._is_mean:
            return 1 / stages.distinct
        if self._model.criterion is Criterion.DISCOUNTED:
            return 1 / (1 - stages.period_discount)
        return TUNING.endless.most_simulated_steps / stages.distinct

    def _truncation_error(self, sweep: Sweep, verification: Verification) -> float:
        """Return what policy iteration has left, and all that a run has found which was too short to be extended."""
        discrepancy = abs(verification.means[0] - sweep.lagrangian_totals[0]) if self._is_cut_short else 0.0
        return discrepancy + (sweep.error if np.isfinite(sweep.error) else 0.0)

    def _shown_paths(self, paths: Paths) -> Paths:
        return _first_steps(paths, max(TUNING.endless.shown_steps, self._sample.feasible.stages.distinct))


def _first_steps(paths: Paths, steps: int) -> Paths:
    return attrs.evolve(
        paths, states=paths.states[: steps + 1], controls=paths.controls[:steps], increments=paths.increments[:steps]
    )


def _folded(paths: Paths, steps: int) -> Paths:
    """Return long paths cut into runs of that many `steps` side by side, with those of one path first.

    The engines test their assumptions on the paths of one period. A run that is shorter than that is repeated.
    """
    length, count = paths.controls.shape[:2]
    cycles = max(length // steps, 1)
    times = (np.arange(steps + 1)[:, None] + steps * np.arange(cycles)) % (length + 1)

    def cut(array: Array, own_times: Array) -> Array:
        return array[own_times].swapaxes(1, 2).reshape(len(own_times), count * cycles, -1)

    starts = times[:-1] % length
    totals = paths.totals.repeat(cycles, axis=0)
    return Paths(cut(paths.states, times), cut(paths.controls, starts), cut(paths.increments, starts), totals)
