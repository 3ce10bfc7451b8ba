"""The small problems that solvers are checked on, with their answers in closed form."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.types import Array
from socpkit.problems import Jumps, Problem, Samples

_VOLATILITY = 0.5
_JUMP_RATE = 4.0
_IDLE_END = 2.5  # the mean final state under u = (t, 0), which costs nothing to run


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
