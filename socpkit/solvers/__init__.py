"""Solvers, and the interface for writing one."""

from socpkit._engines.base.paths import Paths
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
