"""Solvers, and the interface for writing one."""

from socpkit.solvers._gradient_projection.solver import GradientProjection
from socpkit.solvers._policy_iteration.solver import PolicyIteration
from socpkit.solvers._quasi_newton.solver import QuasiNewton
from socpkit.solvers._task.task import Solver, Task

__all__ = ["GradientProjection", "PolicyIteration", "QuasiNewton", "Solver", "Task"]
