"""Means over the Voronoi cells of k-means centres."""

import warnings
from typing import Any

import attrs
import numpy as np

from socpkit._core.arguments import is_count
from socpkit._core.registry import register
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._storage.tags import saved
from socpkit.regressors._cells import CellDesign, default_cells, steady_design
from socpkit.regressors._functions import Frame
from socpkit.regressors._regression import BuiltInRegression

_ROWS_AT_ONCE = 1024


@register("voronoi")
@attrs.frozen
class Voronoi(BuiltInRegression):
    """Means over cells that scikit-learn's KMeans fits to the standardised states.

    `cells` is their number: by default, about √paths.
    """

    cells: int | None = attrs.field(default=None, validator=is_count())

    def _design(self, states: Array, previous: Any) -> CellDesign:
        def fresh(frame: Frame) -> Centres:
            count = min(self.cells or default_cells(len(states)), len(states))
            return Centres(frame, _cluster(frame, states, count, previous and previous.partition))

        return steady_design(states, previous, Centres.occupied_by, fresh)


def _cluster(frame: Frame, states: Array, count: int, earlier: "Centres | None") -> Array:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    z = frame(states).T
    if earlier is None or not np.array_equal(earlier.frame.inverse_scale > 0, frame.inverse_scale > 0):
        means = KMeans(count, n_init=1, max_iter=20, random_state=0)
    else:
        # Standardised centres suit any cloud of the same shape. Sample points replace those that fell empty.
        means = KMeans(
            count, init=np.vstack([earlier.centres, z[:count]])[:count], n_init=1, max_iter=2, random_state=0
        )
    with reproducible(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # coincident paths leave spare centres, dropped later
        return means.fit(z).cluster_centers_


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
        return CellDesign(Centres(self.frame, self.centres[counts > 0]), labels, counts)

    def locate(self, states: Array) -> Array:
        z = self.frame(states)
        if len(z) == 1:
            order = np.argsort(self.centres[:, 0], kind="stable")
            ordered = self.centres[order, 0]
            return order.take(np.searchsorted((ordered[1:] + ordered[:-1]) / 2, z[0]))
        # With so few centres, one matrix product beats a tree.
        lifted = np.vstack([z, np.ones(len(states))]).T
        scores = np.vstack([self.centres.T, -(self.centres**2).sum(axis=1) / 2])
        starts = range(0, len(states) or 1, _ROWS_AT_ONCE)
        return np.concatenate([(lifted[start : start + _ROWS_AT_ONCE] @ scores).argmax(axis=1) for start in starts])
