"""Means over the Voronoi cells of k-means centres."""

import functools
from typing import Any

import attrs
import numpy as np

from socpkit._core.arguments import is_count
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit._kernels.formula import Formula, Sheet
from socpkit._kernels.graph import Value
from socpkit._storage.tags import saved
from socpkit.regressors._cells import CellDesign, default_cells
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Frame
from socpkit.regressors._kmeans import kmeans_centres
from socpkit.regressors._regression import BuiltInRegression

_ROWS_AT_ONCE = 1024
# Centres are reused until their distortion has grown by this factor. A lower one would refit for sampling noise.
_MOST_DISTORTION = 1.25
_ROUNDING = 1e-10  # all the distortion that is left where each distinct state has a centre of its own


@register("voronoi")
@attrs.frozen
class Voronoi(BuiltInRegression):
    """Means over cells that scikit-learn's `KMeans` fits to the standardised states.

    `cells` is their number: by default, about √paths. A solve reuses the standardised centres from one step and one
    iteration to the next, and fits them again only where the distribution of the states has changed its shape.
    """

    cells: int | None = attrs.field(default=None, validator=is_count())

    def _design(self, cloud: Cloud, previous: Any) -> "_Design":
        states = cloud.states
        frame = cloud.rough_frame
        count = min(self.cells or default_cells(len(states)), len(states))
        if isinstance(previous, _Design) and len(previous.clustering.centres) == count:
            if previous.partition.frame.is_near(frame):
                return _Design.of(previous.partition, states, previous.clustering)
            if previous.clustering.suits(frame, states):
                return _Design.of(Centres(frame, previous.clustering.centres), states, previous.clustering)
        cells = Centres(frame, kmeans_centres(frame(states).T, count))
        return _Design.of(cells, states, _Clustering(cells.centres, cells.distortion(states)))


@attrs.frozen(eq=False)
class _Clustering:
    """One fit of KMeans."""

    centres: Array  # (count, n), standardised
    distortion: float  # on the states that they were fitted to

    def suits(self, frame: Frame, states: Array) -> bool:
        return Centres(frame, self.centres).distortion(states) <= _MOST_DISTORTION * self.distortion + _ROUNDING


@attrs.frozen(eq=False)
class _Design(CellDesign):
    """It keeps the whole clustering for the next design, since its partition leaves out the empty cells."""

    partition: "Centres"
    clustering: _Clustering

    @classmethod
    def of(cls, cells: "Centres", states: Array, clustering: _Clustering) -> "_Design":
        design = cells.occupied_by(states)
        return cls(**attrs.asdict(design, recurse=False), clustering=clustering)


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

    def distortion(self, states: Array) -> float:
        """The mean distance from a standardised state to its centre. Its square would be swayed by single outliers."""
        offsets = self.frame(states) - self.centres.T.take(self.locate(states), axis=1)
        return float(np.linalg.norm(offsets, axis=0).mean())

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
