"""Where a state can run out, a regression fits what is spent as a share of what is left.

An error in an amount ruins the poorest paths, however small it is. An error in a share ruins none.
"""

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit.regressors import Regression, Tapered
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import StateFloors, control_nearest_zero, state_floors


@attrs.frozen(eq=False)
class Shares:
    _gates: StateFloors | None  # None where nothing runs out, and all is fitted as it is
    _origin: Array

    @classmethod
    def around(cls, task: Task, paths: Paths) -> "Shares":
        """A grid has nodes all the way down. And a trend that is taken out first suits amounts better than shares."""
        shares_suit = isinstance(task.regressor, Regression) and not task.regressor.detrend
        found = state_floors(task, paths) if shares_suit else None
        if found is None or (found.states < 0).all():
            return cls(None, control_nearest_zero(task))
        return cls(found, np.where(found.states < 0, 0, control_nearest_zero(task)))

    def of(self, index: int, y: Array, controls: list[Array] | Array) -> list[Array] | Array:
        """What to fit, for blocks of controls `(rows, m)` at states y."""
        if self._gates is None:
            return controls
        left = self._gates.left(index, y)
        return np.where(left > 0, (np.array(controls) - self._origin) / left, 0)

    def controls(self, index: int, y: Array, fitted: Array) -> Array:
        return fitted if self._gates is None else self.policy(index, lambda _: fitted)(y)

    def policy(self, index: int, function: StateFunction) -> StateFunction:
        if self._gates is None:
            return function
        return Tapered(function, self._gates.states, self._gates.at(index), self._origin, 0 * self._origin)
