"""Meet a path constraint by the method of multipliers, as an outer loop around the quasi-Newton search.

The time grid turns a path constraint into too many *rows* for an optimiser to take one by one. So each *round* adds
their `AugmentedLagrangian` to the cost, whose gradient is then one backward pass however many rows there are. The k
constraints on totals stay with the inner search.

1. Set the penalty to a *stiffness* times the natural penalty, which curves the cost as much as it curves itself.
2. Minimise the penalised cost, no more exactly than the rows' gaps deserve. The rows' next multipliers follow.
3. Raise the stiffness if the largest gap fell too slowly, or lower it if the round was too stiff to solve.
4. If the gap will not close, perturb the control once, in case it is at a saddle. After that, give up.

A row's *gap* is its distance from feasibility and complementary slackness, relative to its typical size.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from socpkit._core.errors import InfeasibleError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.kinks import KinkFinder
from socpkit.solvers._quasi_newton.path_model import column_gradients
from socpkit.solvers._quasi_newton.search import ScheduleAccuracy, ScheduleSearch, SearchIterate
from socpkit.solvers._quasi_newton.tuning import TUNING
from socpkit.solvers._task.constraints import AugmentedLagrangian
from socpkit.solvers._task.task import FEW_PATHS, Task
from socpkit.solvers.toolkit import EvaluatedSchedule, ScheduleScaling, path_constraint_sizes, rms

Minimiser: TypeAlias = Callable[[ScheduleSearch], str]
"""Drives a search until its report raises an exception, or else returns the reason why it is stuck."""

_UNSETTLED = "The multipliers of the path constraint do not settle. Try another initial control."


def minimise_with_path_constraint(task: Task, tolerance: float, minimise: Minimiser, kink_finder: KinkFinder) -> str:
    """Run rounds until a report ends the solve. Return only if stuck, with the reason."""
    tuning = TUNING.path
    rounds = _MultiplierRounds(task, tolerance, kink_finder)
    stiffness = rounds.first_stiffness()
    stiffness_limit = tuning.largest_stiffness
    stagnant_rounds = 0
    setbacks = 0
    has_perturbed = False
    while True:
        before = rounds.last
        obstacle = rounds.solve(stiffness, minimise)
        gap = rounds.last.gap
        if rounds.control_outgrew(before):  # the penalty was sized for a far smaller control, so this shows nothing
            rounds.forget_natural_penalty()
            continue

        gap_stayed = gap > tuning.stagnation * before.gap
        stagnant_rounds = stagnant_rounds + 1 if gap_stayed and gap > tuning.acceptable_gap else 0
        is_hopeless = stagnant_rounds >= tuning.stagnant_rounds

        if is_hopeless and rounds.is_violated:
            if has_perturbed:
                raise rounds.infeasible()
            rounds.perturb()
            has_perturbed = True
            stiffness = tuning.first_stiffness
            stagnant_rounds = 0
        elif obstacle is not None and not stagnant_rounds:  # the penalty has made the problem too stiff
            rounds.accept_if_near()
            setbacks += 1
            if setbacks >= tuning.most_setbacks:
                return obstacle
            stiffness = max(stiffness / tuning.stiffness_growth**2, 1.0)
            stiffness_limit = stiffness
        elif stiffness >= stiffness_limit and gap_stayed:
            rounds.accept_if_near()
            if is_hopeless:
                return _UNSETTLED if obstacle is None else obstacle
        elif stagnant_rounds:
            stiffness = min(stiffness * tuning.stiffness_growth, tuning.largest_stiffness)
        elif gap > tuning.fast_reduction * before.gap:
            stiffness = min(stiffness * tuning.stiffness_growth, stiffness_limit)


class _EndOfRound(Exception):
    """Ends the inner search, which has done enough for these multipliers."""


class _OuterIterate(NamedTuple):
    """A schedule with the whole vector of constraints and of multipliers."""

    control: Array  # (steps, m)
    multiplier: Array  # (k + rows,)
    values: Array  # (1 + k + rows,), with no penalty in the cost
    gap: float  # the largest of the rows'
    residuals: Mapping[str, float]  # of the penalised problem


class _MultiplierRounds:
    """Solves one round at a time, and reports its iterates to the task. `last` is the latest iterate."""

    def __init__(self, task: Task, tolerance: float, kink_finder: KinkFinder) -> None:
        self._kink_finder = kink_finder
        self._task = task
        self._constraints = task.constraints
        self._k = self._constraints.k
        self._tolerance = tolerance
        self._natural_penalty: Array | None = None
        self._iterations_near = 0
        control = task.initial
        self.last = _OuterIterate(control, self._constraints.initial_multiplier, task.all_values(control), np.inf, {})
        if not np.isfinite(self.last.values).all():
            raise task.failure(control)

    def first_stiffness(self) -> float:
        """Return the first round's stiffness. A start that already lies close to the bounds skips the gentle rounds."""
        tuning = TUNING.path
        start = self.last
        k = self._k
        is_plain_guess = not (start.multiplier[k:].any() or np.ptp(start.control, axis=0).any())
        if is_plain_guess:
            return tuning.first_stiffness

        constraints = self._constraints
        values = start.values[1:]
        sizes = self._row_sizes_at(start)
        excess = np.maximum(values - constraints.upper, constraints.lower - values)[k:] / sizes
        gaps = constraints.complementarity_gaps(values, start.multiplier)[k:] / sizes
        gap = max(abs(excess.max()), np.abs(gaps).max())
        return tuning.first_stiffness / float(np.clip(gap, tuning.least_starting_gap, 1))

    def solve(self, stiffness: float, minimise: Minimiser) -> str | None:
        """Run one round. Return None if it did enough, and otherwise the reason why its search is stuck."""
        tuning = TUNING.path
        start = self.last
        k = self._k
        self._row_sizes = self._row_sizes_at(start)
        is_early = stiffness <= tuning.first_stiffness * tuning.stiffness_growth  # the start may have been far off
        if self._natural_penalty is None or is_early:
            self._natural_penalty = self._natural_penalty_at(start)

        self._penalty = stiffness * self._natural_penalty
        constraints = self._constraints
        row_multipliers = start.multiplier[k:]
        self._term = AugmentedLagrangian(constraints.lower[k:], constraints.upper[k:], row_multipliers, self._penalty)
        self._penalised_costs: list[float] = []
        self._penalised_task = self._task.charged(row_multipliers, self._penalty)
        try:
            return minimise(
                ScheduleSearch(
                    self._penalised_task,
                    start.control,
                    start.multiplier[:k],
                    self._tolerance,
                    self._on_iterate,
                    self._kink_finder,
                )
            )
        except _EndOfRound:
            return None

    def control_outgrew(self, before: _OuterIterate) -> bool:
        """Return whether the control has grown severalfold since then, on its way to bounds that are still far off."""
        has_grown = (rms(self.last.control) > TUNING.path.outgrown * rms(before.control)).any()
        is_closer = self._violations(self.last).sum() < self._violations(before).sum()
        return bool(has_grown and is_closer and self.last.gap > TUNING.path.stagnation)

    def forget_natural_penalty(self) -> None:
        self._natural_penalty = None

    @property
    def is_violated(self) -> bool:
        """Whether any row lies outside its bounds by more than is acceptable."""
        return bool(self._in_violated_column(self.last).any())

    def accept_if_near(self) -> None:
        """Report convergence if the last iterate is acceptable, though not within the tolerance."""
        if self._is_near:
            self._report(True, TUNING.path.acceptable_gap, ScheduleAccuracy.KINKS_AND_ROUNDING)

    def perturb(self) -> None:
        """Move the control a little at random, if the model allows, and forget the multipliers."""
        task = self._task
        factors = generator(0, Stream.PROBE).uniform(-0.5, 1.5, self.last.control.shape)
        control = (self.last.control + TUNING.path.perturbation * task.sizes[1] * factors).clip(*task.control_bounds)
        values = task.all_values(control)
        if np.isfinite(values).all():
            self.last = self.last._replace(control=control, values=values)
        self.last = self.last._replace(multiplier=np.zeros(len(self._constraints)), gap=np.inf)

    def infeasible(self) -> InfeasibleError:
        """Return the error for rows that cannot be met. Infinite sizes keep the blame off the totals."""
        sizes = np.concatenate([np.full(self._k, np.inf), self._row_sizes])
        return self._task.infeasible(self.last.values, sizes)

    def _on_iterate(self, iterate: SearchIterate) -> None:
        """Take an iterate of the inner search, report it, and end the round if that has done enough."""
        tuning = TUNING.path
        control = iterate.point.control
        values = self._penalised_task.all_values(control)
        rows = values[1 + self._k :]
        gaps = np.abs(self._term.gaps(rows))
        multiplier = np.concatenate([iterate.optimality.multiplier, self._term.next_multiplier(rows)])
        gap = float((gaps / self._row_sizes).max())
        self.last = _OuterIterate(control, multiplier, values, gap, iterate.optimality.residuals)
        if iterate.converged:  # sizes from far away could flatter the gap
            gap = float((gaps / self._row_sizes_at(self.last)).max())
            self.last = self.last._replace(gap=gap)

        allowed_gap = self._tolerance
        if iterate.accuracy is not ScheduleAccuracy.TOLERANCE:
            allowed_gap = max(allowed_gap, tuning.acceptable_gap)
        self._report(iterate.converged and gap <= allowed_gap, iterate.check, iterate.accuracy)
        if self._is_near:
            self._iterations_near += 1
        if self._iterations_near > tuning.extra_iterations:
            self.accept_if_near()

        self._penalised_costs.append(iterate.point.values[0])
        is_exact_enough = iterate.optimality.residual <= min(tuning.inexactness * gap, tuning.loosest_residual)
        if iterate.converged or is_exact_enough or (gap > tuning.acceptable_gap and self._is_idle(gaps)):
            raise _EndOfRound

    def _is_idle(self, gaps: Array) -> bool:
        """Return whether the last few iterations gained little beside the penalty on the absolute `gaps` `(rows,)`."""
        tuning = TUNING.path
        if len(self._penalised_costs) <= tuning.idle_iterations:
            return False
        gain = np.ptp(self._penalised_costs[-tuning.idle_iterations - 1 :])
        return bool(gain <= tuning.idle_gain * self._penalty @ gaps**2)

    @property
    def _is_near(self) -> bool:
        gap_will_do = self.last.gap <= TUNING.path.acceptable_gap
        return gap_will_do and max(self.last.residuals.values()) <= TUNING.convergence.kink_tolerance

    def _report(self, converged: bool, check: float, accuracy: ScheduleAccuracy) -> None:
        """Report the last iterate to the task, with its gap as part of the residual of feasibility."""
        last = self.last
        self._task.report(
            last.control,
            last.multiplier,
            residual={**last.residuals, "feasibility": max(last.residuals["feasibility"], last.gap)},
            converged=converged,
            values=last.values,
            check=max(check, last.gap) if converged else check,
            remark=accuracy.value,
        )

    def _row_sizes_at(self, iterate: _OuterIterate) -> Array:
        paths = self._task.simulate(iterate.control, FEW_PATHS)
        return path_constraint_sizes(self._task, paths, iterate.values[1 + self._k :])

    def _violations(self, iterate: _OuterIterate) -> Array:
        """Return how far `(rows,)` each row lies outside its bounds, relative to its size."""
        return np.abs(self._constraints.violation(iterate.values[1:])[self._k :]) / self._row_sizes

    def _in_violated_column(self, iterate: _OuterIterate) -> Array:
        """Return, for each row, whether its column of the path constraint is violated at any time."""
        path = self._task.path
        is_outside = self._violations(iterate) > TUNING.path.acceptable_gap
        return np.resize(path.by_side(is_outside).any(axis=0), len(path))

    def _natural_penalty_at(self, iterate: _OuterIterate) -> Array:
        """Return the penalty `(rows,)` that curves the cost as much as it curves itself.

        That is the cost's unit over the square of a column's *sensitivity*, which is the length of the gradient of its
        mean over time, in natural units. The rows share it out by their shares of the horizon.
        """
        tuning = TUNING.path
        task = self._task
        path = task.path
        scaling = ScheduleScaling.at(task, EvaluatedSchedule.at(task, iterate.control), iterate.multiplier[: self._k])
        curvature = scaling.curvature()
        cost_unit = scaling.cost_unit(curvature)
        squares = column_gradients(task, iterate.control, path.shares) ** 2 * cost_unit / (curvature * scaling.dt)
        sensitivities = np.resize(np.sqrt(squares.sum(axis=(1, 2))), len(path))

        # If a violated bound is far out of reach, take the penalty whose gradient moves the control by its own size.
        sizes = self._row_sizes
        is_approachable = self._in_violated_column(iterate) & (sensitivities > tuning.negligible_sensitivity * sizes)
        if_insensitive = np.where(is_approachable, sensitivities, sizes) * sizes
        squared_units = np.where(sensitivities > tuning.least_sensitivity * sizes, sensitivities**2, if_insensitive)
        shares = np.maximum(path.shares, tuning.least_time_share / len(path.sides))
        return cost_unit * shares / squared_units
