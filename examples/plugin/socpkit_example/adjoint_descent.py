"""A solver for feedback policies, which works with any estimator."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import socpkit
from socpkit.solvers import Task

Function = Callable[[np.ndarray], np.ndarray]

_NUDGE = 1e-5


@dataclass(frozen=True)
class AdjointDescent(socpkit.Solver):
    """Sweep backward in time, and move each step's policy against the gradient of its Hamiltonian."""

    rate: float = 0.4
    tolerance: float = 1e-3
    max_iterations: int = 200

    finds_schedules = False
    finds_policies = True
    uses_regressor = True
    uses_workers = False
    schemes = ("euler",)

    def run(self, task: Task) -> None:
        if len(task.constraint_bounds[0]):
            raise socpkit.OptionError('AdjointDescent takes no constraints. Use solver="policy_iteration".')
        # The first guess is a schedule, unless it depends on the state.
        policy = [guess if callable(guess) else lambda y, u=guess: np.tile(u, (len(y), 1)) for guess in task.initial]
        while True:
            policy, change = self._sweep(task, policy)
            task.report(policy, multiplier=[], residual=change, converged=change <= self.tolerance)

    def _sweep(self, task: Task, policy: list[Function]) -> tuple[list[Function], float]:
        """A better policy, and the most that any step's control has moved."""
        (states, increments), dt = task.paths(policy), task.times[1]
        n, better, change = states.shape[2], list(policy), 0.0
        later: Function = np.zeros_like
        for index in reversed(range(len(policy))):
            estimator = task.regressor.prepare(states[index], increments[index], dt)
            slopes = estimator.expect(functools.partial(_slopes, task, index, policy[index], later))
            nodes, y = estimator.nodes, states[index]
            better[index] = estimator.approximate(
                _control(task, policy[index], nodes) - self.rate / dt * slopes(nodes)[:, n:]
            )
            moved = _control(task, better[index], y) - _control(task, policy[index], y)
            change, later = max(change, float(np.sqrt(np.mean(moved**2)))), slopes
        return better, change


def _control(task: Task, function: Function, y: np.ndarray) -> np.ndarray:
    return function(y).clip(*task.control_bounds)


def _slopes(task: Task, index: int, function: Function, later: Function, y: np.ndarray, dw: np.ndarray) -> np.ndarray:
    """The gradient `(rows, n + m)` of the cost to go, in the state and the control. `later` is the next step's."""
    n, u = y.shape[1], _control(task, function, y)
    adjoint = later(task.step(index, y, u, dw)[0])[:, :n]

    def hamiltonian(nudge: np.ndarray) -> np.ndarray:
        end, share = task.step(index, y + nudge[:n], u + nudge[n:], dw)
        return share[:, 0] + (adjoint * end).sum(axis=1)

    nudges = _NUDGE * np.eye(n + u.shape[1])
    return np.column_stack([hamiltonian(nudge) - hamiltonian(-nudge) for nudge in nudges]) / (2 * _NUDGE)
