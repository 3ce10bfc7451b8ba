"""Bellman's operator over one period, and the linear map of the policy that is greedy for it.

`PeriodOperator` takes the values at the start of the next period back through the stages, as a finite sweep does. The
result is a `PeriodPass`, which holds each stage's best controls. Under those controls the operator is affine:

    values = terms + Φ next values + S coefficients.

Φ is the policy's `PolicyChain`, which stays on the grid. S adds what the p coefficients of any `Trend` make of the
states beyond it. Values are flat arrays over the nodes of a grid, and are infinite at the
forbidden ones. There are k constraints.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from socpkit._bellman.table import ValueTable
from socpkit._bellman.trend import Trend, TrendedTable, read_states
from socpkit._bellman.weights import InterpolationWeights
from socpkit._core.types import Array
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.problems._endless import Criterion
from socpkit.solvers._dynamic_programming.endless.chain import ChainSolution, Deflation, LinearSolverChoice, PolicyChain
from socpkit.solvers._dynamic_programming.grid import GridApproximation
from socpkit.solvers._dynamic_programming.sweep import StageMinima, start_rule
from socpkit.solvers._dynamic_programming.switches import find_switches

_OUTCOMES_PER_PASS = 2**18  # that are turned into weights at once, which bounds the memory
_STABLE_FEEDBACK = 1 - 1e-5  # The trend of a random walk feeds back on itself in full, but for rounding.
_UNSTABLE_SHIFT = 1.5  # times the eigenvalue of an unstable trend, which then rises about threefold at each step


class SolvedStage(NamedTuple):
    """One stage of a pass."""

    continuation: ValueTable
    minima: StageMinima


class PeriodPass(NamedTuple):
    """The `stages` of one pass in the order of time. Their values are their least Q, less the `gain`."""

    stages: list[SolvedStage]
    gain: float
    coefficients: Array  # (p,): of the trend
    trend_is_best_fit: bool  # It is not if it had to be made convex.

    def values(self, index: int) -> Array:
        """Return the values at the start of one stage."""
        return self.stages[index].minima.least - self.gain


class LinearStage(NamedTuple):
    """One stage under fixed controls. Its arrays are zero at the forbidden nodes."""

    terms: Array  # (1 + k, nodes): the cost and the constraints
    trend_terms: Array  # (p, nodes): what each coefficient of the trend adds to the mean of the next values
    matrices: list[Any]  # whose product takes the next values to their discounted mean


class PeriodOperator:
    """The operator on one grid. `minimise` takes a stage's index and its continuation to the best controls."""

    def __init__(
        self,
        feasible: FeasibleSet,
        grid: GridApproximation,
        exogenous: tuple[int, ...],
        trend: Trend | None,
        minimise: Callable[[int, ValueTable], StageMinima],
    ) -> None:
        self.feasible = feasible
        self.grid = grid
        self.exogenous = exogenous
        self.trend = trend
        self._minimise = minimise
        self._starts = start_rule(feasible)
        self.length = feasible.stages.distinct
        self.discount = feasible.stages.period_discount

    def __call__(self, values: Array, gain: float) -> PeriodPass:
        """Return the pass from these values at the end of the period. The `gain` is taken off at each stage."""
        best_fit = self.coefficients_of(values[None], np.isfinite(values))[0]
        coefficients = best_fit if self.trend is None else self.trend.convex(best_fit)
        stages = []
        for index in reversed(range(self.length)):
            expected = self.grid.linear_expectation(index, self.grid.function(index + 1, values[None]))
            continuation = self.with_trend(expected, coefficients[None])
            stages.append(SolvedStage(continuation, self._minimise(index, continuation)))
            values = stages[-1].minima.least - gain
        return PeriodPass(stages[::-1], gain, coefficients, trend_is_best_fit=np.array_equal(coefficients, best_fit))

    def coefficients_of(self, values: Array, is_allowed: Array) -> Array:
        """Return the trend `(outputs, p)` of the last stage's continuation, for `values` `(outputs, nodes)`."""
        if self.trend is None:
            return np.zeros((len(values), 0))
        table = self.grid.function(self.length, np.where(is_allowed, values, np.inf))
        expected = self.grid.linear_expectation(self.length - 1, table)
        return self.trend.fitted(expected, np.isfinite(expected.values[0]).ravel())

    def with_trend(self, table: ValueTable, coefficients: Array) -> ValueTable:
        """Return a continuation that goes on beyond the grid by the trend, if there is one."""
        return table if self.trend is None else TrendedTable(table.axes, table.values, self.trend, coefficients)

    def at_start(self, values: Array) -> float:
        """Return the mean over the initial states of a function with these values at the first nodes."""
        return float(self.grid.function(0, values[None])(self._starts.values.T) @ self._starts.probabilities)

    def values_and_mean(self, solution: ChainSolution) -> tuple[Array, float]:
        """Return a solution's totals and zero, or its values relative to the start and its long-run mean of a stage."""
        if self.feasible.stages.model.criterion is not Criterion.LONG_RUN_MEAN:
            return solution.total, 0.0
        offset = self.at_start(solution.relative)
        return solution.relative - offset, (solution.mean + solution.decay * offset) / self.length

    def cost_of(self, solution: ChainSolution) -> float:
        """Return a solution's total from the start, or its long-run mean."""
        values, mean = self.values_and_mean(solution)
        return mean if self.feasible.stages.model.criterion is Criterion.LONG_RUN_MEAN else self.at_start(values)

    def deflation(self, is_allowed: Array) -> Deflation | None:
        """Return what a chain on the allowed nodes needs, if no path ends."""
        model = self.feasible.stages.model
        if model.may_end:
            return None
        # Relative values are measured from this node, so one near the start keeps the most digits there.
        offsets = self.grid.points(0)[:-1] - model.settings.initial_state[:, None]
        distances = np.abs(offsets / self.feasible.sizes[:, None]).sum(axis=0)
        return Deflation(is_allowed, int(np.where(is_allowed, distances, np.inf).argmin()), self.discount)


class LinearPeriod:
    """The operator under the controls of one pass, times `theta`, on the nodes that are allowed.

    `with_switches` lets a node share its cell with a neighbour's control, as the constraints need.
    """

    def __init__(
        self,
        operator: PeriodOperator,
        period: PeriodPass,
        is_allowed: Array,
        theta: float,
        memory: LinearSolverChoice,
        with_switches: bool = False,
    ) -> None:
        self._operator = operator
        self._is_allowed = is_allowed
        self._theta = theta
        self.stages = [_linear_stage(operator, *each, with_switches) for each in enumerate(period.stages)]
        matrices = [matrix for stage in self.stages for matrix in stage.matrices]
        self._chain = PolicyChain(matrices, theta, operator.deflation(is_allowed), memory)

    def sums_backward(self, terms: list[Array], last: Array) -> list[Array]:
        """Return what is still to come `(outputs, nodes)` at each time, of each stage's `terms` and of the `last`."""
        values = [last]
        for stage, own_terms in zip(reversed(self.stages), reversed(terms), strict=True):
            future = values[-1].T
            for matrix in reversed(stage.matrices):
                future = matrix @ future
            values.append(own_terms + future.T)
        return values[::-1]

    def solve_with_fixed_trend(self, right_side: Array) -> ChainSolution:
        """Return the values of a cost `(nodes,)` in each period, if the trend's coefficients do not follow them."""
        return self._chain.solve(self._is_allowed * right_side)

    def solve(self, right_side: Array) -> ChainSolution:
        """Return those values with the trend refitted to them, by the Woodbury identity.

        Unless the policy `is_stable`, that would be a false solution. The feedback is then damped until it is stable.
        """
        solution = self.solve_with_fixed_trend(right_side)
        if self._operator.trend is None or math.isinf(self._feedback_eigenvalue):
            return solution
        shift = 1.0 if self.is_stable else _UNSTABLE_SHIFT * self._feedback_eigenvalue
        system = shift * np.eye(len(self._feedback)) - self._feedback
        coefficients = np.linalg.lstsq(system, self._coefficients_of([solution])[:, 0])[0]
        for response, coefficient in zip(self._responses, coefficients, strict=True):
            solution = solution.plus(response.times(coefficient))
        return solution

    @property
    def is_stable(self) -> bool:
        """Whether the trend's feedback on itself dies out. If not, the policy has an infinite cost."""
        return self._operator.trend is None or self._feedback_eigenvalue < _STABLE_FEEDBACK

    @functools.cached_property
    def _feedback_eigenvalue(self) -> float:
        """The greatest factor by which a trend raises itself."""
        return float(np.linalg.eigvals(self._feedback).real.max()) if np.isfinite(self._feedback).all() else math.inf

    @functools.cached_property
    def _responses(self) -> list[ChainSolution]:
        """The values that one unit of each coefficient adds."""
        terms = [stage.trend_terms for stage in self.stages]
        over_one_period = self.sums_backward(terms, np.zeros(terms[0].shape))[0]
        return list(map(self.solve_with_fixed_trend, over_one_period))

    @functools.cached_property
    def _feedback(self) -> Array:
        """The matrix `(p, p)` from the coefficients to those of the values that they add."""
        return self._coefficients_of(self._responses)

    def _coefficients_of(self, solutions: list[ChainSolution]) -> Array:
        relative = np.array([solution.relative for solution in solutions])  # A constant has no trend.
        return self._operator.coefficients_of(self._theta * relative, self._is_allowed).T


def _linear_stage(operator: PeriodOperator, index: int, stage: SolvedStage, with_switches: bool) -> LinearStage:
    stages = operator.feasible.stages
    least, controls, lookahead = stage.minima
    points = operator.grid.points(index)
    rows = np.flatnonzero(np.isfinite(least))
    choosers = rows  # the nodes whose controls those rows take
    shares = np.ones(len(rows))
    if with_switches:
        switches = find_switches(stages, index, lookahead, points, least, controls, operator.grid.neighbours(index))
        own_shares = 1 - np.bincount(switches.rows, switches.shares, len(least))[rows]
        shares = np.concatenate([own_shares, switches.shares])
        choosers = np.concatenate([rows, switches.neighbours])
        rows = np.concatenate([rows, switches.rows])

    weights = InterpolationWeights(stage.continuation, operator.exogenous)
    terms = np.zeros((1 + stages.model.k, len(least)))
    trend_terms = np.zeros((0 if operator.trend is None else operator.trend.size, len(least)))
    moves = sparse.csr_array((len(least), stage.continuation.values[0].size))
    size = max(1, _OUTCOMES_PER_PASS // lookahead.shock_count)
    for start in range(0, len(rows), size):
        run = slice(start, start + size)
        own_points = points[:, rows[run]]
        outcomes = lookahead.outcomes(own_points, controls[:, choosers[run]])
        _add_by_row(terms, rows[run], shares[run] * outcomes.terms)

        states = read_states(outcomes.next_states, own_points, operator.exogenous)
        chances = shares[run] * outcomes.chances
        if operator.trend is not None:
            parts = operator.trend.parts(states)
            weighted_terms = np.where(chances[:, None] != 0, chances[:, None] * parts.terms, 0.0)
            _add_by_row(trend_terms, rows[run], weighted_terms.sum(axis=0))
            middle_chances = np.where(chances != 0, parts.shares * chances, 0.0)
            states = np.concatenate([parts.edges, parts.middles])
            chances = np.concatenate([chances - middle_chances, middle_chances])

        shocks, columns = np.nonzero(chances)
        origins = rows[run][columns]
        reached = states[shocks, :, columns].T
        moves = moves + weights.sums(reached, points[-1, origins], chances[shocks, columns], origins, len(least))
    return LinearStage(terms, trend_terms, [moves, *operator.grid.expectation_matrices(index)])


def _add_by_row(totals: Array, rows: Array, values: Array) -> None:
    """Add each column of `values` to the column of `totals` that its entry of `rows` names."""
    for total, own_values in zip(totals, values, strict=True):
        total += np.bincount(rows, own_values, len(total))
