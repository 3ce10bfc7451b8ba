"""One run of a scipy optimiser on the sampled problem, in the units of a metric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from socpkit._core.types import Array
from socpkit.solvers.toolkit import EvaluatedSchedule, ScheduleScaling, constraint_violation, rms

MOST_DENSE = 300  # variables, up to which a dense Hessian pays
_TRUST = 30.0  # an optimiser soon learns that a step was too long, but only slowly that it was too short
_ROUNDING = 1e-11
_TOWARDS = 0.9  # of the distance over which the curvature holds: as far as one run goes towards a singularity
_STALE = 0.8  # of that distance: a move after which the units no longer fit
_STEEPER = 10  # times its first slope: a constraint's penalty is then a hundred times as stiff as was meant
_LARGER = 100  # times a control's first size
_CLIFF = 0.05  # of a constraint's size
_NEGLIGIBLE = 1e-14  # of the energy
_FAR = 1e5  # in these units: a bound that a run cannot reach, and that would only bring rounding


class Restart(Exception):
    """Ends a run, so that the next can start from the last iterate with fresh units."""


class _Trial(NamedTuple):
    z: Array
    point: EvaluatedSchedule
    values: Array  # (1 + k,), measured from the start of the run
    slopes: Array  # (1 + k, variables)


def _within(bounds: tuple[Array, Array], centre: Array, reach: Array) -> tuple[Array, Array]:
    """The lower and upper bounds, infinite where they lie farther than `reach` from `centre`."""
    lower, upper = bounds
    return np.where(centre - lower > reach, -np.inf, lower), np.where(upper - centre > reach, np.inf, upper)


class Scaled:
    """The problem in variables z that start at 0, with a Hessian near the identity and constraints of unit slope."""

    def __init__(
        self, metric: ScheduleScaling, start: EvaluatedSchedule, accept: Callable[[EvaluatedSchedule], None], wary: bool
    ) -> None:
        """A `wary` run keeps to where the curvature that was measured holds."""
        self.task, self.start, self._accept = metric.task, start, accept
        self.overflow: Array | None = None  # the last schedule at which the model failed
        self._refused, self._levels, self._size = np.empty(0), metric.constraint_sizes, metric.control_sizes
        curvature = metric.curvature(_TRUST)
        weight, energy = curvature * metric.dt, metric.cost_unit(curvature)
        self.unit = np.sqrt(energy / weight)
        self._growth = metric.limiting_growth(start, curvature) * wary
        movable = metric.sensitivities(start) > 0
        self.scales = np.concatenate([[energy], np.where(movable, self._steepness(start), metric.constraint_sizes)])
        lower, upper = (
            end - start.control for end in _within(self.task.control_bounds, start.control, _FAR * self.unit)
        )
        lower = np.where(self._growth < 0, np.maximum(lower, _TOWARDS / self._growth), lower)
        upper = np.where(self._growth > 0, np.minimum(upper, _TOWARDS / self._growth), upper)
        self.box = optimize.Bounds((lower / self.unit).ravel(), (upper / self.unit).ravel())
        self.boxed = bool(np.isfinite([lower, upper]).any())
        centre = start.values[1:].clip(*self.task.constraint_bounds)
        self.lower, self.upper = (
            (end - start.values[1:]) / self.scales[1:]
            for end in _within(self.task.constraint_bounds, centre, _FAR * self.scales[1:])
        )
        # A constraint that no control moves would make every subproblem singular. It is only kept from getting worse.
        self.lower[~movable] = np.minimum(self.lower[~movable], -1e-8)
        self.upper[~movable] = np.maximum(self.upper[~movable], 1e-8)
        self.current = self._latest = self._trial(np.zeros(start.control.size), start)

    def outgrown(self, point: EvaluatedSchedule) -> bool:
        """Whether the units no longer fit: an entry's curvature, a constraint's slope or a control's size is new."""
        move = point.control - self.start.control
        bent = (np.abs(move * self._growth) > _STALE) & ((move / self.unit) ** 2 > _NEGLIGIBLE)
        steeper, larger = self._steepness(point) > _STEEPER * self.scales[1:], rms(point.control) > _LARGER * self._size
        return bool(bent.any() or steeper.any() or larger.any())

    def _steepness(self, point: EvaluatedSchedule) -> Array:
        """The length of each constraint's gradient, `(k,)`."""
        return np.sqrt(((point.gradients[1:] * self.unit) ** 2).sum(axis=(1, 2)))

    def _trial(self, z: Array, point: EvaluatedSchedule) -> _Trial:
        slopes = (point.gradients * self.unit).reshape(len(self.scales), -1) / self.scales[:, None]
        return _Trial(z.copy(), point, (point.values - self.start.values) / self.scales, slopes)

    def at(self, z: Array) -> _Trial | None:
        """The problem at z, or `None` if the model fails there."""
        for known in (self._latest, self.current):
            if np.array_equal(z, known.z):
                return known
        if not np.isfinite(z).all():
            raise Restart
        control = (self.start.control + z.reshape(self.unit.shape) * self.unit).clip(*self.task.control_bounds)
        if np.array_equal(control, self._refused):
            return None
        point = EvaluatedSchedule.at(self.task, control)
        if not point.finite:
            self.overflow = self._refused = control
            return None
        trial, last = self._trial(z, point), self.current
        if self._over_cliff(trial):
            self._refused = control
            return None
        # Near the optimum, changes in the cost drown in rounding long before its gradient does. Then integrate that.
        measured = (point.values[0] - last.point.values[0]) / self.scales[0]
        integrated = (trial.slopes[0] + last.slopes[0]) @ (z - last.z) / 2
        drowned = abs(measured - integrated) <= _ROUNDING * (abs(point.values[0]) / self.scales[0])
        trial.values[0] = last.values[0] + (integrated if drowned else measured)
        self._latest = trial
        return trial

    def _over_cliff(self, trial: _Trial) -> bool:
        """Whether a constraint is broken by far more than its slope foretold. It may have no price yet to object."""
        last = self.current
        foretold = last.point.values + last.slopes @ (trial.z - last.z) * self.scales
        now, expected, before = np.abs(
            constraint_violation(self.task, np.array([trial.point.values, foretold, last.point.values]))
        )
        return bool((now > np.maximum(expected, before) + _CLIFF * self._levels).any())

    def accept(self, z: Array) -> _Trial:
        """Make z the current iterate."""
        trial = self.at(z)
        if trial is None:
            raise Restart
        if trial is not self.current:
            self.current = trial
            self._accept(trial.point)
        return trial


def sequential_quadratic(problem: Scaled, multiplier: Array) -> None:
    """SLSQP, which keeps a dense Hessian and so suits a few hundred variables. It finds its own multipliers."""

    def values(z: Array) -> Array:
        trial = problem.at(z)
        return np.r_[1e30, problem.current.values[1:]] if trial is None else trial.values

    def constraint(kind: str, rows: Array, sign: float, bound: Array) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: sign * (values(z)[1 + rows] - bound[rows]),
            "jac": lambda z: sign * problem.accept(z).slopes[1 + rows],
        }

    equal = problem.lower == problem.upper
    sides = [
        ("eq", np.flatnonzero(equal), 1.0, problem.lower),
        ("ineq", np.flatnonzero(np.isfinite(problem.lower) & ~equal), 1.0, problem.lower),
        ("ineq", np.flatnonzero(np.isfinite(problem.upper) & ~equal), -1.0, problem.upper),
    ]
    optimize.minimize(
        lambda z: values(z)[0],
        problem.current.z,
        jac=lambda z: problem.accept(z).slopes[0].copy(),  # it asks for gradients only at the points that it accepts
        method="SLSQP",
        bounds=problem.box if problem.boxed else None,
        constraints=[constraint(*side) for side in sides if len(side[1])],
        options={"maxiter": 10**6, "ftol": 1e-24},
    )


def augmented_lagrangian(problem: Scaled, multiplier: Array) -> None:
    """The method of multipliers around L-BFGS-B, whose work and memory are linear in the variables."""
    multiplier = multiplier * problem.scales[1:] / problem.scales[0]
    boxed = problem.boxed
    penalty, violation = 10.0 if boxed else 100.0, np.inf
    for _ in range(30):
        before = problem.current
        updated = _minimise_penalised(problem, multiplier, penalty)
        previous, violation = violation, float(np.abs(updated - multiplier).max(initial=0)) / penalty
        multiplier = updated
        if violation < 1e-15 or (problem.current is before and violation > previous / 2):
            return
        if violation > previous / 10 or not boxed:
            penalty = min(penalty * (10 if boxed else 30), 1e9)


def _minimise_penalised(problem: Scaled, multiplier: Array, penalty: float) -> Array:
    """Minimise the augmented Lagrangian, no more exactly than the multipliers deserve, and update them."""

    def estimate(trial: _Trial) -> Array:
        shifted = trial.values[1:] + multiplier / penalty
        return penalty * (shifted - np.clip(shifted, problem.lower, problem.upper))

    def penalised(trial: _Trial) -> tuple[float, Array]:
        new = estimate(trial)
        value = trial.values[0] + (new - multiplier) @ (new + multiplier) / (2 * penalty)
        return value, trial.slopes[0] + new @ trial.slopes[1:]

    start = problem.current
    squeeze = _squeezer(problem, start.slopes[1:][estimate(start) != 0], penalty)
    base, slope = penalised(start)
    # L-BFGS-B first steps a distance of 1, so the unit of length is the size of the projected gradient.
    length = np.linalg.norm(np.clip(-squeeze(slope), problem.box.lb - start.z, problem.box.ub - start.z))
    if length == 0:
        return estimate(start)

    def objective(x: Array) -> tuple[float, Array]:
        z = start.z + length * squeeze(x)
        trial = problem.at(z)
        value, slope = penalised(trial or problem.current)
        if trial is None or value > 1e30:  # answer with a hill, which sends the line search most of the way back
            value, slope = penalised(problem.current)
            value, slope = value + 4 * abs(slope @ (z - problem.current.z)), -9 * slope
        return (value - base) / length**2, squeeze(slope) / length

    def accept(x: Array) -> None:
        trial = problem.accept(start.z + length * squeeze(x))
        remaining = np.linalg.norm(
            np.clip(-squeeze(penalised(trial)[1]), problem.box.lb - trial.z, problem.box.ub - trial.z)
        )
        if remaining < 0.1 * np.linalg.norm(estimate(trial) - multiplier) / penalty:
            raise StopIteration

    box = optimize.Bounds((problem.box.lb - start.z) / length, (problem.box.ub - start.z) / length)
    options = {"maxcor": 30, "ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**7}
    optimize.minimize(objective, 0 * start.z, jac=True, method="L-BFGS-B", bounds=box, callback=accept, options=options)
    return estimate(problem.current)


def _squeezer(problem: Scaled, active: Array, penalty: float) -> Callable[[Array], Array]:
    """(I + penalty AᵀA)^(-1/2), which undoes the penalty's stiffness. It would bend a box, so there it is left out."""
    if problem.boxed or not len(active):
        return lambda x: x
    _, singular, directions = np.linalg.svd(active, full_matrices=False)
    shrink = 1 - 1 / np.sqrt(1 + penalty * singular**2)
    return lambda x: x - (shrink * (directions @ x)) @ directions
