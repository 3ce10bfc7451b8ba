"""One projected gradient step, for a schedule or a policy, corrected until its simulation meets the constraints."""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.rules import Control, Feedback, Schedule
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._engines.base.sample import Paths, Sample
from socpkit.regressors._functions import mix
from socpkit.solvers._gradient_projection.backward import Adjoints
from socpkit.solvers._shared.metric import output_levels
from socpkit.solvers._shared.projection import misses, project
from socpkit.solvers._shared.worth import stake

_ROWS = 1024  # paths that stand for a policy in the projection
_CORRECTIONS = 8
_FEASIBLE = 1e-8
_IMMOVABLE = 1e-9


class Move(NamedTuple):
    control: Control
    paths: Paths
    multiplier: Array
    change: Array  # (steps, m, rows)
    consistent: bool  # whether the linearised constraints can be met
    miss: float  # of the constraints, relative to their sizes
    defect: Array  # (k,): how far the constraints are from what their linear model promised

    @property
    def values(self) -> Array:
        return self.paths.totals.mean(axis=1)


def _mean(function: StateFunction, states: Array) -> Array:
    """Over states `(n, paths)`. On a line, the mean of a few neighbouring paths can stand for them all."""
    if len(states) > 1 or states.shape[1] < 8 * _ROWS:
        return function(states.T).mean(axis=0)
    edges = np.linspace(0, states.shape[1], 2 * _ROWS + 1).astype(int)
    centres = np.add.reduceat(np.sort(states[0]), edges[:-1]) / np.diff(edges)
    return np.average(function(centres[:, None]), axis=0, weights=np.diff(edges))


@attrs.frozen(eq=False)
class Descent:
    """A control and its gradients as arrays over rows: some of the paths for a policy, and one mean for a schedule."""

    sample: Sample
    controls: Array  # (steps, m, rows)
    gradients: Array  # (1 + k, steps, m, rows), per unit of time
    values: Array  # (1 + k,)
    levels: Array  # (k,)
    stake: float  # the size of the cost, less any constant in it
    functions: list[StateFunction]  # for a policy: the control, and then its gradients, at each step

    @classmethod
    def at(cls, control: Rule, paths: Paths, adjoints: Adjoints) -> "Descent":
        sample, model, functions = adjoints.sample, adjoints.sample.model, []
        if model.settings.feedback:
            rows = slice(None, None, -(-sample.noise.paths // _ROWS))
            for t, estimator, gradient in zip(sample.times, adjoints.estimators, adjoints.gradients, strict=False):
                own = np.broadcast_to(control(t, estimator.nodes), (len(estimator.nodes), model.m))
                functions.append(estimator.approximate(np.hstack([own, gradient(estimator.nodes)])))
            slopes = [f(y[:, rows].T).T[model.m :] for f, y in zip(functions, paths.states, strict=False)]
        else:
            rows = slice(1)
            slopes = [_mean(f, y)[:, None] for f, y in zip(adjoints.gradients, paths.states, strict=False)]
        gradients = np.reshape(slopes, (sample.clock.steps, 1 + model.k, model.m, -1)).swapaxes(0, 1)
        values = paths.totals.mean(axis=1)
        levels = output_levels(model, paths.witness.T, values)[1:]
        return cls(
            sample,
            paths.controls[..., rows],
            gradients,
            values,
            levels,
            stake(sample, paths, np.eye(1 + model.k)[0]),
            functions,
        )

    def lagrangian_gradient(self, multiplier: Array) -> Array:
        return np.tensordot(np.r_[1.0, multiplier], self.gradients, axes=1)

    def balancing_multiplier(self, move: Move) -> Array:
        """The multipliers that best cancel the cost's gradient. A step's own also pay for the drift of refitting."""
        active, multiplier = move.multiplier != 0, np.zeros(len(move.multiplier))
        slopes = self.gradients[:, move.change != 0]
        multiplier[active] = np.linalg.lstsq(slopes[1:][active].T, -slopes[0], rcond=1e-7)[0]
        return np.where(multiplier * move.multiplier > 0, multiplier, 0)

    def inner(self, left: Array, right: Array) -> Array:
        """The inner product of L², over the last three axes."""
        return (left * right).sum(axis=(-3, -2, -1)) * self.sample.clock.dt / self.controls.shape[-1]

    def move(self, rates: Array, expected: Array | float = 0.0) -> Move:
        """Step by `rates` `(m,)` times the gradient, and project.

        The gradients are right to first order only. So the bounds are shifted by what the linear model missed, with
        the secant rule to speed that up. `expected` is a first guess of that defect.
        """
        shift = np.zeros(self.sample.model.k) + expected
        best = move = self._projected(rates, shift)
        last = None
        for _ in range(_CORRECTIONS):
            if not (move.consistent and _FEASIBLE < move.miss < 10 * best.miss):
                break
            defect, error, share = move.defect, (move.defect - shift) / self.levels, 0.0
            if last is not None and (turn := error - last[1]).any():
                share = float(error @ turn / (turn @ turn))
            shift, last = defect - share * (defect - (last or (defect,))[0]), (defect, error)
            move = self._projected(rates, shift)
            best = move if move.consistent and move.miss < best.miss else best
        return best

    def _projected(self, rates: Array, shift: Array) -> Move:
        model, shape = self.sample.model, self.controls.shape
        weight = self.sample.clock.dt / shape[-1]
        unit = np.sqrt(rates / weight)[:, None]
        slopes = (self.gradients * (weight * unit)).reshape(1 + model.k, -1)
        low, high = (
            ((end[:, None] - self.controls) / unit).ravel() for end in (model.controls.lower, model.controls.upper)
        )
        movable = self.inner(np.abs(self.gradients[1:]), model.control_scale[:, None]) > _IMMOVABLE * self.levels
        give, values = np.where(movable, 0, 1e-7 * self.levels), self.values[1:] + shift
        lower, upper = model.constraints.lower - values - give, model.constraints.upper - values + give
        point, multiplier, consistent = project(-slopes[0], (low, high), slopes[1:] * movable[:, None], lower, upper)
        change = point.reshape(shape) * unit
        control = self._control(rates, multiplier, change)
        paths = self.sample.paths(control)
        reached = paths.totals[1:].mean(axis=1)
        miss = np.abs(misses(reached, multiplier, model.constraints.lower, model.constraints.upper) / self.levels)
        defect = reached - self.values[1:] - slopes[1:] @ point
        return Move(control, paths, multiplier, change, consistent, float(miss.max(initial=0)), defect)

    def _control(self, rates: Array, multiplier: Array, change: Array) -> Control:
        clock, bounds = self.sample.clock, self.sample.model.controls
        if not self.functions:
            return Schedule(clock, bounds.clip((self.controls + change)[..., 0]))
        matrix = np.vstack([np.eye(len(rates)), *(-weight * np.diag(rates) for weight in (1.0, *multiplier))])
        return Feedback(clock, tuple(mix(function, matrix) for function in self.functions), bounds)
