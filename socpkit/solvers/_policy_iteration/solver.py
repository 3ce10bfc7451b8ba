"""Policy iteration for feedback problems, with costates in place of values.

The problem is to minimise the cost J(π) over policies π, with bounds on k constraints c(π). For a multiplier μ, the
Lagrangian J + μ·c is a sum over the steps, so dynamic programming applies to it. Let l_i be step i's share of it, y'
the next state, and V_i the value from step i on. With the costate p_i = ∇V_i, Bellman's equation is

    H_i(y, u) = E[l_i(y, u) + V_i+1(y')] + Δt ρ (u - π_old(y))² / 2,
    π_i(y) = argmin over u of H_i(y, u),
    p_i(y) = ∇_y H_i(y, π_i(y)).

The minimum needs only the derivatives of H_i, so only p is fitted, and never V. The fits are good only near the states
that the old policy visits. The damping ρ keeps the new policy near enough to that one, as in Levenberg and Marquardt's
method. Each iteration has five steps.

1. Sweep backward: fit π_i and p_i around the visited states, for μ and for a perturbation of each of its entries.
   Interpolating between those gives a policy for any nearby multiplier (`sweep.py`).
2. Simulate such policies (`candidates.py`), in search of the one that meets the constraints (`multipliers.py`).
3. Accept a candidate if it lowers the Lagrangian of the best policy so far, the incumbent (`incumbent.py`).
4. Choose the next sweep's states, multiplier and damping. The damping falls only after a gain (`damping.py`).
5. Report the incumbent. It has converged if it is feasible, the sweep gained little, and it predicted little.

`state.py` holds what one iteration passes to the next, and has a method for each step.
"""

from typing import ClassVar

import attrs

from socpkit._core.arguments import is_count, is_positive
from socpkit._core.registry import register
from socpkit.solvers._policy_iteration.state import PolicyIterationState
from socpkit.solvers._policy_iteration.sweep import NoMinimumError
from socpkit.solvers._policy_iteration.tuning import TUNING
from socpkit.solvers._task.solver import ALL_SCHEMES, Solver
from socpkit.solvers._task.task import Task


@register("policy_iteration")
@attrs.frozen
class PolicyIteration(Solver):
    """Find a feedback policy by dynamic programming on the states that the last policy visits.

    Each iteration sweeps backward in time, fits the best control and the costate with the solve's `regressor`, and
    simulates the new policy. Any estimator will do. This is the default solver for feedback in a few states, and its
    name in the registry is ``"policy_iteration"``.

    It does not take jumps, hidden states, path constraints or measures of risk. `PolicySearch` takes them all.

    Parameters
    ----------
    tolerance : float, default 1e-4
        It has converged when the constraints hold, and a sweep lowers the Lagrangian by less than this share of its
        scale. The scale is the size of the part of the Lagrangian that a policy can change.
    max_iterations : int, default 60
        The most sweeps.

    Examples
    --------
    >>> import socpkit
    >>> from socpkit.solvers import PolicyIteration
    >>> solution = socpkit.solve("regulator", PolicyIteration(tolerance=1e-3), steps=10)
    >>> round(float(solution.cost), 1)
    10.9
    """

    tolerance: float = attrs.field(default=1e-4, validator=is_positive)
    max_iterations: int = attrs.field(default=60, validator=is_count(optional=False))

    finds_schedules: ClassVar[bool] = False
    finds_policies: ClassVar[bool] = True
    uses_regressor: ClassVar[bool] = True
    uses_workers: ClassVar[bool] = False
    starts_from_schedule: ClassVar[bool] = True
    takes_uneven_steps: ClassVar[bool] = True
    takes_random_start: ClassVar[bool] = True
    takes_discrete_time: ClassVar[bool] = True
    takes_hard_limits: ClassVar[bool] = True
    schemes: ClassVar[tuple[str, ...]] = ALL_SCHEMES

    def run(self, task: Task) -> str:
        """Iterate from the task's first guess, and start again with damping if the sweeps become unstable.

        Parameters
        ----------
        task : Task
            The problem on fixed noise.

        Returns
        -------
        str
            Why the iteration is stuck. On convergence, `Task.report` ends the run instead.
        """
        undamped = _iterate_until_stuck(task, self.tolerance, damping=0.0)
        if not undamped.is_unstable:
            return undamped.explain_stall()

        # A long first step may gain, and yet spread the states beyond what the estimator can fit.
        damped = _iterate_until_stuck(task, self.tolerance, damping=TUNING.damping.restart)
        if undamped.beats(damped):
            undamped.report()
            return undamped.explain_stall()
        return damped.explain_stall()


def _iterate_until_stuck(task: Task, tolerance: float, damping: float) -> PolicyIterationState:
    """Repeat the five steps from the task's first guess, and return the state in which they get stuck."""
    state = PolicyIterationState(task, tolerance, damping)
    while not state.damping.is_stuck:
        try:
            family = state.sweep()  # 1
        except NoMinimumError:
            state.damping.update_after_failed_sweep()
        else:
            candidates = state.simulate_candidates(family)  # 2
            accepted = state.accept_if_better(family, candidates)  # 3
            state.prepare_next_sweep(candidates, accepted)  # 4
        state.break_cycle()  # 4, if the sweeps have begun to repeat themselves
        state.report()  # 5
    return state
