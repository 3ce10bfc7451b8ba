"""The contracts of problems, estimators, solvers and measures, as checks to call from any test runner."""

from socpkit.testing._measures import check_measure
from socpkit.testing._problems import DerivativeCheck, check_derivatives, check_problem
from socpkit.testing._regressors import check_regressor
from socpkit.testing._solvers import check_solver

__all__ = ["DerivativeCheck", "check_derivatives", "check_measure", "check_problem", "check_regressor", "check_solver"]
