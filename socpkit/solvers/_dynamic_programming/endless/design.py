"""The discretisation of a problem with no end.

It differs from that of a finite horizon in three ways. A sweep is several passes over one period. Geometric states get
logarithmic axes. And no horizon limits how far a state may go, so the *reach* of the grid is refined like its spacing.
"""

import math

import attrs
import numpy as np

from socpkit._bellman.table import Axis
from socpkit._bellman.trend import Trend
from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.regressors import ConditionalExpectation
from socpkit.solvers._dynamic_programming import placement
from socpkit.solvers._dynamic_programming.approximation import Resolution
from socpkit.solvers._dynamic_programming.design import ApproximationBuilder
from socpkit.solvers._dynamic_programming.diagnosis import has_pole
from socpkit.solvers._dynamic_programming.endless.placement import TUNING as GEOMETRIC_TUNING
from socpkit.solvers._dynamic_programming.endless.placement import (
    GeometricPlacement,
    GeometricState,
    cells_added,
    is_geometric,
    power_of_cost,
    widened,
)
from socpkit.solvers._dynamic_programming.endless.policy_iteration import IterationPlan
from socpkit.solvers._dynamic_programming.endless.sweep import EndlessSweeper, WarmStart
from socpkit.solvers._dynamic_programming.grid import GridApproximation
from socpkit.solvers._dynamic_programming.placement import NodePlacement
from socpkit.solvers._dynamic_programming.tuning import TUNING


class EndlessBuilder(ApproximationBuilder):
    """The nodes and the rules for an endless problem, whose estimator must be the grid."""

    _wide_interval = TUNING.endless.wide_interval

    def __init__(self, sample: SampledProblem, estimator: ConditionalExpectation) -> None:
        self._geometric: dict[int, GeometricState] = {}
        self._warm_start = WarmStart()
        super().__init__(sample, estimator)

    def require_affordable(self, resolution: Resolution) -> None:
        if self._grid is None:
            raise OptionError("With horizon = math.inf, the values are held on a grid. Leave regressor out.")
        super().require_affordable(resolution)

    def continue_from(self, earlier: "EndlessBuilder") -> None:
        """Take over what a run of the same problem on longer time steps has learnt."""
        self._placements = dict(earlier._placements)
        self._geometric = dict(earlier._geometric)
        self._poles = dict(earlier._poles)
        self._control_scales = earlier._control_scales
        self._grid = earlier._grid
        self._warm_start = earlier._warm_start

    def _cure_for_size(self) -> str:
        return "Use fewer states or choices, or a shorter period, or set a finite horizon."

    # Placing the nodes

    def _first_cells(self, state: int) -> int:
        """Return more cells than usual for a lone real state in a short period, since its sweeps cost so little."""
        cells = super()._first_cells(state)
        if len(self._real_states) == 1 and self._stages.distinct <= TUNING.endless.short_period:
            cells = max(cells, TUNING.endless.lone_state_cells)
        return min(cells, TUNING.endless.most_first_cells)

    def _explored(self, state: int) -> Array:
        """Return the explored values of the stages before random controls make the state explode."""
        explored = self._exploration.states[:, state]
        sizes = np.maximum.accumulate(np.abs(explored).max(axis=1))
        first_size = sizes[sizes > 0][:2].max(initial=0)
        values = explored[sizes <= TUNING.endless.explosion * first_size].ravel()
        return np.concatenate([values, self._unexplored_side(state)])

    def _first_placement(self, state: int) -> NodePlacement:
        if state in self._exogenous:
            geometric = self._as_exogenous_geometric(state)
        else:
            geometric = self._as_endogenous_geometric(state, origin_is_absorbing=False)
        if geometric is None:
            return super()._first_placement(state)
        self._geometric[state] = geometric
        visited = self._exploration.of_state(state) if state in self._exogenous else self._starts(state)
        return self._followed(state, visited)

    def _origin_and_distance(self, state: int) -> tuple[float, float] | None:
        """Return the state's lower limit or else zero, and how far above it the start is. None if it goes below."""
        lower, _ = self._limits(state)
        origin = lower if math.isfinite(lower) else 0.0
        distance = float(np.median(self._starts(state)) - origin)
        return (origin, distance) if distance > 0 and self._exploration.of_state(state).min() >= origin else None

    def _as_exogenous_geometric(self, state: int) -> GeometricState | None:
        """Return an exogenous state as a geometric one, if it is so and spans a wide ratio."""
        _, upper = self._limits(state)
        found = self._origin_and_distance(state)
        if found is None or math.isfinite(upper):
            return None
        origin, distance = found
        distances = self._exploration.of_state(state) - origin
        is_wide = distances.max() > TUNING.placement.least_ratio * distances.min() > 0
        if not (is_wide and is_geometric(self._feasible, state, origin, distance)):
            return None
        # Its transition matrix is built for smooth functions of the logarithm, so it takes no power.
        return GeometricState(origin, upper, distance, GEOMETRIC_TUNING.exogenous_span)

    def _as_endogenous_geometric(self, state: int, origin_is_absorbing: bool) -> GeometricState | None:
        """Return an endogenous state as a geometric one, or None if it needs no logarithmic axis."""
        _, upper = self._limits(state)
        found = self._origin_and_distance(state)
        if found is None:
            return None
        origin, distance = found
        is_pole = has_pole(self._feasible, state, origin, distance)
        may_span_decades = origin_is_absorbing or math.isinf(upper)
        if not (is_pole or (may_span_decades and is_geometric(self._feasible, state, origin, distance))):
            return None
        is_forbidden = is_pole or origin_is_absorbing
        return GeometricState(
            origin,
            upper,
            distance,
            GEOMETRIC_TUNING.endogenous_span,
            origin_is_forbidden=is_forbidden,
            origin_is_reached=bool((self._exploration.of_state(state) == origin).any()),
            power=power_of_cost(self._feasible, state, origin, distance, is_forbidden),
        )

    def forbid_origin(self, absorbing: Array) -> bool:
        """Forbid the origin of each real state that lies at its origin in `absorbing` `(n,)`. Return whether any did.

        A stock that has died out has a long-run mean of its own, but no policy needs to go there.
        """
        has_changed = False
        for state in self._endogenous:
            if absorbing[state] > self._placements[state].lower or self._origin_is_forbidden(state):
                continue
            geometric = self._as_endogenous_geometric(state, origin_is_absorbing=True)
            if geometric is not None:
                self._geometric[state] = geometric
                self._placements[state] = self._followed(state, self._starts(state))
                has_changed = True
        return has_changed

    def interpolate_linearly(self) -> bool:
        """Give up the parabolas, and start afresh. Return whether there were any."""
        assert self._grid is not None
        if not self._real_states or self._grid.interpolation == "linear":
            return False
        self._grid = attrs.evolve(self._grid, interpolation="linear")
        self._warm_start = WarmStart()
        return True

    def _origin_is_forbidden(self, state: int) -> bool:
        return state in self._geometric and self._geometric[state].origin_is_forbidden

    def _followed(self, state: int, visited: Array) -> NodePlacement:
        cells = self._first_cells(state)
        if state in self._geometric:
            return GeometricPlacement.of(self._geometric[state], visited, cells)
        lower, upper = self._limits(state)
        if state in self._exogenous:
            middle = np.median(visited)
            stretched = (middle + TUNING.exploration.inflation * (visited - middle)).clip(lower, upper)
            sample = np.concatenate([self._exploration.of_state(state), stretched])
            return placement.exogenous_placement(sample, (lower, upper), cells)
        if state in self._poles:
            return super()._followed(state, visited)
        if math.isfinite(lower) and math.isinf(upper) and visited.max() > lower:
            return GeometricPlacement.on_half_line(lower, visited, cells)
        return placement.evenly_followed(visited, self._explored(state), (lower, upper), cells)

    @property
    def _followed_states(self) -> list[int]:
        return self._real_states  # No exploration is long enough to show how far an exogenous state goes.

    def _to_cover(self, state: int, visited: Array) -> Array:
        """Add a value far beyond any outer cell that the policy reaches, if flat values may have stopped it there."""
        if not (self._is_open(state) and self._is_flat_beyond(state)):
            return visited
        current = self._placements[state]
        nodes = current.nodes(current.cells)
        distance = TUNING.endless.flat_widening * (current.upper - current.lower)
        beyond = np.array([current.lower - distance, current.upper + distance]).clip(*self._limits(state))
        is_at_edge = np.array([visited.min() < nodes[1], visited.max() > nodes[-2]])
        return np.concatenate([visited, beyond[is_at_edge]])

    def _fits(self, state: int, visited: Array, may_shrink: bool) -> bool:
        if state in self._geometric:
            geometric = self._geometric[state]
            visited = geometric.origin + geometric.followed_distances(visited)
        current = self._placements[state]
        if not isinstance(current, GeometricPlacement):
            return super()._fits(state, visited, may_shrink and state not in self._exogenous)
        is_covered = super()._fits(state, visited, may_shrink=False)
        return is_covered and (state in self._geometric or not may_shrink or current.suits(visited))

    @property
    def is_provisional(self) -> bool:
        """Whether a coarse sweep should come first. The first nodes of a geometric state are wide enough to start."""
        return any(state not in self._geometric for state in self._unbounded_states) or self._has_unknown_scale

    # Resolutions

    def _domain(self, state: int) -> tuple[float, float]:
        """Return the ends beyond which a state needs no nodes."""
        lower, upper = self._limits(state)
        if state in self._geometric:
            return self._geometric[state].origin, upper
        return self._poles.get(state, lower), upper

    def _is_open(self, state: int) -> bool:
        current = self._placements[state]
        return current.values is None and (current.lower, current.upper) != self._domain(state)

    @property
    def directions(self) -> list[str]:
        has_open_end = any(map(self._is_open, self._real_states))
        return super().directions + (["reach"] if has_open_end else [])

    def can_refine(self, resolution: Resolution, direction: str) -> bool:
        if direction == "reach":
            return resolution.reach < TUNING.endless.widest_reach
        return super().can_refine(resolution, direction)

    def first_resolution(self) -> Resolution:
        """Return the usual one, with a search that a long simulation can afford at every step."""
        resolution = super().first_resolution()
        finest = TUNING.endless.finest_first_search if len(self._feasible.real_controls) == 1 else 0
        return resolution._replace(controls=min(resolution.controls, finest))

    def compared_resolution(self, resolution: Resolution, directions: list[str]) -> Resolution:
        """Return the coarser one, but with a finer search. A coarser search would call for a needlessly slow policy."""
        coarser = super().compared_resolution(resolution, directions)
        return coarser._replace(controls=resolution.controls + 1) if "controls" in directions else coarser

    def _counts(self, resolution: Resolution) -> list[int]:
        counts = super()._counts(resolution)
        for state in filter(self._is_open, self._real_states):
            counts[state] = counts[state] + 2 * cells_added(counts[state] - 1, resolution.reach)
        return counts

    def work(self, resolution: Resolution) -> float:
        return TUNING.endless.passes * super().work(resolution)

    def _axis(self, state: int, resolution: Resolution) -> Axis:
        axis = super()._axis(state, resolution)
        current = self._placements[state]
        if isinstance(current, GeometricPlacement):
            axis = attrs.evolve(axis, origin=current.origin, log_scale=current.log_scale)
        if state in self._geometric:
            axis = attrs.evolve(axis, power=self._geometric[state].power)
        if self._origin_is_forbidden(state):
            axis = attrs.evolve(axis, lower=float(np.nextafter(axis.origin + axis.log_scale, np.inf)))
        if not self._is_open(state):
            return axis
        if self._is_flat_beyond(state):
            axis = attrs.evolve(axis, is_flat_beyond=True)
        return attrs.evolve(axis, nodes=widened(axis, self._domain(state), resolution.reach))

    def _is_flat_beyond(self, state: int) -> bool:
        """Return whether a state's values must not be extrapolated.

        Under a poor policy they may fall towards the edge, and an ever larger order would then seem to gain.
        """
        return state not in self._geometric and self._has_one_sided_control(state)

    def sweeper(self, resolution: Resolution) -> EndlessSweeper:
        grid = self._approximation(resolution)
        assert isinstance(grid, GridApproximation)
        trend = self._trend(tuple(grid.free_axes))
        plan = self.plan(resolution)
        return EndlessSweeper(self._sample, grid, plan, trend, self._warm_start, self._iteration_plan(resolution))

    def _trend(self, axes: tuple[Axis, ...]) -> Trend | None:
        """Return the trend for the endogenous states that may leave the grid. One on a half-line needs none."""
        has_trend = [state for state in self._endogenous if state in self._geometric or not axes[state].log_scale]
        open_states = tuple(state for state in has_trend if self._is_open(state) and not axes[state].is_flat_beyond)
        return Trend(axes, open_states) if open_states else None

    def _iteration_plan(self, resolution: Resolution) -> IterationPlan:
        tuning = TUNING.endless
        tolerance = tuning.grid_tolerance if self.directions else tuning.exact_tolerance
        affordable = TUNING.effort.largest_sweep * tuning.passes / self.work(resolution)
        # Without real states a pass is exact, so more of them can only help.
        choices = self.plan(resolution).evaluations_of_q(self._feasible)
        extra_passes = 0 if self._real_states else int(tuning.choices_per_solve / choices)
        return IterationPlan(tolerance, int(np.clip(affordable, *tuning.most_steps)), extra_passes)
