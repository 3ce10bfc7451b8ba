"""What the relaxation minimises at one stage. The last row of a point says which path it is on.

    E[ terms ]  +  β E[ V_t+1(x', z') ]  +  β (J_t+1 - V_t+1)(x'(w), z_t+1)

The search over the controls is that of `Lookahead`. The two subclasses differ in whether the shock moves x'.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socpkit._bellman.lookahead import Lookahead, LookaheadPlan, weighted_sum
from socpkit._bellman.table import Continuation
from socpkit._core.types import Array
from socpkit._engines.stages.base import StageResult
from socpkit._engines.stages.dependence import TERMS
from socpkit._engines.stages.feasible import FeasibleSet


class StageShocks(NamedTuple):
    """The shocks of one stage on each path. If the control sets the chances, it also sets which shock is drawn."""

    normals: Array  # (dim, paths)
    shocks: Array  # (1 + points, d, paths): the path's own, and then those of E
    probabilities: Array  # (points, paths): of the latter


class StageSetting(NamedTuple):
    """What both kinds of objective are given."""

    feasible: FeasibleSet
    number: int  # of the stage
    plan: LookaheadPlan
    weights: Array  # (1 + k,): of the terms in the Lagrangian
    shocks: StageShocks
    has_penalty: bool


class _Objective(Lookahead, abc.ABC):
    def __init__(self, setting: StageSetting, continuation: Continuation, reads_shock: bool) -> None:
        super().__init__(setting.feasible, setting.number, setting.plan, continuation, setting.weights)
        self._setting = setting
        self._terms_read_shock = bool(setting.feasible.dependence.on_shocks[TERMS].any())
        shocks = setting.shocks.shocks
        self._shocks = shocks if reads_shock or self._terms_read_shock else shocks[:1, :, :1]

    @abc.abstractmethod
    def _future(self, result: StageResult, points: Array, probabilities: Array | None) -> Array:
        """Return the two parts in β, before the discount."""

    def _q_values(self, points: Array, controls: Array) -> Array:
        states = points[: self._stages.model.n]
        shocks, probabilities = self._shocks_at(states, controls, points[-1].astype(int))
        result = self._stages.step(self._index, states, controls, shocks)
        values = self._present(result.terms, probabilities) + self._factor * self._future(result, points, probabilities)
        return np.where(np.isnan(values), np.inf, values)

    def _present(self, terms: Array, probabilities: Array | None) -> Array:
        """Return the mean of the terms. With no penalty it is the path's own that count, unless any is forbidden."""
        if not self._terms_read_shock:
            return weighted_sum(self.weights, terms[:1])[0]
        by_shock = weighted_sum(self.weights, terms)
        mean = self._mean(by_shock[1:], probabilities)
        return mean if self._setting.has_penalty else np.where(mean < np.inf, by_shock[0], np.inf)

    def _shocks_at(self, states: Array, controls: Array, paths: Array) -> tuple[Array, Array | None]:
        """Return the shocks `(1 + points, d, rows)` and the probabilities of all but the first, if any are read."""
        if len(self._shocks) == 1:
            return self._shocks, None
        shocks = self._shocks.take(paths, axis=2)
        chances = self._stages.probabilities(self._index, states, controls)
        if chances is None:
            return shocks, self._setting.shocks.probabilities.take(paths, axis=1)
        normals = self._setting.shocks.normals.take(paths, axis=1)
        shocks[0] = self._stages.realised_shocks(self._index, states, controls, normals)
        return shocks, chances


class SureMoveObjective(_Objective):
    """The shock moves neither x nor the end of the path. So one `table` for each path holds both parts in β."""

    def __init__(self, setting: StageSetting, table: Continuation) -> None:
        super().__init__(setting, table, reads_shock=False)

    def _future(self, result: StageResult, points: Array, probabilities: Array | None) -> Array:
        future = self._continuation(result.next_states[:1], points)[0]
        return future if result.ends is None else np.where(result.ends[0], 0.0, future)


class RandomMoveObjective(_Objective):
    """The shock moves x or ends the path. `own` gives J - V under the path's shock, and `others` V under those of E."""

    def __init__(self, setting: StageSetting, own: Continuation, others: Callable[[Array, Array], Array]) -> None:
        super().__init__(setting, own, reads_shock=True)
        self._others = others

    def _future(self, result: StageResult, points: Array, probabilities: Array | None) -> Array:
        own = self._continuation(result.next_states[:1], points)[0]
        others = self._others(result.next_states[1:], points)
        if result.ends is not None:
            own = np.where(result.ends[0], 0.0, own)
            others = np.where(result.ends[1:], 0.0, others)
        return own + self._mean(others, probabilities)
