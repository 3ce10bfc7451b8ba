"""The policy of dynamic programming: at any state, look one stage ahead and take the best control.

It keeps a value function for each time, which needs nothing else. To choose a control it also needs the problem's own
methods. A file cannot hold those, so a loaded policy has no model until `with_model` gives it one.
"""

import functools
from typing import Self

import attrs
import numpy as np

from socpkit._bellman.lookahead import Candidates, Lookahead, LookaheadPlan
from socpkit._bellman.table import ValueFunction, ValueTable, grid_points
from socpkit._controls.given import idle_schedule
from socpkit._controls.rules import Control
from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._engines import sample_to_solve
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._storage.tags import saved
from socpkit.problems._checked import Model

_WHOLE_STAGE_TOLERANCE = 1e-9
_COMPARED_NODES = 200
_AGREEMENT = (
    1e-5  # of the largest value. On another machine, rounding may lead a search to a slightly different control
)


@saved("value_policy")
@attrs.frozen(eq=False, slots=False)
class ValuePolicy(Control):
    """A value function with the policy that is greedy for it. Saved files fix the names of the class and its fields.

    Attributes
    ----------
    values : tuple of ValueFunction
        One for each time of the clock, discounted to that time.
    continuations : tuple of ValueFunction
        For each stage, the next time's values after the expectation over the exogenous states.
    weights : ndarray, shape (steps + 1, 1 + k)
        Those of the cost and the constraints in each time's Lagrangian. The multipliers grow as the cost is discounted.
    plan : LookaheadPlan
        How the controls are searched.
    discrete_time : bool
        Whether the times are stages. If not, the value between two of them is interpolated.
    scheme, engine : str
        Those by which the stages were computed.
    """

    values: tuple[ValueFunction, ...]
    continuations: tuple[ValueFunction, ...]
    weights: Array
    plan: LookaheadPlan
    discrete_time: bool
    scheme: str
    engine: str
    model: Model | None = attrs.field(init=False, default=None)

    @property
    def _consistent(self) -> bool:
        times = self.clock.steps + 1
        return len(self.values) == len(self.continuations) + 1 == times and self.weights.shape[:-1] == (times,)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the compiled stages. Another process builds its own from the model."""
        return {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)

    def with_model(self, model: Model) -> Self:
        if self.model is not None:
            return self
        if model.settings.discrete_time != self.discrete_time or 1 + model.k != self.weights.shape[1]:
            raise OptionError("The policy was made for another kind of problem. Pass the problem that it solves.")
        policy = attrs.evolve(self)
        object.__setattr__(policy, "model", model)
        return policy

    def on(self, feasible: FeasibleSet) -> Self:
        """Return this policy, running on stages that are already built."""
        policy = self.with_model(feasible.stages.model)
        vars(policy)["feasible"] = feasible
        return policy

    @functools.cached_property
    def feasible(self) -> FeasibleSet:
        """The model's stages and the controls that they allow."""
        if self.model is None:
            raise OptionError(
                "This policy needs the problem's methods to choose a control, and a file does not hold them. "
                "Load it with socpkit.load(path, problem=...)."
            )
        discretisation = Discretisation(self.clock, self.scheme, "plain", 2, 0, engine="numpy", derivatives=False)
        if self.engine == "compiled":
            discretisation = attrs.evolve(discretisation, engine="auto")
        return sample_to_solve(self.model, discretisation, idle_schedule(self.model, self.clock)).feasible

    def __call__(self, t: float, y: Array) -> Array:
        feasible = self.feasible
        index = self.stage_at(t, final_time=False)
        states = feasible.admitted(index, y.T)
        values, controls = self.minimise(index, states)
        is_stuck = np.isinf(values) & np.isfinite(states).all(axis=0)
        if is_stuck.any():
            raise feasible.no_control_error(index, states[:, is_stuck.argmax()])
        return controls.T

    def minimise(self, index: int, states: Array) -> tuple[Array, Array]:
        """Return the least Q `(rows,)` at the states `(n, rows)` of one stage, and the controls `(m, rows)`."""
        feasible = self.feasible
        values = [np.zeros(0)]
        controls = [np.zeros((feasible.stages.model.m, 0))]
        for chunk in self.plan.chunks(feasible, states, self.continuations[index].most_rows):
            lookahead, points = self._lookahead(index, chunk)
            least, best = lookahead.minimise(Candidates.of(feasible, index, points)).best()
            values.append(least)
            controls.append(best)
        return np.concatenate(values), np.hstack(controls)

    def _lookahead(self, index: int, states: Array) -> tuple[Lookahead, Array]:
        """Return Q at one stage, and the points at which to read it for these states."""
        feasible = self.feasible
        continuation = self.continuations[index]
        future, points = continuation.continuation_from(feasible.stages, index, states, self.plan.exogenous)
        row_shocks = continuation.shocks_from(states)
        return Lookahead(feasible, index, self.plan, future, self.weights[index], row_shocks=row_shocks), points

    def agrees_with_model(self) -> bool:
        """Return whether the model gives the values of the tables again, at some nodes of three stages."""
        for index in {0, self.clock.steps // 2, self.clock.steps - 1}:
            table = self.values[index]
            if not isinstance(table, ValueTable):
                continue
            some = slice(None, None, 1 + table.values[0].size // _COMPARED_NODES)
            expected = table.values[0].ravel()[some]
            actual, _ = self.minimise(index, grid_points(table.axes)[:, some])
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            if not np.allclose(actual, expected, rtol=0, atol=_AGREEMENT * size):
                return False
        return True

    def stage_at(self, t: float, final_time: bool) -> int:
        """Return the index of the stage that holds t. In discrete time t must be a stage, or perhaps the final time."""
        if not self.discrete_time:
            return self.clock.step_at(t)
        last = self.clock.steps if final_time else self.clock.steps - 1
        if abs(t - round(t)) > _WHOLE_STAGE_TOLERANCE or round(t) > last:
            raise OptionError(f"t must be a stage, which is a whole number from 0 to {last}, not {t:g}.")
        return round(t)

    def functions_at(self, t: float) -> list[tuple[float, ValueFunction]]:
        """Return the value function at a time, as a weighted sum of those at one or two times of the clock."""
        index = self.stage_at(t, final_time=True)
        share = 0.0 if self.discrete_time else (t - self.clock.times[index]) / self.clock.lengths[index]
        pairs = zip((1 - share, share), self.values[index : index + 2], strict=False)
        return [(weight, function) for weight, function in pairs if weight > _WHOLE_STAGE_TOLERANCE]
