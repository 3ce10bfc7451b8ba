"""Howard's policy iteration, which finds the fixed point V = T V of Bellman's operator over one period.

    repeat:
        take the residual r = T V - V, with the policy that is greedy for V
        stop if r bounds the error
        solve (I - Φ) Δ = r for that policy's chain Φ, and add Δ to V

Under a discount β for each period, V is within max |r| / (1 - β) of the fixed point. A long-run mean is within max |r|
of the `gain` that is taken off each period. So the test is a bound on the error, and holds for every policy.

With no discount, a policy may never end, or may keep to several sets of states with different means. Its system is then
singular. So each period gets a tiny *vanishing discount*, which is lowered until its own effect is negligible. A value
that instead grows in proportion shows that the problem has no answer.

Beyond the grid the values are extrapolated, so a policy that lets an unlimited state explode has a solution too, but a
false one. Such a policy is evaluated only over a short horizon, which is a damped step, until a stable one is found.
"""

import enum
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.problems._endless import Criterion
from socpkit.solvers._dynamic_programming.endless.chain import ChainSolution, PolicyChain
from socpkit.solvers._dynamic_programming.endless.period import PeriodOperator, PeriodPass


class IterationTuning(NamedTuple):
    """The constants of policy iteration.

    Attributes
    ----------
    vanishing_discounts : tuple of float
        The shares that each period loses, in turn. The first keeps eight digits in any value that grows as its inverse.
    rounding : float
        A residual below this share of the values around it is only rounding.
    dampings : tuple of float
        The further shares that are tried in turn, for a step under an unstable policy.
    most_damped_steps : int
        If no policy is stable after so many, none is.
    largest_value : float
        Nor is any if a value grows beyond this.
    settled_change : float
        The start has a finite value all the same if the last step moved it by less than this share.
    patience : int
        The steps in which the residual must halve, once it is no longer that of a policy which is improving.
    positive_share : float
        After an exact evaluation no residual is positive. One of this share of the largest shows the noise of a search.
    negligible_rate : float
        A value that grows by less than this share of the largest stage cost in each period grows only by rounding.
    """

    vanishing_discounts: tuple[float, ...] = (1e-8, 1e-12)
    rounding: float = 3e-14
    dampings: tuple[float, ...] = (1e-3, 4e-3, 0.016, 0.06, 0.25, 1.0)
    most_damped_steps: int = 60
    largest_value: float = 1e50
    settled_change: float = 1e-6
    patience: int = 8
    positive_share: float = 0.01
    negligible_rate: float = 1e-11


TUNING = IterationTuning()


class Defect(enum.Enum):
    """Why Bellman's equation has no solution."""

    INFINITE_TOTAL = enum.auto()
    SEVERAL_MEANS = enum.auto()


class FixedPoint(NamedTuple):
    """The last pass, from the `values` at the end of the period, which the vanishing discount has lowered."""

    period: PeriodPass
    values: Array
    vanishing_discount: float
    error: float  # of the cost, beyond what the tolerance allows. It is infinite if nothing is known
    defect: Defect | None = None


class HowardIteration:
    """One run on an `operator`, to a relative `tolerance` and in at most so many steps."""

    def __init__(self, operator: PeriodOperator, tolerance: float, most_steps: int) -> None:
        self._operator = operator
        self._tolerance = tolerance
        self._most_steps = most_steps
        stages = operator.feasible.stages
        self._criterion = stages.model.criterion
        self._is_mean = self._criterion is Criterion.LONG_RUN_MEAN
        space = stages.limits.states
        self._extrapolates = bool(np.isinf(space.upper - space.lower).any())

        self._values: Array
        self._gain = 0.0  # of a stage
        self._vanishing_discount = 0.0
        self._period: PeriodPass  # the latest, from `_values`
        self._chain: PolicyChain | None = None  # of that pass, once it is needed

    def run(self, values: Array, gain: float) -> FixedPoint:
        """Iterate from these finite values at the first nodes, and this gain."""
        self._values = values
        self._gain = gain
        if self._criterion is Criterion.DISCOUNTED:
            return self._iterate()

        for self._vanishing_discount in TUNING.vanishing_discounts:
            result = self._iterate()
            if result.defect is not None or np.isinf(result.error) or self._start_is_forbidden:
                return result
            bias, grows = self._effect_of_discount()
            if grows.any():
                if self._is_mean or (self._values[grows] < 0).any() or not self._start_avoids(grows):
                    return result._replace(defect=Defect.SEVERAL_MEANS if self._is_mean else Defect.INFINITE_TOTAL)
                self._values = np.where(grows, np.inf, self._values)
            elif bias <= self._tolerance * abs(self._cost):
                return result
        return result._replace(error=result.error + bias)

    def _iterate(self) -> FixedPoint:
        """Iterate at the present vanishing discount."""
        progress = _Progress()
        damped_steps = 0
        previous_cost = np.inf
        for _ in range(self._most_steps):
            residuals = self._residuals()
            if self._start_is_forbidden:
                return self._result(0.0)
            scaled = residuals / self._allowed_residuals()
            is_stable = not self._extrapolates or self._is_stable(0.0)
            if is_stable and np.abs(scaled).max() <= 1:
                return self._result(0.0)
            if is_stable and progress.has_stalled(scaled):
                return self._result(self._error_at_start(residuals))

            damping = 0.0
            if not is_stable:
                damped_steps += 1
                largest = np.abs(self._values[np.isfinite(self._values)]).max()
                if damped_steps > TUNING.most_damped_steps or largest > TUNING.largest_value:
                    change = abs(self._cost - previous_cost)
                    if change <= TUNING.settled_change * abs(self._cost):  # Only states that it avoids explode.
                        return self._result(damped_steps * change)
                    return self._result(np.inf, Defect.INFINITE_TOTAL)
                damping = next(filter(self._is_stable, TUNING.dampings), TUNING.dampings[-1])
            previous_cost = self._cost
            self._step(progress.step_length * residuals, damping)
        self._residuals()
        return self._result(np.inf)

    def _result(self, error: float, defect: Defect | None = None) -> FixedPoint:
        lowered = (1 - self._vanishing_discount) * self._values
        return FixedPoint(self._period, lowered, self._vanishing_discount, error, defect)

    # One step

    def _residuals(self) -> Array:
        """Make a pass, and return its residuals. While the forbidden nodes spread, this is value iteration."""
        self._chain = None
        while True:
            self._period = self._operator((1 - self._vanishing_discount) * self._values, self._gain)
            was_forbidden = np.isinf(self._values)
            values = np.where(was_forbidden, np.inf, self._period.values(0))
            if np.array_equal(np.isinf(values), was_forbidden):
                return np.where(was_forbidden, 0.0, values - self._values)
            self._values = values

    def _allowed_residuals(self) -> Array:
        """Return the residual at each node that keeps the error within the tolerance."""
        sizes = np.abs(self._finite_values)
        rounding = TUNING.rounding * (sizes + np.median(sizes) + abs(self._cost)) * self._operator.length**0.5
        if self._is_mean:
            allowed = np.full(len(sizes), self._tolerance * abs(self._gain) * self._operator.length)
        else:
            decay = 1 - self._operator.discount * (1 - self._vanishing_discount)
            allowed = self._tolerance * decay * np.maximum(sizes, abs(self._cost))
        return allowed + rounding + np.finfo(float).tiny

    def _solve(self, right_side: Array, damping: float = 0.0) -> ChainSolution:
        if self._chain is None:
            self._chain = self._operator.chain(self._operator.linearised(self._period), self._values)
        return self._chain.solve(right_side, (1 - self._vanishing_discount) * (1 - damping))

    def _step(self, residuals: Array, damping: float) -> None:
        change = self._solve(residuals, damping)
        if not np.isfinite(change.relative).all():
            change = self._solve(residuals, damping=1.0)
        if not self._is_mean:
            self._values = self._values + change.total
            return
        values = self._values + change.relative
        offset = self._operator.at_start(values)
        self._values = values - offset
        self._gain += (change.mean + self._vanishing_discount * offset) / self._operator.length

    def _is_stable(self, damping: float) -> bool:
        """Return whether the chain adds up a positive cost that grows as the value does, to a positive total."""
        is_allowed = np.isfinite(self._values)
        values = self._period.values(0)
        excess = np.where(is_allowed, values - values[is_allowed].min(), 0.0)
        if not excess.any():
            return True
        typical = np.median(excess[excess > 0])
        if not self._is_mean:
            return bool((self._solve(excess + typical * is_allowed, damping).total[is_allowed] > 0).all())
        # The mean would swamp the total. The relative values must instead be higher where the cost is.
        relative = self._solve(excess, damping).relative
        return bool((relative[excess >= typical] >= relative[is_allowed & (excess == 0)].min()).all())

    # What the values say

    @property
    def _finite_values(self) -> Array:
        return np.where(np.isfinite(self._values), self._values, 0.0)

    @property
    def _start_is_forbidden(self) -> bool:
        return self._operator.start_is_forbidden(self._period)

    @property
    def _cost(self) -> float:
        """The Lagrangian from the start, by the present values."""
        return self._gain if self._is_mean else self._operator.at_start(self._finite_values)

    def _effect_on_cost(self, solution: ChainSolution) -> float:
        if self._is_mean:
            return (
                abs(solution.mean + solution.decay * self._operator.at_start(solution.relative)) / self._operator.length
            )
        return abs(self._operator.at_start(solution.total))

    def _error_at_start(self, residuals: Array) -> float:
        """Return the bound on the error that follows from the residuals along the policy's own paths."""
        solution = self._solve(np.abs(residuals))
        return self._effect_on_cost(solution) if solution.is_accurate else np.inf

    def _effect_of_discount(self) -> tuple[float, Array]:
        """Return how much the vanishing discount moves the cost, and the nodes whose values grow as it falls."""
        values = self._finite_values
        losses = self._solve(self._vanishing_discount * values)
        changes = np.abs(losses.relative - (self._operator.at_start(losses.relative) if self._is_mean else 0))
        changes[np.isinf(self._values)] = 0
        largest_cost = self._operator.largest_cost(self._period)
        grows = (changes > np.abs(values) / 2) & (
            self._vanishing_discount * changes > TUNING.negligible_rate * largest_cost
        )
        if self._is_mean:  # A slow chain has large values too, so it is the largest that must grow.
            grows &= changes > np.abs(values).max() / 2
        return self._effect_on_cost(losses), grows

    def _start_avoids(self, nodes: Array) -> bool:
        """Return whether the start's value is finite, though that of those nodes is not."""
        losses = self._solve(self._vanishing_discount * np.where(nodes, self._finite_values, 0.0))
        return bool(self._effect_on_cost(losses) <= self._tolerance * abs(self._cost))


class _Progress:
    """Tells a policy that is still improving from one that only follows the noise of the search and the limiter.

    An improving policy lowers the values, perhaps by one state at a time, and then its residual need not fall at all.
    """

    def __init__(self) -> None:
        self._least = np.inf
        self._idle_steps = 0

    def has_stalled(self, scaled_residuals: Array) -> bool:
        """Note one step's residuals, and return whether further steps would gain nothing."""
        largest = np.abs(scaled_residuals).max()
        if largest < self._least / 2:
            self._least = largest
            self._idle_steps = 0
        elif scaled_residuals.max() > TUNING.positive_share * largest:
            self._idle_steps += 1
        return self._idle_steps >= TUNING.patience

    @property
    def step_length(self) -> float:
        """The share of the next step to take. Half steps end a cycle between two policies."""
        return 0.5 if 2 * self._idle_steps >= TUNING.patience else 1.0
