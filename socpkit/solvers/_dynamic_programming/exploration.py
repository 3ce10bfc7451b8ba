"""Run the model under random controls, to see where its states can go before any policy is known.

Half of the paths take only zero and the bounds of each real control. Those show the lattice on which a store's value
has its kinks. The others take controls from anywhere between. Some paths of each kind keep one choice throughout, and
so reach far. A state that leaves its space is put back, and no path ends.

The paths also show two faults of a model early: NaN at a state that it may well reach, and a chance that is not one of
the final state.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.stages.base import StageResult
from socpkit._engines.stages.failures import raise_for_nan
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._engines.stages.quadrature import shock_rule
from socpkit.problems._risk import chance_factor
from socpkit.solvers._dynamic_programming.structure import StateRoles
from socpkit.solvers._dynamic_programming.tuning import TUNING

_STEADY_STRIDE = 4  # Every fourth path keeps its choice.
_PROBED_DISTANCES = 2.0 ** np.arange(-30, 41)  # times the size of the start, which covers any sensible unit
_PROBED_STAGES = 16  # enough to average over a season


class ExploredStates(NamedTuple):
    """The `states` `(count + 1, n, paths)`. The first half of the paths took only extreme controls."""

    states: Array

    @classmethod
    def of(cls, feasible: FeasibleSet, structure: StateRoles, paths: int | None = None) -> "ExploredStates":
        """Return that many paths, or by default as many as are cheap."""
        stages = feasible.stages
        model = stages.model
        tuning = TUNING.exploration
        indices = stages.survey(_stages_to_explore(feasible, structure))
        if paths is None:
            paths = int(np.clip(tuning.points // len(indices), tuning.fewest_paths, tuning.most_paths))
        rng = generator(0, Stream.EXPLORE)
        is_endogenous = ~np.isin(np.arange(model.n), structure.exogenous)
        # Random controls may take an unlimited state out of the model's domain, where no good policy goes.
        nan_is_a_fault = bool(stages.limits.states.is_limited[is_endogenous].all())

        states = np.empty((len(indices) + 1, model.n, paths))
        states[0] = _starts(feasible, rng, paths)
        steady_shares = _shares(rng, model.m, paths)
        for time, index in enumerate(indices):
            shares = _shares(rng, model.m, paths)
            shares[:, ::_STEADY_STRIDE] = steady_shares[:, ::_STEADY_STRIDE]
            controls = _controls(feasible, index, states[time], shares)
            normals = tuning.inflation * rng.standard_normal((model.d, paths))
            shocks = stages.realised_shocks(index, states[time], controls, normals)
            result = stages.step(index, states[time], controls, shocks[None])

            moved = result.next_states[0]
            if model.measures:
                _check_chances_are_terminal(feasible, result)
            if nan_is_a_fault and (np.isnan(moved).any() or np.isnan(result.terms).any()):
                raise_for_nan(feasible, index, states[time], controls, shocks)
            states[time + 1] = stages.limits.states.nearest(np.where(np.isfinite(moved), moved, states[time]))
        return cls(states)

    def of_state(self, state: int) -> Array:
        """Return all the values of one state, as a flat array."""
        return self.states[:, state].ravel()

    def under_extreme_controls(self, state: int) -> Array:
        """Return the same, from the paths that took only zero and the bounds."""
        return self.states[:, state, : self.states.shape[2] // 2].ravel()


def uncontrolled_step(feasible: FeasibleSet, state: int, start: float) -> float:
    """Return about how far a state moves in one stage under neutral controls.

    A limit may cut the step short, as an empty store does. So it is measured at the least distance above the start that
    is more than twice the step. It is 0 if there is no such distance.
    """
    stages = feasible.stages
    distances = _PROBED_DISTANCES * (abs(start) or 1.0)
    states = np.repeat(stages.model.settings.initial_state[:, None], len(distances), axis=1)
    states[state] = np.minimum(start + distances, stages.limits.states.upper[state])
    controls = np.repeat(stages.model.neutral_control[:, None], len(distances), axis=1)
    steps = []
    for index in np.unique(np.linspace(0, stages.distinct - 1, _PROBED_STAGES).astype(int)).tolist():
        shock = stages.shock(index)
        shocks = shock_rule(shock, tuple(range(shock.width)), level=0).values[..., None]
        next_states = stages.step(index, states, controls, shocks).next_states[:, state]
        steps.append(np.abs(next_states - states[state]).mean(axis=0))
    mean_steps = np.mean(steps, axis=0)
    is_clear = mean_steps < distances / 2
    return float(mean_steps[is_clear.argmax()]) if is_clear.any() else 0.0


def _stages_to_explore(feasible: FeasibleSet, structure: StateRoles) -> int:
    """Return how many stages of an endless problem to run. Only the nodes of a real exogenous state need many."""
    stages = feasible.stages
    fewest, most = TUNING.endless.explored_stages
    if stages.limits.states.is_discrete[list(structure.exogenous)].all():
        return fewest
    return int(np.clip(stages.steps_until_discount(TUNING.endless.negligible), fewest, most))


def _starts(feasible: FeasibleSet, rng: np.random.Generator, paths: int) -> Array:
    settings = feasible.stages.model.settings
    if settings.start_as_shock is None:
        return feasible.confined(0, settings.initial_state[:, None])
    start = settings.start_as_shock.at(0)
    normals = TUNING.exploration.inflation * rng.standard_normal((start.dim, paths))
    return feasible.stages.limits.states.nearest(start.from_normals(normals))


def _shares(rng: np.random.Generator, m: int, paths: int) -> Array:
    """Return how far `(m, paths)` each control lies from its lower bound to its upper one. NaN stands for zero."""
    shares = rng.random((m, paths))
    extremes = shares[:, : paths // 2]
    extremes[:] = np.array([0.0, np.nan, 1.0])[(3 * extremes).astype(int)]
    return shares


def _controls(feasible: FeasibleSet, index: int, states: Array, shares: Array) -> Array:
    """Return the controls for these shares. One with an infinite range is as near to zero as it may be."""
    lower, upper = feasible.stages.control_bounds(index, states)
    controls = (1 - shares) * lower + shares * upper
    controls = np.where(np.isfinite(controls), controls, np.minimum(np.maximum(lower, 0), upper))
    for control, members in enumerate(feasible.stages.limits.controls.members):
        if members is not None:
            first = members.searchsorted(lower[control])
            last = members.searchsorted(upper[control], "right") - 1
            position = np.minimum(np.maximum(members.searchsorted(controls[control]), first), last)
            controls[control] = members.take(position, mode="clip")
    return controls


def _check_chances_are_terminal(feasible: FeasibleSet, result: StageResult) -> None:
    """Raise an `OptionError` if a stage adds to a constraint whose measure is a chance."""
    model = feasible.stages.model
    for column, name in enumerate(model.constraints.names):
        if chance_factor(model.measures[1 + column]) and (np.abs(result.terms[:, 1 + column]) > 0).any():
            raise OptionError(
                f"dynamic_programming takes a Probability only of a terminal constraint, but {name!r} also has a "
                f'running part. Add that sum up in a state of its own, or use solver="policy_search".'
            )
