"""The main loop under regression Monte Carlo, which differs from the grid's in how it tells that it has converged.

A sweep's own value comes from the paths that it was fitted to, so it flatters. What counts is the cost of its policy on
fresh paths. That is compared with the cost of a policy from a quarter of the paths, fewer features and a coarser grid.
If the step from that one to this one saved little, another step would save less.
"""

import math

import numpy as np

from socpkit._bellman.martingale import controlled_totals, stage_rule
from socpkit._bellman.rare_shocks import rare_shock_error
from socpkit._core.types import Array
from socpkit.regressors import ActiveSubspace
from socpkit.regressors._choice import estimator_name
from socpkit.solvers._dynamic_programming.dual import DualResult
from socpkit.solvers._dynamic_programming.monte_carlo.design import MonteCarloBuilder
from socpkit.solvers._dynamic_programming.refinement import RefinementLoop, ScaledErrors, SweepDifference
from socpkit.solvers._dynamic_programming.sweep import Sweep
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._dynamic_programming.verification import Verification
from socpkit.solvers._task.bellman import BellmanTask


class RefinementAlongPaths(RefinementLoop):
    """What the loops share whose sweeps run along paths, whether those are simulated or are the user's histories."""

    _design: MonteCarloBuilder
    _grid_share = TUNING.monte_carlo.least_gain

    def _add_tie_break(self, result: DualResult) -> bool:
        return False  # The paths differ in their exogenous states, so no tie holds on all of them.

    def _constraint_estimates(
        self, sweep: Sweep, verification: Verification, coarser: SweepDifference, converged: bool
    ) -> tuple[Array, Array]:
        return verification.means[1:], verification.errors[1:]

    def _costly_caution(self, sweep: Sweep) -> str | None:
        """Test whether it matters that nodes were forbidden which are dead ends on only some of the paths."""
        if not sweep.was_cautious:
            return None
        hopeful = self._design.sweeper(self._resolution, is_hopeful=True)(sweep.multipliers)
        saving = sweep.lagrangian_totals[0] - hopeful.lagrangian_totals[0]
        if not saving > self._grid_share * self._allowed_cost_error:
            return None
        return (
            f"Some states are dead ends at only some values of the exogenous ones, which a regression cannot tell "
            f"apart. The policy always avoids them, which may cost about {saving:.3g}. Forbid the choice that leads "
            f"there by a bound or an infinite cost, or replace the dead end by a penalty. If the shock has a "
            f'distribution, regressor="grid" can tell them apart.'
        )


class MonteCarloRefinement(RefinementAlongPaths):
    """One run of the solver on a task whose estimator regresses on simulated paths."""

    _builder_type = MonteCarloBuilder
    _dual_share = TUNING.monte_carlo.dual_share
    _simulation_share = TUNING.monte_carlo.in_sample_error
    _sampling_share = TUNING.monte_carlo.sampling_share

    def __init__(self, task: BellmanTask, tolerance: float) -> None:
        super().__init__(task, tolerance)
        tuning = TUNING.monte_carlo
        self._paths = max(
            self._paths, min(tuning.first_fresh_points // self._sample.clock.steps, tuning.first_fresh_paths)
        )
        self._rare_error = 0.0  # what the latest policy's paths may have missed
        self._default_sweep: Sweep | None = None
        self._default_saving = 0.0  # of the default estimator's policy over that of the user's estimator

    def _work_per_path(self, steps: int) -> float:
        points = stage_rule(self._sample.feasible.stages, 0).points
        return super()._work_per_path(steps) + steps * points * self._design.work_per_value(self._resolution)

    # Comparing policies

    def _coarser_error(self, sweep: Sweep, directions: list[str]) -> SweepDifference:
        """Return how the cost on fresh paths differs under a policy that is one level coarser in those directions."""
        resolution = self._design.compared_resolution(self._resolution, directions)
        coarser = self._design.sweeper(resolution)(sweep.multipliers)
        if coarser.forbidden_start is not None or sweep.forbidden_start is not None:
            return SweepDifference(np.inf, np.zeros(self._model.k))
        allowed = self._grid_share * self._allowed_cost_error
        change = abs(self._saving(sweep, coarser, allowed))
        size = change / allowed
        if size > 1 and self._is_poor(sweep) and change < TUNING.monte_carlo.hopeless_share * self._default_saving:
            size = 1.0  # No refinement would make up for the estimator, so the solve may end and say that.
        return SweepDifference(size, np.abs(coarser.totals - sweep.totals)[1:])

    def _saving(self, sweep: Sweep, other: Sweep, threshold: float) -> float:
        """Return how much lower the Lagrangian is under one policy than under the `other`, on the same fresh paths.

        Paths are added until it is clear whether that exceeds the `threshold`. If no more can be afforded first, its
        standard error is added, so that the doubt counts against convergence.
        """
        tuning = TUNING.monte_carlo
        savings = self._savings_by_path(sweep, other, self._paths)
        while True:
            mean = float(savings.mean())
            error = savings.std() / len(savings) ** 0.5
            is_clear = abs(abs(mean) - threshold) > tuning.clear_errors * error or error < tuning.fine_error * threshold
            if is_clear:
                return mean
            if 2 * len(savings) > self._most_paths(self._sample.clock.steps):
                return mean + math.copysign(error, mean)
            savings = np.concatenate([savings, self._savings_by_path(sweep, other, len(savings))])

    def _savings_by_path(self, sweep: Sweep, other: Sweep, count: int) -> Array:
        self._simulations += 1
        stages = self._sample.feasible.stages
        fresh = self._sample.fresh(count, self._simulations).resampled(source="plain")
        weights = np.concatenate([[1.0], sweep.multiplier])
        savings = []
        for block in fresh.noise.blocks:
            own, others = (fresh.block_paths(each.policy, block) for each in (sweep, other))
            # The control variate is dear, and it cancels on a path where the policies agree.
            differs = (own.controls != others.controls).any(axis=(0, 2))
            own_totals, other_totals = (
                controlled_totals(stages, sweep.policy, paths.picked(differs)) for paths in (own, others)
            )
            savings += [weights @ (other_totals - own_totals), np.zeros(np.count_nonzero(~differs))]
        return np.concatenate(savings)

    def _simulation_errors(self, sweep: Sweep, verification: Verification) -> tuple[float, float]:
        """Return by how much the fresh paths disagree with the sweep's beyond their noise, and the size of that noise.

        The sweep's cost may be off by a good deal, since it is not reported. But its constraints set the multipliers,
        so their own sampling error counts as a disagreement too.
        """
        errors = verification.errors
        own_errors = np.zeros(len(errors)) if sweep.sampling_errors is None else sweep.sampling_errors
        differences = np.abs(verification.means - sweep.lagrangian_totals)
        cost_noise = TUNING.accuracy.standard_errors * np.hypot(errors[0], own_errors[0])
        beyond_noise = differences[1:] - TUNING.accuracy.standard_errors * errors[1:]
        misses = np.maximum(beyond_noise, own_errors[1:])
        disagreement = max(
            (differences[0] - cost_noise) / (self._simulation_share * self._allowed_cost_error),
            np.abs(sweep.multiplier) @ misses / (self._grid_share * self._allowed_cost_error),
            *(misses / self._allowed_constraint_errors(sweep)),
        )
        cost_error = np.hypot(errors[0], np.abs(sweep.multiplier) @ errors[1:] / TUNING.monte_carlo.constraint_noise)
        return float(disagreement), float(cost_error / (self._sampling_share * self._allowed_cost_error))

    # The answer

    def _obstacle(self, result: DualResult, errors: ScaledErrors) -> str | None:
        if self._is_poor(result.sweep):
            return f"More paths no longer mend the policy, since its features are too poor. {self._default_saving_text}"
        if self._rare_error > self._grid_share * self._allowed_cost_error:
            return (
                f"Some values of the shock are too rare to occur on the paths, and yet they may change the cost by "
                f"about {self._rare_error:.3g}. Make them likelier and smaller with the same mean, or add their mean "
                f"cost to stage_cost."
            )
        return super()._obstacle(result, errors) or self._costly_caution(result.sweep)

    def _with_enough_paths(self, sweep: Sweep, verification: Verification) -> Verification:
        verification = super()._with_enough_paths(sweep, verification)
        self._rare_error = rare_shock_error(sweep.policy, verification.paths, verification.path_count)
        return verification

    def _truncation_error(self, sweep: Sweep, verification: Verification) -> float:
        return self._rare_error

    def _is_poor(self, sweep: Sweep) -> bool:
        """Return whether the default estimator gives a far better policy than the user's, and keep what it saves."""
        if self._design.estimator == ActiveSubspace():
            return False
        default = self._default_sweep
        if default is None or not np.array_equal(default.multipliers, sweep.multipliers):
            default = self._design.sweeper(self._resolution._replace(paths=0), ActiveSubspace())(sweep.multipliers)
            self._default_sweep = default
        threshold = TUNING.monte_carlo.poor_estimator * self._allowed_cost_error
        if default.forbidden_start is None:
            self._default_saving = self._saving(default, sweep, threshold)
        return self._default_saving > threshold

    @property
    def _default_saving_text(self) -> str:
        return (
            f'regressor="active_subspace" saves about {self._default_saving / self._scale:.1%} of the cost over '
            f"{estimator_name(self._design.estimator)}."
        )

    def _remarks(self, result: DualResult) -> list[str]:
        remarks = super()._remarks(result)
        if self._default_saving > self._grid_share * self._allowed_cost_error:
            remarks.append(self._default_saving_text)
        paths = self._design.paths(self._resolution)
        return [
            *remarks,
            f"The policy was fitted on {paths:,} other paths. lower_bound shows how good it is.",
        ]

    def _too_coarse_message(self, errors: ScaledErrors) -> str:
        change = errors.grid * self._grid_share * self._tolerance
        disagreement = errors.simulation * self._simulation_share * self._tolerance
        return (
            f"The policy has not settled on {self._design.paths(self._resolution):,} paths, and neither more of them "
            f"nor a finer grid can be afforded. The last refinement changed its cost by {change:.2%}, and fresh paths "
            f"differ from the sweep by {disagreement:.2%}. The cost shown is the policy's own, and socpkit.lower_bound "
            f"shows how near that is to the best. Raise the tolerance, or try another regressor."
        )
