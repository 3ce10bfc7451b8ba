"""The small problems on which solvers are checked, with their answers in closed form.

All are variants of one linear-quadratic problem, in which two controls push one state towards zero::

    minimise    E[ ∫ ((u₁ - t)² + u₂²) / 2 dt + y(1)² / 2 ]
    subject to  dy = (u₁ + u₂) dt + σ dW,   y(0) = 2

The *idle* control (t, 0) costs nothing to run, and leads to a mean final state of 2.5. By the maximum principle the
optimal control is (t - p, -p), where p is the costate. Let f be the number of controls that are free of their bounds,
and λ the multiplier of any bound on E[y(1)]. The mean costate is constant, and

    E[p] = E[y(1)] + λ,        E[y(1)] = 2.5 - f E[p].

A schedule uses that mean. A policy adds (y - E[y]) / (1 + f (1 - t)), which is the solution of the Riccati equation.
Each class gives its answer in members whose names start with `best_`.
"""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.types import Array
from socpkit.measures import Mean, Variance
from socpkit.problems import DiscreteTimeProblem, Jumps, Problem, Samples

_VOLATILITY = 0.5
_IDLE_FINAL_MEAN = 2.5
_JUMP_RATE = 4.0

# The path constraint binds at this time alone, with a multiplier of this size.
_CONTACT_TIME = 0.5
_CONTACT_MULTIPLIER = 0.7

# The risk constraint gives the variance this weight. It would have this multiplier if the cost were not doubled.
_VARIANCE_WEIGHT = 2.0
_RISK_MULTIPLIER = 0.5

_STAGES = 4  # of the problem in discrete time, each of which stands for an equal share of the time


@attrs.frozen(kw_only=True)
class Steering(Problem):
    """The plain problem. With `one_way` the second control cannot be negative, and so stays at its bound of 0."""

    feedback: bool
    one_way: bool = False

    horizon = 1.0
    initial_state = 2.0
    control_dim = 2
    _initial_variance = 0.0

    @property
    def control_lower(self) -> ArrayLike:
        second_bound = 0.0 if self.one_way else -np.inf
        return -np.inf, second_bound

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u.sum(axis=1)

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return _VOLATILITY

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return ((u[:, 0] - t) ** 2 + u[:, 1] ** 2) / 2

    def terminal_cost(self, y: Array) -> ArrayLike:
        return y**2 / 2

    @property
    def _free_controls(self) -> int:
        """The number f."""
        return 1 if self.one_way else 2

    @property
    def best_final_mean(self) -> float:
        """The optimal E[y(1)]."""
        return _IDLE_FINAL_MEAN / (1 + self._free_controls)

    @property
    def _mean_costate(self) -> float:
        """The optimal E[p]."""
        return (_IDLE_FINAL_MEAN - self.best_final_mean) / self._free_controls

    @property
    def best_multiplier(self) -> float:
        """The multiplier λ of the constraint, which is zero if there is none."""
        return self._mean_costate - self.best_final_mean

    @property
    def best_cost(self) -> float:
        """The optimal cost: that of the mean path, plus that of the deviations from it, which feedback reduces."""
        f = self._free_controls
        if self.feedback:
            deviations = _VOLATILITY**2 * (np.log1p(f) / f) + self._initial_variance / (1 + f)
        else:
            deviations = _VOLATILITY**2 + self._initial_variance
        return (f * self._mean_costate**2 + self.best_final_mean**2 + deviations) / 2

    def best_policy(self, t: float, y: Array) -> Array:
        """Return the optimal controls `(rows, 2)` for the states `(rows, n)`."""
        if self.feedback:
            idle_final_state = y[:, 0] + (1 - t**2) / 2
            p = (idle_final_state + self.best_multiplier) / (1 + self._free_controls * (1 - t))
        else:
            p = np.full(len(y), self._mean_costate)
        second_control = np.zeros(len(y)) if self.one_way else -p
        return np.column_stack([t - p, second_control])


@attrs.frozen(kw_only=True)
class ConstrainedSteering(Steering):
    """The problem with bounds on the mean final state."""

    constraint_lower: float = -np.inf
    constraint_upper: float = np.inf

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y

    @property
    def best_final_mean(self) -> float:
        return min(max(super().best_final_mean, self.constraint_lower), self.constraint_upper)

    @property
    def best_constraint(self) -> float:
        """The value of the constraint at the optimum."""
        return self.best_final_mean


@attrs.frozen(kw_only=True)
class InfeasibleSteering(ConstrainedSteering):
    """A problem with no answer. The controls can bring the mean final state down to 1, but it must reach 0."""

    constraint_upper: float = 0.0

    @property
    def control_lower(self) -> ArrayLike:
        return -0.5


class RandomStartSteering(Steering):
    """The problem from one of two starts, whose mean is the usual one."""

    initial_state: Any = Samples([1.0, 3.0])
    _initial_variance = 1.0


class JumpSteering(Steering):
    """The problem with compensated jumps of the same variance in place of the diffusion. The answer is unchanged."""

    jumps = Jumps(_JUMP_RATE, _VOLATILITY / _JUMP_RATE**0.5)

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u.sum(axis=1) - self.jumps.rate * self.jumps.size

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return 0.0

    def jump(self, t: float, y: Array, u: Array, size: Array) -> ArrayLike:
        return size


class HiddenStateSteering(Steering):
    """The problem with a hidden copy of the state. A policy that was fitted on both states would use the copy."""

    initial_state: Any = (2.0, 2.0)
    noise_dim = 1
    policy_reads = (0,)

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u @ np.ones((2, 2))

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return np.full((2, 1), _VOLATILITY)

    def terminal_cost(self, y: Array) -> ArrayLike:
        return y[:, 1] ** 2 / 2


class PathConstrainedSteering(Steering):
    """The problem with the mean state under a V-shaped ceiling, which it touches at the tip alone.

    The mean costate drops there by the multiplier. The first column of the path constraint is slack, and the second
    is a *lower* bound on the room below the ceiling. So a solver that mixes up columns or signs fails.
    """

    path_lower = (-np.inf, 0.0)
    path_upper = (5.0, np.inf)

    def path_constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        ceiling = self._best_mean(_CONTACT_TIME) + 4 * abs(t - _CONTACT_TIME)
        return np.column_stack([y[:, 0], ceiling - y[:, 0]])

    @property
    def best_final_mean(self) -> float:
        return (_IDLE_FINAL_MEAN - 2 * _CONTACT_TIME * _CONTACT_MULTIPLIER) / 3

    def _best_mean(self, t: float) -> float:
        """Return the optimal E[y(t)]."""
        costate_integral = self.best_final_mean * t + _CONTACT_MULTIPLIER * min(t, _CONTACT_TIME)
        return self.initial_state + t**2 / 2 - 2 * costate_integral

    def best_path_multiplier(self, times: Array) -> Array:
        """Return the multipliers `(times, 2)` of the path constraint, on a grid that holds the time of contact."""
        multiplier = np.zeros((len(times), 2))
        multiplier[np.isclose(times, _CONTACT_TIME), 1] = -_CONTACT_MULTIPLIER
        return multiplier

    @property
    def best_cost(self) -> float:
        costate_after = self.best_final_mean
        costate_before = costate_after + _CONTACT_MULTIPLIER
        running = _CONTACT_TIME * costate_before**2 + (1 - _CONTACT_TIME) * costate_after**2
        deviations = _VOLATILITY**2 * (np.log(3) / 2 if self.feedback else 1)
        return running + (self.best_final_mean**2 + deviations) / 2

    def best_policy(self, t: float, y: Array) -> Array:
        p = np.full(len(y), self.best_final_mean)
        if t < _CONTACT_TIME:
            p += _CONTACT_MULTIPLIER
        if self.feedback:
            p += (y[:, 0] - self._best_mean(t)) / (3 - 2 * t)
        return np.column_stack([t - p, -p])


class RiskAverseSteering(Steering):
    """The problem with a bound on the final state's mean plus variance, which a policy meets in part by a higher gain.

    The bound is chosen to give a known multiplier. The cost's measure doubles the cost, and so that multiplier too.
    """

    cost_measure = 2 * Mean()
    constraint_measure = Mean() + _VARIANCE_WEIGHT * Variance()
    # In the Lagrangian of the undoubled cost, half the final variance has this weight rather than 1.
    _terminal_weight = 1 + 2 * _VARIANCE_WEIGHT * _RISK_MULTIPLIER

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y

    @property
    def constraint_upper(self) -> float:  # type: ignore[override]
        return self.best_constraint

    @property
    def best_constraint(self) -> float:
        """The value of the constraint at the optimum."""
        return self.best_final_mean + _VARIANCE_WEIGHT * self._best_final_variance

    @property
    def _best_final_variance(self) -> float:
        if self.feedback:
            return _VOLATILITY**2 / (1 + 2 * self._terminal_weight)
        return _VOLATILITY**2

    @property
    def best_final_mean(self) -> float:
        return (_IDLE_FINAL_MEAN - 2 * _RISK_MULTIPLIER) / 3

    @property
    def best_multiplier(self) -> float:
        return 2 * _RISK_MULTIPLIER

    @property
    def best_cost(self) -> float:
        """The optimal doubled cost. Its deviations' part is that of the Lagrangian, less the constraint's share."""
        weight = self._terminal_weight
        in_lagrangian = _VOLATILITY**2 * (np.log1p(2 * weight) / 2 if self.feedback else weight)
        deviations = in_lagrangian - (weight - 1) * self._best_final_variance
        return 2 * self._mean_costate**2 + self.best_final_mean**2 + deviations

    def best_policy(self, t: float, y: Array) -> Array:
        p = np.full(len(y), self._mean_costate)
        if self.feedback:
            mean = self.initial_state + t**2 / 2 - 2 * self._mean_costate * t
            p += (y[:, 0] - mean) / (1 / self._terminal_weight + 2 * (1 - t))
        return np.column_stack([t - p, -p])


@attrs.frozen(kw_only=True)
class LimitedSteering(Steering):
    """The problem with `one_way`, whose bound on the second control is a hard limit that is given at each state."""

    one_way: bool = True

    def control_lower(self, t: float, y: Array) -> ArrayLike:  # type: ignore[override]
        return np.broadcast_to([-np.inf, 0.0], (len(y), 2))


@attrs.frozen(kw_only=True)
class StagedSteering(DiscreteTimeProblem):
    """Euler's steps of the plain problem as stages, under a skewed shock with the same mean and variance."""

    feedback: bool

    horizon = _STAGES
    initial_state = 2.0
    control_dim = 2
    shock = Samples(_VOLATILITY / _STAGES**0.5 * np.array([-0.5, 2.0]), weights=[4, 1])

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> ArrayLike:
        return y[:, 0] + u.sum(axis=1) / _STAGES + shock[:, 0]

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> ArrayLike:
        return ((u[:, 0] - t / _STAGES) ** 2 + u[:, 1] ** 2) / 2 / _STAGES

    def terminal_cost(self, y: Array) -> ArrayLike:
        return y**2 / 2

    def _idle_rise(self, t: int) -> float:
        """Return how far the idle control raises the state from stage t on."""
        return sum(range(t, _STAGES)) / _STAGES**2

    @property
    def best_cost(self) -> float:
        """The optimal cost: that of the mean path, plus that of the deviations from it."""
        time_left = np.arange(_STAGES) / _STAGES  # after each shock, from the last to the first
        share_kept = np.mean(1 / (1 + 2 * time_left)) if self.feedback else 1.0
        return float((self.initial_state + self._idle_rise(0)) ** 2 / 3 + _VOLATILITY**2 * share_kept) / 2

    def best_policy(self, t: float, y: Array) -> Array:
        """Return the optimal controls `(rows, 2)` for the states `(rows, 1)`."""
        if self.feedback:
            p = (y[:, 0] + self._idle_rise(int(t))) / (1 + 2 * (1 - t / _STAGES))
        else:
            p = np.full(len(y), (self.initial_state + self._idle_rise(0)) / 3)
        return np.column_stack([t / _STAGES - p, -p])
