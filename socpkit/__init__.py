"""Stochastic optimal control with constraints on expectations and on risk."""

from socpkit import _former, measures, problems, regressors, solvers
from socpkit._analysis.assess import assess
from socpkit._analysis.assessment import Assessment
from socpkit._analysis.study import Study, study
from socpkit._analysis.sweep import Sweep, sweep
from socpkit._core.errors import (
    ConvergenceWarning,
    InfeasibleError,
    NumericalError,
    OptionError,
    ProblemError,
    RegistryError,
    SocpError,
    StorageError,
)
from socpkit._core.registry import available, create, register
from socpkit._core.version import __version__ as __version__
from socpkit._results.simulation import Evaluation, Simulation, evaluate, simulate
from socpkit._results.solution import Iteration, Solution, Status, load
from socpkit.measures import Measure
from socpkit.problems import ExactSolution, Jumps, Problem, Samples, Table
from socpkit.regressors import ConditionalExpectation, Regression
from socpkit.solvers import Solver
from socpkit.solvers._solve import solve

__all__ = [
    "Assessment",
    "ConditionalExpectation",
    "ConvergenceWarning",
    "Evaluation",
    "ExactSolution",
    "InfeasibleError",
    "Iteration",
    "Jumps",
    "Measure",
    "NumericalError",
    "OptionError",
    "Problem",
    "ProblemError",
    "RegistryError",
    "Regression",
    "Samples",
    "Simulation",
    "SocpError",
    "Solution",
    "Solver",
    "Status",
    "StorageError",
    "Study",
    "Sweep",
    "Table",
    "assess",
    "available",
    "create",
    "evaluate",
    "load",
    "measures",
    "problems",
    "register",
    "regressors",
    "simulate",
    "solve",
    "solvers",
    "study",
    "sweep",
]

_former.remember([*(globals()[name] for name in __all__), *(getattr(solvers, name) for name in solvers.__all__)])
