"""The discretisation of one problem: where its nodes lie, and what a sweep at any resolution consists of and costs.

An `ApproximationBuilder` starts from the exploration. It then follows the policy's own paths: the nodes of an
endogenous state move to where those go, and the search for an unbounded control takes the size that they show.
"""

import math

import attrs
import numpy as np

from socpkit._bellman.lookahead import Candidates, LookaheadPlan, TieBreak
from socpkit._bellman.search import EVEN_SCALE, UNKNOWN_SCALE
from socpkit._bellman.search import TUNING as SEARCH_TUNING
from socpkit._bellman.table import Axis
from socpkit._core.errors import NumericalError, OptionError
from socpkit._core.memory import require_memory
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.dependence import NEXT_STATES
from socpkit._engines.stages.quadrature import FIRST_EVEN_LEVEL, is_exact, normal_rule
from socpkit.regressors import ConditionalExpectation, Grid
from socpkit.solvers._dynamic_programming import placement
from socpkit.solvers._dynamic_programming.approximation import Approximation, Resolution, free_axis, has_walls
from socpkit.solvers._dynamic_programming.diagnosis import has_pole
from socpkit.solvers._dynamic_programming.exploration import ExploredStates, uncontrolled_step
from socpkit.solvers._dynamic_programming.grid import GridApproximation
from socpkit.solvers._dynamic_programming.kinks import kinks_of, thresholds_of
from socpkit.solvers._dynamic_programming.markov import BlockExpectation
from socpkit.solvers._dynamic_programming.placement import NodePlacement
from socpkit.solvers._dynamic_programming.reachable import moves_in_jumps, reachable_values
from socpkit.solvers._dynamic_programming.regression import RegressionApproximation
from socpkit.solvers._dynamic_programming.structure import StateRoles
from socpkit.solvers._dynamic_programming.sweep import BaseSweeper, Sweeper
from socpkit.solvers._dynamic_programming.tuning import TUNING

_FIRST_CLOUD = 1024  # states on which an estimator other than the grid is first fitted
_FINEST_FIT_LEVEL = 1  # More than that seldom helps such an estimator, whose own form then limits it.
_FIT_SLOWNESS = 10  # times as long as a value of the model and the grid, that one of another estimator takes
_QUICK_AXES = 3  # The limits on work allow for interpolation along up to this many real axes.
FINEST_LEVEL = 7  # What has not settled on 128 times the nodes has a jump, on which more gain next to nothing.
_MOST_JUMPY_CELLS = 2**14  # of the first grid for a state that reaches too many values to list
_JUMPY_MARGIN = 16  # times fewer cells than could be afforded, which leaves room for the searches and to refine
_COARSEST_LEVEL = -1  # at which a solve may start, so that there is still a coarser one to compare with
_FINEST_FIRST_SEARCH = 3  # the level at which one control is scanned in 64 cells
_SCALE_DRIFT = 8  # by which a control's size may differ from the scale of its search
_NO_NODES = np.zeros(0)


def _interpolation_slowness(axes: int) -> float:
    """Return how many times slower interpolation is along that many real axes than the limits on work allow for."""

    def numbers_read(count: int) -> float:
        return 2.0**count * (1 + count)  # At each corner of the cell: the value, and a curvature for each axis.

    return max(numbers_read(axes) / numbers_read(_QUICK_AXES), 1.0)


class ApproximationBuilder:
    """The nodes and the rules for one `sample`, under one `estimator`."""

    _wide_interval = TUNING.placement.wide_interval

    def __init__(self, sample: SampledProblem, estimator: ConditionalExpectation) -> None:
        self._sample = sample
        self._feasible = sample.feasible
        self._stages = sample.feasible.stages
        self._estimator = estimator
        self._real_states = self._states_to_place()
        self._grid = estimator if type(estimator) is Grid else None
        if not self._real_states:  # There is nothing for an estimator to fit.
            self._grid = Grid()
        roles = self._roles()
        self._exogenous = roles.exogenous
        self.structure = roles if self._grid is not None else StateRoles.of(self._feasible, endogenous=True)
        self._endogenous = [state for state in self._real_states if state not in self._exogenous]

        self._poles: dict[int, float] = {}  # for a state at whose lower end the cost is infinite, that end
        self._cells_by_state: dict[int, int] = {}  # where the first grid is finer than usual

        # The size is tested before anything is simulated, on placements that have only their number of cells.
        self._control_scales = np.full(self._stages.model.m, EVEN_SCALE)
        self.tie_breaks: tuple[TieBreak, ...] = ()
        self._placements = {state: NodePlacement(0, 1, self._first_cells(state)) for state in self._real_states}
        self.require_affordable(self.first_resolution())

        self._exploration = ExploredStates.of(self._feasible, roles)
        first_scales = self._first_control_scales()  # This also finds the widths, which the placements need.
        for state in self._real_states:
            self._placements[state] = self._first_placement(state)
        self._control_scales = first_scales

    # Placing the nodes

    def _roles(self) -> StateRoles:
        return StateRoles.of(self._feasible)

    def _states_to_place(self) -> list[int]:
        return [int(state) for state in np.flatnonzero(~self._stages.limits.states.is_discrete)]

    def _first_cells(self, state: int) -> int:
        tuning = TUNING.placement
        if state in self._cells_by_state:
            return self._cells_by_state[state]
        if state in self._endogenous:
            return tuning.endogenous_cells[min(len(self._endogenous), len(tuning.endogenous_cells)) - 1]
        return tuning.exogenous_cells[min(len(self._real_states), len(tuning.exogenous_cells)) - 1]

    def _limits(self, state: int) -> tuple[float, float]:
        space = self._stages.limits.states
        return float(space.lower[state]), float(space.upper[state])

    def _explored(self, state: int) -> Array:
        """Return the explored values of an endogenous state, with the ends of the terminal space that it must reach."""
        terminal = self._stages.limits.terminal
        ends = [end for end in (terminal.lower[state], terminal.upper[state]) if math.isfinite(end)]
        if not has_walls(self._feasible, state) or ends == [end for end in self._limits(state) if math.isfinite(end)]:
            ends = []
        return np.concatenate([self._exploration.of_state(state), ends, self._unexplored_side(state)])

    def _starts(self, state: int) -> Array:
        return self._exploration.states[0, state]

    def _has_one_sided_control(self, state: int) -> bool:
        """Return whether an unlimited state is moved by a control with only one bound, such as an order."""
        controls = self._stages.model.controls
        is_one_sided = np.isinf(self._widths) & (np.isfinite(controls.lower) | np.isfinite(controls.upper))
        is_moved = self._feasible.dependence.on_controls[state, is_one_sided].any()
        return bool(is_moved and math.isinf(np.ptp(self._limits(state))))

    def _unexplored_side(self, state: int) -> Array:
        """Return the values to which such a control may take the state, if there is one.

        It was explored at its bound alone. It may make up at once for all that the state moves by itself.
        """
        if not self._has_one_sided_control(state):
            return _NO_NODES
        start = float(np.median(self._starts(state)))
        explored = self._exploration.states[:, state]
        distance = len(explored) * uncontrolled_step(self._feasible, state, start)
        return np.linspace(start - distance, start + distance, explored.size).clip(*self._limits(state))

    def _first_placement(self, state: int) -> NodePlacement:
        cells = self._first_cells(state)
        if state in self._exogenous:
            return placement.exogenous_placement(self._exploration.of_state(state), self._limits(state), cells)
        explored = self._explored(state)
        limits = self._limits(state)
        if (
            self._grid is not None
            and self._grid.nodes is None
            and moves_in_jumps(self._feasible, self.structure, state)
        ):
            affordable = int(cells * TUNING.effort.first_sweep / self.work(Resolution()))
            most = min(affordable, TUNING.effort.most_reachable)
            values = reachable_values(self._feasible, state, most)
            if values is not None:
                return placement.on_values(values, limits, cells)
            # Its value may have many jumps, and two coarse grids could agree by chance.
            cells = max(cells, 2 ** int(math.log2(max(min(affordable // _JUMPY_MARGIN, _MOST_JUMPY_CELLS), 1))))
            self._cells_by_state[state] = cells

        lowest = limits[0] if math.isfinite(limits[0]) else explored.min()
        if explored.max() > lowest and has_pole(self._feasible, state, lowest, explored.max() - lowest):
            self._poles[state] = lowest
        if math.isinf(limits[1] - limits[0]) or state in self._poles:
            return self._followed(state, explored)
        targets = explored[self._exploration.states[:, state].size :]
        extreme = np.concatenate([self._exploration.under_extreme_controls(state), targets])
        return placement.bounded_placement(extreme, limits, cells, kinks_of(self._feasible, state))

    def _followed(self, state: int, visited: Array) -> NodePlacement:
        limits = self._limits(state)
        if state in self._poles:
            return placement.above_pole(visited, self._poles[state], limits[1], self._first_cells(state))
        followed = placement.followed(visited, self._explored(state), limits, self._first_cells(state))
        if self._feasible.dependence.is_noisy[state]:  # The noise smooths any kink.
            return followed
        return attrs.evolve(followed, kinks=thresholds_of(self._feasible, state, followed.lower, followed.upper))

    def _first_control_scales(self) -> Array:
        """Return an unknown scale for each real control whose interval is ever infinite, and else an even one."""
        scales = np.full(self._stages.model.m, EVEN_SCALE)
        self._widths = np.zeros(len(scales))
        for index in {0, self._stages.distinct // 2, self._stages.distinct - 1}:
            candidates = Candidates.of(self._feasible, index, self._exploration.states[index, :, :8])
            controls = candidates.controls.copy()
            for control in self._feasible.real_controls if controls.size else []:
                lower, upper = self._feasible.interval(index, candidates.points, controls, control, candidates.bounds)
                controls[control] = np.clip(0, lower, upper)
                self._widths[control] = max(self._widths[control], (upper - lower).max())
        scales[np.isinf(self._widths)] = UNKNOWN_SCALE
        return scales

    @property
    def is_provisional(self) -> bool:
        """Whether any range or scale is only a guess, which the paths of a policy are likely to change."""
        return bool(self._unbounded_states or self._poles or self._has_unknown_scale)

    @property
    def _unbounded_states(self) -> list[int]:
        """The endogenous states whose nodes have a range of our own choosing."""
        spaced = [state for state in self._endogenous if self._placements[state].values is None]
        return [state for state in spaced if math.isinf(np.ptp(self._limits(state)))]

    @property
    def _has_unknown_scale(self) -> bool:
        return bool((self._control_scales == UNKNOWN_SCALE).any())

    @property
    def _followed_states(self) -> list[int]:
        return self._endogenous

    def _to_cover(self, state: int, visited: Array) -> Array:
        """Return the values that a state's nodes must cover, given those that a policy has `visited`."""
        return visited

    def _fits(self, state: int, visited: Array, may_shrink: bool) -> bool:
        current = self._placements[state]
        is_covered = current.lower <= visited.min() and visited.max() <= current.upper
        return placement.fits(current, visited) or (is_covered and not may_shrink)

    def follow(self, paths: Paths, may_shrink: bool) -> bool:
        """Fit the nodes and the scales to the paths of a policy. Return whether any has changed."""
        has_changed = False
        for state in self._followed_states:
            visited = self._to_cover(state, paths.states[..., state].ravel())
            if not self._fits(state, visited, may_shrink):
                self._placements[state] = self._followed(state, visited)
                has_changed = True

        scales = self._control_scales.copy()
        for control in self._feasible.real_controls:
            scales[control] = self._followed_scale(control, paths.controls[..., control])
        has_changed |= not np.array_equal(scales, self._control_scales)
        self._control_scales = scales
        return has_changed

    def _followed_scale(self, control: int, values: Array) -> float:
        """Return the scale of the search for one control, given the `values` that a policy chose for it."""
        model = self._stages.model
        scale = float(self._control_scales[control])
        sizes = np.abs(values - model.neutral_control[control])
        if scale == UNKNOWN_SCALE and sizes.max() >= SEARCH_TUNING.blind_reach / 2:
            raise NumericalError(
                f"The cost keeps falling as {model.controls.names[control]!r} grows without limit. Bound that control, "
                f"or the state that it moves."
            )
        if not sizes.any():
            moved = self._feasible.dependence.on_controls[NEXT_STATES, control]
            return scale or float(self._feasible.sizes[moved].max(initial=0)) or 1.0
        typical = float(sizes[sizes > 0].mean())
        if scale == EVEN_SCALE:
            return typical if self._widths[control] > self._wide_interval * sizes.max() else scale
        if sizes.max() >= SEARCH_TUNING.reach * scale / 2 > 0:
            return UNKNOWN_SCALE
        return scale if typical / _SCALE_DRIFT < scale < typical * _SCALE_DRIFT else typical

    # Resolutions

    @property
    def directions(self) -> list[str]:
        """The fields of a `Resolution` that make any difference to this problem."""
        real_exogenous = [state for state in self._real_states if state in self.structure.exogenous]
        shocks = {self._stages.shock(index) for index in range(self._stages.count)}
        plan = self.plan(Resolution(shocks=_COARSEST_LEVEL))
        sums_are_exact = all(is_exact(shock, plan.columns, plan.shock_level, plan.exact_shocks) for shock in shocks)
        matters = {
            "states": len(self._real_states) > len(real_exogenous),
            "exogenous": bool(real_exogenous),
            "shocks": not (sums_are_exact or self._stages.has_varying_probabilities),
            "controls": bool(self._feasible.real_controls),
        }
        return [direction for direction in matters if matters[direction]]

    @property
    def has_grid(self) -> bool:
        """Whether the values are held on a grid, and not fitted by another estimator."""
        return self._grid is not None

    def can_refine(self, resolution: Resolution, direction: str) -> bool:
        """Return whether the estimator leaves that direction open. A `Grid` fixes whatever the user gave it."""
        if self._grid is None:
            return getattr(resolution, direction) < _FINEST_FIT_LEVEL
        if direction == "shocks":
            return self._grid.quadrature is None
        return direction == "controls" or self._grid.nodes is None

    def first_resolution(self) -> Resolution:
        """Return the usual resolution, with fewer nodes if its sweep would be slow, or a finer search if cheap."""
        resolution = Resolution()
        if self.work(resolution) > TUNING.effort.first_sweep and self.can_refine(resolution, "states"):
            return resolution.moved(["states", "exogenous"], _COARSEST_LEVEL)
        while self._feasible.real_controls and resolution.controls < _FINEST_FIRST_SEARCH:
            finer = resolution.moved(["controls"], 1)
            if self.work(finer) > TUNING.effort.cheap_sweep:
                break
            resolution = finer
        return resolution

    def compared_resolution(self, resolution: Resolution, directions: list[str]) -> Resolution:
        """Return the resolution whose sweep shows the error of this one in those directions."""
        return resolution.moved(directions, -1)

    def _cells(self, state: int, resolution: Resolution) -> int:
        level = resolution.exogenous if state in self._exogenous else resolution.states
        if self._grid is not None and self._grid.nodes is not None and self._placements[state].values is None:
            return max(1, int((self._grid.nodes - 1) * 2.0**level))
        return self._placements[state].cells_at(level)

    def _counts(self, resolution: Resolution) -> list[int]:
        """Return the number of nodes of each state."""
        members = self._stages.limits.states.members
        return [
            self._cells(state, resolution) + 1 if listed is None else len(listed)
            for state, listed in enumerate(members)
        ]

    def _points(self, resolution: Resolution) -> float:
        counts = np.array(self._counts(resolution), dtype=float)
        if self._grid is not None:
            return float(counts.prod())
        return float(np.delete(counts, self._real_states).prod()) * _FIRST_CLOUD * 2.0**resolution.states

    def plan(self, resolution: Resolution) -> LookaheadPlan:
        """Return how Q is computed and minimised at a resolution."""
        structure = self.structure
        feasible = self._feasible
        columns = structure.summed_columns
        on_shocks = feasible.dependence.on_shocks[NEXT_STATES, list(columns)].any(axis=1)
        dims = np.count_nonzero(structure.continuous_columns[list(columns)])

        # Several continuous columns start from Gauss–Hermite, as do the small steps of an SDE.
        level = max(FIRST_EVEN_LEVEL + 1 - max(int(dims), 1), 1) if self._stages.model.settings.discrete_time else 1
        if (on_shocks & feasible.is_enforced).any():  # Even the coarsest rule must reach the shock's extremes.
            level = FIRST_EVEN_LEVEL - _COARSEST_LEVEL
        if self._grid is not None and self._grid.quadrature is not None:
            level = 1
            while len(normal_rule(1, level)[1]) < self._grid.quadrature:
                level += 1
        exact = bool((on_shocks & self._stages.limits.states.is_discrete).any()) or not self._real_states
        shock_level = max(level + resolution.shocks, 0)
        search_level = max(1 + resolution.controls, 0)
        return LookaheadPlan(
            structure.exogenous, columns, shock_level, search_level, exact, self._control_scales, self.tie_breaks
        )

    def work_per_state(self, resolution: Resolution) -> float:
        """Return about how many values of the model it takes to choose the control at one state."""
        plan = self.plan(resolution)
        slowness = _interpolation_slowness(len(self._endogenous)) if self._grid is not None else _FIT_SLOWNESS
        return slowness * plan.evaluations_of_q(self._feasible) * plan.shocks_per_q(self._feasible)

    def work(self, resolution: Resolution) -> float:
        """Return about how many values of the model a sweep takes."""
        counts = self._counts(resolution)
        matrices = sum(
            BlockExpectation.work(self._stages, block, [counts[state] for state in block.states], resolution.exogenous)
            for block in self.structure.blocks
        )
        return self._points(resolution) * self.work_per_state(resolution) * self._stages.distinct + 2 * matrices

    def require_affordable(self, resolution: Resolution) -> None:
        """Raise an `OptionError` if the sweeps at this resolution would take too much memory or time."""
        model = self._stages.model
        points = self._points(resolution)
        subject = f"Dynamic programming on {points:,.0f} states at each of {self._stages.distinct:,} stages"
        cure = self._cure_for_size() + self.note_on_endogenous_states()
        tables = 2 * (1 + model.k) * (self._stages.distinct + 1) if self._grid is not None else 0
        require_memory(points * (TUNING.effort.tables_held * tables + 8 * (model.n + model.m)), subject, cure)

        # An exact sweep is made once, and is never refined.
        allowed = TUNING.effort.largest_sweep * (1 if self._real_states else TUNING.effort.exact_sweep_factor)
        if self.work(resolution) > allowed:
            raise OptionError(f"{subject} would take {self.work(resolution):.0e} values of the model. {cure}")

    def _cure_for_size(self) -> str:
        if self._grid is not None and len(self._real_states) > 2:
            cure = 'Use solver="dynamic_programming" with regressor="active_subspace", which grows more slowly'
        else:
            cure = "Use fewer states, stages or choices, or an Interval in place of many Integers"
        return f'{cure}, or if the model is smooth, solver="policy_search".'

    def note_on_endogenous_states(self) -> str:
        """Return sentences to add to a message about size, if the control reaches many real states."""
        if len(self._endogenous) <= _QUICK_AXES:
            return ""
        return (
            f" The control reaches {len(self._endogenous)} real states, and each multiplies the work. If it only "
            f"freezes or clears them in order to stop, leave them as they are and define `ends`."
        )

    def is_affordable(self, resolution: Resolution) -> bool:
        """Return whether `require_affordable` passes, and no level is beyond the finest."""
        if max(resolution) > FINEST_LEVEL:
            return False
        try:
            self.require_affordable(resolution)
        except OptionError:
            return False
        return True

    def sweeper(self, resolution: Resolution) -> BaseSweeper:
        """Return the sweeps at a resolution."""
        return Sweeper(self._sample, self._approximation(resolution), self.plan(resolution))

    def _approximation(self, resolution: Resolution) -> Approximation:
        placements = self._placements
        if self._grid is None:
            paths = int(_FIRST_CLOUD * 2.0**resolution.states)
            self._estimator.check_size(len(self._real_states), 1, self._stages.count, paths)
            explored = ExploredStates.of(self._feasible, StateRoles.of(self._feasible), paths).states
            return RegressionApproximation(self._feasible, self._estimator, explored, placements, self._exogenous)
        axes = [
            self._axis(state, resolution) if state in placements else free_axis(self._feasible, state, _NO_NODES, False)
            for state in range(self._stages.model.n)
        ]
        return GridApproximation(self._feasible, self.structure, axes, resolution.exogenous)

    def _axis(self, state: int, resolution: Resolution) -> Axis:
        """Return the free axis of a real state on the grid."""
        assert self._grid is not None
        current = self._placements[state]
        is_curved = self._grid.interpolation == "cubic" and current.values is None
        return free_axis(self._feasible, state, current.nodes(self._cells(state, resolution)), is_curved)
