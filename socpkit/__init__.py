"""Stochastic optimal control with constraints on expectations and on risk.

Describe a model by subclassing `Problem` or `DiscreteTimeProblem`, or take one from the library with `create`. `solve`
finds its optimal control and returns a `Solution`, which `Solution.save` and `load` keep in a file.

`simulate` and `evaluate` run any control on new noise, and `backtest` replays it on `Scenarios`. `assess` estimates the
errors of a solution, `study` measures their order in the time step, and `sweep` solves along a range of one field or
bound. `lower_bound` gives a cost that no policy can beat.

The modules `problems`, `measures`, `regressors` and `solvers` hold the built-in components, and `register` adds your
own. `socpkit.testing`, which needs its own import, checks them.
"""

from socpkit import _former, measures, problems, regressors, solvers
from socpkit._analysis.assess import assess
from socpkit._analysis.assessment import Assessment
from socpkit._analysis.bound.lower_bound import lower_bound
from socpkit._analysis.bound.result import LowerBound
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
from socpkit._results.backtest import Backtest, backtest
from socpkit._results.loading import load
from socpkit._results.simulation import Evaluation, Simulation, evaluate, simulate
from socpkit._results.solution import Iteration, Solution, Status
from socpkit.measures import Measure
from socpkit.problems import (
    Choice,
    Discount,
    DiscreteTimeProblem,
    ExactSolution,
    Integers,
    Interval,
    Jumps,
    Problem,
    Samples,
    Scenarios,
    Table,
)
from socpkit.regressors import ConditionalExpectation, Regression
from socpkit.solvers import Solver
from socpkit.solvers._solve import solve

__all__ = [
    "Assessment",
    "Backtest",
    "Choice",
    "ConditionalExpectation",
    "ConvergenceWarning",
    "Discount",
    "DiscreteTimeProblem",
    "Evaluation",
    "ExactSolution",
    "InfeasibleError",
    "Integers",
    "Interval",
    "Iteration",
    "Jumps",
    "LowerBound",
    "Measure",
    "NumericalError",
    "OptionError",
    "Problem",
    "ProblemError",
    "RegistryError",
    "Regression",
    "Samples",
    "Scenarios",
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
    "backtest",
    "create",
    "evaluate",
    "load",
    "lower_bound",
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

# Pickles from earlier releases name the public classes by modules that have since moved.
_former.remember([*(globals()[name] for name in __all__), *(getattr(solvers, name) for name in solvers.__all__)])
