"""The tuned constants of the driver, each with its reason.

They were set on the problems in the tests and the benchmarks. None of them changes what counts as converged: that is
for the solvers and the checks to say.
"""

from typing import NamedTuple


class DriverTuning(NamedTuple):
    """How the driver restarts a solver, watches a run, and chooses between two solvers of policies.

    Attributes
    ----------
    most_runs : int
        Of one solver. It is enough for each kind of restart to come up a few times.
    default_max_iterations : int
        For a solver that has no `max_iterations` of its own.
    first_review : int
        The iteration at which the engine first tests its assumptions. A longer run may be working under a false one.
    patience : int
        The sweeps without progress after which policy iteration hands over. From a poor start it may need this many
        to find its damping.
    progress_ratio : float
        A residual counts as progress if it is below this share of the least one so far.
    falling_lagrangian, grace_iterations : float, int
        If the Lagrangian still falls by this share of the cost, the solver gets that many more iterations.
    rough_iterations : int
        The most that are spent on the schedule from which a policy starts.
    rough_paths, rough_paths_per_step : int
        The fewest paths for that schedule, in all and for each step. With fewer it can hedge the very paths that it
        is fitted to.
    nearly_feasible : float
        The relative violation up to which that schedule's multipliers of a path constraint are used. Beyond it they
        are only those of a penalty.
    few_states : int
        Up to this many, a polynomial is both quick and rich, so policy iteration goes first.
    regret_worth_a_search : float
        The share of the cost that policy iteration must expect to leave, for a search to have a chance of doing better.
    comparison_paths, comparison_errors : int, float
        The new paths on which two converged policies are compared, and the standard errors by which the second must
        win.
    """

    most_runs: int = 16
    default_max_iterations: int = 1000
    first_review: int = 15
    patience: int = 6
    progress_ratio: float = 0.7
    falling_lagrangian: float = 1e-3
    grace_iterations: int = 4
    rough_iterations: int = 150
    rough_paths: int = 64
    rough_paths_per_step: int = 8
    nearly_feasible: float = 1e-2
    few_states: int = 4
    regret_worth_a_search: float = 2e-3
    comparison_paths: int = 16_384
    comparison_errors: float = 3


TUNING = DriverTuning()
