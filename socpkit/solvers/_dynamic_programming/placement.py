"""Where the nodes of each real state lie, at any level of refinement.

A state between two limits gets even nodes. If its extreme controls move it on a lattice, as a store's do, the nodes
include that lattice, since the kinks of the value lie on it. If not, the nearest nodes are moved onto the kinks.

Any other state gets nodes over where paths take it. They are even near its middle and thin out in the tails, in
its logarithm if it is positive and skewed. The paths are first those of the exploration. An endogenous state's nodes
then follow the paths of the policy.
"""

import math

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.problems._spaces import nearest_member
from socpkit.solvers._dynamic_programming.tuning import TUNING

NARROWEST_CELL = 1e-3  # of its neighbours' width. The slope in a narrower one would be mostly the search's error
_LATTICE_TOLERANCE = 1e-7  # of a cell
_SIGNIFICANT_DECIMALS = 10  # of a share of the range, beyond which two values differ only by rounding


@attrs.frozen(eq=False)
class NodePlacement:
    """The nodes of one real state. Each level doubles the `cells`.

    They run from `lower` to `upper`, evenly in arcsinh((x - centre) / spread), where x is the state, or the logarithm
    of its distance above `origin`.
    If the state takes only a few `values`, those are the nodes instead, and higher levels divide the gaps between.
    """

    lower: float
    upper: float
    cells: int
    centre: float = 0.0
    spread: float = math.inf
    is_logarithmic: bool = False
    origin: float = 0.0
    values: Array | None = None
    kinks: Array = attrs.field(factory=lambda: np.zeros(0))  # that should be nodes, the sharpest first

    def cells_at(self, level: int) -> int:
        """Return the number of cells at a level, which may be negative."""
        if self.values is not None:
            return (len(self.values) - 1) * 2 ** max(level, 0)
        return max(TUNING.placement.fewest_cells, int(self.cells * 2.0**level))

    def nodes(self, cells: int) -> Array:
        """Return the ends of that many cells."""
        if self.values is not None:
            return np.interp(np.linspace(0, len(self.values) - 1, cells + 1), np.arange(len(self.values)), self.values)
        if self.spread == math.inf and self.is_logarithmic:
            return self.origin + np.geomspace(self.lower - self.origin, self.upper - self.origin, cells + 1)
        if self.spread == math.inf:
            return _moved_onto(np.linspace(self.lower, self.upper, cells + 1), self.kinks)
        ends = np.log([self.lower, self.upper]) if self.is_logarithmic else np.array([self.lower, self.upper])
        first, last = np.arcsinh((ends - self.centre) / self.spread)
        nodes = self.centre + self.spread * np.sinh(np.linspace(first, last, cells + 1))
        if self.is_logarithmic:
            nodes = np.exp(nodes)
        nodes[[0, -1]] = self.lower, self.upper
        return _with_kinks(np.unique(nodes), self.kinks)


def _with_kinks(nodes: Array, kinks: Array) -> Array:
    """Return uneven nodes with the kinks among them. An inner node that lies close to one gives way to it."""
    for kink in kinks[(kinks > nodes[0]) & (kinks < nodes[-1])].tolist():
        above = int(nodes.searchsorted(kink))
        is_close = np.abs(nodes - kink) < (nodes[above] - nodes[above - 1]) / 4
        if not is_close[[0, -1]].any():
            nodes = np.union1d(nodes[~is_close | np.isin(nodes, kinks)], kink)
    return nodes


def _moved_onto(nodes: Array, kinks: Array) -> Array:
    """Move the nearest of some even nodes onto each kink, unless a sharper kink has claimed it.

    The sharpest kinks then get nodes of their own. One just beside a node would leave the same error at every level.
    """
    width = nodes[1] - nodes[0]
    is_claimed = np.zeros(len(nodes), dtype=bool)
    is_claimed[[0, -1]] = True
    for kink, nearest in zip(kinks.tolist(), ((kinks - nodes[0]) / width).round().astype(int).tolist(), strict=True):
        if not is_claimed[nearest] and min(kink - nodes[nearest - 1], nodes[nearest + 1] - kink) > width / 4:
            is_claimed[nearest] = True
            if abs(nodes[nearest] - kink) > _LATTICE_TOLERANCE * width:
                nodes[nearest] = kink

    for kink in kinks[: len(nodes) // 2].tolist():
        if np.abs(nodes - kink).min() > NARROWEST_CELL * width:
            nodes = np.insert(nodes, nodes.searchsorted(kink), kink)
    return nodes


def exogenous_placement(sample: Array, limits: tuple[float, float], cells: int) -> NodePlacement:
    """Return the nodes of a state that no control reaches, from a `sample` that reaches far into its tails."""
    values = _few_values(sample)
    if values is not None and len(values) > 1:
        return NodePlacement(values[0], values[-1], cells, values=values)
    if math.isfinite(limits[1] - limits[0]) and not _is_narrow(sample, *limits):
        return NodePlacement(*limits, cells)
    lower, upper = _with_width(sample.min(), sample.max(), limits)
    return _around(sample, lower, upper, cells)


def bounded_placement(extreme_sample: Array, limits: tuple[float, float], cells: int, kinks: Array) -> NodePlacement:
    """Return the nodes of an endogenous state between two limits, from its values under extreme controls."""
    if limits[0] == limits[1]:
        return NodePlacement(*limits, cells, values=np.array(limits[:1]))
    return NodePlacement(*limits, _aligned_cells(extreme_sample, limits, cells), kinks=kinks)


def followed(visited: Array, explored: Array, limits: tuple[float, float], cells: int) -> NodePlacement:
    """Return nodes that are dense over the `visited` states, and also cover the `explored` ones if they are near."""
    tuning = TUNING.placement
    least, greatest = _with_width(visited.min(), visited.max(), limits)
    if (limits[0] >= 0 or explored.min() > 0) and _is_skewed(visited):
        widening = (greatest / least) ** tuning.margin
        return _around(visited, max(least / widening, limits[0]), min(greatest * widening, limits[1]), cells)
    return evenly_followed(visited, explored, limits, cells)


def evenly_followed(visited: Array, explored: Array, limits: tuple[float, float], cells: int) -> NodePlacement:
    """Return the same, but never spaced in the logarithm."""
    tuning = TUNING.placement
    least, greatest = _with_width(visited.min(), visited.max(), limits)
    width = greatest - least
    reach = tuning.most_reach * width
    lower = max(min(least - tuning.margin * width, max(explored.min(), least - reach)), limits[0])
    upper = min(max(greatest + tuning.margin * width, min(explored.max(), greatest + reach)), limits[1])
    lower, upper = _out_to(limits, lower, upper)
    return NodePlacement(lower, upper, cells, (least + greatest) / 2, tuning.spread * width / 2)


def above_pole(visited: Array, pole: float, upper_limit: float, cells: int) -> NodePlacement:
    """Return nodes that are even in the logarithm of the distance above a `pole`, at which the cost is infinite.

    A node on the pole would forbid its cell, and then every state from which a shock can lead into that cell.
    """
    tuning = TUNING.placement
    distances = visited[visited > pole] - pole
    nearest = max(distances.min(), tuning.pole_depth * np.median(distances)) / tuning.pole_margin
    upper = upper_limit if math.isfinite(upper_limit) else pole + math.sqrt(tuning.pole_margin) * distances.max()
    return NodePlacement(pole + nearest, upper, cells, is_logarithmic=True, origin=pole)


def on_values(values: Array, limits: tuple[float, float], cells: int) -> NodePlacement:
    """Return nodes on all the `values` that a state can reach, and between its limits for the states that none does."""
    lower, upper = _with_width(values[0], values[-1], limits)
    even = np.linspace(*_out_to(limits, lower, upper), cells + 1)
    gaps = np.abs(nearest_member(values, even) - even)
    nodes = np.union1d(values, even[gaps > _LATTICE_TOLERANCE * np.ptp(even)])
    return NodePlacement(nodes[0], nodes[-1], cells, values=nodes)


def fits(placement: NodePlacement, visited: Array) -> bool:
    """Return whether the nodes cover the `visited` states, and are not mostly wasted elsewhere."""
    if visited.min() < placement.lower or visited.max() > placement.upper:
        return False
    if placement.values is not None or np.ptp(visited) == 0:
        return True
    nodes = placement.nodes(placement.cells)
    first, last = np.interp([visited.min(), visited.max()], nodes, np.linspace(0, 1, len(nodes)))
    return bool(last - first >= TUNING.placement.narrow_share)


def _around(sample: Array, lower: float, upper: float, cells: int) -> NodePlacement:
    """Return nodes between two ends that are densest around the middle of the sample."""
    is_logarithmic = lower > 0 and _is_skewed(sample)
    coordinates = np.log(sample) if is_logarithmic else sample
    lowest, first_quartile, median, third_quartile, highest = np.quantile(coordinates, [0, 0.25, 0.5, 0.75, 1])
    spread = TUNING.placement.spread * max(third_quartile - first_quartile, (highest - lowest) / cells)
    return NodePlacement(lower, upper, cells, median, spread or math.inf, is_logarithmic)


def _out_to(limits: tuple[float, float], lower: float, upper: float) -> tuple[float, float]:
    """Return the two ends, with each moved out to its limit if that is finite."""
    return limits[0] if math.isfinite(limits[0]) else lower, limits[1] if math.isfinite(limits[1]) else upper


def _is_skewed(sample: Array) -> bool:
    least, median, greatest = np.quantile(sample, [0, 0.5, 1])
    tuning = TUNING.placement
    return bool(0 < tuning.least_ratio * least < greatest and greatest - median > tuning.skew * (median - least))


def _is_narrow(sample: Array, lower: float, upper: float) -> bool:
    return bool(np.ptp(sample) < 2 * TUNING.placement.narrow_share * (upper - lower))


def _with_width(least: float, greatest: float, limits: tuple[float, float]) -> tuple[float, float]:
    """Return the same ends, or for a state that has stood still, ends that lie its own size apart."""
    if greatest - least > 10.0**-_SIGNIFICANT_DECIMALS * abs(greatest):
        return least, greatest
    half_width = abs(greatest) / 2 if greatest else 1.0
    return max(least - half_width, limits[0]), min(greatest + half_width, limits[1])


def _few_values(sample: Array) -> Array | None:
    """Return the distinct values of a sample if they are few and each recurs, and otherwise None."""
    values = np.unique(sample)
    is_distinct = np.diff(values, prepend=-np.inf) > 10.0**-_SIGNIFICANT_DECIMALS * np.ptp(values)
    values = values[is_distinct]
    tuning = TUNING.placement
    return values if len(values) <= min(tuning.most_values, len(sample) / tuning.repeats) else None


def _aligned_cells(sample: Array, limits: tuple[float, float], cells: int) -> int:
    """Return at least so many cells. If the sample lies on a lattice, so do the nodes, and those one level coarser."""
    shares = np.unique(((sample - limits[0]) / (limits[1] - limits[0])).round(_SIGNIFICANT_DECIMALS))
    most = TUNING.placement.most_lattice_cells
    if len(shares) > most + 1:
        return cells
    positions = np.arange(1, most + 1)[:, None] * shares
    is_aligned = (np.abs(positions - positions.round()) < _LATTICE_TOLERANCE).all(axis=1)
    if not is_aligned.any():
        return cells
    aligned = 2 * (int(is_aligned.argmax()) + 1)
    while aligned < cells:
        aligned *= 2
    return aligned
