"""A repeatable and quiet call of scikit-learn's `KMeans`, which places the centres of the Voronoi estimator.

`KMeans` warns when there are fewer distinct points than centres. That is harmless here, since empty cells are dropped,
so the warning is silenced. The warning filters belong to the whole process, so a lock guards them: two threads that
changed them at once would restore them wrongly.
"""

import os
import threading
import warnings

import numpy as np

from socpkit._core.threads import reproducible
from socpkit._core.types import Array

# Later iterations of Lloyd's method move the centres too little to change a fit.
_MAX_LLOYD_ITERATIONS = 20

_warning_filters_lock = threading.Lock()


def _renew_lock() -> None:
    """Give a forked process a new lock, since it lacks the thread that would release a held one."""
    global _warning_filters_lock
    _warning_filters_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def kmeans_centres(points: Array, count: int) -> Array:
    """Return the centres `(count, n)` of `points` `(rows, n)`. If few of the points differ, some centres coincide."""
    # These are imported here, since scikit-learn takes longer to import than socpkit does.
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    kmeans = KMeans(count, n_init=1, max_iter=_MAX_LLOYD_ITERATIONS, random_state=0)
    # The caller's limit on threads does not cover the OpenMP library that the import may just have loaded.
    with reproducible(), _warning_filters_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        kmeans.fit(points)
    return np.asarray(kmeans.cluster_centers_)
