"""Solve Bellman's equation backward along simulated paths of the exogenous states z, at the nodes x of a grid.

Y_t(x, i) is what the policy pays from time t on, from the node x, along path i. Each stage takes four steps:

    targets       G(x, i) = Y_t+1(x, i) - V_t+1(x, z_t+1,i) + E[ V_t+1(x, z') | z_t,i ]
    continuation  W_t = the regression of G on z_t
    control       u = argmin E[ terms + β W_t(x', z_t,i) ],  and then  Y_t(x, i) = E[ terms + β G(x', i) ]
    value         V_t = the regression of Y_t on z_t

As in the method of Longstaff and Schwartz, the fit only chooses the control, and each path carries its own outcome. So
the errors of the fits do not add up over the stages. The two terms in V are a control variate, with E by a rule that
has no bias. They take most of the noise out of the targets, so that few paths are needed.
"""

import functools
from typing import NamedTuple

import numpy as np

from socpkit._bellman.lookahead import Candidates, Lookahead, LookaheadPlan
from socpkit._bellman.orbits import OrbitRule, OrbitSize
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.regressed import RegressedValues
from socpkit._bellman.table import Axis, RowShocks, grid_points, points_on_grid
from socpkit._core.progress import with_progress
from socpkit._core.types import Array
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.regressors import ConditionalExpectation
from socpkit.solvers._dynamic_programming.monte_carlo.exogenous_paths import ExogenousPaths
from socpkit.solvers._dynamic_programming.monte_carlo.fits import StageRegression
from socpkit.solvers._dynamic_programming.partial_grid import BASIS_WORK, axes_at
from socpkit.solvers._dynamic_programming.sweep import BaseSweeper, Map, Sweep
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._dynamic_programming.uncontrolled import idle_controls


class PathValues(NamedTuple):
    """Y or G at one time. They are finite, so that they can be fitted, and zero at a forbidden node."""

    values: Array  # (1 + k, nodes, paths)
    is_forbidden: Array  # (nodes,)
    expected: Array  # (nodes, paths): the least Q, which is what the fits expect of the first output


class _Stage(NamedTuple):
    """What the choice of the controls at one stage reads."""

    number: int
    continuation: RegressedValues
    targets: Array  # (1 + k, nodes of the next time, paths)
    weights: Array  # (1 + k,)


class MonteCarloSweeper(BaseSweeper):
    """Sweeps along the same `paths` as often as the search for multipliers asks. `free_axes` are those of the grid.

    A regression cannot tell for which z a node is a dead end. So a node is forbidden if it is one on any ordinary path,
    and the sweep says that it `was_cautious` if that was not so on all. One that `is_hopeful` forbids only the latter.
    """

    def __init__(
        self,
        sample: SampledProblem,
        plan: LookaheadPlan,
        estimator: ConditionalExpectation,
        paths: ExogenousPaths,
        free_axes: tuple[Axis, ...],
        is_hopeful: bool,
    ) -> None:
        super().__init__(sample, plan)
        self._estimator = estimator
        self._paths = paths
        self._free_axes = free_axes
        self._gridded = tuple(state for state in range(self._stages.model.n) if state not in paths.exogenous)
        self._is_hopeful = is_hopeful
        self._met_nan = False
        self._was_cautious = False

    def __call__(self, multipliers: Array) -> Sweep:
        stages = self._stages
        by_time, weights = self._weights(multipliers)
        self._met_nan = False
        self._was_cautious = False
        final = self._terminal_on_grid(weights[-1], self._paths.states(stages.count))
        outcomes = self._as_outcomes(np.concatenate([final, final[:1]]))
        values = [self._values(stages.count, self._regression(stages.count), outcomes)]
        continuations = []
        with self._mapper() as map_runs:
            for index in with_progress(reversed(range(stages.count)), stages.count, "backward stage"):
                targets = self._targets(index, outcomes, values[-1], weights[-1], map_runs)
                change = (by_time[index] - by_time[index + 1]) / stages.discounts[index + 1]
                if change.any():
                    targets.values[0] += np.tensordot(change, targets.values[1:], 1)
                regression = self._regression(index)
                continuations.append(self._continuation(index, regression, targets))
                stage = _Stage(index, continuations[-1], targets.values, weights[index])
                outcomes = self._outcomes(stage, map_runs)
                values.append(self._values(index, regression, outcomes))

        policy = self._value_policy(values[::-1], continuations[::-1], weights)
        return self._result(policy, stage, multipliers)

    def _regression(self, index: int) -> StageRegression:
        return StageRegression(self._feasible, self._estimator, self._paths, index)

    def _continuation(self, index: int, regression: StageRegression, targets: PathValues) -> RegressedValues:
        return regression.continuation(self._axes(index + 1), targets.values, targets.is_forbidden)

    def _values(self, index: int, regression: StageRegression, outcomes: PathValues) -> RegressedValues:
        return regression.values(self._axes(index), outcomes.values, outcomes.is_forbidden)

    def _carried_shocks(self, index: int, run: slice) -> RowShocks | None:
        """Return the shocks under which some paths carry their outcomes, or None to take the mean over the stage's."""
        return None

    def _axes(self, index: int) -> tuple[Axis, ...]:
        return axes_at(self._feasible, index, self._gridded, self._free_axes)

    def _as_outcomes(self, values: Array) -> PathValues:
        """Return the result of `_outcomes_of_run` as `PathValues`.

        An infinite value that forbids nothing takes its node's mean.
        """
        is_finite = np.asarray(np.isfinite(values).all(axis=0))
        if is_finite.all():
            return PathValues(values[:-1], np.zeros(len(is_finite), dtype=bool), values[-1])
        # A path that is infinite at every node says nothing of any. No policy may follow it that far.
        ordinary = is_finite[:, : self._paths.ordinary]
        telling = ordinary[:, ordinary.any(axis=0)]
        is_never_finite = ~telling.any(axis=1)
        is_forbidden = is_never_finite if self._is_hopeful else is_never_finite | ~telling.all(axis=1)
        self._was_cautious |= bool((is_forbidden & ~is_never_finite).any())

        means = np.where(is_finite, values, 0.0).sum(axis=2) / np.maximum(is_finite.sum(axis=1), 1)
        values = np.where(is_finite, values, means[..., None])
        values[:, is_forbidden] = 0.0
        return PathValues(values[:-1], np.asarray(is_forbidden), values[-1])

    def _runs(self, work_per_path: float) -> list[slice]:
        """Split the paths into runs that are handled together."""
        size = max(int(TUNING.monte_carlo.work_per_run / work_per_path), 1)
        return [slice(start, start + size) for start in range(0, self._paths.starts.shape[1], size)]

    def _terminal_on_grid(self, weights: Array, states: Array) -> Array:
        """Return the final outputs `(1 + k, nodes, rows)`, for each node with each of the `states`."""
        nodes = grid_points(self._axes(self._stages.count))
        points = points_on_grid(states, self._gridded, nodes)[:-1]
        outputs = self._final_outputs(weights, self._stages.terminal(points), points)
        return outputs.reshape(len(weights), nodes.shape[1], -1)

    # The targets

    def _targets(
        self, index: int, outcomes: PathValues, next_values: RegressedValues, final_weights: Array, map_runs: Map
    ) -> PathValues:
        """Return G, from the next time's `outcomes` and their fit."""
        stages = self._stages
        points = TUNING.monte_carlo.inner_points
        rule = OrbitRule(stages.shock(index), OrbitSize(lattice=points, product=2 * points, net=points))
        exogenous = list(self._paths.exogenous)

        def martingale(run: slice) -> Array:
            states = self._paths.states(index, run)
            rows = states.shape[1]
            shocks, probabilities = rule(self._paths.normals[index, :, run])
            moved = stages.step(index, states, idle_controls(self._feasible, rows), shocks).next_states
            reached = np.tile(self._paths.states(index + 1, run)[:, None], (1, 1 + len(shocks), 1))
            reached[exogenous, 1:] = moved[:, exogenous].swapaxes(0, 1)
            reached = reached.reshape(len(reached), -1)
            if index + 1 == stages.count:
                values = self._terminal_on_grid(final_weights, reached)
            else:
                values = np.array([next_values.at_nodes(reached, output) for output in range(len(final_weights))])
            values = values.reshape(*values.shape[:2], -1, rows)
            weights = np.broadcast_to(probabilities, (len(shocks), rows))
            differences = values[:, :, 0] - np.einsum("onpr,pr->onr", values[:, :, 1:], weights)
            return np.where(np.isfinite(differences), differences, 0.0)

        runs = self._runs(rule.points * (outcomes.values[..., 0].size + BASIS_WORK))
        differences = np.concatenate(list(map_runs(martingale, runs)), axis=2)
        return outcomes._replace(values=outcomes.values - differences)

    # The controls

    def _outcomes(self, stage: _Stage, map_runs: Map) -> PathValues:
        """Return Y at the nodes of one stage."""
        nodes = grid_points(self._axes(stage.number))
        work = self._plan.evaluations_of_q(self._feasible) * self._plan.shocks_per_q(self._feasible) ** 0.5
        runs = self._runs(nodes.shape[1] * work)
        by_run = map_runs(functools.partial(self._outcomes_of_run, stage, self._gridded, nodes), runs)
        return self._as_outcomes(np.concatenate(list(by_run), axis=2))

    def _outcomes_of_run(self, stage: _Stage, gridded: tuple[int, ...], nodes: Array, run: slice) -> Array:
        """Return `(2 + k, nodes, rows)` on some paths, with the `gridded` states at each of the `nodes`.

        The first 1 + k outputs are those of Y, and the last is the least Q.
        """
        feasible = self._feasible
        index = stage.number
        states = self._paths.states(index, run)
        future, _ = stage.continuation.continuation_from(self._stages, index, states, self._plan.exogenous)
        row_shocks = stage.continuation.shocks_from(states)
        lookahead = Lookahead(feasible, index, self._plan, future, stage.weights, row_shocks=row_shocks)
        least, controls = lookahead.minimise(Candidates.on_grid(feasible, index, states, gridded, nodes)).best()
        points = points_on_grid(states, gridded, nodes)
        self._check_bounded(index, least, points)
        self._met_nan |= lookahead.met_nan

        allowed = slice(None) if np.isfinite(least).all() else np.flatnonzero(np.isfinite(least))
        outcomes = np.full((len(stage.weights) + 1, len(least)), np.inf)
        outcomes[-1] = least
        carried_shocks = self._carried_shocks(index, run)
        for output, weights in enumerate([stage.weights, *np.eye(len(stage.weights))[1:]]):
            future = stage.continuation.tables(stage.targets[output, :, run])
            carried = Lookahead(feasible, index, self._plan, future, weights, output == 0, carried_shocks)
            outcomes[output, allowed] = carried.q_values(points[:, allowed], controls[:, allowed])
        return outcomes.reshape(len(outcomes), nodes.shape[1], -1)

    def _result(self, policy: ValuePolicy, first: _Stage, multipliers: Array) -> Sweep:
        """Return the sweep, whose totals are the means of Y over the ordinary paths, each from its own start."""
        runs = self._runs(first.targets[0, :, 0].size + self._plan.evaluations_of_q(self._feasible))
        outcomes = np.hstack([self._outcomes_of_run(first, (), np.zeros((0, 1)), run)[:, 0] for run in runs])
        outcomes = outcomes[:-1, : self._paths.ordinary]
        if np.isinf(outcomes[0]).any():
            start = self._paths.starts[:, outcomes[0].argmax()]
            return Sweep(policy, np.full(len(outcomes), np.inf), start, self._met_nan, multipliers)
        totals = outcomes.mean(axis=1)
        totals[0] -= first.weights[1:] @ totals[1:]
        errors = outcomes.std(axis=1) / self._paths.ordinary**0.5
        return Sweep(
            policy, totals, None, self._met_nan, multipliers, sampling_errors=errors, was_cautious=self._was_cautious
        )
