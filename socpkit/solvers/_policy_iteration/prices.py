"""The multipliers of policy iteration, and how far they may move in one sweep."""

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.task import Task

_NUDGE = 0.05  # of its size: the change of a multiplier that each sweep also solves for
_GROWTH = 10.0  # times its size: the farthest that a multiplier moves in one sweep
_PROHIBITIVE = 1e5  # a multiplier this many times its natural size says that its constraint is out of reach


class Prices:
    def __init__(self, task: Task, natural: Array) -> None:
        self._bounds, self._natural, self.multiplier = task.constraint_bounds, natural, task.initial_multiplier
        self.reach = np.where(self.multiplier != 0, np.abs(self.multiplier), natural)  # the size of each

    @property
    def prohibitive(self) -> bool:
        return bool((np.abs(self.multiplier) > _PROHIBITIVE * self._natural).any())

    def nudges(self, values: Array) -> Array:
        """Each with the sign that its multiplier has, or would take."""
        below = np.isinf(self._bounds[1]) | (values[1:] < self._bounds[0])
        return _NUDGE * self.reach * np.where(self.multiplier != 0, np.sign(self.multiplier), np.where(below, -1, 1))

    def is_far(self, target: Array) -> bool:
        return bool((np.abs(target - self.multiplier) > _NUDGE * self.reach).any())

    def towards(self, target: Array) -> Array:
        """As far on the way to a target as one sweep may go."""
        excess = np.abs((step := target - self.multiplier) / (_GROWTH * self.reach)).max()
        return target if excess <= 1 else self.multiplier + step / excess

    def move_to(self, target: Array) -> None:
        self.reach, self.multiplier = np.where(target != 0, np.abs(target), self.reach), target
