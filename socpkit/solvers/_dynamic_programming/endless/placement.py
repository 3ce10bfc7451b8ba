"""The nodes of a state with no limit and no horizon.

A state such as wealth grows and shrinks by factors, and its paths span decades. Its *origin* is its lower limit, or
zero. We call it *geometric* if its next distance from there vanishes with the present one. Its nodes are even in the
logarithm of that distance, and its values are interpolated in the power of it that the stage's cost follows. A power
utility or a logarithmic one is then exact.

Any other state with only a lower limit, such as savings, gets nodes that are even near that limit and logarithmic far
from it.

Where a grid ends short of a state's limit, `widened` moves that end, so that its effect on the cost can be measured.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._bellman.table import Axis
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._engines.stages.quadrature import shock_rule
from socpkit.solvers._dynamic_programming.diagnosis import some_controls, stage_costs_at
from socpkit.solvers._dynamic_programming.placement import NodePlacement


class GeometricTuning(NamedTuple):
    """The grid of a geometric state. Its distances from the origin are shares of that of its start.

    Attributes
    ----------
    endogenous_span, exogenous_span : float
        The grid reaches at least this factor to each side of the start, since users ask about states that far away.
    margin : float
        It reaches this share of their range, in the logarithm, beyond the states that paths have visited.
    deepest, highest : float
        Paths are not followed beyond these. Further widening goes by its effect on the cost.
    least_separation : float
        The share of the origin within which nodes would differ only by rounding.
    beside_origin, least_shrinkage : float
        A state is geometric if, from the square of this distance, it moves by this share of what it does from this
        distance itself. So does y ** 0.1.
    probed_states : int
        That must hold at so many values of the other states.
    half_line_span : float
        The grid of a state that is not geometric reaches at least this many times its mean distance from its limit.
    half_line_drift : float
        It is placed anew if the policy's paths change that mean by this factor.
    far_factor : float
        The power of the cost is measured this many times nearer to a pole than the start is, or else further away.
    least_power, greatest_power : float
        A smaller power counts as the logarithm, and a greater one is cut down, since its values would overflow.
    pure_log_scale : float
        The share of the lowest node's distance, down to which the coordinate is a logarithm.
    """

    endogenous_span: float = 100.0
    exogenous_span: float = 10.0
    margin: float = 0.3
    deepest: float = 1e-9
    highest: float = 1e9
    least_separation: float = 1e-9
    beside_origin: float = 1e-30
    least_shrinkage: float = 1e-2
    probed_states: int = 8
    half_line_span: float = 100.0
    half_line_drift: float = 8.0
    far_factor: float = 1e3
    least_power: float = 1e-3
    greatest_power: float = 10.0
    pure_log_scale: float = 1e-30


TUNING = GeometricTuning()


class GeometricState(NamedTuple):
    """What fixes the nodes of a geometric state, besides its paths."""

    origin: float
    upper_limit: float
    start_distance: float
    span: float
    origin_is_forbidden: bool = False  # as it is at a pole of the cost
    origin_is_reached: bool = False
    power: float = 0.0  # of the distance, by which the cost grows at the end where it is steep

    @property
    def needs_node_at_origin(self) -> bool:
        """Whether paths may reach the origin, and no positive power leads down to a finite value there."""
        return self.origin_is_reached and not self.origin_is_forbidden and self.power <= 0

    def followed_distances(self, visited: Array) -> Array:
        """Return the least and the greatest distance of the `visited` states that a grid should cover."""
        distances = np.append(visited[visited > self.origin] - self.origin, self.start_distance)
        extremes = np.array([distances.min(), distances.max()])
        return extremes.clip(TUNING.deepest * self.start_distance, TUNING.highest * self.start_distance)


@attrs.frozen(eq=False)
class GeometricPlacement(NodePlacement):
    """Nodes that are even in the coordinate of an `Axis` with this `origin` and `log_scale`."""

    log_scale: float = 1.0

    @classmethod
    def of(cls, state: GeometricState, visited: Array, cells: int) -> "GeometricPlacement":
        """Return the nodes that cover the `visited` states."""
        least, greatest = state.followed_distances(visited)
        widening = (greatest / least) ** TUNING.margin
        nearest = min(least / widening, state.start_distance / state.span)
        upper = state.origin + max(greatest * widening, state.start_distance * state.span)
        if math.isfinite(state.upper_limit):
            upper = state.upper_limit
        if state.needs_node_at_origin:
            return cls(state.origin, upper, cells, origin=state.origin, log_scale=nearest)
        nearest = max(nearest, TUNING.least_separation * abs(state.origin))
        return cls(state.origin + nearest, upper, cells, origin=state.origin, log_scale=TUNING.pure_log_scale * nearest)

    @classmethod
    def on_half_line(cls, limit: float, visited: Array, cells: int) -> "GeometricPlacement":
        """Return the nodes from a lower `limit` on, for `visited` states of which some lie above it."""
        distances = visited - limit
        upper = limit + max(TUNING.half_line_span * distances.mean(), 2 * distances.max())
        return cls(limit, upper, cells, origin=limit, log_scale=distances.mean())

    def suits(self, visited: Array) -> bool:
        """Return whether nodes `on_half_line` are neither too coarse nor too fine for the `visited` states."""
        ratio = (visited.mean() - self.origin) / self.log_scale
        return bool(ratio <= 0 or 1 / TUNING.half_line_drift < ratio < TUNING.half_line_drift)

    def nodes(self, cells: int) -> Array:
        first, last = np.arcsinh((np.array([self.lower, self.upper]) - self.origin) / self.log_scale)
        nodes = self.origin + self.log_scale * np.sinh(np.linspace(first, last, cells + 1))
        nodes[[0, -1]] = self.lower, self.upper
        return nodes


def is_geometric(feasible: FeasibleSet, state: int, origin: float, start_distance: float) -> bool:
    """Return whether a state's next distance from its `origin` vanishes with this one, whatever else happens."""
    stages = feasible.stages
    start = stages.model.settings.initial_state
    scattered = stages.limits.states.scattered(start, generator(0, Stream.PROBE), TUNING.probed_states)
    for index, point in zip(stages.survey()[::-1], [start.copy(), *scattered.T], strict=False):
        shock = stages.shock(index)
        shocks = shock_rule(shock, tuple(range(shock.width)), level=0).values[..., None]
        greatest = []
        for share in (TUNING.beside_origin, TUNING.beside_origin**2):
            point[state] = origin + share * start_distance
            controls = some_controls(feasible, index, point)
            states = np.repeat(point[:, None], controls.shape[1], axis=1)
            distances = np.abs(stages.step(index, states, controls, shocks).next_states[:, state] - origin)
            greatest.append(np.fmax.reduce(distances, axis=None, initial=0))
        if greatest[1] > TUNING.least_shrinkage * greatest[0] + np.spacing(abs(origin)):
            return False
    return True


def power_of_cost(feasible: FeasibleSet, state: int, origin: float, start_distance: float, has_pole: bool) -> float:
    """Return the power q for which the least cost of a stage is like a + b * distance**q, or 0 if there is none."""
    stages = feasible.stages
    index = stages.distinct // 2
    point = stages.model.settings.initial_state.copy()
    costs = []
    for factor in (0.5, 1.0, 2.0):
        point[state] = origin + factor * start_distance * TUNING.far_factor ** (-1 if has_pole else 1)
        costs.append(np.fmin.reduce(stage_costs_at(feasible, index, point), initial=np.inf))
    first_rise, second_rise = np.diff(costs)
    power = np.log2(second_rise / first_rise)
    if not (np.isfinite(power) and abs(power) > TUNING.least_power):
        return 0.0
    return float(power.clip(-TUNING.greatest_power, TUNING.greatest_power))


def cells_added(cells: int, level: int) -> int:
    """Return how many cells a level of reach adds at each end. Level -1 drops an eighth, and level 1 adds a quarter."""
    return round(cells * (2.0**level - 1) / 4)


def widened(axis: Axis, limits: tuple[float, float], level: int) -> Array:
    """Return an axis's nodes with more or fewer cells at each end that is short of its limit."""
    nodes = axis.nodes
    count = cells_added(len(nodes) - 1, level)
    is_open = (nodes[0] > limits[0], nodes[-1] < limits[1])
    if count <= 0:
        return nodes[-count * is_open[0] : len(nodes) + count * is_open[1]]

    x = axis.logarithm(nodes)
    steps = np.arange(1, count + 1)
    added = np.concatenate([x[0] - (x[1] - x[0]) * steps, x[-1] + (x[-1] - x[-2]) * steps])
    if axis.log_scale:
        added = axis.origin + axis.log_scale * np.sinh(added)
    is_distinct = np.abs(added - axis.origin) > TUNING.least_separation * abs(axis.origin)
    return np.union1d(nodes, added[(added > limits[0]) & (added < limits[1]) & is_distinct])
