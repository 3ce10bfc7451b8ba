"""A solver for feedback policies under constraints, which works with any estimator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import socpkit
from socpkit.solvers import Paths, Task

Policy = list[Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True)
class AdjointDescent(socpkit.Solver):
    """Sweep backward, and move each step's policy down its Hamiltonian. Then move the multipliers up."""

    rate: float = 0.4
    tolerance: float = 1e-3
    max_iterations: int = 200

    finds_schedules = False
    finds_policies = True
    uses_regressor = True
    schemes = ("euler",)

    def run(self, task: Task) -> None:
        policy, multiplier = task.initial_policy, task.initial_multiplier
        paths = task.simulate(policy)
        while True:
            policy, costates = self._sweep(task, policy, paths, multiplier)
            before, paths = paths, task.simulate(policy)
            shifted = paths.values[1:] + multiplier / self.rate
            updated = self.rate * (shifted - shifted.clip(*task.constraint_bounds))
            residuals = {
                "control": np.sqrt(np.mean((paths.controls - before.controls) ** 2)) / self.rate,
                "multiplier": np.abs(updated - multiplier).max(initial=0) / self.rate,
            }
            done, multiplier = max(residuals.values()) <= self.tolerance, updated
            task.report(policy, multiplier, residual=residuals, converged=done, adjoint=(costates, None))

    def _sweep(self, task: Task, old: Policy, paths: Paths, multiplier: np.ndarray) -> tuple[Policy, Policy]:
        spread, dt, policy, costates = task.spread(paths), task.times[1], [], []
        for index in reversed(range(len(old))):
            estimator = task.regressor.prepare(*spread(index), dt)
            u = old[index](estimator.nodes).clip(*task.control_bounds)
            dy, du = task.hamiltonian(index, estimator.nodes, next(iter(costates), None), multiplier).slopes(u)
            policy.insert(0, estimator.approximate(u - self.rate / dt * du))
            costates.insert(0, estimator.approximate(dy))
        return policy, costates
