"""Find the multipliers of the constraints, and a deterministic policy that meets them.

For multipliers λ, a sweep gives the policy that minimises cost + λ @ constraints. The *dual* function

    q(λ) = cost + λ @ (constraints - the bounds to which the signs of λ point)

is concave, and no feasible policy costs less than any of its values. Its maximum is found by cutting planes (Kelley's
method) in a trust region. Those take turns with secant steps, which are much faster where the dual is smooth.

With discrete choices the dual may have a kink at its maximum. The optimum is then a random mixture of the policies that
tie there. We step from the kink to a feasible policy, and then follow an infeasible one for as many of the first stages
as the constraints allow, if the horizon is finite. What is left between its cost and the dual is what a mixture
would save.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from socpkit._bellman.endless_policy import EndlessPolicy
from socpkit._bellman.table import ValueTable
from socpkit._core.types import Array
from socpkit.problems._settings import Bounds
from socpkit.solvers._dynamic_programming.sweep import Sweep
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._task.constraints import complementarity_gaps

_CONSTRAINT_ROUNDING = 1e-11  # of a constraint's size
_ON_EDGE = 1 - 1e-9  # of the trust region's radius


class DualEnd(enum.Enum):
    """How the search ended."""

    FEASIBLE = enum.auto()
    ONLY_MIXTURES = enum.auto()  # a mixture meets the constraints, but no deterministic policy that was found does
    INFEASIBLE = enum.auto()


class DualResult(NamedTuple):
    """The sweep of the policy to return, the dual's best multipliers, and the `gap` from its value up to that cost.

    The sweep's own multipliers differ from the best where a deterministic policy needs larger ones to be feasible.
    """

    sweep: Sweep
    end: DualEnd
    multiplier: Array
    gap: float = 0.0


class _CuttingPlane(NamedTuple):
    """What is kept of a sweep: a cutting plane of the dual."""

    multiplier: Array
    cost: float
    constraints: Array


class DualSearch:
    """One search. A policy is accepted if it is optimal to `tolerance`, a share of the cost and of each constraint."""

    def __init__(self, sweep: Callable[[Array], Sweep], bounds: Bounds, tolerance: float) -> None:
        self._sweep = sweep
        self._bounds = bounds
        self._tolerance = tolerance
        self._trials: list[_CuttingPlane] = []
        self._latest: Sweep
        self._cheapest_feasible: Sweep | None = None

    def run(self, start: Array) -> DualResult:
        """Search from these multipliers `(k,)`."""
        if self._is_optimal(self._try(start)) or self._latest.forbidden_start is not None:
            return DualResult(self._latest, DualEnd.FEASIBLE, start)
        largest_value = _largest_value(self._latest)
        first_size = self._cost_size
        end = self._maximise(start, first_size, is_warm=start != 0)
        # With no multipliers the cost may be next to nothing, and is then no guide to how large they must be.
        if end is DualEnd.INFEASIBLE and first_size < TUNING.dual.vanishing_cost * largest_value:
            end = self._maximise(start, largest_value, is_warm=False)
        if end is not None:
            return DualResult(self._latest, end, self._latest.multiplier)

        maximum = max(self._trials, key=self._dual)
        self._find_feasible(maximum)
        feasible = self._cheapest_feasible
        if feasible is None:
            return DualResult(self._sweep(maximum.multiplier), DualEnd.ONLY_MIXTURES, maximum.multiplier)
        return DualResult(
            feasible, DualEnd.FEASIBLE, maximum.multiplier, max(feasible.totals[0] - self._dual(maximum), 0.0)
        )

    # Trials, and what they are worth

    @property
    def trials(self) -> tuple[Array, Array]:
        """The multipliers that have been tried and the constraints that they gave, each `(trials, k)`."""
        multipliers = np.array([trial.multiplier for trial in self._trials])
        return multipliers, np.array([trial.constraints for trial in self._trials])

    def _try(self, multipliers: Array) -> _CuttingPlane:
        """Sweep, and keep the policy if it is the best feasible one. A tie goes to the later, whose λ is nearer."""
        self._latest = self._sweep(multipliers)
        totals = self._latest.totals
        trial = _CuttingPlane(self._latest.multiplier, totals[0], totals[1:])
        self._trials.append(trial)
        best = self._cheapest_feasible
        if self._is_feasible(trial) and (best is None or trial.cost <= best.totals[0] + self._rounding):
            self._cheapest_feasible = self._latest
        return trial

    @property
    def _cost_size(self) -> float:
        best = max(self._trials, key=self._dual)
        return abs(best.cost) or float(np.abs(best.multiplier) @ self._sizes) or 1.0

    @property
    def _rounding(self) -> float:
        return TUNING.dual.closed_gap * self._cost_size

    @property
    def _sizes(self) -> Array:
        """The size `(k,)` of each constraint: that of its nearer bound, or if that is zero, of its greatest value."""
        all_values = np.array([trial.constraints for trial in self._trials])
        lower = self._bounds.lower
        upper = self._bounds.upper
        nearest = np.where(np.abs(all_values[-1] - upper) <= np.abs(all_values[-1] - lower), upper, lower)
        sizes = np.where(np.isfinite(nearest) & (nearest != 0), np.abs(nearest), np.abs(all_values).max(axis=0))
        return np.where(sizes > 0, sizes, 1.0)

    def _gaps(self, trial: _CuttingPlane) -> Array:
        return complementarity_gaps(trial.constraints, trial.multiplier, self._bounds.lower, self._bounds.upper)

    def _dual(self, trial: _CuttingPlane) -> float:
        return float(trial.cost + trial.multiplier @ self._gaps(trial))

    def _is_feasible(self, trial: _CuttingPlane) -> bool:
        misses = np.abs(self._bounds.excess(trial.constraints))
        # A multiplier tells what a miss is worth only if it need change little to close it. That shows in other trials,
        # which have moved the constraint much further.
        moves = np.abs([other.constraints - trial.constraints for other in self._trials]).max(axis=0)
        allowed = np.where(trial.multiplier == 0, 0.0, np.minimum(self._tolerance * self._sizes, moves / 4))
        is_near = (misses <= np.maximum(allowed, _CONSTRAINT_ROUNDING * self._sizes)).all()
        return bool(is_near and np.abs(trial.multiplier) @ misses <= self._tolerance * self._cost_size)

    def _is_optimal(self, trial: _CuttingPlane) -> bool:
        """Return whether the policy is feasible, and each constraint with a multiplier lies on its bound."""
        gaps = np.abs(self._gaps(trial))
        is_tight = (gaps <= TUNING.accuracy.constraint_factor * self._tolerance * self._sizes).all()
        loses_little = np.abs(trial.multiplier) @ gaps <= self._tolerance * self._cost_size
        return bool(is_tight and loses_little and self._is_feasible(trial))

    # The maximum of the dual

    def _maximise(self, start: Array, cost_size: float, is_warm: Array | bool) -> DualEnd | None:
        """Return how the search ends, or None if the maximum has been found and its policy is not optimal."""
        tuning = TUNING.dual
        first_gaps = np.abs(self._gaps(self._trials[0]))
        natural = cost_size / np.maximum(self._sizes, first_gaps)
        # A large offset in a constraint makes its size no guide to its multiplier, as its first miss is.
        largest = tuning.largest_radius * np.maximum(natural, np.abs(start))
        largest = np.maximum(largest, np.where(first_gaps > 0, cost_size / first_gaps, 0) * tuning.far_radius)
        radius = np.where(is_warm, tuning.warm_radius * np.abs(start), natural)
        failures = 0
        secant_is_due = True
        for _ in range(tuning.trials + tuning.trials_per_constraint * len(start)):
            best = max(self._trials, key=self._dual)
            proposal, predicted_gain = self._best_of_model(best, radius)
            is_closed = predicted_gain <= self._rounding
            on_edge = (np.abs(proposal - best.multiplier) >= _ON_EDGE * radius) & (not is_closed)
            secant = self._secant(proposal, tuning.growth * radius) if secant_is_due or is_closed else None
            if is_closed and (secant is None or failures == tuning.secant_failures):
                return None
            is_far = radius > tuning.far_radius * natural
            radius = np.where(on_edge, np.where(is_far, tuning.far_radius, tuning.growth) * radius, radius)
            if (radius > largest).any():
                return DualEnd.INFEASIBLE if self._cheapest_feasible is None else None

            nearest = min(map(self._distance, self._trials))
            trial = self._try(proposal if secant is None else secant)
            if self._is_optimal(trial):
                return DualEnd.FEASIBLE
            has_gained = self._distance(trial) < nearest / 2
            secant_is_due = secant is None or has_gained
            failures += is_closed and not has_gained
        return None

    def _distance(self, trial: _CuttingPlane) -> float:
        """Return how far a trial is from the conditions of optimality, with no units."""
        return float(np.linalg.norm(self._gaps(trial) / self._sizes))

    def _best_of_model(self, centre: _CuttingPlane, radius: Array) -> tuple[Array, float]:
        """Return the best multipliers under all the cutting planes within `radius`, and the gain that those predict.

        Let r be the constraints' reference values, and let trial j have the cost c_j and the constraints g_j. Over the
        multipliers λ, a term s_i for each constraint, and the gain z, the linear programme is

            maximise z  subject to  z + Σ s_i ≤ c_j + λ @ (g_j - r) - q(centre)    for each trial j
                                    s_i ≥ λ_i (b - r_i)                            for each finite bound b of i.

        It is solved for the step in radii, with z and s in a `unit` that keeps its numbers near 1.
        """
        k = len(radius)
        origin = centre.multiplier
        reference = centre.constraints - self._gaps(centre)  # The planes' slopes are taken from here, to keep digits.
        slopes = np.array([trial.constraints - reference for trial in self._trials])
        heights = np.array([trial.cost for trial in self._trials]) + slopes @ origin - self._dual(centre)
        unit = float((np.abs(slopes) @ radius).min()) or self._cost_size

        rows = [np.hstack([-slopes * radius / unit, np.ones((len(slopes), k + 1))])]
        limits = [heights / unit]
        for bound in (self._bounds.lower, self._bounds.upper):
            has_bound = np.isfinite(bound)
            distance = np.where(has_bound, bound - reference, 0.0)
            rows.append(np.hstack([np.diag(distance * radius / unit), -np.eye(k), np.zeros((k, 1))])[has_bound])
            limits.append((-distance * origin / unit)[has_bound])

        least = np.where(np.isfinite(self._bounds.lower), -1.0, np.maximum(-1.0, -origin / radius))
        greatest = np.where(np.isfinite(self._bounds.upper), 1.0, np.minimum(1.0, -origin / radius))
        is_bounded = np.isfinite(self._bounds.lower) | np.isfinite(self._bounds.upper)
        ranges = [*zip(least, greatest, strict=True), *((None, None) if has else (0, 0) for has in is_bounded)]
        objective = np.append(np.zeros(2 * k), -1.0)
        result = optimize.linprog(objective, np.vstack(rows), np.concatenate(limits), bounds=[*ranges, (None, None)])
        if not result.success:
            return origin, 0.0
        proposal = origin + radius * result.x[:k]
        is_zero = np.abs(proposal) <= (1 - _ON_EDGE) * radius
        return np.where(is_zero, 0.0, proposal), unit * result.x[-1]

    def _secant(self, proposal: Array, radius: Array) -> Array | None:
        """Return the affine combination of the best trials that puts the active constraints on their bounds."""
        is_active = proposal != 0
        targets = np.where(proposal > 0, self._bounds.upper, self._bounds.lower)[is_active]
        usable = [trial for trial in self._trials if not trial.multiplier[~is_active].any()]
        sizes = self._sizes[is_active]
        usable.sort(key=lambda trial: float(np.linalg.norm((trial.constraints[is_active] - targets) / sizes)))
        nearest = usable[: len(targets) + 1]
        if len(nearest) <= len(targets) or not len(targets):
            return None

        misses = np.array([(trial.constraints[is_active] - targets) / sizes for trial in nearest])
        system = np.vstack([misses.T, np.ones(len(nearest))])
        shares, _, rank, _ = np.linalg.lstsq(system, np.append(np.zeros(len(targets)), 1.0), rcond=1e-12)
        point = shares @ np.array([trial.multiplier for trial in nearest])
        keeps_signs = (np.sign(point) == np.sign(proposal)).all()
        is_new = not any(np.allclose(point, trial.multiplier, rtol=1e-9, atol=0) for trial in self._trials)
        is_near = (np.abs(point - nearest[0].multiplier) <= radius).all()
        return np.where(is_active, point, 0.0) if rank == len(nearest) and keeps_signs and is_new and is_near else None

    # A deterministic policy at a kink

    def _find_feasible(self, maximum: _CuttingPlane) -> None:
        """Look for feasible policies ever nearer to the maximum. `_try` keeps the cheapest."""
        feasible, infeasible = self._neighbours(maximum)
        if infeasible is None:
            return
        if feasible is not None:
            for _ in range(TUNING.dual.bisections):
                if self._is_close_enough(maximum) or _are_tied(feasible.multiplier, infeasible.multiplier):
                    break
                trial = self._try((feasible.multiplier + infeasible.multiplier) / 2)
                feasible, infeasible = (trial, infeasible) if self._is_feasible(trial) else (feasible, trial)
        other = feasible or self._beyond(infeasible)
        has_first_stages = not isinstance(self._latest.policy, EndlessPolicy)
        if other is not None and has_first_stages and not self._is_close_enough(maximum):
            self._switch_in_time(infeasible, other)

    def _is_close_enough(self, maximum: _CuttingPlane) -> bool:
        best = self._cheapest_feasible
        if best is None or not np.allclose(best.multiplier, maximum.multiplier, rtol=self._tolerance**0.5, atol=0):
            return False
        return bool(best.totals[0] - self._dual(maximum) <= self._tolerance * self._cost_size)

    def _neighbours(self, maximum: _CuttingPlane) -> tuple[_CuttingPlane | None, _CuttingPlane | None]:
        """Return a feasible and an infeasible trial as near to the maximum as can be found."""
        tuning = TUNING.dual
        scales = self._step_scales(maximum)
        if self._is_feasible(maximum):
            weaker = self._try(maximum.multiplier * (1 - tuning.first_step))
            return maximum, None if self._is_feasible(weaker) else weaker

        # Raise the multiplier of each broken constraint, by ever longer steps. Several constraints may take turns to
        # break, so once the steps are large enough to matter, they grow slowly.
        infeasible = maximum
        step = tuning.first_step
        while step <= tuning.longest_step:
            trial = self._try(infeasible.multiplier + step * scales * self._broken_sides(infeasible))
            if self._is_feasible(trial):
                return trial, infeasible
            if (self._broken_sides(trial) * self._broken_sides(infeasible) < 0).any():  # It has jumped over its bounds.
                break
            infeasible = trial
            step *= tuning.growth**2 if step < tuning.first_step**0.5 else tuning.slow_growth
        return None, infeasible

    def _step_scales(self, maximum: _CuttingPlane) -> Array:
        """Return the size of each multiplier. For one of zero, that is where it weighs as much as the others."""
        weight = float(np.abs(maximum.multiplier) @ self._sizes) or self._cost_size
        is_negligible = np.abs(maximum.multiplier) * self._sizes <= TUNING.dual.closed_gap * weight
        return np.where(is_negligible, weight / self._sizes, np.abs(maximum.multiplier))

    def _broken_sides(self, trial: _CuttingPlane) -> Array:
        """Return 1 for each constraint above its bounds, -1 for each below, and 0 for the others."""
        excess = self._bounds.excess(trial.constraints)
        return np.where(np.abs(excess) > _CONSTRAINT_ROUNDING * self._sizes, np.sign(excess), 0.0)

    def _beyond(self, infeasible: _CuttingPlane) -> _CuttingPlane | None:
        """Return the latest trial if it breaks the constraints on the other side, as can happen under an equality."""
        latest = self._trials[-1]
        return latest if (self._broken_sides(latest) * self._broken_sides(infeasible) < 0).any() else None

    def _switch_in_time(self, early: _CuttingPlane, late: _CuttingPlane) -> None:
        """Find by bisection the most stages for which the multipliers of `early` may hold before those of `late`."""
        times = len(self._latest.policy.weights)
        sides = self._broken_sides(early)
        fewest = 0
        most = times
        while most - fewest > 1:
            switch = (fewest + most) // 2
            is_early = np.arange(times)[:, None] < switch
            trial = self._try(np.where(is_early, early.multiplier, late.multiplier))
            if self._is_feasible(trial) or not (self._broken_sides(trial) * sides > 0).any():
                fewest = switch
            else:
                most = switch


def _largest_value(sweep: Sweep) -> float:
    """Return the greatest size of a finite value on the first grid of a sweep, or zero if it has no grid."""
    table = sweep.policy.values[0]
    values = table.values[0] if isinstance(table, ValueTable) else np.zeros(1)
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _are_tied(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=2 * TUNING.dual.first_step, atol=0))
