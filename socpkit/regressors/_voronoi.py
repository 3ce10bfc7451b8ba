"""Means over the Voronoi cells of k-means centres."""

import functools
from typing import Any

import attrs
import numpy as np

from socpkit._core.arguments import is_count
from socpkit._core.registry import register
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._kernels.formula import Formula, Sheet
from socpkit._kernels.graph import Value
from socpkit._storage.tags import saved
from socpkit.regressors._cells import CellDesign, cell_sums, default_cells, steady_design
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Frame
from socpkit.regressors._regression import BuiltInRegression

_ROWS_AT_ONCE = 1024
_FIRST_MOVES, _LATER_MOVES = 20, 2  # of the centres, by Lloyd's method: from scattered ones, and from earlier ones


@register("voronoi")
@attrs.frozen
class Voronoi(BuiltInRegression):
    """Means over cells that k-means fits to the standardised states.

    `cells` is their number: by default, about √paths.
    """

    cells: int | None = attrs.field(default=None, validator=is_count())

    def _design(self, cloud: Cloud, previous: Any) -> CellDesign:
        def fresh(frame: Frame) -> Centres:
            count = min(self.cells or default_cells(len(cloud.states)), len(cloud.states))
            return _cluster(frame, cloud.states, count, previous and previous.partition)

        return steady_design(cloud, previous, Centres.occupied_by, fresh)


def _cluster(frame: Frame, states: Array, count: int, earlier: "Centres | None") -> "Centres":
    """A solve does this thousands of times, and scikit-learn's KMeans takes longer to start than this does to end."""
    z = frame(states)
    if earlier is None or not np.array_equal(earlier.frame.inverse_scale > 0, frame.inverse_scale > 0):
        centres, moves = _scattered(z, count), _FIRST_MOVES
    else:
        # Standardised centres suit any cloud of the same shape. Sample points replace those that fell empty.
        centres, moves = np.concatenate([earlier.centres, z.T[:count]])[:count], _LATER_MOVES
    for _ in range(moves):
        labels = Centres(frame, centres).locate(states)
        sizes = np.bincount(labels, minlength=count)[:, None]
        centres = np.divide(cell_sums(labels, count, z), sizes, out=centres.copy(), where=sizes > 0)
    return Centres(frame, centres)


def _scattered(z: Array, count: int) -> Array:
    """Arthur and Vassilvitskii's first centres: each is drawn in proportion to its squared distance from the others."""
    chosen, squares = [0], np.full(z.shape[1], np.inf)
    for share in generator(0, Stream.PROBE).random(count - 1):
        np.minimum(squares, np.square(z - z[:, chosen[-1], None]).sum(axis=0), out=squares)
        sums = squares.cumsum()
        chosen.append(min(int(sums.searchsorted(share * sums[-1])), len(sums) - 1))
    return z.T[chosen]


@saved("centres")
@attrs.frozen(eq=False)
class Centres:
    frame: Frame
    centres: Array  # (count, n), standardised

    @property
    def count(self) -> int:
        return len(self.centres)

    def occupied_by(self, states: Array) -> CellDesign:
        labels = self.locate(states)
        counts = np.bincount(labels, minlength=self.count)
        return CellDesign(self if counts.all() else Centres(self.frame, self.centres[counts > 0]), labels, counts)

    @functools.cached_property
    def _on_line(self) -> Formula:
        order = self.centres[:, 0].argsort(kind="stable")
        ordered, table = self.centres[order, 0], np.full((2, 1 << (self.count - 1).bit_length()), np.inf)
        table[0, 1 : self.count], table[1, : self.count] = (ordered[1:] + ordered[:-1]) / 2, order
        return Formula(_nearest_on_line, 1, None, self.frame.centre, self.frame.inverse_scale, table)

    def locate(self, states: Array) -> Array:
        if self.centres.shape[1] == 1:
            return self._on_line(states)[:, 0].astype(np.intp)
        z = self.frame(states)
        # With so few centres, one matrix product beats a tree.
        lifted = np.vstack([z, np.ones(len(states))]).T
        scores = np.vstack([self.centres.T, -(self.centres**2).sum(axis=1) / 2])
        starts = range(0, len(states) or 1, _ROWS_AT_ONCE)
        return np.concatenate([(lifted[start : start + _ROWS_AT_ONCE] @ scores).argmax(axis=1) for start in starts])


def _nearest_on_line(y: list[Value], _: None, centre: Sheet, inverse_scale: Sheet, table: Sheet) -> list[Value]:
    """By bisection. The table holds where each cell starts, in rising order, and then its label."""
    z, place, size = (y[0] - centre[0]) * inverse_scale[0], table.start, table.shape[1]
    for power in reversed(range(size.bit_length() - 1)):
        place = (z > place.lookup(2**power)).where(place + 2**power, place)
    return [place.lookup(size)]
