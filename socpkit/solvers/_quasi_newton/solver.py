"""Quasi-Newton methods on the sampled problem, with exact gradients from the pathwise adjoint."""

import contextlib
from collections.abc import Callable
from typing import Any, ClassVar

import attrs

from socpkit._core.arguments import is_count, is_positive
from socpkit._core.errors import SolveError
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.charges import with_charges
from socpkit.solvers._quasi_newton.optimisers import (
    MOST_DENSE,
    Restart,
    Scaled,
    augmented_lagrangian,
    sequential_quadratic,
)
from socpkit.solvers._quasi_newton.search import PATIENCE, Pace, Search
from socpkit.solvers._quasi_newton.stages import WIDEST, WIDEST_WITH_ROWS
from socpkit.solvers._quasi_newton.stagewise import stagewise
from socpkit.solvers._task.solver import ALL_SCHEMES, Solver
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import EvaluatedSchedule, rms

_BRISK = Pace(8, 0.03)  # for a first run of cheap iterations, which is all that a short horizon needs
_STEADY = Pace(20)  # for dear ones
_FEW_PATHS = 128
_DEAR = 16_000  # paths times inputs, above which the paths cost more than the steps do
_REHEARSAL_ITERATIONS, _REHEARSAL_TOLERANCE = 30, 1e-4


@register("quasi_newton")
@attrs.frozen
class QuasiNewton(Solver):
    """The default for schedules: exact gradients of the sampled problem, and scipy's optimisers.

    It has converged when the residuals of the optimality conditions, which have no units, are below `tolerance`.
    """

    tolerance: float = attrs.field(default=1e-6, validator=is_positive)
    max_iterations: int = attrs.field(default=2000, validator=is_count(optional=False))

    takes_uneven_steps: ClassVar[bool] = True
    takes_random_start: ClassVar[bool] = True
    takes_jumps: ClassVar[bool] = True
    takes_path_constraints: ClassVar[bool] = True
    takes_measures: ClassVar[bool] = True
    schemes: ClassVar[tuple[str, ...]] = ALL_SCHEMES

    def run(self, task: Task) -> str:
        if len(task.path):
            return with_charges(task, self.tolerance, _optimise)
        return _optimise(Search(task, *_rehearsed(task), self.tolerance, task.report))


def _optimise(search: Search) -> str:
    """Run an optimiser in fresh units, again and again, until three runs in a row gain nothing."""
    turn = failures = 0
    while failures < 3:
        if not search.feasible_once and (failures or search.lost):
            search.restore()
        before, (optimiser, pace) = (search.point, search.least_residual), _turn(search, turn, failures)
        problem = search.next_run(failures < 2, pace)  # short runs forget their prices, and can cycle
        with contextlib.suppress(Restart):
            optimiser(problem, search.optimality.multiplier)
        failures = 0 if search.improved_on(*before) else failures + 1
        outgrown = problem.outgrown(search.point)
        turn += bool(failures) or not outgrown  # a run that only needs new units is not over
        if not outgrown:
            search.finish_within_noise()
            search.finish_at_kink()
    search.settle()
    if problem.overflow is not None:
        raise search.task.failure(problem.overflow)
    return search.obstacle()


def _turn(search: Search, turn: int, failures: int) -> tuple[Callable[[Scaled, Array], None], Pace]:
    """A small problem's optimiser gives way after a run that gains nothing. Those of a long one alternate."""
    size, (n, m) = search.point.control.size, map(len, search.task.sizes)
    patient = Pace(PATIENCE + min(size, MOST_DENSE))
    if (j := search.task.path.columns) and 2 * (n + j) + m <= WIDEST_WITH_ROWS:
        return (
            (sequential_quadratic if size <= MOST_DENSE else augmented_lagrangian, patient)
            if turn % 2
            else (stagewise, _STEADY)
        )
    if size <= MOST_DENSE:
        return augmented_lagrangian if failures == 1 else sequential_quadratic, patient
    if 2 * n + m > WIDEST:
        return augmented_lagrangian, patient
    return (stagewise, _STEADY) if turn % 2 else (augmented_lagrangian, patient if turn else _BRISK)


class _Rehearsed(Exception):
    """Ends the solve on few paths."""


def _rehearsed(task: Task) -> tuple[Array, Array]:
    """The schedule and the multiplier to start from. Where paths are dear, they are the solution on a few of them."""
    start, answers = (task.initial, task.initial_multiplier), []
    few = round(_FEW_PATHS / task.tail)
    if task.path_count < 8 * few or task.path_count * sum(map(len, task.sizes)) < _DEAR:
        return start

    def note(control: Array, multiplier: Array, *, converged: bool, **_: Any) -> None:
        answers.append((control, multiplier) if converged else None)
        if converged or len(answers) >= _REHEARSAL_ITERATIONS:
            raise _Rehearsed

    with contextlib.suppress(_Rehearsed, SolveError):
        _optimise(Search(task.thinned(few), *start, _REHEARSAL_TOLERANCE, note))
    if not answers or (answer := answers[-1]) is None:
        return start
    # A guess that is already close may come from all the paths, and so be the better of the two.
    close = (rms(answer[0] - start[0]) <= 0.05 * rms(answer[0])).all()
    return start if close or not EvaluatedSchedule.at(task, answer[0]).finite else answer
