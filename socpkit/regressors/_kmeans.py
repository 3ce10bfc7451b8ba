"""The centres that scikit-learn's KMeans places among standardised states."""

import os
import threading
import warnings

import numpy as np

from socpkit._core.threads import reproducible
from socpkit._core.types import Array

_ITERATIONS = 20  # of Lloyd's method: later ones move the centres too little to change a fit

# The warning filters belong to the whole process, so two threads that changed them at once would restore them wrongly.
_filters_lock = threading.Lock()


def _renew_lock() -> None:
    """A forked process lacks the thread that would release it."""
    global _filters_lock
    _filters_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def kmeans_centres(points: Array, count: int) -> Array:
    """`(count, n)` for points `(rows, n)`. Where few of the points differ, some centres coincide."""
    # Imported here, since scikit-learn takes longer to import than socpkit does.
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    kmeans = KMeans(count, n_init=1, max_iter=_ITERATIONS, random_state=0)
    # The caller's limit on threads does not cover the OpenMP library that the import may just have loaded.
    with reproducible(), _filters_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        kmeans.fit(points)
    return np.asarray(kmeans.cluster_centers_)
