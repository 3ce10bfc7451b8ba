"""Solvers, and the interface for writing one."""

from socpkit.solvers._base import Solver, Task
from socpkit.solvers._gradient_projection import GradientProjection
from socpkit.solvers._policy_iteration import PolicyIteration
from socpkit.solvers._quasi_newton import QuasiNewton

__all__ = ["GradientProjection", "PolicyIteration", "QuasiNewton", "Solver", "Task"]
