"""Which controls the hard limits allow, and the test that a path has kept them.

A state is *enforced* if socpkit keeps it within its limits by restricting the control. That is so where it moves
without noise, and where it is discrete or only discrete controls move it. A real control is narrowed to an interval,
and a discrete one is forbidden if any shock could take an enforced state outside. The model itself must keep any other
state in, and a path on which it does not raises an error.

Several real controls are narrowed in turn. Each gets the values for which the later ones can still keep the limits.
States are `(n, rows)` and controls `(m, rows)`. The methods that apply the limits are:

    interval    the values that one real control may take
    project     the nearest allowed controls, for a rule that may break the limits
    confined    the states of a path, tested against their space
    admitted    the same test, for states that a user asks a policy about
"""

import functools
import itertools

import numpy as np

from socpkit._core.errors import InfeasibleError, ProblemError
from socpkit._core.types import Array
from socpkit._engines.stages.base import Stages
from socpkit._engines.stages.dependence import ENDS, NEXT_STATES, Dependence
from socpkit._engines.stages.intervals import narrow
from socpkit._engines.stages.quadrature import FIRST_EVEN_LEVEL, shock_rule
from socpkit._engines.stages.viability import FAR_CONTROL, viable_ranges
from socpkit.problems._spaces import MEMBERSHIP_TOLERANCE

# A control is narrowed until its state misses a limit by this share of its size, which is far inside the tolerance.
_ROOT_TOLERANCE = 1e-13
_MOST_LATER_CONTROLS = 6  # whose corners are tried when an earlier control is narrowed: that is 64 corners


class FeasibleSet:
    """The hard limits of some stages, as restrictions on the controls. Threads may share it."""

    def __init__(self, stages: Stages, dependence: Dependence | None = None) -> None:
        self.stages = stages
        self.dependence = Dependence.of(stages) if dependence is None else dependence
        limits = stages.limits
        self.real_controls: list[int] = np.flatnonzero(~limits.controls.is_discrete).tolist()

        reads_real_control = self.dependence.on_controls[NEXT_STATES, self.real_controls].any(axis=1)
        is_controlled = self.dependence.on_controls[NEXT_STATES].any(axis=1)
        is_quiet = ~self.dependence.is_noisy
        self.is_enforced = limits.terminal.is_limited & (
            is_quiet | limits.terminal.is_discrete | (is_controlled & ~reads_real_control)
        )
        self._is_narrowed = self.is_enforced & is_quiet & is_controlled

    @functools.cached_property
    def sizes(self) -> Array:
        """A positive size `(n,)` of each state, from its limits and its start."""
        settings = self.stages.model.settings
        limits = self.stages.limits
        starts = settings.initial_state[None] if settings.start is None else settings.start.examples.T
        known = np.abs(
            [limits.states.lower, limits.states.upper, limits.terminal.lower, limits.terminal.upper, *starts]
        )
        sizes = np.where(np.isfinite(known), known, 0).max(axis=0)
        return np.where(sizes > 0, sizes, 1.0)

    @functools.cached_property
    def tolerance(self) -> Array:
        """By how much `(n,)` rounding may take each state beyond a limit."""
        return MEMBERSHIP_TOLERANCE * self.sizes

    @functools.cached_property
    def viable(self) -> tuple[Array, Array]:
        """The least and the greatest value `(count + 1, n)` of each state from which its limits can be kept."""
        narrowed = np.flatnonzero(self._is_narrowed)
        return viable_ranges(self.stages, self.dependence, narrowed, self.sizes, _ROOT_TOLERANCE * self.sizes)

    @functools.cached_property
    def discrete_choices(self) -> Array:
        """All combinations `(m, count)` of the members of the discrete controls. The real controls are zero."""
        members = [np.zeros(1) if listed is None else listed for listed in self.stages.limits.controls.members]
        by_size = [listed[np.abs(listed).argsort(kind="stable")] for listed in members]  # A tie goes to the first.
        return np.array(np.meshgrid(*by_size, indexing="ij")).reshape(len(members), -1)

    def within_bounds(self, controls: Array, lower: Array, upper: Array) -> Array:
        """Return for each row whether the discrete controls keep these bounds, and the real ones have any room."""
        is_discrete = self.stages.limits.controls.is_discrete.reshape(-1, *[1] * (controls.ndim - 1))
        values = np.where(is_discrete, controls, np.minimum(np.maximum(lower, 0), upper))
        slack = MEMBERSHIP_TOLERANCE * np.abs(values)
        return np.asarray(((values >= lower - slack) & (values <= upper + slack)).all(axis=0))

    def interval(
        self, index: int, states: Array, controls: Array, control: int, bounds: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """Return the ends `(rows,)` of the values that one real `control` may take. They may be infinite.

        `controls` holds the discrete controls and the earlier real ones, and `bounds` are those of `control_bounds`.
        """
        rows = states.shape[1]
        lower, upper = (np.broadcast_to(bound, controls.shape) for bound in bounds)
        moved = np.flatnonzero(self._is_narrowed & self.dependence.on_controls[NEXT_STATES, control])
        widest = (np.minimum(lower[control], upper[control]), upper[control])
        if len(moved) == 0:
            return widest

        corners = self._later_corners(control, moved, controls, lower, upper)
        floor, ceiling = (ends[index + 1, moved, None] for ends in self.viable)
        shock = self.stages.shock(index).median[None, :, None]

        def excess(values: Array, own_rows: Array) -> Array:
            trial = corners.take(own_rows, axis=2)
            trial[control] = values
            repeated = np.tile(states.take(own_rows, axis=1), corners.shape[1])
            result = self.stages.step(index, repeated, trial.reshape(len(trial), -1), shock)
            reached = result.next_states[0, moved]
            misses = np.vstack([floor - reached, reached - ceiling])
            if result.ends is not None and not self.dependence.on_shocks[ENDS].any():
                misses[:, result.ends[0]] = -np.inf
            return misses.reshape(len(misses), -1, len(values)).min(axis=1)

        tolerance = _ROOT_TOLERANCE * (self.sizes[moved, None] + np.abs(states[moved]))
        finite = [end.clip(-FAR_CONTROL, FAR_CONTROL) for end in widest]
        narrowed = narrow(excess, finite[0], finite[1], np.vstack([tolerance, tolerance]).reshape(-1, rows))
        least, greatest = (
            np.where(end == far, wide, end) for end, far, wide in zip(narrowed, finite, widest, strict=True)
        )
        return least, greatest

    def _later_corners(self, control: int, moved: Array, controls: Array, lower: Array, upper: Array) -> Array:
        """Return copies `(m, corners, rows)` of the controls, with the later real ones on each mix of their bounds."""
        later = [other for other in self.real_controls if other > control]
        helpers = [other for other in later if self.dependence.on_controls[moved, other].any()][:_MOST_LATER_CONTROLS]
        corners = np.repeat(controls[:, None], 2 ** len(helpers), axis=1)
        for other in later:
            corners[other] = np.clip(0, lower[other], upper[other])
        for corner, sides in enumerate(itertools.product((lower, upper), repeat=len(helpers))):
            for other, side in zip(helpers, sides, strict=True):
                corners[other, corner] = side[other].clip(-FAR_CONTROL, FAR_CONTROL)
        return corners

    def project(self, index: int, states: Array, controls: Array) -> Array:
        """Return the allowed controls that are nearest to these. Raise an `InfeasibleError` where there are none."""
        space = self.stages.limits.controls
        projected, is_allowed = self._clipped(index, states, space.nearest(controls))
        refused = np.flatnonzero(~is_allowed & np.isfinite(controls).all(axis=0) & np.isfinite(states).all(axis=0))
        if len(refused) == 0:
            return projected

        choices = self.discrete_choices
        count = choices.shape[1]
        wanted = controls[:, refused].repeat(count, axis=1)
        trials = np.where(space.is_discrete[:, None], np.tile(choices, len(refused)), wanted)
        trials, is_allowed = self._clipped(index, states[:, refused].repeat(count, axis=1), trials)
        distances = np.abs(trials - wanted)[space.is_discrete].sum(axis=0)
        distances = np.where(is_allowed, distances, np.inf).reshape(len(refused), count)
        has_none = np.isinf(distances.min(axis=1))
        if has_none.any():
            raise self.no_control_error(index, states[:, refused[has_none.argmax()]])
        projected[:, refused] = trials[:, count * np.arange(len(refused)) + distances.argmin(axis=1)]
        return projected

    def nearest_real(self, index: int, states: Array, controls: Array) -> Array:
        """Return what `project` does if all controls are real, but sooner, and with no test that any is allowed."""
        stages = self.stages
        nearest = controls.clip(*stages.control_bounds(index, states))
        if not self._is_narrowed.any():
            return nearest
        reached = stages.step(index, states, nearest, stages.shock(index).median[None, :, None]).next_states[0]
        lower, upper = (ends[index + 1, :, None] for ends in self.viable)
        stays = (reached >= lower) & (reached <= upper)
        rows = np.flatnonzero(~stays[self._is_narrowed].all(axis=0))
        if len(rows):
            nearest[:, rows] = self.narrowed(index, states[:, rows], nearest[:, rows])
        return nearest

    def narrowed(self, index: int, states: Array, controls: Array) -> Array:
        """Clip the real controls to their intervals, in place, and return them."""
        bounds = self.stages.control_bounds(index, states)
        for control in self.real_controls:
            controls[control] = controls[control].clip(*self.interval(index, states, controls, control, bounds))
        return controls

    def check_start(self) -> None:
        """Raise an `InfeasibleError` if the limits cannot be kept from the initial state, or from an example of it."""
        settings = self.stages.model.settings
        starts = settings.initial_state[:, None] if settings.start is None else settings.start.examples
        lower, upper = (ends[0, :, None] for ends in self.viable)
        is_lost = (np.abs(starts - starts.clip(lower, upper)) > self.tolerance[:, None]).any(axis=0)
        if is_lost.any():
            raise self.no_control_error(0, starts[:, is_lost.argmax()])

    def check_move(self, index: int, states: Array, controls: Array, next_states: Array) -> None:
        """Raise an `InfeasibleError` if a step under `nearest_real` shows that some row had no allowed control."""
        lower, upper = (ends[index + 1, :, None] for ends in self.viable)
        misses = np.abs(next_states - next_states.clip(lower, upper)) > self.tolerance[:, None]
        is_suspect = misses[self._is_narrowed].any(axis=0)
        if self.stages.limits.varying_bounds:
            is_suspect |= ~self.within_bounds(controls, *self.stages.control_bounds(index, states))
        if is_suspect.any():
            self.project(index, states[:, is_suspect], controls[:, is_suspect])

    @functools.cached_property
    def couples_controls(self) -> bool:
        """Whether several controls move one narrowed state, so that the allowed controls do not form a box."""
        return bool((self.dependence.on_controls[NEXT_STATES][self._is_narrowed].sum(axis=1) > 1).any())

    @functools.cached_property
    def inputs_of_intervals(self) -> Array:
        """The indices, among the n states and then the m controls, of those on which an `interval` may depend."""
        on_states = self.dependence.on_states[NEXT_STATES][self._is_narrowed].any(axis=0)
        on_controls = np.zeros(self.stages.model.m, dtype=bool)
        for moves_state in self.dependence.on_controls[NEXT_STATES][self._is_narrowed]:
            on_controls[np.flatnonzero(moves_state)[:-1]] = True
        return np.flatnonzero(np.concatenate([on_states | self.stages.limits.bounds_read_state, on_controls]))

    def limits_read_only(self, read: tuple[int, ...], index: int, states: Array, run: int) -> bool:
        """Return whether the allowed intervals are the same within each `run` of rows, in which `read` stand still."""
        on_states = self.dependence.on_states
        if self.real_controls and self._is_narrowed.any():
            inputs = on_states[NEXT_STATES][self._is_narrowed].any(axis=0) | on_states[ENDS]
            if np.delete(inputs, read).any():
                return False
        if not self.stages.limits.bounds_read_state:
            return True
        bounds = [bound for bound in self.stages.control_bounds(index, states) if bound.shape[1] > 1]
        by_run = [bound.reshape(len(bound), -1, run) for bound in bounds]
        return all((bound == bound[..., :1]).all() for bound in by_run)

    def _clipped(self, index: int, states: Array, controls: Array) -> tuple[Array, Array]:
        """Clip the real controls to their intervals, in place. Return them, and whether each row keeps the limits."""
        is_allowed = self.within_bounds(controls, *self.stages.control_bounds(index, states))
        controls = self.narrowed(index, states, controls)

        controlled = np.flatnonzero(self.is_enforced & self.dependence.on_controls[NEXT_STATES].any(axis=1))
        rows = np.flatnonzero(is_allowed)
        if len(controlled) and len(rows):
            is_allowed[rows] = self._stays_viable(index, states[:, rows], controls[:, rows], controlled)
        return controls, is_allowed

    def _stays_viable(self, index: int, states: Array, controls: Array, controlled: Array) -> Array:
        """Return for each row whether the `controlled` states stay in their viable ranges, whatever the shock."""
        stages = self.stages
        chances = stages.probabilities(index, states, controls)
        columns = np.flatnonzero(self.dependence.on_shocks[[*controlled, ENDS]].any(axis=0))
        shocks = shock_rule(stages.shock(index), tuple(columns.tolist()), FIRST_EVEN_LEVEL, exact=True).values
        if chances is not None:
            shocks = stages.shock(index).rows  # type: ignore[assignment]
        result = stages.step(index, states, controls, shocks[..., None])

        reached = result.next_states.swapaxes(0, 1)
        lower, upper = (ends[index + 1, :, None, None] for ends in self.viable)
        nearest = (
            stages.limits.states.nearest(reached)
            if index + 1 < stages.count
            else stages.limits.terminal.nearest(reached)
        )
        leaves = (np.abs(nearest.clip(lower, upper) - reached) > self.tolerance[:, None, None])[controlled].any(axis=0)
        if result.ends is not None:
            leaves &= ~result.ends
        if chances is not None:
            leaves &= chances > 0
        return ~leaves.any(axis=0)

    def misses_terminal_space(self, states: Array) -> Array:
        """Return for each of the final `states` whether an enforced one lies outside its space."""
        if not self.is_enforced.any():
            return np.zeros(states.shape[1], dtype=bool)
        misses = np.abs(self.stages.limits.terminal.nearest(states) - states) > self.tolerance[:, None]
        return np.asarray(misses[self.is_enforced].any(axis=0))

    def admitted(self, index: int, states: Array) -> Array:
        """Return the states that a user asks a policy about, as `confined` does. The error is that of no control."""
        nearest = self.stages.limits.states.nearest(states)
        is_outside = (np.abs(nearest - states) > self.tolerance[:, None]).any(axis=0)
        if is_outside.any():
            where = self.stages.describe(index, states[:, is_outside.argmax()])
            raise InfeasibleError(
                f"No control is allowed at {where}, which is outside state_space. Pass a state in it."
            )
        return nearest

    def confined(self, index: int, states: Array) -> Array:
        """Return the states of one time with their rounding errors taken back, or raise if any is outside its space."""
        limits = self.stages.limits
        is_final = index == self.stages.count
        space = limits.terminal if is_final else limits.states
        nearest = space.nearest(states)
        is_outside = np.abs(nearest - states) > self.tolerance[:, None]
        if not is_outside.any():
            return self._on_viable_range(index, nearest) if self.stages.model.settings.endless else nearest

        axis, row = np.argwhere(is_outside)[0]
        name = self.stages.model.settings.state_names[axis]
        outside_states = np.abs(limits.states.nearest(states[:, row]) - states[:, row])[axis] > self.tolerance[axis]
        setting, space = ("state_space", limits.states) if outside_states else ("terminal_space", space)
        if index == 0:
            cure = "Start inside it, or widen the space."
        elif self.dependence.is_noisy[axis]:
            cure = (
                "It moves with noise, so the model must keep it in: bound the control with a method of (t, y), or "
                "clip the state in the model, as a spill does. Or widen the space, or constrain its chance instead."
            )
            if not self.stages.model.settings.discrete_time:
                cure += ' If noise reaches it only through its drift, scheme="euler" lets the control keep it in.'
        else:
            cure = "No control of the last step could keep it in. Bound the control earlier, or widen the space."
        raise ProblemError(
            f"A path leaves its limits at {self.stages.describe(index, states[:, row])}: {name!r} is outside its "
            f"{setting}, {space.text(axis)}. {cure}"
        )

    def _on_viable_range(self, index: int, states: Array) -> Array:
        """Take back any rounding beyond the viable ranges. On an unstable edge it would grow from stage to stage."""
        viable = states.clip(*(ends[index, :, None] for ends in self.viable))
        return np.where(np.abs(viable - states) <= self.tolerance[:, None], viable, states)

    def no_control_error(self, index: int, state: Array) -> InfeasibleError:
        """Return the error for a state `(n,)` at which no control is allowed."""
        stages = self.stages
        where = f"No control is allowed at {stages.describe(index, state)}"
        lower, upper = (ends[index] for ends in self.viable)
        is_lost = (state < lower - self.tolerance) | (state > upper + self.tolerance)
        if is_lost.any():
            axis = int(is_lost.argmax())
            return InfeasibleError(
                f"{where}: {stages.model.settings.state_names[axis]!r} must lie in [{lower[axis]:.6g}, "
                f"{upper[axis]:.6g}] then, to stay in state_space and to reach terminal_space. Change the start, or "
                f"widen those spaces or the bounds of the controls."
            )

        bounds = stages.control_bounds(index, state[:, None])
        if not self.within_bounds(self.discrete_choices, *bounds).any():
            return InfeasibleError(
                f"{where}: control_lower is {bounds[0][:, 0].tolist()} and control_upper is "
                f"{bounds[1][:, 0].tolist()}. Make them leave room at every state that a path can reach."
            )
        return InfeasibleError(
            f"{where}: each one has an infinite cost, or may lead out of state_space, away from terminal_space or to "
            f"such a state. Widen the spaces or the bounds of the controls, clip or round the state in the model, or "
            f"replace an infinite cost by a penalty."
        )
