"""The small problems that solvers are checked on, with their answers in closed form."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.types import Array
from socpkit.measures import Mean, Variance
from socpkit.problems import Jumps, Problem, Samples

_VOLATILITY = 0.5
_JUMP_RATE = 4.0
_IDLE_END = 2.5  # the mean final state under u = (t, 0), which costs nothing to run
_TOUCH, _MASS = 0.5, 0.7  # the time at which a path constraint binds, and the size of its multiplier
_RISK, _RISK_PRICE = 2.0, 0.5  # the weight of a constraint's variance, and its multiplier before the cost is doubled


@attrs.frozen(kw_only=True)
class Steering(Problem):
    """Two controls push one state towards zero. With `one_way`, the second cannot push down, and rests on its bound.

    Each free control lies below its idle value by the adjoint p, whose mean is the final state's plus the multiplier.
    """

    feedback: bool
    one_way: bool = False

    horizon = 1.0
    initial_state = 2.0
    control_dim = 2
    _start_variance = 0.0

    @property
    def control_lower(self) -> ArrayLike:
        return -np.inf, 0.0 if self.one_way else -np.inf

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u.sum(axis=1)

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return _VOLATILITY

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return ((u[:, 0] - t) ** 2 + u[:, 1] ** 2) / 2

    def terminal_cost(self, y: Array) -> ArrayLike:
        return y**2 / 2

    @property
    def _free(self) -> int:
        return 1 if self.one_way else 2

    @property
    def best_end(self) -> float:
        """The mean final state."""
        return _IDLE_END / (1 + self._free)

    @property
    def _push(self) -> float:
        return (_IDLE_END - self.best_end) / self._free

    @property
    def best_multiplier(self) -> float:
        return self._push - self.best_end

    @property
    def best_cost(self) -> float:
        noise = _VOLATILITY**2 * (np.log1p(self._free) / self._free if self.feedback else 1)
        noise += self._start_variance / (1 + self._free * self.feedback)
        return (self._free * self._push**2 + self.best_end**2 + noise) / 2

    def best_policy(self, t: float, y: Array) -> Array:
        p = np.full(len(y), self._push)
        if self.feedback:
            p = (y[:, 0] + (1 - t**2) / 2 + self.best_multiplier) / (1 + self._free * (1 - t))
        return np.column_stack([t - p, 0 * p if self.one_way else -p])


@attrs.frozen(kw_only=True)
class SteeringWithin(Steering):
    """The same, with bounds on the mean final state."""

    constraint_lower: float = -np.inf
    constraint_upper: float = np.inf

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y

    @property
    def best_end(self) -> float:
        return min(max(super().best_end, self.constraint_lower), self.constraint_upper)


@attrs.frozen(kw_only=True)
class OutOfReach(SteeringWithin):
    """The controls can bring the mean final state down to 1, and it must reach 0."""

    constraint_upper: float = 0.0

    @property
    def control_lower(self) -> ArrayLike:
        return -0.5


class FromAnywhere(Steering):
    """From one of two starts."""

    initial_state: Any = Samples([1.0, 3.0])
    _start_variance = 1.0


class Jumping(Steering):
    """With jumps of the same variance in place of the diffusion, and a drift that makes up for their mean."""

    jumps = Jumps(_JUMP_RATE, _VOLATILITY / _JUMP_RATE**0.5)

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u.sum(axis=1) - self.jumps.rate * self.jumps.size

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return 0.0

    def jump(self, t: float, y: Array, u: Array, size: Array) -> ArrayLike:
        return size


class Shadowed(Steering):
    """With a hidden state that equals the other, so that a fit on both would use it."""

    initial_state: Any = (2.0, 2.0)
    noise_dim = 1
    policy_reads = (0,)

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u @ np.ones((2, 2))

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return np.full((2, 1), _VOLATILITY)

    def terminal_cost(self, y: Array) -> ArrayLike:
        return y[:, 1] ** 2 / 2


class UnderCeiling(Steering):
    """The mean state must stay under a V, whose tip it touches. The adjoint's mean falls there by the mass.

    A slack column comes first, and the V is a lower bound on the headroom, so rows and signs cannot be mixed unseen.
    """

    path_lower = (-np.inf, 0.0)
    path_upper = (5.0, np.inf)

    def path_constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return np.column_stack([y[:, 0], self._mean(_TOUCH) + 4 * abs(t - _TOUCH) - y[:, 0]])

    @property
    def best_end(self) -> float:
        return (_IDLE_END - 2 * _TOUCH * _MASS) / 3

    def _mean(self, t: float) -> float:
        return self.initial_state + t**2 / 2 - 2 * (self.best_end * t + _MASS * min(t, _TOUCH))

    def best_masses(self, times: Array) -> Array:
        """`(times, 2)`."""
        return np.outer(np.isclose(times, _TOUCH), [0, -_MASS])

    @property
    def best_cost(self) -> float:
        noise = _VOLATILITY**2 * (np.log(3) / 2 if self.feedback else 1)
        return _TOUCH * (self.best_end + _MASS) ** 2 + (1.5 - _TOUCH) * self.best_end**2 + noise / 2

    def best_policy(self, t: float, y: Array) -> Array:
        p = self.best_end + _MASS * (t < _TOUCH) + self.feedback * (y[:, 0] - self._mean(t)) / (3 - 2 * t)
        return np.column_stack([t - p, -p])


class Averse(Steering):
    """A bound on the final state's mean plus variance, which a policy meets in part by a higher gain.

    The cost's measure doubles it, and so the multiplier too.
    """

    cost_measure = 2 * Mean()
    constraint_measure = Mean() + _RISK * Variance()
    _weight = 1 + 2 * _RISK * _RISK_PRICE  # of half the final variance, in the Lagrangian

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y

    @property
    def constraint_upper(self) -> float:  # type: ignore[override]
        return self.best_end + _RISK * self._variance

    @property
    def _variance(self) -> float:
        return _VOLATILITY**2 / (1 + 2 * self._weight * self.feedback)

    @property
    def best_end(self) -> float:
        return (_IDLE_END - 2 * _RISK_PRICE) / 3

    @property
    def best_multiplier(self) -> float:
        return 2 * _RISK_PRICE

    @property
    def best_cost(self) -> float:
        noise = _VOLATILITY**2 * (np.log1p(2 * self._weight) / 2 if self.feedback else self._weight)
        return 2 * self._push**2 + self.best_end**2 + noise - (self._weight - 1) * self._variance

    def best_policy(self, t: float, y: Array) -> Array:
        mean = self.initial_state + t**2 / 2 - 2 * self._push * t
        p = self._push + self.feedback * (y[:, 0] - mean) / (1 / self._weight + 2 * (1 - t))
        return np.column_stack([t - p, -p])
