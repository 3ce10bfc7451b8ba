"""Choose the grid of the relaxation, and estimate how far that may raise the bound.

The bound holds only if each path's problem is solved globally. Over discrete states and controls it is. Over real ones
a grid and a search can miss the minimum, so on a few pilot paths they are refined until they agree with both a coarser
grid and a far finer one. The last difference is taken off the bound.

The nodes are not copied from the solution, whose grid may be what is wrong with it. They are densest where its paths
go, and are extended to the rest of each state's range wherever that gains anything.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._analysis.bound.ranges import StateRange, extended, growth_of_range
from socpkit._analysis.bound.relaxation import Relaxation, states_to_grid
from socpkit._analysis.bound.result import NoBound
from socpkit._analysis.bound.sampling import PILOT_KEY, batch_size, paths_for_work, paths_under
from socpkit._analysis.bound.tuning import TUNING
from socpkit._bellman.martingale import controlled_totals
from socpkit._bellman.policy import ValuePolicy
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.solvers._dynamic_programming.approximation import Resolution
from socpkit.solvers._dynamic_programming.design import FINEST_LEVEL
from socpkit.solvers._dynamic_programming.partial_grid import MOST_GRIDDED, PartialGridBuilder
from socpkit.solvers._dynamic_programming.tuning import TUNING as SOLVER_TUNING

_SCOUTING_PATHS = 256  # under the solution's policy, which show where the nodes must lie and how large the cost is
_CURE = "To compare two policies, use evaluate(..., baseline=...)."


class ChosenGrid(NamedTuple):
    """A relaxation, and by how much it may exceed the exact one."""

    relaxation: Relaxation
    error: float


class GridRefinement:
    """The search on one sample. `rule` is the solution's policy, and `values` the penalty's value function if any."""

    def __init__(self, sample: SampledProblem, rule: Rule, values: ValuePolicy | None, multiplier: Array) -> None:
        self._values = values
        self._multiplier = multiplier
        scouted = paths_under(sample, rule, _SCOUTING_PATHS, PILOT_KEY)
        self.scouted = scouted
        dependence = sample.feasible.dependence.extended(sample.stages, scouted.states, scouted.controls)
        if dependence is not None:
            sample.feasible = FeasibleSet(sample.stages, dependence)
        self._feasible = sample.feasible
        costs = scouted.totals[:, 0]
        self.cost_scale = float(max(abs(costs.mean()), SOLVER_TUNING.accuracy.spread_share * costs.std()))

        self._builder = _BoundGridBuilder(sample, self._checked_gridded())
        self._builder.follow(scouted, may_shrink=True)
        self._ranges = self._builder.ranges()
        self._directions = [each for each in self._builder.directions if each in ("states", "controls")]
        self._known: dict[tuple[Resolution, int], Array] = {}
        self._points = TUNING.points_range[0]
        self._resolution = self._first_resolution()
        self._raise_points()

        first = self._relaxation(self._resolution)
        self._pilot = scouted.first(paths_for_work(first, self._feasible, TUNING.pilot_work, TUNING.pilot_range))
        stages = self._feasible.stages
        totals = stages.with_indicators(self._pilot.totals.T.copy())
        if values is not None and values.weights.shape[1] == len(totals) and self._directions:
            totals = controlled_totals(stages, values, self._pilot, first.points)
        self._policy_totals = totals[0] + multiplier @ totals[1:]

    def _checked_gridded(self) -> tuple[int, ...]:
        gridded = states_to_grid(self._feasible)
        stages = self._feasible.stages
        names = stages.model.settings.state_names
        real = [names[state] for state in gridded if not stages.limits.states.is_discrete[state]]
        if len(real) > MOST_GRIDDED:
            raise NoBound(
                f"The bound needs a grid over the real states that the control moves, of which it takes at most "
                f"{MOST_GRIDDED}. Here they are {', '.join(real)}. {_CURE}"
            )
        return gridded

    def _first_resolution(self) -> Resolution:
        resolution = Resolution()
        if self._work(resolution) > TUNING.refined_work:
            resolution = resolution.moved(["states"], -1)
        if self._work(resolution) > TUNING.largest_work:
            raise NoBound(
                f"Each path of the bound would take {self._work(resolution):.0e} values of the model, which is too "
                f"many. Use fewer stages, choices or states that the control moves. {_CURE}"
            )
        return resolution

    def _raise_points(self) -> None:
        """Give E's rule more points while they are cheap. Its error does no harm to the bound, but widens the gap."""
        most = min(TUNING.points_range[1], TUNING.points_per_path / self._feasible.stages.count)
        while 2 * self._points <= most:
            if self._relaxation(self._resolution, 2 * self._points).work(self._feasible) > TUNING.cheap_work:
                break
            self._points *= 2

    def _work(self, resolution: Resolution) -> float:
        return self._relaxation(resolution).work(self._feasible)

    def _relaxation(self, resolution: Resolution, points: int | None = None) -> Relaxation:
        builder = self._builder
        cells = max(int(TUNING.widening_cells * 2.0**resolution.states), 1)
        axes = tuple(
            extended(axis, *self._ranges[state].ends(axis, resolution.reach), cells) if state in self._ranges else axis
            for state, axis in zip(builder.gridded, builder.free_axes(resolution), strict=True)
        )
        plan = builder.plan(resolution)
        growth = np.where(builder.has_open_control, growth_of_range(resolution.reach), 1)
        plan = attrs.evolve(plan, control_scales=growth * plan.control_scales)
        return Relaxation(self._values, self._multiplier, builder.gridded, axes, plan, points or self._points)

    def _least(self, resolution: Resolution, paths: int | None = None, points: int | None = None) -> Array:
        """Return the relaxation's least Lagrangian on each pilot path, or on only the first `paths`."""
        paths = min(paths or len(self._policy_totals), len(self._policy_totals))
        key = (resolution, points or self._points)
        if len(self._known.get(key, ())) < paths:
            relaxation = self._relaxation(*key)
            size = batch_size(relaxation, self._feasible)
            runs = [slice(start, min(start + size, paths)) for start in range(0, paths, size)]
            self._known[key] = np.concatenate([relaxation(self._feasible, self._pilot.picked(run)) for run in runs])
        return self._known[key][:paths]

    def _allowed_error(self, least: Array) -> float:
        gap = float(np.mean(self._policy_totals - least)) if np.isfinite(least).all() else 0.0
        return TUNING.grid_factor * max(TUNING.gap_share * gap, TUNING.cost_share * self.cost_scale)

    def run(self) -> ChosenGrid:
        """Widen and refine the grid as far as that matters and can be afforded."""
        if not self._directions:
            return ChosenGrid(self._relaxation(self._resolution), 0.0)
        resolution, range_error = self._widened(self._resolution)
        while True:
            errors = {direction: self._error(resolution, direction) for direction in self._directions}
            error = sum(errors.values())
            if error <= self._allowed_error(self._least(resolution)):
                break
            finer = resolution.moved([max(errors, key=errors.__getitem__)], 1)
            if max(finer) > FINEST_LEVEL or self._work(finer) > TUNING.refined_work:
                break
            resolution = finer
        if math.isinf(error):
            raise NoBound(
                f"No grid that the bound can afford finds a way to keep the limits on every path. Leave more room "
                f"within them, or replace an infinite cost by a penalty. {_CURE}"
            )
        return ChosenGrid(self._relaxation(resolution), error + range_error)

    def _error(self, resolution: Resolution, direction: str) -> float:
        """Return an estimate of the error in one direction.

        The difference from the next coarser level exceeds an error that at least halves with each level. But two levels
        agree exactly if the minimum is at a kink just beside a node that they share. So a far finer one is tried too.
        """
        error = _mean_distance(self._least(resolution), self._least(resolution.moved([direction], -1)))
        if direction == "controls":  # Its levels zoom in to different depths, so they do not agree by chance.
            return error
        return max(error, TUNING.reference_factor * self._distance_from_finest(resolution))

    def _distance_from_finest(self, resolution: Resolution) -> float:
        """Return the difference from the finest grid that a few paths can afford."""
        # Unless E smooths the moves, its points have no bearing on the grid, and are better spent on that.
        has_random_moves = self._relaxation(resolution).has_random_moves(self._feasible)
        points = self._points if has_random_moves else TUNING.points_range[0]
        finest = resolution
        while max(finest) < FINEST_LEVEL:
            finer = finest.moved(["states"], 1)
            if self._relaxation(finer, points).work(self._feasible) > TUNING.reference_work:
                break
            finest = finer
        if finest == resolution:
            return 0.0
        paths = TUNING.pilot_range[0]
        return _mean_distance(self._least(resolution, paths, points), self._least(finest, paths, points))

    def _widened(self, resolution: Resolution) -> tuple[Resolution, float]:
        """Return the resolution at the least reach beyond which little more is gained, and that gain."""
        is_open = any(each.is_open for each in self._ranges.values()) or self._builder.has_open_control.any()
        last_reach = TUNING.most_widenings if is_open else 1
        gain = 0.0
        for reach in range(1, last_reach + 1):
            wider = resolution._replace(reach=reach)
            if self._work(wider) == self._work(resolution) and reach == 1:  # The axes already go that far.
                continue
            least = self._least(resolution)
            gain = float(np.where(self._least(wider) < least, least - self._least(wider), 0.0).mean())
            if gain > self._allowed_error(least):
                resolution = wider
                gain = 0.0
            elif reach > 1:
                return resolution, gain
        if is_open:
            raise NoBound(
                "With foresight the cost keeps falling as a state or a control grows without limit, so there is no "
                "useful bound. Give the states that the control moves a state_space, or bound the controls."
            )
        return resolution, gain


def _mean_distance(first: Array, second: Array) -> float:
    """Return the mean size of the differences, since those of opposite signs could cancel by chance."""
    distances = np.abs(first - second)
    return float(distances.mean()) if np.isfinite(distances).all() else math.inf


class _BoundGridBuilder(PartialGridBuilder):
    def require_affordable(self, resolution: Resolution) -> None:
        """Accept any size. `GridRefinement` has limits of its own."""

    @property
    def has_open_control(self) -> Array:
        """For each control, whether its interval is ever infinite, so that its search has a range of our choosing."""
        return np.isinf(self._widths)

    def ranges(self) -> dict[int, StateRange]:
        """Return how far each real gridded state can go. It gets no nearer to a pole than its nodes are."""
        ranges = {}
        for state, placement in self._placements.items():
            lower, upper = self._limits(state)
            explored = self._explored(state)
            limits = (placement.lower if state in self._poles else lower, upper)
            ranges[state] = StateRange(limits, (float(explored.min()), float(explored.max())))
        return ranges
