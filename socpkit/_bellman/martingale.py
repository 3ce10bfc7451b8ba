"""A value function as a control variate, with no bias however poor it is.

Let Q be a stage's terms plus the discounted value of the next state. Along a path, the sum of Q - E Q is a martingale,
where E is the mean over that stage's shock. Subtracting it leaves the mean of the path's totals unchanged. If the value
function is right, it also takes away all their variance.

An error in E would be a bias, so it is taken by the rules of `orbits.py`. A coarse one only leaves more variance.
"""

import math
from typing import NamedTuple

import numpy as np

from socpkit._bellman.orbits import OrbitRule, OrbitSize
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.table import Continuation
from socpkit._core.progress import with_progress
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.stages.base import Stages
from socpkit.problems._checked import Model
from socpkit.problems._risk import chance_factor, is_mean


class MartingaleTuning(NamedTuple):
    """The sizes of the sums.

    Attributes
    ----------
    points_per_path : int
        The points of all the stages' sums together. Kinks leave a variance that falls as Δ⁴, so few stages gain more
        from fine lattices than from more paths.
    endless_points : int
        Those of each stage in a problem with no end.
    fewest_points : int
        Along each normal number. They leave under a thousandth of the spread of a smooth Q.
    last_points : int
        The points at the last stage of a problem with one normal number, whose terminal terms may jump.
    most_points, most_exact_points : int
        The largest product of the sums that is taken, and the same if all the sums are over finitely many values.
    net_points : tuple of int
        The fewest and the most points of a net. Beyond those, more paths gain about as much as more points.
    evaluations_per_call : int
        The paths are taken in runs of about so many values of Q, which bounds the memory.
    """

    points_per_path: int = 2000
    endless_points: int = 32
    fewest_points: int = 8
    last_points: int = 128
    most_points: int = 256
    most_exact_points: int = 4096
    net_points: tuple[int, int] = (16, 64)
    evaluations_per_call: int = 2**15


TUNING = MartingaleTuning()


def adds_up_over_stages(model: Model) -> bool:
    """Return whether the cost is a mean, and each constraint a mean or a chance."""
    cost_is_mean = all(map(is_mean, model.measures[:1]))
    return cost_is_mean and all(is_mean(measure) or chance_factor(measure) for measure in model.measures[1:])


def controlled_totals(stages: Stages, policy: ValuePolicy, paths: Paths, points: int | None = None) -> Array:
    """Return each path's cost and constraints `(1 + k, paths)`, less the martingale. A chance is an indicator."""
    totals = stages.with_indicators(paths.totals.T.copy())
    alive = np.arange(totals.shape[1])
    for index in with_progress(range(stages.count), stages.count, "control variate"):
        if len(alive) == 0:
            break
        states = paths.states[index, alive].T
        controls = paths.controls[index, alive].T
        normals = normals_of(stages, paths, index)[:, alive]
        differences, ends = StageMartingale(stages, policy, index, points).differences(states, controls, normals)
        differences[0] *= stages.discounts[index]
        totals[:, alive] -= differences
        alive = alive[~ends]
    return totals


def normals_of(stages: Stages, paths: Paths, index: int) -> Array:
    """Return the standard normal numbers `(dim, paths)` behind one stage's shocks."""
    increments = paths.increments[index].T
    return increments if stages.model.settings.discrete_time else increments / math.sqrt(stages.clock.lengths[index])


def stage_rule(stages: Stages, index: int, points: int | None = None) -> OrbitRule:
    """Return the rule for E at one stage, of about that many `points`. By default those suit the number of stages."""
    shock = stages.shock(index)
    is_endless = stages.model.settings.endless
    fewest_in_net, most_in_net = TUNING.net_points
    budget = TUNING.endless_points if is_endless else TUNING.points_per_path / stages.count
    if points is not None:
        budget = most_in_net = points
    net = 2 ** int(math.log2(max(min(budget, most_in_net), fewest_in_net)))

    lattice = TUNING.fewest_points
    if shock.dim in (1, 2):
        lattice = max(int(min(budget, TUNING.most_points) ** (1 / shock.dim)), lattice)
    if shock.dim == 1 and index == stages.count - 1 and stages.model.terminal.defined and not is_endless:
        lattice = max(lattice, TUNING.last_points)

    is_finite = all(part.support is not None for part in shock.parts)
    product = TUNING.most_exact_points if is_finite else TUNING.most_points
    return OrbitRule(shock, OrbitSize(lattice, product, net))


class StageMartingale:
    """The differences Q - E Q at one stage."""

    def __init__(self, stages: Stages, policy: ValuePolicy, index: int, points: int | None = None) -> None:
        self._stages = stages
        self._index = index
        self._rule = stage_rule(stages, index, points)
        self._is_last = index == stages.count - 1 and not stages.model.settings.endless

        self._next_values: list[Continuation] = []
        if not self._is_last:
            # In continuous time the paths may take other steps than the policy does.
            nearest = np.abs(policy.clock.times - stages.clock.times[index + 1]).argmin()
            self._weights = policy.weights[nearest]
            self._next_values = [policy.values[nearest].continuation(output) for output in range(len(self._weights))]

    def differences(self, states: Array, controls: Array, normals: Array) -> tuple[Array, Array]:
        """Return the differences `(1 + k, rows)`, and on which rows the path ends here."""
        size = max(TUNING.evaluations_per_call // self._rule.points, 1)
        if states.shape[1] <= size:
            return self._differences(states, controls, normals)
        runs = [slice(start, start + size) for start in range(0, states.shape[1], size)]
        results = [self._differences(states[:, run], controls[:, run], normals[:, run]) for run in runs]
        return np.hstack([differences for differences, _ in results]), np.concatenate([ends for _, ends in results])

    def _differences(self, states: Array, controls: Array, normals: Array) -> tuple[Array, Array]:
        stages = self._stages
        realised = stages.realised_shocks(self._index, states, controls, normals)[None]
        chances = stages.probabilities(self._index, states, controls)
        if chances is None:
            shocks, probabilities = self._rule(normals)
        else:
            listed = stages.shock(self._index).rows
            assert listed is not None
            shocks = np.broadcast_to(listed[..., None], (*listed.shape, states.shape[1]))
            probabilities = chances

        q_values, ends = self._q_values(states, controls, np.concatenate([realised, shocks]))
        weights = probabilities[:, None]
        changes = q_values[0] - q_values[1:]
        if chances is not None:  # An impossible shock may have any value.
            changes = np.where(weights > 0, changes, 0.0)
        differences = (weights * changes).sum(axis=0)
        # Whether this is finite depends on the orbit, and not on the path's place in it. So there is no bias.
        return np.where(np.isfinite(differences).all(axis=0), differences, 0.0), ends

    def _q_values(self, states: Array, controls: Array, shocks: Array) -> tuple[Array, Array]:
        """Return Q `(batch, 1 + k, rows)` for the cost and each constraint, and where the first shock ends the path."""
        stages = self._stages
        next_states, terms, ends = stages.step(self._index, states, controls, shocks)
        batch, n, rows = next_states.shape
        if self._is_last:
            future = stages.terminal(next_states.swapaxes(0, 1).reshape(n, -1)).reshape(-1, batch, rows).swapaxes(0, 1)
        else:
            future = np.stack([values(next_states, states) for values in self._next_values], axis=1)
            for output in range(1, len(self._weights)):  # This leaves the cost, of the Lagrangian.
                future[:, 0] -= self._weights[output] * future[:, output]
        future[:, stages.discounted_terms] *= stages.factors[self._index]
        if ends is None:
            return terms + future, np.zeros(rows, dtype=bool)
        return terms + np.where(ends[:, None], 0.0, future), ends[0]
