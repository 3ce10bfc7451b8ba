"""Howard's policy iteration, which finds the fixed point V = T V of Bellman's operator over one period.

    repeat:
        take the residual r = T V - V, with the policy that is greedy for V
        stop if r bounds the error
        solve (I - Φ) Δ = r for that policy's chain Φ, and add Δ to V

Under a discount β for each period, any policy's error is the discounted sum of r along its paths, which is at most
max |r| / (1 - β). A long-run mean is within max |r| of the `gain` that is taken off each period. Values may span many
orders of magnitude, so a node whose value is larger than the cost may have a residual that is larger in proportion.

With no discount, a policy may never end, or may keep to several sets of states with different means. Its system is then
singular. So each period gets a tiny *vanishing discount*, and then one so small that its effect is negligible. A value
that instead grows in proportion shows that the problem has no answer.

A policy that lets an unlimited state explode has an infinite cost, but its linear system has a solution too. So the
step under such a policy is damped. The trend beyond the grid then rises at each step, until a stable policy is best.
"""

import enum
from typing import NamedTuple

import numpy as np

from socpkit._core.progress import with_progress
from socpkit._core.types import Array
from socpkit.problems._endless import Criterion
from socpkit.solvers._dynamic_programming.endless.chain import LinearSolverChoice
from socpkit.solvers._dynamic_programming.endless.period import LinearPeriod, PeriodOperator, PeriodPass


class IterationTuning(NamedTuple):
    """The constants of policy iteration.

    Attributes
    ----------
    first_discount, last_discount : float
        The vanishing discounts. Under the first, even a poor policy's values keep eight digits.
    diverging_ratio : float
        The factor by which an infinite value grows from the first to the last. A finite one would last 1e11 stages.
    rounding : float
        The share of its node's value, or of the cost, below which a residual is only rounding.
    zero_share : float
        The share of the largest value that rounding leaves of a cost of zero.
    most_unstable_steps : int
        The steps under unstable policies, after which there is taken to be no stable one.
    largest_value : float
        The value from which the iteration counts as having overflowed.
    settled_change : float
        The share by which the cost may still change at the last unstable step, and yet be finite.
    early_steps : int
        The steps that most problems need. One that needs more is improving by a few states at a time.
    patience : int
        The steps in which the residual must halve, once it is no longer that of a policy which is improving.
    positive_share : float
        The rise of a value, as a share of the largest change, that shows noise. Exact steps only lower values.
    """

    first_discount: float = 1e-8
    last_discount: float = 1e-12
    diverging_ratio: float = 1e3
    rounding: float = 3e-14
    zero_share: float = 1e-20
    most_unstable_steps: int = 60
    largest_value: float = 1e50
    settled_change: float = 1e-6
    early_steps: int = 3
    patience: int = 8
    positive_share: float = 0.01


TUNING = IterationTuning()


class NoSolutionCause(enum.Enum):
    """Why Bellman's equation has no solution."""

    INFINITE_TOTAL = enum.auto()
    SEVERAL_MEANS = enum.auto()


class IterationPlan(NamedTuple):
    """How far to iterate."""

    tolerance: float  # relative
    most_steps: int
    extra_passes: int  # of value iteration after each late step. Each carries an improvement one stage further


class FixedPoint(NamedTuple):
    """The last pass, from the `values` at the end of the period, which the vanishing discount has lowered."""

    period: PeriodPass
    values: Array
    vanishing_discount: float
    error: float  # that is left in the cost: zero if it is within the tolerance, and infinite if it is not known
    defect: NoSolutionCause | None = None


class HowardIteration:
    """One run on an `operator`."""

    def __init__(self, operator: PeriodOperator, memory: LinearSolverChoice, plan: IterationPlan) -> None:
        self._operator = operator
        self._memory = memory
        self._plan = plan
        self._criterion = operator.feasible.stages.model.criterion
        self._is_mean = self._criterion is Criterion.LONG_RUN_MEAN

        self._values: Array
        self._gain = 0.0  # of a stage
        self._vanishing_discount = 0.0
        self._period: PeriodPass  # the latest, from `_values`
        self._linear_period: LinearPeriod | None = None  # of that pass, once it is needed
        self._has_overflowed = False

    def run(self, values: Array, gain: float) -> FixedPoint:
        """Iterate from these finite values at the first nodes, and this gain."""
        self._values = values
        self._gain = gain
        if self._criterion is Criterion.DISCOUNTED:
            return self._iterate()

        self._vanishing_discount = TUNING.first_discount
        result = self._iterate()
        if not self._has_answer(result):
            return result
        first_values = self._finite_values
        first_cost = self._cost
        self._vanishing_discount = TUNING.last_discount
        result = self._iterate()

        diverges = self._diverging_nodes(first_values, first_cost)
        if self._is_mean and diverges.any():
            return result._replace(defect=NoSolutionCause.SEVERAL_MEANS)
        if (self._values[diverges] < 0).any():
            return result._replace(defect=NoSolutionCause.INFINITE_TOTAL)
        if diverges.any():  # The start may be able to avoid those states.
            self._values = np.where(diverges, np.inf, self._values)
            result = self._iterate()
            if self._start_is_forbidden:
                return result._replace(defect=NoSolutionCause.INFINITE_TOTAL)
        return result._replace(error=result.error + self._bias()) if self._has_answer(result) else result

    def _has_answer(self, result: FixedPoint) -> bool:
        return result.defect is None and bool(np.isfinite(result.error)) and not self._start_is_forbidden

    def _iterate(self) -> FixedPoint:
        """Iterate at the present vanishing discount."""
        progress = _StallDetector()
        unstable_costs = []
        for step in with_progress(range(self._plan.most_steps), self._plan.most_steps, "improvement"):
            residuals = self._apply_operator()
            if self._start_is_forbidden:
                return self._result(0.0, NoSolutionCause.INFINITE_TOTAL if self._has_overflowed else None)
            residuals[np.abs(residuals) <= self._rounding()] = 0  # That of a huge value would swamp the others.
            excess = float(np.abs(residuals / self._allowed_residuals()).max())
            if excess <= 1:
                return self._result(0.0)

            if not self._linear.is_stable:
                unstable_costs.append(self._cost)
                if len(unstable_costs) > TUNING.most_unstable_steps or self._has_overflowed:
                    return self._result_with_no_stable_policy(unstable_costs)
            elif progress.has_stalled(excess):
                return self._result(self._error_along_paths(residuals))

            changes = self._evaluate_policy(progress.step_length * residuals)
            progress.note(residuals if self._is_mean else changes)
            if step >= TUNING.early_steps and self._memory.needs_lu:
                self._iterate_values(self._plan.extra_passes)
        self._apply_operator()
        return self._result(np.inf)

    def _result(self, error: float, defect: NoSolutionCause | None = None) -> FixedPoint:
        lowered = (1 - self._vanishing_discount) * self._values
        return FixedPoint(self._period, lowered, self._vanishing_discount, error, defect)

    def _result_with_no_stable_policy(self, costs: list[float]) -> FixedPoint:
        """Return a defect, unless the cost has stopped changing. Then only states that the start avoids explode."""
        change = abs(costs[-1] - costs[-2]) if len(costs) > 1 else np.inf
        if change <= TUNING.settled_change * abs(costs[-1]):
            return self._result(len(costs) * change)  # It might go on so for as long again.
        return self._result(np.inf, NoSolutionCause.INFINITE_TOTAL)

    # One step

    def _apply_operator(self) -> Array:
        """Make a pass, and return its residuals. While the forbidden nodes spread, take value iteration's steps."""
        self._linear_period = None
        while True:
            self._period = self._operator((1 - self._vanishing_discount) * self._values, self._gain)
            was_forbidden = np.isinf(self._values)
            values = np.where(was_forbidden, np.inf, self._period.values(0))
            self._has_overflowed |= bool((np.abs(values[np.isfinite(values)]) > TUNING.largest_value).any())
            if np.array_equal(np.isinf(values), was_forbidden):
                return np.where(was_forbidden, 0.0, values - self._values)
            self._values = values

    def _iterate_values(self, passes: int) -> None:
        for _ in range(passes):
            residuals = self._apply_operator()
            self._values = self._values + residuals

    def _rounding(self) -> Array:
        sizes = np.abs(self._finite_values)
        floor = max(abs(self._cost), TUNING.rounding * sizes.max())  # The second serves a cost of zero.
        return TUNING.rounding * (sizes + floor) * self._operator.length**0.5

    def _allowed_residuals(self) -> Array | float:
        """Return the residual at each node that keeps the error within the tolerance."""
        tiny = np.finfo(float).tiny ** 0.5  # Dividing by it cannot overflow.
        if self._is_mean:
            return self._plan.tolerance * abs(self._gain) * self._operator.length + tiny
        decay = 1 - self._operator.discount * (1 - self._vanishing_discount)
        return self._plan.tolerance * decay * np.maximum(np.abs(self._finite_values), abs(self._cost)) + tiny

    @property
    def _linear(self) -> LinearPeriod:
        if self._linear_period is None:
            theta = 1 - self._vanishing_discount
            is_allowed = np.isfinite(self._values)
            self._linear_period = LinearPeriod(self._operator, self._period, is_allowed, theta, self._memory)
        return self._linear_period

    def _evaluate_policy(self, residuals: Array) -> Array:
        """Move the values to those of the greedy policy, and return their changes."""
        linear = self._linear
        solve = linear.solve if self._period.trend_is_best_fit else linear.solve_with_fixed_trend
        changes, mean = self._operator.values_and_mean(solve(residuals))
        if self._is_mean:  # Passes of value iteration may have moved the values at the start away from zero.
            offset = self._operator.at_start(self._finite_values)
            changes = changes - offset
            self._gain += mean + self._vanishing_discount * offset / self._operator.length
        self._values = self._values + changes
        return changes

    # What the values say

    @property
    def _finite_values(self) -> Array:
        return np.where(np.isfinite(self._values), self._values, 0.0)

    @property
    def _start_is_forbidden(self) -> bool:
        return not np.isfinite(self._operator.at_start(self._values))

    @property
    def _cost(self) -> float:
        """The Lagrangian from the start, by the present values."""
        return self._gain if self._is_mean else self._operator.at_start(self._finite_values)

    def _error_along_paths(self, residuals: Array) -> float:
        """Return the bound on the error that follows from the residuals along the policy's own paths."""
        solution = self._linear.solve(np.abs(residuals))
        return abs(self._operator.cost_of(solution)) if solution.is_accurate else np.inf

    def _bias(self) -> float:
        """Return how much the vanishing discount moves the cost, or zero if that is within the tolerance."""
        bias = abs(self._operator.cost_of(self._linear.solve(self._vanishing_discount * self._finite_values)))
        negligible = max(self._plan.tolerance * abs(self._cost), TUNING.zero_share * np.abs(self._finite_values).max())
        return bias if bias > negligible else 0.0

    def _diverging_nodes(self, first_values: Array, first_cost: float) -> Array:
        """Return the nodes whose values have grown with the fall of the vanishing discount, from the first ones."""
        sizes = np.abs(self._finite_values)
        if self._is_mean:  # A single relative value may have been near zero by chance.
            return sizes > TUNING.diverging_ratio * max(np.abs(first_values).max(), abs(first_cost))
        is_more_than_noise = sizes > max(abs(first_cost), TUNING.rounding * np.abs(first_values).max())
        return (sizes > TUNING.diverging_ratio * np.abs(first_values)) & is_more_than_noise


class _StallDetector:
    """Tells a policy that is still improving from one that only follows the noise of the search and the interpolation.

    An improving policy lowers the values, perhaps by one state at a time, and then its residual need not fall at all.
    """

    def __init__(self) -> None:
        self._least = np.inf
        self._idle_steps = 0
        self._has_risen = False

    def note(self, changes: Array) -> None:
        """Note the changes that a step has made to the values."""
        self._has_risen = changes.max() > TUNING.positive_share * np.abs(changes).max()

    def has_stalled(self, residual: float) -> bool:
        """Note the size of the next residual, and return whether further steps would gain nothing."""
        if residual < self._least / 2:
            self._least = residual
            self._idle_steps = 0
        elif self._has_risen:
            self._idle_steps += 1
        return self._idle_steps >= TUNING.patience

    @property
    def step_length(self) -> float:
        """The share of the next step to take. Half steps end a cycle between two policies."""
        return 0.5 if 2 * self._idle_steps >= TUNING.patience else 1.0
