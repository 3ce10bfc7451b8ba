"""The sweep of a problem with no end: the fixed point of Bellman's equation for given multipliers, as a policy.

Policy iteration finds the Lagrangian's values. Each constraint is then the solution of one more linear system, for the
chain of the same policy. There are k constraints.
"""

import numpy as np

from socpkit._bellman.endless_policy import EndlessPolicy
from socpkit._bellman.long_run import infinite_cost_error
from socpkit._bellman.lookahead import LookaheadPlan
from socpkit._bellman.table import ValueFunction, ValueTable
from socpkit._core.errors import ProblemError, SocpError
from socpkit._core.types import Array
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.problems._endless import Criterion
from socpkit.solvers._dynamic_programming.endless.chain import SolverMemory
from socpkit.solvers._dynamic_programming.endless.period import LinearStage, PeriodOperator
from socpkit.solvers._dynamic_programming.endless.policy_iteration import Defect, FixedPoint, HowardIteration
from socpkit.solvers._dynamic_programming.grid import GridApproximation
from socpkit.solvers._dynamic_programming.sweep import StageMinima, Sweep, Sweeper


class SeveralMeansError(ProblemError):
    """The long-run mean depends on the start. It is greatest from the state `worst` `(n,)`."""

    worst: Array


class WarmStart:
    """The latest sweep that converged, from which the next begins, on whatever grid."""

    policy: EndlessPolicy | None = None


class EndlessSweeper(Sweeper):
    """Solves one approximation, to a relative `tolerance` and in at most so many steps of policy iteration."""

    def __init__(
        self,
        sample: SampledProblem,
        grid: GridApproximation,
        plan: LookaheadPlan,
        warm_start: WarmStart,
        tolerance: float,
        most_steps: int,
    ) -> None:
        super().__init__(sample, grid, plan)
        self._grid = grid
        self._warm_start = warm_start
        self._tolerance = tolerance
        self._most_steps = most_steps
        self._memory = SolverMemory()
        self._is_mean = sample.model.criterion is Criterion.LONG_RUN_MEAN

    def __call__(self, multipliers: Array) -> Sweep:
        """Return the sweep for `multipliers` `(k,)`."""
        weights = np.concatenate([[1.0], multipliers])
        with self._mapper() as map_chunks:

            def minimise(index: int, continuation: ValueTable) -> StageMinima:
                return self._minima(index, continuation, weights, map_chunks)

            operator = PeriodOperator(self._feasible, self._grid, self._plan.exogenous, minimise, self._memory)
            fixed_point = HowardIteration(operator, self._tolerance, self._most_steps).run(*self._first_values())

        policy, constraint_means, is_accurate = self._policy(operator, fixed_point, weights)
        totals, forbidden_start = self._from_start(policy)
        if self._is_mean and forbidden_start is None:
            totals = np.concatenate([[policy.gain - multipliers @ constraint_means], constraint_means])
        error = fixed_point.error if is_accurate else np.inf
        failure = self._failure(fixed_point, operator)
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
    ) -> tuple[EndlessPolicy, Array, bool]:
        """Return the policy, the long-run means `(k,)` of its constraints, and whether those were found accurately."""
        stages = self._stages
        period = fixed_point.period
        lagrangians = [*(period.values(index) for index in range(operator.length)), fixed_point.values]
        lagrangians[0] = np.where(np.isinf(fixed_point.values), np.inf, lagrangians[0])
        constraints, means, is_accurate = self._constraint_values(operator, fixed_point)

        tables: list[ValueFunction] = []
        for index, (lagrangian, own_constraints) in enumerate(zip(lagrangians, constraints, strict=True)):
            outputs = np.vstack([lagrangian, np.where(np.isfinite(lagrangian), own_constraints, np.inf)])
            tables.append(self._grid.function(index, outputs))
        continuations = [self._grid.expected(index, table) for index, table in enumerate(tables[1:])]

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
        return policy.on(self._feasible), means, is_accurate

    def _constraint_values(self, operator: PeriodOperator, fixed_point: FixedPoint) -> tuple[list[Array], Array, bool]:
        """Return the constraints' values `(k, nodes)` at each time, their means, and whether the solves succeeded."""
        k = self._stages.model.k
        means = np.zeros(k)
        is_allowed = np.isfinite(fixed_point.values)
        if k == 0 or not is_allowed.any():
            return (
                [np.zeros((k, self._grid.points(index).shape[1])) for index in range(operator.length + 1)],
                means,
                True,
            )

        stages = operator.linearised(fixed_point.period, with_switches=True)
        chain = operator.chain(stages, fixed_point.values)
        theta = 1 - fixed_point.vanishing_discount
        last = np.zeros((k, len(is_allowed)))
        is_accurate = True
        for row, over_one_period in enumerate(_sums_backward(stages, last, means)[0]):
            solution = chain.solve(is_allowed * over_one_period, theta)
            is_accurate &= solution.is_accurate
            if self._is_mean:
                offset = operator.at_start(solution.relative)
                last[row] = solution.relative - offset
                means[row] = (solution.mean + solution.decay * offset) / operator.length
            else:
                last[row] = solution.total
        return _sums_backward(stages, theta * last, means), means, is_accurate

    def _failure(self, fixed_point: FixedPoint, operator: PeriodOperator) -> SocpError | None:
        if fixed_point.defect is None:
            return None
        if fixed_point.defect is Defect.INFINITE_TOTAL:
            return infinite_cost_error(self._stages.model.criterion)

        # Under a vanishing discount ε, the value of a state with the mean g is about g / ε.
        means = fixed_point.period.gain + fixed_point.vanishing_discount * fixed_point.values / operator.length
        means = np.where(np.isfinite(means), means, np.nan).round(
            7 - int(np.log10(np.abs(means[np.isfinite(means)]).max()))
        )
        best, worst = (self._grid.points(0)[:-1, node] for node in (np.nanargmin(means), np.nanargmax(means)))
        error = SeveralMeansError(
            f"The long-run mean depends on the start: it is {np.nanmin(means) + 0:.5g} from "
            f"{self._stages.describe(0, best)}, and {np.nanmax(means) + 0:.5g} from {self._stages.describe(0, worst)}. "
            f"Set a discount, or leave out of state_space the states that cannot be reached or left."
        )
        error.worst = worst
        return error


def _sums_backward(stages: list[LinearStage], last: Array, means: Array) -> list[Array]:
    """Return the constraints `(k, nodes)` still to come at each time, from the `last`. Each stage gives up `means`."""
    values = [last]
    for stage in reversed(stages):
        future = values[-1].T
        for factor in reversed(stage.factors):
            future = factor @ future
        values.append(stage.terms[1:] - means[:, None] + future.T)
    return values[::-1]
