"""Solve Bellman's equation backward through the stages, for given multipliers.

    V_T(y) = weights_T @ terminal terms(y)
    V_t(y) = min over u of E[ weights_t @ terms(y, u, shock) + β V_t+1(next states) ]

V is the Lagrangian that is still to come, discounted to t. Only the cost is discounted, so the weight of a constraint
is its multiplier divided by the discount to time 0. The same sweep also sums each constraint under the best controls.
"""

import abc
import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from joblib import effective_n_jobs

from socpkit._bellman.interpolation import LARGEST_VALUE
from socpkit._bellman.lookahead import Candidates, Lookahead, LookaheadPlan
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.table import ValueFunction
from socpkit._core.errors import NumericalError, SocpError
from socpkit._core.progress import with_progress
from socpkit._core.types import Array
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._engines.stages.quadrature import FIRST_EVEN_LEVEL, rule_size, shock_rule
from socpkit.problems._shocks import Support
from socpkit.solvers._dynamic_programming.approximation import Approximation
from socpkit.solvers._dynamic_programming.switches import find_switches

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_MOST_KEPT_PAIRS = 2**22  # of a state and a discrete choice, that are kept from one stage for the next
_MOST_STARTS = 4096  # in the rule over a random initial state
_FINEST_START_LEVEL = FIRST_EVEN_LEVEL + 9


class Sweep(NamedTuple):
    """The result of one sweep."""

    policy: ValuePolicy
    totals: Array  # (1 + k,): the expected cost and constraints from the start. They are infinite if it is forbidden
    forbidden_start: Array | None  # (n,): an initial state whose value is infinite
    met_nan: bool  # whether the model gave NaN for some choice
    multipliers: Array  # as they were given: (k,), or those of each time
    # Only the sweep of an endless problem can fall short, since it is an iteration.
    error: float = 0.0  # what that has left in the cost, if it is more than the iteration's own tolerance
    failure: SocpError | None = None  # why it has no answer, at these multipliers
    sampling_errors: Array | None = None  # (1 + k,): of the `lagrangian_totals`, if the sweep ran along paths
    was_cautious: bool = False  # whether it forbade a node that is a dead end on only some of those

    @property
    def lagrangian_totals(self) -> Array:
        """The `totals` with the Lagrangian in place of the cost."""
        totals = self.totals.copy()
        totals[0] += self.multiplier @ totals[1:]
        return totals

    @property
    def multiplier(self) -> Array:
        """The multipliers `(k,)` of the first stage."""
        return self.policy.weights[0, 1:]


class StageMinima(NamedTuple):
    """The least Q at the points of one stage, the controls that give it, and Q itself."""

    least: Array  # (rows,)
    controls: Array  # (m, rows)
    lookahead: Lookahead


def start_rule(feasible: FeasibleSet) -> Support:
    """Return initial states `(count, n)` and their probabilities, as a fine rule of quadrature."""
    settings = feasible.stages.model.settings
    if settings.start_as_shock is None:
        return Support(feasible.confined(0, settings.initial_state[:, None]).T, np.ones(1))
    start = settings.start_as_shock.at(0)
    columns = tuple(range(start.width))
    has_discrete_state = bool(feasible.stages.limits.states.is_discrete.any())
    exact = has_discrete_state or rule_size(start, columns, 0, exact=True) <= _MOST_STARTS
    fitting = [level for level in range(_FINEST_START_LEVEL) if rule_size(start, columns, level, exact) <= _MOST_STARTS]
    rule = shock_rule(start, columns, max(fitting, default=0), exact)
    return Support(feasible.confined(0, rule.values.T).T, rule.probabilities)


def start_is_finite(feasible: FeasibleSet) -> bool:
    """Return whether `start_rule` lists every initial state that a path can have."""
    process = feasible.stages.model.settings.start_as_shock
    if process is None:
        return True
    start = process.at(0)
    is_few = rule_size(start, tuple(range(start.width)), 0, exact=True) <= _MOST_STARTS
    return is_few and all(part.support is not None for part in start.parts)


class BaseSweeper(abc.ABC):
    """Sweeps one problem at one resolution, as often as the search for multipliers asks."""

    def __init__(self, sample: SampledProblem, plan: LookaheadPlan) -> None:
        self._sample = sample
        self._feasible = sample.feasible
        self._stages = sample.feasible.stages
        self._plan = plan

    @abc.abstractmethod
    def __call__(self, multipliers: Array) -> Sweep:
        """Return the sweep for `multipliers` `(k,)`, or for those of each time, `(count + 1, k)`."""

    def _weights(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the multipliers of each time, and the weights `(count + 1, 1 + k)` of the terms."""
        stages = self._stages
        by_time = np.broadcast_to(multipliers, (stages.count + 1, stages.model.k))
        weights = np.ones((stages.count + 1, 1 + stages.model.k))
        weights[:, 1:] = np.where(by_time == 0, 0.0, by_time / stages.discounts[:, None])
        return by_time, weights

    def _value_policy(
        self, values: Sequence[ValueFunction], continuations: Sequence[ValueFunction], weights: Array
    ) -> ValuePolicy:
        discretisation = self._sample.discretisation
        return ValuePolicy(
            self._stages.clock,
            tuple(values),
            tuple(continuations),
            weights,
            self._plan,
            self._stages.model.settings.discrete_time,
            discretisation.scheme,
            self._sample.engine,
        ).on(self._feasible)

    def _final_outputs(self, weights: Array, terms: Array, states: Array) -> Array:
        """Return the outputs `(1 + k, rows)` at the final time, given the terminal `terms` at these `states`."""
        values = np.vstack([weights @ terms, terms[1:]])
        self._check_bounded(self._stages.count, values[0], states)
        values[:, self._feasible.misses_terminal_space(states) | ~np.isfinite(values).all(axis=0)] = np.inf
        return values

    def _check_bounded(self, index: int, values: Array, points: Array) -> None:
        if values.size and np.fmin.reduce(values) < -LARGEST_VALUE:
            state = points[: self._stages.model.n, np.nanargmin(values)]
            raise NumericalError(
                f"The cost has no lower bound at {self._stages.describe(index, state)}. Bound the controls or the "
                f"states, and let only np.inf, not its negative, forbid a choice."
            )

    @contextlib.contextmanager
    def _mapper(self) -> Iterator[Map]:
        """Yield a function like `map`, which runs on threads if the solve has several workers."""
        workers = effective_n_jobs(self._sample.discretisation.n_jobs)
        if workers == 1:
            yield map
            return
        # Each thread has its own floating-point state, in which infinities and NaN must raise no warning.
        with concurrent.futures.ThreadPoolExecutor(workers, initializer=functools.partial(np.seterr, "ignore")) as pool:
            yield pool.map


class Sweeper(BaseSweeper):
    """Sweeps the points of an `Approximation`."""

    def __init__(self, sample: SampledProblem, approximation: Approximation, plan: LookaheadPlan) -> None:
        super().__init__(sample, plan)
        self._approximation = approximation
        bounds_vary = any(bound.reads_time for bound in self._stages.limits.varying_bounds)
        self._is_stationary = self._stages.distinct == 1 or not (bounds_vary or self._stages.moves_vary)
        self._latest_candidates: tuple[Array, bytes, list[Callable[[], Candidates]]] | None = None

    def __call__(self, multipliers: Array) -> Sweep:
        stages = self._stages
        by_time, weights = self._weights(multipliers)
        function_of = self._approximation.function
        values = [function_of(stages.count, self._terminal_values(weights[-1], smoothed=False))]
        outputs = self._terminal_values(weights[-1], smoothed=True)
        continuations = []
        met_nan = False
        with self._mapper() as map_chunks:
            for index in with_progress(reversed(range(stages.count)), stages.count, "backward stage"):
                next_values = values[-1]
                change = by_time[index] - by_time[index + 1]
                if change.any() or index == stages.count - 1:
                    is_allowed = np.isfinite(outputs[0])
                    outputs = outputs.copy()
                    outputs[0, is_allowed] += change @ outputs[1:, is_allowed] / stages.discounts[index + 1]
                    next_values = function_of(index + 1, outputs)
                continuations.append(self._approximation.expected(index, next_values))
                outputs, stage_met_nan = self._stage(index, continuations[-1], weights[index], map_chunks)
                values.append(function_of(index, outputs))
                met_nan |= stage_met_nan

        policy = self._value_policy(values[::-1], continuations[::-1], weights)
        return Sweep(policy, *self._from_start(policy), met_nan, multipliers)

    def _terminal_values(self, weights: Array, smoothed: bool) -> Array:
        """Return the outputs `(1 + k, rows)` at the final time."""
        stages = self._stages
        terms = self._approximation.terminal_terms(smoothed)
        states = self._approximation.points(stages.count)[: stages.model.n]
        return self._final_outputs(weights, terms, states)

    def _minima(
        self, index: int, continuation: ValueFunction, weights: Array, map_chunks: Map, with_controls: bool = True
    ) -> StageMinima:
        """Take Bellman's step at the points of one stage."""
        points = self._approximation.points(index)
        future = continuation.continuation(0, self._plan.exogenous, self._approximation.on_nodes)
        lookahead = Lookahead(self._feasible, index, self._plan, future, weights)

        def best_of(candidates: Callable[[], Candidates]) -> tuple[Array, Array]:
            choices = lookahead.minimise(candidates())
            if not with_controls:  # Finding them is slow.
                return choices.values.min(axis=0), np.zeros((0, choices.values.shape[1]))
            return choices.best()

        chunks = list(map_chunks(best_of, self._candidates(index, points)))
        least, controls = (np.concatenate(arrays, axis=-1) for arrays in zip(*chunks, strict=True))
        self._check_bounded(index, least, points)
        return StageMinima(least, controls, lookahead)

    def _stage(self, index: int, continuation: ValueFunction, weights: Array, map_chunks: Map) -> tuple[Array, bool]:
        """Return the outputs `(1 + k, rows)` at one stage's points, and whether the model gave NaN."""
        approximation = self._approximation
        points = approximation.points(index)
        on_nodes = approximation.on_nodes
        least, controls, lookahead = self._minima(index, continuation, weights, map_chunks, len(weights) > 1)
        met_nan = lookahead.met_nan
        if len(weights) == 1:
            return least[None], met_nan

        # The constraints are wanted under each point's own control, and under any neighbour's that shares its cell.
        own = np.flatnonzero(np.isfinite(least))
        switches = find_switches(
            self._stages, index, lookahead, points, least, controls, approximation.neighbours(index)
        )
        rows = np.concatenate([own, switches.rows])
        tried = controls[:, np.concatenate([own, switches.neighbours])]
        constraints = self._constraints(index, continuation, on_nodes, points[:, rows], tried)

        outputs = np.full((len(weights), len(least)), np.inf)
        outputs[0] = least
        outputs[1:, own] = constraints[:, : len(own)]
        changes = switches.shares * (constraints[:, len(own) :] - outputs[1:, switches.rows])
        for output, change in enumerate(changes, start=1):
            outputs[output] += np.bincount(switches.rows, change, len(least))
        return outputs, met_nan

    def _constraints(
        self, index: int, continuation: ValueFunction, on_nodes: bool, points: Array, controls: Array
    ) -> Array:
        """Return what is still to come `(k, rows)` of each constraint, under these controls at this stage."""
        outputs = 1 + self._stages.model.k
        constraints = np.empty((outputs - 1, points.shape[1]))
        for output, weights in enumerate(np.eye(outputs)[1:], start=1):
            future = continuation.continuation(output, self._plan.exogenous, on_nodes)
            lookahead = Lookahead(self._feasible, index, self._plan, future, weights, is_lagrangian=False)
            constraints[output - 1] = lookahead.q_values(points, controls)
        return constraints

    def _candidates(self, index: int, points: Array) -> list[Callable[[], Candidates]]:
        """Return a function for each chunk of the points that gives its candidates, kept while the limits are alike."""
        feasible = self._feasible
        targets = b"".join(ends[index + 1].tobytes() for ends in feasible.viable)
        latest = self._latest_candidates
        if latest is not None and latest[0] is points and latest[1] == targets:
            return latest[2]
        chunks = self._plan.chunks(feasible, points)
        candidates: list[Any] = [functools.partial(Candidates.of, feasible, index, chunk) for chunk in chunks]
        if not self._is_stationary or points.shape[1] * feasible.discrete_choices.shape[1] > _MOST_KEPT_PAIRS:
            return candidates
        self._latest_candidates = (points, targets, list(map(functools.cache, candidates)))
        return self._latest_candidates[2]

    def _from_start(self, policy: ValuePolicy) -> tuple[Array, Array | None]:
        """Return the expected cost and constraints from the start, and any initial state that is forbidden."""
        starts, probabilities = start_rule(self._feasible)
        least, controls = policy.minimise(0, starts.T)
        if np.isinf(least).any():
            return np.full(policy.weights.shape[1], np.inf), starts[least.argmax()]
        constraints = self._constraints(0, policy.continuations[0], False, starts.T, controls) @ probabilities
        cost = least @ probabilities - policy.weights[0, 1:] @ constraints
        return np.concatenate([[cost], constraints]), None
