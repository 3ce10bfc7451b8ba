"""A solver for feedback policies under constraints, which works with any estimator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import socpkit
from socpkit.solvers import AugmentedLagrangian, Paths, Task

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
        """Improve the policy and the multipliers in turn, until `report` ends the solve."""
        constraints = task.constraints
        multiplier = constraints.initial_multiplier
        policy = task.initial_policy
        paths = task.simulate(policy)
        while True:
            policy, costates = self._sweep(task, policy, paths, multiplier)
            previous_controls = paths.controls
            paths = task.simulate(policy)

            values = paths.values[1:]
            term = AugmentedLagrangian(constraints.lower, constraints.upper, multiplier, penalty=self.rate)
            multiplier = term.next_multiplier(values)

            residuals = {
                "control": np.sqrt(np.mean((paths.controls - previous_controls) ** 2)) / self.rate,
                "multiplier": np.abs(term.gaps(values)).max(initial=0),
            }
            converged = max(residuals.values()) <= self.tolerance
            task.report(policy, multiplier, residual=residuals, converged=converged, adjoint=(costates, None))

    def _sweep(self, task: Task, old: Policy, paths: Paths, multiplier: np.ndarray) -> tuple[Policy, Policy]:
        """Return a better policy than `old`, and the costate at each step, working from the last step to the first."""
        sample_at = task.spread(paths)
        policy = []
        costates = []
        costate = None
        for index in reversed(range(len(old))):
            dt = task.lengths[index]
            states, increments = sample_at(index)
            estimator = task.regressor.prepare(states, increments, dt)
            u = old[index](estimator.nodes).clip(*task.control_bounds)
            dy, du = task.hamiltonian(index, estimator.nodes, costate, multiplier).slopes(u)
            costate = estimator.approximate(dy)
            policy.insert(0, estimator.approximate(u - self.rate / dt * du))
            costates.insert(0, costate)
        return policy, costates
