"""The result of a solve."""

import enum
import os
import types
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._controls.rules import Adjoint, Control, Schedule, read_states
from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit.problems._settings import Bounds

_FAN_PATHS = 1000


class Status(enum.StrEnum):
    """Why a solve ended."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    STOPPED = "stopped"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    RUNNING = "running"


def _frozen_array(value: ArrayLike) -> Array:
    array = np.array(value, dtype=float)
    array.setflags(write=False)
    return array


@attrs.frozen(eq=False)
class Iteration:
    """One entry of `Solution.history`. `constraint` and `multiplier` are `(k,)`; `residual` is the solver's own."""

    iteration: int
    cost: float
    constraint: Array = attrs.field(converter=_frozen_array)
    multiplier: Array = attrs.field(converter=_frozen_array)
    residual: float


@attrs.frozen(eq=False)
class Fan:
    """The 5, 25, 50, 75 and 95% quantiles over paths, kept so that a solution can be drawn without its problem."""

    states: Array  # (steps + 1, n, 5)
    controls: Array  # (steps, m, 5)

    @classmethod
    def of(cls, states: Array, controls: Array) -> "Fan":
        paths = min(states.shape[-1], _FAN_PATHS)
        ranks = (paths * np.array([0.05, 0.25, 0.5, 0.75, 0.95])).astype(int)
        return cls(np.sort(states[..., :paths])[..., ranks], np.sort(controls[..., :paths])[..., ranks])


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Solution:
    """A control, its cost and its multipliers, on the paths of the solve. `solve` and `load` make one.

    `constraint` and `multiplier` are `(k,)`. A multiplier is positive at an upper bound, negative at a lower one and
    zero where slack: it is minus the slope of the optimal cost in the bound.
    """

    cost: float
    constraint: Array = attrs.field(converter=_frozen_array)
    multiplier: Array = attrs.field(converter=_frozen_array)
    status: Status = attrs.field(converter=Status)
    message: str
    history: tuple[Iteration, ...]
    solver: str
    regressor: str | None
    scheme: str
    noise: str
    paths: int
    seed: int
    state_names: tuple[str, ...]
    _residuals: dict[str, float]
    _controls: Bounds
    _constraints: Bounds
    _rule: Control
    _adjoint: Adjoint | None = None
    _fan: Fan | None = None

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def residuals(self) -> Mapping[str, float]:
        """How far the optimality conditions are from holding, by name. They have no units."""
        return types.MappingProxyType(self._residuals)

    @property
    def steps(self) -> int:
        return self._rule.clock.steps

    @property
    def times(self) -> Array:
        """`(steps + 1,)`."""
        return _frozen_array(self._rule.clock.times)

    @property
    def feedback(self) -> bool:
        return not isinstance(self._rule, Schedule)

    @property
    def control(self) -> Array | None:
        """The schedule `(steps, m)`, whose row n holds on [t_n, t_n+1). `None` for a feedback policy."""
        return _frozen_array(self._rule.values) if isinstance(self._rule, Schedule) else None

    @property
    def control_names(self) -> tuple[str, ...]:
        return self._controls.names

    @property
    def constraint_names(self) -> tuple[str, ...]:
        return self._constraints.names

    @property
    def slack(self) -> Array:
        """The distance `(k,)` from each constraint to its nearer bound: negative where the bound is broken."""
        return np.minimum(self._constraints.upper - self.constraint, self.constraint - self._constraints.lower)

    def policy(self, t: float, y: ArrayLike) -> Array:
        """The control `(rows, m)` at a time in [0, T], for states `(rows, n)` or one state `(n,)`."""
        states = read_states(y, len(self.state_names))
        with np.errstate(all="ignore"):
            control = self._rule(self._rule.clock.check(t), states)
        return np.array(np.broadcast_to(control, (len(states), len(self._controls))), order="C")

    def adjoint(self, t: float, y: ArrayLike) -> tuple[Array, Array]:
        """The Lagrangian's adjoint: p `(rows, n)`, and q shaped like the diffusion, for states `(rows, n)`."""
        if self._adjoint is None:
            raise OptionError(
                f'{self.solver} does not estimate the adjoint as a function. Solve with solver="gradient_projection".'
            )
        with np.errstate(all="ignore"):
            return self._adjoint(self._rule.clock.check(t), read_states(y, len(self.state_names)))

    # The modules below import this one, and plotting loads matplotlib, so they are imported on use.

    def save(self, path: str | os.PathLike[str], *, allow_pickle: bool = False) -> None:
        """Write an `.npz` file for `socpkit.load`. Functions fitted by a foreign estimator need `allow_pickle`."""
        from socpkit._storage import save

        save(self, path, allow_pickle)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a schedule, one row for each step: its start, its end, and the m controls."""
        from socpkit._storage import save_csv

        save_csv(self, path)

    def plot(self, axes: Any = None) -> Any:
        """Draw the control, the states, the constraints and the convergence on four matplotlib axes; return them."""
        from socpkit._results.plots import plot_solution

        return plot_solution(self, axes)

    def __str__(self) -> str:
        from socpkit._results.report import solution_report

        return solution_report(self).text()

    def _repr_html_(self) -> str:
        from socpkit._results.report import solution_report

        return solution_report(self).html()

    def __repr__(self) -> str:
        return f"<Solution {self.status}: cost={self.cost:.6g}, multiplier={self.multiplier}>"
