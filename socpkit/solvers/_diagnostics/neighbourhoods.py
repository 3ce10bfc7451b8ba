"""The controls near an answer, described by vectors of coordinates, for the search in `nearby.py`.

A *move* is such a vector. Zero is the answer itself, and an entry of 1 changes the control by about its own size.

- Around a schedule, each step of each control is a coordinate.
- Around a policy there are only a few coordinates. Each adds a constant to the policy and scales it, in some pattern
  over time.

A neighbourhood turns moves into controls, screens many moves at once on a few paths, and proposes directions to try.
There are m controls, and k constraints on totals.
"""

import abc
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from socpkit._controls.compiled import PerturbedFeedback
from socpkit._controls.rules import Control, Feedback, Schedule
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.paths import FEW_PATHS, Paths
from socpkit.regressors import combine
from socpkit.solvers._reformulations import MeasureShift
from socpkit.solvers._task.objective import Objective
from socpkit.solvers.toolkit import rms, sign_patterns


class NeighbourhoodTuning(NamedTuple):
    """The sizes of a neighbourhood.

    Attributes
    ----------
    schedule_paths, policy_paths : int
        The paths on which moves are screened. They need only rank the moves, since all the paths confirm the best.
    most_directions : int
        In which curvature is measured. The trials that this takes grow as its square.
    time_patterns : int
        The cosines over time that each control gets: level, tilted and arched.
    difference_width : float
        The length of the moves from which slopes and curvatures are taken.
    zero_share : float
        A control below this share of its scale has no size of its own.
    least_entry : float
        The share of its control's size by which an entry at zero can move.
    flat_share : float
        An entry whose slope is below this share of the largest is on a plateau.
    far_lengths : ndarray
        The lengths of the moves off a plateau, in units of a control's scale, which is only a guess.
    tiny_lengths : ndarray
        Those from an answer of zero, below what the other moves reach.
    most_moved_alone : int
        Up to this many controls are also moved off their bounds one at a time.
    """

    schedule_paths: int = 32
    policy_paths: int = 256
    most_directions: int = 8
    time_patterns: int = 3
    difference_width: float = 0.02
    zero_share: float = 1e-6
    least_entry: float = 1e-3
    flat_share: float = 1e-9
    far_lengths: Array = 10.0 ** np.arange(-6, 7)
    tiny_lengths: Array = 10.0 ** np.arange(-14, -3)
    most_moved_alone: int = 4


TUNING = NeighbourhoodTuning()


class Neighbourhood(abc.ABC):
    """The controls near one answer.

    Attributes
    ----------
    objective : Objective
        The cost and the constraints on all the paths.
    screening : Objective
        The same on a few.
    paths : Paths
        A few paths of the answer.
    """

    def __init__(self, objective: Objective, answer: Control, paths: Paths, screening_paths: int) -> None:
        sample = objective.sample
        self.objective = objective
        self.paths = sample.with_gains(paths, answer)
        self._sample = sample

        thinned = sample.thinned(sample.paths_for_measures(screening_paths))
        if objective.penalty is not None:  # or the few paths would break bounds that the answer meets
            thinned = MeasureShift.matching(thinned, answer, sample.outcomes(answer).values).rewrite(thinned)
        self.screening = Objective(thinned, objective.penalty)

        own_sizes = rms(paths.controls, axis=(0, 1))
        self._has_own_size = own_sizes > TUNING.zero_share * sample.control_scale
        sizes = np.where(self._has_own_size, own_sizes, sample.control_scale)
        self._sizes = np.exp2(np.round(np.log2(sizes)))  # a power of two, so that dividing by it is exact

    @property
    @abc.abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of a move."""

    @property
    @abc.abstractmethod
    def basis(self) -> Array:
        """A few smooth directions `(directions, coordinates)`, in which curvature is measured."""

    @property
    @abc.abstractmethod
    def gradients(self) -> Array:
        """Those of the cost and the constraints at the answer, `(1 + k, coordinates)`."""

    @abc.abstractmethod
    def control(self, move: Array) -> Control:
        """Return the control that a move leads to."""

    @abc.abstractmethod
    def screen(self, moves: Array) -> Array:
        """Return each path's totals `(1 + k, moves, paths)` under each move, on the few paths."""

    @abc.abstractmethod
    def descent_directions(self, gradient: Array) -> Array:
        """Return directions against a gradient, whose entries are at most about 1."""

    @abc.abstractmethod
    def escape_rays(self) -> Iterator[Array]:
        """Yield moves `(moves, coordinates)` of growing length in one direction, for where gradients say nothing."""

    def relative_lengths(self, moves: Array) -> Array:
        """Return about how far each move takes the controls, as a share of their scales."""
        return np.abs(moves).max(axis=1) * (self._sizes / self._sample.control_scale).max()

    @functools.cached_property
    def quadratic_model(self) -> tuple[Array, Array]:
        """The gradients `(1 + k, directions)` and Hessians `(1 + k, directions, directions)` in the basis."""
        width = TUNING.difference_width
        count = len(self.basis)
        first, second = np.triu_indices(count)
        moves = width * (self.basis[first] + self.basis[second]) / 2
        values = self.screen(np.vstack([np.zeros(moves.shape[1]), moves, -moves])).mean(axis=2)
        ahead, behind = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
        gradients = (ahead - behind)[:, first == second] / (2 * width)

        # The curvature along the mean of directions i and j is (H_ii + 2 H_ij + H_jj) / 4.
        curvatures = np.zeros((len(values), count, count))
        curvatures[:, first, second] = (ahead + behind) / width**2
        curvatures[:, second, first] = curvatures[:, first, second]
        diagonals = np.einsum("oii->oi", curvatures)
        hessians = 2 * curvatures - (diagonals[:, None] + diagonals[..., None]) / 2
        return np.nan_to_num(gradients, posinf=0, neginf=0), hessians

    def _patterns(self, columns: int) -> Array:
        """Return `(directions, steps, columns)`: each cosine in each column, or random mixes if those are too many."""
        steps = self._sample.clock.steps
        frequencies = np.arange(min(TUNING.time_patterns, steps))
        cosines = np.cos(np.pi * np.outer(frequencies, np.arange(steps) + 0.5) / steps)
        mixes = np.eye(len(cosines) * columns)
        if len(mixes) > TUNING.most_directions:
            mixes = generator(0, Stream.PROBE).uniform(-1, 1, (TUNING.most_directions, len(mixes))) / len(cosines)
        return np.einsum("dwc,ws->dsc", mixes.reshape(len(mixes), len(cosines), columns), cosines)


class ScheduleNeighbourhood(Neighbourhood):
    """A move is a change of the whole schedule `(steps, m)` in units of each control's size, flattened."""

    def __init__(self, objective: Objective, schedule: Schedule) -> None:
        self._schedule = schedule.values
        self._values, self._raw_gradients = objective.gradients(schedule)
        super().__init__(objective, schedule, objective.sample.paths(schedule, FEW_PATHS), TUNING.schedule_paths)

    @functools.cached_property
    def bounds(self) -> tuple[Array, Array]:
        controls = self._sample.model.controls
        return self._as_move(controls.lower - self._schedule), self._as_move(controls.upper - self._schedule)

    @functools.cached_property
    def basis(self) -> Array:
        lower, upper = self.bounds
        room = np.minimum(-lower, upper)
        patterns = self._patterns(self._sample.model.m)
        return patterns.reshape(len(patterns), -1) * np.minimum(room, 1)

    @functools.cached_property
    def gradients(self) -> Array:
        gradients = np.nan_to_num(self._raw_gradients * self._sizes, posinf=0, neginf=0)
        return gradients.reshape(-1, self._schedule.size)

    def control(self, move: Array) -> Control:
        return Schedule(self._sample.clock, self._schedules(move)[0])

    def screen(self, moves: Array) -> Array:
        return self.screening.totals_of_schedules(self._schedules(moves))

    def descent_directions(self, gradient: Array) -> Array:
        """Return the steepest descent in time, and a move of each entry by its own size against its slope."""
        per_unit_time = (gradient.reshape(self._schedule.shape) / self._sample.clock.lengths[:, None]).ravel()
        entry_sizes = self._as_move(np.abs(self._schedule) + TUNING.least_entry * self._sizes)
        return np.array([-per_unit_time / np.abs(per_unit_time).max(), -np.sign(per_unit_time) * entry_sizes])

    def escape_rays(self) -> Iterator[Array]:
        """Yield moves to zero, off a plateau or a point of symmetry, and out of a shallow minimum on a bound."""
        m = self._sample.model.m
        shape = self._schedule.shape
        yield -self._as_move(self._schedule)[None]
        if not self._has_own_size.any():  # the answer is all but zero, and the best may lie far below the guessed scale
            tiny_moves = TUNING.tiny_lengths[:, None] * np.ones(self._schedule.size)
            yield tiny_moves
            yield -tiny_moves

        slopes = np.abs(self.gradients[0]).reshape(shape)
        is_flat = slopes <= TUNING.flat_share * max(slopes.max(), abs(self._values[0]) / len(slopes))
        uneven = np.where(is_flat, generator(0, Stream.PROBE).uniform(0.5, 1.5, shape), 0)  # to break any symmetry
        directions = [uneven * signs for signs in sign_patterns(m)]

        lower, upper = self.bounds
        inward = (np.where(lower >= 0, 1.0, 0.0) - np.where(upper <= 0, 1.0, 0.0)).reshape(shape)
        directions.append(inward)
        if 1 < m <= TUNING.most_moved_alone:
            directions.extend(inward * alone for alone in np.eye(m))
        for direction in directions:
            if direction.any():
                yield TUNING.far_lengths[:, None] * self._as_move(direction * self._sample.control_scale)

    def _as_move(self, change: Array) -> Array:
        return (change / self._sizes).ravel()

    def _schedules(self, moves: Array) -> Array:
        changes = moves.reshape(-1, *self._schedule.shape) * self._sizes
        return self._sample.model.controls.clip(self._schedule + changes)


class PolicyNeighbourhood(Neighbourhood):
    """A move turns the policy u(t, y) into (1 + gain(t)) u(t, y) + shift(t), before it is clipped to its bounds."""

    def __init__(self, objective: Objective, policy: Feedback) -> None:
        sample = objective.sample
        super().__init__(objective, policy, sample.thinned(TUNING.schedule_paths).paths(policy), TUNING.policy_paths)
        self._policy = policy
        units = np.concatenate([self._sizes, np.ones(sample.model.m)])
        self._shifts_and_gains = self._patterns(2 * sample.model.m) * units  # (coordinates, steps, 2 m)

    @property
    def bounds(self) -> tuple[Array, Array]:
        free = np.full(len(self._shifts_and_gains), np.inf)
        return -free, free

    @property
    def basis(self) -> Array:
        return np.eye(len(self._shifts_and_gains))

    @property
    def gradients(self) -> Array:
        gradients, _ = self.quadratic_model
        return gradients

    def control(self, move: Array) -> Control:
        shifts, gains = np.split(np.tensordot(move, self._shifts_and_gains, axes=1), 2, axis=1)
        functions = []
        for function, gain, shift in zip(self._policy.functions, gains, shifts, strict=True):
            functions.append(combine((function, np.diag(1 + gain)), constant=shift))
        return Feedback(self._sample.clock, tuple(functions), self._policy.bounds)

    def screen(self, moves: Array) -> Array:
        patterns = np.ascontiguousarray(self._shifts_and_gains.transpose(1, 2, 0))

        def rule_of(some_moves: Array, paths: int) -> Rule:
            return PerturbedFeedback(self._policy, patterns, some_moves.T.repeat(paths, axis=1))

        return self.screening.totals_of_trials(rule_of, moves)

    def descent_directions(self, gradient: Array) -> Array:
        return -gradient[None] / np.abs(gradient).max()

    def escape_rays(self) -> Iterator[Array]:
        for move in np.vstack([self.basis, -self.basis]):
            yield move[None]
