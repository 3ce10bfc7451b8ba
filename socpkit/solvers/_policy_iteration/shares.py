"""A reformulation for the backward sweep: fit what a control spends as a share of what its state has left.

Some states can run out for good, like wealth under power utility. An error in the *amount* that is spent then ruins the
poorest paths, however small it is. An error in the *share* ruins none. So the regression is given

    share = (u - origin) / (y - floor),

where the floor is the level at which the state runs out, and the origin is the allowed control nearest to zero. A
control that spends no such state is fitted as it is. There are n states and m controls.
"""

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit.regressors import Regression, Tapered
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import StateFloors, control_nearest_zero, state_floors


@attrs.frozen(eq=False)
class ControlsAsShares:
    """Rewrites controls as shares before they are fitted, and restores the fit to a policy."""

    _floors: StateFloors | None  # `None` if no control is rewritten
    _origin: Array  # (m,)

    @classmethod
    def for_paths(cls, task: Task, paths: Paths) -> "ControlsAsShares":
        """Return the reformulation for a task, by probing its model around some paths."""
        origin = control_nearest_zero(task)
        # A grid has nodes all the way down to the floor. A trend that is removed first suits amounts better.
        if not isinstance(task.regressor, Regression) or task.regressor.detrend:
            return cls(None, origin)
        floors = state_floors(task, paths)
        spends_nothing = floors.states < 0
        if spends_nothing.all():
            return cls(None, origin)
        return cls(floors, np.where(spends_nothing, 0, origin))

    def rewrite(self, index: int, y: Array, controls: list[Array] | Array) -> list[Array] | Array:
        """Return the shares for several blocks of controls `(rows, m)`, at the states `(rows, n)` of step `index`."""
        if self._floors is None:
            return controls
        above_floor = self._floors.above_floor(index, y)
        return np.where(above_floor > 0, (np.array(controls) - self._origin) / above_floor, 0)

    def restore(self, index: int, fitted_shares: StateFunction) -> StateFunction:
        """Return the policy for step `index`, given a function from states to shares."""
        if self._floors is None:
            return fitted_shares
        no_bend = np.zeros_like(self._origin)
        return Tapered(fitted_shares, self._floors.states, self._floors.at(index), self._origin, no_bend)
