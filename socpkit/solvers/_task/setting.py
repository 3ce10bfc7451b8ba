"""The first part of `Task`: its fields, and what a solver can read of the problem without running it.

`Task` is one public class, which is written in four files so that each has one job. The others are `whole_paths.py`,
`single_steps.py` and `task.py`. There are n states, m controls and k constraints on totals.
"""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from socpkit._controls.rules import Feedback, Schedule
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.regressors import ConditionalExpectation, combine
from socpkit.solvers._task.arguments import TaskArguments
from socpkit.solvers._task.constraints import AugmentedLagrangian, Constraints
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.path_rows import PathRows


def _zero_control(t: float, y: Array) -> Array:
    return np.zeros((1, 1))


@attrs.frozen(eq=False, slots=False)
class TaskSetting:
    """The grid, the bounds and the first guess of a task."""

    _sample: SampledProblem
    _guess: Rule = _zero_control
    _multiplier: Array | float = 0.0  # (k + rows,): the first guess of the multipliers
    _publish: Callable[[Iterate], None] | None = None  # takes the reports. Only the task that `run` was given has one
    regressor: ConditionalExpectation | None = None
    _penalty: AugmentedLagrangian | None = None  # on the rows of the path constraint, as part of the cost

    @functools.cached_property
    def _arguments(self) -> TaskArguments:
        return TaskArguments(self._sample.sde.model, self._sample.clock)

    @property
    def times(self) -> Array:
        """The grid of times, of shape (steps + 1,)."""
        return self._sample.clock.times

    @functools.cached_property
    def lengths(self) -> Array:
        """The lengths of the steps, of shape (steps,). They differ only for a solver that takes uneven steps."""
        lengths = self._sample.clock.lengths
        lengths.setflags(write=False)
        return lengths

    @property
    def feedback(self) -> bool:
        """Whether the control may depend on the state."""
        return self._sample.model.settings.feedback

    @property
    def discrete_time(self) -> bool:
        """Whether the steps are the stages of a `DiscreteTimeProblem`, each of length 1."""
        return self._sample.model.settings.discrete_time

    @property
    def visible(self) -> Array:
        """Which states a policy may read, of shape (n,). That is all, unless the solver takes hidden states."""
        visible = self._sample.model.settings.visible
        return np.ones(self._sample.model.n, dtype=bool) if visible is None else visible.copy()

    @property
    def path_count(self) -> int:
        """The number of paths, which is 1 if the problem has no noise."""
        return self._sample.noise.paths

    @property
    def can_draw(self) -> bool:
        """Whether `fresh` can draw new paths. It cannot if the user gave the increments."""
        return isinstance(self._sample.noise.source, str)

    @property
    def control_bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of the controls, each of shape (m,), and infinite on a free side."""
        bounds = self._sample.model.controls
        return bounds.lower.copy(), bounds.upper.copy()

    @property
    def constraint_bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of the constraints on totals, each of shape (k,), and infinite on a free side."""
        bounds = self._sample.model.constraints
        return bounds.lower.copy(), bounds.upper.copy()

    @property
    def constraints(self) -> Constraints:
        """All the constraints as one vector: the k on totals, then the rows of the path constraint."""
        k = self._sample.model.k
        grid = self._sample.path_grid
        lower, upper = self._sample.bounds
        shares = np.concatenate([np.ones(k), grid.shares])
        row_columns = np.resize(np.arange(grid.columns), len(grid))
        columns = np.concatenate([np.arange(k), k + row_columns])
        return Constraints(k, lower, upper, self._initial_multipliers, shares, columns)

    @property
    def path(self) -> PathRows:
        """The rows of the path constraint, with their first multipliers. It is empty if the problem has none."""
        grid = self._sample.path_grid
        places = (grid.sides, grid.lower, grid.upper, grid.shares)
        if self._penalty is None:
            return PathRows(*places, self._initial_multipliers[self._sample.model.k :])
        return PathRows(*places, self._penalty.multiplier, np.asarray(self._penalty.penalty))

    @property
    def sizes(self) -> tuple[Array, Array]:
        """The typical sizes of the states, of shape (n,), and of the controls, of shape (m,). All are positive."""
        return self._sample.scale[: self._sample.model.n].copy(), self._sample.control_scale.copy()

    @property
    def has_separable_kinks(self) -> bool:
        """Whether the model has kinks, and each depends on one control and the time alone, as that of ``abs(u)`` does.

        It is false on the NumPy engine, which cannot see into the methods, and whose finite differences blur a kink.
        """
        return self._sample.has_separable_kinks

    @property
    def measured(self) -> bool:
        """Whether the cost or any constraint has a measure other than the mean."""
        return bool(self._sample.model.measures)

    @property
    def tail(self) -> float:
        """The least share of the paths on which a measure rests, such as 0.05 for a CVaR. It is 1 for means."""
        return self._sample.model.tail

    @property
    def initial(self) -> Any:
        """The first guess, as a control. It is a schedule of shape (steps, m), unless it depends on the state."""
        if isinstance(self._guess, Schedule):
            return self._guess.values.copy()
        return [functools.partial(self._guess, t) for t in self._sample.times[:-1]]

    @property
    def initial_policy(self) -> list[StateFunction]:
        """The first guess, as a function of the states for each step. Their values are not yet clipped."""
        if isinstance(self._guess, Schedule):
            return [combine(constant=controls) for controls in self._guess.values]
        if isinstance(self._guess, Feedback):
            return list(self._guess.functions)
        return self.initial

    @property
    def initial_multiplier(self) -> Array:
        """The first guess of the multipliers, of shape (k,). It is zero, unless the solve starts from a solution."""
        return self._initial_multipliers[: self._sample.model.k]

    @property
    def _initial_multipliers(self) -> Array:
        return np.zeros(self._sample.model.k + len(self._sample.path_grid)) + self._multiplier
