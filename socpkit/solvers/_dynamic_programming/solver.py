"""The public class of dynamic programming. `refinement.py` holds its main loop."""

from typing import ClassVar

import attrs

from socpkit._core.arguments import is_count, is_positive
from socpkit._core.errors import OptionError
from socpkit._core.registry import register
from socpkit.solvers._dynamic_programming.endless.refinement import EndlessRefinement
from socpkit.solvers._dynamic_programming.histories.refinement import HistoryRefinement
from socpkit.solvers._dynamic_programming.monte_carlo.design import RealStates
from socpkit.solvers._dynamic_programming.monte_carlo.refinement import MonteCarloRefinement
from socpkit.solvers._dynamic_programming.refinement import RefinementLoop
from socpkit.solvers._task.bellman import BellmanTask
from socpkit.solvers._task.solver import Solver
from socpkit.solvers._task.task import Task


@register("dynamic_programming")
@attrs.frozen
class DynamicProgramming(Solver):
    """Solve Bellman's equation backward in time, for a policy and a value function over the whole state space.

    It needs no derivatives, so it takes discrete choices, hard limits, paths that end and costs that jump, in either
    class of problem. It chooses its own grids and refines them until the answer settles. The work grows exponentially
    with the number of real states and real controls, so it suits up to about three states and two real controls. It is
    the default for such problems if they are in discrete time or have hard limits, and its name in the registry is
    ``"dynamic_programming"``.

    States that no control reaches, such as prices, need no grid on a finite horizon. With an estimator that regresses
    on paths, the method is regression Monte Carlo over those, and dozens of them are fine. `socpkit.lower_bound` then
    shows how good the policy is.

    On `Scenarios` it is the same regression along the histories, and the default estimator is "shrunk_polynomial".

    It is the only solver for ``horizon = math.inf``. It then finds the fixed point of the same equation on the grid, by
    policy iteration, and stops on a bound on the error.

    It takes constraints on means, and on the `Probability` of a terminal constraint. It does not take other measures of
    risk, path constraints, jumps, hidden states or the exponential scheme.
    It finds a schedule only for a problem with no noise.

    The solve's `regressor` holds the values over the real states. The default is "grid", whose `nodes` and `quadrature`
    are refined unless they are given. With more than two real states that no control reaches, or with any among more
    than three, it is "active_subspace". `paths` is the least number on which the policy is tested, and `n_jobs` the
    number of threads.

    Parameters
    ----------
    tolerance : float, default 1e-3
        The error that is allowed, as a share of the cost. It has converged when a sweep on a grid twice as coarse, and
        a simulation of the policy, both agree with the value to about half of that. In continuous time it counts
        ten times as wide, or three times with no end, since the error of the time step is larger still.
        Under a regression, a quarter of the paths and a coarser grid must change the cost by under twice that share.
    max_iterations : int, default 20
        The most refinements.

    Examples
    --------
    A seller may accept one of three offers, each 1, 2 or 3 with equal chances. The best rule earns 23/9 on average.

    >>> import socpkit
    >>> class Offers(socpkit.DiscreteTimeProblem):
    ...     horizon = 3
    ...     shock = initial_state = socpkit.Samples([1, 2, 3])
    ...     state_space = socpkit.Integers(1, 3)
    ...     control_space = socpkit.Choice([0, 1])
    ...     def transition(self, t, y, u, shock):
    ...         return shock
    ...     def stage_cost(self, t, y, u, shock):
    ...         return -u * y
    ...     def ends(self, t, y, u, shock):
    ...         return u == 1
    >>> solution = socpkit.solve(Offers(), "dynamic_programming")
    >>> round(9 * solution.cost, 6)
    -23.0
    >>> solution.policy(0, [1, 2, 3]).ravel().tolist()
    [0.0, 0.0, 1.0]
    """

    tolerance: float = attrs.field(default=1e-3, validator=is_positive)
    max_iterations: int = attrs.field(default=20, validator=is_count(optional=False))

    finds_policies: ClassVar[bool] = True
    uses_regressor: ClassVar[bool] = True
    draws_paths: ClassVar[bool] = True
    takes_uneven_steps: ClassVar[bool] = True
    takes_random_start: ClassVar[bool] = True
    takes_discrete_time: ClassVar[bool] = True
    takes_hard_limits: ClassVar[bool] = True
    takes_scenarios: ClassVar[bool] = True
    _solves_bellman: ClassVar[bool] = True

    def run(self, task: Task) -> str:
        """Sweep and refine until the value settles.

        Parameters
        ----------
        task : Task
            The problem.

        Returns
        -------
        str
            Why the solver is stuck. On convergence, `Task.report` ends the run instead.

        Raises
        ------
        OptionError
            If the problem asks for a schedule and has noise, or its grid would take too much memory or time.
        """
        assert isinstance(task, BellmanTask)
        sample = task.sample
        is_random = sample.feasible.dependence.on_shocks.any() or sample.model.settings.start is not None
        if is_random and not task.feedback:
            raise OptionError(
                "dynamic_programming finds a schedule only for a problem with no noise. Set feedback = True, or for "
                'real controls use solver="quasi_newton".'
            )
        return _loop_for(task)(task, self.tolerance).run()


def _loop_for(task: BellmanTask) -> type[RefinementLoop]:
    if task.sample.model.settings.endless:
        return EndlessRefinement
    if task.sample.discretisation.histories is not None:
        return HistoryRefinement
    assert task.regressor is not None
    if task.regressor.on_paths and RealStates.of(task.sample.feasible).allow_regression:
        return MonteCarloRefinement
    return RefinementLoop
