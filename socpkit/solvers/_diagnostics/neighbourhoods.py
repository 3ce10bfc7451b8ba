"""The controls near an answer, as vectors x: 0 is the answer, and an entry of 1 changes it by about its own size."""

import abc
import functools
from collections.abc import Iterator

import numpy as np

from socpkit._controls.rules import Control, Feedback, Schedule
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.paths import FEW_PATHS, Paths
from socpkit.regressors import combine
from socpkit.solvers._reformulations import MeasureShift
from socpkit.solvers._task.objective import Objective
from socpkit.solvers.toolkit import EvaluatedSchedule, rms, sign_patterns

_DIRECTIONS = 8  # in which curvature is measured; the trials that this takes grow as its square
_SHAPES = 3  # in time, for each control: level, tilted and arched
_WIDTH = 0.02  # of the differences in x
_ZERO = 1e-6  # of its scale: a control this small has no size of its own
_LEAST_ENTRY = 1e-3  # of its control's size, so that an entry at zero can move
_IDLE = 1e-9  # of the strongest force
_FAR = 10.0 ** np.arange(-6, 7)  # times a control's scale, which is only a guess
_TINY = 10.0 ** np.arange(-14, -3)  # times the scale, below what the other trials reach
_MOST_APART = 4  # controls that leap one at a time


class Neighbours(abc.ABC):
    screen_paths: int  # enough to rank trials, which all the paths then confirm

    def __init__(self, objective: Objective, control: Control, glimpse: Paths) -> None:
        sample = objective.sample
        self.objective = objective
        self.sample, self.glimpse = sample, sample.with_gains(glimpse, control)
        self.few = sample.thinned(sample.paths_for_measures(self.screen_paths))
        if objective.penalty is not None:  # or the few paths would break bounds that the answer meets
            self.few = MeasureShift.matching(self.few, control, sample.outcomes(control).values).rewrite(self.few)
        self._few_objective = Objective(self.few, objective.penalty)
        own, scale = rms(glimpse.controls, axis=(0, 1)), sample.control_scale
        self._sized = own > _ZERO * scale
        self._size = np.exp2(np.round(np.log2(np.where(self._sized, own, scale))))  # so that dividing by it is exact

    @property
    @abc.abstractmethod
    def basis(self) -> Array:
        """A few smooth directions `(directions, entries)`."""

    @property
    @abc.abstractmethod
    def box(self) -> tuple[Array, Array]: ...

    @property
    @abc.abstractmethod
    def slopes(self) -> Array:
        """Of the cost and the constraints, `(1 + k, entries)`."""

    @abc.abstractmethod
    def control(self, x: Array) -> Control: ...

    @abc.abstractmethod
    def screened(self, xs: Array) -> Array:
        """The totals `(1 + k, trials, paths)` on the few paths."""

    @abc.abstractmethod
    def downhill(self, slope: Array) -> Array:
        """Directions against a slope, each with a largest move of 1."""

    @abc.abstractmethod
    def leaps(self) -> Iterator[Array]:
        """Rays of moves of growing length, for where slopes say nothing."""

    def relative(self, xs: Array) -> Array:
        """About how far each trial moves the controls, as a share of their scales."""
        return np.abs(xs).max(axis=1) * (self._size / self.sample.control_scale).max()

    @functools.cached_property
    def expansion(self) -> tuple[Array, Array]:
        """Slopes `(1 + k, directions)` and curvatures `(1 + k, directions, directions)` in the basis, from values."""
        count = len(self.basis)
        first, second = np.triu_indices(count)
        pairs = _WIDTH * (self.basis[first] + self.basis[second]) / 2
        values = self.screened(np.vstack([0 * pairs[:1], pairs, -pairs])).mean(axis=2)
        ahead, behind = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
        bends = np.zeros((len(values), count, count))
        bends[:, first, second] = bends[:, second, first] = (ahead + behind) / _WIDTH**2
        own = np.einsum("oii->oi", bends)
        slopes = (ahead - behind)[:, first == second] / (2 * _WIDTH)
        return np.nan_to_num(slopes, posinf=0, neginf=0), 2 * bends - (own[:, None] + own[..., None]) / 2

    def _shapes(self, columns: int) -> Array:
        """`(directions, steps, columns)`: each shape for each column, or random mixes if those are too many."""
        steps = self.sample.clock.steps
        waves = np.cos(np.pi * np.outer(np.arange(min(_SHAPES, steps)), np.arange(steps) + 0.5) / steps)
        mixes = np.eye(len(waves) * columns)
        if len(mixes) > _DIRECTIONS:
            mixes = generator(0, Stream.PROBE).uniform(-1, 1, (_DIRECTIONS, len(mixes))) / len(waves)
        return np.einsum("dwc,ws->dsc", mixes.reshape(len(mixes), len(waves), columns), waves)


class AroundSchedule(Neighbours):
    """Every entry of the schedule is an entry of x."""

    screen_paths = 32

    def __init__(self, objective: Objective, schedule: Schedule) -> None:
        self._point = EvaluatedSchedule(schedule.values, *objective.gradients(schedule))
        super().__init__(objective, schedule, objective.sample.paths(schedule, first=FEW_PATHS))
        self._own = np.abs(schedule.values) + _LEAST_ENTRY * self._size
        self._unit = np.broadcast_to(self._size, self._own.shape)

    @functools.cached_property
    def box(self) -> tuple[Array, Array]:
        bounds = self.sample.model.controls
        lower, upper = (((end - self._point.control) / self._unit).ravel() for end in (bounds.lower, bounds.upper))
        return lower, upper

    @functools.cached_property
    def basis(self) -> Array:
        room = np.minimum(-self.box[0], self.box[1])
        shapes = self._shapes(self.sample.model.m)
        return shapes.reshape(len(shapes), -1) * np.minimum(room, 1)

    @functools.cached_property
    def slopes(self) -> Array:
        return np.nan_to_num(self._point.gradients * self._unit, posinf=0, neginf=0).reshape(-1, self._unit.size)

    def _values(self, xs: Array) -> Array:
        return self.sample.model.controls.clip(self._point.control + xs.reshape(-1, *self._unit.shape) * self._unit)

    def control(self, x: Array) -> Control:
        return Schedule(self.sample.clock, self._values(x)[0])

    def screened(self, xs: Array) -> Array:
        return self._few_objective.totals_of_schedules(self._values(xs))

    def downhill(self, slope: Array) -> Array:
        slope = (slope.reshape(self._unit.shape) / self.sample.clock.lengths[:, None]).ravel()
        return np.array([-slope / np.abs(slope).max(), -np.sign(slope) * (self._own / self._unit).ravel()])

    def leaps(self) -> Iterator[Array]:
        """Symmetry or a plateau can leave entries with no force, and a bound can hold them in a shallow pit."""
        model, forces = self.sample.model, np.abs(self.slopes[0]).reshape(self._unit.shape)
        yield -(self._point.control / self._unit).reshape(1, -1)  # to do nothing at all, whatever lies between
        if not self._sized.any():  # the answer is all but zero, and the best may lie far below the guessed scale
            yield from (side * _TINY[:, None] * np.ones(forces.size) for side in (1, -1))
        idle = forces <= _IDLE * max(forces.max(), abs(self._point.values[0]) / len(forces))
        inward = np.reshape(1.0 * (self.box[0] >= 0) - (self.box[1] <= 0), idle.shape)
        uneven = generator(0, Stream.PROBE).uniform(0.5, 1.5, idle.shape)
        apart = np.eye(model.m if 1 < model.m <= _MOST_APART else 0)
        for way in (
            *(idle * uneven * signs for signs in sign_patterns(model.m)),
            inward,
            *(inward * one for one in apart),
        ):
            if way.any():
                yield _FAR[:, None] * (way * self.sample.control_scale / self._unit).ravel()


class AroundPolicy(Neighbours):
    """Each entry of x shifts the policy and scales it, in some shape over time."""

    screen_paths = 256

    def __init__(self, objective: Objective, policy: Feedback) -> None:
        sample = objective.sample
        self._policy = policy
        super().__init__(objective, policy, sample.thinned(AroundSchedule.screen_paths).paths(policy))
        self._ways = self._shapes(2 * sample.model.m) * np.r_[self._size, np.ones(sample.model.m)]

    @property
    def box(self) -> tuple[Array, Array]:
        return np.full(len(self._ways), -np.inf), np.full(len(self._ways), np.inf)

    @property
    def basis(self) -> Array:
        return np.eye(len(self._ways))

    @property
    def slopes(self) -> Array:
        return self.expansion[0]

    def control(self, x: Array) -> Control:
        shifts, gains = np.split(np.tensordot(x, self._ways, axes=1), 2, axis=1)
        parts = zip(self._policy.functions, gains, shifts, strict=True)
        functions = (combine((function, np.diag(1 + gain)), constant=shift) for function, gain, shift in parts)
        return Feedback(self.sample.clock, tuple(functions), self._policy.bounds)

    def screened(self, xs: Array) -> Array:
        def rule_of(some: Array, paths: int) -> Rule:
            def rule(t: float, y: Array) -> Array:
                ways = self._ways[:, self.sample.clock.step_at(t)]
                shifts, gains = np.split((some @ ways).T.repeat(paths, axis=1).T, 2, axis=1)
                return self._policy.bounds.clip(self._policy.unclipped(t, y) * (1 + gains) + shifts)

            return rule

        return self._few_objective.totals_of_trials(rule_of, xs)

    def downhill(self, slope: Array) -> Array:
        return -slope[None] / np.abs(slope).max()

    def leaps(self) -> Iterator[Array]:
        yield from np.vstack([self.basis, -self.basis])[:, None]
