"""Checks of your own problems, measures, estimators and solvers, to call from any test runner.

Each kind of component has a contract, which is a list of named *clauses*, such as "determinism". A check takes a
registered name, a class or an instance, and tries it on small cases. It returns None if all is well, and otherwise
raises an `AssertionError` that names the broken clause and its cure. The tolerances are loose: they find mistakes, and
do not rank methods.
"""

from socpkit.testing._derivatives import DerivativeCheck, check_derivatives
from socpkit.testing._measures import check_measure
from socpkit.testing._problems import check_problem
from socpkit.testing._regressors import check_regressor
from socpkit.testing._solvers import check_solver

__all__ = ["DerivativeCheck", "check_derivatives", "check_measure", "check_problem", "check_regressor", "check_solver"]
