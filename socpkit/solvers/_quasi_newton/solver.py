"""`QuasiNewton`, the default solver for schedules.

On fixed noise, a schedule u of shape (steps, m) is the variable of an ordinary nonlinear programme:

    minimise J(u)  subject to  lower <= c(u) <= upper,  with u within its bounds.

One backward pass gives the exact gradients of J and c. The solver has converged when the residuals of the
Karush-Kuhn-Tucker conditions for the Lagrangian J + μ·c, in natural units, are below the tolerance. *Natural units*
scale the control by the cost's curvature, and the cost and each constraint by its typical size.

`QuasiNewton.run` takes these steps:

1. If there is a path constraint, hand over to the method of multipliers in `path_multipliers.py`. Each of its rounds
   adds an augmented Lagrangian to J, and then uses step 3.
2. Otherwise, if paths are dear, solve roughly on a few of them, and start from that answer.
3. Minimise, by *runs* of an optimiser:

   a. If no iterate has met the constraints and the search is not getting on, minimise their violation alone.
   b. Choose an optimiser by the problem's size: SLSQP, L-BFGS-B, or Newton steps with the time steps' own Hessian.
   c. Measure natural units at the iterate, and run the optimiser until it stagnates or the units no longer fit.
      Kinks in the controls are bounds for the run, which also ends when it would pay to cross them (`pieces.py`).
   d. Accept an iterate that is as stationary as the sampling error or a kink allows. At a kink, first see that
      no move along it gains (`bundle.py`).
   e. Go back to a, unless three runs in a row have gained nothing.

Every iterate is reported, and `Task.report` ends the solve by an exception once one has converged. So the functions
here return only when they are stuck, with a sentence that says why.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import ClassVar

import attrs

from socpkit._core.arguments import is_count, is_positive
from socpkit._core.errors import SolveError
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.kinks import KinkFinder
from socpkit.solvers._quasi_newton.optimisers import run_lbfgsb, run_slsqp
from socpkit.solvers._quasi_newton.path_multipliers import minimise_with_path_constraint
from socpkit.solvers._quasi_newton.scaled import EndOfRun, ScaledProblem
from socpkit.solvers._quasi_newton.search import ScheduleSearch, SearchIterate
from socpkit.solvers._quasi_newton.stagewise import run_stagewise
from socpkit.solvers._quasi_newton.tuning import TUNING, RunPatience
from socpkit.solvers._task.solver import ALL_SCHEMES, Solver
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import EvaluatedSchedule, rms


@register("quasi_newton")
@attrs.frozen
class QuasiNewton(Solver):
    """The default solver for schedules, registered as ``"quasi_newton"``.

    It treats the problem on fixed noise as a nonlinear programme with exact gradients. A small problem goes to SciPy's
    SLSQP. A long one alternates between L-BFGS-B and Newton steps whose work is linear in the number of time steps.
    Path constraints are met by the method of multipliers. It takes every scheme, jumps, random starts and measures of
    risk, but it does not find policies.

    Parameters
    ----------
    tolerance : float, default 1e-6
        It has converged when the residuals of stationarity, feasibility and complementarity are below this. They have
        no units: stationarity is the length of a projected Newton step, relative to the control. Where a kink or the
        sampling error of a measure puts that out of reach, a larger residual is accepted, and the message says so.
    max_iterations : int, default 2000
        The most iterations, after which the solve ends without convergence.

    Examples
    --------
    >>> import socpkit
    >>> from socpkit.solvers import QuasiNewton
    >>> solution = socpkit.solve("wang_liu_2", QuasiNewton(tolerance=1e-5), steps=20, paths=500)
    >>> solution.converged
    True
    >>> round(float(solution.multiplier[0]), 2)
    0.2
    """

    tolerance: float = attrs.field(default=1e-6, validator=is_positive)
    max_iterations: int = attrs.field(default=2000, validator=is_count(optional=False))

    takes_uneven_steps: ClassVar[bool] = True
    takes_random_start: ClassVar[bool] = True
    takes_jumps: ClassVar[bool] = True
    takes_path_constraints: ClassVar[bool] = True
    takes_measures: ClassVar[bool] = True
    takes_discrete_time: ClassVar[bool] = True
    takes_hard_limits: ClassVar[bool] = True
    takes_scenarios: ClassVar[bool] = True
    schemes: ClassVar[tuple[str, ...]] = ALL_SCHEMES

    def run(self, task: Task) -> str:
        """Improve the schedule and report each iterate. Return only if stuck, with the reason."""
        kink_finder = KinkFinder(task)

        # 1. A path constraint needs an outer loop.
        if len(task.path):
            return minimise_with_path_constraint(task, self.tolerance, _minimise, kink_finder)

        # 2. Find a start on few paths.
        control, multiplier = _warm_start(task, kink_finder)

        # 3. Minimise on all of them.
        return _minimise(
            ScheduleSearch(task, control, multiplier, self.tolerance, functools.partial(_report, task), kink_finder)
        )


def _report(task: Task, iterate: SearchIterate) -> None:
    """Hand an iterate of the search to the task."""
    task.report(
        iterate.point.control,
        iterate.optimality.multiplier,
        residual=iterate.optimality.residuals,
        converged=iterate.converged,
        values=iterate.point.values,
        check=iterate.check,
        remark=iterate.remark,
    )


def _minimise(search: ScheduleSearch) -> str:
    """Carry out step 3 of the module's docstring, and return the reason why the search is stuck."""
    turn = 0  # the finished runs. One that only needs new units or pieces is not finished
    failures = 0  # the runs in a row that have gained nothing
    while failures < TUNING.choice.most_failures:
        # a. Find a feasible schedule.
        if not search.has_been_feasible and (failures or search.needs_restoration):
            search.restore_feasibility()

        # b. Choose an optimiser.
        optimiser, patience = _choose_optimiser(search, turn, failures)

        # c. Run it. The last try may take long steps, since short runs forget their multipliers and can cycle.
        point_before = search.point
        residual_before = search.least_residual
        problem = search.start_run(patience, limit_steps=failures < TUNING.choice.most_failures - 1)
        with contextlib.suppress(EndOfRun):
            optimiser(problem, search.optimality.multiplier)
        failures = 0 if search.has_improved_on(point_before, residual_before) else failures + 1
        needs_new_units = problem.is_stale_at(search.point)
        needs_new_pieces = search.look_for_kinks() or (search.needs_new_pieces and not failures)
        if failures or not (needs_new_units or needs_new_pieces):
            turn += 1

        # d. Accept an iterate that cannot be made more stationary.
        if not (needs_new_units or needs_new_pieces):
            search.accept_within_sampling_error()
            may_end_on_kink = search.kinks is None or failures > 0  # Between known kinks, the tolerance can be met.
            if may_end_on_kink and search.accept_or_follow_kink():
                failures = 0

    search.report_if_unmoved()
    if problem.failed_control is not None:
        raise search.task.failure(problem.failed_control)
    return search.describe_obstacle()


def _choose_optimiser(
    search: ScheduleSearch, turn: int, failures: int
) -> tuple[Callable[[ScaledProblem, Array], None], RunPatience]:
    """Return the next run's optimiser and its patience.

    SLSQP solves a small problem, and gives way only after a run that gains nothing. On a long problem, or under a path
    constraint, the stagewise optimiser takes every other turn. It takes the first on a very long horizon, under
    kinks, and from a first guess that varies over time.
    """
    tuning = TUNING.choice
    variables = search.point.control.size
    n, m = map(len, search.task.sizes)
    j = search.task.path.columns
    is_small = variables <= tuning.most_dense_variables
    patient = RunPatience(tuning.patience + min(variables, tuning.most_dense_variables))

    if j and 2 * (n + j) + m <= tuning.widest_stage_with_path:
        if turn % 2 == 0:
            return run_stagewise, tuning.stagewise_run
        return (run_slsqp if is_small else run_lbfgsb), patient
    # Newton's steps need no history of gradients, so they gain most from a good start, and suit short runs.
    is_long = len(search.point.control) >= tuning.long_horizon_steps
    stagewise_leads = is_long or search.kinks is not None or search.guess_varies
    if 2 * n + m > tuning.widest_stage or (is_small and not stagewise_leads):
        return (run_slsqp if is_small and failures != 1 else run_lbfgsb), patient
    if turn % 2 == (0 if stagewise_leads else 1):
        return run_stagewise, tuning.stagewise_run
    if is_small:
        return run_slsqp, patient
    return run_lbfgsb, (tuning.first_run if turn == 0 else patient)


class _EndOfWarmStart(Exception):
    """Ends the solve on few paths."""


def _warm_start(task: Task, kink_finder: KinkFinder) -> tuple[Array, Array]:
    """Return the schedule and the multipliers to start from: the solution on a few paths, or else the first guess."""
    tuning = TUNING.warm_start
    guess = task.initial
    guessed_multiplier = task.constraints.initial_multiplier
    few_paths = round(tuning.paths / task.tail)
    work = task.path_count * sum(map(len, task.sizes))
    if task.path_count < tuning.least_path_ratio * few_paths or work < tuning.least_work:
        return guess, guessed_multiplier

    iterates: list[SearchIterate] = []

    def record(iterate: SearchIterate) -> None:
        iterates.append(iterate)
        if iterate.converged or len(iterates) >= tuning.iterations:
            raise _EndOfWarmStart

    with contextlib.suppress(_EndOfWarmStart, SolveError):
        _minimise(
            ScheduleSearch(task.thinned(few_paths), guess, guessed_multiplier, tuning.tolerance, record, kink_finder)
        )
    if not iterates or not iterates[-1].converged:
        return guess, guessed_multiplier

    control = iterates[-1].point.control
    guess_is_close = (rms(control - guess) <= tuning.close * rms(control)).all()
    if guess_is_close or not EvaluatedSchedule.at(task, control).finite:
        return guess, guessed_multiplier
    return control, iterates[-1].optimality.multiplier
