"""The verdict's first question: does a nearby control do better? Slopes only suggest trials; true values decide."""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np
from scipy import linalg

from socpkit._controls.rules import Control, Feedback, Schedule
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import FEW_PATHS
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._diagnostics.neighbours import AroundPolicy, AroundSchedule, Neighbours
from socpkit.solvers._reformulations import MeasureShift
from socpkit.solvers._task.constraints import AugmentedLagrangian
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.objective import Objective
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import complementarity_gaps, cost_scale, path_constraint_sizes, project, total_tolerances

_SHARES = np.array([0.001, 0.01, 0.1, 0.3, 1.0])  # of its own size, by which a trial moves the control
_CONFIRMED = 3  # trials that get a pass over all the paths
_CORRECTIONS = 6  # that may bring a trial back onto the constraints
_STANDARD_ERRORS = 3
_STILL = 1e-15  # of a control's scale: a move that only rounding calls for
_NEAR = 1.5  # of that scale
_FIRMNESS = 10  # a tenth of its swing beyond its bound doubles a path constraint's price
_NEGLIGIBLE = 1e-7  # of a constraint's value, and of how far the control moves it


class Nearby(NamedTuple):
    feasible: bool  # whether the answer itself meets the constraints
    better: Control | None = None
    cost: float = np.nan  # of that


def look_nearby(sample: SampledProblem, answer: Iterate, share: float) -> Nearby:
    """A gain counts if it is worth more than an error of that share in the answer."""
    objective = Objective(sample)
    if len(sample.path_grid):
        penalised = _penalised(sample, answer, share)
        if penalised is None:
            return Nearby(False)
        objective = penalised
        answer = attrs.evolve(answer.without_rows(), all_values=objective.values(answer.control))
    if isinstance(answer.control, Schedule):
        search = _Search(AroundSchedule(objective, answer.control), answer, share)
    else:
        assert isinstance(answer.control, Feedback)
        search = _Search(AroundPolicy(objective, answer.control), answer, share)
    return next(filter(None, map(search.confirmed, search.hopeful())), Nearby(search.feasible))


def _penalised(sample: SampledProblem, answer: Iterate, share: float) -> Objective | None:
    """With the path constraints in the cost, so that a control that meets them pays nothing. `None` if broken."""
    path, rule, rows, count = sample.path_grid, answer.control, answer.path_values, len(answer.values)
    paths, task = (
        sample.with_gains(sample.paths(rule, FEW_PATHS), rule),
        Task(sample, multiplier=answer.all_multipliers),
    )
    leeway = np.zeros(len(path))
    if isinstance(rule, Feedback):  # its values may come from other paths
        sample = MeasureShift.matching(sample, rule, answer.all_values).rewrite(sample)
        leeway = sample.noise.standard_error(sample.outcomes(rule).contributions()[count:])
    levels = path_constraint_sizes(task, paths, rows)
    if (np.abs(rows - rows.clip(path.lower, path.upper)) > leeway + share * levels + _NEGLIGIBLE * np.abs(rows)).any():
        return None
    prices = np.abs(answer.path_multiplier)
    usual = (
        np.resize(path.by_side(prices).sum(axis=0), len(path))
        + (cost_scale(task, paths, answer.multiplier) or 1) / levels
    )
    penalty = _FIRMNESS * (prices + usual * path.shares) / levels
    return Objective(sample, AugmentedLagrangian(path.lower, path.upper, answer.path_multiplier, penalty))


def _rising(gains: Array, slack: float) -> Array:
    """Whether no gain so far fell short of an earlier one."""
    return np.logical_and.accumulate(gains >= np.maximum.accumulate(np.maximum(gains, 0)) - slack)


class _Search:
    def __init__(self, near: Neighbours, answer: Iterate, share: float) -> None:
        self._near, self._answer, self._sample, self._bounds = near, answer, near.sample, near.sample.model.constraints
        self._weights, values = np.r_[1.0, answer.multiplier], answer.values[1:]
        yardstick = total_tolerances(Task(self._sample), near.glimpse, share, lag=self._sample.sde.scheme.order == 1)
        self._least_gain = np.abs(self._weights) @ yardstick
        self._leeway = yardstick[1:] + _NEGLIGIBLE * (np.abs(values) + np.abs(near.slopes[1:]).sum(axis=1))
        # A policy is meant for other paths too, so what the sample cannot resolve is neither a gain nor a miss.
        self._totals = self._near.objective.totals(answer.control) if isinstance(answer.control, Feedback) else None
        if self._totals is not None:
            self._leeway += self._totals[1:].std(axis=1) / np.sqrt(self._totals.shape[1]) / 2
        self.feasible = self._meets(answer.values)

    def _meets(self, values: Array) -> bool:
        return bool((np.abs(self._bounds.excess(values[1:])) <= self._leeway).all())

    def _gain(self, values: Array) -> Array:
        """The fall in the cost, less the price of any excess over the bounds, for values `(..., 1 + k)`."""
        old = self._answer.values
        excess = self._bounds.excess(old[1:]) - self._bounds.excess(values[..., 1:])
        return old[0] - values[..., 0] + excess @ self._answer.multiplier

    def _promise(self, values: Array) -> Array:
        """The gain to be had once the constraints are back on their bounds."""
        return np.fmax(self._gain(values), (self._answer.values - values) @ self._weights)

    def _projected(self, x: Array, values: Array) -> Array:
        """The nearest move that meets the constraints, if they are linear with these `values` `(1 + k,)` at x = 0."""
        lower, upper = self._bounds.lower - values[1:], self._bounds.upper - values[1:]
        return project(x, self._near.box, self._near.slopes[1:], lower, upper).point

    def _rays(self) -> Iterator[Array]:
        """Each holds moves `(moves, entries)` in one direction, from the shortest to the longest."""
        near = self._near
        slope = self._weights @ near.slopes
        slope = np.where(np.where(slope > 0, near.box[0] < 0, near.box[1] > 0), slope, 0)
        for direction in near.downhill(slope) if slope.any() else ():
            yield np.outer(_SHARES[-_SHARES * (slope @ direction) > self._least_gain], direction)
        for direction in self._concave():
            yield from (np.outer(_SHARES, side * direction) for side in (1, -1))
        yield from near.leaps()

    def _concave(self) -> Iterator[Array]:
        """The way along the binding constraints in which the Lagrangian curves down most, if there is one."""
        slopes, curvatures = self._near.expansion
        binding, hessian = slopes[1:][self._answer.multiplier != 0], np.tensordot(self._weights, curvatures, axes=1)
        along = linalg.null_space(binding / (np.linalg.norm(binding, axis=1, keepdims=True) + 1e-300), rcond=1e-6)
        if along.size and np.isfinite(hessian).all():
            values, vectors = np.linalg.eigh(along.T @ hessian @ along)
            if -values[0] > self._least_gain:
                yield along @ vectors[:, 0] @ self._near.basis

    def hopeful(self) -> Iterator[Array]:
        """The most promising trials on a few paths, each much shorter than the last."""
        near, old = self._near, self._answer.values
        if not self.feasible:
            yield self._projected(np.zeros(len(near.box[0])), old)
        if not (rays := [ray for ray in self._rays() if len(ray)]):
            return
        xs = np.array([self._projected(x, old) for ray in rays for x in ray])
        totals = near.screened(np.vstack([0 * xs[0], xs]))
        changes = totals[:, 1:] - totals[:, :1]
        values, lengths = old + changes.mean(axis=2).T, np.abs(xs).max(axis=1)
        promise = self._promise(values)
        unpriced = np.abs(self._bounds.excess(values[:, 1:])) * (self._answer.multiplier == 0)
        mendable = (unpriced <= self._leeway + np.abs(xs) @ np.abs(near.slopes[1:].T) / 2).all(axis=1)
        sure = promise - 2 * near.few.noise.standard_error(np.tensordot(self._weights, changes, axes=1))
        bottomless = (values[:, 0] == -np.inf) & np.isfinite(values[:, 1:]).all(axis=1)
        sure[bottomless] = np.inf
        left = ~np.isnan(sure) & mendable & (promise > self._least_gain) & (bottomless | (near.relative(xs) > _STILL))
        # Far off, a time step's error can pass for a gain. So a long move counts only if it has gained all the way.
        along = np.split(promise, np.cumsum([len(ray) for ray in rays[:-1]]))
        rising = np.concatenate([_rising(gains, self._least_gain) for gains in along])
        left &= rising | (near.relative(np.vstack(rays)) <= _NEAR)
        for _ in range(_CONFIRMED):
            if left.any():
                best = np.flatnonzero(left)[sure[left].argmax()]
                left &= lengths < lengths[best] / 2
                yield xs[best]

    def confirmed(self, x: Array) -> Nearby | None:
        """The trial, brought back onto the constraints, if on all the paths it is better than the answer."""
        near, bounds = self._near, self._bounds
        for _ in range(_CORRECTIONS):
            control = near.control(x)
            try:
                values, doubt = self._measured(control)
            except Exception:  # the trial is our guess, and the model may refuse it
                return None
            if values[0] == -np.inf and self._meets(values):
                return Nearby(self.feasible, control, -np.inf)
            wanted = self._least_gain + _STANDARD_ERRORS * doubt if self.feasible else -np.inf
            if not (np.isfinite(values).all() and self._promise(values) > wanted):
                return None
            if self._meets(values) and self._gain(values) > wanted:
                return Nearby(self.feasible, control, float(values[0]))
            gaps = complementarity_gaps(values[1:], self._answer.multiplier, bounds.lower, bounds.upper)
            slack = np.where(gaps == 0, np.inf, 0)
            box = near.box[0] - x, near.box[1] - x
            x = x + project(0 * x, box, near.slopes[1:], -gaps - slack, -gaps + slack).point
        return None

    def _measured(self, control: Control) -> tuple[Array, float]:
        """Its cost and constraints, and the standard error of its gain."""
        if self._totals is None:
            return self._near.objective.values(control), 0.0
        changes = self._near.objective.totals(control) - self._totals
        doubt = self._sample.noise.standard_error(self._weights @ changes)
        return self._answer.values + changes.mean(axis=1), float(doubt)
