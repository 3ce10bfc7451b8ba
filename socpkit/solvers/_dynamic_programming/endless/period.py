"""Bellman's operator over one period, and the Markov chain of the policy that is greedy for it.

`PeriodOperator` takes the values at the start of the next period back through the stages, as a finite sweep does. The
result is a `PeriodPass`, which holds each stage's best controls. Values are flat arrays over the nodes of a grid, and
are infinite at the forbidden ones. There are k constraints.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from socpkit._bellman.lookahead import Lookahead
from socpkit._bellman.table import ValueTable
from socpkit._bellman.weights import InterpolationWeights
from socpkit._core.types import Array
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.endless.chain import Deflation, PolicyChain, SolverMemory
from socpkit.solvers._dynamic_programming.grid import GridApproximation
from socpkit.solvers._dynamic_programming.sweep import StageMinima, start_rule
from socpkit.solvers._dynamic_programming.switches import find_switches

_OUTCOMES_PER_PASS = 2**18  # that are turned into weights at once, which bounds the memory


class SolvedStage(NamedTuple):
    """One stage of a pass."""

    continuation: ValueTable
    minima: StageMinima


class PeriodPass(NamedTuple):
    """The `stages` of one pass in the order of time. Their values are their least Q, less the `gain`."""

    stages: list[SolvedStage]
    gain: float

    def values(self, index: int) -> Array:
        """Return the values at the start of one stage."""
        return self.stages[index].minima.least - self.gain


class LinearStage(NamedTuple):
    """One stage under fixed controls: its values are the `terms`, plus the product of the `factors` and the next."""

    terms: Array  # (1 + k, nodes), which are zero at the forbidden nodes
    factors: list[Any]


class PeriodOperator:
    """The operator on one grid. `minimise` takes a stage's index and its continuation to the best controls."""

    def __init__(
        self,
        feasible: FeasibleSet,
        grid: GridApproximation,
        exogenous: tuple[int, ...],
        minimise: Callable[[int, ValueTable], StageMinima],
        memory: SolverMemory,
    ) -> None:
        self.feasible = feasible
        self.grid = grid
        self._stages = feasible.stages
        self._exogenous = exogenous
        self._minimise = minimise
        self._memory = memory
        self._starts = start_rule(feasible)
        self.length = self._stages.distinct
        self.discount = float(self._stages.factors[: self.length].prod())

    def __call__(self, values: Array, gain: float) -> PeriodPass:
        """Return the pass from these values at the end of the period. The `gain` is taken off at each stage."""
        stages = []
        for index in reversed(range(self.length)):
            continuation = self.grid.expected(index, self.grid.function(index + 1, values[None]))
            stages.append(SolvedStage(continuation, self._minimise(index, continuation)))
            values = stages[-1].minima.least - gain
        return PeriodPass(stages[::-1], gain)

    def at_start(self, values: Array) -> float:
        """Return the mean over the initial states of a function with these values at the first nodes."""
        return float(self.grid.function(0, values[None])(self._starts.values.T) @ self._starts.probabilities)

    def start_is_forbidden(self, period: PeriodPass) -> bool:
        """Return whether a pass gives an infinite value to some initial state."""
        return not np.isfinite(self.at_start(period.values(0)))

    def largest_cost(self, period: PeriodPass) -> float:
        """Return the largest size of a stage's Lagrangian under the controls of a pass."""
        weights = period.stages[0].minima.lookahead.weights
        return max(float(np.abs(weights @ stage.terms).max()) for stage in self.linearised(period))

    def linearised(self, period: PeriodPass, with_switches: bool = False) -> list[LinearStage]:
        """Return the stages under the controls of a pass.

        `with_switches` lets a node share its cell with a neighbour's control, as the constraints need.
        """
        return [self._linear_stage(index, stage, with_switches) for index, stage in enumerate(period.stages)]

    def chain(self, stages: list[LinearStage], values: Array) -> PolicyChain:
        """Return the chain of those stages, on the nodes at which the `values` are finite."""
        factors = [factor for stage in stages for factor in stage.factors]
        if self._stages.model.may_end:
            return PolicyChain(factors, None, self._memory)
        is_allowed = np.isfinite(values)
        # Relative values are measured from this node, so one near the start keeps the most digits there.
        offsets = self.grid.points(0)[:-1] - self._stages.model.settings.initial_state[:, None]
        distances = np.abs(offsets / self.feasible.sizes[:, None]).sum(axis=0)
        reference = int(np.where(is_allowed, distances, np.inf).argmin())
        return PolicyChain(factors, Deflation(is_allowed, reference, self.discount), self._memory)

    def _linear_stage(self, index: int, stage: SolvedStage, with_switches: bool) -> LinearStage:
        least, controls, lookahead = stage.minima
        points = self.grid.points(index)
        rows = np.flatnonzero(np.isfinite(least))
        choosers = rows  # the nodes whose controls those rows take
        shares = np.ones(len(rows))
        if with_switches:
            pairs = self.grid.neighbours(index)
            switches = find_switches(self._stages, index, lookahead, points, least, controls, pairs)
            own_shares = 1 - np.bincount(switches.rows, switches.shares, len(least))[rows]
            shares = np.concatenate([own_shares, switches.shares])
            choosers = np.concatenate([rows, switches.neighbours])
            rows = np.concatenate([rows, switches.rows])

        weights = InterpolationWeights(stage.continuation, self._exogenous)
        terms = np.zeros((1 + self._stages.model.k, len(least)))
        moves = sparse.csr_array((len(least), stage.continuation.values[0].size))
        size = max(1, _OUTCOMES_PER_PASS // lookahead.shock_count)
        for start in range(0, len(rows), size):
            run = slice(start, start + size)
            moves = moves + _add_outcomes(
                lookahead, weights, points, rows[run], controls[:, choosers[run]], shares[run], terms
            )
        return LinearStage(terms, [moves, *self.grid.expectation_factors(index)])


def _add_outcomes(
    lookahead: Lookahead,
    weights: InterpolationWeights,
    points: Array,
    rows: Array,
    controls: Array,
    shares: Array,
    terms: Array,
) -> Any:
    """Add to `terms` those `shares` of the stage at some `rows` of the points. Return the matrix of their moves."""
    outcomes = lookahead.outcomes(points[:, rows], controls)
    for total, means in zip(terms, outcomes.terms, strict=True):
        total += np.bincount(rows, shares * means, len(total))
    shocks, columns = np.nonzero(outcomes.factors)
    return weights.sums(
        states=outcomes.next_states[shocks, :, columns].T,
        offsets=points[-1, rows[columns]],
        factors=outcomes.factors[shocks, columns] * shares[columns],
        rows=rows[columns],
        row_count=points.shape[1],
    )
