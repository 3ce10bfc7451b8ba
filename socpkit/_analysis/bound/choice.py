"""Choose the grid of the relaxation, and estimate how far that may raise the bound.

The bound holds only if each path's problem is solved globally. Over discrete states and controls it is. Over real ones
a grid and a search can miss the minimum, so on a few pilot paths they are refined until a coarser one agrees, and the
last difference is taken off the bound. The range of a state with no limits is widened in the same way.

The nodes are placed from the problem, and not copied from the solution, whose grid may be what is wrong with it.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._analysis.bound.relaxation import Relaxation, controlled_states
from socpkit._analysis.bound.result import NoBound
from socpkit._analysis.bound.sampling import PILOT_KEY, batch_size, paths_for_work, paths_under
from socpkit._analysis.bound.tuning import TUNING
from socpkit._bellman.martingale import controlled_totals
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.table import Axis
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.approximation import Resolution
from socpkit.solvers._dynamic_programming.partial_grid import PartialGridBuilder

_SCOUTING_PATHS = 256  # under the solution's policy, which show where the nodes must lie and how large the cost is
_FINEST_LEVEL = 7
_CURE = "To compare two policies, use evaluate(..., baseline=...)."


class ChosenGrid(NamedTuple):
    """A relaxation, and by how much it may exceed the exact one."""

    relaxation: Relaxation
    error: float


class GridChoice:
    """The choice for one sample. `rule` is the solution's policy, and `values` the penalty's value function if any."""

    def __init__(self, sample: SampledProblem, rule: Rule, values: ValuePolicy | None, multiplier: Array) -> None:
        self._values = values
        self._multiplier = multiplier
        scouted = paths_under(sample, rule, _SCOUTING_PATHS, PILOT_KEY)
        dependence = sample.feasible.dependence.extended(sample.stages, scouted.states, scouted.controls)
        if dependence is not None:
            sample.feasible = FeasibleSet(sample.stages, dependence)
        self._feasible = sample.feasible
        costs = scouted.totals[:, 0]
        self.cost_scale = float(max(abs(costs.mean()), costs.std() / 10))

        self._builder = _BoundGridBuilder(sample, self._checked_gridded())
        self._builder.follow(scouted, may_shrink=True)
        self._directions = [each for each in self._builder.directions if each in ("states", "controls")]
        self._widenings = 0
        self._known: dict[tuple[Resolution, int], Array] = {}
        self._points = TUNING.points_range[0]
        self._resolution = self._first_resolution()
        self._raise_points()

        first = self._relaxation(self._resolution)
        self._pilot = scouted.first(paths_for_work(first, self._feasible, TUNING.pilot_work, TUNING.pilot_range))
        stages = self._feasible.stages
        totals = stages.with_indicators(self._pilot.totals.T.copy())
        if values is not None and self._directions:
            totals = controlled_totals(stages, values, self._pilot, first.points)
        self._policy_totals = totals[0] + multiplier @ totals[1:]

    def _checked_gridded(self) -> tuple[int, ...]:
        gridded = controlled_states(self._feasible)
        stages = self._feasible.stages
        names = stages.model.settings.state_names
        real = [names[state] for state in gridded if not stages.limits.states.is_discrete[state]]
        if len(real) > TUNING.most_gridded:
            raise NoBound(
                f"The bound needs a grid over the real states that the control moves, of which it takes at most "
                f"{TUNING.most_gridded}. Here they are {', '.join(real)}. {_CURE}"
            )
        return gridded

    def _first_resolution(self) -> Resolution:
        resolution = Resolution()
        if self._work(resolution) > TUNING.refined_path:
            resolution = resolution.moved(["states"], -1)
        if self._work(resolution) > TUNING.largest_path:
            raise NoBound(
                f"Each path of the bound would take {self._work(resolution):.0e} values of the model, which is too "
                f"many. Use fewer stages, choices or states that the control moves. {_CURE}"
            )
        return resolution

    def _raise_points(self) -> None:
        """Give E's rule more points while they are cheap. Its error does no harm to the bound, but widens the gap."""
        most = min(TUNING.points_range[1], TUNING.points_per_path / self._feasible.stages.count)
        while 2 * self._points <= most:
            if (
                attrs.evolve(self._relaxation(self._resolution), points=2 * self._points).work(self._feasible)
                > TUNING.cheap_path
            ):
                break
            self._points *= 2

    def _work(self, resolution: Resolution) -> float:
        return self._relaxation(resolution).work(self._feasible)

    def _relaxation(self, resolution: Resolution) -> Relaxation:
        builder = self._builder
        space = self._feasible.stages.limits.states
        axes = builder.free_axes(resolution)
        for _ in range(self._widenings):
            pairs = zip(builder.gridded, axes, strict=True)
            axes = tuple(_widened(axis, space.lower[state], space.upper[state]) for state, axis in pairs)
        plan = builder.plan(resolution)
        return Relaxation(self._values, self._multiplier, builder.gridded, axes, plan, self._points)

    def _least(self, resolution: Resolution) -> Array:
        """Return the relaxation's least Lagrangian on each pilot path."""
        key = (resolution, self._widenings)
        if key not in self._known:
            relaxation = self._relaxation(resolution)
            size = batch_size(relaxation, self._feasible)
            runs = [slice(start, start + size) for start in range(0, len(self._policy_totals), size)]
            self._known[key] = np.concatenate([relaxation(self._feasible, self._pilot.picked(run)) for run in runs])
        return self._known[key]

    def _allowed_error(self, least: Array) -> float:
        gap = float(np.mean(self._policy_totals - least)) if np.isfinite(least).all() else 0.0
        return TUNING.grid_share * max(TUNING.gap_share * gap, TUNING.cost_share * self.cost_scale)

    def run(self) -> ChosenGrid:
        """Widen and refine the grid as far as that matters and can be afforded."""
        if not self._directions:
            return ChosenGrid(self._relaxation(self._resolution), 0.0)
        range_error = self._widen()
        resolution = self._resolution
        while True:
            errors = {direction: self._error(resolution, direction) for direction in self._directions}
            error = sum(errors.values())
            if error <= self._allowed_error(self._least(resolution)):
                break
            finer = resolution.moved([max(errors, key=errors.__getitem__)], 1)
            if max(finer) > _FINEST_LEVEL or self._work(finer) > TUNING.refined_path:
                break
            resolution = finer
        if math.isinf(error):
            raise NoBound(
                f"No grid that the bound can afford finds a way to keep the limits on every path. Leave more room "
                f"within them, or replace an infinite cost by a penalty. {_CURE}"
            )
        return ChosenGrid(self._relaxation(resolution), error + range_error)

    def _error(self, resolution: Resolution, direction: str) -> float:
        """Return the difference from the next coarser level, which exceeds an error that at least halves with each.

        Differences of either sign count, or they could cancel by chance.
        """
        differences = np.abs(self._least(resolution) - self._least(resolution.moved([direction], -1)))
        return float(differences.mean()) if np.isfinite(differences).all() else math.inf

    def _widen(self) -> float:
        """Widen the open axes until that gains little, and return the last gain."""
        space = self._feasible.stages.limits.states
        if not any(math.isinf(space.upper[state] - space.lower[state]) for state in self._builder.gridded):
            return 0.0
        coarser = self._resolution.moved(["states"], -1)
        least = self._least(coarser)
        while self._widenings < TUNING.most_widenings:
            self._widenings += 1
            wider = self._least(coarser)
            gain = float(np.where(wider < least, least - wider, 0.0).mean())
            if gain <= self._allowed_error(least):
                self._widenings -= 1
                return gain
            least = wider
        raise NoBound(
            "With foresight the cost keeps falling as a state grows without limit, so there is no useful bound. Give "
            "the states that the control moves a state_space, or bound the controls."
        )


class _BoundGridBuilder(PartialGridBuilder):
    def require_affordable(self, resolution: Resolution) -> None:
        """Accept any size. `GridChoice` has limits of its own."""


def _widened(axis: Axis, lower: float, upper: float) -> Axis:
    """Return the axis with its own width added on each side that has no limit, in ever wider cells."""
    if axis.is_discrete:
        return axis
    nodes = axis.nodes
    distances = np.ptp(nodes) * np.linspace(0, 1, TUNING.widening_nodes + 1)[1:] ** 1.5
    below = nodes[0] - distances[::-1] if math.isinf(lower) else []
    above = nodes[-1] + distances if math.isinf(upper) else []
    return attrs.evolve(axis, nodes=np.concatenate([below, nodes, above]))
