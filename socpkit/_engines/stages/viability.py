"""The range of each limited state from which its later limits can still be kept.

A store that must end full cannot be nearly empty one stage before the end. Going backward from `terminal_space`, the
*viable* range of a state at stage t holds the values from which some control leads into its viable range at t + 1.
It is found for each state that moves without noise, one at a time. In an endless problem, the ranges are the largest
that repeat from one period to the next.

Where the move also reads other states, a value counts as viable if it is so for any of theirs. So the ranges never
exclude a state that could be saved, but may include some that cannot. Dynamic programming gives those an infinite
value.
"""

import functools
import itertools
import math

import numpy as np

from socpkit._core.errors import InfeasibleError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.stages.base import Stages
from socpkit._engines.stages.dependence import Dependence
from socpkit._engines.stages.intervals import narrow

FAR_STATE = 1e12  # times its size stands for an infinite end of a state
FAR_CONTROL = 1e18  # stands for an infinite bound of a control, and can bring such a state back

_MOST_NARROWINGS = 2000  # of an endless problem's ranges. What they keep in excess then gets an infinite value
_TRIED_VALUES = 5  # of each other state and each control, from one end of its range to the other
_MOST_COMBINATIONS = 1024  # of those values. Beyond that, they are drawn at random
_UNBOUNDED_OFFSETS = np.array([-1e3, -1, 0, 1, 1e3])  # from its start, in its sizes, at which such a state is tried


def viable_ranges(
    stages: Stages, dependence: Dependence, states: Array, sizes: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Return the least and the greatest viable value `(count + 1, n)` of each state at each time.

    Only the `states` with these indices are narrowed. `sizes` and `tolerance` `(n,)` are in the states' units.
    """
    limits = stages.limits
    lower = np.tile(limits.states.lower, (stages.count + 1, 1))
    upper = np.tile(limits.states.upper, (stages.count + 1, 1))
    lower[-1] = limits.terminal.lower
    upper[-1] = limits.terminal.upper

    for state in states.tolist():
        reach = _StepReach(stages, dependence, state, sizes)
        ranges = np.column_stack([lower[:, state], upper[:, state]])
        if stages.model.settings.endless:
            _narrow_for_ever(stages, reach, ranges, tolerance[state])
        else:
            _narrow_backward(stages, reach, ranges, tolerance[state])
        lower[:, state], upper[:, state] = ranges.T
    return lower, upper


def _narrow_backward(stages: Stages, reach: "_StepReach", ranges: Array, tolerance: float) -> None:
    """Fill in one state's `ranges` `(times, 2)`, from the last of them back to the first."""
    is_stationary = not (stages.moves_vary or stages.limits.varying_bounds)
    for index in reversed(range(len(ranges) - 1)):
        target = (ranges[index + 1, 0], ranges[index + 1, 1])
        ends = reach.viable_range(index, target, tolerance)
        if ends is None:
            raise _unreachable(stages, index, reach.state, target)
        ranges[index] = ends
        if is_stationary and ends == target:  # The earlier stages would all repeat this one.
            ranges[:index] = ends
            break


def _narrow_for_ever(stages: Stages, reach: "_StepReach", ranges: Array, tolerance: float) -> None:
    """Do the same for an endless problem, period after period, until the first range is also the last."""
    period = ranges[: stages.distinct + 1]
    for _ in range(math.ceil(_MOST_NARROWINGS / stages.distinct) + 1):
        _narrow_backward(stages, reach, period, tolerance)
        has_settled = np.allclose(period[0], period[-1], rtol=0, atol=tolerance)
        period[-1] = period[0]
        if has_settled:
            break
    ranges[len(period) :] = period[0]


class _StepReach:
    """How far one state can move in a stage, over all the controls and all the values of the other states."""

    def __init__(self, stages: Stages, dependence: Dependence, state: int, sizes: Array) -> None:
        self._stages = stages
        self.state = state
        self._far = FAR_STATE * sizes[state]
        space = stages.limits.states
        start = stages.model.settings.initial_state

        choices = []
        for other in range(stages.model.n):
            matters = other != state and (dependence.on_states[state, other] or stages.limits.bounds_read_state)
            members = space.members[other]
            if not matters:
                choices.append(start[other : other + 1])
            elif members is not None:
                choices.append(members)
            elif np.isfinite(space.upper[other] - space.lower[other]):
                choices.append(np.linspace(space.lower[other], space.upper[other], _TRIED_VALUES))
            else:
                scattered = start[other] + sizes[other] * _UNBOUNDED_OFFSETS
                choices.append(scattered.clip(space.lower[other], space.upper[other]))
        for moves_it in dependence.on_controls[state]:  # A control is given as a share of the way between its bounds.
            choices.append(np.linspace(0, 1, _TRIED_VALUES if moves_it else 1))
        self._others, self._shares = np.split(_combinations(choices), [stages.model.n])

    def viable_range(self, index: int, target: tuple[float, float], tolerance: float) -> tuple[float, float] | None:
        """Return the ends of the values from which the state can move into `target`, or None if there are none."""
        space = self._stages.limits.states
        members = space.members[self.state]
        excess = functools.partial(self._excess, index, target)
        if members is not None:
            viable = members[~(excess(members, members) > tolerance).any(axis=0)]
            return (viable[0], viable[-1]) if len(viable) else None

        widest = np.array([space.lower[self.state], space.upper[self.state]])
        finite = widest.clip(-self._far, self._far)
        ends = np.concatenate(narrow(excess, finite[:1], finite[1:], np.full((2, 1), tolerance)))
        if (ends != finite).any() and (excess(ends, ends) > 2 * tolerance).any(axis=0).all():
            return None
        lower, upper = np.where(ends == finite, widest, ends)
        return lower, upper

    def _excess(self, index: int, target: tuple[float, float], values: Array, _rows: Array) -> Array:
        """Return by how much `(2, count)` the best moves from these values fall below the target, and above it."""
        stages = self._stages
        states = np.tile(self._others, len(values))
        states[self.state] = values.repeat(self._others.shape[1])
        shares = np.tile(self._shares, len(values))
        lower, upper = (bound.clip(-FAR_CONTROL, FAR_CONTROL) for bound in stages.control_bounds(index, states))
        controls = stages.limits.controls.nearest((1 - shares) * lower + shares * upper)

        result = stages.step(index, states, controls, stages.shock(index).median[None, :, None])
        moved = result.next_states[0, self.state].reshape(len(values), -1)
        excess = np.stack([target[0] - np.fmax.reduce(moved, axis=1), np.fmin.reduce(moved, axis=1) - target[1]])
        if result.ends is not None:  # A path that may end need not reach anything.
            excess[:] = -np.inf
        return excess


def _combinations(choices: list[Array]) -> Array:
    """Return combinations `(len(choices), count)` of one value from each array: all of them, if they are few."""
    if math.prod(map(len, choices)) <= _MOST_COMBINATIONS:
        return np.array(list(itertools.product(*choices))).T
    rng = generator(0, Stream.PROBE)
    return np.array([rng.choice(values, _MOST_COMBINATIONS) for values in choices])


def _unreachable(stages: Stages, index: int, state: int, target: tuple[float, float]) -> InfeasibleError:
    name = stages.model.settings.state_names[state]
    return InfeasibleError(
        f"The limits cannot be kept: at t = {stages.clock.times[index]:.6g}, no control takes {name!r} from any value "
        f"in its state_space into [{target[0]:.6g}, {target[1]:.6g}], where it must be next. Widen terminal_space, "
        f"state_space or the bounds of the controls."
    )
