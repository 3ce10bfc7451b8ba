"""Estimators of conditional expectations, and the functions of the state from which policies are built.

A solver that works backward in time needs, at each step, the function y ↦ E[f(y, ΔW) | y] of the state y, where ΔW is
the step's Brownian increment. `ConditionalExpectation` is the interface for estimating it. `Grid` does so by
quadrature. `Polynomial`, `ActiveSubspace`, `ShrunkPolynomial`, `LocalLinear`, `Voronoi` and `Hypercube` regress on the
paths, and a subclass of `Regression` adds another such method. A size that is left at `None` is chosen from the paths
and the dimension.

`combine`, `Network` and `Tapered` are for those who write solvers. A policy that is built from them and from the fits
of the built-in estimators can be saved without pickle.
"""

from socpkit.regressors._base import ConditionalExpectation, StepEstimator
from socpkit.regressors._functions import combine
from socpkit.regressors._grid import Grid
from socpkit.regressors._hypercube import Hypercube
from socpkit.regressors._local_linear import LocalLinear
from socpkit.regressors._network import Network
from socpkit.regressors._polynomial import Polynomial
from socpkit.regressors._regression import Regression
from socpkit.regressors._shrunk import ShrunkPolynomial
from socpkit.regressors._subspace import ActiveSubspace
from socpkit.regressors._tapered import Tapered
from socpkit.regressors._voronoi import Voronoi

__all__ = [
    "ActiveSubspace",
    "ConditionalExpectation",
    "Grid",
    "Hypercube",
    "LocalLinear",
    "Network",
    "Polynomial",
    "Regression",
    "ShrunkPolynomial",
    "StepEstimator",
    "Tapered",
    "Voronoi",
    "combine",
]
