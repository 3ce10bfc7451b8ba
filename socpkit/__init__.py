"""Stochastic optimal control with constraints on expectations."""

from socpkit import problems, regressors, solvers
from socpkit._assess import assess
from socpkit._assessment import Assessment
from socpkit._errors import (
    ConvergenceWarning,
    InfeasibleError,
    NumericalError,
    OptionError,
    ProblemError,
    RegistryError,
    SocpError,
    StorageError,
)
from socpkit._registry import available, create, register
from socpkit._simulation import Evaluation, Simulation, evaluate, simulate
from socpkit._solution import Iteration, Solution, Status
from socpkit._solve import solve
from socpkit._storage import load
from socpkit._study import Study, study
from socpkit._sweep import Sweep, sweep
from socpkit.problems import ExactSolution, Problem
from socpkit.regressors import ConditionalExpectation, Regression
from socpkit.solvers import Solver

__version__ = "0.1.0"

__all__ = [
    "Assessment",
    "ConditionalExpectation",
    "ConvergenceWarning",
    "Evaluation",
    "ExactSolution",
    "InfeasibleError",
    "Iteration",
    "NumericalError",
    "OptionError",
    "Problem",
    "ProblemError",
    "RegistryError",
    "Regression",
    "Simulation",
    "SocpError",
    "Solution",
    "Solver",
    "Status",
    "StorageError",
    "Study",
    "Sweep",
    "assess",
    "available",
    "create",
    "evaluate",
    "load",
    "problems",
    "register",
    "regressors",
    "simulate",
    "solve",
    "solvers",
    "study",
    "sweep",
]
