"""Estimators of conditional expectations."""

from socpkit.regressors._base import ConditionalExpectation, StepEstimator
from socpkit.regressors._functions import combine
from socpkit.regressors._grid import Grid
from socpkit.regressors._hypercube import Hypercube
from socpkit.regressors._local_linear import LocalLinear
from socpkit.regressors._network import Network
from socpkit.regressors._polynomial import Polynomial
from socpkit.regressors._regression import Regression
from socpkit.regressors._tapered import Tapered
from socpkit.regressors._voronoi import Voronoi

__all__ = [
    "ConditionalExpectation",
    "Grid",
    "Hypercube",
    "LocalLinear",
    "Network",
    "Polynomial",
    "Regression",
    "StepEstimator",
    "Tapered",
    "Voronoi",
    "combine",
]
