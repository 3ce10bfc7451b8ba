"""The built-in solvers, and the interface for writing another.

A solver subclasses `socpkit.Solver`, and works through the `Task` that it is given. The other classes here are what a
task returns or takes. `socpkit.solvers.toolkit` has the numerical tools that the built-in solvers share.
"""

from socpkit._engines.sampled.paths import Paths
from socpkit.solvers._dynamic_programming.solver import DynamicProgramming
from socpkit.solvers._gradient_projection.solver import GradientProjection
from socpkit.solvers._policy_iteration.solver import PolicyIteration
from socpkit.solvers._policy_search.solver import PolicySearch
from socpkit.solvers._quasi_newton.solver import QuasiNewton
from socpkit.solvers._task.constraints import AugmentedLagrangian, Constraints
from socpkit.solvers._task.hamiltonian import Hamiltonian, Minimum
from socpkit.solvers._task.solver import Solver
from socpkit.solvers._task.task import PathRows, Tape, Task

__all__ = [
    "AugmentedLagrangian",
    "Constraints",
    "DynamicProgramming",
    "GradientProjection",
    "Hamiltonian",
    "Minimum",
    "PathRows",
    "Paths",
    "PolicyIteration",
    "PolicySearch",
    "QuasiNewton",
    "Solver",
    "Tape",
    "Task",
]
