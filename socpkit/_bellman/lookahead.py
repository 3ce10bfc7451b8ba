"""The right side of Bellman's equation at one stage, and the controls that minimise it.

    Q(y, u) = E[ weights @ terms(y, u, shock) + β continuation(next states) ]

The terms are the stage's cost and its k constraints, and the weights are 1 and the multipliers. The continuation counts
as zero where the path ends. A choice is forbidden, and Q is infinite, if any shock leads to an infinite value.

Discrete controls are enumerated. Real ones are searched by `search.py`, one inside the other, each over the interval
that the hard limits leave it. A *point* `(n or more, rows)` is a state, perhaps with a row that the continuation reads.
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._bellman import search
from socpkit._bellman.search import SearchPlan
from socpkit._bellman.table import Continuation, RowShocks, points_on_grid
from socpkit._core.types import Array
from socpkit._engines.stages.dependence import ENDS, NEXT_STATES, TERMS
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._engines.stages.quadrature import rule_size, shock_rule
from socpkit._storage.tags import saved

_EVALUATIONS_PER_CALL = 2**15  # of the model, so that its outputs stay in the cache
_EVALUATIONS_PER_CHUNK = 2**20  # of Q, which bounds the memory of a search and is the unit of work for a thread
_LAST_STAGE_LEVELS = 3  # more for the last stage's rule, since a terminal term may jump and nothing has smoothed it


@saved("tie_break")
@attrs.frozen(eq=False)
class TieBreak:
    """A shallow well in one stage's Q, which is quadratic within `radius` `(m,)` of `centre`, and `depth` beyond."""

    stage: int
    centre: Array
    radius: Array
    depth: float

    def __call__(self, controls: Array) -> Array:
        squared_distances = (((controls.T - self.centre) / self.radius) ** 2).sum(axis=1)
        return self.depth * np.minimum(squared_distances, 1)


@saved("lookahead_plan")
@attrs.frozen(eq=False)
class LookaheadPlan:
    """How accurately Q is computed and minimised. Saved files fix the names of the class and its fields.

    Attributes
    ----------
    exogenous : tuple of int
        The states whose expectation the continuation has already taken.
    columns : tuple of int
        The columns of the shock that the other states, the terms or `ends` read. Q sums over those.
    shock_level, search_level : int
        The levels of the rule of quadrature, and of the search for real controls.
    exact_shocks : bool
        Whether the rule may hold only values that the shock can take, as a discrete state needs.
    control_scales : ndarray, shape (m,)
        The `scale` of the search for each real control.
    tie_breaks : tuple of TieBreak
        Terms that are added to the Lagrangian at some stages.
    """

    exogenous: tuple[int, ...]
    columns: tuple[int, ...]
    shock_level: int
    search_level: int
    exact_shocks: bool
    control_scales: Array
    tie_breaks: tuple[TieBreak, ...] = ()

    def searches(self, feasible: FeasibleSet) -> list[SearchPlan]:
        """Return the plan of the search for each real control."""
        real = feasible.real_controls
        return [SearchPlan.of(self.search_level, len(real), self.control_scales[control]) for control in real]

    def evaluations_of_q(self, feasible: FeasibleSet) -> float:
        """Return about how many values of Q one state takes."""
        counts = [len(members) for members in feasible.stages.limits.controls.members if members is not None]
        return float(np.prod([*counts, *(plan.evaluations for plan in self.searches(feasible))], dtype=float))

    def shocks_per_q(self, feasible: FeasibleSet) -> float:
        """Return about how many shocks each of those sums over."""
        return rule_size(feasible.stages.shock(0), self.columns, self.shock_level, self.exact_shocks)

    def chunks(self, feasible: FeasibleSet, points: Array, most_rows: float = np.inf) -> list[Array]:
        """Split the points into runs of rows that are minimised together."""
        work = self.evaluations_of_q(feasible) * self.shocks_per_q(feasible) ** 0.5
        size = max(1, int(min(_EVALUATIONS_PER_CHUNK / work, most_rows)))
        return [points[:, start : start + size] for start in range(0, points.shape[1], size)]


class Candidates(NamedTuple):
    """The pairs of a point and a discrete choice that keep the bounds of the controls. There are p pairs."""

    shape: tuple[int, int]  # the choices, and the rows
    places: Array | slice  # (p,): of each pair, in an array of that shape once it is flattened
    points: Array  # (n or more, p)
    controls: Array  # (m, p), with the real ones still to be chosen
    bounds: tuple[Array, Array]  # each (m, p or 1)
    interval: tuple[Array, Array] | None  # of the first real control

    @classmethod
    def of(cls, feasible: FeasibleSet, index: int, points: Array) -> "Candidates":
        """Return the pairs at one stage."""
        stages = feasible.stages
        n = stages.model.n
        choices = feasible.discrete_choices
        shape = (choices.shape[1], points.shape[1])
        lower, upper = stages.control_bounds(index, points[:n])
        places: Array | slice = slice(None)
        if stages.limits.varying_bounds:
            is_allowed = feasible.within_bounds(choices[..., None], lower[:, None], upper[:, None])
            places = np.flatnonzero(np.broadcast_to(is_allowed, shape))
            choice, row = np.divmod(places, shape[1])
            paired = (points.take(row, axis=1), choices.take(choice, axis=1))
            lower, upper = (bound.take(row, axis=1, mode="clip") for bound in (lower, upper))
        else:
            paired = (np.tile(points, shape[0]), choices.repeat(shape[1], axis=1))

        interval = None
        if feasible.real_controls and paired[0].size:
            interval = feasible.interval(index, paired[0][:n], paired[1], feasible.real_controls[0], (lower, upper))
        return cls(shape, places, *paired, (lower, upper), interval)

    @classmethod
    def on_grid(
        cls, feasible: FeasibleSet, index: int, states: Array, gridded: tuple[int, ...], nodes: Array
    ) -> "Candidates":
        """Return the pairs at the `points_on_grid` of these arguments."""
        rows = states.shape[1]
        points = points_on_grid(states, gridded, nodes)
        if not feasible.limits_read_only(gridded, index, points[:-1], rows):
            return cls.of(feasible, index, points)

        # Finding an interval takes as long as searching it, so that is done once for each node.
        at_nodes = cls.of(feasible, index, points[:, ::rows])
        paired = points_on_grid(states, gridded, at_nodes.points[list(gridded)])
        places = at_nodes.places
        if not isinstance(places, slice):
            places = (places[:, None] * rows + np.arange(rows)).ravel()
        lower, upper = (bound if bound.shape[1] == 1 else bound.repeat(rows, axis=1) for bound in at_nodes.bounds)
        interval = at_nodes.interval and (at_nodes.interval[0].repeat(rows), at_nodes.interval[1].repeat(rows))
        shape = (at_nodes.shape[0], points.shape[1])
        return cls(shape, places, paired, at_nodes.controls.repeat(rows, axis=1), (lower, upper), interval)


class ChoiceMinima(NamedTuple):
    """The least Q under each discrete choice, and the controls that give it."""

    values: Array  # (choices, rows)
    controls: Array  # (m, choices, rows)

    def best(self) -> tuple[Array, Array]:
        """Return the values `(rows,)` and the controls `(m, rows)` under the best choice. A tie goes to the first."""
        if len(self.values) == 1:
            return self.values[0], self.controls[:, 0]
        choice = self.values.argmin(axis=0)
        rows = np.arange(len(choice))
        return self.values[choice, rows], self.controls[:, choice, rows]


class StageOutcomes(NamedTuple):
    """What follows from one control at each of some points."""

    terms: Array  # (1 + k, rows): the means of the cost and the constraints
    next_states: Array  # (batch, n, rows)
    chances: Array  # (batch, rows): of each, times the discount. It is zero where the path ends


class Lookahead:
    """Q at one stage. `met_nan` says whether the model has given NaN for any choice, which counts as forbidden.

    The expectation is over the stage's own shock, unless `row_shocks` give each state a distribution of its own.
    """

    def __init__(
        self,
        feasible: FeasibleSet,
        index: int,
        plan: LookaheadPlan,
        continuation: Continuation,
        weights: Array,
        is_lagrangian: bool = True,
        row_shocks: RowShocks | None = None,
    ) -> None:
        self.met_nan = False
        self._feasible = feasible
        self._stages = feasible.stages
        self._index = index
        self._continuation = continuation
        self.weights = weights
        is_discounted = is_lagrangian or self._stages.model.settings.endless  # Only then is a constraint discounted.
        self._factor = self._stages.factors[index] if is_discounted else 1.0
        self._tie_breaks = [each for each in plan.tie_breaks if is_lagrangian and each.stage == index]
        self._searches = plan.searches(feasible)
        self._row_shocks = row_shocks
        if row_shocks is not None:
            self._shocks = row_shocks.values
            self._probabilities = row_shocks.probabilities[:, 0]
            self._terms_are_random = True
            self._moves_are_random = row_shocks.moves_states
            return

        self._shocks, self._probabilities = self._rule(plan)
        on_shocks = np.array(feasible.dependence.on_shocks.any(axis=1))
        on_shocks[list(plan.exogenous)] = False
        self._terms_are_random = bool(on_shocks[TERMS])
        self._moves_are_random = bool(on_shocks[NEXT_STATES].any() or on_shocks[ENDS])

    def _rule(self, plan: LookaheadPlan) -> tuple[Array, Array]:
        """Return the shocks `(batch, d, 1)` to sum over, and their probabilities unless those vary."""
        stages = self._stages
        shock = stages.shock(self._index)
        if stages.has_varying_probabilities:
            assert shock.rows is not None
            return shock.rows[..., None], np.ones(0)
        level = plan.shock_level
        if self._index == stages.count - 1 and stages.model.terminal.defined and plan.columns:
            level += _LAST_STAGE_LEVELS // len(plan.columns)
        rule = shock_rule(shock, plan.columns, level, plan.exact_shocks)
        return rule.values[..., None], rule.probabilities

    @property
    def shock_count(self) -> int:
        """The number of shocks that Q sums over."""
        return len(self._shocks)

    def q_values(self, points: Array, controls: Array) -> Array:
        """Return Q `(rows,)`."""
        size = max(1, _EVALUATIONS_PER_CALL // len(self._shocks))
        if points.shape[1] <= size:
            return self._q_values(points, controls)
        starts = range(0, points.shape[1], size)
        return np.concatenate([self._q_values(points[:, at : at + size], controls[:, at : at + size]) for at in starts])

    def _q_values(self, points: Array, controls: Array) -> Array:
        stages = self._stages
        states = points[: stages.model.n]
        if self._row_shocks is None:
            shocks = self._shocks
            chances = stages.probabilities(self._index, states, controls)
        else:
            shocks, chances = self._row_shocks.at(points)
        next_states, terms, ends = stages.step(self._index, states, controls, shocks)

        future = self._continuation(next_states if self._moves_are_random else next_states[:1], points)
        if ends is not None:
            future = np.where(ends if self._moves_are_random else ends[:1], 0.0, future)
        if not self._terms_are_random:
            terms = terms[:1]
        present = terms[:, 0] if len(self.weights) == 1 else weighted_sum(self.weights, terms)

        values = self._mean(future, chances)
        values *= self._factor
        is_reachable = values < np.inf
        values += self._mean(present, chances)
        for tie_break in self._tie_breaks:
            values += tie_break(controls)
        is_nan = np.isnan(values)
        if is_nan.any():
            self.met_nan |= bool((is_nan & is_reachable).any())
            values[is_nan] = np.inf
        return values

    def outcomes(self, points: Array, controls: Array) -> StageOutcomes:
        """Return the parts of Q that do not depend on the continuation."""
        stages = self._stages
        states = points[: stages.model.n]
        next_states, terms, ends = stages.step(self._index, states, controls, self._shocks)
        chances = stages.probabilities(self._index, states, controls)
        means = np.array([self._mean(term, chances) for term in terms.swapaxes(0, 1)])

        if not self._moves_are_random:
            next_states = next_states[:1]
            chances = np.ones((1, 1))
        elif chances is None:
            chances = self._probabilities[:, None]
        chances = np.broadcast_to(self._factor * chances, (len(next_states), states.shape[1]))
        if ends is not None:
            chances = np.where(ends[: len(chances)], 0.0, chances)
        return StageOutcomes(means, next_states, chances)

    def _mean(self, values: Array, chances: Array | None) -> Array:
        """Return the mean over the shocks of `values` `(batch or 1, rows)`. An impossible shock forbids nothing."""
        if len(values) == 1:
            return values[0]
        if chances is None:
            return self._probabilities @ values
        return np.where(chances > 0, chances * values, 0.0).sum(axis=0)

    def minimise(self, candidates: Candidates) -> ChoiceMinima:
        """Return the least Q of each pair of a point and a discrete choice."""
        controls = candidates.controls
        if controls.shape[1] == 0:
            values = np.zeros(0)
        else:
            values, controls = self._minimise(candidates.points, controls, candidates.bounds, 0, candidates.interval)
        if isinstance(candidates.places, slice):
            return ChoiceMinima(values.reshape(candidates.shape), controls.reshape(-1, *candidates.shape))

        all_values = np.full(candidates.shape, np.inf)
        all_values.ravel()[candidates.places] = values
        all_controls = self._feasible.discrete_choices.repeat(candidates.shape[1], axis=1)
        all_controls[:, candidates.places] = controls
        return ChoiceMinima(all_values, all_controls.reshape(-1, *candidates.shape))

    def _minimise(
        self,
        points: Array,
        controls: Array,
        bounds: tuple[Array, Array],
        depth: int,
        interval: tuple[Array, Array] | None = None,
        keep_controls: bool = True,
    ) -> tuple[Array, Array]:
        """Return the least Q over the real controls from the one at `depth` on, and the controls that give it."""
        feasible = self._feasible
        if depth == len(feasible.real_controls):
            return self.q_values(points, controls), controls
        control = feasible.real_controls[depth]
        is_last = depth + 1 == len(feasible.real_controls)
        n = self._stages.model.n
        if interval is None:
            interval = feasible.interval(self._index, points[:n], controls, control, bounds)

        plan = self._searches[depth]
        if plan.scale == search.EVEN_SCALE and not np.isfinite(interval[1] - interval[0]).all():
            plan = SearchPlan.of(1, len(self._searches), search.UNKNOWN_SCALE)

        def objective(trials: Array, rows: Array | None) -> Array:
            repeated = functools.partial(_repeated, rows=rows, copies=len(trials))
            tried = repeated(controls)
            tried[control] = trials.ravel()
            if is_last:
                return self.q_values(repeated(points), tried).reshape(trials.shape)
            lower, upper = (bound if bound.shape[1] == 1 else repeated(bound) for bound in bounds)
            values, _ = self._minimise(repeated(points), tried, (lower, upper), depth + 1, keep_controls=False)
            return values.reshape(trials.shape)

        values, best = search.minimise(objective, *interval, plan, points[self._set_by(control)])
        controls = controls.copy()
        controls[control] = best
        if keep_controls and not is_last:  # The inner search is repeated at the best point alone.
            return self._minimise(points, controls, bounds, depth + 1)
        return values, controls

    def _set_by(self, control: int) -> Array:
        """Return the states that this control sets anew. Their present values are special, if change costs."""
        dependence = self._feasible.dependence
        keeps_itself = dependence.on_states[NEXT_STATES].diagonal()
        return np.flatnonzero(dependence.on_controls[NEXT_STATES, control] & ~keeps_itself)


def weighted_sum(weights: Array, terms: Array) -> Array:
    """Return the weighted sum `(batch, rows)` of `terms` `(batch, 1 + k, rows)`. A weight of zero hides any value."""
    total = np.zeros((len(terms), terms.shape[2]))
    for output in np.flatnonzero(weights).tolist():
        total += weights[output] * terms[:, output]
    return total


def _repeated(array: Array, rows: Array | None, copies: int) -> Array:
    """Return some columns of an array, or all of them, that many times side by side."""
    taken = array if rows is None else array.take(rows, axis=1)
    repeated = np.empty((len(taken), copies, taken.shape[1]))
    repeated[:] = taken[:, None]
    return repeated.reshape(len(taken), -1)
