"""Regression by the means over the Voronoi cells of k-means centres.

A solve prepares thousands of regressions, and k-means is slow, so it runs as seldom as possible. The centres are kept
in standardised coordinates, where they suit any sample of the same shape, whatever its mean and spread. Their
*distortion*, the mean distance from a standardised state to its centre, tells when the shape has changed.
"""

import functools
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.arguments import is_count
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit._kernels.formula import Formula, TableArray
from socpkit._kernels.graph import Value
from socpkit._storage.tags import saved
from socpkit.regressors._cells import CellDesign, default_cell_count
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Frame
from socpkit.regressors._kmeans import kmeans_centres
from socpkit.regressors._regression import BuiltInRegression


class VoronoiTuning(NamedTuple):
    """The constants by which centres are reused and searched.

    Attributes
    ----------
    max_distortion_growth : float
        Centres are reused until their distortion has grown by this factor. A lower one would refit for sampling noise.
    distortion_tolerance : float
        This much more is allowed, for the rounding that is left where each distinct state has a centre of its own.
    batch_rows : int
        This many states are compared with all the centres at once, which bounds the memory of a search.
    """

    max_distortion_growth: float = 1.25
    distortion_tolerance: float = 1e-10
    batch_rows: int = 1024


TUNING = VoronoiTuning()


@register("voronoi")
@attrs.frozen
class Voronoi(BuiltInRegression):
    r"""Regression by the mean over each cluster of the states. It is registered as ``"voronoi"``.

    scikit-learn's `KMeans` places centres :math:`c_j` among the standardised states :math:`z`. With
    :math:`j(y) = \arg\min_j \|z(y) - c_j\|` the nearest centre, the fit of targets :math:`v_i` at states :math:`y_i` is

    .. math:: h(y) = \frac{\sum_i v_i \, 1\{j(y_i) = j(y)\}}{\sum_i 1\{j(y_i) = j(y)\}}.

    In a solve, :math:`h` fits what the affine trend leaves, as `Regression` describes. The standardised centres are
    reused from one step and one iteration to the next, and fitted again only where the distribution of the states has
    changed its shape.

    Parameters
    ----------
    cells : int, optional
        The number of cells in all, which is capped at the number of paths. By default it is about √paths.

    Examples
    --------
    >>> from socpkit.regressors import Voronoi
    >>> h = Voronoi(cells=2).fit([[0.0], [1.0], [9.0], [10.0]], [[1.0], [3.0], [10.0], [20.0]])
    >>> h([[4.0], [6.0]]).tolist()
    [[2.0], [15.0]]
    """

    cells: int | None = attrs.field(default=None, validator=is_count())

    def _design(self, cloud: Cloud, previous: Any) -> "_VoronoiDesign":
        """Keep the previous cells, or else move them with the states, or else run k-means."""
        states = cloud.states
        frame = cloud.rough_frame
        count = default_cell_count(len(states)) if self.cells is None else self.cells
        count = min(count, len(states))

        if isinstance(previous, _VoronoiDesign) and len(previous.clustering.centres) == count:
            clustering = previous.clustering
            if previous.partition.frame.is_near(frame):
                return _VoronoiDesign.build(previous.partition, states, clustering)
            moved_cells = Centres(frame, clustering.centres)
            allowed_distortion = TUNING.max_distortion_growth * clustering.distortion + TUNING.distortion_tolerance
            if moved_cells.distortion(states) <= allowed_distortion:
                return _VoronoiDesign.build(moved_cells, states, clustering)

        cells = Centres(frame, kmeans_centres(frame(states).T, count))
        return _VoronoiDesign.build(cells, states, _Clustering(cells.centres, cells.distortion(states)))


@attrs.frozen(eq=False)
class _Clustering:
    """The result of one run of k-means."""

    centres: Array  # (count, n), standardised
    distortion: float  # on the states to which they were fitted


@attrs.frozen(eq=False)
class _VoronoiDesign(CellDesign):
    """The cell of each path. It keeps the whole clustering for the next design, as its partition drops empty cells."""

    partition: "Centres"
    clustering: _Clustering

    @classmethod
    def build(cls, cells: "Centres", states: Array, clustering: _Clustering) -> "_VoronoiDesign":
        """Sort `states` `(paths, n)` into the cells, and drop those that stay empty."""
        labels = cells.locate(states)
        counts = np.bincount(labels, minlength=cells.count)
        if not counts.all():
            cells = Centres(cells.frame, cells.centres[counts > 0])
        return cls(partition=cells, labels=labels, counts=counts, clustering=clustering)


_Design = _VoronoiDesign  # Older pickles know it by this name.


@saved("centres")
@attrs.frozen(eq=False)
class Centres:
    """A partition in which each state belongs to the nearest centre, in the standardised coordinates of `frame`."""

    frame: Frame
    centres: Array  # (count, n), standardised

    @property
    def count(self) -> int:
        return len(self.centres)

    def locate(self, states: Array) -> Array:
        """Return the index `(rows,)` of the centre that is nearest to each of `states` `(rows, n)`."""
        if self.centres.shape[1] == 1:
            return self._bisection(states)[:, 0].astype(np.intp)
        # The nearest centre c has the greatest z·c - |c|² / 2. With so few centres, that matrix product beats a tree.
        z_and_one = np.vstack([self.frame(states), np.ones(len(states))]).T
        score_weights = np.vstack([self.centres.T, -(self.centres**2).sum(axis=1) / 2])
        nearest = np.empty(len(states), dtype=np.intp)
        for start in range(0, len(states), TUNING.batch_rows):
            batch = slice(start, start + TUNING.batch_rows)
            nearest[batch] = (z_and_one[batch] @ score_weights).argmax(axis=1)
        return nearest

    def distortion(self, states: Array) -> float:
        """Return the mean distance from a standardised state to its centre. A mean square would follow outliers."""
        offsets = self.frame(states) - self.centres.T.take(self.locate(states), axis=1)
        return float(np.linalg.norm(offsets, axis=0).mean())

    @functools.cached_property
    def _bisection(self) -> Formula:
        """A compiled search for the nearest centre `(rows, 1)`, for a single state, whose cells are intervals."""
        order = self.centres[:, 0].argsort(kind="stable")
        sorted_centres = self.centres[order, 0]
        padded_count = 2 ** (self.count - 1).bit_length()
        intervals = np.full((2, padded_count), np.inf)
        intervals[0, 1 : self.count] = (sorted_centres[1:] + sorted_centres[:-1]) / 2
        intervals[1, : self.count] = order
        return Formula(_write_bisection, 1, None, self.frame.centre, self.frame.inverse_scale, intervals)


def _write_bisection(
    y: list[Value], form: None, centre: TableArray, inverse_scale: TableArray, intervals: TableArray
) -> list[Value]:
    """Write a binary search, without branches, for the interval that holds one state.

    Row 0 of `intervals` holds where each starts, in rising order, and row 1 the index of its centre. The rows are
    padded with infinity to a power of two.
    """
    z = (y[0] - centre[0]) * inverse_scale[0]
    padded_count = intervals.shape[1]
    address = intervals.start
    stride = padded_count // 2
    while stride:
        address = (z > address.lookup(stride)).where(address + stride, address)
        stride //= 2
    return [address.lookup(padded_count)]
