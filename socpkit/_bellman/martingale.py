"""A value function as a control variate, with no bias however poor it is.

Let Q be a stage's terms plus the discounted value of the next state. Along a path, the sum of Q - E Q is a martingale,
where E is the mean over that stage's shock. Subtracting it leaves the mean of the path's totals unchanged. If the value
function is right, it also takes away all their variance.

E must be exact, or its error would be a bias. A shock with few values is summed. For a continuous one, take the lattice
z + j Δ through the path's own normal number z, weighted by the density. That sum is exactly the mean of Q given z
modulo Δ, so Q less the sum has a mean of zero for any Δ. A coarse one only leaves more variance.

With many normal numbers, the product of their lattices is too large. Each then gives a martingale of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.table import Continuation
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.stages.base import Stages
from socpkit.problems._checked import Model
from socpkit.problems._risk import chance_factor, is_mean
from socpkit.problems._shocks import Shock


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
    reach, fine_reach : float
        The standard deviations that a lattice covers, and one with points enough to lie at most a third apart. The
        chances of a draw beyond are 4e-8 and 3e-12.
    most_values : int
        A part of the shock with more values is handled as a continuous one.
    most_points, most_exact_points : int
        The largest product of the sums that is taken, and the same if all the sums are over finitely many values.
    evaluations_per_call : int
        The paths are taken in runs of about so many values of Q, which bounds the memory.
    """

    points_per_path: int = 2000
    endless_points: int = 32
    fewest_points: int = 8
    last_points: int = 128
    reach: float = 5.5
    fine_reach: float = 7.0
    most_values: int = 256
    most_points: int = 256
    most_exact_points: int = 4096
    evaluations_per_call: int = 2**15


TUNING = MartingaleTuning()


def adds_up_over_stages(model: Model) -> bool:
    """Return whether the cost is a mean, and each constraint a mean or a chance."""
    cost_is_mean = all(map(is_mean, model.measures[:1]))
    return cost_is_mean and all(is_mean(measure) or chance_factor(measure) for measure in model.measures[1:])


def controlled_totals(stages: Stages, policy: ValuePolicy, paths: Paths) -> Array:
    """Return each path's cost and constraints `(1 + k, paths)`, less the martingale. A chance is an indicator."""
    totals = stages.with_indicators(paths.totals.T.copy())
    alive = np.arange(totals.shape[1])
    for index in range(stages.count):
        states, controls, normals = (
            array[index, alive].T for array in (paths.states, paths.controls, paths.increments)
        )
        if not stages.model.settings.discrete_time:
            normals = normals / math.sqrt(stages.clock.lengths[index])
        differences, ends = StageMartingale(stages, policy, index).differences(states, controls, normals)
        differences[0] *= stages.discounts[index]
        totals[:, alive] -= differences
        alive = alive[~ends]
        if len(alive) == 0:
            break
    return totals


class _NormalRule(NamedTuple):
    """The points and the probabilities, each `(points, rows or 1)`, of a mean over one normal number."""

    dim: int  # which of the normal numbers
    normals: Array
    probabilities: Array


class StageMartingale:
    """The differences Q - E Q at one stage."""

    def __init__(self, stages: Stages, policy: ValuePolicy, index: int) -> None:
        self._stages = stages
        self._index = index
        self._shock = stages.shock(index)
        is_endless = stages.model.settings.endless
        self._is_last = index == stages.count - 1 and not is_endless
        self._lattice_points = TUNING.fewest_points
        if self._shock.dim in (1, 2):
            points = TUNING.endless_points if is_endless else TUNING.points_per_path / stages.count
            affordable = min(points, TUNING.most_points) ** (1 / self._shock.dim)
            self._lattice_points = max(int(affordable), TUNING.fewest_points)
        if self._is_last and self._shock.dim == 1:
            self._lattice_points = max(self._lattice_points, TUNING.last_points)

        self._next_values: list[Continuation] = []
        if not self._is_last:
            # In continuous time the paths may take other steps than the policy does.
            nearest = np.abs(policy.clock.times - stages.clock.times[index + 1]).argmin()
            self._weights = policy.weights[nearest]
            self._next_values = [policy.values[nearest].continuation(output) for output in range(len(self._weights))]

    def differences(self, states: Array, controls: Array, normals: Array) -> tuple[Array, Array]:
        """Return the differences `(1 + k, rows)`, and on which rows the path ends here."""
        size = TUNING.evaluations_per_call // self._points_per_row
        if states.shape[1] <= size:
            return self._differences(states, controls, normals)
        runs = [slice(start, start + size) for start in range(0, states.shape[1], size)]
        results = [self._differences(states[:, run], controls[:, run], normals[:, run]) for run in runs]
        return np.hstack([differences for differences, _ in results]), np.concatenate([ends for _, ends in results])

    @property
    def _points_per_row(self) -> int:
        """At most about how many values of Q each path takes."""
        parts = self._shock.parts
        counts = [len(part.support.values) if part.support else self._lattice_points**part.dim for part in parts]
        return min(math.prod(counts), TUNING.most_exact_points)

    def _differences(self, states: Array, controls: Array, normals: Array) -> tuple[Array, Array]:
        stages = self._stages
        rows = states.shape[1]
        realised = stages.realised_shocks(self._index, states, controls, normals)[None]
        chances = stages.probabilities(self._index, states, controls)
        if chances is None:
            rules = [self._product(sums, normals) for sums in self._groups(self._sums(normals))]
        else:
            assert self._shock.rows is not None
            rules = [(np.broadcast_to(self._shock.rows[..., None], (*self._shock.rows.shape, rows)), chances)]

        q_values, ends = self._q_values(states, controls, np.concatenate([realised, *(shocks for shocks, _ in rules)]))
        differences = np.zeros((q_values.shape[1], rows))
        start = 1
        for shocks, probabilities in rules:
            weights = probabilities[:, None]
            changes = q_values[0] - q_values[start : start + len(shocks)]
            if chances is not None:  # An impossible shock may have any value.
                changes = np.where(weights > 0, changes, 0.0)
            mean = (weights * changes).sum(axis=0)
            # Whether this is finite depends on the lattice, and not on the path's place in it. So there is no bias.
            differences += np.where(np.isfinite(mean).all(axis=0), mean, 0.0)
            start += len(shocks)
        return differences, ends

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

    def _sums(self, normals: Array) -> list[_NormalRule]:
        """Return the sum for each normal number, given the paths' own `(dim, rows)`."""
        sums = []
        for part, taken in zip(self._shock.parts, self._shock.normals_of, strict=True):
            for dim in range(taken.start, taken.stop):
                if part.support is not None and len(part.support.values) <= TUNING.most_values:
                    chances = part.support.probabilities[:, None]
                    sums.append(_NormalRule(dim, special.ndtri(chances.cumsum(axis=0) - chances / 2), chances))
                    continue
                reach = TUNING.fine_reach if self._lattice_points >= 6 * TUNING.fine_reach else TUNING.reach
                spacing = 2 * reach / self._lattice_points
                first = (normals[dim] + reach) % spacing - reach
                lattice = first + spacing * np.arange(self._lattice_points)[:, None]
                density = np.exp(-(lattice**2) / 2)
                sums.append(_NormalRule(dim, lattice, density / density.sum(axis=0)))
        return sums

    def _groups(self, sums: list[_NormalRule]) -> list[list[_NormalRule]]:
        """Return all the sums as one group if their product is small, and otherwise a group for each."""
        most = TUNING.most_exact_points if _is_finite(self._shock) else TUNING.most_points
        if sums and math.prod(len(each.normals) for each in sums) <= most:
            return [sums]
        return [[each] for each in sums]

    def _product(self, sums: list[_NormalRule], normals: Array) -> tuple[Array, Array]:
        """Return the shocks `(points, d, rows)` and the probabilities of a product of sums. Other numbers stay."""
        if len(normals) == 1:
            shocks = self._shock.from_normals(sums[0].normals.reshape(1, -1)).reshape(-1, *sums[0].normals.shape)
            return np.broadcast_to(shocks, (*shocks.shape[:2], normals.shape[1])).swapaxes(0, 1), sums[0].probabilities
        indices = np.indices([len(each.normals) for each in sums]).reshape(len(sums), -1)
        count = indices.shape[1]
        varied = np.repeat(normals[:, None], count, axis=1)
        probabilities = np.ones((count, 1))
        for each, index in zip(sums, indices, strict=True):
            varied[each.dim] = each.normals[index]
            probabilities = probabilities * each.probabilities[index]
        shocks = self._shock.from_normals(varied.reshape(len(varied), -1))
        return shocks.reshape(len(shocks), count, -1).swapaxes(0, 1), probabilities


def _is_finite(shock: Shock) -> bool:
    return all(part.support is not None for part in shock.parts)
