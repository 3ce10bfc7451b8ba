"""A grid over only some of the states. Regression Monte Carlo and the lower bound follow the others along paths."""

import numpy as np

from socpkit._bellman.table import Axis
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.regressors import Grid
from socpkit.solvers._dynamic_programming.approximation import Resolution, axis_at, free_axis
from socpkit.solvers._dynamic_programming.design import ApproximationBuilder
from socpkit.solvers._dynamic_programming.structure import StateRoles
from socpkit.solvers._dynamic_programming.uncontrolled import forces_an_end

MOST_GRIDDED = 3  # real states, since each multiplies the work on every path by about ten
BASIS_WORK = 16  # of an estimator's basis at one state, in values of the model


def roles_along_paths(feasible: FeasibleSet) -> StateRoles:
    """Return the roles of the states, given that only a grid can tell where going on is forbidden."""
    return StateRoles.of(feasible, endogenous=forces_an_end(feasible))


def axes_at(
    feasible: FeasibleSet, index: int, gridded: tuple[int, ...], free_axes: tuple[Axis, ...]
) -> tuple[Axis, ...]:
    """Return the axes of the `gridded` states as they are at one time."""
    return tuple(axis_at(feasible, index, state, axis) for state, axis in zip(gridded, free_axes, strict=True))


class PartialGridBuilder(ApproximationBuilder):
    """The nodes of the `gridded` states, which are placed as on a full grid, and the plan of the search."""

    def __init__(self, sample: SampledProblem, gridded: tuple[int, ...]) -> None:
        self.gridded = gridded
        super().__init__(sample, Grid())

    def _roles(self) -> StateRoles:
        return roles_along_paths(self._feasible)

    def _states_to_place(self) -> list[int]:
        return [state for state in super()._states_to_place() if state in self.gridded]

    def _points(self, resolution: Resolution) -> float:
        members = self._stages.limits.states.members
        counts = [
            self._cells(state, resolution) + 1 if (listed := members[state]) is None else len(listed)
            for state in self.gridded
        ]
        return float(np.prod(counts, dtype=float))

    def work(self, resolution: Resolution) -> float:
        """Return about how many values of the model it takes to sweep the grid along one path."""
        return self._points(resolution) * self.work_per_state(resolution) * self._stages.count

    def free_axes(self, resolution: Resolution) -> tuple[Axis, ...]:
        """Return the axis of each gridded state, before any limit has cut it."""
        return tuple(
            self._axis(state, resolution)
            if state in self._placements
            else free_axis(self._feasible, state, np.zeros(0), is_curved=False)
            for state in self.gridded
        )
