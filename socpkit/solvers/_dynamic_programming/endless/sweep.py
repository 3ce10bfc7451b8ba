"""The sweep of a problem with no end: the fixed point of Bellman's equation for given multipliers, as a policy.

Policy iteration finds the Lagrangian's values. Each constraint is then the solution of one more linear system, for the
chain of the same policy. There are k constraints.
"""

from typing import NamedTuple

import numpy as np

from socpkit._bellman.endless_policy import EndlessPolicy
from socpkit._bellman.lookahead import LookaheadPlan
from socpkit._bellman.table import ValueTable
from socpkit._bellman.trend import Trend
from socpkit._core.errors import ProblemError, SocpError
from socpkit._core.types import Array
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.problems._endless import Criterion, infinite_cost_error
from socpkit.solvers._dynamic_programming.endless.chain import LinearSolverChoice
from socpkit.solvers._dynamic_programming.endless.period import LinearPeriod, PeriodOperator
from socpkit.solvers._dynamic_programming.endless.policy_iteration import (
    FixedPoint,
    HowardIteration,
    IterationPlan,
    NoSolutionCause,
)
from socpkit.solvers._dynamic_programming.grid import GridApproximation
from socpkit.solvers._dynamic_programming.sweep import StageMinima, Sweep, Sweeper

_SHOWN_SHARE = 1e-6  # of the greater of two means, below which the other is only the vanishing discount's effect


class SeveralMeansError(ProblemError):
    """The long-run mean depends on the start. It is greatest from the state `worst` `(n,)`."""

    worst: Array


class WarmStart:
    """The latest sweep that converged, from which the next begins, on whatever grid."""

    policy: EndlessPolicy | None = None


class _ConstraintValues(NamedTuple):
    by_time: list[Array]  # (k, nodes): what is still to come at each time of the period, and at its end
    means: Array  # (k,): in the long run, or zeros under another criterion
    coefficients: Array  # (k, p): of their trends
    is_accurate: bool
    is_infinite: Array  # (k,) of bool


class EndlessSweeper(Sweeper):
    """Solves one approximation, as often as the search for multipliers asks."""

    def __init__(
        self,
        sample: SampledProblem,
        grid: GridApproximation,
        plan: LookaheadPlan,
        trend: Trend | None,
        warm_start: WarmStart,
        iteration_plan: IterationPlan,
    ) -> None:
        super().__init__(sample, grid, plan)
        self._grid = grid
        self._trend = trend
        self._warm_start = warm_start
        self._iteration_plan = iteration_plan
        self._memory = LinearSolverChoice()
        self._is_mean = sample.model.criterion is Criterion.LONG_RUN_MEAN

    def __call__(self, multipliers: Array) -> Sweep:
        """Return the sweep for `multipliers` `(k,)`."""
        weights = np.concatenate([[1.0], multipliers])
        with self._mapper() as map_chunks:

            def minimise(index: int, continuation: ValueTable) -> StageMinima:
                return self._minima(index, continuation, weights, map_chunks)

            operator = PeriodOperator(self._feasible, self._grid, self._plan.exogenous, self._trend, minimise)
            iteration = HowardIteration(operator, self._memory, self._iteration_plan)
            fixed_point = iteration.run(*self._first_values())

        policy, constraints = self._policy(operator, fixed_point, weights)
        totals, forbidden_start = self._from_start(policy)
        if self._is_mean and forbidden_start is None:
            totals = np.concatenate([[policy.gain - multipliers @ constraints.means], constraints.means])
        error = fixed_point.error if constraints.is_accurate else np.inf
        failure = self._failure(fixed_point, operator)
        if failure is None and constraints.is_infinite.any():
            name = self._stages.model.constraints.names[constraints.is_infinite.argmax()]
            failure = infinite_cost_error(Criterion.UNTIL_END, subject=f"Under the best policy, {name!r}")
        if failure is None and forbidden_start is None and np.isfinite(error):
            self._warm_start.policy = policy
        met_nan = any(stage.minima.lookahead.met_nan for stage in fixed_point.period.stages)
        return Sweep(policy, totals, forbidden_start, met_nan, multipliers, error, failure)

    def _first_values(self) -> tuple[Array, float]:
        """Return the values and the gain to start from. A node that another grid forbade may be allowed here."""
        states = self._grid.points(0)[:-1]
        earlier = self._warm_start.policy
        if earlier is None:
            return np.zeros(states.shape[1]), 0.0
        values = earlier.values[0](states)
        is_known = np.isfinite(values)
        return np.where(is_known, values, values[is_known].max(initial=0)), earlier.gain

    def _policy(
        self, operator: PeriodOperator, fixed_point: FixedPoint, weights: Array
    ) -> tuple[EndlessPolicy, _ConstraintValues]:
        """Return the policy, and the values of its constraints."""
        stages = self._stages
        period = fixed_point.period
        lagrangians = [*(period.values(index) for index in range(operator.length)), fixed_point.values]
        lagrangians[0] = np.where(np.isinf(fixed_point.values), np.inf, lagrangians[0])
        constraints = self._constraint_values(operator, fixed_point)

        tables = []
        for index, (lagrangian, own_constraints) in enumerate(zip(lagrangians, constraints.by_time, strict=True)):
            outputs = np.vstack([lagrangian, np.where(np.isfinite(lagrangian), own_constraints, np.inf)])
            tables.append(self._grid.function(index, outputs))
        coefficients = np.vstack([period.coefficients, constraints.coefficients])
        continuations = [
            operator.with_trend(self._grid.expected(index, table), coefficients)
            for index, table in enumerate(tables[1:])
        ]

        repeats = stages.count // operator.length
        policy = EndlessPolicy(
            stages.clock,
            (*tables[:-1] * repeats, tables[0]),
            tuple(continuations * repeats),
            np.tile(weights, (stages.count + 1, 1)),
            self._plan,
            stages.model.settings.discrete_time,
            self._sample.discretisation.scheme,
            self._sample.engine,
            criterion=str(stages.model.criterion),
            stationary=stages.model.settings.stationary,
            gain=float(period.gain),
        )
        return policy.on(self._feasible), constraints

    def _constraint_values(self, operator: PeriodOperator, fixed_point: FixedPoint) -> _ConstraintValues:
        k = self._stages.model.k
        means = np.zeros(k)
        is_allowed = np.isfinite(fixed_point.values)
        if k == 0 or not is_allowed.any():
            zeros = [np.zeros((k, self._grid.points(index).shape[1])) for index in range(operator.length + 1)]
            return _ConstraintValues(
                zeros, means, np.zeros((k, len(fixed_point.period.coefficients))), True, np.zeros(k, dtype=bool)
            )

        theta = 1 - fixed_point.vanishing_discount
        linear = LinearPeriod(operator, fixed_point.period, is_allowed, theta, self._memory, with_switches=True)
        last = np.zeros((k, len(is_allowed)))
        over_one_period = linear.sums_backward([stage.terms[1:] for stage in linear.stages], last)[0]
        solutions = list(map(linear.solve, over_one_period))
        for row, solution in enumerate(solutions):
            values, means[row] = operator.values_and_mean(solution)
            last[row] = theta * values

        is_infinite = np.zeros(k, dtype=bool)
        if self._stages.model.criterion is Criterion.UNTIL_END:  # An infinite total is mostly the vanishing discount's.
            biases = [operator.cost_of(linear.solve(fixed_point.vanishing_discount * values)) for values in last]
            is_infinite = np.abs(biases) > np.abs(list(map(operator.cost_of, solutions))) / 2
            is_infinite &= np.abs(biases) > np.abs(over_one_period).max(axis=1)

        coefficients = operator.coefficients_of(last, is_allowed)
        terms = [stage.terms[1:] - means[:, None] + coefficients @ stage.trend_terms for stage in linear.stages]
        is_accurate = all(solution.is_accurate for solution in solutions)
        return _ConstraintValues(linear.sums_backward(terms, last), means, coefficients, is_accurate, is_infinite)

    def _failure(self, fixed_point: FixedPoint, operator: PeriodOperator) -> SocpError | None:
        if fixed_point.defect is None:
            return None
        if fixed_point.defect is NoSolutionCause.INFINITE_TOTAL:
            return infinite_cost_error(self._stages.model.criterion)

        states = self._grid.points(0)[:-1]
        values = np.where(np.isfinite(fixed_point.values), fixed_point.values, np.nan)
        nodes = [np.nanargmin(values), np.nanargmax(values)]

        # Under a vanishing discount ε, the value of a state with the mean g is about g / ε.
        means = fixed_point.period.gain + fixed_point.vanishing_discount * values[nodes] / operator.length
        means[np.abs(means) < _SHOWN_SHARE * np.abs(means).max()] = 0
        best, worst = states[:, nodes].T
        space = self._stages.limits.states
        if np.isinf(space.upper - space.lower).any():  # The means are then those of wherever the grid happens to end.
            error = SeveralMeansError(
                "The long-run mean depends on the start, or is not finite: an unlimited state stands still or wanders "
                "off, and never forgets where it began. Set a discount, or keep that state within limits."
            )
        else:
            error = SeveralMeansError(
                f"The long-run mean depends on the start: it is {means[0]:.5g} from {self._stages.describe(0, best)}, "
                f"and {means[1]:.5g} from {self._stages.describe(0, worst)}. Set a discount, or leave out of "
                f"state_space the states that cannot be reached or left."
            )
        error.worst = worst
        return error
